"""Importing this file registers tbb_jax with NeMoS, as the solver "Harmonic"."""

from typing import NamedTuple

import jax
import nemos
import numpy as np
from nemos.solvers._abstract_solver import OptimizationInfo

import tbb_jax


class State(NamedTuple):
    inner: tbb_jax.MinimizerState
    converged: jax.Array


class Harmonic:
    def __init__(
        self,
        unregularized_loss,
        regularizer,
        regularizer_strength,
        has_aux,
        init_params=None,
        **options,
    ):
        given = init_params, regularizer_strength
        if isinstance(regularizer, nemos.regularizer.Ridge | nemos.regularizer.UnRegularized):
            loss, options = (
                regularizer.penalized_loss(unregularized_loss, *given),
                {"pairs": "auto"} | options,
            )
        else:
            loss, prox = unregularized_loss, regularizer.get_proximal_operator(*given)
            options["penalty"] = tbb_jax.penalties.Penalty(
                value=regularizer.penalized_loss(lambda params: 0.0, *given),
                prox=lambda params, stepsize: prox(params, None, stepsize),
            )
        self.solver = tbb_jax.Minimizer(loss, has_aux=has_aux, **options)

    def init_state(self, init_params, *args):
        return State(self.solver.init(init_params, args), np.False_)

    def update(self, params, state, *args):
        inner = self.solver.step(state.inner, args)
        return inner.x, *self._report(inner, args)[1:]

    def run(self, init_params, *args):
        return self._report(self.solver.run(self.solver.init(init_params, args), args), args)

    def _report(self, inner, args):
        result = self.solver.result(inner, args)
        return result.x, State(inner, result.success), result.aux

    def get_optim_info(self, state):  # Only NeMoS 0.2.8 asks for this.
        inner, converged = state
        out_of_steps = inner.descent.status == tbb_jax.Status.MAX_STEPS
        return OptimizationInfo(inner.value, inner.num_steps, converged, out_of_steps)

    @classmethod
    def get_accepted_arguments(cls):
        return {"tol", "max_steps", "rule", "pairs"}


nemos.solvers.register("Harmonic", Harmonic, backend="tbb_jax")
for name in ("UnRegularized", "Ridge", "Lasso", "ElasticNet", "GroupLasso"):
    getattr(nemos.regularizer, name).allow_solver("Harmonic")
