"""Fitting one candidate to its prediction errors, by Gauss-Newton steps and least squares, on NumPy arrays."""
