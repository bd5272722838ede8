"""A small problem as one vector of one of a few lengths, so that problems share compiled code.

The added residuals are zero. So are the added variables, which do not act on the function.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._inputs import vectors
from tbb_jax._jax import staging
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import Box

# `minimize` works otherwise above 1, 12 and 32 variables, so padding must not pass those.
_VARIABLES = 1, 4, 8, 12, 20, 32
MOST_PADDED = _VARIABLES[-1]
_RESIDUALS = 128, 256, 512, 1024
_MOST_ENTRIES = 2**18  # Of a Jacobian. With more, the added rows would cost more than compiling.


def num_variables(n: int) -> int:
    return next((length for length in _VARIABLES if n <= length), n)


def jacobian_shape(n: int, m: int) -> tuple[int, int]:
    """The numbers of variables and of residuals after padding."""
    if m <= _RESIDUALS[-1] and n <= MOST_PADDED:
        return num_variables(n), next(length for length in _RESIDUALS if m <= length)
    step = 2 ** max(m.bit_length() - 4, 0)  # This adds an eighth at most.
    return n, math.ceil(m / step) * step if n * m <= _MOST_ENTRIES else m


@dataclasses.dataclass(frozen=True)
class OneVector:
    """The way between a real pytree and a vector of this length.

    Outside a trace it works in NumPy, since each new tree would otherwise compile.
    """

    structure: Any
    shapes: list[tuple[int, ...]]
    dtypes: list[np.dtype]
    length: int

    @classmethod
    def of(cls, x: Tree, length: int) -> "OneVector":
        leaves, structure = jax.tree.flatten(x)
        kinds, default = list(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
        dtypes = [default if kind.dtype.kind in "iub" else kind.dtype for kind in kinds]
        return cls(structure, [kind.shape for kind in kinds], dtypes, length)

    @property
    def size(self) -> int:
        """Without the padding."""
        return sum(map(math.prod, self.shapes))

    def join(self, x: Tree) -> Any:
        """The leaves need only broadcast to those of the model."""
        leaves = self.structure.flatten_up_to(x)
        dtype = np.float64 if np.float64 in self.dtypes else np.float32
        xp: Any = np if vectors.is_known(leaves) else jnp
        with np.errstate(over="ignore"):
            parts = [
                xp.full(shape, leaf, own).ravel()
                for leaf, own, shape in zip(leaves, self.dtypes, self.shapes, strict=True)
            ]
        return xp.concatenate([*parts, np.zeros(self.length - self.size, dtype)], dtype=dtype)

    def part(self, vector: Any) -> Tree:
        ends = [*itertools.accumulate(map(math.prod, self.shapes))]
        if vectors.is_known(vector):
            vector = np.asarray(vector)
            parts = [vector[start:end] for start, end in itertools.pairwise([0, *ends])]
        else:  # Its derivative is one kernel, where each slice would have its own.
            parts = jnp.split(vector, ends)[:-1]
        each = zip(parts, self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten([v.reshape(shape).astype(own) for v, shape, own in each])

    def join_box(self, box: Box | None) -> Box | None:
        return None if box is None else Box(*map(self.join, box))

    def for_user(self, result: Any) -> Any:
        """The result, with pytrees for its vectors and without the padding."""
        names = [name for name in ("x", "grad", "standard_errors") if hasattr(result, name)]
        fields, n = {name: self.part(getattr(result, name)) for name in names}, self.size
        if hasattr(result, "covariance"):
            fields["covariance"] = np.asarray(result.covariance)[:n, :n]
            fields["_flags"] = np.asarray(result._flags)[:n]
        return dataclasses.replace(result, **staging.placed_beside(fields, result.value))
