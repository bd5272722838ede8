"""The order of the probes: off bounds, the perturbations, single variables, a valley, a plateau.

The lanes of a `vmap` may be at different stages. So each probe updates the state of every stage,
and a flag says whether it belongs to that stage.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tbb_jax._descent.directions.base import weighted
from tbb_jax._descent.stopping import plateau, probes
from tbb_jax._descent.stopping.plateau import Plateau
from tbb_jax._descent.stopping.probes import (
    ConjugateGradients,
    DecreaseBounds,
    Perturbations,
    ProbePair,
)
from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.tree import Tree

_SINGLE_PROBES = 6


class Stage(enum.IntEnum):
    """Each is the number of its first probe."""

    BOUNDS = -1
    SHORT_PERTURBATION = 0
    LONG_PERTURBATION = 1
    SINGLE_VARIABLES = 2
    VALLEY = SINGLE_VARIABLES + _SINGLE_PROBES
    PLATEAU = VALLEY + probes.MOST_VALLEY_VARIABLES + probes.SPARE_VALLEY_PROBES
    DONE = PLATEAU + plateau.MOST_PROBES


class Findings(NamedTuple):
    """What the probes have shown so far. All scalars are floats, so that one kernel makes them."""

    perturbations: Perturbations
    bounds: DecreaseBounds
    valley: ConjugateGradients | None
    plateau: Plateau | None
    grad_off_bounds: Tree  # None without a box.
    number: jax.Array  # Of the next probe.
    unit: jax.Array  # ‖g‖. Were it a constant of the loop, XLA would store all that it gives.
    tolerance: jax.Array  # Δ, in that unit.
    evaluations: jax.Array
    # 0 unless f can decrease. Then the perturbation's curvature over that of the descent direction.
    condition: jax.Array

    def is_at(self, first: Stage, last: Stage | None = None) -> jax.Array:
        """Whether the next probe belongs to this stage, or to one up to the `last`."""
        end = min(stage for stage in Stage if stage > (first if last is None else last))
        return (self.number >= first.value) & (self.number < end.value)

    def is_last_of(self, stage: Stage, count: ArrayLike) -> jax.Array:
        return self.number >= jnp.asarray(stage.value + count - 1, self.number.dtype)

    def skip_to(self, stage: Stage, condition: jax.Array) -> "Findings":
        return self._replace(number=jnp.where(condition, stage.value, self.number))


def is_unfinished(found: Findings) -> jax.Array:
    return found.number < Stage.DONE.value


class Probing(NamedTuple):
    """A point, and what is to be found out about it."""

    at: Position
    origin: Start
    x0: Tree
    size: Any  # The number of variables, without any padding.
    is_wanted: jax.Array  # False in the lanes that have not paused.
    tests_rounding: jax.Array
    is_thorough: jax.Array  # Whether to go on after g has proved to be more than rounding error.

    def start(self) -> Findings:
        x, unit = tree.widen(self.at.point.x), tree.unit_of(self.at.norm)
        zero, verifies = jnp.zeros_like(unit), self.at.policy.verifies_minimum
        g = probes.scaled_gradient(self.at, unit, *self.at.point[:2])
        g1, gx = tree.dots((g, None), weighted(g, x))
        delta = self.at.tolerated_decrease(self.origin, unit * g1, unit * gx)
        delta = jnp.maximum(delta / unit, jnp.finfo(delta.dtype).tiny)
        found = Findings(
            perturbations=Perturbations.start(self.at.point.x, delta, gx),
            bounds=DecreaseBounds.unknown(x, zero),
            valley=ConjugateGradients.start(x) if verifies else None,
            plateau=Plateau.unknown(self.at, zero) if verifies else None,
            grad_off_bounds=None,
            number=zero,
            unit=unit,
            tolerance=delta,
            evaluations=zero,
            condition=zero,
        )
        found = self._at_perturbations(found)
        if self.at.geometry.plain_box is not None and verifies:
            is_due = tree.max_abs(probes.step_off_bounds(self.at, self.origin)) > 0
            found = found._replace(grad_off_bounds=tree.zeros_like(self.at.point.grad))
            found = found.skip_to(Stage.BOUNDS, is_due)
        found = found.skip_to(Stage.DONE, ~self.is_wanted)
        return tracing.vary_like(found, x, found.number)

    def point(self, found: Findings) -> Tree:
        """Where the next probe evaluates the gradient. A lane that has finished stays at x."""
        x, g = self.at.point.x, probes.scaled_gradient(self.at, found.unit, *self.at.point[:2])
        lengths = found.perturbations.lengths(x, g, found.is_at(Stage.LONG_PERTURBATION))
        lengths = tree.where(found.is_at(Stage.SINGLE_VARIABLES), found.bounds.lengths(g), lengths)
        lengths = tree.zero_unless(is_unfinished(found), lengths)
        step = jax.tree.map(_downhill, x, g, self.at.point.grad, lengths)
        if found.valley is not None:
            step = tree.where(found.is_at(Stage.VALLEY), found.valley.step, step)
        if found.grad_off_bounds is not None:
            inward = probes.step_off_bounds(self.at, self.origin)
            step = tree.where(found.is_at(Stage.BOUNDS), inward, step)
        end = tree.cast_like(tree.add(tree.widen(x), step), x)
        if found.plateau is not None:
            end = tree.where(found.is_at(Stage.PLATEAU), found.plateau.point(self.at, self.x0), end)
        return self.at.geometry.enter(end)

    def update(self, found: Findings, end: Tree, value: jax.Array, grad: Tree) -> Findings:
        found = found._replace(evaluations=found.evaluations + 1)
        pair = ProbePair.of(self.at, found.unit, found.tolerance, end, grad)
        size = (abs(self.at.value) + self.origin.value - self.at.value).astype(found.unit.dtype)
        is_perturbation = found.is_at(Stage.SHORT_PERTURBATION, Stage.LONG_PERTURBATION)
        is_too_long = is_perturbation & pair.is_too_long(size / found.unit)
        usual = self._update_from_pair(found, pair, is_too_long)
        if found.plateau is not None:
            usual = self._with_plateau(found, usual, pair, end, value, grad)
        shorter, can_shorten = found.perturbations.shortened(end)
        again = self._at_perturbations(found._replace(perturbations=shorter))
        usual = tree.where(is_too_long & can_shorten, again, usual)
        if found.grad_off_bounds is None:
            return usual
        slopes = probes.gradient_off_bounds(tree.sub(end, self.at.point.x), grad)
        off_bounds = self._at_perturbations(found._replace(grad_off_bounds=slopes))
        off_bounds = off_bounds.skip_to(Stage.DONE, tree.max_abs(slopes) > 0)
        return tree.where(found.is_at(Stage.BOUNDS), off_bounds, usual)

    def _at_perturbations(self, found: Findings) -> Findings:
        """The short one serves only to tell rounding error from a kink."""
        found = found.skip_to(Stage.LONG_PERTURBATION, jnp.array(True))
        return found.skip_to(Stage.SHORT_PERTURBATION, self.tests_rounding)

    def _update_from_pair(self, old: Findings, pair: ProbePair, is_too_long: jax.Array) -> Findings:
        is_long, is_single = old.is_at(Stage.LONG_PERTURBATION), old.is_at(Stage.SINGLE_VARIABLES)
        perturbations = old.perturbations.update(pair, is_long)
        can_decrease = is_single & pair.keeps_half_its_slope
        is_later = ~old.is_at(Stage.BOUNDS, Stage.SINGLE_VARIABLES)
        bounds, total = old.bounds.update(pair, skip=can_decrease | is_later | is_too_long)
        # A probe that lowers ΣG by less than 1% is the last of its stage.
        is_last = (bounds.factor < 1.01 * old.bounds.factor) & ~pair.overshoots
        is_last |= old.is_last_of(Stage.SINGLE_VARIABLES, _SINGLE_PROBES)
        is_done = singles_pass = (is_long | is_single) & (total <= 2) | is_single & is_last
        found = old._replace(perturbations=perturbations, bounds=bounds)

        sy = jnp.maximum(pair.sy, -(tree.eps(pair.x) ** 0.5) * pair.gs)
        if old.valley is not None:
            in_valley = old.is_at(Stage.VALLEY)
            least = self.at.tolerated_along_valley(self.origin) / old.unit
            least, along = jnp.maximum(least, pair.tolerance), jnp.where(in_valley, abs(pair.sy), 0)
            energy = perturbations.abs_sy
            valley, goes_on = old.valley.update(pair, along, bounds.each, energy, least)
            goes_on &= ~old.is_last_of(Stage.VALLEY, self.size + probes.SPARE_VALLEY_PROBES)
            # An exact step along s would decrease f by (gᵀs)²/(2·sᵀy).
            can_decrease |= (pair.gs < 0) & (tree.divide(pair.gs, along) * pair.gs / 2 > least)
            found, sy = found._replace(valley=valley), jnp.where(in_valley, along, sy)
            is_done = (singles_pass | in_valley) & ~goes_on

        exceeds_rounding = is_long & self.tests_rounding & (perturbations.is_rounding == 0)
        condition = jnp.fmax(perturbations.curvature * tree.divide(pair.ss, sy), 1)
        each = tree.where(can_decrease, tree.zero_where(pair.has_changed, bounds.each), bounds.each)
        found = found._replace(
            bounds=bounds._replace(each=each),
            number=old.number + 1,
            condition=jnp.where(can_decrease, condition, old.condition),
        ).skip_to(Stage.VALLEY, singles_pass)
        found = found.skip_to(Stage.DONE if old.plateau is None else Stage.PLATEAU, is_done)
        return found.skip_to(Stage.DONE, can_decrease | exceeds_rounding & ~self.is_thorough)

    def _with_plateau(
        self, old: Findings, new: Findings, pair: ProbePair, end: Tree, value: Any, grad: Tree
    ) -> Findings:
        """The long perturbation shows which variables are flat. Only those need this stage."""
        at, last = self.at, old.plateau
        assert last is not None
        least = plateau.visible_change(at, old.unit * old.tolerance)
        least = jnp.maximum(least, at.tolerated_along_valley(self.origin))
        flat = plateau.flat_variables(at, self.x0, least, end, grad)
        flat = tree.where(old.is_at(Stage.LONG_PERTURBATION), flat, last.is_flat)
        ones = jax.tree.map(lambda flag: flag.astype(least.dtype), flat)
        count, _ = tree.dots((ones, None), (ones, ones))  # A lone sum takes three kernels.
        # After a warm start every variable is flat, since none has come far.
        is_due = (count > 0) & (self.origin.value - at.value > least)
        new = new.skip_to(Stage.DONE, new.is_at(Stage.PLATEAU) & ~is_due)

        tried, goes_on = last.update(at, pair, old.unit, at.geometry.penalised(value, end), grad)
        back = old._replace(plateau=tried, number=old.number + 1).skip_to(Stage.DONE, ~goes_on)
        new = new._replace(plateau=last._replace(is_flat=flat))
        return tree.where(old.is_at(Stage.PLATEAU), back, new)

    def stepsizes(self, found: Findings) -> Tree:
        """One for each variable, with which a step along −g lowered f. Otherwise zeros.

        They are zeros too just after a steep step, which leaves all stepsizes too short alike.
        """
        before = self.at.recent_values[-2:][0]
        was_steep = before - self.at.value > abs(self.at.value)
        g = probes.scaled_gradient(self.at, found.unit, *self.at.point[:2])
        lengths = tree.zero_unless((found.condition > 0) & ~was_steep, found.bounds.lengths(g))
        slopes = tree.scale(found.unit, jax.tree.map(jnp.abs, g))
        return jax.tree.map(tree.divide, lengths, slopes)


def _downhill(x: jax.Array, g: jax.Array, grad: jax.Array, length: jax.Array) -> jax.Array:
    """A variable with no slope at all moves too, which tells a minimum from a plateau."""
    length = jnp.minimum(length, jnp.finfo(x.dtype).max.astype(length.dtype) / 4)
    return -length.astype(g.dtype) * jnp.where(grad == 0, 1, jnp.sign(g))
