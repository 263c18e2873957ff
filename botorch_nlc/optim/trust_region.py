"""The two trust regions."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from botorch_nlc._arrays import as_vector, require_number


@dataclass(frozen=True)
class TrustRegion:
    """Where the model is trusted.

    Attributes:
        radius: The furthest that a candidate may lie from `x_best`, in the units of `X`.
        max_relative_variance: The most that the objective's posterior variance may be, as a
            share of its prior variance. None sets no limit.
        x_scale: The length of each variable in which `radius` is measured; by default one.
    """

    radius: float
    _: KW_ONLY
    max_relative_variance: float | None = None
    x_scale: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", require_number(self.radius, "radius"))
        if self.max_relative_variance is not None:
            require_number(self.max_relative_variance, "max_relative_variance")
        if self.x_scale is not None:
            unit = as_vector(self.x_scale, "x_scale")
            if not (np.isfinite(unit) & (unit > 0)).all():
                raise ValueError(f"x_scale must hold positive numbers, got {self.x_scale!r}.")
            object.__setattr__(self, "x_scale", tuple(unit.tolist()))
