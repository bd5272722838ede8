"""Step control and the JAX plumbing that the solvers and the transformations share."""
