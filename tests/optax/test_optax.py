"""`tbb` and the line search: what they compute, and the cases that break optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from tbb_jax import problems, rules, scale_by_nonmonotone_linesearch, scale_by_tbb, tbb
from tests.helpers import PAPER_SETTINGS, AnyRule, optax_step, rosenbrock, train


def searched(rule="abb_min", **settings):
    return tbb(rule, linesearch=scale_by_nonmonotone_linesearch(), **settings)


def bowl(x):
    return jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * x**2)


@pytest.mark.parametrize("name", ["extended_rosenbrock", "extended_freudenstein_roth"])
@pytest.mark.slow
def test_with_the_search_it_takes_the_steps_of_minimize(float64, name):
    problem = problems.get(name)

    @jax.jit
    def run(rule):
        optimizer = searched(rule, max_growth=np.inf, **PAPER_SETTINGS)
        evaluate = optax.value_and_grad_from_state(problem.fun)

        def step(carry, _):
            x, state = carry
            value, grad = evaluate(x, state=state)
            updates, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=problem.fun
            )
            beta, fraction, info = (
                optax.tree.get(state, key) for key in ("stepsize", "learning_rate", "info")
            )
            return (x + updates, state), (value, beta * fraction, info.num_linesearch_steps)

        return jax.lax.scan(step, (problem.x0, optimizer.init(problem.x0)), length=12)[1]

    for rule in map(AnyRule.named, rules.PAPER):
        values, stepsizes, trials = run(rule)
        history = problem.solve(rule=rule, history=True, max_steps=12, **PAPER_SETTINGS).history
        assert trials.tolist() == np.diff(history.num_evaluations).tolist()
        assert trials.max() > 1
        assert_allclose(values, history.value[:-1], rtol=1e-6)
        assert_allclose(stepsizes, history.stepsize[:-1], rtol=1e-5)


def test_scaling_keeps_the_sign_and_needs_the_parameters():
    scaler, x = scale_by_tbb(), jnp.array([3.0, -4.0])
    assert_allclose(scaler.update(x, scaler.init(x), x, unknown=1)[0], [0.6, -0.8], rtol=1e-6)
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        scaler.update(x, scaler.init(x))


def test_steps_grow_no_faster_than_max_growth():
    path, _ = train(tbb(max_growth=3.0), lambda x: (x - 1000) ** 2, jnp.zeros(()), 5)
    assert_allclose(np.diff(path, prepend=0), [1, 3, 9, 27, 81], rtol=1e-5)


@pytest.mark.parametrize(
    "make",
    [lambda search: optax.lbfgs(linesearch=search), lambda s: optax.chain(optax.sgd(100.0), s)],
    ids=["lbfgs", "sgd"],
)
@pytest.mark.slow
def test_the_search_serves_other_directions(make):
    path, _ = train(make(scale_by_nonmonotone_linesearch(memory=3)), bowl, jnp.ones(4), 300)
    assert bowl(path[-1]) < 1e-8


def test_the_search_forwards_only_the_arguments_that_value_fn_names():
    def loss(x, centre, *, weight):
        return weight * (x - centre) ** 2

    search, x = scale_by_nonmonotone_linesearch(), jnp.zeros(())
    extra = {"centre": 1.0, "weight": 3.0, "unrelated": None}
    update, state = search.update(
        jnp.array(6.0), search.init(x), x, value=3.0, grad=-6.0, value_fn=loss, **extra
    )
    assert (update, state.value, state.grad, state.info.num_linesearch_steps) == (1.5, 0.75, 3, 3)


@pytest.mark.parametrize("optimizer", [tbb(), searched()], ids=["plain", "searched"])
@pytest.mark.parametrize("start", [3.0, 1e-20])
@pytest.mark.slow
def test_running_on_after_convergence(dtype, optimizer, start):
    for centre in (0.0, 0.1):
        path, state = train(optimizer, lambda x, c=centre: bowl(x - c), jnp.full(3, start), 30_000)
        assert_allclose(path[200:], centre, atol=1e-6)
        assert np.isfinite(optax.tree.get(state, "stepsize"))


def test_clipping_hides_the_curvature():
    optimizer = optax.chain(optax.clip_by_global_norm(1e-2), tbb())
    path, _ = train(optimizer, lambda x: x @ x, jnp.array([30.0, -7.0, 11.0]), 200)
    assert np.isfinite(path).all()
    assert path[-1] @ path[-1] < 1e-3


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("fault", ["trials", "gradient", "value", "uphill"])
@pytest.mark.slow
def test_a_failed_search_stays_put_and_spoils_nothing(fault, compiled):
    optimizer, x = searched(), jnp.ones(3)
    step = optax_step(optimizer, bowl)
    x, state = step(x, optimizer.init(x))

    def faulty(x, state):
        value, grad = jax.value_and_grad(bowl)(x)
        updates = {"gradient": grad * jnp.nan, "uphill": -grad}.get(fault, grad)
        value_fn = (lambda x: bowl(x) * jnp.nan) if fault == "trials" else bowl
        value = jnp.nan if fault == "value" else value
        return optimizer.update(updates, state, x, value=value, grad=grad, value_fn=value_fn)

    updates, state = (jax.jit(faulty) if compiled else faulty)(x, state)
    assert not updates.any()
    assert optax.tree.get(state, "info").failed
    for _ in range(25):
        x, state = step(x, state)
    assert bowl(x) < 1e-8


@pytest.mark.slow
def test_eager_steps_stop_compiling(compilations):
    optimizer, x = searched(), jnp.array([-1.2, 1.0])
    state = optimizer.init(x)
    for k in range(50):
        if k == 3:
            compilations.clear()
        x, state = optax_step(optimizer, lambda x: rosenbrock(x))(x, state)
    assert not compilations
    assert rosenbrock(x) < 1


@pytest.mark.parametrize("rule", ["abb_min", "cot_11", rules.bbq()], ids=["abb_min", "cot", "bbq"])
@pytest.mark.slow
def test_derivatives_of_steps_from_the_optimum(dtype, rule):
    def final(x0):
        return train(tbb(rule), bowl, x0, 5)[0][-1].sum()

    assert np.isfinite(jax.grad(final)(jnp.zeros(3))).all()


@pytest.mark.slow
def test_derivative_of_steps_by_a_hyperparameter(float64):
    @jax.jit
    def final(q):
        return bowl(train(tbb(rules.cot(q=q)), bowl, jnp.ones(5), 5)[0][-1])

    assert_allclose(jax.grad(final)(1.0), (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6, rtol=1e-5)
