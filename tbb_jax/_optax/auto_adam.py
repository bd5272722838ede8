"""Adam with a rate that is chosen from the gradients alone.

This is not the paper's method, and it has no convergence proof. At step k, let g be the gradient,
m its average over the steps before, and s the last change of the parameters x. Since s is
measured, it includes whatever later links of the chain did. Angle brackets are averages over
about five steps.

Does the loss still fall along the recent path z ← (1 − a)·z + s? The progress

    p = ⟨−g·z⟩ / ⟨−m·s⟩

is that fall, in units of what one step promised. The noise in g is independent of z, so p is
positive while the steps add up, and negative once they only undo each other.

Could noise alone ruin the parameters? A random walk of k steps, over the size of x, is about

    ρ = β·√k / rms x.

The rate β grows if p ≥ ρ³, and otherwise it is cut:

    log β ← log β + a·(clip(p/20, −0.5, 2) + (0.5 if p ≥ ρ³ else −0.12)).

As in Kesten's rule, the gain a = 3/(8 + cuts) falls only when β is cut. So β grows by a fifth at
each step until the steps first undo each other, and from then on it changes ever more slowly.

Is the step stable? With Δm the change of m over the step s,

    κ = ⟨s·Δm⟩ / ⟨−m·s⟩

is β over the long Barzilai–Borwein step, in Adam's metric. Where κ > 1, β is divided by at least
κ^0.1 at each step, whatever the gain.

Weight decay or a projection can make the steps promise no fall. Then p counts as 1, and κ as 0.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._jax import fusion, tracing, tree
from tbb_jax._jax.tree import Tree
from tbb_jax._optax import arguments

# The first β over rms x. A pretrained network survives it.
_FIRST_STEPSIZE = 5e-4
# A gradient this many times as large as usual is an outlier.
_OUTLIER = 10
# Adam's ε, over the mean size of the gradient's entries.
_EPSILON = 1e-5
# No entry's rate exceeds this times max(|x|, 1). Otherwise the rate that suits a mean of 1,000
# would make the logarithm of a scale overflow.
_GREATEST_RELATIVE_RATE = 0.3


class Products(NamedTuple):
    """The inner products from which p and κ are formed."""

    path_decrease: jax.Array  # −g·z
    step_decrease: jax.Array  # −m·s
    curvature: jax.Array  # s·Δm


class AutoAdamState(NamedTuple):
    """The state of `auto_adam`.

    Attributes:
        count: The number of gradients that were used.
        stepsize: The last rate β. Read it with `optax.tree.get(state, "stepsize")`.
        cuts: The number of steps at which β was cut.
        grad_size: The usual size of the gradient's entries.
        products: The averaged inner products that choose β.
        momentum: The average gradient m, in at least float32.
        rms: Its root mean square r, likewise.
        path: The recent steps, summed with weights that fade, likewise.
        params: The parameters at the last update.
    """

    count: jax.Array  # type: ignore[assignment]
    stepsize: jax.Array
    cuts: jax.Array
    grad_size: jax.Array
    products: Products
    momentum: Tree
    rms: Tree
    path: Tree
    params: Tree


class _Sums(NamedTuple):
    """All that the choice of β needs from the vectors."""

    grad_size: jax.Array  # The mean of |g|.
    rms_x: jax.Array
    g_s: jax.Array
    g_z: jax.Array
    m_s: jax.Array


def auto_adam(
    weight_decay: ArrayLike | optax.Schedule = 0.0,
    mask: Any = None,
    *,
    b1: ArrayLike = 0.8,
    b2: ArrayLike = 0.99,
    initial_stepsize: ArrayLike | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW that chooses its own rate β: x₊ = x − β·(m/(r + ε) + weight_decay·x).

    Put it where `optax.adam(rate)` or `optax.adamw(rate, ...)` was, and call
    `update(grads, state, params)`. Here m and r are the mean and the root mean square of the
    gradient, and ε is relative to the gradient, so the scale of the loss plays no part.

    β grows while the loss still falls along the recent steps, and shrinks once they undo each
    other, so it warms up and decays with no schedule. The long Barzilai–Borwein step bounds it.
    This is not the paper's method, and it has no convergence proof.

    A gradient that is zero or not finite is skipped, and one that is over ten times the usual is
    shortened to that. No entry gets a rate above 0.3·max(|x|, 1).

    Args:
        weight_decay: As in `optax.adamw`: a number or a schedule, which β multiplies.
        mask: As in `optax.adamw`: which leaves decay, or a function of the parameters that says so.
        b1: The weight of the past in m. It is less during the first steps.
        b2: The weight of the past in r², likewise.
        initial_stepsize: The first β. The default is 5·10⁻⁴·min(rms x, 1), where ‖x‖ counts as at
            least 1. Give it if the parameters are all far smaller than that.
        axis_name: The axis of `pmap` or `shard_map` over which the parameters themselves are split.
            It is not needed where only the data are split.

    >>> def loss(mean, batch):
    ...     return jnp.mean((batch - mean) ** 2)
    >>> optimizer = auto_adam()
    >>> def step(carry, batch):
    ...     mean, state = carry
    ...     update, state = optimizer.update(jax.grad(loss)(mean, batch), state, mean)
    ...     return (optax.apply_updates(mean, update), state), None
    >>> batches, mean = 3 + jax.random.normal(jax.random.key(0), (1000, 32)), jnp.zeros(())
    >>> (mean, _), _ = jax.lax.scan(step, (mean, optimizer.init(mean)), batches)
    >>> print(mean.round())
    3.0
    """
    if not callable(weight_decay):
        checks.real("weight_decay", weight_decay, "[0, inf)")
    b1, b2 = checks.real("b1", b1, "[0, 1)"), checks.real("b2", b2, "[0, 1)")
    if initial_stepsize is not None:
        initial_stepsize = checks.real("initial_stepsize", initial_stepsize, "(0, inf)")

    def init(params: Tree) -> AutoAdamState:
        # Under `shard_map`, devices that share no parameter train apart, each at its own rate.
        each = [tracing.varying_axes(leaf) for leaf in jax.tree.leaves(params)]
        axes = frozenset.intersection(*each) if each and axis_name is None else frozenset()

        def zero(dtype: Any = None) -> jax.Array:
            return tracing.vary(jnp.zeros((), dtype or tree.scalar_dtype(params)), axes)

        def zeros() -> Tree:
            return tree.widen(tree.zeros_like(params))

        return AutoAdamState(
            count=zero(jnp.int32),
            stepsize=zero(),
            cuts=zero(jnp.int32),
            grad_size=zero(),
            products=Products(zero(), zero(), zero()),
            momentum=zeros(),
            rms=jax.tree.map(jnp.real, zeros()),
            path=zeros(),
            params=tree.zeros_like(params),
        )

    def update(
        updates: Tree, state: AutoAdamState, params: Tree = None
    ) -> tuple[Tree, AutoAdamState]:
        arguments.require_params("auto_adam", params)
        params, old = _with_gradients(updates, params, state)
        g, x = (tree.cast_like(vector, old.momentum) for vector in (updates, params))
        s = _last_step(x, old)
        sums = _sums(g, x, s, old, axis_name)
        is_usable = (sums.grad_size > 0) & tree.all_finite(sums)

        state, g, sums = _limit_outlier(old, g, sums)
        state = state._replace(count=optax.safe_increment(state.count), params=params)
        state = _update_products(state, s, sums, b1)
        state = _update_stepsize(state, sums, initial_stepsize)
        state = _update_moments(state, g, sums, b1, b2)
        state = tree.where(is_usable, tree.cast_like(state, old), old)

        decay = weight_decay(old.count) if callable(weight_decay) else weight_decay
        step = _adamw_step(state, x, optax.add_decayed_weights(decay, mask))
        return tree.cast_like(tree.zero_unless(is_usable, step), updates), state

    # Like `adamw`, it ignores what a loop passes for other links, such as `value=`.
    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def _with_gradients(grads: Tree, params: Tree, state: AutoAdamState) -> tuple[Tree, AutoAdamState]:
    """Drop the leaves whose gradient is None, such as the integers in an Equinox model."""

    def kept(vector: Tree) -> Tree:
        return jax.tree.map(
            lambda g, leaf: None if g is None else leaf, grads, vector, is_leaf=lambda g: g is None
        )

    vectors = ("momentum", "rms", "path", "params")
    return kept(params), state._replace(**{name: kept(getattr(state, name)) for name in vectors})


