"""What a run is judged by, and what is kept of it for that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.directions.base import Geometry, Point
from tbb_jax._descent.stopping.stall import Stall
from tbb_jax._running.budget import Budget


class Start(NamedTuple):
    """What the tests are relative to."""

    value: jax.Array
    grad_norm: jax.Array
    x_norm: jax.Array


class Audit(NamedTuple):
    """Checkpoints of `Minimizer` look for these fields. Nothing reads them."""

    probes: jax.Array
    distance: jax.Array
    stepsize: jax.Array
    bar: jax.Array
    noise: jax.Array
    last_idle: jax.Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Audit":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return cls(count, zero, zero, zero, zero, count)


class TerminationState(NamedTuple):
    start: Start
    stall: Stall
    path: jax.Array | None  # The length of all the steps, if `tol` was left out.
    audit: Any = None  # Stored states have this field. Nothing reads it.


class Position(NamedTuple):
    """Where a run stands, and what it was asked for."""

    geometry: Geometry
    budget: Budget
    xtol: ArrayLike | None  # None for the gradient test alone.
    point: Point
    recent_values: jax.Array
    stepsize: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array

    @property
    def value(self) -> jax.Array:
        return self.recent_values[-1]

    @property
    def norm(self) -> jax.Array:
        """What the gradient test measures."""
        if self.xtol is None:
            return self.point.grad_norm
        return self.geometry.stationarity(self.point, self.stepsize)

    @property
    def accuracy(self) -> ArrayLike:
        return self.budget.tol if self.xtol is None else self.xtol

    @property
    def is_probed(self) -> bool:
        """Whether a point is examined before the run ends there."""
        return self.xtol is not None or self.budget.lenient
