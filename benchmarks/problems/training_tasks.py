"""Small training tasks on scikit-learn's bundled and generated data."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets
from sklearn.preprocessing import scale

Data = tuple[np.ndarray, np.ndarray]


class Task(NamedTuple):
    name: str
    load: Callable[[], Data]  # Integer targets are classes.
    hidden: tuple[int, ...]
    batch: int
    activation: Callable[[jax.Array], jax.Array] = jax.nn.relu
    penalty: float = 1e-3

    def data(self) -> tuple[jax.Array, jax.Array]:
        inputs, targets = self.load()
        targets = targets if targets.dtype.kind == "i" else scale(targets)
        return jnp.asarray(scale(inputs)), jnp.asarray(targets)

    def init(self, key: jax.Array, inputs: jax.Array, targets: jax.Array) -> list[Any]:
        outputs = int(targets.max()) + 1 if targets.dtype.kind == "i" else 1
        shapes = list(itertools.pairwise((inputs.shape[1], *self.hidden, outputs)))
        return [
            (jax.nn.initializers.lecun_normal()(subkey, shape), jnp.zeros(shape[1]))
            for subkey, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
        ]

    def loss(self, layers: list[Any], inputs: jax.Array, targets: jax.Array) -> jax.Array:
        for weights, bias in layers[:-1]:
            inputs = self.activation(inputs @ weights + bias)
        outputs = inputs @ layers[-1][0] + layers[-1][1]
        if targets.dtype.kind == "i":
            errors = optax.softmax_cross_entropy_with_integer_labels(outputs, targets)
        else:
            errors = optax.l2_loss(outputs[:, 0], targets)
        return errors.mean() + self.penalty / 2 * sum(jnp.sum(w**2) for w, _ in layers)


def _bundled(name: str, flipped: float = 0.0) -> Callable[[], Data]:
    def load() -> Data:
        inputs, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
        if flipped:
            rng = np.random.default_rng(0)
            targets = np.where(
                rng.random(len(targets)) < flipped, rng.permutation(targets), targets
            )
        return inputs, targets

    return load


def _made(name: str, **settings: Any) -> Callable[[], Data]:
    return lambda: getattr(datasets, f"make_{name}")(2000, random_state=0, **settings)


def _classes(flipped: float, classes: int = 2) -> Callable[[], Data]:
    return _made(
        "classification", n_features=30, n_informative=12, n_classes=classes, flip_y=flipped
    )


# The method was developed on these,
DEVELOPMENT = [
    Task("digits, linear", _bundled("digits"), (), 64),
    Task("digits, MLP", _bundled("digits"), (32,), 32),
    Task("digits, 30% noisy labels, linear", _bundled("digits", 0.3), (), 32),
    Task("breast cancer, linear", _bundled("breast_cancer"), (), 16),
    Task("breast cancer, MLP", _bundled("breast_cancer"), (16,), 64, jnp.tanh),
    Task("diabetes, linear", _bundled("diabetes"), (), 16),
    Task("diabetes, MLP", _bundled("diabetes"), (16,), 32, jnp.tanh),
    Task("wine, MLP", _bundled("wine"), (16,), 16),
    Task("Friedman 1, MLP", _made("friedman1", noise=1.0), (32, 32), 128),
    Task("moons, MLP", _made("moons", noise=0.25), (32,), 64, jnp.tanh),
    Task("2 classes, 40% noisy labels, linear", _classes(0.4), (), 16),
    Task("5 classes, MLP", _classes(0.0, 5), (32,), 256),
    Task("noisy regression, linear", _made("regression", n_features=50, noise=100.0), (), 32),
    Task("clean regression, linear", _made("regression", n_features=50, noise=1.0), (), 256),
]

# and these played no part in choosing it.
HELD_OUT = [
    Task("iris, MLP", _bundled("iris"), (16,), 16, jnp.tanh),
    Task("wine, 20% noisy labels, linear", _bundled("wine", 0.2), (), 32),
    Task("digits, 20% noisy labels, MLP", _bundled("digits", 0.2), (16,), 128, jnp.tanh),
    Task("Friedman 2, MLP", _made("friedman2", noise=50.0), (32,), 32),
    Task("Friedman 3, linear", _made("friedman3", noise=0.1), (), 64),
    Task("circles, MLP", _made("circles", noise=0.15, factor=0.5), (16, 16), 256),
    Task("blobs, linear", _made("blobs", n_features=8, centers=6, cluster_std=5.0), (), 128),
    Task("4 classes, 20% noisy labels, MLP", _classes(0.2, 4), (16,), 64),
]
