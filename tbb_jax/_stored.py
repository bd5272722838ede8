"""What only stored data needs. A pickle names each class by the module that it had then."""

import sys
import types

from tbb_jax._descent import best, line_search, stepsize
from tbb_jax._descent.directions import base, broyden, preconditioned, quasi_newton, ring
from tbb_jax._descent.state import DescentState
from tbb_jax._descent.stopping import state
from tbb_jax._minimize import minimizer, options
from tbb_jax._result import History, Result, Status
from tbb_jax._running.budget import Budget
from tbb_jax._table import Table

Audit = state.Audit

_FORMER_HOMES: dict[str, list[type]] = {
    "_descent.stopping.stall": [state.Stall],
    "_experiments.table": [Table],
    "_geometry.base": [base.Point],
    "_geometry.corrected": [quasi_newton.Cache],
    "_geometry.preconditioned": [preconditioned.Direction],
    "_geometry.quasi_newton": [quasi_newton.Cache],
    "_loops.audit": [Audit],
    "_loops.best": [best.Best],
    "_loops.settling": [state.Start],
    "_loops.stall": [state.Stall],
    "_method.acceptance": [line_search.Search],
    "_method.bfgs": [ring.Memory],
    "_method.broyden": [broyden.Metric],
    "_method.budget": [Budget],
    "_method.ring": [ring.Memory],
    "_method.stepsize": [stepsize.StepControl],
    "_solvers.minimizer": [minimizer.Minimizer, minimizer.MinimizerState, minimizer.Static],
    "_solvers.options": [options.Functions, options.Options],
    "_solvers.result": [History, Result, Status],
    "_stopping.stall": [state.Stall],
    "_stopping.watch": [state.Start],
}


def restore_former_homes() -> None:
    def module(home: str) -> dict:
        return vars(sys.modules.setdefault(f"tbb_jax.{home}", types.ModuleType(f"tbb_jax.{home}")))

    for home in ("_loops.stopping", "_stopping.watch"):
        module(home)["Watch"] = state.TerminationState
    for home in ("_loops.descent", "_descent.state"):
        module(home)["State"] = DescentState
    for home, classes in _FORMER_HOMES.items():
        module(home).update({cls.__name__: cls for cls in classes})
