"""The two trust regions."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from botorch_nlc._arrays import require_number


@dataclass(frozen=True)
class TrustRegion:
    """Where the model is trusted.

    Attributes:
        radius: The furthest that a candidate may lie from `x_best`, in the units of `X`.
        max_relative_variance: The most that the objective's posterior variance may be, as a
            share of its prior variance. None sets no limit.
    """

    radius: float
    _: KW_ONLY
    max_relative_variance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", require_number(self.radius, "radius"))
        if self.max_relative_variance is not None:
            require_number(self.max_relative_variance, "max_relative_variance")
