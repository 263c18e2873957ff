"""SQP with exact Hessians, for a subproblem that has them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array, row_norms
from botorch_nlc.constraints import excess
from botorch_nlc.linalg.qp import QuadraticProgram, Solution, UnsettledError, shortest_step
from botorch_nlc.optim.slsqp import Metric, local_metric, method_of_multipliers, slsqp
from botorch_nlc.optim.subproblem import Subproblem

_ACCURACY = 1e-4  # A step this share of the way from the center is the last.
_STALLED = 1e-8, 1e-3  # So are two that add this share to the gain: finely, and roughly.
_STEEPEST = 1e4  # The largest multiplier left to a QP, beside all else that moves the step.
_RETREATS = 18  # Of the line search. A squared violation bends sharply where a limit is crossed.
_FIRST_SHIFT = 3e-3  # Of a Hessian that is not definite, as a share of its size.
_ITERATIONS, _WORK = (6, 40), 3e9  # Between these, as many iterations as `_WORK / d^3`.
_MAX_DENSE = 100  # SLSQP is cubic in the number of variables.
_PASSES = 4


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


class _Iteration:
    """The QP at one point, with the multipliers and the damping that it hands on."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem, (self.lower, self.upper) = problem, problem.limits()
        self.multipliers = np.zeros(len(self.lower) + len(problem.polytope.lower))
        self.damping = 0.0

    def gaps(self, at: _Point) -> Array:
        return np.abs(excess(at.values, self.lower, self.upper))

    def fall(self, at: _Point, to: _Point, weights: Array) -> float:
        """That of the l1 merit."""
        return float(at.value - to.value + weights @ (self.gaps(at) - self.gaps(to)))

    def solve(self, at: _Point, hessian: Array, tol: float) -> Solution | None:
        """The QP's step. A slope that a limit holds is cut down, so that it drowns nothing else."""
        k, norms = len(at.rows), np.append(row_norms(at.rows), np.ones(len(at.y)))
        residual = at.gradient + self.multipliers[:k] @ at.rows + self.multipliers[k:]
        rest = np.linalg.norm(residual) + np.linalg.norm(hessian) * self.problem.radius
        bearable = _STEEPEST * rest / np.maximum(norms, TINY)
        held = self.multipliers - np.clip(self.multipliers, -bearable, bearable)
        if held.any() and rest > 4 * EPS * np.linalg.norm(at.gradient):
            eased = replace(at, gradient=at.gradient + held[:k] @ at.rows + held[k:])
            found = self._damped(eased, hessian, tol)
            if found is not None and ((found.multipliers * held > 0) | (held == 0)).all():
                return Solution(found.step, found.multipliers + held)
        return self._damped(at, hessian, tol)

    def _damped(self, at: _Point, hessian: Array, tol: float) -> Solution | None:
        """The step under `hessian`, damped until it is definite and the step near the ball."""
        box, radius, d = self.problem.polytope, self.problem.radius, len(at.y)
        norms = row_norms(at.rows)
        norms = np.append(np.where(norms > TINY**0.5, norms, 1.0), np.ones(d))
        values = np.append(at.values, at.y)
        lower = (np.append(self.lower, box.lower) - values) / norms
        upper = (np.append(self.upper, box.upper) - values) / norms
        rows, slope = at.rows / norms[:-d, None], float(np.linalg.norm(at.gradient)) / radius
        curvature = float(np.linalg.norm(hessian) / np.sqrt(d))
        least, eased = 1e-9 * slope + 1e-12 * curvature + TINY**0.5, False
        for _ in range(25):
            shift = max(self.damping, least)
            size = curvature + shift
            damped = hessian / size
            damped.flat[:: d + 1] += shift / size
            program = QuadraticProgram(damped, at.gradient / size, rows, lower, upper)
            longest = 0.0 if shift < 1e4 * (slope + curvature) else radius
            try:
                found = program.solve(
                    self.multipliers, tol + 100 * EPS * slope * radius / size, longest
                )
            except UnsettledError:  # Damping brings the active set nearer to the last one.
                if longest and eased:
                    return None
                if longest:
                    lower, upper, eased = np.minimum(lower, 0.0), np.maximum(upper, 0.0), True
                self.damping = max(4 * shift, 0.1 * slope, _FIRST_SHIFT * curvature)
                if not self.multipliers.any():  # The first ones are best found by a short step.
                    self.damping = 100 * size
                continue
            except np.linalg.LinAlgError:
                self.damping = max(4 * self.damping, _FIRST_SHIFT * curvature, least)
                continue
            if found is None:
                if eased and shift >= size / 2:
                    return None
                # The tangent planes contradict each other, or rounding has made it seem so.
                lower, upper = np.minimum(lower, 0.0), np.maximum(upper, 0.0)
                self.damping, eased = max(100 * shift, 1e-4 * slope) if eased else shift, True
                continue
            step = np.clip(found.step, lower[-d:], upper[-d:])
            reach = float(np.linalg.norm(at.y + step)) / radius
            if reach < 1.5:
                return Solution(step, found.multipliers * size / norms)
            if shift > 1e3 * (slope + curvature):  # It is the constraints that ask for so much.
                lower, upper, self.damping = np.minimum(lower, 0.0), np.maximum(upper, 0.0), slope
                continue
            length = float(np.linalg.norm(step))
            bend = max(float(step @ damped @ step) * size / length**2, 0.0)
            wanted = max(bend * (reach - 1), 0.3 * abs(float(at.gradient @ step)) / length / radius)
            self.damping = shift + max(wanted, shift)
        return None

    def corrected(self, at: _Point, trial: _Point) -> _Point | None:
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

    def search(self, at: _Point, step: Array, weights: Array) -> tuple[_Point, float] | None:
        """A point along `step` at which the l1 merit has fallen, and the share of `step` taken."""
        before = self.gaps(at)
        linear = self.gaps(replace(at, values=at.values + at.rows @ step))
        expected = max(float(weights @ (before - linear) - at.gradient @ step), 0.0)
        rounding = 10 * EPS * (abs(at.value) + weights[:-1] @ np.abs(at.values[:-1]))
        rounding += 10 * EPS * weights[-1] * self.problem.radius

        def falls(trial: _Point, share: float) -> bool:
            return bool(self.fall(at, trial, weights) >= 1e-2 * share * expected - rounding)

        for share in 0.4 ** np.arange(_RETREATS):
            trial = _Point.of(self.problem, at.y + share * step)
            if falls(trial, share):
                return trial, share
            if share > 0.1 and weights @ (self.gaps(trial) - before * (1 - share)) > 0:
                second = self.corrected(at, trial)
                if second is not None and falls(second, share):
                    return second, share
        return None


