"""The inner solver: line-search SQP on a `Subproblem`.

It is algorithm 18.3 of Nocedal and Wright, Numerical Optimization (2006), with the l1 merit, the
second-order correction of their section 15.6, and a Hessian that may be indefinite. The ball is one
more constraint, so its multiplier shifts the Hessian as in any trust-region step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array, row_norms
from botorch_nlc.constraints import excess
from botorch_nlc.linalg.qp import QuadraticProgram, Solution, UnsettledError, shortest_step
from botorch_nlc.optim.subproblem import Subproblem

_ACCURACY = 1e-4  # A step of this fraction of the way from the center is the last.
_STALLED = 1e-8, 1e-3  # So are two that add this fraction to the gain: finely, and roughly.
_ITERATIONS, _WORK = (6, 40), 3e9  # Between these, `_WORK / d^3`: a second's worth of QPs.
_SECANT_EFFORT = 3  # Quasi-Newton gets so many iterations for each of Newton's.
_ARMIJO, _BACKTRACK = 1e-2, 0.4  # The sufficient decrease, and the factor on a step that lacks it.
_BACKTRACKS = 18  # A squared violation bends sharply where a limit is crossed.
_MARGIN = 1.5  # Of the merit's weights over the multipliers.
_FIRST_SHIFT, _GROWTH = (
    3e-3,
    4.0,
)  # Of the inertia correction; the first is relative to the Hessian.
_DOMINANT = 1e3  # A shift of this many times the Hessian and gradient leaves only the constraints.
_CORRECTIONS = 25  # Enough for the shift to grow from rounding error to that.
_OVERSHOOT = 1.5  # The radii by which a QP's step may lie from the center; the ball is linearized.
_STEEPEST = 1e4  # The largest multiplier left to a QP, beside all else that moves the step.
_DIFFERENCE = 1e-5  # The step that differences a gradient, as a fraction of the radius.
_MOST_DIFFERENCES = 100  # In more variables, a differenced Hessian costs more than it saves.


@dataclass(frozen=True)
class _Point:
    """The subproblem's functions at `y`; `values` and `rows` are as in `Subproblem.rows`."""

    y: Array
    value: float
    gradient: Array
    values: Array
    rows: Array

    @classmethod
    def of(cls, problem: Subproblem, y: Array) -> _Point:
        y = problem.clip(y)
        return cls(y, *problem.objective(y), *problem.rows(y))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """`gradient + rows' multipliers`, for as many rows as there are multipliers."""
        return self.gradient + multipliers @ self.rows[: len(multipliers)]


class _Hessian:
    """The Hessian of the Lagrangian, less the ball's part: in closed form, or else estimated.

    The estimate is by forward differences of the gradient, again after every `d / 2` iterations.
    In between it follows the symmetric rank-one update (Nocedal and Wright, equation 6.24),

        B + r r' / r' s,      r = (the gradient's change over the step s) - B s.
    """

    def __init__(self, problem: Subproblem) -> None:
        self._problem, self._age = problem, 0
        self._last: tuple[_Point, Array] | None = None

    def __call__(self, at: _Point, multipliers: Array) -> Array:
        if self._problem.hessian is not None:
            return self._problem.hessian(at.y, 1.0, multipliers)
        if self._last is None or 2 * self._age >= len(at.y) <= _MOST_DIFFERENCES:
            matrix, self._age = self._differenced(at, multipliers), 0
        else:
            before, matrix = self._last
            step = at.y - before.y
            change = at.lagrangian_gradient(multipliers) - before.lagrangian_gradient(multipliers)
            error = change - matrix @ step
            if abs(error @ step) > 1e-8 * np.linalg.norm(error) * np.linalg.norm(
                step
            ):  # Their 6.26.
                matrix = matrix + np.outer(error, error / (error @ step))
        self._last, self._age = (at, matrix), self._age + 1
        return matrix.copy()

    def _differenced(self, at: _Point, multipliers: Array) -> Array:
        """In very many variables, it is the curvature along one direction times the identity."""
        box, d, here = self._problem.polytope, len(at.y), at.lagrangian_gradient(multipliers)
        above, below = box.upper - at.y, at.y - box.lower
        steps = np.minimum(_DIFFERENCE * self._problem.radius, np.maximum(above, below))
        steps *= np.where(above >= below, 1.0, -1.0)

        def change(step: Array) -> Array:
            there = _Point.of(self._problem, at.y + step).lagrangian_gradient(multipliers)
            return np.nan_to_num(there - here, posinf=0.0, neginf=0.0)

        if d > _MOST_DIFFERENCES:
            return np.eye(d) * np.linalg.norm(change(steps)) / np.linalg.norm(steps)
        matrix = np.array([change(step) for step in np.diag(steps)]) / steps[:, None]
        return (matrix + matrix.T) / 2


