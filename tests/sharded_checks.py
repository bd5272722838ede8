"""Run by test_sharding.py in new processes, since the devices are fixed when JAX starts."""

import functools
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import tbb_jax
from tests.helpers import train

N = 512


def loss(x, weights):
    return jnp.sum(weights * (jnp.exp(x) - 2 * x))


def minimised(weights, **options):
    return tbb_jax.minimize(loss, jnp.zeros_like(weights), (weights,), tol=1e-10, **options).x


def trained(optimizer, weights):
    objective = functools.partial(loss, weights=weights)
    return train(optimizer, objective, jnp.zeros_like(weights), 10)[0][-1]


JOBS = {
    "minimize": minimised,
    "bounds": lambda w: minimised(w, bounds=(None, w / 4)),
    "preconditioner": lambda w: minimised(w, preconditioner=lambda g: g / jnp.sqrt(w)),
    "quadratic": lambda w: tbb_jax.solve_quadratic(lambda x: w * x, jnp.sin(w), tol=1e-10).x,
    "derivative": jax.grad(lambda w: jnp.sum(minimised(w, bounds=(None, w / 4)) ** 2)),
    "tbb": functools.partial(
        trained, tbb_jax.tbb(linesearch=tbb_jax.scale_by_nonmonotone_linesearch())
    ),
    "stochastic": functools.partial(trained, tbb_jax.stochastic_tbb()),
}


def check(name, axis_type):
    job, weights = JOBS[name], np.linspace(1, 10, N)
    expected = np.asarray(jax.jit(job)(weights))
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))
    sharding = NamedSharding(mesh, P("i"))
    with jax.set_mesh(mesh):
        sharded = jax.make_array_from_callback((N,), sharding, weights.__getitem__)
        compiled = jax.jit(job).lower(sharded).compile()
        answer = compiled(sharded)

    text = compiled.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", text), name
    messages = re.findall(r"= (.*?) all-reduce\(", text)
    assert messages, name
    for shape in re.findall(r"\[([\d,]*)\]", " ".join(messages)):
        assert math.prod(map(int, re.findall(r"\d+", shape))) == 1, (name, shape)
    assert answer.sharding.is_equivalent_to(sharding, 1), name
    for shard in answer.addressable_shards:
        assert_allclose(shard.data, expected[shard.index], atol=1e-8, err_msg=name)


def check_lanes(axis_type):
    """A batch of solves, split over the devices."""
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))
    batch = jax.vmap(minimised)
    with jax.set_mesh(mesh):
        weights = jax.device_put(np.linspace(1, 10, 24).reshape(8, 3), P("i"))
        for solve in (batch, jax.shard_map(batch, in_specs=P("i"), out_specs=P("i"))):
            assert_allclose(jax.jit(solve)(weights), np.log(2), atol=1e-8)


def check_dense(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))
    A, b = np.eye(8) * np.arange(1, 9) + 0.1, np.arange(8.0)
    with jax.set_mesh(mesh):
        result = tbb_jax.solve_quadratic(*jax.device_put((A, b), P("i")), tol=1e-10)
    assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-8)


if __name__ == "__main__":
    kind, names, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address, rank = cluster
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    for name in names.split(","):
        special = {"lanes": check_lanes, "dense": check_dense}
        special.get(name, functools.partial(check, name))(AxisType[kind])
    print("checked", names)
