"""How near an evaluated point is to the KKT conditions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array
from botorch_nlc._linalg import least_squares_multipliers
from botorch_nlc.constraints import excess
from botorch_nlc.problem.problem import Problem
from botorch_nlc.verdict.surroundings import Surroundings

_NEAR = 1e-3  # A limit within this share of the travel may have a multiplier.
_SETTLED = 1e-5  # The share of the travel that may be left to go, however small `tol` is.
_ORDINARY = 1e3  # Gradients from 1 to this are measured in the user's own units.


class Assessment(NamedTuple):
    """The KKT conditions at a point.

    Attributes:
        violation: The largest violation of any constraint, in the user's units.
        infeasibility: The violation that is held against `tol`.
        optimality: The residual of stationarity and complementarity that is held against `tol`.
        multipliers: Of the constrained outputs, the linear constraints, then the bounds.
        remaining: The worst residual, violation or gap, each over its own change along the run's
            travel. No choice of units or origins alters it.
        uncertainty: How much the errors of noisy estimates may add to `error`.
    """

    violation: float
    infeasibility: float
    optimality: float
    multipliers: Array
    remaining: float
    uncertainty: float

    @property
    def error(self) -> float:
        """The smallest `tol` that the point meets."""
        return max(self.infeasibility, self.optimality)

    def settled(self, tol: float) -> bool:
        """Whether little is left to go. Without that, meeting `tol` may be an accident of units."""
        return self.remaining <= max(_SETTLED, 10 * tol)


def _divisor(size: Array) -> Array:
    """One for ordinary sizes; outside that range it follows the size, so `tol` is relative."""
    return np.maximum(np.minimum(size, np.maximum(size / _ORDINARY, 1.0)), TINY)


def forgivable(problem: Problem, x: Array, y: Array) -> Array:
    """The most that may pass for rounding error in each constraint, from a run's first point.

    Near a pole the gradient grows without limit, and would excuse any violation at all.
    """
    size = np.abs(y[1:, 0]) + np.abs(problem.excess(y[:, 0]))
    return 1e-6 * np.maximum(size + np.abs(y[1:, 1:]) @ (np.abs(x) + problem.unit), 1.0)


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, cut off at one; zero where the part is not positive."""
    return np.clip(part, 0.0, np.maximum(whole, TINY)) / np.maximum(whole, TINY)


def _lent(change: Array, rows: Array) -> Array:
    """Give the components that never change a yardstick from the constraints that they are in.

    A multiplier is known only as well as the components that fix it, and so are its other terms.
    """
    for _ in range(10):
        known = change > 0
        if known.all() or not known.any():
            break
        firmness = (rows[:, known] / change[known]).max(axis=1)
        lent = (1 / firmness[firmness > 0]) @ rows[firmness > 0]
        if not lent[~known].any():
            break
        change = np.where(known, change, lent)
    return change


