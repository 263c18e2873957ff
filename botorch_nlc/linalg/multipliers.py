"""Multipliers by least squares, with their signs constrained."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import lsq_linear, nnls
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from botorch_nlc._arrays import TINY, VALUE_ROUNDING, Array, Mask, row_norms
from botorch_nlc.linalg.hessian import Structured
from botorch_nlc.linalg.limits import ActiveSet, StepLimits
from botorch_nlc.linalg.null_space import NullSpace
from botorch_nlc.linalg.products import (
    FEW_VARIABLES,
    SPARSE_DENSITY,
    Matrix,
    as_dense,
    gram,
    norms_of,
    over_rows,
    stacked,
    with_columns,
)
from botorch_nlc.linalg.qp import QuadraticProgram

# Lawson and Hanson's method takes in one multiplier at a time. Up to this many, that is quick.
_FEW_MULTIPLIERS = 50
# Beyond this many, it takes longer than a step may, so block pivoting has the last word.
_MANY_MULTIPLIERS = 400
# Rounds of block pivoting that exchange columns both ways at once, which is fast but can cycle.
_FREE_ROUNDS = 10
# Rounds in all, where block pivoting has the last word.
_MAX_ROUNDS = 30
# The ridge that lets unit columns be dependent, and the rounds of refinement that remove its bias.
_PIVOTING_RIDGE = 1e-12
_REFINEMENTS = 4
# Up to this many entries in each row, a sparse factorization is faster than a dense one.
_SPARSE_ENTRIES = 16
# The violation that a projection onto the active limits may leave, over the gradient's length.
_CONE_TOLERANCE = 1e-14
# The ridge that lets the unit normals of a projection be dependent.
_PROJECTION_RIDGE = 1e-8
# SciPy's older `nnls` solves the normal equations, which break down on dependent columns.
_HAS_FRAIL_NNLS = np.lib.NumpyVersion(scipy.__version__) < "1.15.0"


class MultiplierFit(NamedTuple):
    """The `k + d` multipliers of the rows and the bounds, and the Lagrangian's gradient."""

    multipliers: Array
    residual: Array


def least_squares_multipliers(
    gradient: Array,
    rows: Matrix,
    active: ActiveSet,
    damping: Array | None = None,
    *,
    num_shares: int = 0,
) -> MultiplierFit:
    """Minimize `|gradient + rows' y + z|^2 + |damping * y|^2` over multipliers of the right sign.

    A multiplier may be negative at a lower limit of the `active` set, and positive at an upper one.
    All others are zero. The first `num_shares` must also sum to one.
    """
    if num_shares:
        return _fit_with_shares(gradient, rows, active, damping, num_shares)
    k, d = rows.shape
    damping = np.zeros(k) if damping is None else damping
    if not active.at_either[:k].any():
        return _with_bounds(gradient, rows, active, np.zeros(k))
    if not isinstance(rows, np.ndarray):
        return _by_projection(gradient, rows, active, damping)
    # The multiplier of a bound can cancel its variable's residual, so that variable is left out of
    # the fit. It comes back if that would take a multiplier of the wrong sign.
    is_eliminated = active.at_either[k:]
    while True:
        multipliers = _fit(gradient, rows, active, damping, is_eliminated)
        residual = gradient + multipliers[:k] @ rows + multipliers[k:]
        has_wrong_sign = is_eliminated & ~active.holds(residual) & (np.abs(residual) > 0)
        if not has_wrong_sign.any():
            multipliers[k:] -= np.where(is_eliminated, residual, 0.0)
            return MultiplierFit(multipliers, np.where(is_eliminated, 0.0, residual))
        is_eliminated = is_eliminated & ~has_wrong_sign
        num_released = int((active.at_either[k:] & ~is_eliminated).sum())
        if d > FEW_VARIABLES and num_released > _FEW_MULTIPLIERS:  # Each would be a dense column.
            return _by_projection(gradient, rows, active, damping)


def _with_bounds(gradient: Array, rows: Matrix, active: ActiveSet, of_rows: Array) -> MultiplierFit:
    """Complete the multipliers of the rows by those of the bounds, which hold what they can."""
    unbalanced = gradient + of_rows @ rows
    is_held = active.holds(unbalanced)
    multipliers = np.append(of_rows, np.where(is_held, -unbalanced, 0.0))
    return MultiplierFit(multipliers, np.where(is_held, 0.0, unbalanced))


