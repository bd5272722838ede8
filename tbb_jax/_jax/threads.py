"""How many threads to start, and how to give them the caller's JAX settings."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.experimental

T = TypeVar("T")

_CGROUP = Path("/sys/fs/cgroup")
# A container's CPU time and the period that it is given for, under cgroup v2 and v1.
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])
# Those that decide what a callback is given, and what it computes with `jax.numpy`.
_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def cores() -> int:
    """The cores that this process may run on, or its container's quota if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError):
            quota, period = " ".join((_CGROUP / name).read_text() for name in names).split()
            if quota.isdigit():  # No limit is "max" or "-1".
                return min(count or 1, math.ceil(int(quota) / int(period)))
    return count or 1


def with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """A setting made by `with` holds in one thread alone. This takes it along to any other."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def call(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                home = jax if hasattr(jax, name) else jax.experimental  # In the oldest JAX.
                stack.enter_context(getattr(home, name)(value))
            return function(*args)

    return call
