"""A fit from x0 to its result: in one compiled loop, or driven from the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import Problem
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._fitting import covariance, marquardt, residuals
from tbb_jax._fitting.linear import Linear
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.marquardt import FitSettings, State
from tbb_jax._fitting.model import Model
from tbb_jax._fitting.whitening import Gradient, Whitened
from tbb_jax._inputs import bounds, vectors
from tbb_jax._jax import tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree
from tbb_jax._result import RUNNING, Fit, Result
from tbb_jax._running import driver, host, running
from tbb_jax._running.budget import Budget
from tbb_jax._running.host import Pieces
from tbb_jax._sets import Box

_JACOBIANS = 32  # An iteration passes over about so many arrays of the Jacobian's size.


class Options(NamedTuple):
    x0: Tree
    box: Box | None
    loss: Loss
    budget: Budget
    has_aux: bool
    absolute_sigma: bool


def fused(options: Options, *theirs: Any) -> Fit:
    x = tracing.vary_like(vectors.as_floating(options.x0), options, theirs)
    x, model = tracing.settled(lambda x: _model(x, options.has_aux, *theirs), x)
    shapes = jax.eval_shape(model.evaluate, x0 := tree.flat(x))[0]
    method = _settings(options._replace(x0=x), _coarsest(shapes), may_unroll=True)
    r = jax.eval_shape(model.residuals, x0)

    def loop() -> tuple[Result, Linear]:
        iteration = functools.partial(marquardt.iteration, method, model)
        state = tracing.vary_like(marquardt.start(method, x0, r), x0)
        state = driver.iterate(iteration, state, method.budget.progress)
        return marquardt.finish(state), state.point

    result, at = running.run(loop, method.budget, _JACOBIANS * x0.nbytes * len(r))
    fixed, fixed_model = tree.stop_gradient((method, model))
    rows = None
    if not options.absolute_sigma:
        rows = covariance.observed_rows(fixed, at, fixed_model.residuals)
    # A derivative of these would be one of the Gauss–Newton model, so it is NaN.
    inputs = tree.inexact_leaves((model, method.loss, method.box))
    grad, matrix, errors = without_derivative(
        (result.grad, *covariance.estimate(fixed, at, rows)), inputs
    )

    cost = Whitened(model, method.loss, method.box, at)
    problem = Problem(cost, Gradient(cost), Euclidean(bare=True, reproducible=False))
    z, value = implicit.at_origin(result, jnp.zeros_like(x0), problem, knobs=x0)
    result = dataclasses.replace(result, x=cost.x(z), value=value, grad=grad)
    if options.has_aux or model.is_reverse_only or tree.scalar_dtype(shapes) != x0.dtype:
        return _as_fit(result, matrix, errors, x, model.evaluate(result.x))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    known = tree.unflat(_known(model, result.x, at.plain.r), zeros)
    return _as_fit(result, matrix, errors, x, (known, None))


@jax.custom_jvp
def _known(model: Model, x: jax.Array, r: jax.Array) -> jax.Array:
    """The loop's own r(x), which spares compiling the model again unless it is differentiated."""
    return r


_known.defjvp(lambda primals, tangents: jax.jvp(Model.residuals, primals[:2], tangents[:2]))


def from_host(options: Options, theirs: tuple, callback: Callable | None) -> Fit:
    x0, model = options.x0, Pieces(_model, (options.x0, options.has_aux), theirs)
    x = Pieces(_first_point, (x0, options.box), ())(_itself)
    seen, output = model(Model.linearised, x)
    method = Pieces(_settings, (options, _coarsest(output[0]), False), ())

    def describe(state: Any) -> tuple:
        x = vectors.merge(method(_shaped, state.read("point", "x"), x0), theirs[1])
        return x, state.read("point", "root") ** 2 / 2

    state = method.start(marquardt.start, x, seen.r)
    with host.observer(options.budget.progress, callback, describe) as observe:
        while state.read("status") == RUNNING:
            step = method(marquardt.velocity, state)
            second = model(Model.second_derivative, state.leaf("point", "x"), step.v)
            x, is_mild = method(marquardt.trial_point, state, step, second)
            if state.read("num_evaluations"):
                seen, output = model(Model.linearised, x)
            if not observe(
                state := method.advance(marquardt.proceed, state, step, x, is_mild, seen)
            ):
                break
    if not np.array_equal(x, answer := state.leaf("point", "x")):
        _, output = model(Model.linearised, answer)
    rows, is_unsure = (None, False) if options.absolute_sigma else method(_nonzero_rows, state)
    for k in range(2 * len(x) if is_unsure else 0):  # J is wasted, but r alone would compile.
        far = method(covariance.far_point, answer, k)
        rows = np.asarray(rows) | (np.abs(model(Model.linearised, far)[0].r) > 0)
    fit = dataclasses.replace(method(_finish, state, rows, x0), residuals=output[0], aux=output[1])
    return host.ended(fit, state.read("status"))


def _model(x: Tree, has_aux: bool, *theirs: Any) -> Model:
    return Model(residuals.trace(vectors.of_variables(*theirs), vectors.as_floating(x), has_aux))


def _coarsest(arrays: Tree) -> str:
    dtypes = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(arrays))
    return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps)).name


def _settings(options: Options, coarsest: str, may_unroll: bool) -> FitSettings:
    x = vectors.as_floating(options.x0)
    eps = max(tree.eps(x), float(jnp.finfo(coarsest).eps))
    return FitSettings(options.loss, bounds.flat(options.box, x), options.budget, eps, may_unroll)


def _first_point(x0: Tree, given: Box | None) -> jax.Array:
    box = bounds.flat(given, x := vectors.as_floating(x0))
    return tree.flat(x) if box is None else box.project(tree.flat(x))


def _itself(x: jax.Array) -> jax.Array:
    return x


def _shaped(_: Any, vector: jax.Array, x0: Tree) -> Tree:
    return tree.unflat(vector, vectors.as_floating(x0))


def _nonzero_rows(method: FitSettings, state: State) -> tuple[jax.Array, jax.Array]:
    return covariance.nonzero_rows(state.point)


def _finish(method: FitSettings, state: State, rows: jax.Array | None, x0: Tree) -> Fit:
    matrix, errors = covariance.estimate(method, state.point, rows)
    return _as_fit(marquardt.finish(state), matrix, errors, x0, (None, None))


def _as_fit(result: Result, matrix: jax.Array, errors: jax.Array, x0: Tree, output: tuple) -> Fit:
    x, grad, errors = (_shaped(None, vector, x0) for vector in (result.x, result.grad, errors))
    fields = vars(result) | {"x": x, "grad": grad, "aux": output[1]}
    return Fit(**fields, residuals=output[0], covariance=matrix, standard_errors=errors)
