"""The path of a run, and the figures that show runs."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbb_jax
from tbb_jax import unroll

plots, pyplot = map(pytest.importorskip, ("tbb_jax.plots", "matplotlib.pyplot"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def bowl(p, steepness):
    return p["u"] ** 2 + steepness * p["v"] ** 2 - 3


def run(rule="bb1", steepness=4.0, **options):
    return unroll(bowl, {"u": 2.0, "v": 1.0}, (steepness,), rule=rule, steps=4, **options)


def test_the_path_holds_every_point_and_changes_nothing_else():
    trace, plain = run(path=True), run()
    u, v = trace.path["u"], trace.path["v"]
    assert_allclose(u, 2 * np.cumprod(np.r_[1, 1 - 2 * trace.stepsize[:-1]]), atol=1e-6)
    assert_allclose(v, np.cumprod(np.r_[1, 1 - 8 * trace.stepsize[:-1]]), atol=1e-6)
    x, _value, _norm, _stepsize, _secant, _replaced = plain
    assert plain.path is None
    assert isinstance(trace, tbb_jax.Trace)
    chex.assert_trees_all_close(trace[:6], tuple(plain), atol=1e-6)
    chex.assert_trees_all_close(jax.tree.map(lambda a: a[-1], trace.path), x, atol=1e-6)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(trace)), trace)


@pytest.mark.slow
def test_a_path_is_mapped_and_differentiated():
    def second_v(steepness):
        return run(steepness=steepness, path=True, initial_stepsize=0.1).path["v"][1]

    assert_allclose(jax.vmap(jax.grad(second_v))(jnp.array([2.0, 3.0])), -0.2, rtol=1e-5)


def test_paths_are_drawn_on_the_contours():
    trace = run(path=True)
    ax = plots.path(bowl, {"bb1": trace, "mine": trace}, (4.0,))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v")
    assert_allclose(ax.lines[0].get_xydata().T, [trace.path["u"], trace.path["v"]])
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    (contours,) = ax.collections
    for level, line in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(bowl(dict(zip("uv", line.vertices.T, strict=True)), 4), level, atol=0.01)
    with pytest.raises(ValueError, match="path=True"):
        plots.path(bowl, run(), (4.0,))
    with pytest.raises(ValueError, match="two real variables, got 4"):
        plots.path(bowl, trace._replace(path=(trace.path, trace.path)), (4.0,))


def test_convergence_shows_the_distance_from_the_minimum():
    ax = plots.convergence(trace := run(), minimum=-3)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "f − f*")
    assert_allclose(ax.lines[0].get_ydata()[:3], trace.value[:3] + 3)
    assert np.isnan(plots.convergence(trace, minimum=trace.value[1]).lines[0].get_ydata()[1])
    with pytest.raises(ValueError, match="minimum goes with"):
        plots.convergence(trace, "stepsize", minimum=-3)


def test_no_two_of_seven_solvers_share_a_colour():
    labels = ["mine", "bb1", "yours", "abb", "bb2", "a", "b"]
    ax = plots.convergence(dict.fromkeys(labels, run()))
    assert len({line.get_color() for line in ax.lines}) == len(labels)


@pytest.mark.parametrize("layout", [None, "tight", "constrained", "by hand"])
def test_the_residuals_of_a_fit_stay_within_the_place_of_the_users_axes(layout):
    t, y = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
    line = tbb_jax.least_squares(lambda slope, t, y: slope * t - y, 0.0, (t, y))
    if layout == "by hand":
        ax = (figure := pyplot.figure()).add_axes((0.1, 0.55, 0.8, 0.4))
        lower = figure.add_axes((0.1, 0.1, 0.8, 0.4))
    else:
        figure, (ax, lower) = pyplot.subplots(2, layout=layout)
    plots.fit(line, lambda slope, t: slope * t, t, y, ax=ax)
    figure.canvas.draw()
    boxes = [axes.get_window_extent() for axes in (ax, ax.child_axes[0], lower)]
    assert figure.bbox.y1 > boxes[0].y1 > boxes[0].y0 > boxes[1].y1 > boxes[1].y0 > boxes[2].y1
