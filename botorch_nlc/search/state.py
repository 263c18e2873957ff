"""All that a run carries from one step to the next, apart from its evaluations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array


@dataclass(frozen=True)
class State:
    """The state of the stepping core. Each step makes a new one.

    Attributes:
        radius: Of the trust region, in scaled variables.
        variance: The limit of the variance trust region.
        best: The index of the incumbent.
        origin: That of the incumbent from which the last step left.
        misses: Steps in a row that did not replace the incumbent.
        idle: Steps since the last progress beyond rounding.
        blocked: Steps in a row at which the model saw no way to reduce the violation.
        gamma: For each plain GP, its last inverse length scales, in the user's units.
        variances: Likewise its prior variance, and the inferred ones of values and gradients.
        multipliers: Of the constrained outputs, as the last step expected them.
        trust: The running mean of the GP's scores against quasi-Newton; see `search.trust`.
        evidence: The weight of the scores in it.
        tested: The weights of the outputs in the gradient that the proposal will be scored on.
        contrast: The direction in which it will be, or None if the models agree.
        offset: What is added to the score.
        weights: The merit's weights: of each violation in the l1 norm, then in the l2 norm.
        proposal: The point asked for, until the next evaluation is told.
        expected: The fall in merit that the model predicts there.
        binding: Whether a trust region held the proposal back.
        estimate: Under noise, the posterior means and their gradients at the incumbent.
        spread: Their standard deviations.
        unjudged: Under noise, the last step, until the next fit can judge it.
        quiet: Under noise, the steps since the last clear progress whose residual was within
            its uncertainty.
    """

    radius: float
    variance: float | None
    best: int | None = None
    origin: int | None = None
    misses: int = 0
    idle: int = 0
    blocked: int = 0
    gamma: Array | None = None
    variances: Array | None = None
    multipliers: Array | None = None
    trust: float = 0.7
    evidence: float = 0.5
    tested: Array | None = None
    contrast: Array | None = None
    offset: float = 0.0
    weights: Array | None = None
    proposal: Array | None = None
    expected: float = 0.0
    binding: bool = False
    estimate: Array | None = None
    spread: Array | None = None
    unjudged: int | None = None
    quiet: int = 0

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> State:
        """Read the fields back from JSON."""
        arrays = {k: np.array(v, dtype=float) for k, v in stored.items() if isinstance(v, list)}
        return cls(**{**stored, **arrays})
