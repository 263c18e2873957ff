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
        misses: Steps in a row that did not replace the incumbent.
        idle: Steps since the last progress beyond rounding.
        blocked: Steps in a row at which the model saw no way to reduce the violation.
        hyper: For each output, the last `gamma` of each variable in the user's units, then the
            prior variance and the two inferred noise variances.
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
    misses: int = 0
    idle: int = 0
    blocked: int = 0
    hyper: Array | None = None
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
