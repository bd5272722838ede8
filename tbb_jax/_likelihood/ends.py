"""The search for one end of a profile interval of g(x).

Let u = ±(g(x) − g(x̂)) be the distance towards that end. Every minimiser of

    f(x) + ((u − ψ)/s)²/2

lies on the profile, since no x with the same u has a lower f (Neale and Miller 1997). The profile's
slope there is λ = (ψ − u)/s². The end is where r = √(2·(f − f̂)) reaches a quantile r* of the normal
distribution. Since r is nearly linear in u, with slope λ/r, Newton's method soon finds it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax._likelihood import newton
from tbb_jax._likelihood.newton import NewtonSettings, NewtonState
from tbb_jax._likelihood.objective import Objective
from tbb_jax._running import Runner

SOLVED = 0.1  # After a Newton step of fewer standard errors, a point is on the profile.
_MOST_SOLVES, _MOST_GROWTH = 60, 4
_HIGHER = 0.01  # A log-likelihood that is so much above the estimate's is a higher maximum.
_SHORT_BY, _AIM_PAST, _PAST_BY = 1e-3, 5e-3, 3e-2  # In r. From past the end, we interpolate.
_NEAR, _FAR = 1e-5, 1e4  # In standard errors of g.


class Pull(NamedTuple):
    chosen: Any  # Marks g among the quantities.
    sign: jax.Array
    origin: jax.Array  # g(x̂)
    centre: jax.Array  # ψ
    width: jax.Array  # s

    def entry(self, values: jax.Array) -> jax.Array:
        return jnp.where(self.chosen, values, 0).sum()

    def distance(self, quantities: jax.Array) -> jax.Array:
        return self.sign * (self.entry(quantities) - self.origin)


@pytree
class Penalised:
    f: Objective
    shaped_quantities: tracing.Hoisted
    is_identity: bool = static()  # Whether those are the parameters.

    def quantities(self, x: jax.Array) -> jax.Array:
        return tree.flat(self.shaped_quantities(x)).astype(x.dtype)

    def __call__(self, x: jax.Array, best_terms: jax.Array, pull: Pull) -> jax.Array:
        u = pull.distance(self.quantities(x))
        return self.rise(x, best_terms) + jnp.square((u - pull.centre) / pull.width) / 2

    def rise(self, x: jax.Array, best_terms: jax.Array) -> jax.Array:
        """f − f̂. Term by term it keeps its digits, however many observations there are."""
        return (self.f.terms(x) - best_terms).sum()

    def has_custom_vjp(self) -> bool:
        return self.f.has_custom_vjp() or self.shaped_quantities.has_custom_vjp()


class Profile(NamedTuple):
    """What the searches for all ends share."""

    x: jax.Array
    best_terms: jax.Array
    origins: jax.Array
    errors: jax.Array  # Rough standard errors of the quantities.
    starts: jax.Array  # Of the first solve for each end.
    quantile: jax.Array
    box: Any  # With its faces. That of `settings` is without them.
    settings: NewtonSettings


class Point(NamedTuple):
    """On the profile."""

    x: jax.Array
    u: jax.Array
    rise: jax.Array
    slope: jax.Array
    quantity: jax.Array


class Search(NamedTuple):
    inside: Point  # The farthest point that is within the interval.
    outside: jax.Array  # The least u that is known to be beyond it, or where a solve failed.
    x: jax.Array  # The start of the next solve,
    target: jax.Array  # and the u at which it aims.
    pull: Pull
    end: jax.Array
    is_found: jax.Array
    is_higher: jax.Array
    num_solves: jax.Array
    is_running: jax.Array


def find(runner: Runner, profile: Profile, number: Any) -> Search:
    """Even numbers are the lower ends of the quantities, and odd ones the upper."""

    def step(search: Search) -> Search:
        point, is_solved = solve(runner, profile, search.x, search.pull)
        return runner.method(_update, profile, search, point, is_solved)

    first = runner.method(_start, profile, number)
    return runner.while_loop(lambda search: search.is_running, step, first)


def solve(runner: Runner, profile: Profile, x: jax.Array, pull: Pull) -> tuple[Point, jax.Array]:
    state = newton.run(
        runner, runner.method(newton.start, x), profile.settings, profile.best_terms, pull
    )
    return runner.method(_point, state, pull, *runner.function(_measure, profile, state.x))


def _measure(f: Penalised, profile: Profile, x: jax.Array) -> tuple[jax.Array, ...]:
    on_faces = newton.onto_faces(profile.box, profile.settings.box, x)
    return f.rise(x, profile.best_terms), f.quantities(x), f.quantities(on_faces)


def _point(
    _: None, state: NewtonState, pull: Pull, rise: jax.Array, inner: jax.Array, outer: jax.Array
) -> tuple[Point, jax.Array]:
    u, local = pull.distance(inner), state.local
    point = Point(state.x, u, rise, (pull.centre - u) / pull.width / pull.width, pull.entry(outer))
    return point, (local.distance < SOLVED + local.resolution) & tree.all_finite(point)


def _start(_: None, profile: Profile, number: jax.Array) -> Search:
    index = jnp.asarray(number // 2, jnp.int32)
    origin, error, r = profile.origins[index], profile.errors[index], profile.quantile
    sign, zero = jnp.where(number % 2 == 0, -1, 1).astype(origin.dtype), jnp.zeros_like(origin)
    # On a parabola this would end at u = r·error, where λ = r/error.
    target, width = (r + _AIM_PAST) * error, error / 3
    return Search(
        inside=Point(profile.x, zero, zero, r / tree.unit_of(error), origin),
        outside=zero + jnp.inf,
        x=profile.starts[number],
        target=target,
        pull=Pull(
            jnp.arange(len(profile.origins), dtype=jnp.int32) == index,
            sign,
            origin,
            target * (1 + 1 / 9),
            width,
        ),
        end=origin,
        is_found=error == 0,
        is_higher=tracing.false_like(profile.x),
        num_solves=jnp.int32(0),
        is_running=error > 0,
    )


def _update(
    _: None, profile: Profile, search: Search, point: Point, is_solved: jax.Array
) -> Search:
    quantile, error, pull = profile.quantile, search.pull.entry(profile.errors), search.pull
    r = jnp.sqrt(2 * jnp.maximum(point.rise, 0))
    is_inside = is_solved & (r < quantile)
    inside = tree.where(is_inside, point, search.inside)
    outside = jnp.where(is_inside, search.outside, jnp.where(is_solved, point.u, search.target))

    # Newton's step in u, unless it leaves the bracket or the point is too far out to trust it.
    du_dr = tree.divide(jnp.maximum(r, quantile / 10), point.slope, jnp.inf)
    step = (quantile + _AIM_PAST - r) * du_dr
    step = jnp.minimum(step, (_MOST_GROWTH - 1) * jnp.maximum(point.u, error))
    is_newton = is_solved & (r < 2 * quantile) & (inside.u <= point.u + step)
    is_newton &= point.u + step < outside
    start = tree.where(is_newton, point, inside)
    step = jnp.where(is_newton, step, (outside - inside.u) / 2)
    # The width shrinks with the step, so that λ grows quickly where a bound holds u back.
    scale = jnp.where(is_newton, jnp.minimum(du_dr, jnp.maximum(point.u, error)), step)
    width = jnp.sqrt(scale) * jnp.sqrt(abs(step)) / 3
    centre = start.u + step + start.slope * width * width

    spacing, to_go = abs(jnp.spacing(point.quantity)), quantile**2 / 2 - inside.rise
    is_near = (quantile - _SHORT_BY < r) & (r < quantile + _PAST_BY) & (point.slope > 0)
    is_resolved = is_newton & (abs(step) <= spacing)
    is_held = is_inside & (to_go < point.slope * (_NEAR * error + spacing))
    is_bracketed = outside - inside.u < 1e-3 * inside.u + spacing
    is_found = is_near | is_resolved | is_held | is_bracketed & (abs(r - quantile) < 0.1)
    is_found &= is_solved
    end = point.quantity - jnp.where(is_near & ~is_inside, pull.sign * (r - quantile) * du_dr, 0)

    # At this slope, twenty times the distance would not bring the profile to the end.
    is_level = (inside.u > 0) & (20 * abs(inside.slope) * inside.u < to_go)
    is_higher = point.rise < -_HIGHER - profile.settings.noise
    is_over = is_bracketed | is_level & (~is_solved | (inside.u > _FAR * error))
    is_over |= is_higher | (search.num_solves + 1 >= _MOST_SOLVES)
    return Search(
        inside=inside,
        outside=outside,
        x=start.x,
        target=start.u + step,
        pull=pull._replace(centre=centre, width=width),
        end=jnp.where(is_found, end, pull.sign * jnp.inf),
        is_found=(is_found | is_level) & ~is_higher,
        is_higher=is_higher,
        num_solves=search.num_solves + 1,
        is_running=~(is_found | is_over),
    )
