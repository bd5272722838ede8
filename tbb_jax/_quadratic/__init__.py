"""`solve_quadratic`, and the paper's Algorithm 1."""
