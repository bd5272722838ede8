"""Checking and converting what users pass to the solvers."""
