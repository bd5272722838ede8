"""Points that share one unit, from random starts. The first two are steep where atoms overlap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_SIDE = 6.6  # Of the periodic square, which 36 atoms fill about as densely as a liquid.


class Points(NamedTuple):
    fun: Callable
    starts: np.ndarray  # Of the shape (lanes, points, dimensions).
    is_torn: Callable[[np.ndarray], bool]  # Whether a point has been thrown out.


def _lennard_jones(gaps: jax.Array) -> jax.Array:
    itself = jnp.eye(len(gaps), dtype=bool)
    inverse_sixth = jnp.where(itself, 0, jnp.where(itself, 1, jnp.sum(gaps**2, axis=-1)) ** -3)
    return 2 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def _has_a_loose_point(x: Any, reach: float) -> bool:
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial.distance import cdist

    x = np.asarray(x, float)
    return connected_components(cdist(x, x) < reach)[0] > 1


def cluster_energy(x: jax.Array) -> jax.Array:
    return _lennard_jones(x[:, None] - x)


def clusters(lanes: int, atoms: int = 38, radius: float = 2.2, seed: int = 0) -> Points:
    """Lennard-Jones atoms, uniform in a ball."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(lanes, atoms, 3))
    lengths = radius * rng.random((lanes, atoms, 1)) ** (1 / 3)
    starts = x / np.linalg.norm(x, axis=-1, keepdims=True) * lengths
    return Points(cluster_energy, starts, lambda x: _has_a_loose_point(x, 2))


def periodic_energy(x: jax.Array) -> jax.Array:
    """With the chords of a torus for the gaps, so that it is smooth."""
    return _lennard_jones(_SIDE / np.pi * jnp.sin(np.pi / _SIDE * (x[:, None] - x)))


def periodic_boxes(lanes: int, seed: int = 0) -> Points:
    starts = np.random.default_rng(seed).uniform(0, _SIDE, (lanes, 36, 2))
    return Points(periodic_energy, starts, lambda x: np.abs(x).max() > 10 * _SIDE)


def embeddings(lanes: int, seed: int = 0) -> Points:
    """Sammon's mapping of 40 points from five dimensions into the plane."""
    rng = np.random.default_rng(seed)
    points, others = rng.normal(size=(40, 5)) * [3, 2, 1, 1, 1], ~np.eye(40, dtype=bool)
    wanted = np.where(others, np.linalg.norm(points[:, None] - points, axis=-1), 1)

    def stress(x: jax.Array) -> jax.Array:
        squares = jnp.where(others, jnp.sum((x[:, None] - x) ** 2, axis=-1), 1)
        lengths = wanted.astype(x.dtype)
        return jnp.sum((jnp.sqrt(squares) - lengths) ** 2 / lengths)

    starts = rng.normal(size=(lanes, 40, 2))
    return Points(stress, starts, lambda x: _has_a_loose_point(x, wanted.max()))


KINDS = {"Clusters": clusters, "Periodic boxes": periodic_boxes, "Embeddings": embeddings}
