"""Two small convex problems that several layers share: projection and multipliers."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear, nnls

from botorch_nlc._arrays import TINY, Array, Mask


def _nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    if matrix.size == 0:
        return np.zeros(matrix.shape[1])
    try:
        return nnls(matrix, target, maxiter=20 * matrix.shape[1] + 50)[0]
    except RuntimeError:
        return lsq_linear(matrix, target, bounds=(0, np.inf)).x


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
        index = np.concatenate([np.flatnonzero(side & listed) for side in (at_lower, at_upper)])
        signs = np.where(np.arange(len(index)) < (at_lower & listed).sum(), -1.0, 1.0)
        general = index < k
        columns = np.zeros((len(index), d + k))
        columns[general, :d] = rows[index[general]] / norms[index[general], None]
        columns[~general, index[~general] - k] = 1.0
        if gaps is not None:
            columns[general, d + index[general]] = (gaps / norms)[index[general]]
        kept = np.concatenate([~left_out, np.full(k, gaps is not None)])
        target = np.concatenate([-gradient / size, np.zeros(k)])
        weights = _nonnegative_least_squares((columns.T * signs)[kept], target[kept])
        multipliers = np.zeros(k + d)
        np.add.at(multipliers, index, size * signs * weights)
        multipliers[:k] /= norms
        residual = gradient + multipliers[:k] @ rows + multipliers[k:]
        wrong = left_out & np.where(residual > 0, ~at_lower[k:], ~at_upper[k:] & (residual < 0))
        if not wrong.any():
            multipliers[k:] -= np.where(left_out, residual, 0.0)
            return multipliers, np.where(left_out, 0.0, residual)
        left_out = left_out & ~wrong
