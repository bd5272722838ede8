"""General constraints, by the augmented Lagrangian method. Start with `outer.py`."""
