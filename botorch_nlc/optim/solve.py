"""Solving a subproblem: feasibility first, then the objective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.optim.multiplier_method import method_of_multipliers
from botorch_nlc.optim.newton import newton
from botorch_nlc.optim.sqp import Metric, local_metric, slsqp
from botorch_nlc.optim.subproblem import Subproblem

_MAX_DENSE = 100  # SLSQP is cubic in the number of variables.
_PASSES = 4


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


def make_reachable(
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
