"""Limited-memory steepest descent. It uses nothing that a user's rule cannot."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from tbb_jax import _checks as checks
from tbb_jax._jax import tree
from tbb_jax._jax.lanes import if_any_lane
from tbb_jax._jax.pytrees import pytree, static
from tbb_jax.rules._base import Step


class LmsdState(NamedTuple):
    grads: jax.Array  # The last gradients as rows, oldest first,
    stepsizes: jax.Array  # and the steps that were taken from them.
    kept: jax.Array  # How many of the newest are in use.
    sweep: jax.Array  # The steps that are left of it, and then zeros.
    taken: jax.Array  # Checkpoints have this field. Nothing reads it.
    reference: jax.Array  # f where it began.


@pytree
class Lmsd:
    memory: int = static()

    def init_vectors(self, zeros: jax.Array) -> LmsdState:
        steps, none = jnp.zeros(self.memory, zeros.dtype), jnp.int32(0)
        grads = jnp.tile(zeros, (self.memory, 1))
        return LmsdState(grads, steps, kept=none, sweep=steps, taken=none, reference=steps[0])

    def reference(self, state: LmsdState, value: jax.Array) -> jax.Array:
        return jnp.where(state.kept > 0, state.reference.astype(value.dtype), value)

    def propose(self, step: Step, state: LmsdState) -> tuple[jax.Array, LmsdState]:
        grads = jnp.concatenate([state.grads[1:], step.previous_grad[None]])
        stepsizes = jnp.append(state.stepsizes[1:], step.stepsize)
        kept = jnp.minimum(state.kept + 1, self.memory)
        has_risen = step.grad_norm >= tree.norm(step.previous_grad)
        ends = (state.sweep[0] == 0) | step.backtracked | has_risen
        fresh = if_any_lane(
            ends, lambda: _sweep(grads, stepsizes, kept, step.grad), lambda: state.sweep
        )
        sweep = jnp.where(ends, fresh, state.sweep)
        kept = jnp.where(ends, jnp.maximum((sweep > 0).sum(dtype=kept.dtype), 1), kept)
        reference = jnp.where(ends, step.value.astype(grads.dtype), state.reference)
        remaining = jnp.pad(sweep[1:], (0, 1))
        return sweep[0], LmsdState(grads, stepsizes, kept, remaining, state.taken, reference)


def lmsd(memory: int = 5) -> Any:
    """Limited-memory steepest descent, of Fletcher (2012), as Ferrandi and Hochstenbach run it.

    With G = Q·R the last `memory` gradients, βᵢ the steps taken from them and r = Qᵀg,

        T = [R r]·J·R⁻¹,   Jᵢᵢ = 1/βᵢ,   Jᵢ₊₁,ᵢ = −1/βᵢ,

    is made symmetric from its lower triangle. A sweep takes the steps 1/θ for its positive
    eigenvalues θ, shortest first, and searches against f at the sweep's start. It ends early after
    a backtrack or a rise of ‖g‖. As many old gradients are kept as the new sweep has steps. The
    steps must go along the gradient, so it takes no pairs, bounds, penalty, preconditioner or
    constraints.

    >>> import tbb_jax
    >>> A = jnp.diag(jnp.tile(jnp.array([1.0, 3.0, 9.0]), 10))
    >>> print(tbb_jax.solve_quadratic(A, jnp.ones(30), rule=lmsd(), tol=1e-4).num_steps < 12)
    True
    """
    return Lmsd(checks.integer("memory", memory, least=1))


def _sweep(grads: jax.Array, stepsizes: jax.Array, count: jax.Array, grad: jax.Array) -> jax.Array:
    """The inverse Ritz values in rising order, and then zeros.

    Shapes cannot change, so a gradient that is not used keeps its row and column: those of the
    identity in the factor, and a negative eigenvalue in T, which gives no step.
    """
    m, both = len(grads), jnp.concatenate([grads, grad[None]])
    lengths = jax.vmap(tree.norm)(both)
    columns = both / tree.unit_of(lengths)[:, None]
    gram, places = tree.matmul(columns, columns.T), jnp.arange(m, dtype=count.dtype)
    used = places >= m - jnp.minimum(count, _independent(jax.lax.stop_gradient(gram[:m, :m])))
    identity, pairs = jnp.eye(m, dtype=gram.dtype), used[:, None] & used[None]

    lower = jnp.linalg.cholesky(jnp.where(pairs, gram[:m, :m], identity))
    r = solve_triangular(lower, jnp.where(used, gram[:m, m], 0), lower=True)
    rows = jnp.concatenate([lower, r[None]]) * lengths[:, None]  # [R r]ᵀ
    changes = (rows[:-1] - rows[1:]) / tree.unit_of(stepsizes * lengths[:m])[:, None]
    # Solving for Tᵀ makes the lower triangle of T the upper one here.
    upper = jnp.triu(solve_triangular(lower, jnp.where(used[:, None], changes, 0), lower=True))
    unused = -identity * (1 + places.astype(gram.dtype))[None]  # Distinct, for the derivative.
    ritz = jnp.linalg.eigvalsh(jnp.where(pairs, upper + jnp.triu(upper, 1).T, unused))[::-1]
    return tree.divide(jnp.ones_like(ritz), ritz)


def _independent(gram: jax.Array) -> jax.Array:
    """How many of the newest gradients have a Cholesky factor that is more than rounding."""
    count, is_sound = jnp.int32(0), jnp.array(True)
    for _ in range(len(gram)):
        pivot, row = gram[-1, -1], gram[-1, :-1]
        is_sound &= pivot > 100 * jnp.finfo(gram.dtype).eps
        count += is_sound.astype(jnp.int32)
        gram = gram[:-1, :-1] - row[:, None] * row[None] / jnp.where(is_sound, pivot, jnp.inf)
    return count
