"""Which stopping tests and safeguards a run uses, and how it rounds. The options decide it once."""

from jax.typing import ArrayLike

from tbb_jax._jax.pytrees import pytree, static


@pytree
class Policy:
    """With the paper's settings in float64, `reproducible` is True and the other flags False."""

    xtol: ArrayLike  # Equal to `tol` unless `verifies_minimum`.
    verifies_minimum: bool = static()  # Whether success needs more than the gradient test.
    allows_rounding: bool = static()  # Whether a gradient that is only rounding error passes.
    guards_linear_parts: bool = static()  # Whether `safeguards.where_f_is_linear` acts.
    reproducible: bool = static()  # Whether to round as the paper's runs did, at some cost in time.

    @property
    def probes(self) -> bool:
        """Whether a run pauses for probes before it ends."""
        return self.verifies_minimum or self.allows_rounding
