"""Run by test_training_loops.py in a new process, since the devices are fixed when JAX starts."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import adam_tbb, auto_adam, stochastic_tbb
from tbb_jax._jax import tracing


def loss(w, rows):
    return jnp.mean((jnp.tanh(rows[:, 1:] @ w) - rows[:, 0]) ** 2)


def trained(optimizer, axis, averages, how, batches):
    def mean(values):
        return values if axis is None else jax.lax.pmean(values, axis)

    def step(carry, rows):
        def value_fn(w):
            return mean(loss(w, rows)) if averages else loss(w, rows)

        w, state = carry
        if how == "pmap":
            grad = mean(jax.grad(loss)(w, rows))
        else:
            grad = jax.grad(lambda w: mean(loss(w, rows)))(w)
        if how == "varying":
            grad = tracing.vary(jax.lax.psum(grad, "i"), frozenset("i"))
        update, state = optimizer.update(grad, state, w, value_fn=value_fn)
        return (w + update, state), None

    w = jnp.zeros(3)
    if how == "varying":
        w = tracing.vary(w, frozenset("i"))
    return jax.lax.scan(step, (w, optimizer.init(w)), batches)[0][0]


def check_two_axes(make, averages, batches, expected):
    """The batch is split along both, and the parameters are known to vary along one."""
    axes = ("i", "j")
    run = functools.partial(trained, make(axis_name=axes), axes, averages, "varying")
    with jax.set_mesh(jax.make_mesh((2, 2), axes)):
        mapped = jax.shard_map(run, in_specs=P(None, axes), out_specs=P("i"))
        replicas = jax.jit(mapped)(jax.device_put(batches, P(None, axes)))
    assert_allclose(replicas, np.tile(expected, 2), atol=1e-9)


def check_split_parameters(mesh):
    """Each device holds half of the parameters, and both must choose the rate of the whole."""

    def fitted(optimizer, state, x, targets):
        def step(carry, target):
            x, state = carry
            update, state = optimizer.update(x - target, state, x)
            return (x + update, state), None

        return jax.lax.scan(step, (x, state or optimizer.init(x)), targets)[0][0]

    x, targets = np.arange(1.0, 5), np.random.default_rng(0).normal(size=(99, 4)) * [1, 2, 5, 9]
    expected = fitted(auto_adam(), None, x, targets)
    named = functools.partial(fitted, auto_adam(axis_name="i"), None)
    halves = x.reshape(2, 2), np.stack(np.split(targets, 2, axis=1))
    assert_allclose(np.ravel(jax.pmap(named, "i")(*halves)), expected, atol=1e-9)

    state = auto_adam().init(x)
    state_specs = jax.tree.map(lambda leaf: P("i") if leaf.ndim else P(), state)
    for run, given, specs in (
        (named, (x, targets), (P("i"), P(None, "i"))),
        (
            functools.partial(fitted, auto_adam()),
            (state, x, targets),
            (state_specs, P("i"), P(None, "i")),
        ),
    ):
        with jax.set_mesh(mesh):
            mapped = jax.shard_map(run, in_specs=specs, out_specs=P("i"))
            assert_allclose(jax.jit(mapped)(*jax.device_put(given, specs)), expected, atol=1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    batches, mesh = (
        np.random.default_rng(0).normal(size=(20, 16, 4)),
        jax.make_mesh((2,), ("i",), devices=jax.devices()[:2]),
    )
    check_split_parameters(mesh)
    # `auto_adam` sees only the averaged gradient, so it needs no axis.
    unnamed = (lambda axis_name=None: auto_adam(), False)
    for make, averages in [*itertools.product((adam_tbb, stochastic_tbb), (False, True)), unnamed]:
        expected = trained(make(), None, False, "", batches)
        run = functools.partial(trained, make(axis_name="i"), "i", averages)
        replicas = np.asarray(
            jax.pmap(functools.partial(run, "pmap"), "i")(np.stack(np.split(batches, 2, axis=1)))
        )
        assert_array_equal(replicas[0], replicas[1])
        assert_allclose(replicas[0], expected, atol=1e-9)
        with jax.set_mesh(mesh):
            mapped = jax.shard_map(functools.partial(run, ""), in_specs=P(None, "i"), out_specs=P())
            split = jax.device_put(batches, P(None, "i"))
            assert_allclose(jax.jit(mapped)(split), expected, atol=1e-9)
        check_two_axes(make, averages, batches, expected)
    print("checked")
