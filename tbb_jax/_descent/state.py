"""The settings and the state of one run of Algorithm 2."""

from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from tbb_jax._descent.best import AnyBest
from tbb_jax._descent.directions.base import Geometry, Point
from tbb_jax._descent.line_search import Search
from tbb_jax._descent.stepsize import StepControl
from tbb_jax._descent.stopping.state import TerminationState
from tbb_jax._result import History
from tbb_jax._running.budget import Budget


class DescentSettings(NamedTuple):
    """All that stays the same during a run."""

    evaluate: Any  # x -> (f, ∇f), or None where the host calls f.
    layout: Any  # The way between the user's tree and the solver's vectors.
    geometry: Geometry
    control: StepControl
    search: Search
    memory: int
    budget: Budget
    xtol: ArrayLike | None  # None for the paper's gradient test alone.
    keeps_best_gradient: bool
    searches: bool  # Otherwise every finite trial is accepted.
    first_step: ArrayLike = 0  # The steps that were taken before f last changed.


class State(NamedTuple):
    point: Point
    recent_values: jax.Array  # The last is the value at `point`.
    proposed: jax.Array  # The step that the rule proposed from `point`,
    stepsize: jax.Array  # and what the search has left of it.
    rule_state: Any
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    best: AnyBest
    watch: TerminationState
    history: History | None
