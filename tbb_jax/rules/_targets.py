"""Rules that are nothing but a choice of target (sections 3.7 and 4 of the paper)."""

import abc
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax.pytrees import pytree
from tbb_jax.rules._base import Rule, Stateless, as_pytree_function
from tbb_jax.rules._secant import Secant, harmonic_stepsize, in_precision_of


class TargetRule(Stateless, abc.ABC):
    @abc.abstractmethod
    def choose_target(self, secant: Secant) -> ArrayLike: ...

    def update(self, secant: Secant, state: tuple[()]) -> tuple[jax.Array, tuple[()]]:
        return harmonic_stepsize(secant, self.choose_target(secant)), state


@pytree
class Harmonic(TargetRule):
    target: ArrayLike | Callable[[Secant], ArrayLike]

    def choose_target(self, secant: Secant) -> ArrayLike:
        return self.target(secant) if callable(self.target) else self.target


def harmonic(target: ArrayLike | Callable[[Secant], ArrayLike]) -> Rule:
    """The step β(τ) for a fixed target, or for a function `Secant -> τ`.

    Negative targets give steps between BB2 and BB1, and targets beyond 1/BB2 give longer ones.
    Where a target gives no positive finite step, the solvers take their `uphill` step. Bind a
    function's parameters with `jax.tree_util.Partial` to make them leaves of the rule.

    >>> rule = harmonic(lambda secant: -secant.k / secant.bb2)
    >>> print(f"{rule.update(Secant(ss=2.0, sy=4.0, yy=16.0, k=3), ())[0]:.4f}")
    0.4375
    """
    if callable(target):
        return Harmonic(as_pytree_function(target))
    return Harmonic(checks.real("target", target, sweep=True))


def bb1() -> Rule:
    """The long Barzilai–Borwein step s·s / s·y, which is τ = ±∞.

    >>> print(bb1().update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())[0])
    0.5
    """
    return harmonic(-math.inf)


def bb2() -> Rule:
    """The short Barzilai–Borwein step s·y / y·y, which is τ = 0.

    >>> print(bb2().update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())[0])
    0.25
    """
    return harmonic(0.0)


@pytree
class GeometricMean(TargetRule):
    def choose_target(self, secant: Secant) -> jax.Array:
        return -jnp.sqrt(secant.yy) / jnp.sqrt(secant.ss)


def geometric_mean() -> Rule:
    """The step √(BB1·BB2) = ‖s‖/‖y‖, which is τ = −‖y‖/‖s‖. It is the default of `pairs="all"`.

    >>> print(f"{geometric_mean().update(Secant(ss=1.0, sy=2.0, yy=16.0, k=1), ())[0]:.3f}")
    0.250
    """
    return GeometricMean()


@pytree
class Abb(TargetRule):
    threshold: ArrayLike

    def choose_target(self, secant: Secant) -> jax.Array:
        return jnp.where(secant.cos2 < in_precision_of(secant, self.threshold), 0.0, -jnp.inf)


def abb(threshold: ArrayLike = 0.8) -> Rule:
    """BB2 where BB2 < threshold·BB1, and BB1 otherwise (Zhou, Gao and Dai 2006).

    >>> secant = Secant(ss=2.0, sy=4.0, yy=16.0, k=1)
    >>> print(abb(0.8).update(secant, ())[0], abb(0.2).update(secant, ())[0])
    0.25 0.5
    """
    return Abb(checks.real("threshold", threshold, "[0, 1]", sweep=True))


@pytree
class Ibb2(TargetRule):
    rho: ArrayLike

    def choose_target(self, secant: Secant) -> jax.Array:
        return in_precision_of(secant, self.rho) / secant.bb2


def ibb2(rho: ArrayLike = 2.01) -> Rule:
    """τ = ρ/BB2 for ρ > 1, which gives the long step (ρ·BB1 − BB2) / (ρ − 1).

    Convergence on quadratics without a line search is proved for ρ > 2.

    >>> print(f"{ibb2(3.0).update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())[0]:.3f}")
    0.625
    """
    return Ibb2(checks.real("rho", rho, "(1, inf]", sweep=True))


@pytree
class IterTarget(TargetRule):
    def choose_target(self, secant: Secant) -> jax.Array:
        # k = 1 would be the pole.
        return jnp.where(secant.k > 1, in_precision_of(secant, secant.k) / secant.bb2, 0)


def iter_target() -> Rule:
    """τ₁ = 0 and τₖ = k/BB2: long steps that approach BB1.

    >>> print(iter_target().update(Secant(ss=2.0, sy=4.0, yy=16.0, k=2), ())[0])
    0.75
    """
    return IterTarget()


@pytree
class Cot(TargetRule):
    q: ArrayLike
    r: ArrayLike

    def choose_target(self, secant: Secant) -> jax.Array:
        q, r, cos2 = (in_precision_of(secant, value) for value in (self.q, self.r, secant.cos2))
        parallel = cos2 >= 1
        sin2 = jnp.where(parallel, 1, 1 - cos2)  # Keeps the derivative finite too.
        return jnp.where(parallel, -jnp.inf, -(cos2 ** (q / 2)) / sin2 ** (r / 2))


def cot(q: ArrayLike = 1.0, r: ArrayLike = 1.0) -> Rule:
    """τ = −cos^q θ / sin^r θ, where θ is the angle between s and y.

    This is a smooth `abb`: it moves from BB1 at θ = 0 to BB2 at θ = π/2. A target has the units of
    a curvature and this one has none, so the rule depends on the scale of f.

    >>> print(f"{cot().update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())[0]:.3f}")
    0.300
    """
    return Cot(
        checks.real("q", q, "(0, inf)", sweep=True), checks.real("r", r, "(0, inf)", sweep=True)
    )
