"""The command line. It exits with 0 on success, 1 if a solve failed, and 2 on bad input."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
import scipy.linalg

from tbb_jax import _checks as checks
from tbb_jax import problems, rules
from tbb_jax._experiments.compare import as_problem, compare
from tbb_jax._files.matrix_market import write_vector
from tbb_jax._files.reading import read_matrix, read_vector
from tbb_jax._quadratic.solve import solve_quadratic
from tbb_jax._result import Status


def main(argv: Sequence[str] | None = None) -> int:
    try:
        options = _parser().parse_args(argv)
        return options.command(options)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        cause = str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"tbb_jax: {' '.join(cause.split())}", file=sys.stderr)
        return 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m tbb_jax",
        description="Gradient methods that choose their own stepsize. "
        "With no command, run the paper's 13 rules on a built-in problem.",
    )
    parser.set_defaults(command=_demonstrate)
    commands = parser.add_subparsers()

    solving = commands.add_parser("solve", help="solve a positive definite system A x = b")
    solving.set_defaults(command=_solve)
    solving.add_argument("file", metavar="FILE", help="A, as .mtx, .mtx.gz, .tar.gz, .npy or .npz")
    solving.add_argument(
        "--rhs", metavar="FILE", help="b, like A or as one column of text or CSV (default: A·1)"
    )
    solving.add_argument(
        "--rule", metavar="NAME", default="abb_bon", help=f"one of {', '.join(rules.PAPER)}"
    )
    solving.add_argument("--preconditioner", choices=["jacobi"], help="divide by the diagonal")
    solving.add_argument("--out", metavar="FILE", type=Path, help="write x in Matrix Market")

    comparing = commands.add_parser("compare", help="compare rules in the paper's set-up")
    comparing.set_defaults(command=_compare)
    comparing.add_argument(
        "problems",
        metavar="NAME|FILE",
        nargs="*",
        default=problems.PROFILED,
        help="problem names or matrix files (default: the paper's 21 profiled functions)",
    )
    comparing.add_argument("--rules", metavar="A,B", help="rule names (default: all 13)")
    comparing.add_argument("--cost", choices=["evaluations", "steps"], default="evaluations")
    comparing.add_argument("--folder", help="read named matrices here, and download nothing")
    comparing.add_argument("--plot", metavar="FILE", type=Path, help="save the performance profile")

    for command in (solving, comparing):
        command.add_argument("--tol", type=float, help="relative tolerance (default: 1e-6)")
        command.add_argument("--max-steps", type=int, metavar="N", help="(default: 50000)")
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _stopping(options: argparse.Namespace) -> dict:
    given = {"tol": options.tol, "max_steps": options.max_steps}
    return {name: value for name, value in given.items() if value is not None}


def _check_writable(path: Path | None) -> None:
    """Refuse before the work is done."""
    if path is not None and path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if path is not None and not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")


def _demonstrate(options: argparse.Namespace) -> int:
    print("The paper's 13 rules on the extended Rosenbrock function, n = 100\n", flush=True)
    print(compare(["extended_rosenbrock"], progress=False).table())
    print("\nNext: python -m tbb_jax solve FILE, or python -m tbb_jax compare")
    return 0


def _solve(options: argparse.Namespace) -> int:
    checks.choice("rule", options.rule, rules.PAPER)
    _check_writable(options.out)
    A = read_matrix(options.file)
    b = A @ np.ones(A.shape[1]) if options.rhs is None else read_vector(options.rhs, A.shape[0])
    if options.rhs is None and A.shape[0] == A.shape[1] and not b.any():
        raise ValueError(f"{options.file}: A·1 is zero, so A is singular; give b with --rhs")
    result = solve_quadratic(
        A,
        b,
        rule=options.rule,
        preconditioner=options.preconditioner,
        progress=sys.stderr.isatty(),
        **_stopping(options),
    )
    x, status, steps = np.asarray(result.x), Status(int(result.status)), int(result.num_steps)
    residual, size = (float(scipy.linalg.norm(v, check_finite=False)) for v in (A @ x - b, b))
    residual /= size or 1

    if options.out is not None and (result.success or not options.out.is_file()):
        write_vector(options.out, x, f"{status.name}, relative residual {residual:.2e}")
    elif options.out is not None:
        print(f"tbb_jax: the solve failed, so {options.out} is left as it was", file=sys.stderr)
    if options.json:
        finite = residual if math.isfinite(residual) else None
        print(json.dumps({"status": status.name, "num_steps": steps, "relative_residual": finite}))
    else:
        print(f"{options.file}: {A.shape[0]:,} unknowns, {A.nnz:,} nonzeros")
        print(f"{status.name}: {result.message}")
        print(f"{steps:,} steps of {options.rule}, relative residual {residual:.2e}")
    return 0 if result.success else 1


def _compare(options: argparse.Namespace) -> int:
    names = rules.PAPER if options.rules is None else options.rules.split(",")
    names = [checks.choice("rule", name.strip(), rules.PAPER) for name in names]
    if options.plot is not None:
        from tbb_jax import plots  # Before the work, in case matplotlib is missing.

        _check_writable(options.plot)
        checks.choice("--plot file type", options.plot.suffix[1:].lower(), ("png", "pdf", "svg"))

    chosen = [_problem(word, options.folder) for word in options.problems]
    comparison = compare(chosen, names, progress=sys.stderr.isatty(), **_stopping(options))
    if options.json:
        print(json.dumps(comparison.records(), indent=1))
    else:
        print(comparison.table() if len(chosen) == 1 else comparison.summary(options.cost))
    if options.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        plots.profile(comparison, options.cost, ax=figure.subplots())
        figure.savefig(options.plot, dpi=150)
    return 0


def _problem(word: str, folder: str | None) -> problems.Problem | problems.Quadratic:
    if word in problems.SUITESPARSE:
        return problems.suitesparse(word, folder)
    if Path(word).is_file() or Path(word).suffix:
        return problems.from_matrix(read_matrix(word), name=word)
    return as_problem(word)
