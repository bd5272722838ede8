"""Run by test_training_loops.py in a new process, since the devices are fixed when JAX starts."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import adam_tbb, stochastic_tbb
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    batches, mesh = (
        np.random.default_rng(0).normal(size=(20, 16, 4)),
        jax.make_mesh((2,), ("i",), devices=jax.devices()[:2]),
    )
    for make, averages in itertools.product((adam_tbb, stochastic_tbb), (False, True)):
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
