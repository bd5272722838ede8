"""Cutting the arguments of `batched` into chunks of lanes, and joining the chunks' outputs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import JAXSparse

_ALIGNMENT = 64  # JAX takes over NumPy's memory without a copy if it is aligned to so many bytes.


class Arguments:
    """`(args, keywords)`, as leaves from which chunks can be cut."""

    def __init__(self, arguments: tuple, in_axes: tuple) -> None:
        self._leaves, self._structure = jax.tree.flatten(arguments)
        self._axes: list[int | None] = []
        self.has_sparse_lanes = False
        try:
            jax.tree.map(self._add_axes, in_axes, arguments, is_leaf=lambda axis: axis is None)
        except ValueError as error:
            raise ValueError(f"in_axes {in_axes[0]} does not fit the arguments: {error}") from None
        self._types = list(map(jax.typeof, self._leaves))  # It refuses what `jit` refuses.
        own = [(a.shape, k) for a, k in zip(self._types, self._axes, strict=True) if k is not None]
        if not own or any(not -len(shape) <= axis < len(shape) for shape, axis in own):
            raise ValueError(
                "batched needs at least one batched argument, and each must have the axis that "
                f"in_axes gives it; the shapes and axes are {own}"
            )
        self.lanes, *others = {shape[axis] for shape, axis in own}
        if others:
            raise ValueError(f"the batched axes disagree in length; the shapes and axes are {own}")
        self.lane_bytes = 8 * sum(math.prod(shape) for shape, _ in own) // max(self.lanes, 1)
        placed = (a for a in self._leaves if isinstance(a, jax.Array) and a.committed)
        self.devices: set = set().union(*(array.devices() for array in placed))
        self.home = next(iter(self.devices), None)  # Where `jit` would leave the outputs.
        self._shared: dict = {}

    def _add_axes(self, axis: int | None, subtree: Any) -> None:
        self._axes += [axis] * len(jax.tree.leaves(subtree))
        self.has_sparse_lanes |= axis is not None and has_sparse(subtree)

    def chunk_types(self, size: int, device: Any) -> tuple:
        """The types of a chunk, including the weak ones that its way through NumPy loses."""
        sharding = device and jax.sharding.SingleDeviceSharding(device)

        def cut(kind: Any, axis: int | None) -> jax.ShapeDtypeStruct:
            shape = list(kind.shape)
            if axis is not None:
                shape[axis] = size
            return jax.ShapeDtypeStruct(
                shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type
            )

        return jax.tree.unflatten(self._structure, map(cut, self._types, self._axes))

    def chunk(self, start: int, size: int, device: Any) -> tuple:
        """A chunk that reaches past the end repeats the last lane."""

        def cut(place: int, leaf: Any, axis: int | None) -> Any:
            if axis is None:
                if (place, device) not in self._shared:
                    self._shared[place, device] = jax.device_put(leaf, device)
                return self._shared[place, device]
            before = (slice(None),) * (axis % np.ndim(leaf))
            lanes: Any = slice(start, start + size)
            if start + size > self.lanes:
                lanes = np.minimum(np.arange(start, start + size), self.lanes - 1)
            return _like(leaf, jax.device_put(_on_host(leaf)[*before, lanes], device))

        both = enumerate(zip(self._leaves, self._axes, strict=True))
        return jax.tree.unflatten(self._structure, [cut(place, *rest) for place, rest in both])


class Outputs:
    """The outputs of the whole batch, on the host, into which threads write their chunks."""

    def __init__(self, lanes: int, chunk_types: Any) -> None:
        self._lanes, self._last_chunk = lanes, None
        self._arrays = [_empty(lanes, kind) for kind in jax.tree.leaves(chunk_types)]

    def write(self, start: int, chunk: Any) -> None:
        for whole, part in zip(self._arrays, jax.tree.leaves(chunk), strict=True):
            whole[start : start + len(part)] = _on_host(part)[: self._lanes - start]
        self._last_chunk = chunk

    def on(self, device: Any) -> Any:
        """The outputs as JAX arrays, with the types of those of a chunk."""
        models, structure = jax.tree.flatten(self._last_chunk)
        arrays = map(_like, models, jax.device_put(self._arrays, device))
        both = zip(arrays, models, strict=True)
        return jax.tree.unflatten(
            structure, [_weak(a) if jax.typeof(b).weak_type else a for a, b in both]
        )


def has_sparse(tree: Any) -> bool:
    """A sparse array has its shape in its pytree's structure, so its leaves cannot be cut alone."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, JAXSparse))
    return any(isinstance(node, JAXSparse) for node in nodes)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _on_host(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _like(model: Any, data: jax.Array) -> jax.Array:
    """A key again, if the model is one."""
    if not _is_key(model):
        return data
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(model))


@jax.jit
def _weak(array: jax.Array) -> jax.Array:
    """An array that is filled with a Python number has a weak type, and keeps it when written."""
    return jnp.full(array.shape, array.dtype.type(0).item()).at[...].set(array)


def _empty(lanes: int, chunk: Any) -> np.ndarray:
    chunk = jax.eval_shape(jax.random.key_data, chunk) if _is_key(chunk) else chunk
    size = lanes * math.prod(chunk.shape[1:]) * chunk.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return (
        memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        .view(chunk.dtype)
        .reshape(lanes, *chunk.shape[1:])
    )