def _by_projection(
    gradient: Array, rows: Matrix, active: ActiveSet, damping: Array
) -> MultiplierFit:
    """Fit the multipliers as those of a QP, at a cost that is linear in the number of bounds.

    The dual of the fit is the projection of `-gradient` onto the cone of steps that the active
    limits allow (Moreau, 1962). There a damping is one more variable, by which its row gives way.
    """
    k = rows.shape[0]
    fitted = np.flatnonzero(active.at_either[:k])
    normals = with_columns(rows[fitted], diags_array(damping[fitted], format="csr"))
    norms = np.maximum(norms_of(normals), TINY)
    normals = over_rows(normals, norms)
    unlimited = np.zeros(len(fitted), dtype=bool)
    at_lower, at_upper = (np.concatenate([side[fitted], side[k:], unlimited]) for side in active)
    cone = StepLimits(normals, np.where(at_lower, 0.0, -np.inf), np.where(at_upper, 0.0, np.inf))

    size = max(float(np.abs(gradient).max()), TINY)
    scaled = np.append(gradient / size, np.zeros(len(fitted)))
    identity = Structured.of_diagonal(np.ones(len(scaled))).assembled(normals)
    tol = _CONE_TOLERANCE * float(np.linalg.norm(scaled))
    solution = QuadraticProgram(identity, scaled, cone).solve(1.0 * at_upper - at_lower, tol)
    of_rows = np.zeros(k)
    if solution is not None:  # Otherwise the residual is overstated.
        of_rows[fitted] = size * solution.multipliers[: len(fitted)] / norms
    has_right_sign = np.where(of_rows > 0, active.at_upper[:k], active.at_lower[:k])
    return _with_bounds(gradient, rows, active, of_rows * has_right_sign)


def _fit_with_shares(
    gradient: Array, rows: Matrix, active: ActiveSet, damping: Array | None, n: int
) -> MultiplierFit:
    """Fit multipliers of which the first `n` sum to one.

    Those can carry the gradient, which leaves a homogeneous problem. Its solution is a multiple of
    the one that merely has the term `s^2 (1 - sum)^2` added, for any `s`.
    """
    is_share = np.arange(rows.shape[0]) < n
    carrying = as_dense(rows[:n]) + gradient
    size = row_norms(carrying[active.at_either[:n]]).max(initial=0.0) or 1.0
    fit = least_squares_multipliers(
        gradient=np.append(np.zeros(len(gradient)), size),
        rows=with_columns(stacked(carrying, rows[n:]), -size * is_share[:, None]),
        active=ActiveSet(*(np.append(side, False) for side in active)),
        damping=damping,
    )
    total = max(fit.multipliers[:n].sum(), TINY)
    return MultiplierFit(fit.multipliers[:-1] / total, fit.residual[:-1] / total)


def _fit(
    gradient: Array, rows: Array, active: ActiveSet, damping: Array, is_eliminated: Mask
) -> Array:
    """Fit the multipliers of the active limits, in the variables that are not eliminated."""
    k, d = rows.shape
    norms = np.maximum(row_norms(rows), TINY)
    gradient_size = max(float(np.abs(gradient).max(initial=0.0)), TINY)
    active_rows = np.flatnonzero(active.at_either[:k])
    active_bounds = np.flatnonzero(active.at_either[k:] & ~is_eliminated)
    fitted = np.append(active_rows, k + active_bounds)

    normals = np.zeros((len(fitted), d))
    normals[: len(active_rows)] = rows[active_rows] / norms[active_rows, None]
    normals[np.arange(len(active_rows), len(fitted)), active_bounds] = 1.0
    ridge = np.append((damping / norms)[active_rows], np.zeros(len(active_bounds)))
    signs = np.where(active.at_upper[fitted], 1.0, -1.0)
    matrix = np.vstack([normals.T[~is_eliminated], np.diag(ridge)[ridge != 0]]) * signs
    target = np.append(-gradient[~is_eliminated] / gradient_size, np.zeros(np.count_nonzero(ridge)))
    is_one_sided = (active.at_lower != active.at_upper)[fitted]

    weights = _signed_least_squares(matrix, target, is_one_sided)
    # Rounding alone must not make a limit count as binding that its damping speaks against.
    weights[(ridge > VALUE_ROUNDING) & (np.abs(weights) < VALUE_ROUNDING)] = 0.0
    multipliers = np.zeros(k + d)
    multipliers[fitted] = gradient_size * signs * weights
    multipliers[:k] /= norms
    return multipliers


