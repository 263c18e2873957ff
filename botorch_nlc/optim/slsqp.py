"""SLSQP on a subproblem, in coordinates that make its Hessian the identity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import fmin_l_bfgs_b, minimize

from botorch_nlc._arrays import EPS, Array, Mask
from botorch_nlc.constraints import excess
from botorch_nlc.optim.subproblem import Stationarity, Subproblem

_DIFFERENCE = 1e-5  # The step of the finite differences that estimate the Hessian.
_FTOL = 1e-9
_ITERATIONS = 50
_STEEPEST = 30.0  # The largest multiplier left to SLSQP, in its scaled units.
_ROUNDS = 8
_EVALUATIONS = 80  # For each round.


class Metric(NamedTuple):
    """A positive definite stand-in for the Hessian of the Lagrangian, by its eigenvectors."""

    curvatures: Array
    directions: Array

    def step(self, residual: Array) -> Array:
        """Newton's step."""
        return -self.directions @ (residual @ self.directions / self.curvatures)


def local_metric(problem: Subproblem, y: Array, at: Stationarity) -> Metric | None:
    """The absolute Hessian, shifted until Newton's step fits in the ball; None if all is flat."""
    d, k = len(y), len(at.multipliers) - len(y)

    def gradient(point: Array) -> Array:
        return problem.objective(point)[1] + at.multipliers[:k] @ problem.rows(point)[1]

    here = gradient(y)
    hessian = np.array([gradient(y + step) - here for step in _DIFFERENCE * np.eye(d)])
    hessian = (hessian + hessian.T) / (2 * _DIFFERENCE)
    # Curvature across the active constraints must not leak into that along them.
    normals = np.concatenate([problem.rows(y)[1], np.eye(d)])[at.multipliers != 0]
    if len(normals):
        basis = np.linalg.qr(normals.T)[0]
        across = basis @ basis.T
        mixed = across @ hessian @ (np.eye(d) - across)
        hessian -= mixed + mixed.T
    curvatures, directions = np.linalg.eigh(hessian)
    curvatures, pull = np.abs(curvatures), at.residual @ directions
    slope = float(np.linalg.norm(pull)) + at.gain
    if not curvatures.max() + slope > 1e-150:
        return None
    shifts = slope * 0.5 ** np.arange(12) + 1e-9 * curvatures.max()
    lengths = np.linalg.norm(pull / (curvatures + shifts[:, None]), axis=1)
    shift = shifts[max(int((lengths <= problem.radius).sum()) - 1, 0)]
    if len(normals):  # The constraints fix these components; give them a typical curvature.
        share = ((basis.T @ directions) ** 2).sum(0)
        curvatures = np.maximum(curvatures, share * np.median(curvatures))
    return Metric(curvatures + shift, directions)


def _independent(rows: Array, equality: Mask) -> Mask:
    """A largest set of independent equalities; SLSQP fails on any more."""
    index = np.flatnonzero(equality & rows.any(axis=1))
    kept = np.zeros(len(rows), dtype=bool)
    if len(index):
        unit = rows[index] / np.linalg.norm(rows[index], axis=1, keepdims=True)
        triangle, order = qr(unit.T, mode="r", pivoting=True)
        kept[index[order[: (np.abs(triangle.diagonal()) > 1e-8).sum()]]] = True
    return kept


def slsqp(problem: Subproblem, start: Array, at: Stationarity, metric: Metric) -> Array:
    """One run from `start`, scaled so that the step and the decrease are of order one."""
    reach = max(float(np.linalg.norm(at.gaps)), min(problem.distance(start), problem.radius))
    decrease = -at.residual @ metric.step(at.residual) + reach**2 * np.median(metric.curvatures)
    if not decrease > 1e-250:
        return start
    transform = metric.directions * np.sqrt(decrease / metric.curvatures)

    box = problem.polytope
    bounded = (box.lower >= -problem.radius) | (box.upper <= problem.radius)
    lower, upper = problem.limits()
    lower = np.append(lower, np.where(box.lower >= -problem.radius, box.lower, -np.inf)[bounded])
    upper = np.append(upper, np.where(box.upper <= problem.radius, box.upper, np.inf)[bounded])
    identity = np.eye(len(start))[bounded]
    cache: dict[bytes, tuple[Array, Array]] = {}

    def rows(u: Array) -> tuple[Array, Array]:
        key = u.tobytes()
        if key not in cache:
            y = start + transform @ u
            values, jacobian = problem.rows(y)
            cache.clear()
            cache[key] = np.append(values, y[bounded]), np.concatenate([jacobian, identity])
        return cache[key]

    values, jacobian = rows(np.zeros(len(start)))
    norms = np.linalg.norm(jacobian @ transform, axis=1)
    equality = lower == upper
    kept = _independent(jacobian, equality)
    has_lower, has_upper = np.isfinite(lower) & ~equality, np.isfinite(upper) & ~equality
    index = np.concatenate([np.flatnonzero(mask) for mask in (kept, has_lower, has_upper)])
    limit = np.concatenate([lower[kept], lower[has_lower], upper[has_upper]])
    factor = 1 / np.maximum(np.maximum(norms[index], np.abs(values[index] - limit)), 1e-150)
    factor[len(index) - has_upper.sum() :] *= -1

    def constraint(kind: str, part: slice) -> dict[str, object]:
        i, at_limit, times = index[part], limit[part], factor[part]
        return {
            "type": kind,
            "fun": lambda u: times * (rows(u)[0][i] - at_limit),
            "jac": lambda u: times[:, None] * (rows(u)[1][i] @ transform),
        }

    # Near a solution the objective's slope across the active constraints dwarfs all else, and
    # SLSQP drowns in it. Adding most of the multipliers' terms removes it and keeps the solution.
    multipliers = np.append(at.multipliers[: -len(start)], at.multipliers[-len(start) :][bounded])
    bearable = _STEEPEST * decrease / np.maximum(norms, 1e-150) * ~equality
    multipliers -= np.clip(multipliers, -bearable, bearable)
    first, slope = problem.objective(start)

    def objective(u: Array) -> tuple[float, Array]:
        value, gradient = problem.objective(start + transform @ u)
        c, normals = rows(u)
        value = (value - first) + float(multipliers @ (c - values))
        return float(value / decrease), (gradient + multipliers @ normals) @ transform / decrease

    noise = 10 * EPS * (abs(first) + np.linalg.norm(slope) * np.linalg.norm(start)) / decrease
    equalities = int(kept.sum())
    constraints = [constraint("ineq", slice(equalities, None))]
    if equalities:
        constraints.append(constraint("eq", slice(equalities)))
    result = minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="SLSQP",
        constraints=constraints,
        options={"ftol": float(np.clip(noise, _FTOL, 1e-2)), "maxiter": _ITERATIONS},
    )
    return start + transform @ result.x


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
