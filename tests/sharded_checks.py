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
    "adam": functools.partial(trained, tbb_jax.adam_tbb()),
    "auto_adam": functools.partial(trained, tbb_jax.auto_adam(0.01)),
    "l1": lambda w: minimised(w, penalty=tbb_jax.penalties.l1(3.0)),
    "groups": lambda w: minimised(
        w, penalty=tbb_jax.penalties.group_l1(50.0, np.arange(len(w)) * 4 // len(w))
    ),
    "pairs": lambda w: minimised(w, pairs=3),
    "pairs_in_box": lambda w: minimised(w, pairs=3, bounds=(None, w / 4)),
    "tbb_pairs": functools.partial(
        trained, tbb_jax.tbb(pairs=3, linesearch=tbb_jax.scale_by_nonmonotone_linesearch())
    ),
}
# One scalar for each group, pair or two pairs travels in one message.
SCALARS_AT_ONCE = {"groups": 4, "pairs": 3, "pairs_in_box": 9, "tbb_pairs": 3}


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
        assert math.prod(map(int, re.findall(r"\d+", shape))) <= SCALARS_AT_ONCE.get(name, 1), (
            name,
            shape,
        )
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
        if axis_type == AxisType.Explicit:
            for job in (minimised, JOBS["pairs_in_box"], LANES["closure"]):
                compiled = jax.jit(jax.vmap(job)).lower(weights).compile()
                assert not re.search("all-(reduce|gather|to-all)|collective", compiled.as_text())
                assert compiled(weights).sharding.is_equivalent_to(weights.sharding, 2)
    # `in_shardings` cannot be seen while tracing, so the manual says to switch our rule off.
    split = NamedSharding(jax.make_mesh(mesh.devices.shape, ("i",), (AxisType.Auto,)), P("i"))
    plain = jax.jit(jax.vmap(lambda w: minimised(w, chunk_size="off")), in_shardings=split)
    compiled = plain.lower(np.ones((400, 3))).compile()
    assert "all-gather" not in compiled.as_text()
    assert compiled.output_shardings.is_equivalent_to(split, 2)


LANES = {
    "constant start": lambda w: tbb_jax.minimize(loss, jnp.zeros(3), (w,)).x,
    "closure": lambda w: tbb_jax.minimize(lambda x: loss(x, w), jnp.zeros(3), bounds=(0, 0.3)).x,
    "varying bounds": lambda w: (
        tbb_jax.minimize(loss, jnp.zeros(3), (1.0,), bounds=(0, w / 9), pairs=2).x
    ),
    "varying weight": lambda w: (
        tbb_jax.minimize(loss, jnp.zeros(3), (5.0,), penalty=tbb_jax.penalties.l1(w)).x
    ),
    "shared b": lambda w: (
        tbb_jax.solve_quadratic(jnp.diag(w), jnp.ones(3), preconditioner="jacobi").x
    ),
    "derivative": jax.grad(
        lambda w: tbb_jax.minimize(loss, jnp.zeros(3), (w,), bounds=(0, w / 9)).x.sum()
    ),
    "steps": lambda w: STEPPER.step(STEPPER.init(jnp.zeros(3), (w,)), (w,)).x,
    **{name: JOBS[name] for name in ("tbb", "tbb_pairs", "stochastic", "adam", "auto_adam")},
    "plain tbb": functools.partial(trained, tbb_jax.tbb()),
}
STEPPER = tbb_jax.Minimizer(loss)


