"""How a point stands to its limits: the constrained outputs, linear constraints, then bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, Array, Mask
from botorch_nlc.constraints import excess
from botorch_nlc.problem.problem import Problem
from botorch_nlc.verdict.surroundings import Surroundings

_NEAR = 1e-3  # A limit within this share of the travel may have a multiplier.
_ON_BOUND = 1e-7  # And a bound must be this near as well, in units of the variable.


class Standing(NamedTuple):
    """One entry for each limit.

    Attributes:
        rows: The gradients of all but the bounds.
        magnitudes: Their absolute values.
        violations: In the user's units.
        rounding: The part of a violation or gap that rounding accounts for.
        blur: The standard deviation of the value.
        gaps: The distance to a near limit; zero for a far one.
        reach: How much the value changes over the run's travel.
        at_lower: Where the multiplier may be negative.
        at_upper: Where it may be positive.
    """

    rows: Array
    magnitudes: Array
    violations: Array
    rounding: Array
    blur: Array
    gaps: Array
    reach: Array
    at_lower: Mask
    at_upper: Mask


def forgivable(problem: Problem, x: Array, y: Array) -> Array:
    """The most that the rounding of `x` may excuse in each constraint, from a run's first point.

    Near a pole the gradient grows without limit, and would excuse any violation at all.
    """
    size = np.abs(y[1:, 0]) + np.abs(problem.excess(y[:, 0]))
    return 1e-6 * np.maximum(size + np.abs(y[1:, 1:]) @ (np.abs(x) + problem.unit), 1.0)


def standing_of(
    problem: Problem, x: Array, around: Surroundings, forgiven: Array, spread: Array | None
) -> Standing:
    """Which limits are violated at `x`, and which are near enough to hold it."""
    box, y, k = problem.polytope, around.y, len(problem.limits.index)
    rows, n = np.concatenate([y[1:, 1:], box.rows]), k + len(box.rows)
    magnitudes = np.abs(rows)
    values = np.concatenate([y[1:, 0], box.rows @ x, x])
    lower = np.concatenate([problem.limits.lower, box.row_lower, box.lower])
    upper = np.concatenate([problem.limits.upper, box.row_upper, box.upper])
    reach = np.concatenate([around.reach()[1:], magnitudes[k:] @ around.travel, around.travel])
    rounding = 16 * EPS * np.append(magnitudes @ np.abs(x), np.zeros(len(x)))
    rounding[:k] = np.minimum(rounding[:k], forgiven)
    rounding += 16 * EPS * np.abs(values)
    blur = np.zeros(len(values))
    blur[:k] = 0.0 if spread is None else spread[1:, 0]

    below, above = values - lower, upper - values
    gaps = np.maximum(np.minimum(below, above) - rounding, 0.0)
    near = gaps <= _NEAR * reach + 10 * blur
    near[n:] &= gaps[n:] <= _ON_BOUND * problem.unit
    gaps[~near] = 0.0
    pinched = upper - lower <= rounding
    sides = pinched | (near & (below <= above)), pinched | (near & (above < below))
    violations = np.abs(excess(values, lower, upper))
    return Standing(rows, magnitudes, violations, rounding, blur, gaps, reach, *sides)
