"""The settings and the state of one run of Algorithm 2."""

from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from tbb_jax._descent.best import AnyBest
from tbb_jax._descent.directions.base import Geometry, Point
from tbb_jax._descent.line_search import Search
from tbb_jax._descent.policy import Policy
from tbb_jax._descent.stepsize import StepControl
from tbb_jax._descent.stopping.state import TerminationState
from tbb_jax._jax.tree import Tree
from tbb_jax._result import History
from tbb_jax._running.budget import Budget


class DescentSettings(NamedTuple):
    """All that stays the same during a run, apart from f."""

    layout: Any  # Converts between the user's pytree and the solver's vectors.
    geometry: Geometry
    control: StepControl
    search: Search
    memory: int
    budget: Budget
    policy: Policy
    keeps_best_gradient: bool
    searches: bool  # Otherwise every finite trial is accepted.
    max_move: Tree  # None, or a positive limit for each entry.
    x0: Tree  # Where a variable whose slope has vanished is tried again.
    size: jax.Array | None  # The number of variables, if padding follows them.
    first_step: ArrayLike = 0  # The steps that were taken before f last changed.

    @property
    def may_pause(self) -> bool:
        return self.policy.probes


class DescentState(NamedTuple):
    point: Point
    recent_values: jax.Array  # The last is the value at `point`.
    proposed: jax.Array  # The step that the rule proposed from `point`,
    stepsize: jax.Array  # and what the search has left of it.
    rule_state: Any
    num_steps: jax.Array
    num_evaluations: jax.Array
    status: jax.Array
    best: AnyBest
    watch: TerminationState  # The name is a key in checkpoints.
    history: History | None
