"""Benchmarks and the reproduction of the paper. Run each with `python -m benchmarks.NAME`."""
