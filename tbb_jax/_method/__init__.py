"""How a step is chosen and accepted, for the solvers and the transformations alike."""
