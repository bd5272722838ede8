"""Gradient methods for JAX that choose their own stepsize.

They follow Ferrandi, Hochstenbach and Krejić, "A harmonic framework for stepsize selection in
gradient methods", doi:10.1007/s10589-023-00455-6.

>>> import jax.numpy as jnp
>>> import tbb_jax
>>> result = tbb_jax.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.zeros(2))
>>> print(result.success, jnp.exp(result.x).round(3))
True [2. 2.]
"""

from tbb_jax import _stored, penalties, problems, rules
from tbb_jax._constraints.inputs import Constraint
from tbb_jax._experiments.compare import compare
from tbb_jax._experiments.comparison import Comparison
from tbb_jax._experiments.unroll import Trace, unroll
from tbb_jax._files.reading import read_matrix
from tbb_jax._fitting.least_squares import least_squares
from tbb_jax._likelihood.estimate import maximum_likelihood
from tbb_jax._likelihood.profile import profile_interval
from tbb_jax._minimize.minimize import minimize
from tbb_jax._minimize.minimizer import Minimizer, MinimizerState
from tbb_jax._optax.adam import AdamTbbState, adam_tbb
from tbb_jax._optax.auto_adam import AutoAdamState, auto_adam
from tbb_jax._optax.full_batch import ScaleByTbbState, scale_by_tbb, tbb
from tbb_jax._optax.linesearch import (
    NonmonotoneLinesearchInfo,
    ScaleByNonmonotoneLinesearchState,
    scale_by_nonmonotone_linesearch,
)
from tbb_jax._optax.minibatch import StochasticTbbState, stochastic_tbb
from tbb_jax._optax.pairs import TbbPairsState
from tbb_jax._quadratic.solve import solve_quadratic
from tbb_jax._result import ConstrainedResult, Estimate, Fit, History, Iterate, Result, Status
from tbb_jax._running.batched import batched
from tbb_jax._scipy.method import scipy_method
from tbb_jax.rules import Secant, harmonic_stepsize, harmonic_target

_stored.restore_former_homes()

__version__ = "0.6.0"

__all__ = [
    "AdamTbbState",
    "AutoAdamState",
    "Comparison",
    "ConstrainedResult",
    "Constraint",
    "Estimate",
    "Fit",
    "History",
    "Iterate",
    "Minimizer",
    "MinimizerState",
    "NonmonotoneLinesearchInfo",
    "Result",
    "ScaleByNonmonotoneLinesearchState",
    "ScaleByTbbState",
    "Secant",
    "Status",
    "StochasticTbbState",
    "TbbPairsState",
    "Trace",
    "adam_tbb",
    "auto_adam",
    "batched",
    "compare",
    "harmonic_stepsize",
    "harmonic_target",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "penalties",
    "problems",
    "profile_interval",
    "read_matrix",
    "rules",
    "scale_by_nonmonotone_linesearch",
    "scale_by_tbb",
    "scipy_method",
    "solve_quadratic",
    "stochastic_tbb",
    "tbb",
    "unroll",
]
