"""Gaussian processes of values and gradients, in NumPy alone."""
