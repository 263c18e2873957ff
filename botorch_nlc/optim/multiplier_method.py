"""The method of multipliers on a subproblem: linear in the number of variables."""

from __future__ import annotations

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import excess
from botorch_nlc.optim.subproblem import Stationarity, Subproblem

_ROUNDS = 8
_EVALUATIONS = 80  # For each round.


def method_of_multipliers(problem: Subproblem, start: Array, at: Stationarity) -> Array:
    """Minimize the augmented Lagrangian with L-BFGS-B, updating the multipliers in between."""
    k = len(at.multipliers) - len(start)
    lower, upper = problem.limits()
    slope = float(np.linalg.norm(at.residual))
    length, curvature = problem.radius, 0.0
    if slope > 1e-150:  # Measure the curvature downhill, to scale the step and the decrease.
        ends = [
            problem.objective(y)[1] + at.multipliers[:k] @ problem.rows(y)[1]
            for y in (start, start - 1e-4 * at.residual / slope)
        ]
        curvature = float(np.linalg.norm(ends[1] - ends[0])) / 1e-4
        length = slope / max(curvature, slope / length)
    length = max(length, min(problem.distance(start), problem.radius))
    decrease = max(slope * length, curvature * length**2, at.gain * 1e-3, 1e-250)
    norms = np.linalg.norm(problem.rows(start)[1], axis=1)
    norms[-1] = 1.0  # The ball's gradient vanishes at its center.
    norms = np.where(norms > 1e-150, norms, np.inf) * length
    first = problem.objective(start)[0]
    multipliers, rho = at.multipliers[:k].copy(), 10 * decrease / norms**2 + 1e-300

    def augmented(u: Array) -> tuple[float, Array]:
        y = start + length * u
        (value, gradient), (c, rows) = problem.objective(y), problem.rows(y)
        gap = shifted_gap(c)
        value += float((multipliers + rho * gap / 2) @ gap) - first
        return value / decrease, (gradient + (multipliers + rho * gap) @ rows) * length / decrease

    def shifted_gap(c: Array) -> Array:
        return c - np.clip(c + multipliers / rho, lower, upper)

    box = problem.polytope
    bounds = np.clip([box.lower, box.upper], -problem.radius, problem.radius)
    u, last = np.zeros(len(start)), np.inf
    for _ in range(_ROUNDS):
        u = fmin_l_bfgs_b(
            augmented, u, bounds=(bounds - start).T / length, maxfun=_EVALUATIONS, pgtol=1e-5, m=20
        )[0]
        c = problem.rows(start + length * u)[0]
        gap = shifted_gap(c)
        multipliers += rho * gap
        error = (np.maximum(np.abs(gap), np.abs(excess(c, lower, upper))) / norms).max()
        if error < 1e-5:
            break
        if error > last / 4:
            rho *= 5
        last = error
    return start + length * u
