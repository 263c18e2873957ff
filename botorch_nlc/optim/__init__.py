"""Optimization of acquisition functions under constraints on the posterior means."""

from botorch_nlc.optim.enforcement import Enforcement
from botorch_nlc.optim.strong import optimize_acqf_strong
from botorch_nlc.optim.translation import TrustRegion

__all__ = ["Enforcement", "TrustRegion", "optimize_acqf_strong"]
