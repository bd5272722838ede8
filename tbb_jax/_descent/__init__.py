"""The paper's Algorithm 2, with its stepsize and its line search."""
