"""Benchmarks and the reproduction of the paper. `python -m benchmarks` lists and runs them."""

from pathlib import Path

# So that `python -m benchmarks.speed` finds its module in any of the folders.
__path__ += [str(file.parent) for file in sorted(Path(__file__).parent.glob("*/__init__.py"))]
