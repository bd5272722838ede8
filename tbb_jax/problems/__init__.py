"""The paper's test problems: 26 nonlinear functions, three spectra and 59 SuiteSparse matrices.

>>> from tbb_jax import minimize, problems
>>> problem = problems.get("extended_rosenbrock", n=4)
>>> print(minimize(problem.fun, problem.x0).x.round(2))
[1. 1. 1. 1.]
"""

from tbb_jax.problems._gallery import NONLINEAR, PROFILED, get, paper_setup
from tbb_jax.problems._quadratic import QP, from_matrix, qp
from tbb_jax.problems._suitesparse import SUITESPARSE, suitesparse
from tbb_jax.problems._types import Problem, Quadratic

__all__ = [
    "NONLINEAR",
    "PROFILED",
    "QP",
    "SUITESPARSE",
    "Problem",
    "Quadratic",
    "from_matrix",
    "get",
    "paper_setup",
    "qp",
    "suitesparse",
]
