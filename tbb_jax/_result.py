"""What a solver returns."""

import dataclasses
import enum
import html
import operator
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tbb_jax._jax.tracing import is_traced
from tbb_jax._table import Table
from tbb_jax._uncertainty import Flag, Uncertain

T = TypeVar("T", bound=type)

_MOST_NAMES = 5


class Status(enum.IntEnum):
    """Why a run ended. Only `CONVERGED` is a success.

    >>> Status(2)
    <Status.STALLED: 2>
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    NOT_POSITIVE_DEFINITE = 4
    BADLY_SCALED = 5
    INFEASIBLE = 6
    UNBOUNDED = 7
    STOPPED = 8
    UNDETERMINED = 9


RUNNING = -1  # The status of a run that has not ended.


def first_status(*cases: tuple[ArrayLike, int], status: ArrayLike = RUNNING) -> jax.Array:
    """The status of the first case that holds. A run that has ended keeps its status."""
    new = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        if holds is not False:
            new = jnp.where(holds, int(code), new)
    return new if status is RUNNING else jnp.where(status == RUNNING, new, status)


MESSAGES = {
    Status.CONVERGED: "The gradient norm reached the tolerance.",
    Status.MAX_STEPS: (
        "The run used all its steps; raise max_steps, loosen tol, add a preconditioner, give "
        'minimize pairs="auto" if the problem is badly conditioned, or check that there is a '
        "minimum."
    ),
    Status.STALLED: (
        "No more progress is possible in this precision; use float64 or a looser tolerance, "
        "centre variables that lie far from zero, or check that the function is smooth "
        "and has a minimum."
    ),
    Status.NON_FINITE: (
        "A value or gradient was NaN or infinite; check the start, the data and their scale, "
        "and that there is a minimum."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The matrix or the preconditioner is not positive definite; check its sign, "
        "or use a solver for indefinite systems such as MINRES."
    ),
    Status.BADLY_SCALED: (
        "The variables seem to differ in scale, and some have not reached the minimum; "
        'try pairs="auto", a preconditioner, or standardised data, centre variables that lie far '
        "from zero, and check that there is a minimum."
    ),
    Status.INFEASIBLE: (
        "No nearby point meets all the constraints; check their signs and limits, and that they "
        "agree with each other and with the bounds. If they are not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "The objective falls without end where the constraints hold; check its sign, or add the "
        "bound or constraint that is missing."
    ),
    Status.STOPPED: "The callback raised StopIteration before the run had converged.",
    Status.UNDETERMINED: (
        "The data cannot determine some parameter in this precision; look for parameters that act "
        "only together or not at all, for separable classes, and for features that need centring."
    ),
}


class Iterate(NamedTuple):
    """What a `callback` is told after each step.

    Attributes:
        x: The new point, shaped like x0.
        value: f(x) with any penalty, or for a fit its cost.
        grad_norm: As in `Result`.
        num_steps: The accepted steps so far.
        num_evaluations: The evaluations so far.

    >>> import tbb_jax
    >>> path = []
    >>> result = tbb_jax.minimize(jnp.cosh, 2.0, callback=path.append)
    >>> print(path[0].num_steps, path[0].x, len(path) == result.num_steps)
    1 1.0 True
    """

    x: Any
    value: float
    grad_norm: float
    num_steps: int
    num_evaluations: int


class History(NamedTuple):
    """The course of a run, in arrays of length `max_steps + 1`.

    Entry k describes x_k. Entries past `num_steps` are NaN, or 0 in `num_evaluations`.

    Attributes:
        value: f(x_k).
        grad_norm: The norm in the stopping test.
        stepsize: The step taken from x_k. In the last entry, the step that would come next.
        num_evaluations: The evaluations spent on reaching x_k.
    """

    value: jax.Array
    grad_norm: jax.Array
    stepsize: jax.Array
    num_evaluations: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. It is a pytree, so under `vmap` every field gains a batch axis.

    Attributes:
        x: The solution. After a failure it is the best iterate: the one of least value, or for
            quadratics of least gradient norm.
        value: f(x), plus the penalty if there is one.
        grad: ∇f(x), with None for a leaf that is no variable.
            For complex x this is the direction of steepest ascent, the conjugate of what
            `jax.grad` gives.
        grad_norm: The norm in the stopping test: ‖∇f(x)‖, with constraints ‖x − P(x − ∇f(x))‖,
            and with a penalty that of a subgradient.
        aux: What `fun` returned beside f(x), or None.
        status: A `Status`, as an integer array.
        num_steps: The number of accepted steps.
        num_evaluations: The start and every trial point, or for quadratics the products with A.
        history: A `History`, or None unless it was asked for.

    >>> import tbb_jax
    >>> result = tbb_jax.minimize(lambda x: (x - 1) ** 2, 0.0)
    >>> print(result.success, result.message)
    True The gradient norm reached the tolerance.
    """

    x: Any
    value: jax.Array
    grad: Any
    grad_norm: jax.Array
    aux: Any
    status: jax.Array
    num_steps: jax.Array
    num_evaluations: jax.Array
    history: History | None

    _messages: ClassVar[dict[Status, str]] = MESSAGES

    @property
    def success(self) -> jax.Array:
        """Whether the run converged, as a boolean array that works under `jit`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line for each status with its count."""
        if is_traced(self.status):
            raise TypeError("message needs a known status; under jit or vmap use success or status")
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._message(Status(int(status)))
        codes, counts = np.unique(status, return_counts=True)
        return "\n".join(
            f"{count} of {status.size} {code.name}: {self._message(code)}"
            for code, count in zip(map(Status, codes), counts, strict=True)
        )

    def _message(self, status: Status) -> str:
        return self._messages[status]

    @property
    def _is_known(self) -> bool:
        """JAX also fills this class with tracers, shapes and axis numbers."""
        return not is_traced(self) and isinstance(self.status, jax.Array | np.ndarray)

    def _lines(self) -> list[str]:
        names, lines = (
            ("value", "grad_norm", "num_steps", "num_evaluations"),
            self.message.splitlines(),
        )
        if self.status.ndim == 0:
            lines = [f"{Status(int(self.status)).name}: {self.message}"]
        return lines + [f"{name}: {_span(getattr(self, name))}" for name in names]

    def __repr__(self) -> str:
        if not self._is_known:
            fields = ", ".join(f"{k}={v!r}" for k, v in vars(self).items())
            return f"{type(self).__name__}({fields})"
        return f"{type(self).__name__}(\n" + "".join(f"  {line}\n" for line in self._lines()) + ")"


