"""Comparing rules on problems."""
