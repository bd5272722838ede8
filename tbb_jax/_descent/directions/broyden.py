"""A dense metric H of Broyden's family, which the rule rescales. This goes beyond the paper.

With a = y·Hy, b = s·y and c = s·H⁻¹s, a step changes H to

    γ·A + s·sᵀ/b,   A = H − Hy·(Hy)ᵀ/a + θ·a·e·eᵀ,   e = s/b − Hy/a.

The rule gets (c, b, a), and γ is its step or 1, whichever is greater. It is known only after the
update, so the state holds A and s/√b apart, and γ is applied when they are used.
Vectors are flat and real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.directions.bfgs import UPHILL_GROWTH
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import stacks, tree
from tbb_jax._jax.tree import Tree

MOST_VARIABLES = 10_000
_MOST_THETA = 10
# H is a multiple of I that the stepsize sets; or γ = 1; or the rule sets γ.
_FRESH, _UNSCALED, _SCALED = range(3)


class Metric(NamedTuple):
    matrix: jax.Array  # A. While H is fresh it means nothing.
    last: jax.Array  # s/√b
    image: jax.Array  # A·g
    phase: jax.Array

    def gamma(self, stepsize: jax.Array) -> jax.Array:
        scaled = jnp.where(self.phase == _SCALED, jnp.maximum(stepsize, 1), 1)
        return jnp.where(self.phase == _FRESH, stepsize, scaled)

    def direction(self, g: jax.Array, stepsize: jax.Array) -> jax.Array:
        """H·g, for the gradient of the last update and the step that the rule then chose."""
        return self.gamma(stepsize) * self.image + tree.dots((self.last, g))[0] * self.last

    def for_gradient(self, g: jax.Array) -> "Metric":
        """The same H, for another gradient."""
        return self._replace(image=jnp.where(self.phase == _FRESH, g, stacks.dots(self.matrix, g)))

    def restarted(self, where: jax.Array, direction: jax.Array) -> "Metric":
        fresh = self._replace(last=0 * direction, image=direction, phase=jnp.int32(_FRESH))
        return tree.where(where, fresh, self)


def fresh(grad: Tree) -> Metric:
    size = sum(jnp.size(v) * (1 + jnp.iscomplexobj(v)) for v in jax.tree.leaves(grad))
    if size > MOST_VARIABLES:
        gigabytes = size**2 * tree.scalar_dtype(grad).itemsize / 1e9
        raise ValueError(
            f'pairs="all" takes at most {MOST_VARIABLES:,} real variables, since it keeps an n × n '
            f'matrix. For these {size:,} that would take {gigabytes:,.1f} GB; pass pairs="auto"'
        )
    g = tree.flat(grad) if size else jnp.zeros(0)  # optax's tree tools pass no leaves.
    return Metric(jnp.zeros((size, size), g.dtype), jnp.zeros_like(g), g, jnp.int32(_FRESH))


def update(
    metric: Metric,
    stepsize: jax.Array,
    s: jax.Array,
    gradients: tuple[jax.Array, jax.Array],
    y: jax.Array | None,
    learn: jax.Array,
) -> tuple[Metric, Pair, jax.Array]:
    """The metric after the step s, the pair for the rule, and the stepsize if s·y ≤ 0.

    `y` is None if it is the difference of the gradients, which saves a pass over the matrix.
    """
    (old_g, g), was_fresh, gamma = gradients, metric.phase == _FRESH, metric.gamma(stepsize)
    d, is_difference = metric.direction(old_g, stepsize), y is None
    y = g - old_g if y is None else y
    unit_y, y_unit = tree.normalise(y)
    b, yy, ss, gs, gd = tree.dots((s, y), (unit_y, unit_y), (s, s), (old_g, s), (old_g, d))
    first = tree.divide(b / y_unit, yy) / y_unit  # A fresh H starts as this times I.

    def times(v: jax.Array) -> jax.Array:
        kept = gamma * stacks.dots(metric.matrix, v) + tree.dots((metric.last, v))[0] * metric.last
        return jnp.where(was_fresh, first * v, kept)

    hg = times(g)
    hy = jnp.where(was_fresh, first * y, hg - d) if is_difference else times(y)
    (a,), t = tree.dots((y, hy)), tree.divide(-gs, gd)  # s = −t·H·g
    convex = learn & (b > 0) & (a > 0) & jnp.isfinite(a + b)
    a, b = tree.where(convex, (a, b), (1, 1))
    # Where a bound has changed the step, the Cauchy–Schwarz inequality still gives c ≥ b²/a.
    c = jnp.maximum(jnp.where(was_fresh, tree.divide(ss, first), -t * gs), b / a * b)
    theta = jnp.where(was_fresh, 1, family_member(c / b, b / a))

    # Sums of squares keep A exactly symmetric, however the products are rounded.
    minus = jnp.where(convex, hy / jnp.sqrt(a), 0)
    plus = jnp.where(convex, jnp.sqrt(theta * a) * (s / b - hy / a), 0)
    growth = jnp.where(learn & ~convex, UPHILL_GROWTH * jnp.clip(t, 0, 1), 1)
    last = jnp.where(learn, jnp.sqrt(growth) * metric.last, 0)
    on_diagonal = lax.broadcasted_iota(int, 2 * g.shape, 0) == jnp.arange(len(g), dtype=int)[None]
    kept = jnp.where(learn, growth * gamma, 1) * metric.matrix + _square(last)
    matrix = jnp.where(was_fresh, jnp.where(on_diagonal & convex, first, 0), kept)
    minus_g, plus_g = tree.dots((minus, g), (plus, g))
    new = Metric(
        matrix - _square(minus) + _square(plus),
        jnp.where(convex, s / jnp.sqrt(b), 0),
        growth * hg - minus_g * minus + plus_g * plus,
        jnp.where(convex & ~was_fresh, _SCALED, _UNSCALED).astype(jnp.int32),
    )
    # y·Hy ≤ 0 beside s·y > 0 means that rounding has made H indefinite.
    new = new.restarted(~convex & (was_fresh | (tree.dots((s, y))[0] > 0) | ~(t > 0)), g)
    new = tree.where(learn, new, metric._replace(matrix=new.matrix))

    uphill = UPHILL_GROWTH * jnp.sqrt(ss) / tree.unit_of(tree.norm(g, reproducible=False))
    uphill = jnp.where(new.phase == _FRESH, jnp.where(ss > 0, uphill, stepsize), 1)
    one = jnp.ones_like(b)
    return new, Pair(c / b, jnp.where(convex, one, 0), a / b, one, b), uphill


def family_member(bb1: jax.Array, bb2: jax.Array) -> jax.Array:
    """θ, which is 1 for BFGS and 0 for DFP. After Al-Baali (1998), with μ = BB1/BB2 − 1:

    r = min(1, (1 − √(μ/(1 + μ)))/BB2),   T = max((r − 1)/μ, min(1/r, 1/BB1 − 1)),
    θ = (1 − T)/(1 + μ·T).
    """
    mu = bb1 / bb2 - 1
    known = (mu > 64 * jnp.finfo(mu.dtype).eps) & (mu < jnp.inf)
    mu = jnp.where(known, mu, 1)
    r = jnp.minimum(1, 1 / (bb1 * (1 + jnp.sqrt(mu / (1 + mu)))))  # The same, with no cancelling.
    shift = jnp.maximum((r - 1) / mu, jnp.minimum(1 / r, 1 / bb1 - 1))
    theta = tree.divide(1 - shift, 1 + mu * shift, _MOST_THETA)
    return jnp.where(known, jnp.clip(theta, 0, _MOST_THETA), 1)


def _square(v: jax.Array) -> jax.Array:
    return v[:, None] * v[None, :]
