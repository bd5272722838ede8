"""Gradient transformations for optax chains."""
