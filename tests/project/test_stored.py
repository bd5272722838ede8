"""What a release stored must open in every later one. Never write the files in stored/ again."""

import json
import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbb_jax
from tbb_jax import Comparison, Result, Status, rules
from tests.helpers import ROOT, optax_step

STORED = ROOT / "tests" / "stored" / "format_1"

OPTIMIZERS = {
    "tbb": tbb_jax.tbb(),
    "tbb_search": tbb_jax.tbb("abb_bon", linesearch=tbb_jax.scale_by_nonmonotone_linesearch()),
    "tbb_cyclic_bbq": tbb_jax.tbb(rules.cyclic(rules.bbq(), 2)),
    "stochastic_tbb": tbb_jax.stochastic_tbb(),
}


def loss(params):
    return jnp.sum(jnp.array([1.0, 4.0, 20.0]) * jnp.cosh(params["w"] - 1))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_checkpoint_opens_whole_and_continues(name):
    """Each file holds a run after three steps, and its parameters two steps later."""
    optimizer, start = OPTIMIZERS[name], {"w": jnp.zeros(3)}
    content = (STORED / f"{name}.msgpack").read_bytes()
    template = {"run": (start, optimizer.init(start)), "later": start}
    restored = flax.serialization.from_bytes(template, content)
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, template)
    chex.assert_trees_all_equal(
        flax.serialization.to_state_dict(restored), flax.serialization.msgpack_restore(content)
    )
    step = jax.jit(optax_step(optimizer, loss))
    chex.assert_trees_all_close(step(*step(*restored["run"]))[0], restored["later"], rtol=1e-5)


def test_a_result_opens_whole():
    """The files hold `minimize(loss, {"w": zeros(3)}, max_steps=3, history=True)`."""
    fresh = tbb_jax.minimize(loss, {"w": jnp.zeros(3)}, max_steps=3, history=True)
    fields = flax.serialization.from_bytes(vars(fresh), (STORED / "result.msgpack").read_bytes())
    for result in (Result(**fields), pickle.loads((STORED / "result.pickle").read_bytes())):
        chex.assert_trees_all_close(result, fresh, rtol=1e-4)
        assert "max_steps" in result.message


def test_statuses_keep_their_numbers():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "NON_FINITE", "NOT_POSITIVE_DEFINITE"]
    assert [Status[name] for name in names] == [0, 1, 2, 3, 4]
    assert Status.BADLY_SCALED == 5
    assert (Status.INFEASIBLE, Status.UNBOUNDED) == (6, 7)
    assert (Status.STOPPED, Status.UNDETERMINED) == (8, 9)


def test_records_open_whole():
    records = json.loads((STORED / "records.json").read_text())
    comparison = Comparison.from_records(records)
    assert comparison.records() == records
    assert np.isfinite(comparison.costs()).tolist() == [[True, True], [False, False]]


SECOND = STORED.with_name("format_2")
SECOND_OPTIMIZERS = {
    "adam_tbb": tbb_jax.adam_tbb(),
    "tbb_pairs": tbb_jax.tbb(pairs=2, linesearch=tbb_jax.scale_by_nonmonotone_linesearch()),
}
MINIMIZERS = {
    "minimizer": {},
    "minimizer_pairs": {"pairs": 2, "bounds": (None, 2), "history": True, "max_steps": 20},
    "minimizer_preconditioned": {"preconditioner": lambda g: g, "tol": 1e-4},
}


def run_of(kind):
    """A fresh run, its step, and how to read its parameters."""
    start = {"w": jnp.zeros(3)}
    if isinstance(kind, dict):
        solver = tbb_jax.Minimizer(loss, **kind)
        return solver.init(start), solver.step, lambda state: state.x
    optimizer = kind
    step = jax.jit(optax_step(optimizer, loss))
    return (start, optimizer.init(start)), lambda run: step(*run), lambda run: run[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SECOND_OPTIMIZERS, *MINIMIZERS])
def test_a_checkpoint_of_format_2_opens_whole_and_continues(name):
    opens_whole_and_continues(SECOND, name, (SECOND_OPTIMIZERS | MINIMIZERS)[name])