class _WithErrors(Result, Uncertain):
    # Users restore checkpoints into `vars` of a result, so that must gain no key.
    __slots__ = ("_flags",)

    def __post_init__(self, _flags: Any) -> None:
        if _flags is ... and hasattr(self.covariance, "shape"):
            _flags = np.full(self.covariance.shape[:-1], Flag.UNKNOWN, np.int8)
        # Without arrays, this is a pytree of axis numbers or the like.
        object.__setattr__(self, "_flags", self.status if _flags is ... else _flags)

    def __getstate__(self) -> dict:
        return vars(self) | {"_flags": self._flags}

    def __setstate__(self, fields: dict) -> None:
        type(self).__init__(self, **fields)

    def __repr__(self) -> str:
        table = self._table() if self._is_known else None
        return super().__repr__() + ("" if table is None else f"\n{table}")

    def _repr_html_(self) -> str | None:
        if not self._is_known or (table := self._table()) is None:
            return None
        return (
            "".join(f"<div>{html.escape(line)}</div>" for line in self._lines())
            + table._repr_html_()
        )


def _register_with_flags(cls: T) -> T:
    """Register the dataclass as a pytree whose last leaf is `_flags`."""
    delattr(cls, "_flags")  # The default would hide the slot.
    names = [*(field.name for field in dataclasses.fields(cls)), "_flags"]
    keys, children = list(map(jax.tree_util.GetAttrKey, names)), operator.attrgetter(*names)
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda result: (list(zip(keys, children(result), strict=True)), None),
        lambda _, fields: cls(*fields),
        lambda result: (children(result), None),
    )
    return cls


@_register_with_flags
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(_WithErrors):
    """The outcome of `least_squares`: a `Result` whose `value` is the cost, with three more fields.

    Attributes:
        residuals: What the function returned at x.
        covariance: s²·(JᵀJ)⁻¹ in the order of `names`, where s² is twice the cost over the
            degrees of freedom. It is infinite for a variable that the data cannot determine, and
            zero for one that is fixed.
        standard_errors: The roots of its diagonal, shaped like `grad`.

    >>> import tbb_jax
    >>> fit = tbb_jax.least_squares(lambda mean: mean - jnp.array([1.0, 2.0, 6.0]), 0.0)
    >>> print(f"{fit.x:.2f} ± {fit.standard_errors:.2f}")
    3.00 ± 1.53
    """

    residuals: Any
    covariance: jax.Array
    standard_errors: Any
    _flags: dataclasses.InitVar[Any] = ...

    _messages: ClassVar[dict[Status, str]] = MESSAGES | {
        Status.CONVERGED: "No change of the variables would lower the residuals further.",
        Status.MAX_STEPS: (
            "The fit used all its steps; raise max_steps, start nearer, or check that the best "
            "parameters are finite."
        ),
        Status.STALLED: (
            "No more progress is possible in this precision; centre the data, use float64, "
            "start nearer, or check that the residuals are smooth and no parameter has run off. "
            "If they come from an integrator, tighten its tolerance."
        ),
        Status.NON_FINITE: (
            "A residual or its derivative was NaN or infinite at the start; check x0 and the data."
        ),
    }


