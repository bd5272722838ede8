"""The solver as a method of `scipy.optimize.minimize`, for functions that JAX cannot trace."""
