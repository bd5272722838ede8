"""List the benchmarks, or run one: `python -m benchmarks NAME [OPTIONS]`."""

import ast
import runpy
import sys
from pathlib import Path


def summaries() -> dict[str, str]:
    """Read without importing, since some runners must set JAX up before anything else does."""
    found = {}
    for path in sorted(Path(__file__).with_name("runners").glob("*.py")):
        module = ast.parse(path.read_text("utf-8"))
        if any(getattr(node, "name", "") == "main" for node in module.body):
            found[path.stem] = ast.get_docstring(module).splitlines()[0]
    return found


def main() -> None:
    known = summaries()
    listing = "\n".join([__doc__, "", *(f"  {name:14} {line}" for name, line in known.items())])
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        print(listing)
    elif (name := sys.argv.pop(1)) in known:
        runpy.run_module(f"benchmarks.runners.{name}", run_name="__main__", alter_sys=True)
    else:
        sys.exit(f"There is no benchmark {name!r}. {listing}")


if __name__ == "__main__":
    main()
