"""General constraints, by the augmented Lagrangian method. Start with `rounds`."""
