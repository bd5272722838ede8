"""Rules that choose between BB1 and a short step made from earlier pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from tbb_jax import _checks as checks
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax.rules._base import Rule
from tbb_jax.rules._secant import Secant, in_precision_of


@pytree
class AbbMin:
    threshold: ArrayLike
    memory: int = static()

    def init(self, dtype: DTypeLike) -> jax.Array:
        return jnp.full(self.memory, jnp.inf, dtype)

    def update(self, secant: Secant, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        recent_bb2 = jnp.append(state, jnp.asarray(secant.bb2, state.dtype))
        short = secant.cos2 < in_precision_of(secant, self.threshold)
        return jnp.where(short, recent_bb2.min(), secant.bb1), recent_bb2[1:]


def abb_min(threshold: ArrayLike = 0.8, memory: int = 4) -> Rule:
    """The least of the last `memory` + 1 BB2 steps where BB2 < threshold·BB1, and BB1 otherwise.

    From Frassoldati, Zanni and Zanghirati (2008).

    >>> rule = abb_min()
    >>> _, state = rule.update(Secant(ss=2.0, sy=4.0, yy=32.0, k=1), rule.init(float))
    >>> print(rule.update(Secant(ss=2.0, sy=4.0, yy=16.0, k=2), state)[0])
    0.125
    """
    threshold = checks.real("threshold", threshold, "[0, 1]", sweep=True)
    return AbbMin(threshold, checks.integer("memory", memory, least=0))


@pytree
class AbbMinRefreshed(AbbMin):
    """`abb_min` with a long step at every eighth. It has the same state.

    Below float64, rounding blurs the pairs of a badly conditioned problem. They then never look
    aligned enough for a long step, and `abb_min` crawls on its short ones.
    """

    threshold: ArrayLike
    memory: int = static()

    def update(self, secant: Secant, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        stepsize, state = AbbMin.update(self, secant, state)
        return jnp.where(secant.k & 7 == 0, secant.bb1, stepsize), state


ABB_MIN_REFRESHED = AbbMinRefreshed(threshold=0.8, memory=4)


class AbbBonState(NamedTuple):
    recent_bb2: jax.Array
    threshold: jax.Array


@pytree
class AbbBon:
    threshold: ArrayLike
    memory: int = static()

    def init(self, dtype: DTypeLike) -> AbbBonState:
        recent_bb2 = AbbMin(self.threshold, self.memory).init(dtype)
        return AbbBonState(recent_bb2, jnp.array(self.threshold, dtype))

    def update(self, secant: Secant, state: AbbBonState) -> tuple[jax.Array, AbbBonState]:
        stepsize, recent_bb2 = AbbMin(state.threshold, self.memory).update(secant, state.recent_bb2)
        factor = jnp.where(secant.cos2 < state.threshold, 0.9, 1.1)
        return stepsize, AbbBonState(recent_bb2, factor * state.threshold)


def abb_bon(threshold: ArrayLike = 0.5, memory: int = 4) -> Rule:
    """`abb_min` with a threshold that is multiplied by 0.9 after a short step, 1.1 after a long.

    From Bonettini, Zanella and Zanni (2009). It is the paper's most robust rule on quadratics.

    >>> rule = abb_bon()
    >>> stepsize, state = rule.update(Secant(ss=2.0, sy=4.0, yy=32.0, k=1), rule.init(float))
    >>> print(stepsize, state.threshold)
    0.125 0.45
    """
    threshold = checks.real("threshold", threshold, "(0, 1]", sweep=True)
    return AbbBon(threshold, checks.integer("memory", memory, least=0))


class BbqState(NamedTuple):
    last_bb1: jax.Array
    last_bb2: jax.Array  # Infinite before the first pair.
    threshold: jax.Array


@pytree
class Bbq:
    threshold: ArrayLike
    factor: ArrayLike

    def init(self, dtype: DTypeLike) -> BbqState:
        last_bb1, last_bb2 = (jnp.full((), jnp.inf, dtype) for _ in range(2))
        return BbqState(last_bb1, last_bb2, jnp.array(self.threshold, dtype))

    def update(self, secant: Secant, state: BbqState) -> tuple[jax.Array, BbqState]:
        bb1, bb2, factor = (
            in_precision_of(secant, value) for value in (secant.bb1, secant.bb2, self.factor)
        )
        terminating = _terminating_step(bb1, bb2, state.last_bb1, state.last_bb2)
        shortest = jnp.minimum(jnp.minimum(state.last_bb2, bb2), terminating)
        short = bb2 / bb1 <= state.threshold
        threshold = jnp.where(short, state.threshold / factor, state.threshold * factor)
        return jnp.where(short, shortest, bb1), BbqState(bb1, bb2, threshold)


def _terminating_step(
    bb1: jax.Array, bb2: jax.Array, last_bb1: jax.Array, last_bb2: jax.Array
) -> jax.Array:
    """N of `bbq`, or ∞ where it is undefined. Working in units of BB2 keeps it in range."""
    defined = jnp.isfinite(last_bb2) & (last_bb1 != bb1)
    long = jnp.where(defined, last_bb1, 2 * bb1) / bb2
    short = jnp.where(defined, last_bb2, bb2) / bb2
    p = (short - 1) / (short * (long - bb1 / bb2))
    q = p * long + 1 / short
    discriminant = q**2 - 4 * p
    defined &= discriminant > 0
    denominator = q + jnp.sqrt(jnp.where(defined, discriminant, 1))
    defined &= denominator > 0
    return jnp.where(defined, 2 * bb2 / jnp.where(defined, denominator, 1), jnp.inf)


def bbq(threshold: ArrayLike = 0.2, factor: ArrayLike = 1.02) -> Rule:
    """The step of Huang, Dai and Liu (2021), which finds 1/λ_max of a two-dimensional quadratic.

    With L = BB1, S = BB2 and their previous values L₋ and S₋,

        p = (S₋ − S) / (S₋·S·(L₋ − L)),   q = p·L₋ + 1/S₋,   N = 2 / (q + √(q² − 4p)).

    Where S/L ≤ threshold the step is min(S₋, S, N), and the threshold is divided by `factor`.
    Otherwise the step is L, and the threshold is multiplied. N is left out where it is undefined or
    not positive. The two defaults are this library's, and may differ from the authors'.

    >>> rule = bbq(threshold=1.0)  # Two pairs from A = diag(1, 37): s = (1, 1), then s = (6, 1).
    >>> _, state = rule.update(Secant(ss=2.0, sy=38.0, yy=1370.0, k=1), rule.init(float))
    >>> print(f"{1 / rule.update(Secant(ss=37.0, sy=73.0, yy=1405.0, k=2), state)[0]:.2f}")
    37.00
    """
    return Bbq(
        checks.real("threshold", threshold, "(0, 1]", sweep=True),
        checks.real("factor", factor, "[1, inf)", sweep=True),
    )
