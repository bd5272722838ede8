"""`batched` must give what `jit` of `vmap` gives."""

import os
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tbb_jax import Result, batched, minimize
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


@pytest.mark.slow
def test_several_devices():
    code = (
        "import jax, numpy as np, tbb_jax; assert jax.device_count() == 3; x = np.arange(5e3)\n"
        "print((tbb_jax.batched(jax.numpy.add, (0, None))(x, 1) == x + 1).all())"
    )
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert output_of(sys.executable, "-c", code, env=env) == "True\n"
