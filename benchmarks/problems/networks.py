"""Small Flax models with data whose noise keeps every loss away from zero."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

Data = tuple[np.ndarray, np.ndarray]


class Network(NamedTuple):
    name: str
    model: nn.Module
    load: Callable[[], Data]  # Integer targets are classes.
    batch: int

    def data(self) -> tuple[jax.Array, jax.Array]:
        inputs, targets = self.load()
        return jnp.asarray(inputs), jnp.asarray(targets)

    def init(self, key: jax.Array, inputs: jax.Array, targets: jax.Array) -> Any:
        return _initialiser(self.model)(key, inputs[:1])

    def loss(self, params: Any, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        outputs = self.model.apply(params, inputs)
        if targets.dtype.kind == "i":
            return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()
        return optax.l2_loss(outputs, targets).mean()


@functools.cache
def _initialiser(model: nn.Module) -> Callable:
    return jax.jit(model.init)


class Transformer(nn.Module):
    vocabulary: int
    layers: int
    width: int = 24
    norm_first: bool = True

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        def residual(block: Callable, x: jax.Array) -> jax.Array:
            return x + block(nn.LayerNorm()(x)) if self.norm_first else nn.LayerNorm()(x + block(x))

        places, mask = jnp.arange(tokens.shape[1]), nn.make_causal_mask(tokens)
        x = nn.Embed(self.vocabulary, self.width)(tokens) + nn.Embed(len(places), self.width)(
            places
        )
        for _ in range(self.layers):
            x = residual(functools.partial(nn.MultiHeadAttention(2), mask=mask), x)
            x = residual(lambda x: nn.Dense(self.width)(nn.gelu(nn.Dense(2 * self.width)(x))), x)
        return nn.Dense(self.vocabulary)(nn.LayerNorm()(x))


class Convolutional(nn.Module):
    channels: tuple[int, ...]
    classes: int

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        for channels in self.channels:
            images = nn.relu(nn.Conv(channels, (3, 3), strides=2)(images))
        return nn.Dense(self.classes)(images.reshape(len(images), -1))


class Recurrent(nn.Module):
    cell: type
    vocabulary: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        states = nn.RNN(self.cell(24))(nn.Embed(self.vocabulary, 12)(tokens))
        return nn.Dense(self.vocabulary)(states)


class Ratings(nn.Module):
    @nn.compact
    def __call__(self, pairs: jax.Array) -> jax.Array:
        return jnp.sum(nn.Embed(300, 6)(pairs[:, 0]) * nn.Embed(300, 6)(pairs[:, 1]), axis=-1)


class BagOfWords(nn.Module):
    @nn.compact
    def __call__(self, words: jax.Array) -> jax.Array:
        return nn.Dense(6)(nn.Embed(1000, 8)(words).mean(axis=1))


def _next_token(tokens: np.ndarray) -> Data:
    return tokens[:, :-1], tokens[:, 1:]


def _markov(seed: int) -> Data:
    """Each of 12 symbols depends on the two before it."""
    rng = np.random.default_rng(seed)
    logits, tokens = 2.5 * rng.normal(size=(12, 12, 12)), rng.integers(12, size=(8000, 11))
    for k in range(2, 11):
        noisy = logits[tokens[:, k - 2], tokens[:, k - 1]] + rng.gumbel(size=(8000, 12))
        tokens[:, k] = noisy.argmax(axis=1)
    return _next_token(tokens)


def _reversal() -> Data:
    """Five random symbols, and then the same backwards."""
    first = np.random.default_rng(0).integers(10, size=(8000, 5))
    return _next_token(np.hstack([first, first[:, ::-1]]))


def _text() -> Data:
    """The letters of the descriptions of scikit-learn's bundled data sets."""
    names = ("iris", "wine", "digits", "diabetes", "breast_cancer", "linnerud")
    text = " ".join(getattr(datasets, f"load_{name}")().DESCR for name in names).lower()
    words = "".join(c if "a" <= c <= "z" else " " for c in text).split()
    codes = np.array([ord(c) - ord("a") for c in "{".join(words)])
    return _next_token(np.lib.stride_tricks.sliding_window_view(codes, 13))


