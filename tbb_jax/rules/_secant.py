"""The secant pair, and the bijection between targets and stepsizes (section 3 of the paper)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Secant(NamedTuple):
    """What a rule knows of the last step s = x₊ − x and the change of gradient y = g₊ − g.

    Where the products or their squares would near the ends of the floating-point range, the solvers
    pass all three times one power of two. That changes no ratio of them, and so no step of this
    library.

    Attributes:
        ss: s·s.
        sy: s·y.
        yy: y·y.
        k: The number of steps taken, so 1 for the first pair.

    >>> secant = Secant(ss=2.0, sy=4.0, yy=16.0, k=1)
    >>> secant.bb1, secant.bb2, secant.cos2
    (0.5, 0.25, 0.5)
    """

    ss: Any
    sy: Any
    yy: Any
    k: Any = 1

    @property
    def bb1(self) -> jax.Array:
        """The long Barzilai–Borwein step, s·s / s·y."""
        return self.ss / self.sy

    @property
    def bb2(self) -> jax.Array:
        """The short Barzilai–Borwein step, s·y / y·y."""
        return self.sy / self.yy

    @property
    def cos2(self) -> jax.Array:
        """The squared cosine of the angle between s and y, which is BB2 / BB1."""
        return self.bb2 / self.bb1


def in_precision_of(secant: Secant, value: ArrayLike) -> jax.Array:
    """Cast a hyperparameter, so that a float64 setting does not widen a float32 run."""
    return jnp.asarray(value, jnp.result_type(secant.sy, float))


def harmonic_stepsize(secant: Secant, target: ArrayLike) -> jax.Array:
    """The harmonic step β(τ) = (s·y − τ s·s) / (y·y − τ s·y).

    It is exactly BB2 at τ = 0 and BB1 at τ = ±∞. It is negative between 1/BB1 and 1/BB2, and
    infinite at the pole τ = 1/BB2. Where s and y are parallel there is no pole, and β is constant.

    >>> secant = Secant(ss=2.0, sy=4.0, yy=16.0, k=1)
    >>> print(harmonic_stepsize(secant, jnp.array([0.0, -4.0, -jnp.inf, 8.0])))
    [0.25  0.375 0.5   0.75 ]
    """
    ss, sy, yy, target = (in_precision_of(secant, value) for value in (*secant[:3], target))
    # Write τ = b/a, dividing a far target through so that ±∞ is an ordinary point.
    far = jnp.isinf(target) | (jnp.abs(target * sy) > yy)
    a = jnp.where(far, 1 / jnp.where(far, target, 1), 1)
    b = jnp.where(far, 1, target)
    numerator, denominator = a * sy - b * ss, a * yy - b * sy
    hole = (numerator == 0) & (denominator == 0)
    return jnp.where(hole, ss, numerator) / jnp.where(hole, sy, denominator)


def harmonic_target(secant: Secant, stepsize: ArrayLike) -> jax.Array:
    """The target τ = (s·y − β y·y) / (s·s − β s·y) whose harmonic step is β.

    This inverts `harmonic_stepsize`. BB2 gives 0 and BB1 gives −∞.

    >>> secant = Secant(ss=2.0, sy=4.0, yy=16.0, k=1)
    >>> print(harmonic_target(secant, jnp.array([0.25, 0.375, 0.5, 0.75])))
    [  0.  -4. -inf   8.]
    """
    stepsize = in_precision_of(secant, stepsize)
    # The inverse is the same Möbius map with s and y exchanged.
    target = harmonic_stepsize(Secant(ss=secant.yy, sy=secant.sy, yy=secant.ss), stepsize)
    target = jnp.where(stepsize == secant.bb2, 0, target)
    return jnp.where(stepsize == secant.bb1, -jnp.inf, target)
