"""How the trust regions follow the verdicts on the steps (Nocedal and Wright, algorithm 4.1)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.acceptance import Verdict

BINDING = 0.75  # A step beyond this fraction of the radius was held back by it.
_POOR, _ACCURATE = 0.1, 0.25  # The least ratio that earns growth; its distance from one for a leap.
_GROW, _LEAP, _SHRINK = 2.0, 4.0, 0.5  # The next radius, as a multiple of the step.
_BEYOND = 1.5  # The same, for a companion that has won its round.
_SHORT_OF = 0.9  # The same, where the values were good and only the gradients are missing.
_CUT = 0.1  # The fraction of the radius that outlasts one step, however short.
_RANGE = 1e3  # The radius sets the subproblem's units, so it stays within this factor of the steps.


@dataclass(frozen=True)
class Region:
    """The paper's two trust regions: its equations 19 and 20.

    Attributes:
        radius: Of the ball, in scaled variables.
        variance: The limit on the objective's relative variance.
        binding: Whether either held the trial point back.
    """

    radius: float
    variance: float | None
    binding: bool = False

    def after_failure(self, length: float, promising: bool) -> Region:
        """Back off from a step of this length that gave no gradients, or nothing at all."""
        return replace(self, radius=(_SHORT_OF if promising else _SHRINK) * length or self.radius)

    def after_companion(self, length: float) -> Region:
        """Make room for steps as long as the one to a companion that beat the incumbent."""
        return replace(self, radius=max(self.radius, _BEYOND * length))

    def resized(self, verdict: Verdict, length: float, rejected: int, settings: Settings) -> Region:
        """Adapt to a judged step of this length, which makes `rejected` rejections in a row."""
        radius, variance, factor = self.radius, self.variance, 1.0
        if verdict.accepted and self.binding and verdict.ratio > _POOR:
            growth = _LEAP if abs(verdict.ratio - 1) < _ACCURATE else _GROW
            radius, factor = max(radius, growth * length), _GROW
        elif verdict.accepted:
            radius = min(radius, max(_RANGE * length, _CUT * radius))
        elif rejected % settings.patience == 0 and length > 0:
            least = radius * (_CUT if rejected == 1 else 1 / _RANGE)
            radius, factor = max(_SHRINK * length, least), _SHRINK
        if variance is not None and (first := settings.max_relative_variance) is not None:
            variance = min(max(variance * factor, first / 16), first * 4)
        return replace(self, radius=radius, variance=variance)
