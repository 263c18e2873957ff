"""How near an evaluated point is to the KKT conditions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array
from botorch_nlc._linalg import least_squares_multipliers
from botorch_nlc.problem.problem import Problem
from botorch_nlc.verdict.balance import Balance
from botorch_nlc.verdict.standing import standing_of
from botorch_nlc.verdict.surroundings import SETTLED, Surroundings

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
        residual: The largest component of the Lagrangian's gradient, in the user's units.
    """

    violation: float
    infeasibility: float
    optimality: float
    multipliers: Array
    remaining: float
    uncertainty: float
    residual: float

    @property
    def error(self) -> float:
        """The smallest `tol` that the point meets."""
        return max(self.infeasibility, self.optimality)

    def settled(self, tol: float) -> bool:
        """Whether little is left to go. Without that, meeting `tol` may be an accident of units."""
        return self.remaining <= max(SETTLED, 10 * tol)


def is_warm(problem: Problem, start: Assessment) -> bool:
    """Whether a start all but meets the default tolerance, in variables of ordinary size."""
    return max(start.residual, start.violation) <= 1e-5 and bool(problem.unit.max() <= _ORDINARY)


def _divisor(size: Array) -> Array:
    """One for ordinary sizes; outside that range it follows the size, so `tol` is relative."""
    return np.maximum(np.minimum(size, np.maximum(size / _ORDINARY, 1.0)), TINY)


def assess(
    problem: Problem,
    x: Array,
    around: Surroundings,
    steepest: Array,
    forgiven: Array,
    spread: Array | None = None,
    precision: float = 16 * EPS,
) -> Assessment:
    """Estimate the multipliers by least squares, and measure what is left.

    Args:
        problem: The problem.
        x: The point.
        around: The evaluation there, and what the run has seen nearby.
        steepest: Each output's largest scaled gradient so far. An output that is small
            everywhere is held to a tolerance that is smaller in proportion.
        forgiven: The limit on each constraint's rounding error, from `forgivable`.
        spread: The standard deviations of the evaluation, if it is noisy or an estimate.
        precision: The relative error of the gradients.
    """
    y, unit, k = around.y, problem.unit, len(problem.limits.index)
    standing = standing_of(problem, x, around, forgiven, spread)
    n, gaps = len(standing.rows), standing.gaps
    sizes = np.append(steepest[1:], (standing.magnitudes[k:] * unit).max(axis=1, initial=0.0))
    # A tenth of a range is the unit, so a gradient of 0.1 is still an ordinary one.
    sizes = np.where(sizes > 0, np.minimum(10 * sizes, 1.0), 1.0)
    infeasibility = ((standing.violations - standing.rounding)[:n] / sizes).max(initial=0.0)
    if not problem.admits(x):
        infeasibility = np.inf

    fitted, _ = least_squares_multipliers(
        y[0, 1:] * unit, standing.rows * unit, standing.at_lower, standing.at_upper, gaps[:n]
    )
    balance = Balance(around, standing, fitted[:n], unit, precision)
    multipliers, change = balance.all_multipliers, balance.change
    usual = min(10 * steepest[0], max(1.0, unit.min()))
    # A large objective widens the tolerance, but for no component beyond its own change.
    slope = np.abs(problem.slopes(y[0])).max(initial=0.0) / unit
    large = np.minimum(change, np.maximum(np.maximum(slope, 1.0), change / _ORDINARY))
    divisors = _divisor(np.maximum(np.minimum(usual / unit, 1.0), large))
    size = max(usual, float((balance.terms * around.travel)[problem.free].max(initial=0.0)))
    complementarity = np.abs(multipliers * gaps).max() / _divisor(np.array(size))
    optimality = max((balance.residual / divisors).max(), complementarity)

    # Where the gradient hardly changes in these units, `tol` holds nothing back.
    strictness = 30.0 if (change / divisors).max() < 0.1 else 1.0
    remaining = balance.remaining(strictness)
    if remaining > SETTLED and (plainer := balance.without_idle_limits()) is not balance:
        remaining = min(remaining, plainer.remaining(strictness))

    uncertainty = 0.0
    if spread is not None:
        touching = ((standing.at_lower | standing.at_upper) & (gaps <= 3 * standing.blur))[:k]
        uncertainty = max(
            (np.sqrt(balance.weights**2 @ spread[:, 1:] ** 2) / divisors).max(),
            (touching * standing.blur[:k] / sizes[:k]).max(initial=0.0),
        )
    violation = max(standing.violations[:k].max(initial=0.0), problem.polytope.violation(x))
    residual = float(balance.residual.max())
    errors = float(violation), float(infeasibility), float(optimality)
    return Assessment(*errors, multipliers, remaining, float(uncertainty), residual)
