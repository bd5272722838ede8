"""Pickles of format 1 look for these classes here."""

from tbb_jax._result import History, Result, Status

__all__ = ["History", "Result", "Status"]
