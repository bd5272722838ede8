"""A fit from x0 to its result, under each runner."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbb_jax._derivatives import implicit
from tbb_jax._derivatives.optimality import ImplicitProblem
from tbb_jax._descent.directions.euclidean import Euclidean
from tbb_jax._fitting import covariance, marquardt, residuals
from tbb_jax._fitting.linear import LinearModel
from tbb_jax._fitting.losses import Loss
from tbb_jax._fitting.marquardt import FitSettings, FitState
from tbb_jax._fitting.model import Linearisation, Model
from tbb_jax._fitting.whitening import Gradient, Whitened
from tbb_jax._inputs import bounds, vectors
from tbb_jax._inputs.vectors import UserFunction
from tbb_jax._jax import staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree
from tbb_jax._result import Fit, Result
from tbb_jax._running import Fused, Hosted, hosted
from tbb_jax._running.budget import Budget
from tbb_jax._running.hosted import Pieces
from tbb_jax._sets import Box
from tbb_jax._uncertainty import bound_flags

_JACOBIANS = 32  # An iteration passes over about so many arrays of the Jacobian's size.


class FitOptions(NamedTuple):
    x0: Tree
    box: Box | None
    loss: Loss
    budget: Budget
    has_aux: bool
    absolute_sigma: bool


def solve_fused(function: UserFunction, options: FitOptions) -> Fit:
    x = tracing.vary_like(vectors.as_floating(options.x0), options, function)
    x, model = tracing.with_varying_axes(lambda x: _model(function, x, options.has_aux), x)
    shapes = jax.eval_shape(model.evaluate, x0 := tree.flat(x))[0]
    method = _settings(None, options._replace(x0=x), _coarsest(shapes), may_unroll=True)
    r = jax.eval_shape(model.residuals, x0)

    def solve(runner: Fused) -> tuple[Result, LinearModel]:
        state = tracing.vary_like(marquardt.start(method, x0, r), x0)
        state = marquardt.run(runner, state, lambda x: model.linearised(x)[0])
        return marquardt.finish(state), state.point

    result, at = Fused(method, model).run(solve, _JACOBIANS * x0.nbytes * len(r))
    fixed, rows = Fused(*tree.stop_gradient((method, model))), None
    if not options.absolute_sigma:
        rows = covariance.observed_rows(fixed, at, fixed.functions.residuals)
    # A derivative of these would be one of the Gauss–Newton model, so it is NaN.
    inputs = tree.inexact_leaves((model, method.loss, method.box))
    grad, matrix, errors = without_derivative(
        (result.grad, *covariance.estimate(fixed.settings, at, rows)), inputs
    )

    uncertainty = matrix, errors, bound_flags(method.box, at.x)

    cost = Whitened(model, method.loss, method.box, at)
    problem = ImplicitProblem(cost, Gradient(cost), Euclidean())
    z, value = implicit.at_origin(result, jnp.zeros_like(x0), problem, settings=x0)
    result = dataclasses.replace(result, x=cost.x(z), value=value, grad=grad)
    if options.has_aux or model.is_reverse_only or tree.scalar_dtype(shapes) != x0.dtype:
        return _as_fit(result, uncertainty, x, model.evaluate(result.x))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    known = tree.unflat(_known(model, result.x, at.plain.r), zeros)
    return _as_fit(result, uncertainty, x, (known, None))


@jax.custom_jvp
def _known(model: Model, x: jax.Array, r: jax.Array) -> jax.Array:
    """The loop's own r(x), which spares compiling the model again unless it is differentiated."""
    return r


_known.defjvp(lambda primals, tangents: jax.jvp(Model.residuals, primals[:2], tangents[:2]))


def solve_hosted(function: UserFunction, options: FitOptions, callback: Callable | None) -> Fit:
    x0, model = options.x0, Pieces(_model, function, options.x0, options.has_aux)
    x = staging.call_compiled(_first_point, None, x0, options.box)
    first, output = model(Model.linearised, x)  # The state needs the shape of r.
    method, unused = Pieces(_settings, None, options, _coarsest(output[0]), False), [first]

    def linearise(point: jax.Array) -> Linearisation:
        nonlocal x, output
        if unused:
            return unused.pop()
        x, (linearised, output) = point, model(Model.linearised, point)
        return linearised

    def x_and_value(state: FitState) -> tuple:
        shaped = vectors.merge(method(_shaped, state.point.x, x0), function.carried)
        return shaped, float(state.point.root) ** 2 / 2

    with hosted.observer(options.budget.progress, callback, x_and_value) as observe:
        runner = Hosted(method, model, observe)
        state = marquardt.run(runner, runner.start(marquardt.start, x, first.r), linearise)
    at, rows = state.point, None
    if not np.array_equal(x, at.x):  # The last trial was rejected, so its output is not the fit's.
        linearise(at.x)
    if not options.absolute_sigma:  # J is wasted at the distant points, but r alone would compile.
        rows = covariance.observed_rows(runner, at, lambda x: model(Model.linearised, x)[0].r)
    fit = dataclasses.replace(method(_finish, state, rows, x0), residuals=output[0], aux=output[1])
    return runner.with_status(fit, state)


def _model(function: UserFunction, x: Tree, has_aux: bool) -> Model:
    return Model(residuals.trace(function.evaluate, vectors.as_floating(x), has_aux))


def _coarsest(arrays: Tree) -> str:
    dtypes = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(arrays))
    return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps)).name


def _settings(_: None, options: FitOptions, coarsest: str, may_unroll: bool) -> FitSettings:
    x = vectors.as_floating(options.x0)
    eps = max(tree.eps(x), float(jnp.finfo(coarsest).eps))
    return FitSettings(options.loss, bounds.flat(options.box, x), options.budget, eps, may_unroll)


def _first_point(_: None, x0: Tree, given: Box | None) -> jax.Array:
    box = bounds.flat(given, x := vectors.as_floating(x0))
    return tree.flat(x) if box is None else box.project(tree.flat(x))


def _shaped(_: Any, vector: jax.Array, x0: Tree) -> Tree:
    return tree.unflat(vector, vectors.as_floating(x0))


def _finish(method: FitSettings, state: FitState, rows: jax.Array | None, x0: Tree) -> Fit:
    at = state.point
    uncertainty = *covariance.estimate(method, at, rows), bound_flags(method.box, at.x)
    return _as_fit(marquardt.finish(state), uncertainty, x0, (None, None))


def _as_fit(result: Result, uncertainty: tuple, x0: Tree, output: tuple) -> Fit:
    matrix, errors, flags = uncertainty
    x, grad, errors = (_shaped(None, vector, x0) for vector in (result.x, result.grad, errors))
    fields = vars(result) | {"x": x, "grad": grad, "aux": output[1]}
    return Fit(
        **fields, residuals=output[0], covariance=matrix, standard_errors=errors, _flags=flags
    )