def newton(problem: Subproblem, start: Array) -> list[Array]:
    """Points on the way to a local minimum, which may still be slightly off the constraints.

    The ball is one more constraint, so its multiplier shifts the Hessian.
    """
    assert problem.hessian is not None
    d, count, at = len(start), len(problem.lower), _Point.of(problem, start)
    state, radius, path = _Iteration(problem), problem.radius, [at.y]
    k = len(state.lower)
    # A step of projected gradient finds the first multipliers.
    slope = float(np.linalg.norm(at.gradient))
    found = state.solve(at, np.eye(d) * (3 * slope / radius + TINY**0.5), 1e-12 * radius)
    weights, length, first = np.zeros(k), 1e-3 * radius, at.value
    if found is not None:
        state.multipliers, state.damping = found.multipliers, 0.0
    falls: list[float] = []
    for _ in range(int(np.clip(_WORK / d**3, *_ITERATIONS))):
        hessian = problem.hessian(at.y, 1.0, state.multipliers[:count])
        hessian.flat[:: d + 1] += state.multipliers[k - 1] / radius
        if found is not None and not falls and (square := found.step @ found.step) > TINY:
            # Damp at once as much as keeps the minimum along that first step within the ball.
            pull = 3 * slope * np.sqrt(square) / radius**2
            state.damping = max(float(pull - found.step @ hessian @ found.step / square), 0.0)
        found = state.solve(at, hessian, 1e-10 * length)
        if found is None:
            break
        settled = np.array_equal(found.multipliers != 0, state.multipliers != 0)
        state.multipliers = found.multipliers
        weights = np.maximum(1.5 * np.abs(found.multipliers[:k]), weights / 2)
        moved = state.search(at, found.step, weights)
        if moved is None:
            break
        falls.append(state.fall(at, moved[0], weights))
        at, share = moved
        path.append(at.y)
        size, length = float(np.linalg.norm(found.step)), float(np.linalg.norm(at.y))
        bend = abs(float(found.step @ hessian @ found.step)) / max(size**2, TINY)
        if size <= _ACCURACY * length * (1 if settled and state.damping <= bend else 1e-3):
            break
        # Full accuracy pays only at a minimum within the ball, where a run may be converging.
        rough = length > 0.99 * radius or problem.floor > -np.inf
        gained = min(first - at.value, at.value - problem.floor)
        if sum(falls[-2:]) < _STALLED[bool(rough)] * gained:
            break
        state.damping = (
            state.damping / 4 if share == 1 else max(2 * state.damping, 0.3 * bend * (share < 0.3))
        )
        length = max(length, 1e-6 * radius)
    return path


