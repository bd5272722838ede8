import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from tbb_jax import Constraint, Minimizer, minimize


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": Constraint(jnp.sum, 1.0, 0.0)}, ValueError, "lower <= upper"),
        ({"constraints": Constraint(jnp.sum, np.nan)}, ValueError, "no NaN"),
        ({"constraints": Constraint(jnp.sin, np.zeros(3))}, ValueError, r"\(3,\).*do not fit"),
        ({"constraints": Constraint(lambda x: x > 0)}, TypeError, "booleans"),
        ({"constraints": Constraint(lambda x: None)}, TypeError, "real arrays"),
        ({"constraints": Constraint(1.0)}, TypeError, "constraint's fun"),
        ({"constraints": jnp.sum}, TypeError, "must be a Constraint"),
        ({"constraints": {"type": "less", "fun": jnp.sum}}, ValueError, '"eq" or "ineq"'),
        ({"constraints": scipy.optimize.LinearConstraint(np.eye(3), 0)}, ValueError, "3 columns"),
        (
            {"constraints": Constraint(jnp.sin, 0), "multipliers": np.ones(3)},
            ValueError,
            "multipliers of",
        ),
        ({"multipliers": 1.0}, ValueError, "belong to constraints"),
    ],
)
def test_the_error_names_the_cause(options, error, message):
    with pytest.raises(error, match=message):
        minimize(jnp.sum, jnp.ones(2), **options)


def test_minimizer_refuses_constraints():
    with pytest.raises(ValueError, match="bounds but no constraints"):
        Minimizer(jnp.sum, constraints=Constraint(jnp.sum, 0.0))
