"""The direction of one SQP iteration: a QP whose Hessian is shifted until its step is usable.

The step must exist, which needs `H + shift I` definite along the active constraints (Nocedal and
Wright, algorithm B.1). It must also end near the ball, as in the method of Levenberg and Marquardt.
A shift also keeps the active set near the last one, where a large QP is quick.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, SQRT_TINY, TINY, Array
from botorch_nlc.linalg.hessian import Assembled
from botorch_nlc.linalg.limits import StepLimits
from botorch_nlc.linalg.qp import QuadraticProgram, UnsettledError
from botorch_nlc.optim.iterate import Iterate
from botorch_nlc.optim.subproblem import Subproblem

# Shifts are set beside two sizes: the QP's `curvature`, and its `slope` over the radius, which is
# the shift that would make a step of steepest descent end on the ball.

# The least shift, over the slope. It gives a linear program a step.
_LEAST_OVER_SLOPE = 1e-9
# The first shift for a Hessian that is not definite, over its curvature.
_FIRST_OVER_CURVATURE = 3e-3
# The factor on a shift that was too small. After a full step, the shift falls by the same factor.
SHIFT_FACTOR = 4.0
# The factor on it where a QP has failed for lack of accuracy, or of any guess of the active set.
_FAILURE_FACTOR = 100.0
# The least shift over the slope, after a QP whose active set did not settle.
_UNSETTLED_OVER_SLOPE = 0.1
# After too long a step, the shift grows by at least this fraction of the slope along that step.
_OVERSHOOT_OVER_SLOPE = 0.3
# A shift of this many times the slope and curvature leaves only the constraints, so it is the last.
_DOMINANT_SHIFT = 1e3
# Enough shifts to grow from the least to the last.
_MAX_SHIFTS = 25
# The radii by which a step may end from the center. The QP knows only the ball's tangent plane.
_FURTHEST_END = 1.5
# The largest multiplier that is left to a QP, beside all else that moves the step.
_LARGEST_MULTIPLIER = 1e4
# The error of a QP's step, as a fraction of the step of steepest descent under the same shift.
_STEP_ROUNDING = 100 * EPS


class Direction(NamedTuple):
    """A QP's step, the multipliers of its rows and bounds, and the shift that it took."""

    step: Array
    multipliers: Array
    shift: float


@dataclass(frozen=True, kw_only=True)
class DirectionSearch:
    """The QP at one iterate.

    Attributes:
        problem: The subproblem.
        iterate: Where its constraints are linearized.
        hessian: That of the Lagrangian, ball included.
        guess: The last multipliers, which tell the likely active set.
        shift: The first one to try.
        tol: The violation of a tangent plane that counts as none.
    """

    problem: Subproblem
    iterate: Iterate
    hessian: Assembled
    guess: Array
    shift: float
    tol: float

    def solve(self) -> Direction | None:
        """Return the direction, or None if no shift gives one.

        A huge multiplier would cancel most digits of the gradient. So its term in the Lagrangian is
        added to the gradient first, and the multiplier is put back afterwards. That leaves the
        solution as it is, provided that the limit stays active.
        """
        iterate = self.iterate
        limits = self.problem.step_limits(iterate.y, iterate.values, iterate.rows)
        k = limits.num_rows
        residual = iterate.lagrangian_gradient(self.guess[:k]) + self.guess[k:]
        others = np.linalg.norm(residual) + self.hessian.norm * self.problem.radius
        with np.errstate(over="ignore"):  # A row of zeros may have any multiplier.
            largest = _LARGEST_MULTIPLIER * others / np.maximum(limits.norms, TINY)
        taken_out = self.guess - np.clip(self.guess, -largest, largest)
        is_beyond_rounding = others > 4 * EPS * np.linalg.norm(iterate.gradient)
        if taken_out.any() and is_beyond_rounding:
            gradient = iterate.lagrangian_gradient(taken_out[:k]) + taken_out[k:]
            eased = self._relaxed_if_need_be(gradient, limits)
            if eased is not None:
                stays_active = (eased.multipliers * taken_out > 0) | (taken_out == 0)
                if stays_active.all():
                    return eased._replace(multipliers=eased.multipliers + taken_out)
        return self._relaxed_if_need_be(iterate.gradient, limits)

    def _relaxed_if_need_be(self, gradient: Array, limits: StepLimits) -> Direction | None:
        """Solve the QP, or else Powell's relaxation of it.

        The tangent planes may contradict each other, or meet only far outside the ball. The relaxed
        QP asks just that no violation grow, so a step of zero is feasible for it.
        """
        norms = limits.norms
        norms = np.where(norms > SQRT_TINY, norms, 1.0)
        distances = limits.divided_by(norms)
        direction = self._shifted(gradient, distances)
        direction = direction or self._shifted(gradient, distances.relaxed(0.0))
        return direction and direction._replace(multipliers=direction.multipliers / norms)

    def _shifted(self, gradient: Array, limits: StepLimits) -> Direction | None:
        """Solve the QP with the Hessian `H + shift I`, raising the shift for a usable step."""
        radius = self.problem.radius
        d = len(gradient)
        slope = float(np.linalg.norm(gradient)) / radius
        curvature = self.hessian.norm / d**0.5
        least = _LEAST_OVER_SLOPE * slope + SQRT_TINY
        shift = max(self.shift, least)
        for _ in range(_MAX_SHIFTS):
            is_last = shift > _DOMINANT_SHIFT * (slope + curvature)
            size = curvature + shift
            program = QuadraticProgram(self.hessian.shifted(shift, size), gradient / size, limits)
            tol = self.tol + _STEP_ROUNDING * slope * radius / size
            definite = max(SHIFT_FACTOR * shift, _FIRST_OVER_CURVATURE * curvature)
            try:
                solution = program.solve(self.guess, tol, longest=radius if is_last else 0.0)
            except UnsettledError:
                has_guess = self.guess.any()
                unsettled = max(definite, _UNSETTLED_OVER_SLOPE * slope)
                next_shift = unsettled if has_guess else _FAILURE_FACTOR * size
            except np.linalg.LinAlgError:
                next_shift = definite
            else:
                if solution is None and limits.is_violated:
                    return None
                if solution is None:  # A step of zero is feasible, so rounding has spoilt it.
                    next_shift = _FAILURE_FACTOR * shift
                elif self._end_in_radii(solution.step) < _FURTHEST_END:
                    return Direction(limits.clip(solution.step), solution.multipliers * size, shift)
                else:
                    # Along the step, this much more curvature would end it at the ball.
                    along = solution.step / np.linalg.norm(solution.step)
                    present = max(float(program.hessian.times(along) @ along) * size, 0.0)
                    needed = present * (self._end_in_radii(solution.step) - 1)
                    linear = _OVERSHOOT_OVER_SLOPE * abs(float(gradient @ along)) / radius
                    next_shift = shift + max(needed, linear, shift)
            if is_last:
                break
            shift = next_shift
        return None

    def _end_in_radii(self, step: Array) -> float:
        """Return how far from the center a step ends."""
        return float(np.linalg.norm(self.iterate.y + step) / self.problem.radius)
