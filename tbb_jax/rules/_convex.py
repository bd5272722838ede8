"""The convex family of Dai, Huang and Liu (2019): fixed, scheduled, random and cyclic choices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from tbb_jax import _checks as checks
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax.rules._base import Rule, Stateless, as_pytree_function
from tbb_jax.rules._names import as_rule
from tbb_jax.rules._secant import Secant, in_precision_of


@pytree
class Convex(Stateless):
    zeta: ArrayLike | Callable[[jax.Array], ArrayLike]

    def update(self, secant: Secant, state: tuple[()]) -> tuple[jax.Array, tuple[()]]:
        zeta = in_precision_of(secant, self.zeta(secant.k) if callable(self.zeta) else self.zeta)
        # Going through the target would lose the derivative at ζ = 1, where τ = −∞.
        return zeta * secant.bb1 + (1 - zeta) * secant.bb2, state


def convex(zeta: ArrayLike | Callable[[jax.Array], ArrayLike]) -> Rule:
    """ζ·BB1 + (1 − ζ)·BB2, which is τ = −ζ / ((1 − ζ)·BB2).

    `zeta` is a number in [0, 1], or a schedule `k -> ζ` such as those of optax.

    >>> print(convex(lambda k: 1 / k).update(Secant(ss=2.0, sy=4.0, yy=16.0, k=2), ())[0])
    0.375
    """
    if callable(zeta):
        return Convex(as_pytree_function(zeta))
    return Convex(checks.real("zeta", zeta, "[0, 1]", sweep=True))


def _uniform_zeta(key: jax.Array, k: jax.Array) -> jax.Array:
    return jax.random.uniform(jax.random.fold_in(key, k), dtype=jnp.float32)


def convex_random(key: jax.Array) -> Rule:
    """`convex` with ζ uniform on [0, 1], drawn anew at each step from `key` and k.

    >>> rule = convex_random(jax.random.key(0))
    >>> print(0.25 <= rule.update(Secant(ss=2.0, sy=4.0, yy=16.0, k=1), ())[0] <= 0.5)
    True
    """
    is_key = isinstance(key, jax.Array) and (
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32
    )
    if not is_key:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    return convex(jax.tree_util.Partial(_uniform_zeta, key))


class CyclicState(NamedTuple):
    held: jax.Array
    phase: jax.Array
    inner: Any


@pytree
class Cyclic:
    rule: Rule
    period: int = static()

    def init(self, dtype: DTypeLike) -> CyclicState:
        return CyclicState(jnp.zeros((), dtype), jnp.zeros((), jnp.int32), self.rule.init(dtype))

    def update(self, secant: Secant, state: CyclicState) -> tuple[jax.Array, CyclicState]:
        fresh, inner = self.rule.update(secant, state.inner)
        held = jnp.where(state.phase == 0, jnp.asarray(fresh, state.held.dtype), state.held)
        return held, CyclicState(held, (state.phase + 1) % self.period, inner)


def cyclic(rule: Rule | str, period: int) -> Rule:
    """Keep each step of `rule` for `period` steps. The rule still sees every pair.

    >>> rule = cyclic("bb1", period=2)
    >>> state = rule.init(float)
    >>> for k in (1, 2, 3):
    ...     stepsize, state = rule.update(Secant(ss=float(k), sy=1.0, yy=1.0, k=k), state)
    ...     print(stepsize)
    1.0
    1.0
    3.0
    """
    return Cyclic(
        as_rule(rule, without_propose="cyclic"), checks.integer("period", period, least=1)
    )
