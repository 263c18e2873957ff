"""Gaussian processes with gradient observations."""

from botorch_nlc.models.gradient_gp import GradientGP

__all__ = ["GradientGP"]