def _last_step(x: Tree, state: AutoAdamState) -> Tree:
    """s, within the 3·β that a step can reach. A jump, as into a box, would drown the others."""

    def limited(s: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(s):
            return lax.complex(limited(s.real), limited(s.imag))
        reach = 3 * state.stepsize.astype(s.dtype)
        return jnp.clip(s, -reach, reach)

    return jax.tree.map(limited, tree.sub(x, state.params))


def _sums(g: Tree, x: Tree, s: Tree, state: AutoAdamState, axis_name: Hashable | None) -> _Sums:
    totals = tree.dots((g, None), (x, x), (g, s), (g, state.path), (state.momentum, s))
    totals = [total.astype(state.stepsize.dtype) for total in totals]
    # Devices that hold one β and different parts of x must agree on the next β.
    split = tracing.varying_axes(g, x) - tracing.varying_axes(state.stepsize)
    for axis in jax.tree.leaves(axis_name) or sorted(split):
        totals = lax.pmean(totals, axis)
    # Otherwise XLA adds these up again in every leaf's kernels, and compiles for minutes.
    g_norm, x_x, *products = fusion.stored(totals)
    size = float(max(tree.size(x), 1))
    return _Sums(g_norm / size, jnp.sqrt(jnp.maximum(x_x, 1) / size), *products)


def _limit_outlier(state: AutoAdamState, g: Tree, sums: _Sums) -> tuple[AutoAdamState, Tree, _Sums]:
    """Shorten an outlier. That the first gradient was one shows in the second, so start again."""
    follows_outlier = (state.count == 1) & (state.grad_size > _OUTLIER * sums.grad_size)
    count = jnp.where(follows_outlier, 0, state.count)
    size = jnp.minimum(sums.grad_size, jnp.where(count > 0, _OUTLIER * state.grad_size, jnp.inf))
    factor = tree.divide(size, sums.grad_size)
    sums = sums._replace(grad_size=size, g_s=factor * sums.g_s, g_z=factor * sums.g_z)
    return state._replace(count=count), tree.scale(factor, g), sums


def _weight(state: AutoAdamState, b: ArrayLike) -> jax.Array:
    """That of the newest gradient. The first ones are often the largest, and are soon forgotten."""
    dtype = state.stepsize.dtype
    return jnp.maximum(1 - jnp.asarray(b, dtype), 5 / (state.count.astype(dtype) + 4))


def _gain(state: AutoAdamState) -> jax.Array:
    return 3 / (8 + state.cuts.astype(state.stepsize.dtype))


def _update_products(state: AutoAdamState, s: Tree, sums: _Sums, b1: ArrayLike) -> AutoAdamState:
    fading = 1 - _gain(state)
    path = tree.add_scaled(s, fading, state.path)
    newest = Products(
        path_decrease=-(sums.g_s + fading * sums.g_z),
        step_decrease=-sums.m_s,
        curvature=_weight(state, b1) * (sums.g_s - sums.m_s),
    )
    products = optax.incremental_update(newest, state.products, 0.2)
    products, path = tree.zero_unless(state.count > 1, (products, path))
    return state._replace(products=products, path=path)


def _update_stepsize(state: AutoAdamState, sums: _Sums, initial: ArrayLike | None) -> AutoAdamState:
    products, stepsize, dtype = state.products, state.stepsize, state.stepsize.dtype
    progress = tree.divide(products.path_decrease, products.step_decrease, 1)
    random_walk = stepsize * jnp.sqrt(state.count.astype(dtype)) / sums.rms_x
    grows = progress >= random_walk**3
    sign = jnp.where(grows, 0.5, -0.12)
    log_factor = _gain(state) * (jnp.clip(progress / 20, -0.5, 2) + sign)

    over_bb1 = jnp.maximum(tree.divide(products.curvature, products.step_decrease), 1)
    stable = jnp.minimum(log_factor, -0.1 * jnp.log(over_bb1))
    log_factor = jnp.where(over_bb1 > 1, stable, log_factor)

    # A step that moved nothing says nothing about β, unless it was lost to rounding.
    has_moved = (state.count > 1) & (sums.m_s != 0)
    is_lost = stepsize < 4 * tree.eps((state.params, stepsize)) * sums.rms_x
    log_factor = jnp.where(has_moved, log_factor, jnp.where(is_lost, 0.2, 0))

    first = _FIRST_STEPSIZE * jnp.minimum(sums.rms_x, 1) if initial is None else initial
    stepsize = jnp.where(state.count > 1, stepsize * jnp.exp(log_factor), jnp.asarray(first, dtype))
    cuts = jnp.where(has_moved & ~grows, optax.safe_increment(state.cuts), state.cuts)
    return state._replace(stepsize=stepsize, cuts=cuts)


def _update_moments(
    state: AutoAdamState, g: Tree, sums: _Sums, b1: ArrayLike, b2: ArrayLike
) -> AutoAdamState:
    """m ← (1 − w₁)·m + w₁·g, and r² ← (1 − w₂)·r² + w₂·|g|²."""
    w1, w2 = _weight(state, b1), _weight(state, b2)
    momentum = tree.add_scaled(tree.scale(1 - w1, state.momentum), w1, g)
    past, newest = jnp.sqrt(1 - w2), jnp.sqrt(w2)
    grad_size = jnp.hypot(past * state.grad_size, newest * sums.grad_size)
    # In this unit the squares stay in range, however the loss is scaled.
    unit = tree.unit_of(grad_size)
    terms = tree.scale(past / unit, state.rms), tree.scale(newest / unit, g)
    rms = tree.scale(unit, jax.tree.map(lambda r, g: jnp.sqrt(r**2 + jnp.abs(g) ** 2), *terms))
    return state._replace(momentum=momentum, rms=rms, grad_size=grad_size)


def _adamw_step(state: AutoAdamState, x: Tree, decay: optax.GradientTransformation) -> Tree:
    def direction(m: jax.Array, r: jax.Array) -> jax.Array:
        return m / tree.unit_of(r + (_EPSILON * state.grad_size).astype(r.dtype)).astype(m.dtype)

    def step(d: jax.Array, x: jax.Array) -> jax.Array:
        greatest = _GREATEST_RELATIVE_RATE * jnp.maximum(jnp.abs(x), 1)
        return -jnp.minimum(state.stepsize.astype(greatest.dtype), greatest).astype(d.dtype) * d

    directions = jax.tree.map(direction, state.momentum, state.rms)
    directions, _ = decay.update(directions, decay.init(x), x)
    return jax.tree.map(step, directions, x)
