"""What is static, what is traced and what is a variable, in users' own objects."""

import dataclasses
import functools
import gc
import io
import types
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import Minimizer, minimize, solve_quadratic
from tbb_jax._jax.fingerprints import fingerprint
from tbb_jax.penalties import Penalty

SLOW = pytest.mark.slow


@dataclasses.dataclass
class Data:
    y: object


class Model:
    def __init__(self, y):
        self.y, self.traces = y, 0

    def loss(self, x):
        self.traces += 1
        return jnp.sum((x - self.y) ** 2)

    __call__ = loss

    def divide(self, x):
        return x / self.y

    def clip(self, x):
        return jnp.minimum(x, self.y)

    def prox(self, x, stepsize):
        return self.clip(x)


def distance(x, data):
    return jnp.sum((x - data.y) ** 2)


def far(x):
    return (x - 9) ** 2


def nothing(x):
    return 0 * x


def stepped(model):
    solver = Minimizer(model.loss)
    return solver.run(solver.init(0.0)).x


USES = {
    "args": lambda model: minimize(distance, 0.0, (model,)).x,
    "method": lambda model: minimize(model.loss, 0.0).x,
    "callable": lambda model: minimize(model, 0.0).x,
    "Partial": lambda model: minimize(Partial(model.loss), 0.0).x,
    "Minimizer": stepped,
    "projection": lambda model: minimize(far, 0.0, projection=model.clip).x,
    "penalty": lambda model: minimize(far, 0.0, penalty=Penalty(nothing, model.prox)).x,
    "A": lambda model: solve_quadratic(model.divide, 1.0).x,
}


@pytest.mark.parametrize(
    "use", ["method", *(pytest.param(u, marks=SLOW) for u in USES if u != "method")]
)
def test_an_object_is_read_anew_when_it_changes_and_is_not_kept(compilations, use):
    model = Model(1.0)
    assert_allclose(USES[use](model), 1, rtol=1e-5)
    compilations.clear()
    USES[use](model)
    assert not compilations
    model.y = 5.0
    assert_allclose(USES[use](model), 5, rtol=1e-5)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@SLOW
def test_an_array_that_changes_in_place():
    for data in (Data(np.ones(2)), types.SimpleNamespace(y=np.ones(2))):
        for y in (1, 5):
            data.y[:] = y
            assert_allclose(minimize(distance, np.zeros(2), (data,)).x, y, rtol=1e-5)


def test_fingerprints_see_every_kind_of_change():
    @dataclasses.dataclass(slots=True)
    class Slotted:
        y: object

    inner = Slotted({"list": [1.0, np.nan], "array": np.zeros(3), "jax": jnp.zeros(1)})
    outer = functools.partial(distance, data=Data(inner))
    inner.y["cycle"] = outer
    seen = [fingerprint(outer)]
    assert fingerprint(outer) == seen[0]
    for change in (
        lambda: inner.y["list"].append(2),
        lambda: inner.y["array"].fill(1),
        lambda: inner.y.update(jax=jnp.ones(1)),
        lambda: setattr(inner, "y", 1),
        lambda: setattr(inner, "y", True),
    ):
        change()
        assert fingerprint(outer) not in seen
        seen.append(fingerprint(outer))


def test_leaves_that_are_no_variables_come_back_unchanged():
    class Sized(NamedTuple):
        n: int
        w: jax.Array

    def loss(p):
        assert p["name"] == "it"
        return p["f"](jnp.where(p["mask"], p["sized"].w[: p["sized"].n] - 2.5, 0)).sum()

    rest = {"mask": np.array([True, False]), "name": "it", "f": jnp.square, "flag": True}
    rest |= {"key": jax.random.key(0), "old key": jax.random.PRNGKey(0)}
    result = minimize(loss, {"sized": Sized(2, np.array([1, 1])), **rest})
    assert_allclose(result.x["sized"].w, [2.5, 1], rtol=1e-5)
    assert type(result.x["sized"].n) is int
    assert all(result.x[name] is leaf for name, leaf in rest.items())
    assert result.grad["mask"] is None


INPUTS = np.linspace(-1, 1, 8)[:, None]


@SLOW
def test_equinox_modules_work_whole():
    eqx = pytest.importorskip("equinox")

    def loss(net):
        return jnp.mean((jax.vmap(net)(INPUTS) - 2 * INPUTS) ** 2)

    net = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    result = minimize(loss, net, atol=1e-3, pairs=3, bounds=(-9, 9))
    assert result.x.activation is net.activation
    assert loss(result.x) < 1e-3

    solver = Minimizer(loss, atol=1e-3)
    state = jax.jit(solver.run)(solver.init(net))
    assert loss(state.x) < 1e-3
    assert loss(solver.result(state).x) < 1e-3


