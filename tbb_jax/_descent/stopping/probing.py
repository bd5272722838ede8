"""The one loop that asks in turn about bounds, rounding, single entries and a valley.

Lanes of a `vmap` may be at different stages, so every part sees every probe, and is told whether
it was its own.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tbb_jax._descent.stopping import entries, one_sided, sample, tolerance, valley
from tbb_jax._descent.stopping.entries import Entries
from tbb_jax._descent.stopping.rounding import Perturbations
from tbb_jax._descent.stopping.sample import Sample
from tbb_jax._descent.stopping.state import Position, Start
from tbb_jax._descent.stopping.valley import Valley
from tbb_jax._jax import packing, tracing, tree
from tbb_jax._jax.lanes import over_lanes
from tbb_jax._jax.tree import Tree

_ENTRY_PROBES = 6


class Stage(enum.IntEnum):
    """The probes come in this order. Each stage is the number of its first."""

    BOUNDS = -1
    SHORT_PERTURBATION = 0
    LONG_PERTURBATION = 1
    ENTRIES = 2
    VALLEY = ENTRIES + _ENTRY_PROBES
    DONE = VALLEY + valley.MOST_VARIABLES + valley.SPARE_PROBES


class ProbeState(NamedTuple):
    """What the probes have shown so far. All scalars are floats, so that one kernel makes them."""

    perturbations: Perturbations
    entries: Entries
    valley: Valley | None
    one_sided_grad: Tree  # The slopes behind bounds, or None without a box.
    number: jax.Array  # Of the next probe.
    unit: jax.Array  # ‖g‖. Were it a constant of the loop, XLA would store all that it gives.
    evaluations: jax.Array
    spread: jax.Array  # The perturbation's curvature over that along which f can fall, or 0.

    def is_at(self, first: Stage, last: Stage | None = None) -> jax.Array:
        """Whether the next probe belongs to this stage, or to one up to the `last`."""
        end = min(stage for stage in Stage if stage > (first if last is None else last))
        return (self.number >= first.value) & (self.number < end.value)

    def is_last_of(self, stage: Stage, count: int) -> jax.Array:
        return self.number >= stage.value + count - 1

    def skip_to(self, stage: Stage, condition: jax.Array) -> "ProbeState":
        return self._replace(number=jnp.where(condition, stage.value, self.number))

    @property
    def is_open(self) -> jax.Array:
        return self.number < Stage.DONE.value


class Probe(NamedTuple):
    """A point, and what is to be found out about it."""

    at: Position
    origin: Start
    asked: jax.Array
    about_rounding: jax.Array
    in_full: jax.Array  # Whether to go on after g has proved to be more than rounding.

    def run(self, evaluate: Callable[[Tree], tuple[jax.Array, Tree]]) -> ProbeState:
        def probe(found: ProbeState) -> ProbeState:
            there = self.point(found)
            return self.learn(found, there, evaluate(there)[1])

        return packing.while_loop(lambda found: over_lanes(found.is_open), probe, self.start())

    def start(self) -> ProbeState:
        x, unit = tree.widen(self.at.point.x), tree.unit_of(self.at.norm)
        zero, search = jnp.zeros_like(unit), None if self.at.xtol is None else Valley.blank(x)
        parts = Perturbations(zero, zero, zero, zero), Entries.unknown(x, zero), search, None
        found = self._at_perturbations(ProbeState(*parts, zero, unit, zero, zero))
        if self.at.geometry.plain_box is not None and self.at.xtol is not None:
            is_due = tree.max_abs(one_sided.step(self.at, self.origin)) > 0
            found = found._replace(one_sided_grad=tree.zeros_like(self.at.point.grad))
            found = found.skip_to(Stage.BOUNDS, is_due)
        found = found.skip_to(Stage.DONE, ~self.asked)
        return tracing.vary_like(found, x, found.number)

    def point(self, found: ProbeState) -> Tree:
        x, g = self.at.point.x, sample.slope(self.at, found.unit, *self.at.point[:2])
        lengths = Perturbations.lengths(x, g, found.is_at(Stage.LONG_PERTURBATION))
        lengths = tree.where(found.is_at(Stage.ENTRIES), found.entries.lengths(g), lengths)
        step = jax.tree.map(_downhill, x, g, tree.zero_unless(found.is_open, lengths))
        if found.valley is not None:
            step = tree.where(found.is_at(Stage.VALLEY), found.valley.step, step)
        if found.one_sided_grad is not None:
            step = tree.where(found.is_at(Stage.BOUNDS), one_sided.step(self.at, self.origin), step)
        return self.at.geometry.enter(tree.cast_like(tree.add(tree.widen(x), step), x))

    def learn(self, found: ProbeState, there: Tree, grad: Tree) -> ProbeState:
        count = found.evaluations + found.is_open.astype(found.unit.dtype)
        inside = self._learn_inside(found := found._replace(evaluations=count), there, grad)
        if found.one_sided_grad is None:
            return inside
        slopes = one_sided.slopes(tree.sub(there, self.at.point.x), grad)
        behind = self._at_perturbations(found._replace(one_sided_grad=slopes))
        behind = behind.skip_to(Stage.DONE, tree.max_abs(slopes) > 0)
        return tree.where(found.is_at(Stage.BOUNDS), behind, inside)

    def _at_perturbations(self, found: ProbeState) -> ProbeState:
        """The short one serves only to tell rounding from a kink."""
        found = found.skip_to(Stage.LONG_PERTURBATION, jnp.array(True))
        return found.skip_to(Stage.SHORT_PERTURBATION, self.about_rounding)

    def _learn_inside(self, old: ProbeState, there: Tree, grad: Tree) -> ProbeState:
        seen = sample.take(self.at, self.origin, old.unit, there, grad)
        is_long, singly = old.is_at(Stage.LONG_PERTURBATION), old.is_at(Stage.ENTRIES)
        perturbations = old.perturbations.learn(seen, is_long)
        can_fall = singly & entries.still_falls(seen)
        is_past = ~old.is_at(Stage.BOUNDS, Stage.ENTRIES)
        single, total = old.entries.learn(seen, unchanged=can_fall | is_past)
        is_spent = single.is_no_better_than(old.entries) & ~entries.is_drowned(seen)
        is_spent |= old.is_last_of(Stage.ENTRIES, _ENTRY_PROBES)
        done = cleared = (is_long | singly) & (total <= 2) | singly & is_spent
        found = old._replace(perturbations=perturbations, entries=single)

        sz = jnp.maximum(seen.sz, -(tree.eps(there) ** 0.5) * seen.gs)
        if found.valley is not None:
            inside = old.is_at(Stage.VALLEY)
            found, along, is_deep, promising = self._follow(found, seen, inside)
            can_fall, sz = can_fall | is_deep, jnp.where(inside, along, sz)
            done = (cleared | inside) & ~promising

        is_real = is_long & self.about_rounding & (perturbations.is_rounding == 0)
        spread = jnp.fmax(perturbations.curvature * tree.divide(seen.ss, sz), 1)
        gains = tree.where(can_fall, tree.zero_where(seen.spent, single.gains), single.gains)
        found = found._replace(
            entries=single._replace(gains=gains),
            number=old.number + 1,
            spread=jnp.where(can_fall, spread, old.spread),
        ).skip_to(Stage.VALLEY, cleared)
        return found.skip_to(Stage.DONE, done | can_fall | is_real & ~self.in_full)

    def _follow(self, found: ProbeState, seen: Sample, inside: jax.Array) -> tuple:
        assert found.valley is not None
        least = tolerance.along_valley(self.at, self.origin) / found.unit
        least, sz = jnp.maximum(least, seen.tolerated), jnp.where(inside, abs(seen.sz), 0)
        gains, work = found.entries.gains, found.perturbations.work
        search, promising = found.valley.learn(seen, sz, gains, work, least)
        promising &= ~found.is_last_of(Stage.VALLEY, tree.size(seen.g) + valley.SPARE_PROBES)
        return found._replace(valley=search), sz, valley.is_deep(seen, sz, least), promising

    def stepsizes(self, found: ProbeState) -> Tree:
        """One for each entry, with which a step along −g was found to lower f. Otherwise zeros."""
        g = sample.slope(self.at, found.unit, *self.at.point[:2])
        lengths = tree.zero_unless(found.spread > 0, found.entries.lengths(g))
        slopes = tree.scale(found.unit, jax.tree.map(jnp.abs, g))
        return jax.tree.map(tree.divide, lengths, slopes)


def _downhill(x: jax.Array, g: jax.Array, length: jax.Array) -> jax.Array:
    length = jnp.minimum(length, jnp.finfo(x.dtype).max.astype(length.dtype) / 4)
    return -length.astype(g.dtype) * jnp.sign(g)