@_register_with_flags
@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(_WithErrors):
    """The outcome of `maximum_likelihood`: a `Result` whose `value` is minus the log-likelihood.

    Attributes:
        covariance: H⁻¹ for the Hessian H of `value`, or its sandwich, in the order of `names`. It
            is zero for a variable that is fixed, and infinite for one that the data cannot
            determine. After any other failure it is NaN.
        standard_errors: The roots of its diagonal, shaped like `grad`.

    >>> import tbb_jax
    >>> seen = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> estimate = tbb_jax.maximum_likelihood(lambda mean: -((seen - mean) ** 2) / 2, 0.0)
    >>> print(f"{estimate.log_likelihood:.2f}", jnp.round(estimate.propagate(jnp.square)[1], 2))
    -5.00 3.0
    """

    covariance: jax.Array
    standard_errors: Any
    _flags: dataclasses.InitVar[Any] = ...

    _messages: ClassVar[dict[Status, str]] = MESSAGES | {
        Status.CONVERGED: "The Hessian confirms a maximum of the likelihood.",
        Status.STALLED: (
            "The run ended short of the maximum, as in a narrow valley, at a kink, or at the edge "
            "of the support; centre the data, use float64, or try another start."
        ),
        Status.NOT_POSITIVE_DEFINITE: "This is a saddle of the likelihood; try another start.",
        Status.UNBOUNDED: (
            "The likelihood has no maximum here, and still rises or stays level as a parameter "
            "runs off; look for separable classes, an empty group or a variance that tends to zero."
        ),
    }

    @property
    def log_likelihood(self) -> jax.Array:
        """Its value at x."""
        return -self.value

    def _message(self, status: Status) -> str:
        lanes, message = np.asarray(self.status) == status, self._messages[status]
        if np.asarray(self._has(Flag.KINK))[lanes].any(axis=-1).all():
            message = (
                "The slope of the log-likelihood jumps here, at a kink or from rounding, so no "
                "Hessian gives the errors; make it smooth, use float64, or use a bootstrap."
            )
        elif status == Status.NON_FINITE and np.isfinite(np.asarray(self.value)[lanes]).all():
            message = (
                "The log-likelihood is finite, but a derivative is not. A term such as "
                "poisson.logpmf(0, 0) has the slope 0/0; leave it out, or write "
                "jnp.where(t > 0, term(jnp.where(t > 0, t, 1)), 0) for the input t that is zero."
            )
        names = np.array(self.names)[np.asarray(self._has(Flag.AT_FAULT))[lanes].any(axis=0)]
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        return (
            f"{message} At fault: {', '.join(names[:_MOST_NAMES])}{more}."
            if len(names)
            else message
        )

    def _table(self) -> Table | None:
        if (table := super()._table()) is None:
            return None
        note = f"The log-likelihood is {float(self.log_likelihood):.3f}."
        return dataclasses.replace(table, notes=[note, *table.notes])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class ConstrainedResult(Result):
    """The outcome of `minimize` with `constraints`: a `Result` with two more fields.

    Its `grad_norm` is that of the Lagrangian. After a failure, `x` is where the last round ended.

    Attributes:
        multipliers: Shaped like the constraints' values, in a list if they came in one. Each is
            the rate at which `value` rises with the limit that holds: positive at a lower limit,
            negative at an upper one, and zero at neither.
        violation: The most by which a constraint is broken, in its own unit.

    >>> import tbb_jax
    >>> floor = tbb_jax.Constraint(lambda x: x, lower=3.0)
    >>> result = tbb_jax.minimize(lambda x: x**2, 0.0, constraints=floor)
    >>> print(f"{result.x:.2f} {result.multipliers:.2f}", result.violation < 1e-5)
    3.00 6.00 True
    """

    multipliers: Any
    violation: jax.Array

    _messages: ClassVar[dict[Status, str]] = MESSAGES | {
        Status.CONVERGED: "The constraints hold, and no move that keeps them would lower f.",
        Status.STALLED: (
            "No more progress is possible in this precision; use float64, a looser tolerance or "
            'pairs="auto", centre variables that lie far from zero, or check that the functions '
            "are smooth and the constraints can hold."
        ),
        Status.NON_FINITE: (
            "The objective, a constraint or a gradient was NaN or infinite; check the start, the "
            "data and the limits, and keep x where the functions are defined with bounds."
        ),
    }


def _span(array: jax.Array) -> str:
    values = np.asarray(array)
    if values.size == 0:
        return "none"
    least, greatest = f"{values.min():.6g}", f"{values.max():.6g}"
    return least if least == greatest else f"{least} to {greatest}"
