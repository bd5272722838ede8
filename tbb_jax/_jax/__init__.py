"""JAX plumbing that knows nothing of optimisation."""
