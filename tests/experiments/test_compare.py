import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Comparison, Secant, compare, plots, problems, rules


def by_hand(costs):
    return Comparison.from_records(
        {"problem": f"p{row}", "rule": rule, "status": "CONVERGED" if cost else "MAX_STEPS"}
        | {"num_steps": 7, "num_evaluations": cost, "value": 0.0, "grad_norm": 0.0, "minimum": 0}
        for rule, column in costs.items()
        for row, cost in enumerate(column)
    )


SMALL = by_hand({"a": [10, 30, 0, 0], "<b>": [20, 10, 5, 0], "c": [0, 0, 0, 0]})


def test_profiles_and_summary_by_hand():
    ratios, shares = SMALL.profile()
    assert ratios.tolist() == [1, 2, 3]
    assert_array_equal(list(shares.values()), [[0.25, 0.25, 0.5], [0.5, 0.75, 0.75], [0, 0, 0]])
    assert_array_equal(SMALL.costs("steps")[2], [np.inf, 7, np.inf])
    best, second, last = SMALL.summary().records
    assert list(second.values()) == ["a", 0.5, 0.25, 2, 2**0.5, 1, 3]
    assert (best["rule"], last["mean"]) == ("<b>", None)


def test_it_renders_in_a_terminal_and_a_notebook():
    assert repr(SMALL).splitlines()[2].split() == [
        "a",
        "50%",
        "25.0%",
        "2.00",
        "1.41",
        "1.00",
        "3.00",
    ]
    assert "<td>&lt;b&gt;</td><td>75%</td>" in SMALL._repr_html_()


def test_records_must_fill_the_grid():
    with pytest.raises(ValueError, match="exactly once"):
        Comparison.from_records(SMALL.records()[1:])


@pytest.mark.slow
def test_own_rules_and_problems_compile_once_each(float64, compilations, capsys):
    mine = rules.harmonic(lambda secant: -secant.k / secant.bb1)
    chosen = [
        problems.Problem("quartic", lambda x: jnp.sum(x**2 + x**4), np.arange(4.0)),
        problems.Problem("nan", lambda x: x * jnp.nan, 1.0),
        problems.Quadratic("system", np.diag([1.0, 4, 9]), np.ones(3)),
    ]
    labelled = {"mine": mine, "bb2": "bb2", "bon": rules.abb_bon()}
    comparison = compare(chosen, labelled, tol=1e-8)
    assert len(compilations) == 3
    assert "9/9" in capsys.readouterr().err

    alone = [chosen[0].solve(rule=rule, tol=1e-8).num_evaluations for rule in labelled.values()]
    assert_array_equal(comparison.costs()[:2], [alone, [np.inf] * 3])
    assert not comparison.different_minima()
    saved = json.dumps(comparison.records(), allow_nan=False)
    assert Comparison.from_records(json.loads(saved)) == comparison


@pytest.fixture
def ax():
    return Figure().subplots()


def test_thirteen_curves_differ_without_colour(ax):
    comparison = by_hand({name: [10, 10 + k] for k, name in enumerate(rules.PAPER)})
    assert plots.profile(comparison, ax=ax) is ax
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 13
    ratios, shares = ax.lines[5].get_data()
    assert_array_equal(shares, np.where(ratios < 1.5, 0.5, 1))


@pytest.mark.parametrize(("inverse", "pole"), [(False, 4), (True, 2)])
def test_target_curves_break_at_their_pole(ax, inverse, pole):
    plots.target_curve(Secant(2.0, 4.0, 16.0), inverse=inverse, ax=ax)
    left, right = (line.get_xdata() for line in ax.lines[:2])
    assert left.max() < pole < right.min()
    beta = (4 - 2 * left) / (16 - 4 * left)
    assert_allclose(ax.lines[0].get_ydata(), 1 / beta if inverse else beta, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_histories_are_cut_at_the_last_step(ax):
    problem = problems.qp("qp1", n=50)
    result = problem.solve(history=True, atol=1e-2)
    inverse_steps = plots.spectrum(result, problem.A.diagonal(), ax=ax).lines[-1].get_ydata()
    assert len(inverse_steps) == result.num_steps
    assert np.all((inverse_steps >= 1) & (inverse_steps <= 1000))
    assert plots.convergence(result, ax=ax).lines[-1].get_ydata()[-1] == result.grad_norm
    with pytest.raises(ValueError, match="batch"):
        plots.convergence(jax.tree.map(lambda leaf: leaf[None], result), ax=ax)


@pytest.mark.slow
def test_an_optimiser_in_a_list_is_named_by_its_place():
    comparison = compare(["hager"], ["bb1", optax.lbfgs()], tol=1e-3, progress=False)
    assert [run["rule"] for run in comparison.records()] == ["bb1", "optimiser 2"]
