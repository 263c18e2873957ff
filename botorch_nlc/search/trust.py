"""The GP's weight beside quasi-Newton, learned from how well each foretold the last gradients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.linalg.multipliers import tangential
from botorch_nlc.linalg.products import Matrix

# The GP starts ahead, with the weight of half a score, so that the first score can undo that.
_FIRST_TRUST = 0.7
_FIRST_EVIDENCE = 0.5
# The factor on the weight of the earlier scores at each new one: a memory of two or three steps.
_DECAY = 0.6
# A score may lie somewhat outside [0, 1], so that their mean can reach either end.
_SCORE_RANGE = (-0.5, 1.5)
# How much an error across the active constraints counts, since they fix the step there anyway.
_ACROSS_WEIGHT = 1e-2


def error_weights(difference: Array, normals: Matrix, on_bound: Mask) -> Array:
    """Return the direction in which to judge two gradients that have this difference."""
    along = tangential(difference, normals, on_bound)
    return (1 - _ACROSS_WEIGHT) * along + _ACROSS_WEIGHT * difference


@dataclass(frozen=True)
class Forecast:
    """Where the GP and quasi-Newton disagree about the Lagrangian's gradient at a trial point.

    Attributes:
        weights: Those of all entries in the Lagrangian.
        contrast: A direction along which the two gradients differ by one.
        offset: Minus quasi-Newton's slope in that direction.
    """

    weights: Array
    contrast: Array
    offset: float

    def score(self, jacobian: Array) -> float:
        """Return the trust that would have foretold this Jacobian best."""
        return float(self.weights @ jacobian @ self.contrast + self.offset)


@dataclass(frozen=True)
class Trust:
    """The running mean of the scores.

    Attributes:
        mean: That mean.
        evidence: The total weight of the scores in it.
    """

    mean: float = _FIRST_TRUST
    evidence: float = _FIRST_EVIDENCE

    @property
    def value(self) -> float:
        """The `trust` of the next `AnchoredGP`."""
        return float(np.clip(self.mean, 0.0, 1.0))

    def with_score(self, score: float) -> Trust:
        """Return the mean after one more score."""
        if not np.isfinite(score):
            return self
        evidence = _DECAY * self.evidence + 1
        mean = self.mean + (float(np.clip(score, *_SCORE_RANGE)) - self.mean) / evidence
        return Trust(mean, evidence)
