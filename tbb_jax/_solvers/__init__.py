"""The two solvers. Each is one flat loop, wrapped in argument checks and derivatives."""
