"""A batch on every core. XLA runs a loop on one, so chunks of the lanes go to several threads."""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from tbb_jax import _checks as checks
from tbb_jax._jax import threads, tracing
from tbb_jax._running.chunks import Arguments, Outputs, has_sparse

_MOST_LANES, _MOST_BYTES = 1024, 2**26  # Of one chunk on a CPU.


def batched(
    solve: Callable, in_axes: Any = 0, *, progress: bool = False, workers: int | None = None
) -> Callable:
    """What `jax.jit(jax.vmap(solve, in_axes))` gives, on every core or device.

    The lanes run in chunks of one shape, so another number of lanes in a large batch compiles
    nothing. Arguments may be NumPy arrays or memory maps, of which only the chunks in flight are
    read. Under `jit`, `vmap` or `grad` it is plain `vmap`. A batch that chunks would change, such
    as one on a mesh, runs in one call. So does one that fits the memory of a lone accelerator.

    Args:
        solve: Any function that `jax.vmap` takes.
        in_axes: As in `jax.vmap`.
        progress: Whether to show the lanes that are done, and the time that is left.
        workers: How many chunks run at once. None is one for each device if there are several, and
            otherwise one for each core that this process may use.

    >>> import numpy as np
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
        batch = Arguments((args, keywords), (in_axes, 0))
        programs = _Programs(jitted, batch)
        plan = _plan(programs, batch, workers) if _may_be_cut(batch) else None
        if plan is None or not _may_be_joined(programs.traced(plan.size, plan.devices[0])):
            return jitted(*args, **keywords)
        return _run(programs, batch, plan, progress)

    return call


class _Plan(NamedTuple):
    size: int  # The lanes of a chunk: a power of two, so that few sizes compile.
    workers: int
    devices: list  # [None] is the default device.


class _Programs:
    """The function for a chunk of some size on some device. JAX caches them from call to call."""

    def __init__(self, jitted: Any, batch: Arguments) -> None:
        self._jitted, self._batch = jitted, batch
        self._traced: dict = {}
        self._compiled: dict = {}

    def traced(self, size: int, device: Any) -> Any:
        if (size, device) not in self._traced:
            args, keywords = self._batch.chunk_types(size, device)
            self._traced[size, device] = self._jitted.trace(*args, **keywords)
        return self._traced[size, device]

    def compiled(self, size: int, device: Any) -> Any:
        if (size, device) not in self._compiled:
            self._compiled[size, device] = self.traced(size, device).lower().compile()
        return self._compiled[size, device]


def _may_be_cut(batch: Arguments) -> bool:
    has_mesh = len(batch.devices) > 1 or not jax.sharding.get_abstract_mesh().empty
    # Only `jit` itself runs a function again without compiling, to find the line at fault.
    switches = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
    is_debugging = any(getattr(jax.config, name) for name in switches)
    return batch.lanes > 0 and not (has_mesh or is_debugging or batch.has_sparse_lanes)


def _may_be_joined(traced: Any) -> bool:
    return not (has_sparse(traced.out_info) or tracing.draws_by_batch(traced.jaxpr))


def _plan(programs: _Programs, batch: Arguments, workers: int | None) -> _Plan | None:
    """How to cut the batch, or None if it should run in one call."""
    devices: list = jax.local_devices(backend=batch.home and batch.home.platform)
    if len(devices) == 1 or jax.default_device.value is not None:
        devices = [batch.home]
    most = min(_MOST_LANES, _MOST_BYTES // max(batch.lane_bytes, 1))
    if (free_bytes := _free_bytes(devices[0])) is None:
        workers = workers or (len(devices) if len(devices) > 1 else threads.cores())
    else:
        workers, size = workers or len(devices), max(min(batch.lanes, most), 1)
        fitting = size * free_bytes // _bytes(programs.compiled(size, devices[0]))
        if workers == 1 and fitting >= batch.lanes:
            return None
        # The size is rounded up, and up to three chunks for each worker are in flight.
        most = fitting * len(devices) // (8 * workers)
    most = min(most, -(-batch.lanes // workers))
    return _Plan(2 ** math.ceil(math.log2(max(most, 1))), workers, devices)


def _free_bytes(device: Any) -> int | None:
    """The free memory of an accelerator. A CPU gives no such figure."""
    stats = (device or jax.device_put(0).device).memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None


def _bytes(compiled: Any) -> int:
    memory, parts = compiled.memory_analysis(), ("argument", "output", "temp")
    return max(sum(getattr(memory, f"{part}_size_in_bytes", 0) for part in parts), 1)


def _run(programs: _Programs, batch: Arguments, plan: _Plan, progress: bool) -> Any:
    from tqdm import tqdm

    @threads.with_current_settings
    def work(program: Callable, start: int, args: tuple, keywords: dict) -> int:
        outputs.write(start, program(*args, **keywords))
        return min(plan.size, batch.lanes - start)

    first = programs.traced(plan.size, plan.devices[0])
    outputs, pool = Outputs(batch.lanes, first.out_info), ThreadPoolExecutor(plan.workers)
    pending: collections.deque[Future] = collections.deque()
    try:
        with tqdm(total=batch.lanes, desc="tbb_jax", unit=" lanes", disable=not progress) as bar:
            for start, device in zip(
                range(0, batch.lanes, plan.size), itertools.cycle(plan.devices)
            ):
                # Lanes that fill up the last chunk would repeat a side effect.
                size = min(plan.size, batch.lanes - start) if first.jaxpr.effects else plan.size
                program, chunk = programs.compiled(size, device), batch.chunk(start, size, device)
                pending.append(pool.submit(work, program, start, *chunk))
                if len(pending) > 2 * plan.workers:
                    bar.update(pending.popleft().result())
            for future in pending:
                bar.update(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return outputs.on(batch.home)
