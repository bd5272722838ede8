"""The two algorithms, the driver that loops them, and what watches a run."""
