"""Newton's method in a box, with |H| for H and a backtracking search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import matmul
from tbb_jax._likelihood import expansion, objective
from tbb_jax._likelihood.expansion import Expansion
from tbb_jax._running import Runner
from tbb_jax._sets import Box

MOST_STEPS = 50
_NEAR = 1e-3  # A Newton step of fewer standard errors is not tried.
_SHORTEST, _STEEPEST = 2.0**-40, 10
_AT_EDGE = 1e-5  # If f is undefined at this stepsize, x is at the edge of its domain.


class NewtonSettings(NamedTuple):
    box: Box
    max_steps: jax.Array
    last_step: jax.Array  # A step of fewer standard errors ends the run, with no Hessian after it.
    noise: jax.Array  # What rounding may add to f.
    restart: jax.Array | None = None  # Where to begin again, once, from that edge.


class NewtonState(NamedTuple):
    local: Expansion  # The last one.
    x: jax.Array  # Its point, or the next one once the search has accepted that.
    stepsize: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array
    num_edges: jax.Array
    is_searching: jax.Array
    is_running: jax.Array


def start(_: None, x: jax.Array) -> NewtonState:
    one, zero, no = jnp.ones((), x.dtype), jnp.int32(0), tracing.false_like(x)
    return NewtonState(expansion.empty(x), x, one, zero, zero, zero, no, ~no)


def run(runner: Runner, state: NewtonState, settings: NewtonSettings, *args: Any) -> NewtonState:
    """Minimise f(·, *args)."""

    def search(state: NewtonState) -> NewtonState:
        direction, trial = runner.method(_trial, state, settings.box)
        known = runner.function(objective.value_and_grad, trial, *args)
        return runner.method(_accept_or_backtrack, state, settings, direction, trial, *known)

    def step(state: NewtonState) -> NewtonState:
        known = runner.function(expansion.derivatives, state.x, state.local, *args)
        state = runner.method(_expand, state, settings, *known)
        if not runner.may_hold(state.is_searching):
            return state
        return runner.while_loop(lambda state: state.is_searching, search, state)

    return runner.while_loop(lambda state: state.is_running, step, state)


def noise(value: jax.Array) -> jax.Array:
    return 10 * tree.eps(value) * abs(value)


def interior(box: Box, sizes: jax.Array) -> Box:
    """The box without its faces, on which a slope may be 0/0, as that of 0·log x is."""
    # Such a slope is finite where 1/x² is. In any unit, the margin must be far under the sizes.
    eps, tiny = tree.eps(sizes), float(jnp.finfo(sizes.dtype).tiny)
    least = jnp.minimum(tiny ** (1 / 3), eps * tree.unit_of(abs(sizes)))

    def margin(bound: jax.Array) -> jax.Array:
        width = jnp.maximum(eps * abs(tree.finite_or_zero(bound)), least)
        return jnp.where(box.upper - box.lower > 2 * width, width, 0)

    return Box(box.lower + margin(box.lower), box.upper - margin(box.upper))


def onto_faces(box: Box, inner: Box, x: jax.Array) -> jax.Array:
    """x, with what lies on a face of the inner box moved to that of the outer."""
    return jnp.where(x <= inner.lower, box.lower, jnp.where(x >= inner.upper, box.upper, x))


def _expand(_: None, state: NewtonState, settings: NewtonSettings, *known: Any) -> NewtonState:
    local = expansion.factorise(state.local, settings.box, state.x, *known)
    is_short = (local.distance > _NEAR + local.resolution) | (local.signs[0] < 0)
    may_step = state.num_steps < settings.max_steps
    state = state._replace(
        local=local,
        stepsize=jnp.ones_like(state.stepsize),
        is_searching=is_short & ~local.is_rough & may_step,
        is_running=local.is_rough,
    )
    # Far along a tail, H overflows before f does.
    return _restart_from_edge(state, settings.restart, may_step & jnp.isnan(local.distance))


def _trial(_: None, state: NewtonState, box: Box) -> tuple[jax.Array, jax.Array]:
    local = state.local
    direction = local.newton_step + jnp.where(local.signs[0] < 0, _way_off_saddle(local, box), 0)
    return direction, box.project(local.x + state.stepsize * direction)


def _way_off_saddle(local: Expansion, box: Box) -> jax.Array:
    """± the first column of W, whose curvature is the most negative, whichever gains more."""
    both = jnp.stack([local.root[:, 0], -local.root[:, 0]])
    moves = jax.vmap(box.project)(local.x[None] + both) - local.x[None]
    z = matmul(moves, local.inverse_root.T)
    change = matmul(moves, jnp.where(local.free, local.grad, 0)) + matmul(z * z, local.signs) / 2
    return jnp.where(change[0] <= change[1], both[0], both[1])


def _accept_or_backtrack(
    _: None,
    state: NewtonState,
    settings: NewtonSettings,
    direction: jax.Array,
    trial: jax.Array,
    value: jax.Array,
    grad: jax.Array,
) -> NewtonState:
    local, box = state.local, settings.box
    s, fall = trial - local.x, local.value - value
    slope, new_slope = (jnp.where(s == 0, 0, g * s).sum() for g in (local.grad, grad))
    # Where rounding hides the fall, the trapezoid rule on the slopes still shows it.
    is_lower = (fall > 0) | (slope + new_slope < 0) & (fall > -settings.noise)
    # From far up the wall of −log x, each Newton step would only double x.
    is_accepted = is_lower & (new_slope < _STEEPEST * (1 + abs(slope)))
    is_accepted &= tree.all_finite((value, box.usable(trial, grad)))

    # Halving must not pass over the first bound, or x would near it and never get there.
    room = jnp.where(direction > 0, box.upper - local.x, local.x - box.lower)
    reach = tree.divide(room, abs(direction), jnp.inf) * (1 + 4 * tree.eps(s))
    to_bound = jnp.where(room > 0, reach, jnp.inf).min()

    is_last = (local.distance < settings.last_step) & (fall < settings.last_step**2)
    state = state._replace(
        x=jnp.where(is_accepted, trial, local.x),
        stepsize=jnp.maximum(state.stepsize / 2, jnp.where(to_bound < state.stepsize, to_bound, 0)),
        num_steps=state.num_steps + is_accepted.astype(jnp.int32),
        num_evaluations=state.num_evaluations + 1,
        is_searching=~is_accepted & (state.stepsize > _SHORTEST) & (s != 0).any(),
        is_running=is_accepted & ~is_last,
    )
    is_at_edge = ~jnp.isfinite(value) & (state.stepsize < _AT_EDGE)
    return _restart_from_edge(state, settings.restart, is_at_edge)


def _restart_from_edge(
    state: NewtonState, restart: jax.Array | None, is_at_edge: jax.Array
) -> NewtonState:
    """A support that moves with x has corners, into which a long step can fall for good."""
    if restart is None:
        return state
    restarts = is_at_edge & (state.num_edges == 0)
    return state._replace(
        x=jnp.where(restarts, restart, state.x),
        num_steps=jnp.where(restarts, 0, state.num_steps),
        num_edges=state.num_edges + is_at_edge.astype(jnp.int32),
        is_searching=state.is_searching & ~is_at_edge,
        is_running=state.is_running | restarts,
    )
