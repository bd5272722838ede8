"""A batch on every core. XLA runs a loop on one, so chunks of the lanes go to several threads."""

import collections
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._jax import tracing

_MOST_LANES, _MOST_BYTES = 1024, 2**26  # Of one chunk.
_ALIGNMENT = 64  # JAX takes over NumPy's memory without a copy if it is aligned to so many bytes.


def batched(
    solve: Callable, in_axes: Any = 0, *, progress: bool = False, workers: int | None = None
) -> Callable:
    """What `jax.jit(jax.vmap(solve, in_axes))` gives, on every core or device.

    The lanes run in chunks of one shape, so another number of lanes in a large batch compiles
    nothing. Arguments may be NumPy arrays or memory maps, of which only the chunks in flight are
    read. Under `jit`, `vmap` or `grad` it is plain `vmap`.

    Args:
        solve: Any function that `jax.vmap` takes.
        in_axes: As in `jax.vmap`.
        progress: Whether to show the lanes that are done, and the time that is left.
        workers: How many chunks run at once. None is one for each device if there are several, and
            otherwise one for each core of this process.

    >>> import tbb_jax
    >>> solve = batched(lambda c: tbb_jax.minimize(lambda x: (x - c) ** 2, 0.0))
    >>> print(solve(np.arange(2000.0)).message)
    2000 of 2000 CONVERGED: The gradient norm reached the tolerance.
    """
    checks.function("solve", solve, "solve(*args)")
    workers = None if workers is None else checks.integer("workers", workers, least=1)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    mapped = jax.vmap(solve, in_axes)
    jitted = jax.jit(mapped)

    @functools.wraps(solve)
    def call(*args: Any, **keywords: Any) -> Any:
        if not tracing.is_eager():
            return mapped(*args, **keywords)
        batch = _Batch((args, keywords), (in_axes, 0))
        return _run(jitted, batch, workers, progress) if batch.lanes else jitted(*args, **keywords)

    return call


class _Batch:
    """The arguments, as leaves from which chunks can be cut."""

    def __init__(self, arguments: tuple, in_axes: tuple) -> None:
        self.leaves, self._structure = jax.tree.flatten(arguments)
        self._axes: list[int | None] = []
        try:
            jax.tree.map(self._add_axes, in_axes, arguments, is_leaf=lambda axis: axis is None)
        except ValueError as error:
            raise ValueError(f"in_axes {in_axes[0]} does not fit the arguments: {error}") from None
        own = [
            (np.shape(a), k) for a, k in zip(self.leaves, self._axes, strict=True) if k is not None
        ]
        if not own or any(not -len(shape) <= axis < len(shape) for shape, axis in own):
            raise ValueError(
                "batched needs at least one batched argument, and each must have the axis that "
                f"in_axes gives it; the shapes and axes are {own}"
            )
        self.lanes, *others = {shape[axis] for shape, axis in own}
        if others:
            raise ValueError(f"the batched axes disagree in length; the shapes and axes are {own}")
        self.lane_bytes = 8 * sum(math.prod(shape) for shape, _ in own) // max(self.lanes, 1)
        self._shared: dict = {}

    def _add_axes(self, axis: int | None, subtree: Any) -> None:
        self._axes += [axis] * len(jax.tree.leaves(subtree))

    def chunk(self, start: int, size: int, device: Any) -> tuple:
        """The last one repeats its last lane, so that all have one shape."""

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

        both = enumerate(zip(self.leaves, self._axes, strict=True))
        return jax.tree.unflatten(self._structure, [cut(place, *rest) for place, rest in both])


def _run(jitted: Any, batch: _Batch, workers: int | None, progress: bool) -> Any:
    from tqdm import tqdm

    devices: list = jax.local_devices()
    devices = devices if len(devices) > 1 and jax.default_device.value is None else [None]
    workers = workers or (len(devices) if len(devices) > 1 else _cores())
    most = min(_MOST_LANES, _MOST_BYTES // max(batch.lane_bytes, 1), -(-batch.lanes // workers))
    size = 2 ** math.ceil(math.log2(max(most, 1)))

    def work(program: Callable, start: int, args: tuple, keywords: dict) -> tuple[int, Any]:
        count, chunk = min(size, batch.lanes - start), program(*args, **keywords)
        for whole, part in zip(outputs, jax.tree.leaves(chunk), strict=True):
            whole[start : start + count] = _on_host(part)[:count]
        return count, chunk

    def collect() -> Any:
        count, chunk = pending.popleft().result()
        bar.update(count)
        return chunk

    pool, programs = ThreadPoolExecutor(workers), {}
    pending: collections.deque[Future] = collections.deque()
    try:
        with tqdm(total=batch.lanes, desc="tbb_jax", unit=" lanes", disable=not progress) as bar:
            for number, start in enumerate(range(0, batch.lanes, size)):
                args, keywords = batch.chunk(start, size, device := devices[number % len(devices)])
                if device not in programs:  # In the caller's thread, where its settings hold.
                    programs[device] = (lowered := jitted.lower(*args, **keywords)).compile()
                if not number:
                    outputs = [_empty(batch.lanes, a) for a in jax.tree.leaves(lowered.out_info)]
                pending.append(pool.submit(work, programs[device], start, args, keywords))
                if len(pending) > 2 * workers:
                    collect()
            *_, last = (collect() for _ in range(len(pending)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    models, structure = jax.tree.flatten(last)
    return jax.tree.unflatten(structure, map(_like, models, jax.device_put(outputs)))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _on_host(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _like(model: Any, data: jax.Array) -> jax.Array:
    """A key again, if the model is one."""
    if not _is_key(model):
        return data
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(model))


def _empty(lanes: int, chunk: Any) -> np.ndarray:
    chunk = jax.eval_shape(jax.random.key_data, chunk) if _is_key(chunk) else chunk
    size = lanes * math.prod(chunk.shape[1:]) * chunk.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return (
        memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        .view(chunk.dtype)
        .reshape(lanes, *chunk.shape[1:])
    )
