"""The one loop that asks in turn about bounds, rounding, single entries and a valley.

Lanes of a `vmap` may be at different stages, so every part sees every probe, and is told whether
it was its own.
"""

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

# The number of the first probe of each stage.
_BOUNDS, _SHORT_PERTURBATION, _LONG_PERTURBATION, _ENTRIES, _VALLEY = -1, 0, 1, 2, 8
_DONE = _VALLEY + valley.MOST_VARIABLES


class ProbeState(NamedTuple):
    """What the probes have shown so far. All scalars are floats, so that one kernel makes them."""

    perturbations: Perturbations
    entries: Entries
    valley: Valley | None
    one_sided_grad: Tree  # The slopes behind bounds, or None without a box.
    number: jax.Array  # Of the next probe.
    unit: jax.Array  # ‖g‖. Were it a constant of the loop, XLA would store all that it gives.
    evaluations: jax.Array
    spread: (
        jax.Array
    )  # The perturbation's curvature over that along which f can fall, or 0 if it cannot.

    def is_at(self, first: int, end: int) -> jax.Array:
        return (self.number >= first) & (self.number < end)

    @property
    def is_open(self) -> jax.Array:
        return self.number < _DONE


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
        first, one_sided_grad = self._first_perturbation, None
        if self.at.geometry.plain_box is not None and self.at.xtol is not None:
            first = jnp.where(
                tree.max_abs(one_sided.step(self.at, self.origin)) > 0, _BOUNDS, first
            )
            one_sided_grad = tree.zeros_like(self.at.point.grad)
        number, zero = jnp.where(self.asked, first, _DONE).astype(unit.dtype), jnp.zeros_like(unit)
        search = None if self.at.xtol is None else Valley.blank(x)
        parts = (
            Perturbations(zero, zero, zero, zero),
            Entries.unknown(x, zero),
            search,
            one_sided_grad,
        )
        return tracing.vary_like(ProbeState(*parts, number, unit, zero, zero), x, number)

    def point(self, found: ProbeState) -> Tree:
        x, g = self.at.point.x, sample.slope(self.at, found.unit, *self.at.point[:2])
        perturbation = Perturbations.lengths(x, g, found.number == _LONG_PERTURBATION)
        lengths = tree.where(found.number < _ENTRIES, perturbation, found.entries.lengths(g))
        step = jax.tree.map(_downhill, x, g, tree.zero_unless(found.number < _VALLEY, lengths))
        if found.valley is not None:
            step = tree.where(found.is_at(_VALLEY, _DONE), found.valley.step, step)
        if found.one_sided_grad is not None:
            step = tree.where(found.number == _BOUNDS, one_sided.step(self.at, self.origin), step)
        return self.at.geometry.enter(tree.cast_like(tree.add(tree.widen(x), step), x))

    @property
    def _first_perturbation(self) -> jax.Array:
        return jnp.where(self.about_rounding, _SHORT_PERTURBATION, _LONG_PERTURBATION)

    def learn(self, found: ProbeState, there: Tree, grad: Tree) -> ProbeState:
        found = found._replace(
            evaluations=found.evaluations + found.is_open.astype(found.unit.dtype)
        )
        if found.one_sided_grad is None:
            return self._learn_inside(found, there, grad)
        one_sided_grad = one_sided.slopes(tree.sub(there, self.at.point.x), grad)
        number = jnp.where(tree.max_abs(one_sided_grad) > 0, _DONE, self._first_perturbation)
        behind = found._replace(
            one_sided_grad=one_sided_grad, number=number.astype(found.unit.dtype)
        )
        return tree.where(found.number == _BOUNDS, behind, self._learn_inside(found, there, grad))

    def _learn_inside(self, found: ProbeState, there: Tree, grad: Tree) -> ProbeState:
        seen = sample.take(self.at, self.origin, found.unit, there, grad)
        number, singly = found.number, found.is_at(_ENTRIES, _VALLEY)
        perturbations = found.perturbations.learn(seen, number == _LONG_PERTURBATION)
        can_fall = singly & entries.still_falls(seen)
        single, total = found.entries.learn(seen, unchanged=can_fall | (number >= _VALLEY))
        no_progress = singly & single.is_no_better_than(found.entries) | (number == _VALLEY - 1)
        done = cleared = found.is_at(_LONG_PERTURBATION, _VALLEY) & (total <= 2) | no_progress
        found = found._replace(perturbations=perturbations, entries=single)

        sz = jnp.maximum(seen.sz, -(tree.eps(there) ** 0.5) * seen.gs)
        if found.valley is not None:
            inside = found.is_at(_VALLEY, _DONE)
            found, along, is_deep, promising = self._follow(found, seen, inside)
            can_fall, sz = can_fall | is_deep, jnp.where(inside, along, sz)
            done = (cleared | inside) & ~promising

        is_real = (
            (number == _LONG_PERTURBATION) & self.about_rounding & (perturbations.is_rounding == 0)
        )
        done |= can_fall | is_real & ~self.in_full
        spread = jnp.fmax(perturbations.curvature * tree.divide(seen.ss, sz), 1)
        gains = tree.where(can_fall, tree.zero_where(seen.spent, single.gains), single.gains)
        return found._replace(
            entries=single._replace(gains=gains),
            number=jnp.where(done, _DONE, jnp.where(cleared, _VALLEY, number + 1)),
            spread=jnp.where(can_fall, spread, found.spread),
        )

    def _follow(self, found: ProbeState, seen: Sample, inside: jax.Array) -> tuple:
        assert found.valley is not None
        work = found.perturbations.work
        least = tolerance.along_valley(self.at, self.origin) / found.unit
        least = jnp.maximum(least, seen.tolerated)
        sz = jnp.where(inside, abs(seen.sz), 0)
        search, promising = found.valley.learn(seen, sz, found.entries.gains, work, least)
        promising &= found.number < _VALLEY - 1 + tree.size(seen.g)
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
