"""Every transformation, through what optax and its clients ask of one."""

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

from tbb_jax import (
    adam_tbb,
    auto_adam,
    scale_by_nonmonotone_linesearch,
    scale_by_tbb,
    stochastic_tbb,
    tbb,
)
from tests.helpers import optax_step, train


def scaled_by_tbb(max_growth=2.0):
    return optax.chain(scale_by_tbb("abb_bon", max_growth=max_growth), optax.scale(-1.0))


def searched_sgd(memory=1, slope_rtol=1e-4, max_backtracking_steps=20):
    search = scale_by_nonmonotone_linesearch(memory, slope_rtol, 0.5, max_backtracking_steps)
    return optax.chain(optax.sgd(0.6), search)


def searched_tbb(max_growth=2.0):
    return tbb(linesearch=scale_by_nonmonotone_linesearch(), max_growth=max_growth)


def with_pairs(min_stepsize=1e-30):
    return tbb(linesearch=scale_by_nonmonotone_linesearch(), pairs=3, min_stepsize=min_stepsize)


NEED_VALUE_FN = [searched_sgd, searched_tbb, stochastic_tbb, with_pairs, adam_tbb]
OFF_THE_GRADIENT = [with_pairs, adam_tbb, auto_adam]


@pytest.fixture(
    params=[tbb]
    + [pytest.param(f, marks=pytest.mark.slow) for f in (scaled_by_tbb, auto_adam, *NEED_VALUE_FN)]
)
def factory(request):
    return request.param


def start(dtype=jnp.float32):
    return {"w": jnp.array([[3.0, -2.0], [0.5, 4.0]], dtype), "b": jnp.array(-1.0, dtype)}


def loss(params):
    def squares(leaf):
        error = leaf - 1
        squared = (error * error.conj()).real
        return squared.astype(jnp.float32 if squared.itemsize < 4 else squared.dtype).sum()

    return squares(params["w"]) + 3 * squares(params["b"])


def final(optimizer, params=None, steps=100):
    path, _ = train(optimizer, loss, params or start(), steps)
    return jax.tree.map(lambda leaf: leaf[-1], path)


WRAPPERS = {
    "before": lambda o: optax.chain(
        optax.clip_by_global_norm(5.0),
        optax.add_decayed_weights(1e-4),
        optax.scale_by_schedule(optax.linear_schedule(1.0, 0.9, 100)),
        optax.scale(0.5),
        o,
    ),
    "after": lambda o: optax.chain(
        o,
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(-1e-4),
        optax.scale_by_schedule(optax.linear_schedule(1.0, 0.9, 100)),
        optax.scale(0.5),
    ),
    "MultiSteps": lambda o: optax.MultiSteps(o, 2),
    "apply_if_finite": lambda o: optax.apply_if_finite(o, 3),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.slow
def test_chains_and_wrappers(factory, wrap):
    assert loss(final(wrap(factory()), steps=200)) < 1e-3


@pytest.mark.parametrize("kind", ["bfloat16", "float16", "float32", "float64", "complex64"])
@pytest.mark.slow
def test_dtypes_are_kept_under_strict_promotion(float64, strict, factory, kind):
    params = final(factory(), start(kind))  # `scan` refuses a state that changes its types.
    chex.assert_trees_all_equal_dtypes(params, start(kind))
    assert loss(params) < 1e-3


@pytest.mark.parametrize("kind", ["float32", "complex64"])
@pytest.mark.slow
def test_inject_hyperparams(factory, kind):
    static = ["memory"] if factory is searched_sgd else []
    injected = optax.inject_hyperparams(factory, static_args=static)()
    assert_allclose(
        loss(final(injected, start(kind), 3)), loss(final(factory(), start(kind), 3)), 1e-3
    )


def test_masked_and_partition(factory):
    frozen = optax.set_to_zero()
    for optimizer in (
        optax.partition({"ours": factory(), "frozen": frozen}, {"w": "ours", "b": "frozen"}),
        optax.chain(
            optax.masked(factory(), {"w": True, "b": False}),
            optax.masked(frozen, {"w": False, "b": True}),
        ),
    ):
        if factory in NEED_VALUE_FN:
            with pytest.raises(ValueError, match=r"cannot run inside optax\.masked"):
                final(optimizer)
        else:
            params = final(optimizer, steps=200 if factory is auto_adam else 100)
            chex.assert_trees_all_close(params, {"w": np.ones((2, 2)), "b": -1}, rtol=1e-4)


def test_a_mask_that_leaves_nothing():
    optimizer = optax.chain(optax.masked(tbb(), {"w": False, "b": False}), optax.sgd(0.1))
    assert loss(final(optimizer)) < 1e-6


def test_states_work_with_optax_tree_tools(factory):
    optimizer = factory()
    state = optimizer.init(start())
    shapes = jax.eval_shape(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(optimizer.init(shapes), state)
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(optimizer.init, shapes), state)

    marked = optax.tree.map_params(optimizer, lambda _: "mark", state)
    copies = sum(leaf.shape[-2:] == (2, 2) for leaf in jax.tree.leaves(state))
    assert sum(isinstance(leaf, str) for leaf in jax.tree.leaves(marked)) == 2 * copies > 0


def test_one_trace_with_donated_buffers_and_a_readable_step(factory):
    optimizer, params = factory(), start()
    state = optimizer.init(params)
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(optax_step(optimizer, loss), 1), donate_argnums=(0, 1))
    for _ in range(3):
        before, grad = float(params["b"]), float(jax.grad(loss)(params)["b"])
        params, state = step(params, state)
    stepsize = optax.tree.get(state, "stepsize", 0.6) * optax.tree.get(state, "learning_rate", 1)
    if factory in OFF_THE_GRADIENT:
        assert stepsize > 0
    else:
        assert_allclose(params["b"], before - stepsize * grad, rtol=1e-5)


