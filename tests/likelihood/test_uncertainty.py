"""Names, correlations, propagated errors and the table, on a fit with a closed form."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Fit, least_squares, minimize

TIMES = np.linspace(10, 12, 30)
SEEN = 2 * TIMES - 5 + np.random.default_rng(0).normal(0, 0.1, (3, 30))


def line(p, t):
    return p["slope"] * t + p["<b>"]["rest"].sum()


def fitted(seen):
    start = {"slope": 0.0, "<b>": {"rest": jnp.zeros(2)}}
    fixed = {"<b>": {"rest": (np.array([-np.inf, 0]), np.array([np.inf, 0]))}}
    return least_squares(lambda p, y: line(p, TIMES) - y, start, (seen,), bounds=fixed)


@pytest.fixture(scope="module")
def fit():
    return fitted(SEEN[0])


def band(seen, t):
    rows = np.c_[t, np.ones_like(t)]
    return np.sqrt(np.einsum("ij,jk,ik->i", rows, np.polyfit(TIMES, seen, 1, cov=True)[1], rows))


def test_names_correlation_and_a_band(fit):
    assert fit.names == ["<b>.rest[0]", "<b>.rest[1]", "slope"]
    expected = -TIMES.mean() / np.sqrt(np.mean(TIMES**2))
    assert_allclose(fit.correlation, [[1, 0, expected], [0, 1, 0], [expected, 0, 1]], atol=1e-5)
    t = np.array([0.0, 11, 20])
    values, errors = fit.propagate(lambda p: {"curve": line(p, t)})
    assert_allclose(values["curve"], np.polyval(np.polyfit(TIMES, SEEN[0], 1), t), rtol=1e-3)
    assert_allclose(errors["curve"], band(SEEN[0], t), rtol=2e-3)


@pytest.mark.slow
def test_a_batch_propagates_inside_vmap_and_outside():
    t, fits = np.array([9.0, 13]), jax.vmap(fitted)(SEEN)
    inside = jax.vmap(lambda fit: fit.propagate(lambda p: line(p, t)))(fits)
    for _, errors in (inside, fits.propagate(lambda p: line(p, t))):
        assert_allclose(errors, [band(seen, t) for seen in SEEN], rtol=2e-3)
    assert len(fits.names) == 3
    assert "3 of 3 CONVERGED" in str(fits)
    assert "slope" not in str(fits)


def test_only_what_depends_on_an_unknown_has_an_infinite_error(fit):
    unknown = dataclasses.replace(
        fit, covariance=fit.covariance.at[0].set(np.inf).at[:, 0].set(np.inf)
    )
    errors = unknown.propagate(lambda p: (2 * p["slope"], line(p, 1.0)))[1]
    assert_allclose(errors, [2 * fit.standard_errors["slope"], np.inf], rtol=1e-5)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (2.03456, 0.0312, ["2.035", "0.031"]),
        (12345.6, 996.0, ["12300", "1000"]),
        (3.912e-9, 4.2e-11, ["3.912e-09", "0.042e-09"]),
        (-1e-4, 0.25, ["0.00", "0.25"]),
        (1.5, np.inf, ["1.5", "inf"]),
    ],
)
def test_a_value_is_rounded_to_its_error(fit, value, error, shown):
    changed = {"x": fit.x | {"slope": np.float64(value)}}
    changed["standard_errors"] = fit.standard_errors | {"slope": np.float64(error)}
    lines = str(dataclasses.replace(fit, **changed)).splitlines()
    assert ["slope", *shown] in [line.split() for line in lines]


def test_a_fit_knows_what_is_on_a_bound_unless_it_was_stored_without(fit):
    def flags(fit):
        return jax.tree.map(lambda leaf: leaf.tolist(), fit.on_bound)

    copies = pickle.loads(pickle.dumps(fit)), copy.copy(fit), dataclasses.replace(fit, aux=1)
    for same in (fit, jax.jit(lambda fit: fit)(fit), *copies):
        assert flags(same) == {"slope": False, "<b>": {"rest": [False, True]}}
    assert flags(jax.tree.map(lambda a: np.stack([a, a]), fit))["<b>"]["rest"][1] == [False, True]
    assert ["<b>.rest[1]", "0", "0", "fixed"] in [line.split() for line in str(fit).splitlines()]
    rebuilt = Fit(**vars(fit))
    assert rebuilt.on_bound is None
    assert jax.tree.structure(rebuilt) == jax.tree.structure(fit)


def test_the_table_marks_correlations_and_escapes_names(fit):
    assert "<b>.rest[0] and slope are strongly correlated: -0.999." in str(fit)
    assert "&lt;b&gt;.rest[0]" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_the_figure_shows_the_band_and_the_residuals(fit):
    plots, pyplot = map(pytest.importorskip, ("tbb_jax.plots", "matplotlib.pyplot"))
    ax = plots.fit(fit, line, TIMES, SEEN[0], sigma=0.1)
    assert_allclose(ax.child_axes[0].lines[-1].get_ydata().astype(float), -fit.residuals, atol=1e-4)
    corners = ax.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.ptp(corners[corners[:, 0] == 10, 1]), 4 * band(SEEN[0], TIMES[:1]), rtol=1e-2
    )
    pyplot.close("all")


def test_bounds_by_name_in_minimize():
    def distance(p):
        return jnp.sum(p["w"] ** 2) + p["b"] ** 2

    result = minimize(distance, {"w": jnp.ones(2), "b": 1.0}, bounds={"w": ([0.5, -1], None)})
    assert_allclose([*result.x["w"], result.x["b"]], [0.5, 0, 0], atol=1e-4)
    result = minimize(distance, {"w": jnp.ones(2), "b": 1.0}, bounds={"w": ((0.5, None), (1, 1))})
    assert_allclose(result.x["w"], [0.5, 0], atol=1e-4)
    with pytest.raises(ValueError, match="for 'w', bounds of shapes"):
        minimize(distance, {"w": jnp.ones(2), "b": 1.0}, bounds={"w": ((0, 0, 0), None)})
    with pytest.raises(TypeError, match="need a dict x0"):
        minimize(jnp.sum, jnp.ones(2), bounds={"w": (0, 1)})
    with pytest.raises(TypeError, match="must be a pair"):
        minimize(distance, {"w": jnp.ones(2), "b": 1.0}, bounds={"w": 0})