def opens_whole_and_continues(folder, name, kind):
    """Each file holds a run after three steps, and its parameters two steps later."""
    fresh, step, parameters = run_of(kind)
    template, content = (
        {"run": fresh, "later": parameters(fresh)},
        (folder / f"{name}.msgpack").read_bytes(),
    )
    restored = flax.serialization.from_bytes(template, content)
    assert flax.serialization.to_bytes(restored) == content
    for stored in (restored, pickle.loads((folder / f"{name}.pickle").read_bytes())):
        chex.assert_trees_all_equal_shapes_and_dtypes(stored, template)
        chex.assert_trees_all_close(
            parameters(step(step(stored["run"]))), stored["later"], rtol=1e-5
        )


THIRD = STORED.with_name("format_3")
SEARCH = tbb_jax.scale_by_nonmonotone_linesearch()
THIRD_RUNS = {
    "tbb_auto": tbb_jax.tbb(pairs="auto", linesearch=SEARCH),
    "tbb_all": tbb_jax.tbb(pairs="all", linesearch=SEARCH),
    "minimizer_auto": {"pairs": "auto"},
    "minimizer_all": {"pairs": "all", "bounds": (None, 2)},
    "minimizer_pairs_l1": {"pairs": 2, "penalty": tbb_jax.penalties.l1(0.1)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", THIRD_RUNS)
def test_a_checkpoint_of_format_3_opens_whole_and_continues(name):
    opens_whole_and_continues(THIRD, name, THIRD_RUNS[name])


FOURTH = STORED.with_name("format_4")
FOURTH_RUNS = {
    "minimizer": {},
    "minimizer_pairs": MINIMIZERS["minimizer_pairs"],
    "minimizer_all": {"pairs": "all"},
    "minimizer_l1": {"penalty": tbb_jax.penalties.l1(0.1)},
    "minimizer_preconditioned": {"preconditioner": lambda g: g},
    "tbb_search": tbb_jax.tbb(linesearch=SEARCH),
    "tbb_pairs": SECOND_OPTIMIZERS["tbb_pairs"],
    "tbb_all": THIRD_RUNS["tbb_all"],
    "adam_tbb": tbb_jax.adam_tbb(),
    "stochastic_tbb": tbb_jax.stochastic_tbb(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FOURTH_RUNS)
def test_a_checkpoint_of_format_4_opens_whole_and_continues(name):
    opens_whole_and_continues(FOURTH, name, FOURTH_RUNS[name])


def test_every_pickle_finds_its_classes():
    paths = sorted(STORED.parent.glob("*/*.pickle"))
    assert len([pickle.loads(path.read_bytes()) for path in paths]) > 20


@pytest.mark.slow
def test_a_pickled_solver_still_solves():
    """The file holds `Minimizer(sum, pairs=2, tol=1e-3)`."""
    solver = pickle.loads((FOURTH / "solver.pickle").read_bytes())
    assert solver.step(solver.init(jnp.zeros(2))).value < 0


def a_fit():
    def misfit(line):
        return line["slope"] * jnp.arange(4.0) + line["offset"] - jnp.array([1.0, 3, 4, 8])

    return tbb_jax.least_squares(misfit, {"slope": 0.0, "offset": 0.0})


def a_constrained_batch():
    """The second lane is infeasible."""

    def solve(least):
        limits = [tbb_jax.Constraint(lambda p: p["w"].sum(), lower=least)]
        return tbb_jax.minimize(
            loss, {"w": jnp.zeros(3)}, bounds=(0, 2), constraints=limits, pairs=5
        )

    return jax.vmap(solve)(jnp.array([4.0, 7.0]))


@pytest.mark.slow
@pytest.mark.parametrize("solve", [a_fit, a_constrained_batch])
def test_a_result_of_format_4_opens_whole(solve):
    fresh, path = solve(), FOURTH / solve.__name__.removeprefix("a_")
    content = path.with_suffix(".msgpack").read_bytes()
    restored = type(fresh)(**flax.serialization.from_bytes(vars(fresh), content))
    assert flax.serialization.to_bytes(vars(restored)) == content
    for stored in (restored, pickle.loads(path.with_suffix(".pickle").read_bytes())):
        chex.assert_trees_all_equal_shapes_and_dtypes(stored, fresh)
        chex.assert_trees_all_close((stored.x, stored.value), (fresh.x, fresh.value), rtol=1e-3)
        assert stored.message == fresh.message


FIFTH = STORED.with_name("format_5")
FIFTH_RUNS = {
    "minimizer_lmsd": {"rule": rules.lmsd(3)},
    "minimizer_pairs": MINIMIZERS["minimizer_pairs"],
    "minimizer_all": {"pairs": "all"},
    "minimizer_preconditioned": {"preconditioner": lambda g: g},
    "tbb_adgd": tbb_jax.tbb(rules.adgd()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIFTH_RUNS)
def test_a_checkpoint_of_format_5_opens_whole_and_continues(name):
    opens_whole_and_continues(FIFTH, name, FIFTH_RUNS[name])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "xtol"), [("raydan", None), ("raydan_xtol", 1e-6)])
def test_a_checkpoint_with_pairs_and_the_papers_uphill_step_continues(float64, name, xtol):
    """Up to format 5 that step also chose the paper's test, whose state has fewer fields."""
    solver = tbb_jax.Minimizer(loss, pairs=2, uphill="raydan", xtol=xtol)
    content = (FIFTH / f"minimizer_{name}.msgpack").read_bytes()
    restored = flax.serialization.from_bytes(solver.init({"w": jnp.zeros(3)}), content)
    assert flax.serialization.to_bytes(restored) == content
    result = solver.result(solver.run(restored))
    assert result.success
    np.testing.assert_allclose(result.x["w"], 1, rtol=1e-5)


def an_estimate():
    def terms(p):
        return jax.scipy.stats.norm.logpdf(jnp.array([1.0, 3, 4, 8]), p["mean"], p["width"])

    return tbb_jax.maximum_likelihood(
        terms, {"mean": 0.0, "width": 1.0}, bounds={"width": (0.1, 9)}
    )


@pytest.mark.slow
def test_an_estimate_of_format_5_opens_whole():
    fresh, content = an_estimate(), (FIFTH / "estimate.msgpack").read_bytes()
    restored = tbb_jax.Estimate(**flax.serialization.from_bytes(vars(fresh), content))
    assert flax.serialization.to_bytes(vars(restored)) == content
    for stored in (restored, pickle.loads((FIFTH / "estimate.pickle").read_bytes())):
        chex.assert_trees_all_equal_shapes_and_dtypes(stored, fresh)
        chex.assert_trees_all_close(stored.standard_errors, fresh.standard_errors, rtol=1e-3)
        assert "mean     4.0    1.3" in str(stored)
        assert stored.on_bound is None


SIXTH = STORED.with_name("format_6")


@pytest.mark.slow
def test_a_checkpoint_of_format_6_opens_whole_and_continues():
    opens_whole_and_continues(SIXTH, "auto_adam", tbb_jax.auto_adam())


def test_a_trace_of_format_6_opens_with_its_path():
    fresh = tbb_jax.unroll(loss, {"w": jnp.zeros(3)}, rule="bb1", steps=3, path=True)
    content = (SIXTH / "trace.msgpack").read_bytes()
    restored = flax.serialization.from_bytes(fresh, content)
    assert flax.serialization.to_bytes(restored) == content
    for stored in (restored, pickle.loads((SIXTH / "trace.pickle").read_bytes())):
        assert isinstance(stored, tbb_jax.Trace)
        chex.assert_trees_all_equal_shapes_and_dtypes(stored, fresh)
        chex.assert_trees_all_close(
            (stored.path, stored.value), (fresh.path, fresh.value), atol=1e-5
        )


def test_results_of_format_6_keep_what_is_on_a_bound_and_at_fault():
    """The file holds a fit and an estimate of a = 0 on its bound, b = 1, and an idle c."""
    fit, estimate = pickle.loads((SIXTH / "on_bound.pickle").read_bytes())
    assert fit.on_bound == estimate.on_bound == {"a": True, "b": False, "c": False}
    assert estimate.message.endswith("At fault: c.")
