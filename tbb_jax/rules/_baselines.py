"""Stepsizes from other papers, with which a new rule is usually compared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from tbb_jax import _checks as checks
from tbb_jax._jax import tree
from tbb_jax._jax.pytrees import pytree
from tbb_jax.rules._base import Rule, Stateless, Step, stepsize_and_state
from tbb_jax.rules._names import as_rule
from tbb_jax.rules._secant import Secant, in_precision_of


@pytree
class Homogeneous(Stateless):
    def update(self, secant: Secant, state: Any) -> tuple[jax.Array, Any]:
        d = in_precision_of(secant, secant.ss - secant.yy)
        ratio = (abs(d) + jnp.hypot(d, 2 * secant.sy)) / (2 * secant.sy)  # Nothing cancels.
        return jnp.where(d >= 0, ratio, 1 / ratio), state


def homogeneous() -> Rule:
    """The total least-squares solution of β·y ≈ s, of Ferrandi and Hochstenbach (2023):

        β = (d + √(d² + 4(s·y)²)) / (2 s·y),   d = s·s − y·y.

    It lies between BB2 and BB1. Unlike them, it depends on the units of f and x.

    >>> print(homogeneous().update(Secant(ss=2.0, sy=2.0, yy=5.0), ())[0])
    0.5
    """
    return Homogeneous()


@pytree
class Stabilised:
    rule: Any
    radius: ArrayLike

    def init(self, dtype: DTypeLike) -> Any:
        return self.rule.init(dtype)

    def propose(self, step: Step, state: Any) -> tuple[jax.Array, Any]:
        stepsize, state = self._unlimited(step, state)
        # NaN is a fault of the rule. It is passed on, so that `unroll` and `compare` show it.
        is_kept = (stepsize > 0) | (jnp.isnan(stepsize) & (step.secant.sy > 0))
        stepsize = jnp.where(is_kept, stepsize, _inverse_curvature(step.secant))
        most = in_precision_of(step.secant, self.radius) / tree.unit_of(step.grad_norm)
        return jnp.minimum(stepsize, most), state

    def _unlimited(self, step: Step, state: Any) -> tuple[jax.Array, Any]:
        """The inner rule's step, or zero for a pair that `update` must not see."""
        if hasattr(self.rule, "propose"):
            return stepsize_and_state(self.rule.propose(step, state))
        convex, harmless = step.secant.sy > 0, Secant(1, 1, 1, step.secant.k)
        secant = tree.where(convex, step.secant, harmless)
        stepsize, new = stepsize_and_state(self.rule.update(secant, state))
        return tree.where(convex, (stepsize, tree.cast_like(new, state)), (0, state))


def stabilised(rule: Rule | str, radius: ArrayLike) -> Any:
    """No step longer than `radius`, after Burdakov, Dai and Huang (2019):

        β = min(the rule's step, radius/‖g‖).

    Where the rule has no positive step, as where s·y ≤ 0, ‖s‖/‖y‖ stands in for it. The first step
    is the solver's, and so is the uphill step that replaces a NaN. The radius limits neither.

    >>> step = Step(Secant(2.0, 4.0, 16.0), value=1.0, grad_norm=8.0, stepsize=0.5)
    >>> print(stabilised("bb1", radius=2.0).propose(step, ())[0])
    0.25
    """
    if hasattr(rule, "init_vectors") or hasattr(rule, "reference"):
        raise TypeError("stabilised cannot hold a rule that has init_vectors or reference")
    return Stabilised(as_rule(rule), checks.real("radius", radius, "(0, inf]", sweep=True))


@pytree
class Adgd:
    def init(self, dtype: DTypeLike) -> jax.Array:
        return jnp.zeros((), dtype)  # The step before the last.

    def propose(self, step: Step, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        grown = jnp.sqrt(1 + tree.divide(step.stepsize, state)) * step.stepsize
        most = jnp.where(state > 0, grown, jnp.inf)
        return jnp.minimum(most, _inverse_curvature(step.secant) / 2), step.stepsize


def adgd() -> Any:
    """The adaptive step of Malitsky and Mishchenko (2020), which is meant for `linesearch=False`:

        β₊ = min(√(1 + θ)·β, ‖s‖/(2‖y‖)),

    where β is the last step taken, and θ its ratio to the one before, or at first ∞.

    >>> step = Step(Secant(1.0, 2.0, 16.0), value=1.0, grad_norm=8.0, stepsize=0.5)
    >>> print(adgd().propose(step, adgd().init(float))[0])
    0.125
    """
    return Adgd()


def _inverse_curvature(secant: Secant) -> jax.Array:
    """‖s‖/‖y‖, with a finite derivative where it is infinite."""
    ss, yy = (jnp.sqrt(tree.unit_of(square)) for square in (secant.ss, secant.yy))
    return jnp.where(secant.yy > 0, ss / yy, jnp.inf)
