"""The parts that make up one run of Algorithm 2."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from tbb_jax._descent.directions.base import Geometry
from tbb_jax._descent.line_search import Search
from tbb_jax._descent.stepsize import StepControl
from tbb_jax._jax.tree import Tree
from tbb_jax._running.budget import Budget


class DescentSettings(NamedTuple):
    """All that stays the same during a run."""

    evaluate: Callable[[Tree], tuple[jax.Array, Tree]]
    geometry: Geometry
    control: StepControl
    search: Search
    memory: int
    budget: Budget
    xtol: ArrayLike | None  # None for the paper's gradient test alone.
    keeps_best_gradient: bool
