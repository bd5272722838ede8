"""`profile_interval`: its arguments, and the searches for all its ends."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._inputs import bounds as boxes
from tbb_jax._inputs import vectors
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree, matmul
from tbb_jax._likelihood import ends, newton, objective
from tbb_jax._likelihood.ends import Penalised, Profile, Search
from tbb_jax._likelihood.newton import NewtonSettings
from tbb_jax._result import Estimate
from tbb_jax._running import Fused, Runner, hosted, vmap_rule
from tbb_jax._sets import Box

_NEARBY = 0.1  # In standard errors.


class _Functions(NamedTuple):
    log_likelihood: vectors.UserFunction
    of: Any


class _Inputs(NamedTuple):
    x: Tree
    grad: Tree
    covariance: jax.Array
    success: jax.Array
    box: Box | None
    tail: ArrayLike  # The probability beyond each end.


def profile_interval(
    log_likelihood: Callable[..., Any],
    estimate: Estimate,
    args: tuple[Any, ...] = (),
    *,
    of: Callable[[Any], Any] | None = None,
    level: ArrayLike = 0.95,
    bounds: Any = None,
) -> tuple[Tree, Tree]:
    """The lower and the upper ends of the profile-likelihood interval of each parameter.

    The interval of g holds every g(x) with

        2·(ℓ(x̂) − ℓ(x)) ≤ the quantile at `level` of χ² with one degree of freedom.

    An end is the bound, or infinite, if the likelihood does not fall that far. It is NaN if the
    estimate or the search failed, or if the search found a higher maximum. Outside `jit` a warning
    tells of the last. The ends have no derivatives.

    Args:
        log_likelihood: The function that `maximum_likelihood` was given.
        estimate: What it returned. For a batch, call this function under `vmap`.
        args: The further arguments that it was given.
        of: `of(x)` returns any pytree of real arrays, of whose entries to find the intervals.
            None is x itself.
        level: The probability with which an interval should cover the truth.
        bounds: The bounds that it was given.

    >>> import tbb_jax
    >>> def poisson(rate):
    ...     return 3 * jnp.log(rate) - rate
    >>> estimate = tbb_jax.maximum_likelihood(poisson, 1.0, bounds=(0, None))
    >>> lower, upper = profile_interval(poisson, estimate, bounds=(0, None))
    >>> print(f"{estimate.x:.1f}, from {lower:.2f} to {upper:.2f}")
    3.0, from 0.75 to 7.78
    """
    functions, inputs = _check(log_likelihood, estimate, args, of, level, bounds)
    if hosted.is_chosen(None):
        runner = objective.hosted_runner(_trace, functions, inputs.x)
        found, is_higher = _all_ends(runner, inputs)
        interval = runner.function(_shaped, inputs, found)
    else:
        interval, is_higher = staging.call_compiled(_fused, functions, inputs)
    if vectors.is_known(is_higher) and is_higher:
        warnings.warn(
            "The search found a higher likelihood than the estimate's, and that end is NaN. Check "
            "that args and bounds are those of the estimate, or estimate again from another start.",
            stacklevel=2,
        )
    return interval


def curve(
    log_likelihood: Callable, estimate: Estimate, name: str, args: tuple, bounds: Any
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Values over a parameter's 99.7% interval, f − f̂ at each, its estimate and its error."""
    functions, inputs = _check(log_likelihood, estimate, args, None, 0.997, bounds)
    index = estimate.names.index(checks.choice("name", name, estimate.names))
    if not estimate.success:
        raise ValueError(f"an estimate that failed has no profile. {estimate.message}")
    if not (variance := float(estimate.covariance[index, index])):
        raise ValueError(f"{name} is fixed, so it has no profile")
    runner = objective.hosted_runner(_trace, functions, inputs.x)
    profile = _prepare(runner, inputs)
    origin, error = np.asarray(profile.origins)[index], np.asarray(profile.errors)[index]
    values, falls = [origin], [0.0]
    for side in range(2):
        search, x, slope = ends.find(runner, profile, np.int32(2 * index + side)), profile.x, 0.0
        reach = abs(search.end - origin) if search.is_found else np.inf
        targets = np.linspace(0, reach if reach < np.inf else 6 * error, 26)
        for target in targets[1:] if reach > 0 else []:
            centre, width = target + slope * targets[1] ** 2, origin.dtype.type(targets[1])
            pull = search.pull._replace(centre=origin.dtype.type(centre), width=width)
            point, is_solved = ends.solve(runner, profile, x, pull)
            if is_solved:
                x, slope = point.x, float(point.slope)
                values, falls = [*values, point.quantity], [*falls, float(point.rise)]
    return np.sort(values), np.array(falls)[np.argsort(values)], float(origin), variance**0.5


