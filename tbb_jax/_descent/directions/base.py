"""The interface between Algorithm 2 and its direction, which an option replaces as a whole."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.line_search import Search
from tbb_jax._descent.pair import Pair
from tbb_jax._jax import tree
from tbb_jax._jax.tree import Tree
from tbb_jax._sets import gradient_mapping


class Point(NamedTuple):
    x: Tree
    grad: Tree
    grad_norm: jax.Array  # The norm in the stopping test. Not finite if the gradient is not.
    cache: Any = ()  # Whatever else the geometry keeps.


class Move(NamedTuple):
    """A trial point, and the inner products of the step s to it."""

    point: Point
    slope: jax.Array  # g·s
    pair: Pair
    step_norm: jax.Array  # ‖s‖
    x_size: jax.Array  # Σ|gᵢ·xᵢ|/‖g‖: about ‖x‖, but over the variables that are moving.
    extras: Any = ()  # For `Geometry.advance`.


class Trial(NamedTuple):
    """A move, and the line search's verdict on it."""

    move: Move
    value: jax.Array
    rise: jax.Array  # f(x + s) − f(x)
    first: jax.Array  # Whether the step is as the rule proposed it.
    accepted: jax.Array
    rejected: jax.Array
    exhausted: jax.Array  # Whether the search can shorten the step no more.
    unchanged: jax.Array  # Whether f and its gradient are exactly as they were.
    finite: jax.Array
    shorter: jax.Array  # The next stepsize, unless the trial was accepted.


class StepOutcome(NamedTuple):
    """In a lane that is not active, a trial is neither accepted nor rejected."""

    accepted: jax.Array
    rejected: jax.Array
    proposed: jax.Array
    stepsize: jax.Array
    rise: jax.Array  # f(x + s) − f(x),
    rounding: jax.Array  # and how much of it may be rounding error.


class Geometry(abc.ABC):
    """A pytree whose leaves are the numbers that define it."""

    has_metric = False  # Whether the direction is scaled for each variable.

    @abc.abstractmethod
    def point(self, x: Tree, grad: Tree) -> Point:
        """The point with its norms, and with no curvature from earlier steps."""

    def resumed(self, old: Point, x: Tree, grad: Tree) -> Point:
        """The same after f has changed a little, with what `old` has learnt of its curvature."""
        return self.point(x, grad)

    def restarted(self, old: Point, x: Tree, grad: Tree) -> Point:
        """What `point` gives, in the large arrays of `old` where that spares memory."""
        return self.point(x, grad)

    @abc.abstractmethod
    def direction(self, point: Point) -> tuple[Tree, jax.Array]:
        """The direction that a stepsize multiplies, and its length."""

    @abc.abstractmethod
    def trial(self, point: Point, proposed: jax.Array, stepsize: jax.Array) -> Tree:
        """The x to try, once the search has shortened the proposed step to `stepsize`."""

    @abc.abstractmethod
    def move(self, old: Point, stepsize: jax.Array, x: Tree, grad: Tree) -> Move: ...

    def shorten(
        self, search: Search, stepsize: jax.Array, rise: jax.Array, slope: jax.Array
    ) -> jax.Array:
        return search.shorten(stepsize)

    def advance(
        self, old: Point, move: Move, outcome: StepOutcome
    ) -> tuple[Point, Pair, jax.Array]:
        """The point after a trial, the pair for the rule, and the previous stepsize."""
        return tree.where(outcome.accepted, move.point, old), move.pair, outcome.stepsize

    def raise_stepsizes(
        self, point: Point, stepsize: jax.Array, own: Tree
    ) -> tuple[Point, ArrayLike]:
        """Raise each variable's stepsize to its `own`, if it can. Also says whether any rose."""
        return point, False

    def length(self, point: Point) -> jax.Array:
        return self.direction(point)[1]

    def residual_near(self, point: Point, stepsize: jax.Array) -> Callable[[Tree, Tree], Tree]:
        """(x, g) -> the part of g that x could follow, which is zero at a solution."""
        return lambda x, grad: grad

    def stationarity(self, point: Point, stepsize: jax.Array) -> jax.Array:
        """The norm of that residual. Unlike ‖x − P(x − g)‖, it is in proportion to f."""
        return point.grad_norm

    def speed(self, point: Point, stationarity: jax.Array) -> jax.Array:
        """How far a short step from here moves x, for each unit of stepsize."""
        return self.length(point)

    def ascends(self, point: Point) -> jax.Array | bool:
        """True where a preconditioner proves not to be positive definite."""
        return False

    def enter(self, x: Tree) -> Tree:
        """A feasible start."""
        return x

    def penalised(self, value: jax.Array, x: Tree) -> jax.Array:
        return value

    @property
    def prox(self) -> Callable[[Tree, jax.Array], Tree] | None:
        """The P for which a solution has x = P(x − λ·g, λ), unless that is the identity."""
        return None

    @property
    def plain_box(self) -> Any:
        """The `Box`, if P does no more than project on one."""
        return None

    @property
    def preconditioner(self) -> Callable[[Tree], Tree] | None:
        return None


def norm_from(square: jax.Array, unit: jax.Array, one_norm: jax.Array) -> jax.Array:
    """unit·√square, or the 1-norm if the gradient has shrunk so much that the square underflows."""
    return jnp.where(square < jnp.finfo(square.dtype).tiny, one_norm, unit * jnp.sqrt(square))


def length_of(vector: Tree) -> jax.Array:
    """A norm that compiles quickly. Only the paper's runs need the exact order of its sum."""
    return tree.norm(vector, reproducible=False)


def weighted(grad: Tree, x: Tree) -> tuple[Tree, None]:
    """Σ|gᵢ·xᵢ|, as a term for `tree.dots`."""
    return tree.multiply(grad, tree.widen(x)), None


def size_from(total: jax.Array, square: jax.Array) -> jax.Array:
    """`Move.x_size`, from that sum and g·g. Zero if either is out of range."""
    return tree.divide(jnp.where(total < jnp.inf, total, 0), jnp.sqrt(square))


def mapping_near(prox: Callable, x: Tree, grad: Tree, most: Any) -> Callable[[Tree, Tree], Tree]:
    """The gradient mapping, for a λ up to `most` that moves this x by no more than its length."""
    longest = tree.unit_of(length_of(x)) / tree.unit_of(length_of(grad))
    stepsize = jnp.minimum(tree.unit_of(most), longest)
    return lambda x, grad: gradient_mapping(prox, x, grad, stepsize)