@SLOW
def test_the_sizes_in_equinox_modules_stay_static(compilations):
    eqx = pytest.importorskip("equinox")

    class Power(eqx.Module):
        centre: jax.Array
        n: int
        places: jax.Array

        def __call__(self, x):
            return sum((x[k] - self.centre[self.places[k]]) ** 2 for k in range(self.n))

    first, second = (Power(jnp.array([1.0, c]), 2, jnp.array([1, 0])) for c in (2.0, 3.0))
    assert_allclose(minimize(first, np.zeros(2)).x, [2, 1], rtol=1e-5)
    compilations.clear()
    result = minimize(second, np.zeros(2))
    assert not compilations
    assert_allclose(result.x, [3, 1], rtol=1e-5)
    fitted = minimize(lambda power: power(np.array([5.0, 7.0])), first).x
    assert (fitted.n, fitted.places.tolist()) == (2, [1, 0])
    assert_allclose(fitted.centre, [7, 5], rtol=1e-5)

    layers = [
        eqx.nn.Conv1d(1, 1, 1, key=jax.random.key(0)),
        eqx.nn.AvgPool1d(2),
        eqx.nn.MaxPool1d(2),
    ]
    net = eqx.nn.Sequential([*layers, eqx.nn.Dropout(inference=True)])
    arrays, rest = eqx.partition(net, eqx.is_array)

    def loss(arrays, *rest):
        return jnp.sum((eqx.combine(arrays, *rest)(INPUTS.T) - 1) ** 2)

    assert minimize(loss, arrays, (rest,)).value < 1e-8
    assert minimize(loss, net).value < 1e-8


@SLOW
def test_nnx_modules_work_whole():
    nnx = pytest.importorskip("flax.nnx")

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.linear, self.norm = nnx.Linear(1, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs)
            self.drop = nnx.Dropout(0.1, rngs=rngs)

        def __call__(self, x):
            return self.drop(self.norm(self.linear(x)))

        def miss(self, x):
            return jnp.sum((self.linear(x) - 1) ** 2)

    def loss(net):
        return jnp.mean((net(INPUTS) - 3) ** 2)

    net = Net(nnx.Rngs(0))
    assert minimize(loss, net, atol=1e-3).success  # Here the net changes its own statistics.
    net.eval()
    fitted = minimize(loss, net, atol=1e-4).x
    assert loss(fitted) < 1e-6
    assert_array_equal(fitted.norm.mean[...], 0)
    solver = Minimizer(loss, atol=1e-4)
    assert loss(jax.jit(solver.run)(solver.init(net)).x) < 1e-6

    for bias in (0.0, 4.0):
        net.linear.bias[...] = jnp.array([bias])
        expected = (1 - bias) / net.linear.kernel[0]
        assert_allclose(minimize(net.miss, np.zeros(1)).x, expected, rtol=1e-4)
        assert_allclose(minimize(lambda x, net: net.miss(x), [0.0], (net,)).x, expected, rtol=1e-4)


@SLOW
def test_large_integers_do_not_wrap():
    large = np.array([5_000_000_000, 6_000_000_000])
    assert_allclose(solve_quadratic(np.diag(large), large).x, 1, rtol=1e-5)
    assert_allclose(solve_quadratic(np.eye(2), large.tolist(), large + 1000).x, large, rtol=1e-5)

    def loss(x, centre):
        return jnp.sum((x - centre) ** 2)

    for centre in (large, 5_000_000_000, large[0]):
        assert_allclose(minimize(loss, large * 2, (centre,)).x, centre, rtol=1e-5)
    assert_allclose(minimize(loss, [0, 0], (0,), bounds=(large, None)).x, large, rtol=1e-6)


@SLOW
def test_a_method_may_branch_on_the_numbers_of_its_pytree():
    class Settings(NamedTuple):
        centre: float

        def loss(self, x):
            return (x - self.centre) ** 2 if self.centre > 0 else x**2

    assert_allclose(minimize(Settings(2.0).loss, 1.0).x, 2, rtol=1e-5)


