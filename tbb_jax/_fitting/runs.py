"""A fit from x0 to its result, under each runner."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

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
from tbb_jax._fitting.model import Linearisation, Model, PaddedModel, Sizes
from tbb_jax._fitting.whitening import Gradient, Whitened
from tbb_jax._inputs import bounds, vectors
from tbb_jax._inputs.padding import OneVector
from tbb_jax._inputs.vectors import UserFunction
from tbb_jax._jax import fusion, staging, tracing, tree
from tbb_jax._jax.nan_tangents import without_derivative
from tbb_jax._jax.tree import Tree
from tbb_jax._result import Fit, Result
from tbb_jax._running import Fused, Hosted, hosted
from tbb_jax._running.ahead import compile_ahead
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
    counts = (sizes := Sizes.of(model, x)).variables, sizes.residuals
    method = _settings(None, options._replace(x0=x), sizes, counts, may_unroll=True)
    r = jax.eval_shape(model.residuals, x0)

    def solve(runner: Fused) -> tuple[Result, LinearModel]:
        state = tracing.vary_like(marquardt.start(method, x0, r), x0)
        state = marquardt.run(runner, state, lambda x: fusion.stored(model.linearised(x)[0]))
        return marquardt.finish(method, state), state.point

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
    model = Pieces(_padded_model, function, options.x0, options.has_aux)
    sizes = model.shapes(_sizes)
    vector = OneVector.of(options.x0, sizes.padded.variables)
    x0, box = vector.join(options.x0), vector.join_box(options.box)
    counts, flat = (sizes.variables, sizes.residuals), options._replace(x0=x0, box=box)
    method = Pieces(_settings, None, flat, sizes.padded, counts, False)

    def solve(runner: Hosted) -> Fit:
        x = x0 if box is None else np.clip(x0, *box)
        first, output = runner.function(PaddedModel.linearised, x)
        unused = [first]

        def linearise(point: jax.Array) -> Linearisation:
            nonlocal x, output
            if unused:
                return unused.pop()
            x, (linearised, output) = point, runner.function(PaddedModel.linearised, point)
            return linearised

        def residuals(x: jax.Array) -> jax.Array:  # J is wasted here, but r alone would compile.
            return runner.function(PaddedModel.linearised, x)[0].r

        state = marquardt.run(runner, runner.start(marquardt.start, x, first.r), linearise)
        at = state.point
        if not np.array_equal(x, at.x):  # The output is that of a rejected trial.
            linearise(at.x)
        rows = None if options.absolute_sigma else covariance.observed_rows(runner, at, residuals)
        fit = runner.with_status(runner.method(_finish, state, rows), state)
        return dataclasses.replace(fit, residuals=output[0], aux=output[1])

    def x_and_value(state: FitState) -> tuple:
        x = staging.placed_beside(vector.part(np.array(state.point.x)), state.point.x)
        return vectors.merge(x, function.carried), float(state.point.root) ** 2 / 2

    compile_ahead(solve, method, model)
    with hosted.observer(options.budget.progress, callback, x_and_value) as observe:
        return vector.for_user(solve(Hosted(method, model, observe)))


def _model(function: UserFunction, x: Tree, has_aux: bool) -> Model:
    return Model(residuals.trace(function.evaluate, vectors.as_floating(x), has_aux))


def _padded_model(function: UserFunction, x: Tree, has_aux: bool) -> PaddedModel:
    model = _model(function, x, has_aux)
    return PaddedModel(model, Sizes.of(model, vectors.as_floating(x)))


def _sizes(model: PaddedModel) -> Sizes:
    return model.sizes


def _settings(
    _: None, options: FitOptions, sizes: Sizes, counts: tuple, may_unroll: bool
) -> FitSettings:
    box, eps = bounds.flat(options.box, options.x0), float(jnp.finfo(sizes.coarsest).eps)
    return FitSettings(options.loss, box, options.budget, eps, may_unroll, *counts)


def _finish(method: FitSettings, state: FitState, rows: jax.Array | None) -> Fit:
    at = state.point
    uncertainty = *covariance.estimate(method, at, rows), bound_flags(method.box, at.x)
    return _as_fit(marquardt.finish(method, state), uncertainty, at.x, (None, None))


def _as_fit(result: Result, uncertainty: tuple, like: Tree, output: tuple) -> Fit:
    matrix, errors, flags = uncertainty
    x, grad, errors = (tree.unflat(vector, like) for vector in (result.x, result.grad, errors))
    fields = vars(result) | {"x": x, "grad": grad, "aux": output[1]}
    return Fit(
        **fields, residuals=output[0], covariance=matrix, standard_errors=errors, _flags=flags
    )