class _Iteration:
    """The QP and the line search at one point, with what they hand on to the next.

    Attributes:
        multipliers: Of the rows, then the bounds.
        shift: The multiple of the identity that is added to the Hessian.
    """

    def __init__(self, problem: Subproblem) -> None:
        self.problem, (self.lower, self.upper) = problem, problem.limits()
        self.multipliers = np.zeros(len(self.lower) + len(problem.polytope.lower))
        self.shift = 0.0

    def violations(self, at: _Point) -> Array:
        return np.abs(excess(at.values, self.lower, self.upper))

    def reduction(self, at: _Point, to: _Point, weights: Array) -> float:
        """The actual reduction in the l1 merit, `value + weights' violations`."""
        return float(at.value - to.value + weights @ (self.violations(at) - self.violations(to)))

    def step(self, at: _Point, hessian: Array, tol: float) -> Solution | None:
        """The QP's solution.

        A steep gradient into an active limit would drown all else. Adding to it any part of that
        limit's term in the Lagrangian leaves the solution as it is, while the limit stays active.
        """
        k, norms = len(at.rows), np.append(row_norms(at.rows), np.ones(len(at.y)))
        residual = at.lagrangian_gradient(self.multipliers[:k]) + self.multipliers[k:]
        rest = np.linalg.norm(residual) + np.linalg.norm(hessian) * self.problem.radius
        bearable = _STEEPEST * rest / np.maximum(norms, TINY)
        part = self.multipliers - np.clip(self.multipliers, -bearable, bearable)
        if part.any() and rest > 4 * EPS * np.linalg.norm(at.gradient):
            eased = replace(at, gradient=at.lagrangian_gradient(part[:k]) + part[k:])
            found = self._relaxed(eased, hessian, tol)
            if found is not None and ((found.multipliers * part > 0) | (part == 0)).all():
                return Solution(found.step, found.multipliers + part)
        return self._relaxed(at, hessian, tol)

    def _relaxed(self, at: _Point, hessian: Array, tol: float) -> Solution | None:
        """Solve the QP with `lower <= values + rows s <= upper`, or else Powell's relaxation of it.

        The tangent planes may contradict each other, or meet only far outside the ball. The relaxed
        QP asks just that no violation grow, so `s = 0` is feasible for it.
        """
        box, norms = self.problem.polytope, row_norms(at.rows)
        norms = np.append(np.where(norms > TINY**0.5, norms, 1.0), np.ones(len(at.y)))
        values, rows = np.append(at.values, at.y), at.rows / norms[: len(at.rows), None]
        lower = (np.append(self.lower, box.lower) - values) / norms
        upper = (np.append(self.upper, box.upper) - values) / norms
        for limits in ((lower, upper), (np.minimum(lower, 0.0), np.maximum(upper, 0.0))):
            qp = QuadraticProgram(hessian, at.gradient, rows, *limits)
            if (found := self._inertia_corrected(qp, at.y, tol)) is not None:
                return Solution(found.step, found.multipliers / norms)
        return None

    def _inertia_corrected(self, qp: QuadraticProgram, y: Array, tol: float) -> Solution | None:
        """Solve `qp` with the Hessian `H + shift I`, raising the shift until there is a good step.

        That needs `H + shift I` definite along the active constraints, as in algorithm B.1 of
        Nocedal and Wright, and a step that ends near the ball, as in the method of Levenberg and
        Marquardt. A shift also keeps the active set near the last one, where a large QP is quick.
        """
        radius, d = self.problem.radius, len(y)
        slope = float(np.linalg.norm(qp.gradient)) / radius
        curvature = float(np.linalg.norm(qp.hessian) / np.sqrt(d))
        shift = max(self.shift, 1e-9 * slope + 1e-12 * curvature + TINY**0.5)
        for _ in range(_CORRECTIONS):
            size, dominant = curvature + shift, shift > _DOMINANT * (slope + curvature)
            shifted = replace(qp, hessian=qp.hessian / size, gradient=qp.gradient / size)
            shifted.hessian.flat[:: d + 1] += shift / size
            rounding = 100 * EPS * slope * radius / size
            try:
                found = shifted.solve(self.multipliers, tol + rounding, dominant * radius)
            except UnsettledError:
                raised = max(_GROWTH * shift, 0.1 * slope, _FIRST_SHIFT * curvature)
                raised = raised if self.multipliers.any() else 100 * size
            except np.linalg.LinAlgError:
                raised = max(_GROWTH * shift, _FIRST_SHIFT * curvature)
            else:
                if found is None and (qp.lower.max() > 0 or qp.upper.min() < 0):
                    return None
                if found is None:  # `s = 0` is feasible, so it has failed through rounding.
                    raised = max(100 * shift, 1e-4 * slope)
                elif (far := np.linalg.norm(y + found.step) / radius) < _OVERSHOOT:
                    self.shift, step = shift, np.clip(found.step, qp.lower[-d:], qp.upper[-d:])
                    return Solution(step, found.multipliers * size)
                else:  # Along the step, this much more curvature would end it at the ball.
                    unit = found.step / np.linalg.norm(found.step)
                    along = max(float(unit @ shifted.hessian @ unit) * size, 0.0)
                    linear = 0.3 * abs(float(qp.gradient @ unit)) / radius
                    raised = shift + max(along * float(far - 1), linear, shift)
            if dominant:
                break
            shift = raised
        return None

    def _second_order_correction(self, at: _Point, trial: _Point) -> _Point | None:
        """`trial`, moved back onto the constraints that it has left through their curvature."""
        k, box = len(self.lower), self.problem.polytope
        sides = self.multipliers
        lower, upper = np.append(self.lower, box.lower), np.append(self.upper, box.upper)
        values = np.append(trial.values, trial.y)
        lower, upper = np.where(sides > 0, upper, lower), np.where(sides < 0, lower, upper)
        lower, upper = lower - values, upper - values
        longest = float(np.linalg.norm(trial.y - at.y))
        step = shortest_step(trial.rows, lower[:k], upper[:k], lower[k:], upper[k:], longest)
        return None if step is None else _Point.of(self.problem, trial.y + step)

    def line_search(self, at: _Point, step: Array, weights: Array) -> tuple[_Point, float] | None:
        """A point along `step` that meets Armijo's condition in the merit, and its step length."""
        before = self.violations(at)
        linear = self.violations(replace(at, values=at.values + at.rows @ step))
        predicted = max(float(weights @ (before - linear) - at.gradient @ step), 0.0)
        rounding = 10 * EPS * (abs(at.value) + weights[:-1] @ np.abs(at.values[:-1]))
        rounding += 10 * EPS * weights[-1] * self.problem.radius

        def suffices(trial: _Point, alpha: float) -> bool:
            return self.reduction(at, trial, weights) >= float(
                _ARMIJO * alpha * predicted - rounding
            )

        for alpha in _BACKTRACK ** np.arange(_BACKTRACKS):
            trial = _Point.of(self.problem, at.y + alpha * step)
            if suffices(trial, alpha):
                return trial, alpha
            if alpha > 0.1 and weights @ (self.violations(trial) - before * (1 - alpha)) > 0:
                second = self._second_order_correction(at, trial)
                if second is not None and suffices(second, alpha):
                    return second, alpha
        return None