def rank(problem: Subproblem, y: Array) -> tuple[float, float]:
    """A sort key: feasible points by their objective, then the others by their violation."""
    value = problem.objective(y)[0]
    if not np.isfinite(value):
        return np.inf, np.inf
    return 0.0 if problem.is_feasible(y) else problem.distance(y), value


def _tidy(problem: Subproblem, y: Array) -> Array:
    """Pull a solver's last point, which may be slightly or wildly out, onto the constraints."""
    y = np.nan_to_num(y, posinf=0.0, neginf=0.0)
    y = y * min(1.0, problem.radius / max(float(np.linalg.norm(y)), 1e-300))
    return problem.restore(problem.clip(y))


def solve(problem: Subproblem, start: Array) -> Array:
    """A local minimum, no worse than `start`.

    Each pass scales the problem afresh by what is left to gain, so the last digits are found
    even where the step is many orders of magnitude shorter than the radius.
    """
    if problem.hessian is not None:
        path = newton(problem, start)
        for y in (*path[:0:-1][:12:3], start):  # The last point, unless it has gone astray.
            y = _tidy(problem, y)
            if rank(problem, y) <= rank(problem, start):
                return y
        return start
    y, metric = start, None
    for _ in range(_PASSES):
        at = problem.stationarity(y, problem.objective(y)[1])
        if len(y) > _MAX_DENSE:
            found = _tidy(problem, method_of_multipliers(problem, y, at))
            return min(y, found, key=lambda point: rank(problem, point))
        if metric is not None:
            left = np.linalg.norm(metric.step(at.residual)) + np.linalg.norm(at.gaps)
            if left <= 1e-4 * np.linalg.norm(y) and problem.is_feasible(y):
                break
        metric = local_metric(problem, y, at)
        if metric is None:
            return problem.restore(y)
        gap = float(np.linalg.norm(at.gaps))
        if gap > max(np.linalg.norm(metric.step(at.residual)), 1e-9 * np.linalg.norm(y)):
            # What is left is to reach a vertex, and there curvature is no guide to the scale.
            plain = Metric(np.full(len(y), at.gain / gap**2), np.eye(len(y)))
            found = _tidy(problem, slsqp(problem, y, at, plain))
            if rank(problem, found) < rank(problem, y):
                y = found
                continue
        found = _tidy(problem, slsqp(problem, y, at, metric))
        for _ in range(4):  # A run that went astray may still point the right way.
            if rank(problem, found) < rank(problem, y):
                break
            found = _tidy(problem, y + (found - y) / 3)
        else:
            break
        y = found
    return y


def relax(
    problem: Subproblem, count: int, reach: float, starts: Sequence[Array]
) -> tuple[Subproblem, Array]:
    """Relax the first `count` constraints to the least violation within `reach` of the radius.

    Returns:
        The problem, unchanged if its constraints can be met, and a feasible point of it.
    """
    inner = replace(problem, radius=reach * problem.radius)
    center = starts[0]
    y = inner.restore(center)
    if inner.is_feasible(y) or not count:
        return problem, y
    violation = inner.least_violation(count, center)
    found = []
    for start in starts:
        found.append(solve(violation, _tidy(violation, start)))
        y = inner.restore(found[-1])
        if inner.is_feasible(y):
            return problem, y
    y = min(found, key=lambda point: rank(violation, point))
    reached = problem.constraints(y)[0]
    lower, upper = np.minimum(problem.lower, reached), np.maximum(problem.upper, reached)
    return replace(problem, lower=lower, upper=upper, relaxed=True), y
