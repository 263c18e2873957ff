"""Constraints as linear limits on a step, and the set of those that are active.

Throughout the package, the limits of `k` general constraints come first, and the bounds on the `d`
variables last. A multiplier is positive at an upper limit and negative at a lower one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.linalg.products import Matrix, norms_of, over_rows, stacked


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far `values` lie above `upper` (positive) or below `lower` (negative)."""
    return values - np.minimum(np.maximum(values, lower), upper)


class ActiveSet(NamedTuple):
    """The `k + d` limits that may have a multiplier. An equality is at both of its sides."""

    at_lower: Mask
    at_upper: Mask

    @property
    def at_either(self) -> Mask:
        """The limits that are active on any side."""
        return self.at_lower | self.at_upper

    def only(self, kept: Mask) -> ActiveSet:
        """Return the set without the limits that are not `kept`."""
        return ActiveSet(self.at_lower & kept, self.at_upper & kept)

    def holds(self, gradient: Array) -> Mask:
        """Return the variables that an active bound stops from going down this gradient."""
        bounds = slice(len(self.at_lower) - len(gradient), None)
        return np.where(gradient > 0, self.at_lower[bounds], self.at_upper[bounds])


@dataclass(frozen=True)
class StepLimits:
    """Constraints, linearized at a point, as limits on a step: `lower <= (rows @ s, s) <= upper`.

    A limit is violated at the point itself where `lower` is positive or `upper` is negative.

    Attributes:
        rows: The `k x d` gradients of the general constraints.
        lower: The `k + d` lower limits, less the values at the point.
        upper: The upper limits, likewise.
    """

    rows: Matrix
    lower: Array
    upper: Array

    @property
    def num_rows(self) -> int:
        """The number of general constraints, `k`."""
        return self.rows.shape[0]

    @property
    def norms(self) -> Array:
        """The length of each limit's gradient, which is one for a bound."""
        return np.append(norms_of(self.rows), np.ones(self.rows.shape[1]))

    @property
    def is_violated(self) -> bool:
        """Whether a step of zero misses any limit."""
        return bool(self.lower.max() > 0 or self.upper.min() < 0)

    def with_rows(self, rows: Array, lower: Array, upper: Array) -> StepLimits:
        """Put more general constraints before the present ones."""
        return StepLimits(
            rows=stacked(rows, self.rows),
            lower=np.append(lower, self.lower),
            upper=np.append(upper, self.upper),
        )

    def after(self, step: Array) -> StepLimits:
        """Return the limits on a further step, from the end of this one."""
        change = np.append(self.rows @ step, step)
        return replace(self, lower=self.lower - change, upper=self.upper - change)

    def divided_by(self, divisors: Array) -> StepLimits:
        """Scale each limit, which leaves the same steps feasible. A bound's divisor must be one."""
        rows = over_rows(self.rows, divisors[: self.num_rows])
        return StepLimits(rows, self.lower / divisors, self.upper / divisors)

    def relaxed(self, fraction: float) -> StepLimits:
        """Ask a step to remove only this fraction of each violation.

        At zero this is Powell's relaxation, which asks just that no violation grow.
        """
        lower = np.minimum(self.lower, fraction * np.maximum(self.lower, 0.0))
        upper = np.maximum(self.upper, fraction * np.minimum(self.upper, 0.0))
        return replace(self, lower=lower, upper=upper)

    def active(self, within: Array | float) -> ActiveSet:
        """Return the limits that the point violates, or meets with at most `within` to spare."""
        return ActiveSet(at_lower=-self.lower <= within, at_upper=self.upper <= within)

    def clip(self, step: Array) -> Array:
        """Return the nearest step within the bounds."""
        return np.clip(step, self.lower[self.num_rows :], self.upper[self.num_rows :])
