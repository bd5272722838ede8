"""The benchmarks themselves. Each module with a `main` is one command."""
