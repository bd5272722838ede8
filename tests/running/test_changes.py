"""All the compiled pieces of one function see it as it was at one moment."""

import sys
import types

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Constraint, least_squares, minimize
from tests.helpers import PAPER_SETTINGS, output_of

SLOW = pytest.mark.slow


class Model:
    """Its minimum is at c, and its `aux` is c."""

    def __init__(self, c):
        self.c = c

    def residuals(self, x):
        return jnp.stack([x - self.c, jnp.tanh(x - self.c)]), self.c

    def loss(self, x):
        return jnp.cosh(x - self.c), self.c


def floor(x):
    return x


SOLVERS = {
    "plain": lambda model, **more: minimize(model.loss, 0.0, has_aux=True, **more),
    "paper": lambda model, **more: SOLVERS["plain"](model, **PAPER_SETTINGS, **more),
    "constraints": lambda model, **more: SOLVERS["plain"](
        model, constraints=Constraint(floor, lower=-9.0), **more
    ),
    "fit": lambda model, **more: least_squares(model.residuals, 0.0, has_aux=True, **more),
}


@SLOW
@pytest.mark.parametrize("name", SOLVERS)
def test_a_change_during_a_run_counts_from_the_next_call(float64, name):
    model = Model(1.0)
    first = SOLVERS[name](model, callback=lambda _: setattr(model, "c", 5.0))
    assert_allclose([first.x, first.aux], 1, rtol=1e-4)
    second = SOLVERS[name](model)
    assert_allclose([second.x, second.aux], 5, rtol=1e-4)


@SLOW
@pytest.mark.parametrize(
    "later",
    [
        {"constraints": Constraint(lambda x: x, lower=-9.0)},
        {"constraints": Constraint(floor, lower=-9.0), "callback": lambda _: None},
        PAPER_SETTINGS,
        PAPER_SETTINGS | {"rule": "bb1"},
        {"pairs": "auto"},
    ],
    ids=["new constraint", "callback", "paper", "rule", "pairs"],
)
def test_x_the_value_and_aux_agree_after_a_closure_has_changed(float64, later):
    def loss(x):
        return c + jnp.cosh(x - c), c

    c = 2.0
    for options in ({}, {"constraints": Constraint(floor, lower=-9.0)}, PAPER_SETTINGS):
        minimize(loss, 0.0, has_aux=True, **options)
    c = 5.0
    result = minimize(loss, 0.0, has_aux=True, history=True, max_steps=99, **later)
    assert result.success
    assert_allclose([result.x, result.value - 1], result.aux, rtol=1e-4)
    assert_allclose(result.history.value[0], result.aux + np.cosh(result.aux))


def test_a_read_only_view_of_a_dict_is_read_at_each_call():
    class Viewer:
        def loss(self, x):
            return (x - self.view["c"]) ** 2

    def distance(x, view):
        return (x - view["c"]) ** 2

    settings, viewer = {}, Viewer()
    viewer.view = types.MappingProxyType(settings)
    for settings["c"] in (1.0, 5.0):
        assert_allclose(minimize(viewer.loss, 0.0).x, settings["c"], rtol=1e-5)
        assert_allclose(minimize(distance, 0.0, (viewer.view,)).x, settings["c"], rtol=1e-5)


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, tbb_jax
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tbb_jax._jax import staging

A = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32)
mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
for place in (jax.devices()[1], NamedSharding(mesh, P("x"))):
    x0 = jax.device_put(np.zeros(4, np.float32), place)
    for data in (A, jnp.asarray(A)):
        held, _ = staging.Staged(None, data, x0)._numbers
        assert held.committed and held.devices() == x0.devices()
        result = tbb_jax.minimize(lambda x, A: jnp.sum((A @ (x - 1)) ** 2), x0, (data,))
        assert result.x.devices() == x0.devices() and np.allclose(result.x, 1, atol=1e-3)
print("checked")
"""


@SLOW
def test_data_moves_once_to_where_x_is():
    assert output_of(sys.executable, "-c", ON_TWO_DEVICES) == "checked\n"
