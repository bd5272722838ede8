"""What each kind of probe shows. Gradients and decreases are in units of ‖g‖."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._descent.pair import mantissa
from tbb_jax._descent.stopping.state import START_FRACTION, Position, Start
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

MOST_VALLEY_VARIABLES = 12  # A valley takes a probe for each variable,
SPARE_VALLEY_PROBES = 2  # and a few more, since rounding spoils the conjugacy.
_LEAST_CURVATURE = 1e-13  # Along a valley, over that across it. A flatter one is not looked for.
_LEAST_PERTURBATION = 64  # In units of ε·|x|.
_ROUNDING = 2e-5  # g counts as rounding error if this relative error in x would cause it.


def scaled_gradient(at: Position, unit: jax.Array, x: Tree, grad: Tree) -> Tree:
    return tree.scale(1 / unit, at.geometry.residual_near(at.point, at.stepsize)(x, grad))


class ProbePair(NamedTuple):
    """A step s from x, the change y of the gradient g, and their inner products."""

    x: Tree
    g: Tree
    s: Tree
    y: Tree
    has_changed: Tree  # Whether each |yᵢ| > |gᵢ|/2. Such a variable may have gone far too far.
    gs: jax.Array
    sy: jax.Array
    ss: jax.Array  # Over the variables that have not halved their |gᵢ|, and so still act on f.
    yy: jax.Array
    abs_sy: jax.Array  # Σ|sᵢ·yᵢ|, which stands for sᵀy where f may not be convex.
    relative_sy: jax.Array  # That over Δ, in which the products stay in range.
    tolerance: jax.Array  # Δ

    @classmethod
    def of(
        cls, at: Position, unit: jax.Array, tolerance: jax.Array, end: Tree, grad: Tree
    ) -> "ProbePair":
        x, g = at.point.x, scaled_gradient(at, unit, at.point.x, at.point.grad)
        s, y = tree.sub(end, x), tree.sub(scaled_gradient(at, unit, end, grad), g)
        flattened = jax.tree.map(lambda g, y: jnp.abs(g + y) < jnp.abs(g) / 2, g, y)
        rest, products = tree.zero_where(flattened, s), tree.multiply(s, y)
        relative = tree.multiply(tree.scale(1 / tolerance, s), y)
        terms = (g, s), (s, y), (rest, rest), (y, y), (products, None), (relative, None)
        gs, sy, ss, yy, abs_sy, relative_sy = tree.dots(*terms)
        has_changed = jax.tree.map(lambda g, y: ~(jnp.abs(y) <= jnp.abs(g) / 2), g, y)
        return cls(x, g, s, y, has_changed, gs, sy, ss, yy, abs_sy, relative_sy, tolerance)

    @property
    def keeps_half_its_slope(self) -> jax.Array:
        return (self.gs < 0) & (self.sy < -self.gs / 2)

    def is_too_long(self, size: jax.Array) -> jax.Array:
        """Whether sᵀy exceeds this size of f, so that y says nothing of f near x."""
        return ~(self.abs_sy <= size) & (size > self.tolerance)

    @property
    def overshoots(self) -> jax.Array:
        """Whether one variable went so much too far that the bounds on the others are useless."""
        return (self.relative_sy > 1e3) & (self.relative_sy < jnp.inf)


def step_off_bounds(at: Position, start: Start) -> Tree:
    """A short step into the box, for each variable that is at a bound with almost no slope.

    A standard deviation of zero has none, since f depends on its square, and may be a maximum.
    """

    def inward(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        near = (0.1 * length).astype(x.dtype)
        sign = (x <= lower + near).astype(x.dtype) - (x >= upper - near).astype(x.dtype)
        return jnp.where(abs(g) <= slope.astype(g.dtype), sign, 0)

    length = START_FRACTION * tree.unit_of(jnp.maximum(start.x_norm, tree.max_abs(at.point.x)))
    slope = jnp.asarray(at.policy.xtol, length.dtype) * abs(at.value).astype(length.dtype) / length
    signs = jax.tree.map(inward, at.point.x, at.point.grad, *at.geometry.plain_box)
    return tree.scale(length, tree.widen(signs))


def gradient_off_bounds(s: Tree, grad: Tree) -> Tree:
    """The gradient of those variables after that step, if f decreases along it. Otherwise zeros."""
    moved = jax.tree.map(lambda s, g: jnp.where(s == 0, 0, g), s, tree.finite_or_zero(grad))
    return tree.zero_unless(tree.dot(s, moved) < 0, moved)


class Perturbations(NamedTuple):
    """Two steps of about h·|xᵢ| and four times that. A smooth gradient changes in proportion to
    the step, where at a kink it jumps once."""

    fraction: jax.Array  # h
    yy: jax.Array  # Of the last one.
    abs_sy: jax.Array  # Of the long one,
    curvature: jax.Array  # and its yᵀy/sᵀy.
    is_rounding: jax.Array  # 1 if f is smooth here, and g is only rounding error.

    @classmethod
    def start(cls, x: Tree, tolerance: jax.Array, gx: jax.Array) -> "Perturbations":
        """h is √ε, or less where that would change f by over 16·Δ, given Σ|gᵢ·xᵢ|.

        Far from the origin, √ε·|x| can be wider than the whole problem.
        """
        fraction = jnp.minimum(tree.eps(x) ** 0.5, 16 * tree.divide(tolerance, gx, 1))
        return cls(fraction, *[jnp.zeros_like(fraction)] * 4)

    def shortened(self, x: Tree) -> tuple["Perturbations", jax.Array]:
        """These with the least h, and whether that is much less."""
        least = jnp.full_like(self.fraction, _LEAST_PERTURBATION * tree.eps(x))
        return self._replace(fraction=least), self.fraction > 2 * least

    def lengths(self, x: Tree, g: Tree, is_long: jax.Array) -> Tree:
        def leaf(x: jax.Array, g: jax.Array) -> jax.Array:
            size, wide = jnp.abs(g), x.astype(g.dtype)
            own = (float(jnp.finfo(x.dtype).eps) / coarsest) ** 0.5 * self.fraction
            # The digits of g vary the lengths, so that the moves of neighbours do not cancel in y.
            fraction = own.astype(size.dtype) / 1.5 * mantissa(size)
            short = jnp.abs(fraction.astype(g.dtype) * wide)
            return jnp.where(is_long, 4 * short, short)

        coarsest = tree.eps(x)
        return jax.tree.map(leaf, x, g)

    def update(self, pair: ProbePair, is_long: jax.Array) -> "Perturbations":
        least, yy = self.fraction / _ROUNDING, pair.yy
        is_rounding = (self.yy >= least**2) & (yy >= 4 * self.yy) & (yy < jnp.inf)
        curvature = tree.divide(yy, pair.abs_sy)
        long = Perturbations(
            self.fraction, yy, pair.abs_sy, curvature, is_rounding.astype(yy.dtype)
        )
        return tree.where(is_long, long, self._replace(yy=yy))


class DecreaseBounds(NamedTuple):
    """For each variable, twice the most that f can decrease if that one alone moves."""

    each: Tree  # G/Δ
    factor: jax.Array  # Δ/max(Σ each, 1)

    @classmethod
    def unknown(cls, x: Tree, zero: jax.Array) -> "DecreaseBounds":
        huge = jax.tree.map(lambda x: jnp.full_like(x.real, jnp.finfo(x.dtype).eps ** -3), x)
        return cls(huge, zero)

    def lengths(self, g: Tree) -> Tree:
        """|sᵢ| of the next probe."""
        decreases = tree.scale(self.factor, self.each)
        return jax.tree.map(lambda decrease, g: tree.divide(decrease, jnp.abs(g)), decreases, g)

    def update(self, pair: ProbePair, skip: jax.Array) -> tuple["DecreaseBounds", jax.Array]:
        """The bounds after a probe, and their sum."""

        def leaf(old: jax.Array, x: jax.Array, g: jax.Array, s: jax.Array, y: jax.Array) -> Tree:
            eps, end = jnp.finfo(old.dtype).eps, jnp.abs(x.astype(s.dtype) + s)
            g, s, y = (jnp.abs(v).astype(old.dtype) for v in (g, s, y))
            is_reliable = (y > eps**0.5 * g) & (sy > 0)  # A smaller y may be rounding error.
            bound = lax.square(tree.divide(g, y)) * sy.astype(old.dtype)
            # If g was not finite there, the variables that moved by half of themselves move less.
            shrunk = jnp.where(s > end / 2, eps * old, old)
            new = jnp.where(is_reliable, jnp.minimum(old, bound), old)
            return jnp.where(g > 0, jnp.where(sy < jnp.inf, new, shrunk), 0)

        sy = pair.relative_sy
        each = tree.where(skip, self.each, jax.tree.map(leaf, self.each, *pair[:4]))
        total, _ = tree.dots((each, None), (each, each))  # A lone sum takes three kernels.
        return DecreaseBounds(each, pair.tolerance / jnp.maximum(total, 1)), total


class ConjugateGradients(NamedTuple):
    """On H·s = −g, with the preconditioner D = G/g². Each probe gives one product with H."""

    residual: Tree  # r: the gradient after exact steps along the probes so far.
    step: Tree  # The next probe.

    @classmethod
    def start(cls, x: Tree) -> "ConjugateGradients | None":
        size = tree.size(x)  # Under `jax.export` it may be a symbol.
        is_few = isinstance(size, int) and 1 < size <= MOST_VALLEY_VARIABLES
        return cls(tree.zeros_like(x), tree.zeros_like(x)) if is_few else None

    def update(
        self, pair: ProbePair, sy: jax.Array, bounds: Tree, energy: jax.Array, tolerance: jax.Array
    ) -> tuple["ConjugateGradients", jax.Array]:
        """The state after a probe, and whether f might still decrease by more than `tolerance`.

        With sy = 0 it starts at r = g. The next step is along β·s − D·r, which is conjugate to s,
        and is scaled so that its sᵀHs is about `energy`.
        """

        def preconditioned(r: jax.Array, g: jax.Array, bound: jax.Array) -> jax.Array:
            size = tree.unit_of(jnp.abs(g))
            return r / size.astype(r.dtype) * (bound / size).astype(r.dtype)

        rs, _ = tree.dots((self.residual, pair.s), (pair.s, pair.s))  # A lone sum takes longer.
        r = tree.where(sy > 0, tree.add_scaled(self.residual, -tree.divide(rs, sy), pair.y), pair.g)
        d = jax.tree.map(preconditioned, r, pair.g, bounds)
        dr, dy = tree.dots((d, r), (d, pair.y))
        beta, length = tree.divide(dy, sy), jnp.sqrt(pair.tolerance) * jnp.sqrt(energy)
        factor = tree.divide(length, jnp.hypot(jnp.sqrt(dr), beta * length))
        step = tree.scale(factor, tree.sub(tree.scale(beta, pair.s), d))
        least = max(_LEAST_CURVATURE, tree.eps(pair.x)) * tolerance
        return ConjugateGradients(r, step), (dr * pair.tolerance > least) & (energy > 0)
