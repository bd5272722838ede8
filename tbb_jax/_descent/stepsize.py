"""The choice of the stepsize: the first step, the rule, the step where s·y ≤ 0, and the bounds."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax import _checks as checks
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import roles, tree
from tbb_jax._jax.tracing import is_traced
from tbb_jax._jax.tree import Tree
from tbb_jax.rules import PAPER, Rule, Secant, Step, geometric_mean
from tbb_jax.rules._adaptive import ABB_MIN_REFRESHED
from tbb_jax.rules._base import stepsize_and_state
from tbb_jax.rules._names import as_rule


def _inverse(length: jax.Array) -> jax.Array:
    """1/length. A zero gradient moves nothing, so any finite step will do there."""
    return 1 / tree.unit_of(length)


def _geometric(pair: Pair, previous: jax.Array) -> jax.Array:
    ss, yy = tree.where(pair.is_zero, (1, 1), (pair.ss, pair.yy))
    return jnp.where(pair.is_zero, previous, pair.ratio * jnp.sqrt(ss / yy))


# Each takes the first direction and its length.
FIRST_STEPS: dict[str, Callable[[Tree, jax.Array], jax.Array]] = {
    "inverse_norm": lambda direction, length: _inverse(length),
    "inverse_max": lambda direction, length: _inverse(tree.max_abs(direction)),
}

# Each takes the pair, the length of the next direction, and the previous stepsize.
UPHILL_STEPS: dict[str, Callable[[Pair, jax.Array, jax.Array], jax.Array]] = {
    "inverse_norm": lambda pair, length, previous: _inverse(length),
    "raydan": lambda pair, length, previous: jnp.clip(_inverse(length), 1, 1e5),
    "previous": lambda pair, length, previous: previous,
    "max": lambda pair, length, previous: jnp.full_like(previous, jnp.inf),
    "geometric": lambda pair, length, previous: _geometric(pair, previous),
}


class Taken(NamedTuple):
    """The fields of a `Step` other than its secant."""

    value: Any
    grad_norm: jax.Array
    stepsize: Any
    backtracked: Any
    grads: tuple[Tree, Tree]  # After the step, and before it.


class StepControl(NamedTuple):
    """A rule with its safeguards: lines 8 to 10 of the paper's Algorithm 2."""

    rule: Any  # A `Rule`, or None until `for_precision`.
    initial_stepsize: ArrayLike | str
    uphill: str
    min_stepsize: ArrayLike
    max_stepsize: ArrayLike

    def for_precision(self, x: Tree) -> "StepControl":
        """With the default rule for these variables, if none was given."""
        if self.rule is not None:
            return self
        return self._replace(rule=PAPER["abb_min"] if tree.is_double(x) else ABB_MIN_REFRESHED)

    def for_pairs(self, pairs: int | str) -> "StepControl":
        """For a quasi-Newton direction, which passes its own step for s·y ≤ 0 as `previous`."""
        default = geometric_mean() if pairs == "all" else PAPER["bb2"]
        rule = default if self.rule is None else self.rule
        return self._replace(rule=rule, uphill="previous")

    def first(self, direction: Tree, length: jax.Array) -> jax.Array:
        if isinstance(self.initial_stepsize, str):
            return self.clip(FIRST_STEPS[self.initial_stepsize](direction, length))
        return self.clip(jnp.asarray(self.initial_stepsize, length.dtype))

    @property
    def sees_steps(self) -> bool:
        return hasattr(self.rule, "propose")

    def init(self, x: Tree) -> Any:
        """The rule's first state, for variables like these."""
        if hasattr(self.rule, "init_vectors"):
            return self.rule.init_vectors(jnp.zeros_like(tree.flat(x)))
        return self.rule.init(tree.scalar_dtype(x))

    def reference(self, rule_state: Any, recent_values: jax.Array) -> jax.Array:
        """The values whose maximum is the reference of the Armijo condition."""
        if not hasattr(self.rule, "reference"):
            return recent_values
        return jnp.full_like(recent_values, self.rule.reference(rule_state, recent_values[-1]))

    def next(
        self, pair: Pair, k: Any, length: Any, previous: Any, rule_state: Any, taken: Any = None
    ) -> tuple[jax.Array, Any, jax.Array]:
        """The step after the k-th, the rule's new state, and whether its own step was replaced.

        `length` is that of the next direction. Only a rule with `propose` needs `taken`.
        """
        convex = (pair.sy > 0) & ~pair.is_zero & pair.is_finite
        # Elsewhere the rule gets a harmless pair, so that no NaN arises, even in a derivative.
        is_passed = pair.is_finite if self.sees_steps else convex
        secant = tree.where(is_passed, pair.secant(k), Secant(1, 1, 1, k))
        if self.sees_steps:
            *scalars, grads = taken
            vectors = map(tree.flat, grads) if hasattr(self.rule, "init_vectors") else ()
            returned = self.rule.propose(Step(secant, *scalars, *vectors), rule_state)
        else:
            returned = self.rule.update(secant, rule_state)
        stepsize, new_state = stepsize_and_state(returned)
        if jnp.ndim(stepsize) != 0:
            raise ValueError(
                f"rule must give one stepsize, got shape {jnp.shape(stepsize)}; "
                "sweep an array of hyperparameters with jax.vmap"
            )
        stepsize = jnp.asarray(stepsize, previous.dtype)

        usable = is_passed & (stepsize > 0) & (stepsize < jnp.inf)
        stepsize = jnp.where(usable, stepsize, UPHILL_STEPS[self.uphill](pair, length, previous))
        new_state = tree.where(is_passed, tree.cast_like(new_state, rule_state), rule_state)
        return self.clip(stepsize), new_state, ~usable

    def check_beside(self, **options: Any) -> None:
        """A rule that stores gradients assumes steps along −g, and an f that does not change."""
        names = [name for name, is_given in options.items() if is_given]
        if names and hasattr(self.rule, "init_vectors"):
            raise ValueError(
                "a rule with init_vectors, such as lmsd, needs plain steps along the gradient, so "
                f"it cannot be combined with {names[0]}"
            )

    def clip(self, stepsize: jax.Array) -> jax.Array:
        dtype = stepsize.dtype
        upper = jnp.minimum(jnp.asarray(self.max_stepsize, dtype), jnp.finfo(dtype).max)
        return jnp.clip(stepsize, jnp.asarray(self.min_stepsize, dtype), upper)


def step_control(
    rule: Rule | str | None,
    initial_stepsize: ArrayLike | str,
    uphill: str,
    min_stepsize: ArrayLike,
    max_stepsize: ArrayLike,
    first_steps: Collection[str] = FIRST_STEPS,
) -> StepControl:
    """Check a user's arguments and bundle them."""
    if isinstance(initial_stepsize, str):
        checks.choice("initial_stepsize", initial_stepsize, first_steps)
    else:
        initial_stepsize = checks.real("initial_stepsize", initial_stepsize, "(0, inf)")
    lower = checks.real("min_stepsize", min_stepsize, "[0, inf)")
    upper = checks.real("max_stepsize", max_stepsize, "(0, inf]")
    known = type(lower) is type(upper) is float or not is_traced(lower, upper)
    if known and float(lower) > float(upper):
        raise ValueError(f"min_stepsize must not exceed max_stepsize, got {lower} and {upper}")
    uphill = checks.choice("uphill", uphill, UPHILL_STEPS)
    rule = None if rule is None else roles.with_static_sizes(as_rule(rule))
    return StepControl(rule, initial_stepsize, uphill, lower, upper)