def _noisy_digits() -> Data:
    rng, (images, labels) = np.random.default_rng(0), datasets.load_digits(return_X_y=True)
    images, labels = np.repeat(images, 5, axis=0) / 16, np.repeat(labels, 5)
    return (images + 0.5 * rng.normal(size=images.shape)).reshape(-1, 8, 8, 1), labels


def _gratings() -> Data:
    """Noisy stripes of any phase, at one of eight angles."""
    rng = np.random.default_rng(0)
    labels, (rows, columns) = rng.integers(8, size=10_000), np.mgrid[:10, :10]
    angle, phase = np.pi * labels[:, None, None] / 8, rng.uniform(0, 7, (10_000, 1, 1))
    stripes = np.sin(rows * np.cos(angle) + columns * np.sin(angle) + phase)
    return (stripes + 1.5 * rng.normal(size=stripes.shape))[..., None], labels


def _shapes() -> Data:
    """A noisy ring, disc, bar, post, cross or frame, at any place."""
    rng = np.random.default_rng(0)
    labels, centres = rng.integers(6, size=10_000), rng.uniform(3, 8, (2, 10_000, 1, 1))
    down, across = np.abs(np.mgrid[:12, :12][:, None] - centres)
    radius, edge = np.hypot(down, across), np.maximum(down, across)
    bar, post = (down < 1) & (across < 3), (across < 1) & (down < 3)
    shapes = [abs(radius - 2.5) < 0.6, radius < 2, bar, post, bar | post, abs(edge - 2.5) < 0.5]
    images = np.stack(shapes)[labels, np.arange(10_000)]
    return (images + 0.6 * rng.normal(size=images.shape))[..., None], labels


def _zipf(size: int) -> np.ndarray:
    weights = 1 / np.arange(1, size + 1)
    return weights / weights.sum()


def _ratings() -> Data:
    rng = np.random.default_rng(0)
    pairs, factors = rng.choice(300, (30_000, 2), p=_zipf(300)), rng.normal(size=(2, 300, 3))
    exact = np.sum(factors[0, pairs[:, 0]] * factors[1, pairs[:, 1]], axis=1)
    return pairs, exact + 0.5 * rng.normal(size=len(exact))


def _topics() -> Data:
    """Documents of eight words, most of which are rare."""
    rng = np.random.default_rng(0)
    labels, odds = rng.integers(6, size=30_000), _zipf(1000) * rng.lognormal(0, 0.7, (6, 1000))
    words = np.array([rng.choice(1000, (30_000, 8), p=row / row.sum()) for row in odds])
    return words[labels, np.arange(30_000)], labels


# The constants of `auto_adam` and `adam_tbb` were chosen on these,
DEVELOPMENT = [
    Network("Markov source, transformer", Transformer(12, 1), lambda: _markov(0), 16),
    Network("noisy digits, CNN", Convolutional((8, 16), 10), _noisy_digits, 32),
    Network("gratings, CNN", Convolutional((12, 12), 8), _gratings, 32),
    Network("Markov source, GRU", Recurrent(nn.GRUCell, 12), lambda: _markov(1), 16),
    Network("ratings, embeddings", Ratings(), _ratings, 128),
]

# and these played no part in choosing them.
HELD_OUT = [
    Network("text, transformer", Transformer(27, 2), _text, 16),
    Network("reversal, post-norm transformer", Transformer(10, 2, 16, False), _reversal, 16),
    Network("shapes, CNN", Convolutional((8, 12), 6), _shapes, 32),
    Network("text, LSTM", Recurrent(nn.OptimizedLSTMCell, 27), _text, 16),
    Network("topics, embeddings", BagOfWords(), _topics, 64),
]
