"""The problems of Hock and Schittkowski (1981), as the package `sif2jax` has them.

It is not among the project's dependencies, and takes two minutes to import.
"""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.constrained import Problem


def problems() -> list[Problem]:
    import sif2jax

    known = sif2jax.constrained_minimisation_problems
    return [
        _problem(p) for p in known if re.fullmatch(r"HS1?\d?\d(MOD|I|LNP|EXP)?", type(p).__name__)
    ]


def _problem(given: Any) -> Problem:
    def parts(x):
        return [ravel_pytree(part)[0].astype(x.dtype) for part in given.constraint(x)]

    x0 = np.asarray(given.y0, float)
    equalities, inequalities = map(len, parts(jnp.asarray(x0)))
    return Problem(
        type(given).__name__,
        lambda x: given.objective(x, given.args),
        lambda x: jnp.concatenate(parts(x)),
        np.zeros(equalities + inequalities),
        np.r_[np.zeros(equalities), np.full(inequalities, np.inf)],
        x0,
        bounds=given.bounds and tuple(np.asarray(end, float) for end in given.bounds),
    )