def _iterates(problem: Subproblem, start: Array) -> list[Array]:
    """Points on the way to a local minimum, which may still be slightly off the constraints."""
    d, at, radius = len(start), _Point.of(problem, start), problem.radius
    state, hessian_at, path = _Iteration(problem), _Hessian(problem), [at.y]
    k, iterations = len(state.lower), int(np.clip(_WORK / d**3, *_ITERATIONS))
    # A step of projected gradient, a third of the radius long at most, finds the first multipliers.
    steepness = 3 * float(np.linalg.norm(at.gradient)) / radius
    found = state.step(at, np.eye(d) * (steepness + TINY**0.5), 1e-12 * radius)
    weights, length, first = np.zeros(k), 1e-3 * radius, at.value
    if found is not None:
        state.multipliers, state.shift = found.multipliers, 0.0
    reductions: list[float] = []
    for _ in range(iterations * (_SECANT_EFFORT if problem.hessian is None else 1)):
        hessian = hessian_at(at, state.multipliers[: len(problem.lower)])
        hessian.flat[:: d + 1] += state.multipliers[k - 1] / radius
        if found is not None and not reductions and (square := found.step @ found.step) > TINY:
            # Shift at once by as much as keeps the minimum along that first step within the ball.
            needed = steepness * np.sqrt(square) / radius
            state.shift = max(float(needed - found.step @ hessian @ found.step / square), 0.0)
        if (found := state.step(at, hessian, 1e-10 * length)) is None:
            break
        settled = np.array_equal(found.multipliers != 0, state.multipliers != 0)
        state.multipliers = found.multipliers
        weights = np.maximum(_MARGIN * np.abs(found.multipliers[:k]), weights / 2)
        if (moved := state.line_search(at, found.step, weights)) is None:
            break
        reductions.append(state.reduction(at, moved[0], weights))
        at, alpha = moved
        path.append(at.y)
        size, length = float(np.linalg.norm(found.step)), float(np.linalg.norm(at.y))
        curvature = abs(float(found.step @ hessian @ found.step)) / max(size**2, TINY)
        # A short step means little while the active set changes, or the shift is what shortens it.
        if size <= _ACCURACY * length * (1 if settled and state.shift <= curvature else 1e-3):
            break
        # Full accuracy pays only at a minimum within the ball, where a run may be converging.
        rough = length > 0.99 * radius or problem.floor > -np.inf
        gained = min(first - at.value, at.value - problem.floor)
        if sum(reductions[-2:]) < _STALLED[bool(rough)] * gained:
            break
        after_backtracking = max(2 * state.shift, 0.3 * curvature * (alpha < 0.3))
        state.shift = state.shift / _GROWTH if alpha == 1 else after_backtracking
        length = max(length, 1e-6 * radius)
    return path


