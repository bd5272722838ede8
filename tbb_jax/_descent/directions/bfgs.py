"""A direction corrected by secant pairs and a learnt diagonal. This goes beyond the paper.

H is the limited-memory BFGS matrix of the pairs over H₀ = β·D, in the compact form of Byrd, Nocedal
and Schnabel (1994). A step costs five passes over half of the pairs, and O(m²) besides.
"""

from collections.abc import Callable

import jax

from tbb_jax._descent.directions.ring import Memory
from tbb_jax._jax import stacks, tree
from tbb_jax._jax.tree import Tree

# Where s·y ≤ 0, the next step is this many times as long as the last.
UPHILL_GROWTH = 4
# `pairs="auto"`: up to so many variables, so many pairs.
_AUTO = {1_500: 48, 100_000: 8}
_AUTO_BEYOND = 4


def automatic_pairs(x: Tree, is_stored: bool) -> int:
    """More pairs save evaluations, but each costs passes over two vectors.

    A state that `is_stored` has the pairs of the table however small x is, as checkpoints expect.
    """
    if not isinstance(size := tree.size(x), int):  # Under `jax.export` it may be a symbol.
        return _AUTO_BEYOND
    pairs = next((pairs for most, pairs in _AUTO.items() if size <= most), _AUTO_BEYOND)
    # Few variables need few pairs, but with 8 a valley of five or more can be lost.
    return pairs if is_stored else min(pairs, 8 if size <= 4 else max(16, 2 * size - 8))


def correct(
    memory: Memory,
    grad: Tree,
    scale: jax.Array,
    precondition: Callable[[Tree], Tree] | None = None,
) -> Tree:
    """H·g. With α = R⁻¹Sᵀg and r = H₀(g − Yα), it is

    r + S·R⁻ᵀ(diag(R)·α − Yᵀr).
    """
    steps, changes, inverse, filled = memory.steps, memory.changes, memory.inverse, memory.filled

    def initial(v: Tree) -> Tree:
        if precondition is None:
            return tree.multiply(memory.diagonal, v)
        return tree.as_real(precondition(tree.cast_like(tree.from_real(v, grad), grad)))

    g = tree.as_real(tree.widen(grad))
    alpha = filled(stacks.dots(inverse, filled(stacks.dots(steps, g))))
    r = tree.scale(scale, initial(tree.sub(g, stacks.combine(changes, alpha))))
    gamma = filled(memory.curvatures * memory.ratios * alpha - stacks.dots(changes, r))
    correction = stacks.combine(steps, filled(stacks.combine(inverse, gamma)))
    return tree.from_real(tree.add(r, correction), grad)