def check_shard_map(axis_type):
    """Each device has a problem of its own, and much of it is the same on all."""
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))
    weights = np.linspace(1, 10, 12)
    for name, job in LANES.items():
        expected = jax.jit(jax.vmap(job))(weights.reshape(4, 3)).ravel()
        with jax.set_mesh(mesh):
            mapped = jax.shard_map(job, in_specs=P("i"), out_specs=P("i"))
            answer = jax.jit(mapped)(jax.device_put(weights, P("i")))
        assert_allclose(answer, expected, atol=1e-5, equal_nan=False, err_msg=name)

    def pooled(data):
        return tbb_jax.minimize(lambda x: jax.lax.psum(jnp.sum((x - data) ** 2), "i"), 0.0).x

    with jax.set_mesh(mesh):
        mean = jax.shard_map(pooled, in_specs=P("i"), out_specs=P())
        assert_allclose(jax.jit(mean)(jax.device_put(weights, P("i"))), 5.5)


def check_lane_derivatives(axis_type):
    def first(target):
        return tbb_jax.minimize(lambda x: jnp.sum(jnp.exp(x) - target * x), jnp.zeros(3)).x[0]

    def bounded(target):
        return tbb_jax.minimize(lambda x: jnp.exp(x) - target * x, 0.0, bounds=(-9, 9)).x

    def linear(target):
        return tbb_jax.solve_quadratic(jnp.eye(2), jnp.log(target) * jnp.ones(2)).x[0]

    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))
    with jax.set_mesh(mesh):
        targets = jax.device_put(np.linspace(2, 3, 8), P("i"))
        for solve in (first, bounded, linear):
            for slopes in (
                jax.vmap(jax.grad(solve)),
                jax.grad(lambda t, s=solve: jax.vmap(s)(t).sum()),
            ):
                assert_allclose(jax.jit(slopes)(targets), 1 / np.linspace(2, 3, 8), rtol=1e-5)
        assert "all-gather" not in jax.jit(jax.vmap(first)).lower(targets).compile().as_text()


def check_meshes(_):
    """Those that the batching rule must leave to plain `vmap`."""
    batch, weights = jax.vmap(minimised), np.linspace(1, 10, 24).reshape(8, 3)
    with jax.set_mesh(jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit, AxisType.Auto))):
        assert_allclose(jax.jit(batch)(jax.device_put(weights, P("i"))), np.log(2), atol=1e-8)
    with jax.set_mesh(jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit,) * 2)):
        partly = jax.shard_map(batch, in_specs=P("i"), out_specs=P("i"), axis_names={"i"})
        split = jax.device_put(weights, P(("i", "j")))
        assert_allclose(jax.jit(partly)(split), np.log(2), atol=1e-8)


def check_new_kinds(axis_type):
    """Batches of fits, of constrained solves and of small leaves, and their derivatives."""

    def fit(w):
        return tbb_jax.least_squares(lambda x: jnp.exp(x) - w, 0.0).x

    def constrained(w):
        limit = tbb_jax.Constraint(lambda x: jnp.exp(x) - w.mean(), lower=0.0)
        return tbb_jax.minimize(lambda x: x**2, 0.0, constraints=limit, pairs=2).x

    def leaves(w):
        def distance(p):
            return jnp.sum((jnp.exp(p["a"]) - w) ** 2) + p["b"] ** 2

        return tbb_jax.minimize(distance, {"a": 0.0, "b": 1.0}).x["a"]

    weights = np.linspace(2, 10, 24).reshape(8, 3)
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("i",), axis_types=(axis_type,))):
        for job in (fit, constrained, leaves):
            batch = jax.vmap(jax.value_and_grad(job))
            if axis_type == AxisType.Auto:
                batch = jax.shard_map(batch, in_specs=P("i"), out_specs=P("i"))
            x, slopes = map(np.asarray, jax.jit(batch)(jax.device_put(weights, P("i"))))
            assert_allclose(x, np.log(weights.mean(axis=1)), rtol=1e-5)
            assert_allclose(slopes[:, 0], 1 / weights.sum(axis=1), rtol=1e-4)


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
        special |= {"shard_map": check_shard_map, "lane_derivatives": check_lane_derivatives}
        special |= {"meshes": check_meshes, "new_kinds": check_new_kinds}
        special.get(name, functools.partial(check, name))(AxisType[kind])
    print("checked", names)
