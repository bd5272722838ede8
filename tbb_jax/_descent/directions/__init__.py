"""One file for each direction, beside the curvature that it learns."""
