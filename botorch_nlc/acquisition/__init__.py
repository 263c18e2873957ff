"""Acquisition functions for nonlinear constraints. Each returns minus the paper's `q`."""

from botorch_nlc.acquisition import input_constructors  # noqa: F401  (Registers them.)
from botorch_nlc.acquisition.lagrangian import ExactAugmentedLagrangian
from botorch_nlc.acquisition.penalties import (
    ConstraintPenalty,
    ExplorationPenalty,
    FeasibilityWeightedConfidenceBound,
    FeasibilityWeightedImprovement,
    PenalizedConfidenceBound,
    PenalizedExpectedImprovement,
)

__all__ = [
    "ConstraintPenalty",
    "ExactAugmentedLagrangian",
    "ExplorationPenalty",
    "FeasibilityWeightedConfidenceBound",
    "FeasibilityWeightedImprovement",
    "PenalizedConfidenceBound",
    "PenalizedExpectedImprovement",
]