def _check(
    log_likelihood: Callable, estimate: Estimate, args: tuple, of: Any, level: Any, bounds: Any
) -> tuple[_Functions, _Inputs]:
    checks.function("log_likelihood", log_likelihood, "log_likelihood(x, *args)")
    checks.arguments(args)
    if of is not None:
        checks.function("of", of, "of(x)")
    if not isinstance(estimate, Estimate):
        kind = type(estimate).__name__
        raise TypeError(f"estimate must be what maximum_likelihood returned, not a {kind}")
    if np.ndim(estimate.status):
        raise ValueError("the estimate is a batch; call this under jax.vmap or tbb_jax.batched")
    x, carried = vectors.split(estimate.x)
    box = None if bounds is None else boxes.check(bounds, x, warn=False)
    function = vectors.UserFunction(staging.opened_within(log_likelihood), carried, args)
    tail = (1 - checks.real("level", level, "(0, 1)")) / 2
    inputs = _Inputs(x, estimate.grad, estimate.covariance, estimate.success, box, tail)
    return _Functions(function, staging.opened_within(of)), inputs


def _trace(functions: _Functions, x: Tree) -> Penalised:
    def quantities(vector: jax.Array) -> Tree:
        if functions.of is None:
            return tree.unflat(vector, x)
        of = vectors.UserFunction(functions.of, functions.log_likelihood.carried, ())
        values = vectors.as_floating(
            vectors.as_arrays("of(x)", of.evaluate(tree.unflat(vector, x)))
        )
        if not tree.is_real(values):
            raise TypeError("of must return real values, since each has an interval")
        return values

    x = vectors.as_floating(x)
    traced = tracing.hoist(quantities, tree.flat(x))
    return Penalised(objective.trace(functions.log_likelihood, x), traced, functions.of is None)


def _fused(functions: _Functions, inputs: _Inputs) -> tuple:
    f = _trace(functions, inputs.x)
    fixed_f, fixed = tree.stop_gradient((f, inputs))
    loop = tracing.hoist(lambda: _all_ends(Fused(None, fixed_f), fixed))
    found, is_higher = vmap_rule.call_with_rule(loop, None, 0)
    interval = _shaped(fixed_f, fixed, found)
    return without_derivative(interval, tree.inexact_leaves((f, inputs))), is_higher


def _all_ends(runner: Runner, inputs: _Inputs) -> tuple[jax.Array, jax.Array]:
    def find(number: Any, results: tuple) -> tuple:
        number = np.int32(number) if isinstance(number, int) else number
        return runner.method(_record, *results, number, ends.find(runner, profile, number))

    profile = _prepare(runner, inputs)
    count, results = runner.method(_no_ends, profile)
    return runner.fori_loop(count, find, results)


class _Surroundings(NamedTuple):
    box: Box
    inner: Box
    covariance: jax.Array  # With something finite for each infinite variance.
    points: jax.Array  # The estimate, and points near it on both sides of each parameter.


def _prepare(runner: Runner, inputs: _Inputs) -> Profile:
    near = runner.method(_surroundings, inputs)
    return runner.method(_profile, inputs, near, *runner.function(_sample, near.points))


