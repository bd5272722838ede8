"""The rule by which the lanes of a `vmap` run through a loop: in turn, in chunks, or all together.

Together, every lane waits for the slowest, and each pass over the batch leaves the cache. In turn,
every small operation is launched once for each lane.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, reshard
from jax.sharding import PartitionSpec as P

from tbb_jax._jax import fusion, tracing
from tbb_jax._jax.tree import Tree

# A chunk's own data should stay in a core's cache,
_CHUNK_BYTES = 2**19
# and more lanes than this gain too little to make up for waiting on the slowest.
_MOST_LANES = 128
# Lanes that share this much data advance together, since their products become one.
_LARGE_SHARED_BYTES = 2**16
_MOST_SHARING_LANES = 256


def call_with_rule(loop: tracing.Hoisted, chunk_size: int | str | None, scratch_bytes: int) -> Tree:
    """`loop()`, which under `vmap` runs `chunk_size` lanes at a time, or as many as suit.

    `scratch_bytes` is what a lane works on beside its data, where that is much more.
    """
    # `checkify` cannot look into a rule, so it finds the loop here. Otherwise this is dead code.
    plain, (leaves, structure) = loop(), jax.tree.flatten(loop)
    if isinstance(chunk_size, str) or not leaves or not loop.has_independent_lanes():
        return plain
    settings = chunk_size, _bytes(jax.tree.leaves(loop.jaxpr.consts)), scratch_bytes
    return _with_rule(lambda *args: jax.tree.unflatten(structure, args)(), *settings)(*leaves)


def _with_rule(function: Callable[..., Tree], *settings: Any) -> Callable[..., Tree]:
    ruled = jax.custom_batching.custom_vmap(function)

    @ruled.def_vmap
    def rule(lanes: int, batched: list[bool], *args: jax.Array) -> tuple[Tree, Tree]:
        # With the rule again, for a further `vmap` around this one.
        outputs = _with_rule(_MappedLoop(function, batched, *settings).run, *settings)(*args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return ruled


class _MappedLoop(NamedTuple):
    function: Callable[..., Tree]
    batched: list[bool]
    chunk_size: int | None
    constant_bytes: int
    scratch_bytes: int

    def together(self, *args: jax.Array) -> Tree:
        return jax.vmap(self.function, [0 if flag else None for flag in self.batched])(*args)

    def run(self, *args: jax.Array) -> Tree:
        """Where only the lanes are split over a mesh, each device runs its own to the end."""
        if not tracing.is_sharded(args):
            return self.on_device(*args)
        both = [(jax.typeof(a).sharding, flag) for a, flag in zip(args, self.batched, strict=True)]
        split = {(s.mesh, s.spec[0]) for s, flag in both if flag and s.spec[0]}
        if len(split) != 1 or any(any(s.spec[flag:]) for s, flag in both):
            return self.together(*args)
        ((mesh, axis),) = split
        if set(mesh.explicit_axes) != set(
            mesh.axis_names
        ):  # No other kind of mesh is known to work.
            return self.together(*args)

        def local(*args: jax.Array) -> Tree:
            manual = NamedSharding(jax.sharding.get_abstract_mesh(), P())
            with jax.sharding.use_abstract_mesh(mesh):  # The loop was traced for this one.
                outputs = self.on_device(*reshard(args, NamedSharding(mesh, P())))
            return reshard(outputs, manual)

        specs = tuple(P(axis) if flag else P() for flag in self.batched)
        mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=P(axis), check_vma=False)
        return mapped(*reshard(args, tuple(NamedSharding(mesh, spec) for spec in specs)))

    def on_device(self, *args: jax.Array) -> Tree:
        own = [a for a, flag in zip(args, self.batched, strict=True) if flag]
        if not all(isinstance(a.size, int) for a in args) or not (lanes := len(own[0])):
            return self.together(*args)
        shared_bytes = _bytes(args) - _bytes(own) + self.constant_bytes
        own_bytes = _bytes(own) // lanes + self.scratch_bytes
        if (size := self.chunk_size or _choose(own_bytes, shared_bytes)) >= lanes:
            return self.together(*args)
        chunked = functools.partial(_in_chunks, self, lanes, size)
        if self.chunk_size:
            return chunked(*args)
        return lax.platform_dependent(*args, cpu=chunked, default=self.together)


def _choose(own_bytes: int, shared_bytes: int) -> int:
    if shared_bytes >= max(_LARGE_SHARED_BYTES, 4 * own_bytes):
        return _MOST_SHARING_LANES
    if fusion.FUSES_LOOPS:  # A lone lane then launches nothing.
        return 1
    return min(max(_CHUNK_BYTES // max(own_bytes, 1), 1), _MOST_LANES)


def _bytes(arrays: Sequence[Any]) -> int:
    return sum(kind.size * kind.dtype.itemsize for kind in map(jax.typeof, arrays))


def _in_chunks(batch: _MappedLoop, lanes: int, size: int, *args: jax.Array) -> Tree:
    chunks = -(-lanes // size)
    size = -(-lanes // chunks)

    @jax.jit  # So that the shapes and the loop share one trace.
    def chunk(start: jax.Array) -> Tree:
        take = lax.dynamic_index_in_dim if size == 1 else lax.dynamic_slice_in_dim
        extent: Any = (0, False) if size == 1 else (size,)
        both = zip(args, batch.batched, strict=True)
        parts = [take(a, start, *extent) if flag else a for a, flag in both]
        if size > 1:
            return batch.together(*parts)
        return jax.tree.map(lambda a: a[None], batch.function(*parts))

    def store(index: jax.Array, outputs: Tree) -> Tree:
        # The last chunk overlaps the one before it, so all have one shape and compile once.
        start = jnp.minimum(index * size, lanes - size).astype(jnp.int32)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, outputs, chunk(start))

    shapes = jax.eval_shape(chunk, jnp.int32(0))
    outputs = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, chunks, store, tracing.vary_like(outputs, args))
