"""What only stored data needs. A pickle names each class by the module that it had then."""

import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._geometry.quasi_newton import Cache
from tbb_jax._method.ring import Memory
from tbb_jax._result import History, Result, Status
from tbb_jax._stopping.stall import Stall
from tbb_jax._stopping.watch import Start, Watch


class Audit(NamedTuple):
    """Checkpoints of `Minimizer` look for these fields. Nothing reads them."""

    probes: jax.Array
    distance: jax.Array
    stepsize: jax.Array
    bar: jax.Array
    noise: jax.Array
    last_idle: jax.Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Audit":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return cls(count, zero, zero, zero, zero, count)


_FORMER_HOMES: dict[str, list[type]] = {
    "tbb_jax._geometry.corrected": [Cache],
    "tbb_jax._loops.audit": [Audit],
    "tbb_jax._loops.settling": [Start],
    "tbb_jax._loops.stall": [Stall],
    "tbb_jax._loops.stopping": [Watch],
    "tbb_jax._method.bfgs": [Memory],
    "tbb_jax._solvers.result": [History, Result, Status],
}


def restore_former_homes() -> None:
    """Call this once the package's own modules are imported."""
    for name, classes in _FORMER_HOMES.items():
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({cls.__name__: cls for cls in classes})