def test_a_restored_state_continues_identically(factory):
    optimizer = factory()
    step, fresh = jax.jit(optax_step(optimizer, loss)), (start(), optimizer.init(start()))
    original = step(*step(*fresh))
    restored = flax.serialization.from_bytes(fresh, flax.serialization.to_bytes(original))
    for _ in range(3):
        original, restored = step(*original), step(*restored)
    chex.assert_trees_all_equal(original, restored)


def test_flax_train_state(factory):
    state = TrainState.create(apply_fn=None, params=start(), tx=factory())
    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    if factory in NEED_VALUE_FN:
        with pytest.raises(TypeError, match=r"value_fn=\.\.\..*TrainState"):
            step(state)
        return
    for _ in range(200 if factory is auto_adam else 20):  # Its rate warms up.
        state = step(state)
    assert loss(state.params) < 1e-6


@pytest.mark.slow
def test_flax_nnx_optimizer(factory):
    model, inputs = nnx.Linear(2, 1, rngs=nnx.Rngs(0)), jnp.array([[1.0, 0], [0, 2], [-1, -1]])
    optimizer = nnx.Optimizer(model, factory(), wrt=nnx.Param)

    def error(model):
        return jnp.mean((model(inputs) - inputs[:, :1] - 2) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(error)(model)
        graph = nnx.graphdef(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: error(nnx.merge(graph, p))
        )

    for _ in range(100):
        step(model, optimizer)
    assert error(model) < 1e-4


@pytest.mark.slow
def test_optimistix(factory):
    solver = optimistix.OptaxMinimiser(factory(), rtol=1e-6, atol=1e-6)
    solution = optimistix.minimise(lambda p, _: loss(p), solver, start(), max_steps=2000)
    assert loss(solution.value) < 1e-6


def test_inject_hyperparams_finds_the_numbers_that_it_always_did():
    optimizer = optax.inject_hyperparams(tbb)(linesearch=scale_by_nonmonotone_linesearch())
    assert set(optimizer.init(start()).hyperparams) == {
        "min_stepsize",
        "max_stepsize",
        "max_growth",
    }
    assert loss(final(optimizer)) < 1e-6


def test_optax_can_map_over_the_parameters_in_a_dense_state():
    optimizer = tbb(pairs="all", linesearch=scale_by_nonmonotone_linesearch())
    marked = optax.tree.map_params(optimizer, lambda _: "mark", optimizer.init(start()))
    assert set(jax.tree.leaves(marked[0].params)) == {"mark"}
    assert isinstance(marked[0].memory.matrix, jax.Array)
