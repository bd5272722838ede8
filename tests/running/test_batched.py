"""`batched` must give what `jit` of `vmap` gives."""

import importlib
import os
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from tbb_jax import Result, batched, minimize
from tbb_jax._jax import threads
from tests.helpers import output_of


def mixed(p, shared, key, scale):
    return {"sum": p["a"].sum() * shared + p["b"] * scale, "key": jax.random.fold_in(key, 1)}, 1.5


@pytest.mark.parametrize("lanes", [0, 7, 1300])
def test_any_pytree_and_axes(dtype, lanes):
    rng, axes = np.random.default_rng(0), ({"a": -1, "b": 0}, None, 0)
    p = {"a": rng.normal(size=(3, lanes)), "b": jnp.arange(lanes)}
    args, keywords = (p, 2.0, jax.random.split(jax.random.key(0), lanes)), {"scale": np.ones(lanes)}
    ours, theirs = (
        f(*args, **keywords) for f in (batched(mixed, axes), jax.jit(jax.vmap(mixed, axes)))
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    assert jnp.all(ours[0].pop("key") == theirs[0].pop("key"))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-5, atol=1e-5)
    assert ours[0]["sum"].dtype == dtype


def test_results_from_a_memory_map_with_one_compilation(tmp_path, compilations, capsys):
    np.save(tmp_path / "c.npy", np.linspace(1, 9, 3000))
    solve = batched(lambda c: minimize(lambda x: jnp.exp(x) - c * x, 0.0), progress=True, workers=3)
    result = solve(centres := np.load(tmp_path / "c.npy", mmap_mode="r"))
    shorter = solve(centres[:1777])
    assert len(compilations) == 1
    assert isinstance(result, Result)
    np.testing.assert_allclose(result.x, np.log(centres), atol=1e-3)
    np.testing.assert_array_equal(shorter.x, result.x[:1777])
    assert "3000/3000" in capsys.readouterr().err


def test_under_a_trace_it_is_vmap():
    slopes = jax.jit(jax.grad(lambda v: batched(jnp.square)(v).sum()))(jnp.arange(3.0))
    np.testing.assert_array_equal(slopes, [0, 2, 4])


def test_wrong_calls():
    with pytest.raises(ValueError, match="disagree in length"):
        batched(jnp.add)(np.ones(3), np.ones(4))
    with pytest.raises(ValueError, match="at least one batched argument"):
        batched(jnp.add, None)(np.ones(3), np.ones(3))
    with pytest.raises(ValueError, match="must have the axis"):
        batched(jnp.add)(np.ones(3), 1.0)
    with pytest.raises(ValueError, match="does not fit the arguments"):
        batched(jnp.add, (0,))(np.ones(3), np.ones(3))
    with pytest.raises(ZeroDivisionError):
        batched(lambda x: 1 / 0)(np.ones(3))


def test_an_error_in_a_chunk_ends_the_batch():
    seen = []

    def check(v):
        seen.append(None)
        raise KeyError("this lane")

    def lane(v):
        return jax.pure_callback(check, v, v, vmap_method="expand_dims")

    with pytest.raises(Exception, match="this lane"):
        batched(lane, workers=2)(np.ones(50_000))
    assert len(seen) < 10


def test_a_masked_array_is_refused():
    with pytest.raises(ValueError, match="masked arrays"):
        batched(jnp.sum)(np.ma.masked_less([[1.0, -999], [2, 3]], 0))


def test_the_callers_settings_hold_in_the_workers():
    def lane(v):
        return jax.pure_callback(lambda a: np.asarray(a) / 3, v, v, vmap_method="expand_dims")

    with jax.enable_x64(True):
        np.testing.assert_array_equal(batched(lane)(np.arange(3e3)), np.arange(3e3) / 3)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        batched(jnp.log)(1 - np.arange(3e3))


def test_each_lane_has_its_side_effect_once():
    seen = []
    batched(lambda v: jax.debug.callback(seen.append, v) or v, workers=3)(np.arange(21))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == list(range(21))


def weakly_typed():
    return lambda v: (v * jnp.bfloat16(2), v + 1), jnp.full(40, 0.5)


def sparse_in():
    return lambda row: row @ jnp.ones(4), sparse.BCOO.fromdense(jnp.eye(40, 4), n_batch=1)


def sparse_out():
    return lambda row: sparse.BCOO.fromdense(row, nse=1), jnp.eye(40, 4)


def other_keys():
    return jax.random.normal, jax.random.split(jax.random.key(0, impl="rbg"), 40)


def other_keys_made_inside():
    return lambda seed: jax.random.normal(jax.random.key(seed, impl="rbg")), jnp.arange(40)


@pytest.mark.parametrize(
    "case", [weakly_typed, sparse_in, sparse_out, other_keys, other_keys_made_inside]
)
def test_types_are_those_of_vmap(case):
    lane, lanes = case()
    ours, theirs = batched(lane, workers=3)(lanes), jax.jit(jax.vmap(lane))(lanes)
    chex.assert_trees_all_equal(ours, theirs)
    assert [*map(jax.typeof, jax.tree.leaves(ours))] == [*map(jax.typeof, jax.tree.leaves(theirs))]


@pytest.mark.parametrize(("free_bytes", "most_calls"), [(2**30, 1), (2**17, 125)])
def test_an_accelerator_takes_as_many_lanes_as_fit(monkeypatch, free_bytes, most_calls):
    module, sizes = importlib.import_module("tbb_jax._running.batched"), []
    monkeypatch.setattr(module, "_free_bytes", lambda _: free_bytes)
    monkeypatch.setattr(threads, "cores", lambda: 64)

    def lane(row):
        count = lambda rows: sizes.append(len(rows)) or rows  # noqa: E731
        return jax.pure_callback(count, row, row, vmap_method="expand_dims").sum()

    np.testing.assert_array_equal(batched(lane)(np.ones((1000, 100))), 100)
    assert len(sizes) <= most_calls
    assert 400 * max(sizes) <= free_bytes


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({}, 64),
    ],
)
def test_a_container_gets_the_threads_of_its_quota(monkeypatch, tmp_path, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.cores() == expected


SEVERAL_DEVICES = """
import jax, numpy as np, tbb_jax
assert jax.device_count() == 3
x, add = np.arange(6e3), tbb_jax.batched(jax.numpy.add, (0, None))
print((add(x, 1) == x + 1).all())
placed = add(jax.device_put(x, last := jax.devices()[2]), 1)
print((placed == x + 1).all() and placed.device == last)
with jax.set_mesh(jax.make_mesh((3,), ("lanes",), axis_types=(jax.sharding.AxisType.Explicit,))):
    split = jax.device_put(x, jax.P("lanes"))
    print(np.array_equal(add(x, 1), x + 1) and add(split, 1).sharding == split.sharding)
"""


@pytest.mark.slow
def test_several_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert output_of(sys.executable, "-c", SEVERAL_DEVICES, env=env) == "True\n" * 3