def assess(
    problem: Problem,
    x: Array,
    y: Array,
    around: Surroundings,
    steepest: Array,
    forgiven: Array,
    spread: Array | None = None,
    precision: float = 16 * EPS,
) -> Assessment:
    """Estimate the multipliers by least squares, and measure what is left.

    Each component of the residual is judged by its own change. The terms that cancel in it excuse
    only their rounding error, since a steep slope that a limit holds says nothing of the rest.

    Args:
        problem: The problem.
        x: The point.
        y: The evaluation there.
        around: What the run has seen nearby.
        steepest: Each output's largest scaled gradient so far. An output that is small
            everywhere is held to a tolerance that is smaller in proportion.
        forgiven: The limit on each constraint's rounding error, from `forgivable`.
        spread: The standard deviations of `y`, if it is noisy or an estimate.
        precision: The relative error of the gradients.
    """
    box, unit, k = problem.polytope, problem.unit, len(problem.limits.index)
    rows, n = np.concatenate([y[1:, 1:], box.rows]), k + len(box.rows)
    magnitudes = np.abs(rows)
    # The limits are the constrained outputs, the linear constraints, then the bounds.
    values = np.concatenate([y[1:, 0], box.rows @ x, x])
    lower = np.concatenate([problem.limits.lower, box.row_lower, box.lower])
    upper = np.concatenate([problem.limits.upper, box.row_upper, box.upper])
    reach = np.concatenate([around.reach(y[:, 1:])[1:], magnitudes[k:] @ around.travel])
    reach = np.append(reach, around.travel)
    rounding = 16 * EPS * (np.abs(values) + np.append(magnitudes @ np.abs(x), np.zeros(len(x))))
    rounding[:k] = np.minimum(rounding[:k], forgiven)
    blur = np.zeros(len(values))
    blur[:k] = 0.0 if spread is None else spread[1:, 0]

    violations = np.abs(excess(values, lower, upper))
    sizes = np.append(steepest[1:], (magnitudes[k:] * unit).max(axis=1, initial=0.0))
    # A tenth of a range is the unit, so a gradient of 0.1 is still an ordinary one.
    sizes = np.where(sizes > 0, np.minimum(10 * sizes, 1.0), 1.0)
    infeasibility = ((violations - rounding)[:n] / sizes).max(initial=0.0)
    if not problem.admits(x):
        infeasibility = np.inf

    below, above = values - lower, upper - values
    gaps = np.maximum(np.minimum(below, above) - rounding, 0.0)
    near = gaps <= _NEAR * reach + 10 * blur
    near[n:] &= gaps[n:] <= 1e-7 * unit
    gaps[~near] = 0.0
    pinched = upper - lower <= rounding
    at_lower, at_upper = pinched | (near & (below <= above)), pinched | (near & (above < below))
    multipliers, residual = least_squares_multipliers(
        y[0, 1:] * unit, rows * unit, at_lower, at_upper, gaps[:n]
    )
    multipliers[n:] /= unit
    pulls, weights = np.abs(multipliers), np.append(1.0, multipliers[:k])
    terms = np.abs(y[0, 1:]) + pulls[:n] @ magnitudes
    residual = np.maximum(np.abs(residual) / unit - precision * terms, 0.0)
    change = around.change(y[:, 1:], weights)
    change = np.where(change > 1e-11 * terms, change, 0.0)
    change = _lent(change, magnitudes[pulls[:n] > 0])

    usual = min(10 * steepest[0], max(1.0, unit.min()))
    # A large objective widens the tolerance, but for no component beyond its own change.
    slope = np.abs(problem.slopes(y[0])).max(initial=0.0) / unit
    large = np.minimum(change, np.maximum(np.maximum(slope, 1.0), change / _ORDINARY))
    divisors = _divisor(np.maximum(np.minimum(usual / unit, 1.0), large))
    size = max(usual, float((terms * around.travel)[problem.free].max(initial=0.0)))
    complementarity = (pulls * gaps).max() / _divisor(np.array(size))
    optimality = max((residual / divisors).max(), complementarity)

    # A limit that is not quite reached must be near, or have next to no part in the balance.
    apart = _share(gaps - 3 * blur, reach)
    apart[n:] = np.minimum(apart[n:], _share(pulls[n:], change))
    for i in np.flatnonzero(apart[:n]):
        apart[i] = min(apart[i], _share(pulls[i] * magnitudes[i], change).max())
    outside = _share(violations - rounding - 3 * blur, reach)
    remaining = max(_share(residual, change).max(), apart.max(), outside.max())

    uncertainty = 0.0
    if spread is not None:
        touching = np.minimum(below, above)[:k] <= 3 * blur[:k]
        uncertainty = max(
            (np.sqrt(weights**2 @ spread[:, 1:] ** 2) / divisors).max(),
            (touching * blur[:k] / sizes[:k]).max(initial=0.0),
        )
    violation = max(violations[:k].max(initial=0.0), box.violation(x))
    errors = float(violation), float(infeasibility), float(optimality)
    return Assessment(*errors, multipliers, float(remaining), float(uncertainty))