@SLOW
def test_floats_are_variables_whatever_their_annotation_mentions():
    class Params(NamedTuple):
        table: dict[int, jax.Array]
        either: jax.Array | int
        quoted: "dict[int, undefined]"  # noqa: F821
        shape: tuple[int, ...]
        size: "int | None"

    def loss(p):
        leaves = jax.tree.leaves(p[:3])
        return sum(jnp.sum((leaf - jnp.ones(p.shape)[: p.size]) ** 2) for leaf in leaves)

    result = minimize(loss, Params({3: jnp.zeros(2)}, jnp.zeros(2), {0: np.zeros(2, int)}, (5,), 2))
    assert_allclose(jax.tree.leaves(result.x[:3]), 1, rtol=1e-5)
    assert result.x[3:] == ((5,), 2)


@SLOW
def test_nnx_says_what_is_a_parameter_and_what_is_tied():
    nnx = pytest.importorskip("flax.nnx")

    class Net(nnx.Module):
        def __init__(self, tied):
            self.a, self.buffer = nnx.Param(jnp.zeros(2)), jnp.ones(2)
            self.b = self.a if tied else nnx.Param(jnp.zeros(2))

    def loss(net):
        return jnp.sum((net.a[...] - net.buffer) ** 2 + (net.b[...] - 3) ** 2)

    free, tied = (minimize(loss, Net(tied)).x for tied in (False, True))
    assert_allclose([free.a[...], free.b[...], free.buffer], [[1, 1], [3, 3], [1, 1]], rtol=1e-5)
    assert tied.a is tied.b
    assert_allclose([tied.a[...], tied.buffer], [[2, 2], [1, 1]], rtol=1e-5)
    solver = Minimizer(loss, pairs=2)
    stepped = jax.jit(solver.run)(solver.init(Net(True))).x
    assert stepped.a is stepped.b
    assert_allclose(stepped.a[...], 2, rtol=1e-5)
    with pytest.raises(TypeError, match="tied NNX weights"):
        minimize(loss, (Net(True), 1.0))


@SLOW
def test_a_change_to_a_pandas_index_is_seen():
    pandas = pytest.importorskip("pandas")

    class Labelled(Model):
        def loss(self, x):
            return (x - self.y["a"]) ** 2

    model = Labelled(pandas.Series([1.0, 5.0], ["a", "b"]))
    assert_allclose(minimize(model.loss, 0.0).x, 1, rtol=1e-5)
    model.y.index = ["b", "a"]
    assert_allclose(minimize(model.loss, 0.0).x, 5, rtol=1e-5)


@SLOW
def test_no_array_method_is_called_and_its_object_is_still_watched():
    class Lazy(Data):
        def __array__(self, *args, **keywords):
            raise AssertionError("it was read")

    lazy = Lazy(1.0)
    for lazy.y in (1.0, 5.0):
        assert_allclose(minimize(distance, 0.0, (lazy,)).x, lazy.y, rtol=1e-5)
    model = Model(2.0)
    model.dataset = pytest.importorskip("xarray").Dataset({"t": ("row", np.ones(3))})
    assert_allclose(minimize(model.loss, 0.0).x, 2, rtol=1e-5)


def test_fingerprints_look_into_partials_and_trust_what_they_can_read():
    inner = Model(np.zeros(2))
    outer = Data(
        [Partial(distance, data := np.zeros(2)), Partial(inner.loss), jax.nn.relu, jnp.add]
    )
    outer.more = (
        jax.jit(far),
        np.exp,
        np.sum,
        np.dtype("f4"),
        range(3),
        scipy.sparse.eye_array(2).tocsr(),
    )
    for change in (data, inner.y):
        before = fingerprint(outer)
        assert fingerprint(outer) == before
        change.fill(1)
        assert fingerprint(outer) != before
    unreadable = Data(io.StringIO())
    assert fingerprint(unreadable) != fingerprint(unreadable)


@SLOW
def test_frozen_dataclasses_share_a_compilation_unless_they_hold_data(compilations):
    @dataclasses.dataclass(frozen=True)
    class Frozen:
        y: object

    alive = []
    for y in range(3):
        data = Frozen(np.full(2, y, np.float32))
        assert_allclose(minimize(distance, np.zeros(2), (data,)).x, y, atol=1e-5)
        alive.append(weakref.ref(data.y))
    del data
    gc.collect()
    assert [array() for array in alive] == [None] * 3
    minimize(distance, 0.0, (Frozen(1.0),))
    compilations.clear()
    minimize(distance, 0.0, (Frozen(1.0),))
    assert not compilations
