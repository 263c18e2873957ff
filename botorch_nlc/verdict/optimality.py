"""How near an evaluated point is to the KKT conditions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array
from botorch_nlc._linalg import least_squares_multipliers
from botorch_nlc.constraints import excess
from botorch_nlc.problem.problem import Problem

_ON_BOUND = 1e-7  # In units of the variable.
_CANCELLED = 0.03
_ORDINARY = 1e3  # Gradients from 1 to this are measured in the user's own units.


class Assessment(NamedTuple):
    """The KKT conditions at a point.

    Attributes:
        violation: The largest violation of any constraint, in the user's units.
        infeasibility: The violation that is held against `tol`.
        optimality: The residual of stationarity and complementarity that is held against `tol`.
        multipliers: Of the constrained outputs, the linear constraints, then the bounds.
        cancelled: Whether the residual is small beside the gradient and the curvature. On a
            plateau all three are tiny, and meeting `tol` there means nothing.
        uncertainty: How much the errors of noisy estimates may add to `error`.
    """

    violation: float
    infeasibility: float
    optimality: float
    multipliers: Array
    cancelled: bool
    uncertainty: float

    @property
    def error(self) -> float:
        """The smallest `tol` that the point meets."""
        return max(self.infeasibility, self.optimality)


def _divisor(size: Array) -> Array:
    """One for ordinary sizes; outside that range it follows the size, so `tol` is relative."""
    return np.maximum(np.minimum(size, np.maximum(size / _ORDINARY, 1.0)), TINY)


def forgivable(problem: Problem, x: Array, y: Array) -> Array:
    """The most that may pass for rounding error in each constraint, from a run's first point.

    Near a pole the gradient grows without limit, and would excuse any violation at all.
    """
    size = np.abs(y[1:, 0]) + np.abs(problem.excess(y[:, 0]))
    return 1e-6 * np.maximum(size + np.abs(y[1:, 1:]) @ (np.abs(x) + problem.unit), 1.0)


def assess(
    problem: Problem,
    x: Array,
    y: Array,
    steepest: Array,
    forgiven: Array,
    curvatures: tuple[float, float] = (0.0, 0.0),
    spread: Array | None = None,
) -> Assessment:
    """Estimate the multipliers by least squares, and measure what is left.

    Args:
        problem: The problem.
        x: The point.
        y: The evaluation there.
        steepest: Each output's largest scaled gradient so far. An output that is small
            everywhere is held to a tolerance that is smaller in proportion.
        forgiven: The limit on each constraint's rounding error, from `forgivable`.
        curvatures: Of the objective in scaled variables, close to `x` and more broadly. The
            second stands in for the size of a large objective whose gradient vanishes.
        spread: The standard deviations of `y`, if it is an estimate.
    """
    box, unit, k = problem.polytope, problem.unit, len(problem.limits.index)
    values = np.concatenate([y[1:, 0], box.rows @ x])
    rows = np.concatenate([y[1:, 1:], box.rows])
    lower = np.concatenate([problem.limits.lower, box.row_lower])
    upper = np.concatenate([problem.limits.upper, box.row_upper])
    rounding = 16 * EPS * (np.abs(values) + np.abs(rows) @ np.abs(x))
    rounding[:k] = np.minimum(rounding[:k], forgiven)
    violations = np.abs(excess(values, lower, upper))
    sizes = np.append(steepest[1:], np.abs(box.rows * unit).max(axis=1, initial=0.0))
    # A tenth of a range is the unit, so a gradient of 0.1 is still an ordinary one.
    sizes = np.where(sizes > 0, np.minimum(10 * sizes, 1.0), 1.0)
    infeasibility = ((violations - rounding) / sizes).max(initial=0.0)
    if not problem.admits(x):
        infeasibility = np.inf

    below, above = values - lower, upper - values
    at_lower = (lower == upper) | ((below <= above) & np.isfinite(below))
    at_upper = (lower == upper) | (above < below)
    gaps = np.maximum(np.minimum(below, above) - rounding, 0.0)
    gaps[np.isinf(gaps)] = 0.0
    to_lower, to_upper = (x - box.lower) / unit, (box.upper - x) / unit
    gradient = y[0, 1:] * unit
    multipliers, residual = least_squares_multipliers(
        gradient,
        rows * unit,
        np.append(at_lower, to_lower <= _ON_BOUND),
        np.append(at_upper, to_upper <= _ON_BOUND),
        gaps,
    )
    bound_gaps = np.clip(np.minimum(to_lower, to_upper), 0.0, _ON_BOUND)
    complementarity = np.abs(multipliers * np.append(gaps, bound_gaps)).max()
    slope = np.abs(gradient[problem.free]).max(initial=0.0)
    size = max(slope, min(10 * steepest[0], max(1.0, unit.min())), curvatures[1] / _ORDINARY)
    divisors = unit * _divisor(size / unit)
    optimality = max(
        (np.abs(residual) / divisors).max(), complementarity / _divisor(np.array(size))
    )
    cancelled = np.abs(residual).max() <= _CANCELLED * (slope + curvatures[0])
    uncertainty = 0.0
    if spread is not None:
        weights = np.append(1.0, multipliers[:k])
        blur = np.sqrt(weights**2 @ spread[:, 1:] ** 2) * unit / divisors
        near = gaps[:k] <= 3 * spread[1:, 0]
        uncertainty = max(blur.max(), (near * spread[1:, 0] / sizes[:k]).max(initial=0.0))
    multipliers[len(values) :] /= unit
    violation = max(violations[:k].max(initial=0.0), box.violation(x))
    errors = float(violation), float(infeasibility), float(optimality)
    return Assessment(*errors, multipliers, bool(cancelled), float(uncertainty))
