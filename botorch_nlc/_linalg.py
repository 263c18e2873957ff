"""Two small convex problems that several layers share: projection and multipliers."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import lsq_linear, nnls

from botorch_nlc._arrays import TINY, Array, Mask

_FEW = 50  # Up to this many multipliers, taking them in one at a time is quick.


def _nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    if matrix.size == 0:
        return np.zeros(matrix.shape[1])
    try:
        return nnls(matrix, target, maxiter=20 * matrix.shape[1] + 50)[0]
    except RuntimeError:
        return lsq_linear(matrix, target, bounds=(0, np.inf)).x


def _block_pivoting(matrix: Array, target: Array, signed: Mask) -> Array | None:
    """Least squares with the `signed` weights nonnegative, exchanging many columns at a time.

    The columns have unit length. A slight ridge lets them be dependent, and refinement takes its
    bias out. Returns None if the exchanges do not settle.
    """
    gram, used = matrix.T @ matrix, np.ones(len(signed), dtype=bool)
    for turn in range(30):
        weights = np.zeros(len(signed))
        ridged = gram[np.ix_(used, used)] + 1e-12 * np.eye(used.sum())
        try:
            factor = cho_factor(ridged, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        pull = target @ matrix
        for _ in range(4 * int(used.any())):
            weights[used] += cho_solve(factor, pull[used], check_finite=False)
            pull = (target - matrix @ weights) @ matrix
        negative, wanted = signed & (weights < 0), ~used & (pull > 1e-13)
        if not (negative.any() or wanted.any()):
            return weights
        # Exchanging both ways at once can cycle.
        used = (used & ~negative) | (wanted & (turn < 10 or not negative.any()))
    return None


def _signed_least_squares(matrix: Array, target: Array, signed: Mask) -> Array:
    """Minimize `|matrix @ w - target|` with `w >= 0` where `signed`."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    matrix = matrix / norms
    weights = _block_pivoting(matrix, target, signed) if len(signed) > _FEW else None
    if weights is None:
        both = _nonnegative_least_squares(np.hstack([matrix, -matrix[:, ~signed]]), target)
        weights = both[: len(signed)]
        weights[~signed] -= both[len(signed) :]
    return weights / norms


def shortest_step(
    rows: Array, row_lower: Array, row_upper: Array, lower: Array, upper: Array
) -> Array | None:
    """Minimize `|s|` subject to `row_lower <= rows @ s <= row_upper`, `lower <= s <= upper`.

    This is Lawson and Hanson's least distance programming. Constraints join as they are
    violated, so bounds that play no part cost nothing. Returns None if there is no such `s`.
    """
    k, d = rows.shape
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    rows = rows / norms[:, None]
    limits = np.concatenate([row_lower / norms, lower, -row_upper / norms, -upper])
    working = np.zeros(len(limits), dtype=bool)
    step = np.zeros(d)
    size = limits.max(initial=0.0)
    while True:
        values = np.concatenate([rows @ step, step])
        shortfall = limits - np.concatenate([values, -values])
        reach = max(size, np.abs(step).max(initial=0.0))
        violated = (shortfall > 1e-13 * reach) & ~working
        if not violated.any():
            return np.clip(step, lower, upper) if shortfall.max() <= 1e-7 * reach else None
        working |= violated
        side, index = np.divmod(np.flatnonzero(working), k + d)
        normals = np.zeros((len(index), d))
        normals[index < k] = rows[index[index < k]]
        normals[index >= k, index[index >= k] - k] = 1.0
        matrix = np.vstack([normals.T * (1 - 2 * side), limits[working] / size])
        target = np.append(np.zeros(d), 1.0)
        residual = matrix @ _nonnegative_least_squares(matrix, target) - target
        if residual[-1] > -1e-13:
            return None
        step = -size * residual[:-1] / residual[-1]


def least_squares_multipliers(
    gradient: Array, rows: Array, at_lower: Mask, at_upper: Mask, gaps: Array | None = None
) -> tuple[Array, Array]:
    """Minimize `|gradient + rows' y + z|^2 + |gaps * y|^2` over multipliers of the right sign.

    The masks cover the `k` rows, then the `d` variables. A multiplier may be negative where
    `at_lower` holds and positive where `at_upper` does; otherwise it is zero.

    Returns:
        The `k + d` multipliers `(y, z)`, and the residual `gradient + rows' y + z`.
    """
    k, d = rows.shape
    norms = np.maximum(np.linalg.norm(rows, axis=1), TINY)
    size = max(float(np.abs(gradient).max(initial=0.0)), TINY)
    # A variable on a bound is left out until its multiplier takes the wrong sign.
    left_out = (at_lower | at_upper)[k:]
    while True:
        listed = np.concatenate([np.ones(k, dtype=bool), ~left_out])
        index = np.flatnonzero((at_lower | at_upper) & listed)
        signs, general = np.where(at_upper[index], 1.0, -1.0), index[index < k]
        columns = np.zeros((len(index), d))
        columns[: len(general)] = rows[general] / norms[general, None]
        columns[np.arange(len(general), len(index)), index[len(general) :] - k] = 1.0
        damping = np.zeros(len(index))
        damping[: len(general)] = 0.0 if gaps is None else (gaps / norms)[general]
        matrix = np.vstack([columns.T[~left_out], np.diag(damping)[damping != 0]]) * signs
        target = np.append(-gradient[~left_out] / size, np.zeros(np.count_nonzero(damping)))
        weights = _signed_least_squares(matrix, target, (at_lower != at_upper)[index])
        multipliers = np.zeros(k + d)
        multipliers[index] = size * signs * weights
        multipliers[:k] /= norms
        residual = gradient + multipliers[:k] @ rows + multipliers[k:]
        wrong = left_out & np.where(residual > 0, ~at_lower[k:], ~at_upper[k:] & (residual < 0))
        if not wrong.any():
            multipliers[k:] -= np.where(left_out, residual, 0.0)
            return multipliers, np.where(left_out, 0.0, residual)
        left_out = left_out & ~wrong
