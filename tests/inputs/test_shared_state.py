"""NNX modules that hold something under two names."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from tbb_jax import Minimizer, least_squares, minimize

nnx = pytest.importorskip("flax.nnx")
SLOW = pytest.mark.slow


class Net(nnx.Module):
    def __init__(self, tied=False):
        self.a = nnx.Param(jnp.zeros(4))
        self.b = self.a if tied else nnx.Param(jnp.zeros(4))
        self.count = self.again = nnx.BatchStat(jnp.ones(()))
        self.first = self.second = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
        self.sizes, self.size = nnx.Param([2, 2]), nnx.data(4)

    def target(self):
        self.count[...] += 1
        ones = jnp.ones(self.sizes.get_value()).reshape(self.size)
        return self.again[...] + self.first(ones) + 10 * self.second(ones)

    def misfit(self):
        return jnp.stack([self.a[...], self.b[...]]) - self.target()


def loss(net):
    return jnp.sum(net.misfit() ** 2)


@pytest.fixture(scope="module")
def expected():
    net = Net()
    net.count[...] += 1
    return 2 + net.first(jnp.ones(4)) + 10 * net.first(jnp.ones(4))


@pytest.mark.parametrize("graph_mode", [True, pytest.param(False, marks=SLOW)])
@pytest.mark.parametrize("tied", [False, pytest.param(True, marks=SLOW)])
def test_shared_state_in_x0_stays_shared_and_integers_stay(expected, tied, graph_mode):
    with nnx.set_graph_mode(graph_mode):
        result = minimize(loss, Net(tied))
    net = result.x
    assert_allclose([net.a[...], net.b[...]], [expected] * 2, rtol=1e-5)
    assert (net.count is net.again, net.first is net.second, net.a is net.b) == (True, True, tied)
    assert (net.sizes.get_value(), net.size, net.count[...]) == ([2, 2], 4, 1)
    assert isinstance(result.grad, nnx.State if tied else Net)


@SLOW
def test_shared_state_in_args_and_in_the_other_solvers(expected):
    def distance(x, net):
        return jnp.sum((x - net.target()) ** 2)

    assert_allclose(minimize(distance, jnp.zeros(4), (Net(),)).x, expected, rtol=1e-5)
    assert_allclose(least_squares(Net.misfit, Net()).x.a[...], expected, rtol=1e-4)
    solver = Minimizer(loss)
    assert_allclose(jax.jit(solver.run)(solver.init(Net())).x.b[...], expected, rtol=1e-5)


@SLOW
def test_two_arguments_may_share_a_variable():
    def distance(x, first, second):
        first[...] += 1
        return (x - second[...]) ** 2

    one, other = (nnx.BatchStat(jnp.ones(())) for _ in range(2))
    assert_allclose(minimize(distance, 0.0, (one, one)).x, 2, rtol=1e-5)
    assert_allclose(minimize(distance, 0.0, (one, other)).x, 1, rtol=1e-5)
