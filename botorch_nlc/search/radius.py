"""How the trust regions follow the verdicts on the steps (Nocedal and Wright, algorithm 4.1)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from botorch_nlc.search.acceptance.verdict import Verdict

# A step beyond this fraction of the radius was held back by it.
BINDING_FRACTION = 0.75
# So was one that ends beyond this fraction of the limit on the variance.
BINDING_VARIANCE = 0.9

# A step earns growth if the actual reduction is above this fraction of the predicted one,
_LEAST_GOOD_RATIO = 0.1
# and more growth if their ratio is within this of one.
_ACCURATE_WITHIN = 0.25

# The next radius, as a multiple of the step: after a good one, and after a rejected or failed one.
_GROWTH = 2.0
_SHRINKAGE = 0.5
# After a companion that has won its round, the next step may be this multiple of the one to it.
_BEYOND_COMPANION = 1.5
# Where the values were good and only the gradients are missing, it falls just short of that point.
_SHORT_OF_PROMISING = 0.9

# One step, however short, leaves this fraction of the radius, since it may be short by chance.
_KEPT_BY_ONE_STEP = 0.1
# The radius sets the subproblem's units, so it stays within this factor of the steps.
_MAX_RADIUS_OVER_STEP = 1e3
# Repeated rejections shrink it by at most this factor each.
_MAX_SHRINK_FACTOR = 1e3
# The limit on the variance stays within these multiples of its first value.
_LEAST_VARIANCE = 1 / 16
_MOST_VARIANCE = 4


@dataclass(frozen=True)
class RegionSize:
    """The sizes of the paper's two trust regions: its equations 19 and 20.

    Attributes:
        radius: Of the ball, in scaled variables.
        max_relative_variance: The limit on the objective's relative variance, if there is one.
        was_binding: Whether either held the last trial point back.
    """

    radius: float
    max_relative_variance: float | None
    was_binding: bool = False

    def at_least(self, radius: float) -> RegionSize:
        """Return the same with no less than this radius."""
        return replace(self, radius=max(self.radius, radius))


@dataclass(frozen=True, kw_only=True)
class RadiusRule:
    """The ingredient that resizes the trust regions.

    Attributes:
        initial: Their first sizes.
        patience: The rejections in a row after which they shrink.
        accurate_growth: The next radius, as a multiple of a step that was predicted accurately.
    """

    initial: RegionSize
    patience: int
    accurate_growth: float = 4.0

    def after_verdict(
        self, size: RegionSize, verdict: Verdict, length: float, rejections: int
    ) -> RegionSize:
        """Adapt to a judged step of this length, which makes so many `rejections` in a row."""
        radius = size.radius
        variance_factor = 1.0
        ratio = verdict.ratio
        is_good = ratio is None or ratio > _LEAST_GOOD_RATIO
        is_accurate = ratio is not None and abs(ratio - 1) < _ACCURATE_WITHIN
        if verdict.accepted and size.was_binding and is_good:
            growth = min(self.accurate_growth if is_accurate else _GROWTH, verdict.max_growth)
            radius = max(radius, growth * length)
            variance_factor = _GROWTH
        elif verdict.accepted:
            radius = min(radius, max(_MAX_RADIUS_OVER_STEP * length, _KEPT_BY_ONE_STEP * radius))
        elif rejections % self.patience == 0 and length > 0:
            kept = _KEPT_BY_ONE_STEP if rejections == 1 else 1 / _MAX_SHRINK_FACTOR
            radius = max(_SHRINKAGE * length, kept * radius)
            variance_factor = _SHRINKAGE
        variance = self._variance_limit(size.max_relative_variance, variance_factor)
        return replace(size, radius=radius, max_relative_variance=variance)

    def _variance_limit(self, limit: float | None, factor: float) -> float | None:
        first = self.initial.max_relative_variance
        if limit is None or first is None:
            return None
        return min(max(limit * factor, _LEAST_VARIANCE * first), _MOST_VARIANCE * first)

    def after_failure(self, size: RegionSize, length: float, *, is_promising: bool) -> RegionSize:
        """Back off from a step of this length that gave no gradients, or nothing at all."""
        if not length:
            return size
        return replace(size, radius=(_SHORT_OF_PROMISING if is_promising else _SHRINKAGE) * length)

    def after_companion(self, size: RegionSize, length: float) -> RegionSize:
        """Allow steps as long as the one to a companion that has beaten the incumbent."""
        return size.at_least(_BEYOND_COMPANION * length)
