"""How near an evaluated point is to the KKT conditions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array
from botorch_nlc.linalg.multipliers import least_squares_multipliers
from botorch_nlc.problem.log import History, Jacobians, Log, Packed
from botorch_nlc.problem.problem import Problem
from botorch_nlc.termination.distance import (
    SETTLED,
    Neighbourhood,
    StationarityResidual,
    activity_at,
    forgivable,
    survey,
)

_AT_ONCE = 10**6  # Entries, up to which a history's `jacobian` is built with it.
_ORDINARY = 1e3  # Gradients from 1 to this are measured in the user's own units.


class Assessment(NamedTuple):
    """The KKT conditions at a point.

    Attributes:
        violation: The largest violation of any constraint, in the user's units.
        infeasibility: The violation that is held against `tol`.
        optimality: The residual of stationarity and complementarity that is held against `tol`.
        multipliers: Of the constrained outputs, the linear constraints, then the bounds.
        remaining: The worst residual, violation or gap, each over its own change along the run's
            extent. No choice of units or origins alters it.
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
    neighbourhood: Neighbourhood,
    steepest: Array,
    forgiven: Array,
    stds: Array | None = None,
    precision: float = 16 * EPS,
) -> Assessment:
    """Estimate the multipliers by least squares, and measure what is left.

    Args:
        problem: The problem.
        x: The point.
        neighbourhood: The evaluation there, and what the run has seen nearby.
        steepest: Each output's largest scaled gradient so far. An output that is small
            everywhere is held to a tolerance that is smaller in proportion.
        forgiven: The limit on each constraint's rounding error, from `forgivable`.
        stds: The standard deviations of the evaluation, if it is noisy or an estimate.
        precision: The relative error of the gradients.
    """
    y, unit, k = neighbourhood.y, problem.unit, len(problem.limits.index)
    activity = activity_at(problem, x, neighbourhood, forgiven, stds)
    n, gaps = len(activity.rows), activity.gaps
    sizes = np.append(steepest[1:], (activity.magnitudes[k:] * unit).max(axis=1, initial=0.0))
    # A tenth of a range is the unit, so a gradient of 0.1 is still an ordinary one.
    sizes = np.where(sizes > 0, np.minimum(10 * sizes, 1.0), 1.0)
    infeasibility = ((activity.violations - activity.rounding)[:n] / sizes).max(initial=0.0)
    if not problem.admits(x):
        infeasibility = np.inf

    fitted, _ = least_squares_multipliers(
        y[0, 1:] * unit, activity.rows * unit, activity.at_lower, activity.at_upper, gaps[:n]
    )
    stationarity = StationarityResidual(neighbourhood, activity, fitted[:n], unit, precision)
    multipliers, change = stationarity.all_multipliers, stationarity.change
    usual = min(10 * steepest[0], max(1.0, unit.min()))
    # A large objective widens the tolerance, but for no component beyond its own change.
    slope = np.abs(problem.slopes(y[0])).max(initial=0.0) / unit
    large = np.minimum(change, np.maximum(np.maximum(slope, 1.0), change / _ORDINARY))
    divisors = _divisor(np.maximum(np.minimum(usual / unit, 1.0), large))
    size = max(
        usual, float((stationarity.terms * neighbourhood.extent)[problem.free].max(initial=0.0))
    )
    complementarity = np.abs(multipliers * gaps).max() / _divisor(np.array(size))
    optimality = max((stationarity.residual / divisors).max(), complementarity)

    # Where the gradient hardly changes in these units, `tol` holds nothing back.
    strictness = 30.0 if (change / divisors).max() < 0.1 else 1.0
    remaining = stationarity.remaining(strictness)
    if remaining > SETTLED and (plainer := stationarity.without_idle_limits()) is not stationarity:
        remaining = min(remaining, plainer.remaining(strictness))

    uncertainty = 0.0
    if stds is not None:
        touching = ((activity.at_lower | activity.at_upper) & (gaps <= 3 * activity.std))[:k]
        uncertainty = max(
            (np.sqrt(stationarity.weights**2 @ stds[:, 1:] ** 2) / divisors).max(),
            (touching * activity.std[:k] / sizes[:k]).max(initial=0.0),
        )
    violation = max(activity.violations[:k].max(initial=0.0), problem.polytope.violation(x))
    residual = float(stationarity.residual.max())
    errors = float(violation), float(infeasibility), float(optimality)
    return Assessment(*errors, multipliers, remaining, float(uncertainty), residual)


class AssessedLog(Log):
    """A log that assesses each complete evaluation as it arrives, in the light of those before.

    Attributes:
        assessments: By the index of the evaluation.
        forgiven: The most rounding error that each constraint is excused.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.assessments: dict[int, Assessment] = {}
        self.forgiven = np.zeros(len(problem.limits.index))
        self._values: list[Array] = []

    def _complete(self, i: int) -> None:
        x, y = self.x(i), self.y(i)
        if not self.good:
            self.forgiven = forgivable(self.problem, x, y)
        self.assessments[i] = self.assess(x, y)
        self._values.append(y[:, 0].copy())
        super()._complete(i)

    def _jacobian(self, place: int) -> Array:
        return self.y(self.good[place])[:, 1:]

    def assess(
        self, x: Array, y: Array, stds: Array | None = None, *, lenient: bool = False
    ) -> Assessment:
        """The KKT conditions for `y` at `x`, in the light of all evaluations so far.

        `stds` defaults to the declared noise. `lenient` is for a run that can get no further:
        it takes `x` and the gradients to have only about eight digits.
        """
        problem, points = self.problem, self._points[: len(self.good)]
        if stds is None and problem.noise.known.any():
            stds = np.sqrt(problem.noise.known)
        values, least = np.array(self._values), 1e-3 * lenient
        warm = bool(self.good) and is_warm(problem, self.assessments[self.good[0]])
        neighbourhood = survey(
            x, y, points, values, self._jacobian, problem.unit, least=least, warm=warm
        )
        precision = 1e-8 if lenient else 16 * EPS
        return assess(problem, x, neighbourhood, self.steepest, self.forgiven, stds, precision)

    def on_plateau(self, i: int) -> bool:
        """Whether the objective is quite flat there, and the run has seen lower values or none."""
        y = self.y(i)
        if not self.problem.free.any() or self.problem.slopes(y[0]).any():
            return False
        return len(self) == 1 or any(self.values(j)[0] < y[0, 0] for j in self.good)

    def history(self) -> History:
        """A copy for the user."""
        n, d = len(self), len(self.problem.x0)
        m = self.num_outputs or int(self.problem.outputs.max()) + 1
        values, kkt = np.full((n, m), np.nan), np.full((2, n), np.nan)
        stored: list[Array | Packed | None] = [None] * n
        for i, evaluation in enumerate(self.evaluations):
            if evaluation.stored is not None and len(evaluation.stored) == m:
                stored[i], values[i] = evaluation.stored, self.values(i)
            if i in self.assessments:
                kkt[:, i] = self.assessments[i].violation, self.assessments[i].optimality
        x = np.array([e.x for e in self.evaluations]).reshape(n, d)
        kkt[0, self.partial] = [self.violation(i) for i in self.partial]
        failed = ~np.isin(np.arange(n), self.good + self.partial)
        later: Any = Jacobians(stored, (n, m, d))
        jacobian = np.asarray(later) if n * m * d <= _AT_ONCE else later
        return History(x, values, jacobian, failed, *kkt)
