"""Fitting a GP to noise-free data as its departure from a Taylor polynomial at one point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.models.data import Observations
from botorch_nlc.models.process import Process
from botorch_nlc.models.trend import Trend

_MAX_SPANNED = 40  # The most variables that the steps of a default data region can span.
_MAX_DENSE = 100  # With more variables, all share one curvature.
# Prior variances of the curvatures to try, relative to the variance that the GP leaves them.
_SHARED = np.array([0.0, 3.0, 100.0, 1e6])
_SEPARATE = np.array([0.0, 0.3, 3.0, 30.0, 1e3, 1e6])


def fit_anchored(
    x: Array, y: Array, nonlinear: Mask, fit: Callable[[Observations, Trend, bool], Process]
) -> Process:
    """Choose the trend through the first point, then fit the remainder.

    Args:
        x: `n x d` points.
        y: `n x (d + 1)` values and gradients.
        nonlinear: The variables whose derivatives are not constant.
        fit: Fits a remainder: with a search if its last argument is true, else at the warm start.
    """
    trend = Trend(x[0], y[0, 0], y[0, 1:], np.zeros(x.shape[1]), nonlinear)
    steps, changes = (x - x[0])[:, nonlinear], (y - y[0])[:, 1:][:, nonlinear]
    if steps.any():
        trend = replace(trend, stretch=stretch_of(steps, changes))
        curvature = np.zeros(len(nonlinear))
        curvature[nonlinear] = _curvature(steps, fit(trend.remainder(x, y), trend, False))
        trend = replace(trend, curvature=curvature)
    return fit(trend.remainder(x, y), trend, True)


def _per_length(steps: Array, *changes: Array) -> list[Array]:
    """The steps that moved, then the changes along them, each divided by its step's length."""
    lengths = np.linalg.norm(steps, axis=1)
    moved = lengths > 0
    return [part[moved] / lengths[moved, None] for part in (steps, *changes)]


def stretch_of(steps: Array, changes: Array) -> Array | None:
    """A map that shortens the kernel's length scales along the stiff directions.

    One length scale for each variable cannot follow a valley that runs across the axes. A ridge
    regression of the gradient changes on the steps gives a rough Hessian `H`, and the map is
    `(H' H)^(1/4)`, with a floor, so that the kernel's metric resembles `|H|`.
    """
    directions, bends = _per_length(steps, changes)
    count, dim = directions.shape
    if count < 2 or not 1 < dim <= _MAX_SPANNED:
        return None
    sizes = np.linalg.norm(bends, axis=1)
    if not np.median(sizes) > 1e-100:
        return None
    bends = bends / np.maximum(sizes, np.median(sizes))[:, None]  # Steep far points must not rule.
    hessian = np.linalg.solve(directions.T @ directions + 0.1 * np.eye(dim), directions.T @ bends)
    values, vectors = np.linalg.eigh(hessian.T @ hessian)
    factors = (np.abs(values) / values[-1] + 1e-3) ** (0.5 / 2)
    return (vectors * factors / np.exp(np.log(factors).mean())) @ vectors.T


def stiffened(trend: Trend, x: Array, y: Array) -> Trend:
    """In many variables, add curvature across the directions that the steps do not span.

    If steps turn the gradient out of their span by `b` per unit length, then the Hessian is
    definite only if it bends on that scale there too. A model without this overshoots along the
    stiff directions as soon as they leave its data. The data cannot see the added term.
    """
    if trend.nonlinear.sum() <= _MAX_SPANNED:
        return trend
    directions, bends, unexplained = _per_length(
        (x - trend.center) * trend.nonlinear, (y - y[0])[:, 1:], (y - trend.at(x))[:, 1:]
    )
    if not len(directions):
        return trend
    left, sizes, rows = np.linalg.svd(directions, full_matrices=False)
    firm = sizes > 3e-2 * sizes[0]  # Fainter directions would magnify the third derivatives.
    turns = (left[:, firm] / sizes[firm]).T @ unexplained
    across = turns - turns @ rows[firm].T @ rows[firm]
    extra = float(np.sign(np.vdot(directions, bends)) * np.linalg.norm(across, 2))
    curvature = trend.curvature + extra * trend.nonlinear
    return replace(trend, curvature=curvature, seen=rows[sizes > 1e-3 * sizes[0]], relief=extra)


def _basis(steps: Array, process: Process) -> Array:
    """The observations of `s_j^2 / 2` for each `j`, or of their sum, and then of a constant."""
    (n, d), stretch, gamma = steps.shape, process.trend.stretch, process.hyper.gamma
    basis = np.zeros((d + 1 if d <= _MAX_DENSE else 2, n, d + 1))
    basis[-1, :, 0] = 1.0
    if d > _MAX_DENSE:
        basis[0] = np.column_stack([(steps**2).sum(1) / 2, steps / gamma])
    else:
        to_kernel = (np.eye(d) if stretch is None else np.linalg.inv(stretch)) / gamma
        basis[:d, :, 0], basis[:d, :, 1:] = steps.T**2 / 2, steps.T[..., None] * to_kernel[:, None]
    return basis


def _curvature(steps: Array, process: Process) -> Array:
    """The diagonal Hessian that best explains the data beside the GP: generalized least squares.

    A GP expects no curvature along directions that it has not seen. Real functions tend to bend
    there as they do elsewhere, and many are nearly separable. So each entry gets the prior
    `shared + separate_j`, whose two variances are picked from a grid by marginal likelihood.
    """
    basis = _basis(steps, process)
    flat = basis.reshape(len(basis), -1)
    products = flat @ process.solver.solve(basis).reshape(flat.shape).T
    constant = products[-1, :-1]  # Projected out.
    values, vectors = np.linalg.eigh(
        products[:-1, :-1] - np.outer(constant, constant) / products[-1, -1]
    )
    values = np.maximum(values, 0.0)
    best, found = np.inf, np.zeros(1)
    if not values.sum() > 1e-250:
        return found
    pull, ones = flat[:-1] @ process.weights.ravel() @ vectors, vectors.sum(0)
    count = process.data.counts.sum()
    for separate in _SEPARATE / values.mean():
        damping = 1 / (1 + separate * values)
        along, strength = (damping * ones) @ pull, (damping * values) @ ones**2
        for shared in _SHARED / values.sum():
            mean = shared * along / (1 + shared * strength)
            explained = separate * (damping * pull) @ pull + mean * along
            loss = count * np.log(max(1 - explained / (count * process.variance), 1e-8))
            loss += np.log1p(shared * strength) - np.log(damping).sum()
            if loss < best:
                best = loss
                found = mean + vectors @ (separate * damping * (pull - mean * values * ones))
    return found
