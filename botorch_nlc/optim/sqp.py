"""The inner solver: line-search SQP on a `Subproblem`.

It is algorithm 18.3 of Nocedal and Wright, Numerical Optimization (2006), with a Hessian that may
be indefinite. The ball is one more constraint, so its multiplier shifts the Hessian as in any
trust-region step. `sqp_step` finds each direction, and `line_search` moves along it.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import SQRT_TINY, TINY, Array
from botorch_nlc.linalg.hessian import Assembled, Dense, Structured
from botorch_nlc.optim.iterate import Iterate, LagrangianHessian
from botorch_nlc.optim.line_search import LineSearch
from botorch_nlc.optim.sqp_step import SHIFT_FACTOR, Direction, DirectionSearch
from botorch_nlc.optim.subproblem import Subproblem

# The l1 merit is exact once its weights exceed the multipliers. They do so by this factor.
MERIT_MARGIN = 1.5
# A point beyond this fraction of the radius lies on the ball.
ON_BALL = 0.99

# The budget of operations for one solve, about a second. Each dense QP takes about `d^3`.
_AFFORDED_OPERATIONS = 3e9
# The fewest and the most iterations, whatever that budget allows.
_ITERATION_RANGE = (6, 40)
# An estimated Hessian gets this many iterations for each of those with an exact one.
_QUASI_NEWTON_EFFORT = 3

# The solver stops once `|step| <= tolerance |y|`.
_STEP_TOLERANCE = 1e-4
# The same tolerance while the active set changes, or while the shift is what shortens the step.
_UNSETTLED_STEP_TOLERANCE = 1e-7
# It also stops once two steps add less than this fraction to the gain so far. That is for a minimum
# inside the ball, where a run may be converging.
_GAIN_TOLERANCE = 1e-8
# The same fraction on the ball and for a least violation, where accuracy does not pay.
_ROUGH_GAIN_TOLERANCE = 1e-3
# The violation that a QP may leave, as a fraction of `|y|`.
_QP_TOLERANCE = 1e-10
# There `|y|` counts as at least this fraction of the radius, which a run keeps its steps above.
_LEAST_DISTANCE = 1e-3

# The first multipliers are those of a projected gradient step, of at most a third of the radius.
_FIRST_STEPS_ACROSS = 3
# A line search that cuts a step below this fraction sets a shift of that fraction of the curvature.
_SHORT_FRACTION = 0.3


class InnerStatus(Enum):
    """Why the inner solver stopped."""

    CONVERGED = auto()
    ITERATION_LIMIT = auto()
    NO_DIRECTION = auto()  # No shift gave a usable QP.
    NO_DESCENT = auto()  # The line search failed.
    WENT_ASTRAY = auto()  # The last iterate was worse than the start, so an earlier one stands.


class Minimum(NamedTuple):
    """The point that the inner solver found, and why it stopped."""

    y: Array
    status: InnerStatus


def solve(problem: Subproblem, start: Array) -> Minimum:
    """Return a local minimum, or else a point on the way that is no worse than `start`."""
    descent = _Descent(problem, start)
    status = descent.run()
    rank_of_start = problem.rank(start)
    # The iterates may be slightly off the constraints, and restoring one may spoil it. Then the
    # way back to the start is halved.
    place = len(descent.path) - 1
    while True:
        y = problem.restore(problem.within_ball(descent.path[place]))
        if problem.rank(y) <= rank_of_start:
            return Minimum(y, status)
        if not place:
            return Minimum(start, status)
        status = InnerStatus.WENT_ASTRAY
        place //= 2


class _Descent:
    """The iterations from one start, with what each hands on to the next.

    Attributes:
        path: The iterates so far.
    """

    def __init__(self, problem: Subproblem, start: Array) -> None:
        self._problem = problem
        self._hessians = LagrangianHessian(problem)
        self._iterate = Iterate.at(problem, start)
        self._first_value = self._iterate.value
        self._num_rows = len(self._iterate.values)
        self._multipliers = np.zeros(self._num_rows + len(start))
        self._merit_weights = np.zeros(self._num_rows)
        self._shift = 0.0
        self._last_reduction = 0.0
        self.path = [self._iterate.y]

    def run(self) -> InnerStatus:
        """Iterate until a stopping rule holds."""
        problem = self._problem
        hessian = self._prepare()
        iterations = _ITERATION_RANGE[1]
        if isinstance(hessian, Dense):
            iterations = int(np.clip(_AFFORDED_OPERATIONS / hessian.dim**3, *_ITERATION_RANGE))
        if problem.hessian is None:
            iterations *= _QUASI_NEWTON_EFFORT
        for iteration in range(iterations):
            if iteration:
                hessian = self._hessian()
            direction = self._direction(hessian)
            if direction is None:
                return InnerStatus.NO_DIRECTION
            status = self._advance(direction, hessian)
            if status is not None:
                return status
        return InnerStatus.ITERATION_LIMIT

    def _prepare(self) -> Assembled:
        """Guess the first multipliers and shift by a projected gradient step.

        Returns:
            The first Hessian, which has those multipliers.
        """
        radius = self._problem.radius
        gradient = self._iterate.gradient
        steepness = _FIRST_STEPS_ACROSS * float(np.linalg.norm(gradient)) / radius
        steep = Structured.of_diagonal(np.full(len(gradient), steepness + SQRT_TINY))
        projected = self._direction(steep.assembled(self._iterate.rows))
        if projected is None:
            return self._hessian()
        self._multipliers = projected.multipliers
        hessian = self._hessian()
        step = projected.step
        if (square := step @ step) > TINY:
            # Shift at once by as much as keeps the minimum along that step within the ball.
            needed = steepness * np.sqrt(square) / radius
            self._shift = max(float(needed - hessian.times(step) @ step / square), 0.0)
        return hessian

    def _hessian(self) -> Assembled:
        """Return the Hessian of the Lagrangian with the ball's term, as the QPs need it."""
        problem = self._problem
        hessian = self._hessians.at(self._iterate, self._multipliers[: len(problem.lower)])
        ball_multiplier = self._multipliers[self._num_rows - 1]
        return hessian.assembled(self._iterate.rows).shifted(ball_multiplier / problem.radius)

    def _direction(self, hessian: Assembled) -> Direction | None:
        distance = max(
            float(np.linalg.norm(self._iterate.y)), _LEAST_DISTANCE * self._problem.radius
        )
        return DirectionSearch(
            problem=self._problem,
            iterate=self._iterate,
            hessian=hessian,
            guess=self._multipliers,
            shift=self._shift,
            tol=_QP_TOLERANCE * distance,
        ).solve()

    def _advance(self, direction: Direction, hessian: Assembled) -> InnerStatus | None:
        """Move along a direction. Return a status if that was the last move."""
        keeps_active_set = np.array_equal(direction.multipliers != 0, self._multipliers != 0)
        self._multipliers = direction.multipliers
        needed = MERIT_MARGIN * np.abs(direction.multipliers[: self._num_rows])
        self._merit_weights = np.maximum(needed, self._merit_weights / 2)
        advance = LineSearch(self._problem, self._merit_weights).along(self._iterate, direction)
        if advance is None:
            return InnerStatus.NO_DESCENT
        self._iterate = advance.iterate
        self.path.append(advance.iterate.y)

        step = direction.step
        length = float(np.linalg.norm(step))
        curvature = abs(float(hessian.times(step) @ step)) / max(length**2, TINY)
        is_newton_step = keeps_active_set and direction.shift <= curvature
        tolerance = _STEP_TOLERANCE if is_newton_step else _UNSETTLED_STEP_TOLERANCE
        if length <= tolerance * np.linalg.norm(advance.iterate.y):
            return InnerStatus.CONVERGED
        if self._gains_little(self._last_reduction + advance.reduction):
            return InnerStatus.CONVERGED
        self._last_reduction = advance.reduction

        if advance.fraction == 1:
            self._shift = direction.shift / SHIFT_FACTOR
        else:
            was_short = advance.fraction < _SHORT_FRACTION
            self._shift = max(2 * direction.shift, _SHORT_FRACTION * curvature * was_short)
        return None

    def _gains_little(self, reduction: float) -> bool:
        """Return whether a reduction is negligible beside the gain so far, or the gain left."""
        problem = self._problem
        value = self._iterate.value
        is_on_ball = np.linalg.norm(self._iterate.y) > ON_BALL * problem.radius
        is_least_squares = np.isfinite(problem.least_value)
        tolerance = _ROUGH_GAIN_TOLERANCE if is_on_ball or is_least_squares else _GAIN_TOLERANCE
        return reduction < tolerance * min(self._first_value - value, value - problem.least_value)
