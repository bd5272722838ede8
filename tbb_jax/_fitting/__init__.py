"""Nonlinear least squares by Levenberg and Marquardt's method. This is not the paper's."""
