"""A direction corrected by secant pairs and a learnt diagonal. This goes beyond the paper.

H is the BFGS matrix of the pairs over H₀ = β·D. `ring.py` keeps the last few, in the compact form
of Byrd, Nocedal and Schnabel (1994), and `two_matrices.py` keeps all.
"""

from collections.abc import Callable

import jax

from tbb_jax._descent.directions.ring import Memory
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree

# Where s·y ≤ 0, the next step is this many times as long as the last.
UPHILL_GROWTH = 4
# `pairs="auto"`: up to so many variables, so many pairs.
_AUTO = {1_500: 48, 100_000: 8}
_AUTO_BEYOND = 4


def automatic_pairs(x: Tree) -> int:
    """More pairs save evaluations, but each costs passes over two vectors."""
    if not isinstance(size := tree.size(x), int):  # Under `jax.export` it may be a symbol.
        return _AUTO_BEYOND
    return next((pairs for most, pairs in _AUTO.items() if size <= most), _AUTO_BEYOND)


def correct(
    memory: Memory, grad: Tree, scale: jax.Array, precondition: Callable | None = None
) -> Tree:
    """H·g."""

    def initial(v: Tree) -> Tree:
        if precondition is None:
            return tree.scale(scale, tree.multiply(memory.diagonal, v))
        image = precondition(tree.cast_like(tree.from_real(v, grad), grad))
        return tree.scale(scale, tree.as_real(image))

    return tree.from_real(memory.times(tree.as_real(tree.widen(grad)), initial), grad)
