"""How near an evaluated point is to the KKT conditions, and what `tol` is relative to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import SQRT_TINY, SUM_ROUNDING, TINY, Array, row_norms
from botorch_nlc.linalg.limits import ActiveSet
from botorch_nlc.linalg.multipliers import least_squares_multipliers
from botorch_nlc.linalg.products import largest_entries, times_columns
from botorch_nlc.problem.evaluation import Functions, lagrangian_weights
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.problem import LENGTHS_IN_RANGE
from botorch_nlc.termination.curvature import SeenCurvature

# A run that starts at its answer does not travel. It is taken to have done so if it has come less
# than this fraction of the way over which its objective would double.
_WARM_TRAVEL = 1e-5
# A variable that need not move still picks up this fraction of the others' steps, by rounding.
_TRAVEL_OVER_OTHERS = 1e-10
# A limit may have a multiplier if it is within this fraction of the travel,
_ACTIVE_OVER_TRAVEL = 1e-3
# or this fraction of the variables' scales, as far as the run has borne those out,
_ACTIVE_OVER_SCALE = 1e-7
# or this many standard deviations of its value.
_ACTIVE_STDS = 10
# A gap to a limit counts only beyond this many standard deviations, within which noise explains it.
SIGNIFICANT_STDS = 3.0
# `tol` is absolute for gradients from one up to this, and relative for the others.
_LARGEST_ORDINARY = 1e3


class Assessment(NamedTuple):
    """The KKT conditions at a point.

    Attributes:
        violation: The largest violation of any constraint, in the user's units.
        infeasibility: The violation that is held against `tol`.
        optimality: The residual of stationarity and complementarity that is held against `tol`.
        multipliers: Of the constrained outputs, the linear constraints, then the bounds.
        uncertainty: How much the errors of noisy estimates may add to `error`.
    """

    violation: float
    infeasibility: float
    optimality: float
    multipliers: Array
    uncertainty: float

    @property
    def error(self) -> float:
        """The smallest `tol` that the point meets."""
        return max(self.infeasibility, self.optimality)


def value_divisors(steepest: Array) -> Array:
    """Return what `tol` is relative to, for functions that have these largest scaled slopes.

    A function that changes by less than one over a whole range is held to less in proportion.
    """
    return np.where(steepest > 0, np.minimum(LENGTHS_IN_RANGE * steepest, 1.0), 1.0)


def _divisor(size: Array) -> Array:
    """Return one for ordinary sizes. Beyond those it follows the size, so `tol` is relative."""
    return np.maximum(np.minimum(size, np.maximum(size / _LARGEST_ORDINARY, 1.0)), TINY)


class Conditions:
    """The KKT conditions at a point, with multipliers by least squares.

    The limits are those of the constrained outputs, the linear constraints, then the bounds.

    Args:
        log: The evaluations so far.
        x: The point.
        functions: The evaluation there, or an estimate of it.
        stds: Their standard deviations, under noise.
        rounding_cap: The most that the rounding of `x` may excuse in each nonlinear constraint.

    Attributes:
        x: The point.
        travel: How far each variable has come from the start.
        lengths: The same, unless the run has started at its answer.
        is_warm: Whether it has.
        rows: The gradients of all limits but the bounds.
        num_rows: Their number.
        row_sizes: Their absolute values.
        violation: The largest one, in the user's units.
        violations: Of each limit, beyond rounding.
        gaps: The distance to each active limit, beyond rounding. It is zero for the others.
        active: The limits that may have a multiplier.
        multipliers: Of all the limits.
        weights: Of the objective and the nonlinear constraints in the Lagrangian.
        residual: The Lagrangian's gradient.
        term_sizes: The sum of the sizes of the terms in each of its components.
        change_over_travel: How much each component changes over the travel.
        gradient_divisors: What `tol` is relative to, in each component.
    """

    def __init__(
        self, log: Log, x: Array, functions: Functions, stds: Functions | None, rounding_cap: Array
    ) -> None:
        self._log = log
        self.x = x
        self._stds = stds
        self.functions = functions
        self.num_losses = log.problem.num_losses
        self._borne_out = log.borne_out(x)
        distance = log.distance_from_start(x)
        least_travel = _TRAVEL_OVER_OTHERS * min(distance, 1.0) * log.problem.x_scale + SQRT_TINY
        self.travel = np.maximum(np.abs(x - log.problem.start), least_travel)
        self._find_active_set(rounding_cap)
        self._fit_multipliers()
        self.lengths = np.maximum(self.travel, self._warm_lengths())
        self.is_warm = bool((self.lengths > self.travel).any())
        self._choose_divisors()

    def _warm_lengths(self) -> Array:
        """Return lengths for a run that has started at its answer, and zeros for any other.

        Over those, the strongest curvature seen would double the objective. None exceeds the guess.
        """
        log = self._log
        guess = log.problem.x_scale
        distance = log.distance_from_start(self.x)
        if distance > _WARM_TRAVEL:
            return np.zeros(len(guess))
        seen = self.curvature(guess)
        bends = np.abs(seen.steps * seen.changes).sum(axis=1) / row_norms(seen.steps / guess) ** 2
        if not bends.any():
            return np.zeros(len(guess))
        fraction = min(np.sqrt(abs(self.functions.objective) / bends.max()), 1.0)
        return guess * fraction * (distance <= _WARM_TRAVEL * fraction)

    def _find_active_set(self, rounding_cap: Array) -> None:
        """Set the violations, the gaps and the active set."""
        x = self.x
        problem = self._log.problem
        k = problem.num_constraints
        limits = problem.step_limits(x, self.functions)
        self.rows = limits.rows
        self.row_sizes = abs(limits.rows)
        self.num_rows = limits.num_rows

        # Each value is off by its own rounding, and by that of `x`: in float64, and by the caller.
        shift = np.abs(self._log.uncertainty.shifts.get(x.tobytes(), np.zeros(len(x))))
        rounding = np.append(self.row_sizes @ (SUM_ROUNDING * np.abs(x) + shift), shift)
        rounding[:k] = np.minimum(rounding[:k], rounding_cap)
        values = np.concatenate([self.functions.constraints, problem.polytope.rows @ x, x])
        rounding += SUM_ROUNDING * np.abs(values)
        self._value_stds = np.zeros(len(values))
        if self._stds is not None:
            self._value_stds[:k] = self._stds.constraints

        # The distance to the nearer side of each limit, which is negative where it is violated.
        margins = np.minimum(-limits.lower, limits.upper)
        self.violation = max(0.0, float(-margins.min()))
        self.violations = np.maximum(-margins - rounding, 0.0)

        on_bound = _ACTIVE_OVER_SCALE * self._borne_out * problem.x_scale
        on_row = self.row_sizes @ (_ACTIVE_OVER_TRAVEL * self.travel + on_bound)
        # A slack limit close by takes up some of any residual. One with a guessed gradient may not.
        idle = self._log.idle_at(x)
        on_row[idle] = self.row_sizes[idle] @ on_bound
        within = np.append(on_row, on_bound) + _ACTIVE_STDS * self._value_stds + rounding
        is_near = limits.active(within).at_either
        self.gaps = np.where(is_near, np.maximum(margins - rounding, 0.0), 0.0)
        # Only the nearer side of a range counts, unless it is as narrow as an equality.
        is_equality = limits.upper - limits.lower <= rounding
        lower_is_nearer = -limits.lower <= limits.upper
        self.active = ActiveSet(
            at_lower=is_equality | (is_near & lower_is_nearer),
            at_upper=is_equality | (is_near & ~lower_is_nearer),
        )

    def _fit_multipliers(self) -> None:
        """Set the multipliers and the residual. A limit's gap damps its multiplier."""
        problem = self._log.problem
        gradient = self.functions.gradient
        fit = least_squares_multipliers(
            gradient=gradient * problem.x_scale,
            rows=times_columns(self.rows, problem.x_scale),
            active=self.active,
            damping=self.gaps[: self.num_rows],
            num_shares=problem.num_losses,
        )
        of_rows = fit.multipliers[: self.num_rows]
        unbalanced = gradient + of_rows @ self.rows
        is_held = self.active.holds(unbalanced)
        self.multipliers = np.append(of_rows, np.where(is_held, -unbalanced, 0.0))
        self.residual = np.where(is_held, 0.0, unbalanced)
        self.term_sizes = np.abs(gradient) + np.abs(of_rows) @ self.row_sizes
        self.weights = lagrangian_weights(of_rows[: problem.num_constraints])

    def _choose_divisors(self) -> None:
        """Set what `tol` is relative to, in each violation and each component of the residual.

        For a component that changes by `c` over the travel, with the objective's largest slope `g`
        here and its size `f` over the whole run, both in that variable's units, the divisor is

            _divisor(max(min(f, 1), min(c, max(g, c / 1000)))).
        """
        log = self._log
        x_scale = log.problem.x_scale
        k = log.problem.num_constraints
        linear_slopes = largest_entries(times_columns(self.rows[k:], x_scale), axis=1)
        slopes = np.abs(log.problem.scaled(self.functions.jacobian)).max(axis=1, initial=0.0)
        lengths = self.lengths if self.is_warm else x_scale * self._borne_out
        steepest = np.append(np.maximum(log.steepest(self.x), slopes), linear_slopes)
        steepest *= (lengths / x_scale).max()
        self._violation_divisors = value_divisors(steepest[1:])
        self.change_over_travel = self.curvature(self.lengths).change_over(self.lengths)
        change = self.change_over_travel

        # A small objective tightens the tolerance.
        steepest[0] = max(steepest[0], self.is_warm * (change * lengths).max())
        self._objective_size = min(LENGTHS_IN_RANGE * steepest[0], max(1.0, lengths.min()))
        at_most_one = np.minimum(self._objective_size / lengths, 1.0)
        # A large one widens it, but for no component beyond its own change.
        slope = slopes[0] / x_scale
        large = np.minimum(change, np.maximum(slope, change / _LARGEST_ORDINARY))
        self.gradient_divisors = _divisor(np.maximum(at_most_one, large))

    def curvature(self, lengths: Array, *, is_fine: bool = False) -> SeenCurvature:
        """Return the Lagrangian's curvature, as the nearest points in these lengths show it."""
        multipliers = self.weights[1:]
        return SeenCurvature.around(
            self._log, self.x, self.functions, multipliers, lengths, is_fine=is_fine
        )

    def assessment(self, forgiven: Functions | None = None) -> Assessment:
        """Return the residuals, less their rounding and the errors that are `forgiven`.

        Complementarity takes in the violations too, as in Andreani, Martinez and Svaiter (2010).
        Otherwise a huge multiplier on a tiny violation could balance any gradient.
        """
        problem = self._log.problem
        k = problem.num_constraints
        residual = np.abs(self.residual) - SUM_ROUNDING * self.term_sizes
        violations = self.violations[: self.num_rows].copy()
        off_limits = self.gaps + self.violations
        if forgiven is not None:
            residual -= np.abs(self.weights) @ forgiven.jacobian
            violations[:k] -= forgiven.constraints
            off_limits[:k] -= forgiven.constraints

        stationarity = (residual / self.gradient_divisors).max()
        rise = (np.abs(self.functions.gradient) * self.travel)[problem.free]
        products = np.abs(self.multipliers) * (off_limits - SIGNIFICANT_STDS * self._value_stds)
        complementarity = products.max() / _divisor(rise.max(initial=self._objective_size))
        infeasibility = float((violations / self._violation_divisors).max(initial=0.0))
        return Assessment(
            violation=self.violation,
            infeasibility=infeasibility if self._log.admits(self.x) else np.inf,
            optimality=float(max(stationarity, complementarity, 0.0)),
            multipliers=self.multipliers,
            uncertainty=self._uncertainty(),
        )

    def _uncertainty(self) -> float:
        """Return the largest standard deviation of any residual, over its divisor."""
        if self._stds is None:
            return 0.0
        k = self._log.problem.num_constraints
        of_gradient = np.sqrt(self.weights**2 @ self._stds.jacobian**2) / self.gradient_divisors
        may_touch = self.active.at_either & (self.gaps <= SIGNIFICANT_STDS * self._value_stds)
        of_values = may_touch[:k] * self._stds.constraints / self._violation_divisors[:k]
        return float(max(of_gradient.max(), of_values.max(initial=0.0)))
