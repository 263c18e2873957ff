"""Quadratic programs and least-squares multipliers."""
