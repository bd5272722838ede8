"""The entry points of the solvers."""
