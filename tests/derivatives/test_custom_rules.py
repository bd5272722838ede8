"""Derivatives of solutions whose objectives bring derivative rules of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from tbb_jax import minimize, penalties

pytestmark = pytest.mark.slow


def bisect(a):
    def halve(ends):
        middle = (ends[0] + ends[1]) / 2
        below = middle**3 < a
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-6, halve, (0 * a, 0 * a + 4))[0]


def cube_root(inner, calls_itself):
    root = jax.custom_vjp(inner)
    forward = root if calls_itself else inner
    root.defvjp(lambda a: (forward(a),) * 2, lambda y, g: (g / (3 * y**2),))
    return root


def on_host(a):
    return jax.pure_callback(np.cbrt, a, a, vmap_method="expand_dims")


def objective(root):
    return lambda x, t: root(x + t) + (x - 1) ** 2


@pytest.mark.parametrize("inner", [bisect, on_host])
@pytest.mark.parametrize("calls_itself", [False, True])
def test_the_value_respects_a_custom_rule(inner, calls_itself):
    fun = objective(cube_root(inner, calls_itself))
    x = minimize(fun, 1.0, (2.0,), tol=1e-4).x
    ours = jax.grad(lambda t: minimize(fun, 1.0, (t,), tol=1e-4).value)(2.0)
    assert_allclose(ours, (x + 2) ** (-2 / 3) / 3, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 5), "pairs": 2}, {"penalty": penalties.l1(0.1)}], ids=str
)
def test_x_where_the_forward_rule_calls_the_function(options):
    def solved(root, t):
        result = minimize(objective(root), 1.0, (t,), tol=1e-5, **options)
        return result.x + 2 * result.value + 3 * result.grad

    root, times = cube_root(on_host, True), jnp.array([2.0, 3.0])
    expected = jax.vmap(jax.grad(lambda t: solved(jnp.cbrt, t)))(times)
    ours = jax.grad(lambda times: jax.vmap(lambda t: solved(root, t))(times).sum())(times)
    assert_allclose(ours, expected, rtol=1e-3, equal_nan=False)


def test_a_failed_run_has_no_derivative_in_reverse_mode_alone():
    fun = objective(cube_root(bisect, True))
    assert np.isnan(jax.grad(lambda t: minimize(fun, 3.0, (t,), max_steps=1).x)(2.0))


def test_without_a_second_derivative_the_error_says_why():
    fun = objective(cube_root(on_host, False))
    with pytest.raises(ValueError, match="callbacks do not support JVP"):
        jax.grad(lambda t: minimize(fun, 1.0, (t,)).x)(2.0)


def test_forward_mode_works_where_the_gradient_uses_the_rule_up():
    def solved(root, t):
        result = minimize(objective(root), 1.0, (t,))
        return jnp.stack([result.x, result.value])

    ours = jax.jacfwd(lambda t: solved(cube_root(jnp.cbrt, False), t))(2.0)
    assert_allclose(ours, jax.jacfwd(lambda t: solved(jnp.cbrt, t))(2.0), rtol=1e-4)


@pytest.mark.parametrize("in_forward", [False, True])
def test_a_rule_may_close_over_a_value_of_fun(in_forward):
    def fun(x, t):
        slope = 2 * t
        square = jax.custom_vjp(lambda x: t * x**2)
        before, after = (slope, 1) if in_forward else (1, slope)
        square.defvjp(lambda x: (t * x**2, before * x), lambda x, g: (after * x * g,))
        return square(x) - x

    assert_allclose(minimize(fun, 1.0, (2.0,)).x, 0.25, rtol=1e-5)


def by_odeint(rate):
    return odeint(lambda y, _, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), rate)[-1]


def by_diffrax(rate, adjoint="DirectAdjoint"):
    diffrax = pytest.importorskip("diffrax")
    term, options = (
        diffrax.ODETerm(lambda _, y, rate: -rate * y),
        {"adjoint": getattr(diffrax, adjoint)()},
    )
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate, max_steps=16, **options
    ).ys[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_default_adjoint_of_diffrax_serves_the_value_alone(float64):
    def solved(t):
        return minimize(
            lambda r: (by_diffrax(r, "RecursiveCheckpointAdjoint") - t) ** 2 + t**2, 1.0
        )

    assert_allclose(jax.grad(lambda t: solved(t).value)(0.25), 0.5, rtol=1e-4)
    with pytest.raises(ValueError, match="use DirectAdjoint"):
        jax.grad(lambda t: solved(t).x)(0.25)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("decay", [by_odeint, by_diffrax])
def test_a_fit_through_a_differential_equation(float64, decay):
    def solved(target):
        result = minimize(lambda rate: (decay(rate) - target) ** 2 + target**2, 1.0, tol=1e-8)
        return result.x + result.value

    assert_allclose(jax.grad(solved)(0.25), -1 / 0.25 + 2 * 0.25, rtol=1e-4)


def test_at_a_singular_hessian_x_moves_as_little_as_it_can(float64):
    def solved(t):
        return minimize(lambda x: (x[0] + t * x[1] - 1) ** 2, np.zeros(2)).x

    assert_allclose(jax.jacfwd(solved)(2.0), -solved(2.0)[1] * np.array([1, 2]) / 5, rtol=1e-6)


def test_a_fit_of_an_ode_under_the_new_custom_vjp(float64):
    if not hasattr(jax.config, "jax_custom_vjp3"):
        pytest.skip("this JAX has one custom_vjp")

    def rate(seen):
        def loss(k):
            return (odeint(lambda y, _, k: -k * y, 1.0, jnp.array([0.0, 1]), k)[1] - seen) ** 2

        return minimize(loss, 1.0).x

    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    try:
        assert_allclose(jax.grad(rate)(0.5), -2, rtol=1e-4)
    finally:
        jax.config.update("jax_custom_vjp3", before)
