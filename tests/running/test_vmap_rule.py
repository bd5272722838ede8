"""However the lanes of a `vmap` are mapped, they must give the answers that they give alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import checkify
from numpy.testing import assert_allclose

from tbb_jax import Minimizer, Status, minimize, penalties, rules, solve_quadratic
from tbb_jax._jax import tracing

SLOW = pytest.mark.slow
WEIGHTS = np.array([1.0, 2.0, 5.0])


def loss(x, target):
    return jnp.sum(WEIGHTS.copy() * (jnp.exp(x) - target * x))


def solve(target, **options):
    return minimize(loss, np.zeros(3), (target,), **options)


def loops(function, *args):
    return jax.jit(function).lower(*args).as_text().count("stablehlo.while")


@pytest.mark.parametrize("chunk_size", [3, *(pytest.param(k, marks=SLOW) for k in (None, 1, 99))])
def test_chunks_that_do_not_divide_the_batch(chunk_size):
    targets = jnp.array([2, 3, jnp.nan, 1, 5, 6, 7.0])
    batch = jax.vmap(lambda t: solve(t, chunk_size=chunk_size, history=True, max_steps=99))(targets)
    assert batch.status.tolist() == [0, 0, Status.NON_FINITE, 0, 0, 0, 0]
    assert_allclose(batch.x[:, 2], np.log(np.nan_to_num(targets, nan=1)), atol=1e-5)
    assert_allclose(batch.history.value[np.arange(7), batch.num_steps], batch.value)


def test_the_loop_is_compiled_once_and_fun_is_traced_once():
    traces = []

    def counted(x, target):
        traces.append(x)
        return loss(x, target), x

    def batch(**options):
        return jax.vmap(lambda t: minimize(counted, np.zeros(3), (t,), has_aux=True, **options))

    assert loops(batch(), np.ones(1001)) == loops(solve, 1.0) + 1  # One more, over the chunks.
    assert len(traces) == 1
    assert loops(batch(chunk_size=1001), np.ones(1001)) == loops(solve, 1.0)


def test_lanes_that_share_a_large_matrix_advance_together():
    matrix = np.eye(200, dtype=np.float32)
    assert loops(jax.vmap(lambda b: solve_quadratic(matrix, b)), np.ones((64, 200))) == 1
    closed_over = jax.vmap(lambda b: minimize(lambda x: jnp.sum((matrix @ x - b) ** 2), 0 * b))
    assert loops(closed_over, np.ones((64, 200))) == loops(solve, 1.0)


@SLOW
@pytest.mark.parametrize("chunk_size", [None, 2])
def test_nested_vmap_and_derivatives(chunk_size):
    def first(target, threshold):
        mine = rules.harmonic(lambda secant: -threshold / secant.bb2)
        return solve(target, rule=mine, chunk_size=chunk_size).x[0]

    targets, thresholds = jnp.linspace(2, 3, 5), jnp.array([0.1, 0.5, 0.9])
    grid = jax.vmap(jax.vmap(jax.grad(first), (0, None)), (None, 0))(targets, thresholds)
    assert_allclose(grid, np.tile(1 / targets, (3, 1)), rtol=1e-4)
    total = jax.grad(lambda t: jax.vmap(first, (0, None))(t, 0.5).sum())(targets)
    assert_allclose(total, 1 / targets, rtol=1e-4)


@SLOW
def test_linear_systems_and_single_steps_in_chunks():
    b = np.arange(15.0).reshape(5, 3)
    batch = jax.vmap(lambda b: solve_quadratic(np.diag(WEIGHTS), b, chunk_size=2))(b)
    assert_allclose(batch.x, b / WEIGHTS, rtol=1e-4)
    solver = Minimizer(loss, chunk_size=2)
    states = jax.vmap(lambda t: solver.step(solver.init(np.zeros(3), (t,)), (t,)))(b[:, 1])
    assert states.num_steps.tolist() == [0, 1, 1, 1, 1]
    assert jax.vmap(solve)(np.ones(0)).x.shape == (0, 3)


@SLOW
def test_lanes_that_communicate_stay_together():
    def pooled(target):
        def fun(x):
            return loss(x, jax.lax.pmean(target, "lanes"))

        return minimize(fun, np.zeros(3), chunk_size=1).x

    assert_allclose(jax.vmap(pooled, axis_name="lanes")(jnp.array([1.0, 5.0])), np.log(3), 1e-5)


def test_the_rule_can_be_switched_off_and_is_for_the_cpu_alone():
    alone, targets = loops(solve, 1.0), np.ones(1001, np.float32)
    assert loops(jax.vmap(lambda t: solve(t, chunk_size="off")), targets) == alone
    text = export.export(jax.jit(jax.vmap(solve)), platforms=["tpu"])(targets).mlir_module()
    assert text.count("stablehlo.while") == alone
    assert "optimization_barrier" not in text


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {"pairs": "auto", "bounds": (0, 9), "history": True, "max_steps": 9},
        {"pairs": 3, "penalty": penalties.l1(0.1)},
        {"pairs": "all"},
        {"rule": rules.convex_random(jax.random.key(0))},
        {"penalty": penalties.group_l1(0.1, [0, 0, 1])},
    ],
    ids=["box", "l1", "dense", "random", "groups"],
)
def test_the_rule_vouches_for_our_own_steps(options):
    one = functools.partial(solve, **options)
    assert loops(jax.vmap(one), np.ones(1001)) > loops(jax.vmap(one), np.ones(1))


def test_the_rule_vouches_for_ordinary_objectives():
    def fun(x):
        inner = jax.lax.scan(lambda c, v: (c + jax.nn.softplus(v), c), 0.0, x[::-1])[0]
        solved = jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), jnp.sort(x).at[0].add(1))
        return inner + jax.checkpoint(jax.nn.logsumexp)(jnp.stack([solved, jnp.cumsum(x)]))

    assert tracing.hoist(jax.value_and_grad(fun), jnp.ones(3)).has_independent_lanes()


@SLOW
@pytest.mark.parametrize("how", ["alone", "outside vmap", "inside vmap"])
def test_checkify_sees_every_evaluation(how):
    def late(target):  # Only near the answer is the index too great.
        def fun(x):
            return loss(x, target) + 0 * jnp.ones(3)[jnp.where(x[0] > 1, 7, 0)]

        return minimize(fun, np.zeros(3)).x

    check = functools.partial(checkify.checkify, errors=checkify.index_checks)
    checked = {
        "alone": lambda t: check(late)(t[0]),
        "outside vmap": check(jax.vmap(late)),
        "inside vmap": jax.vmap(check(late)),
    }[how]
    assert "out-of-bounds" in checked(jnp.array([9.0, 9.0]))[0].get()
    assert checked(jnp.array([1.1, 1.2]))[0].get() is None


@SLOW
def test_draws_that_depend_on_batching_belong_to_one_problem():
    def fun(x, key, shift):
        draw = jax.random.normal(key, (3,))
        return jnp.sum((x - shift * draw) ** 2), draw

    def fit(shift, keys):
        result = jax.vmap(lambda k: minimize(fun, np.zeros(3), (k, shift), has_aux=True))(keys)
        return result.x, result

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 300)
    derivative, result = jax.jacfwd(fit, has_aux=True)(1.0, keys)
    assert_allclose(result.x, result.aux, atol=1e-5)
    assert_allclose(derivative, result.aux, atol=1e-5)


@SLOW
def test_a_batched_callback_gets_its_batch_axis():
    def on_host(x, centre):
        return np.sum((x - centre[:, None]) ** 2, axis=1), 2 * (x - centre[:, None])

    def fun(x, centre):
        return jax.pure_callback(on_host, (centre, x), x, centre, vmap_method="broadcast_all")

    centres = jnp.linspace(1, 2, 300)
    batch = jax.vmap(lambda c: minimize(fun, np.zeros(2), (c,), value_and_grad=True))(centres)
    assert_allclose(batch.x[:, 0], centres, rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.interp(x, jnp.arange(4.0), jnp.arange(4.0) ** 2),
        lambda x: x * jnp.searchsorted(jnp.arange(4.0), x),
        lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.square, x),
    ],
    ids=["interp", "searchsorted", "cond"],
)
def test_jaxs_own_operations_may_run_in_chunks(term):
    assert tracing.hoist(jax.value_and_grad(term), 1.0).has_independent_lanes()
