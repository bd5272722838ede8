"""Objectives of the kinds that people bring, on generated data and scikit-learn's bundled data.

Each builder returns `(fun, x0, args)` with NumPy arrays, so that it serves both precisions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.nn import logsumexp, softplus
from sklearn import datasets
from sklearn.preprocessing import scale

from benchmarks.measuring.timing import Case

Parts = tuple[Callable, np.ndarray, tuple]


def _with_ones(features: np.ndarray) -> np.ndarray:
    return np.c_[features, np.ones(len(features))]


def correlated(rng: np.random.Generator, rows: int, columns: int, rho: float) -> np.ndarray:
    places = np.arange(columns)
    root = np.linalg.cholesky(rho ** np.abs(places[:, None] - places))
    return rng.normal(size=(rows, columns)) @ root.T


def softmax_digits(rng: np.random.Generator) -> Parts:
    def fun(w, images, labels):
        errors = optax.softmax_cross_entropy_with_integer_labels(images @ w.reshape(64, 10), labels)
        return errors.mean() + 1e-4 * w @ w / 2

    images, labels = datasets.load_digits(return_X_y=True)
    return fun, np.zeros(640), (images / 16, labels)


def _logistic(w, features, signs):
    return softplus(-signs * (features @ w)).mean() + 1e-3 * w @ w / 2


def logistic_cancer(rng: np.random.Generator) -> Parts:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return _logistic, np.zeros(31), (_with_ones(scale(features)), 2.0 * labels - 1)


def _poisson(w, features, counts):
    rates = features @ w
    return jnp.mean(jnp.exp(rates) - counts * rates) + 1e-4 * w @ w / 2


def poisson(rng: np.random.Generator) -> Parts:
    features = _with_ones(correlated(rng, 3000, 60, 0.9))
    counts = rng.poisson(np.exp(features @ (0.1 * rng.normal(size=61))))
    return _poisson, np.zeros(61), (features, counts.astype(float))


def gamma_raw_units(rng: np.random.Generator) -> Parts:
    def fun(w, features, progress):
        means = features @ w
        return jnp.mean(progress * jnp.exp(-means) + means)

    features, progress = datasets.load_diabetes(return_X_y=True, scaled=False)
    return fun, np.zeros(11), (_with_ones(features), progress)


def robust_regression(rng: np.random.Generator) -> Parts:
    def fun(w, features, targets):
        return jnp.mean(jnp.sqrt(1 + (features @ w - targets) ** 2) - 1)

    features = correlated(rng, 1500, 100, 0.95)
    return fun, np.zeros(100), (features, features @ rng.normal(size=100) + rng.standard_t(2, 1500))


def gaussian_process(rng: np.random.Generator) -> Parts:
    def fun(logs, gaps, targets):
        kernel = jnp.exp(logs[-2] - gaps @ jnp.exp(-2 * logs[:-2]) / 2)
        root = jnp.linalg.cholesky(kernel + jnp.exp(logs[-1]) * jnp.eye(len(targets)))
        white = jax.scipy.linalg.solve_triangular(root, targets, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(root)).sum() + logs @ logs / 20

    inputs, targets = datasets.make_friedman1(120, 6, noise=1.0, random_state=0)
    return fun, np.zeros(8), ((inputs[:, None] - inputs) ** 2, scale(targets))


def _network(hidden: int, inputs: int, outputs: int) -> Callable:
    def apply(w, features):
        first, second = jnp.split(w, [inputs * hidden])
        return jnp.tanh(features @ first.reshape(inputs, hidden)) @ second.reshape(hidden, outputs)

    return apply


def network_classifier(rng: np.random.Generator) -> Parts:
    def fun(w, images, labels):
        logits = _network(12, 65, 10)(w, images)
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return errors.mean() + 3e-3 * w @ w / 2

    images, labels = datasets.load_digits(return_X_y=True)
    return fun, 0.1 * rng.normal(size=900), (_with_ones(images[:500] / 16), labels[:500])


def network_regression(rng: np.random.Generator) -> Parts:
    def fun(w, inputs, targets):
        return jnp.mean((_network(10, 6, 1)(w, inputs)[:, 0] - targets) ** 2) + 1e-3 * w @ w

    inputs, targets = datasets.make_friedman1(400, 5, noise=1.0, random_state=0)
    return fun, 0.3 * rng.normal(size=70), (_with_ones(scale(inputs)), scale(targets))


def _picture(side: int) -> np.ndarray:
    rows, columns = np.mgrid[:side, :side] / side
    disc = (rows - 0.4) ** 2 + (columns - 0.35) ** 2 < 0.05
    return 0.3 * columns + 0.6 * disc + 0.4 * ((rows > 0.6) & (columns > 0.5))


def _variation(image, smoothing):
    down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    return jnp.sqrt(down**2 + across**2 + smoothing**2).sum()


def denoising(rng: np.random.Generator) -> Parts:
    def fun(x, noisy):
        image = x.reshape(noisy.shape)
        return jnp.sum((image - noisy) ** 2) / 2 + 0.15 * _variation(image, 0.01)

    noisy = _picture(96) + 0.1 * rng.normal(size=(96, 96))
    return fun, noisy.ravel(), (noisy,)


def deblurring(rng: np.random.Generator) -> Parts:
    def fun(x, blur, seen):
        image = x.reshape(seen.shape)
        return jnp.sum((blur @ image @ blur.T - seen) ** 2) / 2 + 2e-3 * _variation(image, 0.02)

    blur = np.exp(-((np.arange(64)[:, None] - np.arange(64)) ** 2) / 8)
    blur /= blur.sum(axis=1, keepdims=True)
    seen = blur @ _picture(64) @ blur.T + 0.01 * rng.normal(size=(64, 64))
    return fun, seen.ravel(), (blur, seen)


def matrix_completion(rng: np.random.Generator) -> Parts:
    def fun(x, known, entries):
        left, right = jnp.split(x.reshape(-1, 5), [len(entries)])
        return jnp.sum(known * (left @ right.T - entries) ** 2) / 2 + 0.5 * x @ x

    entries = rng.normal(size=(120, 5)) @ rng.normal(size=(5, 80)) + 0.3 * rng.normal(
        size=(120, 80)
    )
    return fun, 0.1 * rng.normal(size=1000), (1.0 * (rng.random((120, 80)) < 0.3), entries)


def lennard_jones(rng: np.random.Generator) -> Parts:
    def fun(x):
        atoms, itself = x.reshape(-1, 3), jnp.eye(len(x) // 3)
        inverse_sixth = (jnp.sum((atoms[:, None] - atoms) ** 2, axis=-1) + itself) ** -3
        return 2 * jnp.sum(inverse_sixth**2 - inverse_sixth)

    lattice = np.mgrid[:5, :5, :5].reshape(3, -1).T
    lattice = 0.78 * (lattice[lattice.sum(axis=1) % 2 == 0] - 2)
    return fun, (lattice + 0.05 * rng.normal(size=lattice.shape)).ravel(), ()


def optimal_transport(rng: np.random.Generator) -> Parts:
    def fun(potential, costs):
        return 0.05 * logsumexp((potential - costs) / 0.05, axis=1).mean() - potential.mean()

    sources, sinks = rng.normal(size=(200, 2)), 1 + 0.7 * rng.normal(size=(150, 2))
    return fun, np.zeros(150), (np.sum((sources[:, None] - sinks) ** 2, axis=-1) / 2,)


def _predators(logs):
    def slope(z):
        a, b, c, d = jnp.exp(logs[:4])
        return z * jnp.stack([a - b * z[1], d * z[0] - c])

    def midpoint(z, _):
        return z + 0.05 * slope(z + 0.025 * slope(z)), z

    return lax.scan(midpoint, jnp.exp(logs[4:]), length=160)[1]


def ode_fit(rng: np.random.Generator) -> Parts:
    def fun(logs, seen):
        return jnp.mean((_predators(logs) - seen) ** 2)

    truth = np.log([1.1, 0.5, 0.9, 0.4, 3.0, 1.0])
    seen = np.round(
        np.asarray(_predators(jnp.asarray(truth)), float) + 0.2 * rng.normal(size=(160, 2)), 2
    )
    return fun, truth + 0.2 * rng.normal(size=6), (seen,)


def pendulum_control(rng: np.random.Generator) -> Parts:
    def fun(torques):
        def step(state, torque):
            angle, speed = state
            speed += 0.05 * (torque - jnp.sin(angle) - 0.1 * speed)
            return (angle + 0.05 * speed, speed), 0.05 * (0.1 * torque**2 + (angle - jnp.pi) ** 2)

        (angle, speed), costs = lax.scan(step, (0.0, 0.0), torques)
        return costs.sum() + 5 * ((angle - jnp.pi) ** 2 + speed**2)

    return fun, np.zeros(100), ()


def minimal_surface(rng: np.random.Generator) -> Parts:
    def fun(x, frame):
        height = frame + jnp.pad(x.reshape(48, 48), 1)
        down, across = jnp.diff(height, axis=0)[:, :-1], jnp.diff(height, axis=1)[:-1]
        return jnp.mean(jnp.sqrt(1 + 49**2 * (down**2 + across**2)))

    rows, columns = np.mgrid[:50, :50] / 49
    frame = 0.3 * np.sin(5 * rows) + 0.3 * np.cos(4 * columns)
    frame[1:-1, 1:-1] = 0
    return fun, np.zeros(48 * 48), (frame,)


def phase_field(rng: np.random.Generator) -> Parts:
    def fun(x, load):
        field = jnp.pad(x.reshape(load.shape), 1)
        bending = jnp.sum(jnp.diff(field, axis=0) ** 2) + jnp.sum(jnp.diff(field, axis=1) ** 2)
        return bending / 2 + 0.02 * jnp.sum((x**2 - 1) ** 2) - x @ load.ravel()

    rows, columns = np.mgrid[:64, :64] / 63
    return fun, np.zeros(64 * 64), (0.02 * np.sin(7 * rows) * np.cos(5 * columns),)


def gaussian_mixture(rng: np.random.Generator) -> Parts:
    def fun(x, points):
        means, log_widths, odds = x[:12].reshape(3, 4), x[12:24].reshape(3, 4), x[24:]
        gaps = (points[:, None] - means) * jnp.exp(-log_widths)
        parts = jax.nn.log_softmax(odds) - jnp.sum(gaps**2 / 2 + log_widths, axis=-1)
        return -logsumexp(parts, axis=1).mean()

    points = datasets.load_iris().data
    return fun, np.r_[points[[0, 60, 120]].ravel(), np.zeros(15)], (points,)


def _peaks(x, places):
    heights, centres, log_widths = x[:-1].reshape(3, -1, 1)
    return x[-1] + jnp.sum(heights * jnp.exp(-(((places - centres) / jnp.exp(log_widths)) ** 2)), 0)


def spectrum_fit(rng: np.random.Generator) -> Parts:
    def fun(x, places, seen):
        return jnp.sum((_peaks(x, places) - seen) ** 2)

    places, truth = np.linspace(0, 10, 500), np.r_[3, 5, 2, 4, 2, 3.5, 6, 7.2, -0.5, 0, -1, -0.3, 1]
    seen = np.round(np.asarray(_peaks(truth, places), float) + 0.1 * rng.normal(size=500), 2)
    return fun, truth + 0.3 * rng.normal(size=13), (places, seen)


def damped_wave(x, times, seen):
    return jnp.mean(
        (x[0] * jnp.exp(-x[1] * times) * jnp.cos(x[2] * times + x[3]) + x[4] - seen) ** 2
    )


def oscillation_fit(rng: np.random.Generator) -> Parts:
    times = np.linspace(0, 6, 300)
    seen = 2 * np.exp(-0.4 * times) * np.cos(3 * times + 0.5) + 0.3 + 0.05 * rng.normal(size=300)
    return damped_wave, np.array([1.0, 0.2, 2.7, 0.0, 0.0]), (times, seen)


# Constants were chosen on these,
DEVELOPMENT = [
    softmax_digits,
    gamma_raw_units,
    poisson,
    network_regression,
    denoising,
    lennard_jones,
    ode_fit,
    minimal_surface,
    gaussian_mixture,
    oscillation_fit,
]
# and these played no part in choosing them.
HELD_OUT = [
    logistic_cancer,
    robust_regression,
    gaussian_process,
    network_classifier,
    deblurring,
    matrix_completion,
    optimal_transport,
    pendulum_control,
    phase_field,
    spectrum_fit,
]


def case(builder: Callable[[np.random.Generator], Parts]) -> Case:
    """In the precision that JAX is set to."""
    fun, x0, args = builder(np.random.default_rng(0))
    return Case(builder.__name__, fun, jnp.asarray(x0), tuple(map(jnp.asarray, args)))
