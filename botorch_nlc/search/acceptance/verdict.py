"""How a new point compares with the incumbent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The judgement on one point.

    Attributes:
        accepted: Whether it takes the incumbent's place.
        is_clear: Whether that is progress beyond rounding. Otherwise the step counts as stalled.
        ratio: The actual reduction in merit over the predicted one. It is one where no reduction
            was predicted, and None for the paper's merit, which no model predicts.
        max_growth: The most by which the next step may be longer than this one.
    """

    accepted: bool
    is_clear: bool = True
    ratio: float | None = 1.0
    max_growth: float = np.inf


REJECTED = Verdict(accepted=False, is_clear=False)
