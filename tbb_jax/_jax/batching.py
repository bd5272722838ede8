"""How the lanes of a `vmap` run through a loop: in turn, in chunks, or all together.

Together, every lane waits for the slowest, and each pass over the batch leaves the cache. In turn,
every small operation is launched once for each lane.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tbb_jax._jax import tracing

Tree = Any


# A chunk's own data should stay in a core's cache,
_CHUNK_BYTES = 2**19
# and more lanes than this gain too little to make up for waiting on the slowest.
_MOST_LANES = 128
# Lanes that share this much data advance together, since their products become one.
_LARGE_SHARED_BYTES = 2**16
_MOST_SHARING_LANES = 256
# From this version XLA compiles a small loop into one kernel, so a lone lane launches nothing.
_FUSES_LOOPS = jax.__version_info__ >= (0, 12)


def call_with_rule(loop: tracing.Hoisted, chunk_size: int | None) -> Tree:
    """`loop()`, which under `vmap` runs `chunk_size` lanes at a time, or as many as suit."""
    # Lanes that communicate must meet, and a progress bar or a print speaks for the whole batch.
    if loop.names_an_axis() or (loop.has_effects and chunk_size is None):
        return loop()
    leaves, structure = jax.tree.flatten(loop)

    def call(*leaves: jax.Array) -> Tree:
        return jax.tree.unflatten(structure, leaves)()

    return _with_rule(call, chunk_size, _bytes(loop.constants))(*leaves) if leaves else loop()


def _with_rule(
    function: Callable[..., Tree], chunk_size: int | None, constant_bytes: int
) -> Callable[..., Tree]:
    ruled = jax.custom_batching.custom_vmap(function)

    @ruled.def_vmap
    def rule(lanes: int, batched: list[bool], *args: jax.Array) -> tuple[Tree, Tree]:
        size = lanes
        if all(isinstance(a.size, int) for a in args) and lanes and not tracing.is_sharded(args):
            own = _bytes([a for a, flag in zip(args, batched, strict=True) if flag])
            size = chunk_size or _choose(lanes, own // lanes, _bytes(args) - own + constant_bytes)
        mapped = functools.partial(_in_chunks, function, lanes, size, batched)
        # With the rule again, for a further `vmap` around this one.
        outputs = _with_rule(mapped, chunk_size, constant_bytes)(*args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return ruled


def _choose(lanes: int, own_bytes: int, shared_bytes: int) -> int:
    if jax.default_backend() != "cpu":
        return lanes
    if shared_bytes >= max(_LARGE_SHARED_BYTES, 4 * own_bytes):
        return _MOST_SHARING_LANES
    return 1 if _FUSES_LOOPS else min(max(_CHUNK_BYTES // max(own_bytes, 1), 1), _MOST_LANES)


def _bytes(arrays: Sequence[Any]) -> int:
    return sum(array.size * array.dtype.itemsize for array in arrays)


def _in_chunks(
    function: Callable[..., Tree], lanes: int, size: int, batched: list[bool], *args: jax.Array
) -> Tree:
    together = jax.vmap(function, [0 if flag else None for flag in batched])
    if size is lanes or size >= lanes:
        return together(*args)
    chunks = -(-lanes // size)
    size = -(-lanes // chunks)

    @jax.jit  # So that the shapes and the loop share one trace.
    def chunk(start: jax.Array) -> Tree:
        take = lax.dynamic_index_in_dim if size == 1 else lax.dynamic_slice_in_dim
        extent: Any = (0, False) if size == 1 else (size,)
        parts = [
            take(a, start, *extent) if flag else a for a, flag in zip(args, batched, strict=True)
        ]
        return jax.tree.map(lambda a: a[None], function(*parts)) if size == 1 else together(*parts)

    def store(index: jax.Array, outputs: Tree) -> Tree:
        # The last chunk overlaps the one before it, so all have one shape and compile once.
        start = jnp.minimum(index * size, lanes - size).astype(jnp.int32)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, outputs, chunk(start))

    shapes = jax.eval_shape(chunk, jnp.int32(0))
    outputs = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, chunks, store, tracing.vary_like(outputs, args))