def _surroundings(_: None, inputs: _Inputs) -> _Surroundings:
    x = tree.flat(shaped := vectors.as_floating(inputs.x))
    variances = jnp.diagonal(inputs.covariance)
    box = Box(*(jnp.where(variances == 0, x, b) for b in objective.flat_box(inputs.box, shaped)))
    # From a bound, f rises by one within 1/|g|, whatever its curvature is.
    slopes = jnp.where((x <= box.lower) | (x >= box.upper), abs(tree.flat(inputs.grad)), 0)
    errors = jnp.minimum(jnp.sqrt(variances), tree.divide(jnp.ones_like(x), slopes, jnp.inf))
    errors = jnp.where(errors == jnp.inf, tree.unit_of(abs(x)), errors)
    covariance = jnp.where(jnp.eye(len(x), dtype=bool), jnp.diag(errors**2), inputs.covariance)

    inner = newton.interior(box, errors)
    moves = _NEARBY * covariance / tree.unit_of(errors)[:, None]
    points = x[None] + jnp.concatenate([jnp.zeros_like(x)[None], moves, -moves])
    return _Surroundings(box, inner, covariance, jax.vmap(inner.project)(points))


def _sample(f: Penalised, points: jax.Array) -> tuple[jax.Array, ...]:
    jacobian = (jax.jacrev if f.has_custom_vjp() else jax.jacfwd)(f.quantities)(points[0])
    return f.f.terms(points[0]), objective.for_each(f.quantities, points), jacobian


def _profile(
    _: None,
    inputs: _Inputs,
    near: _Surroundings,
    best_terms: jax.Array,
    values: jax.Array,
    jacobian: jax.Array,
) -> Profile:
    # The delta method is not enough where a slope vanishes, as that of x² does at zero.
    x, changes = near.points[0], tree.finite_or_zero(values - values[:1])
    variances = tree.finite_or_zero((matmul(jacobian, near.covariance) * jacobian).sum(axis=1))
    errors = jnp.maximum(jnp.sqrt(abs(variances)), abs(changes).max(axis=0) / _NEARBY)
    farthest = jnp.stack([changes.argmin(axis=0), changes.argmax(axis=0)], axis=1).ravel()
    noise, last_step = newton.noise(best_terms.sum()), jnp.full((), ends.SOLVED, x.dtype)
    return Profile(
        x=x,
        best_terms=best_terms,
        origins=values[0],
        errors=tree.nan_unless(inputs.success, errors),
        starts=matmul(jax.nn.one_hot(farthest, len(values), dtype=x.dtype), near.points),
        quantile=-ndtri(jnp.asarray(inputs.tail, x.dtype)),
        box=near.box,
        settings=NewtonSettings(near.inner, jnp.int32(newton.MOST_STEPS), last_step, noise),
    )


def _no_ends(_: None, profile: Profile) -> tuple:
    found = jnp.repeat(profile.origins, 2)
    return jnp.int32(len(found)), (found, tracing.false_like(found))


def _record(
    _: None, found: jax.Array, is_higher: jax.Array, number: jax.Array, search: Search
) -> tuple[jax.Array, jax.Array]:
    end = tree.nan_unless(search.is_found, search.end)
    return jnp.where(
        jnp.arange(len(found), dtype=jnp.int32) == number, end, found
    ), is_higher | search.is_higher


def _shaped(f: Penalised, inputs: _Inputs, found: jax.Array) -> tuple[Tree, Tree]:
    x = vectors.as_floating(inputs.x)
    lower, upper = found.reshape(-1, 2).T
    if f.is_identity:  # The search stops where the profile is level, and a bound may lie beyond.
        box = objective.flat_box(inputs.box, x)
        lower, upper = jnp.maximum(lower, box.lower), jnp.minimum(upper, box.upper)
    like = f.shaped_quantities(tree.flat(x))
    return tree.unflat(lower, like), tree.unflat(upper, like)