def _signed_least_squares(matrix: Array, target: Array, is_signed: Mask) -> Array:
    """Minimize `|matrix @ w - target|` with `w >= 0` where `is_signed`.

    A large problem that does not settle gets weights of the right signs that fit less well. They
    can only overstate a residual.
    """
    count = len(is_signed)
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    norms[norms == 0] = 1.0
    matrix = matrix / norms
    if count > _FEW_MULTIPLIERS and matrix.size:
        with suppress(np.linalg.LinAlgError, RuntimeError):  # A factorization may break down.
            weights, is_optimal = _block_pivoting(matrix, target, is_signed)
            if is_optimal or count > _MANY_MULTIPLIERS:
                return weights / norms
    # A weight of either sign is the difference of two that are not negative.
    parts = _nonnegative_least_squares(np.hstack([matrix, -matrix[:, ~is_signed]]), target)
    weights = parts[:count]
    weights[~is_signed] -= parts[count:]
    return weights / norms


def _nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """Minimize `|matrix @ w - target|` with `w >= 0`, by one of SciPy's solvers."""
    if matrix.size == 0:
        return np.zeros(matrix.shape[1])
    if _HAS_FRAIL_NNLS:
        return lsq_linear(matrix, target, (0, np.inf), method="bvls", tol=1e-15).x.clip(0)
    try:
        return nnls(matrix, target, maxiter=20 * matrix.shape[1] + 50)[0]
    except RuntimeError:
        return lsq_linear(matrix, target, bounds=(0, np.inf)).x


def _block_pivoting(columns: Array, target: Array, is_signed: Mask) -> tuple[Array, bool]:
    """Solve the signed least squares of unit `columns`, exchanging many of them at a time.

    Returns:
        The best weights of the right signs that were met, and whether they are the minimum.
    """
    count = len(is_signed)
    is_large = count > _MANY_MULTIPLIERS
    is_sparse = is_large and np.mean(columns != 0) < SPARSE_DENSITY
    matrix = csc_array(columns) if is_sparse else columns
    normal_matrix = matrix.T @ matrix + _PIVOTING_RIDGE * eye_array(count)
    if not isinstance(normal_matrix, np.ndarray):
        stays_sparse = normal_matrix.nnz <= _SPARSE_ENTRIES * count
        normal_matrix = csc_array(normal_matrix) if stays_sparse else normal_matrix.toarray()

    is_used = np.ones(count, dtype=bool)
    best_weights = np.zeros(count)
    least_misfit = float(target @ target)
    for round_ in range(_MAX_ROUNDS if is_large else _FREE_ROUNDS):
        weights = np.zeros(count)
        gains = matrix.T @ target
        if is_used.any():
            solve = _factorized(normal_matrix, is_used)
            for _ in range(_REFINEMENTS):
                weights[is_used] += solve(gains[is_used])
                gains = matrix.T @ (target - matrix @ weights)
        leaving = is_signed & (weights < 0)
        entering = ~is_used & (gains > VALUE_ROUNDING)
        if not (leaving.any() or entering.any()):
            return weights, True
        weights[leaving] = 0.0
        misfit = float(np.sum((matrix @ weights - target) ** 2))
        if misfit < least_misfit:
            best_weights = weights
            least_misfit = misfit
        is_used = is_used & ~leaving
        if round_ < _FREE_ROUNDS or not leaving.any():
            is_used |= entering
    return best_weights, False


def _factorized(matrix: Array | csc_array, is_used: Mask) -> Callable[[Array], Array]:
    """Return a solver for some rows and columns of a positive definite matrix."""
    block = matrix[is_used][:, is_used]
    if isinstance(block, np.ndarray):
        factor = cho_factor(block.T, overwrite_a=True, check_finite=False)
        return lambda right: cho_solve(factor, right, check_finite=False)
    factor = splu(block, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return lambda right: factor.solve(right)


def tangential(vector: Array, normals: Matrix, on_bound: Mask) -> Array:
    """Return `v - N' (N N')^-1 N v`: the part of a vector along some constraints and bounds."""
    if not isinstance(normals, np.ndarray):
        return NullSpace.of(normals, ~on_bound).project(vector)
    normals = normals * ~on_bound
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
    if len(normals):
        normal_matrix = gram(normals.T) + _PROJECTION_RIDGE * np.eye(len(normals))
        factor = cho_factor(normal_matrix, check_finite=False)
        vector = vector - cho_solve(factor, normals @ vector, check_finite=False) @ normals
    return vector * ~on_bound