def _onto_constraints(problem: Subproblem, y: Array) -> Array:
    """Pull a point that may be slightly or wildly out into the ball, and onto the constraints."""
    y = np.nan_to_num(y, posinf=0.0, neginf=0.0)
    y = y * min(1.0, problem.radius / max(float(np.linalg.norm(y)), TINY))
    return problem.restore(problem.clip(y))


def solve(problem: Subproblem, start: Array) -> Array:
    """A local minimum, no worse than `start`."""
    first = problem.rank(start)
    for y in (*_iterates(problem, start)[:0:-1][:12:3], start):  # The last, unless it went astray.
        y = _onto_constraints(problem, y)
        if problem.rank(y) <= first:
            return y
    return start


def relax(
    problem: Subproblem, count: int, fraction: float, starts: Sequence[Array]
) -> tuple[Subproblem, Array]:
    """Relax the first `count` constraints to the least violation within a fraction of the radius.

    This is the normal step of Byrd and Omojokun (Nocedal and Wright, section 18.5), on the model
    itself and not on its tangent planes.

    Returns:
        The problem, unchanged if its constraints can be met, and a feasible point of it.
    """
    inner = replace(problem, radius=fraction * problem.radius)
    y = inner.restore(starts[0])
    if inner.is_feasible(y) or not count:
        return problem, y
    violation = inner.least_violation(count, starts[0])
    found = []
    for start in starts:
        found.append(solve(violation, _onto_constraints(violation, start)))
        y = inner.restore(found[-1])
        if inner.is_feasible(y):
            return problem, y
    y = min(found, key=violation.rank)
    reached = problem.constraints(y)[0]
    lower, upper = np.minimum(problem.lower, reached), np.maximum(problem.upper, reached)
    return replace(problem, lower=lower, upper=upper, relaxed=True), y
