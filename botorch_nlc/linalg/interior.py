"""PIQP's interior-point method (Schwan and others, 2023), for a QP with a `Structured` Hessian.

Its iterations hardly grow with the number of limits, so it serves where no active set can be
guessed. The term `U' W U` of low rank becomes more variables `z = |W|^(1/2) U s`, which keeps the
program sparse. Even so a dense `U` makes it far slower than Woodbury's formula on a known set.
"""

from __future__ import annotations

import numpy as np
import piqp
from scipy.sparse import block_diag, csc_matrix, csr_array, diags_array, eye_array, hstack, vstack

from botorch_nlc._arrays import LEAST_STEP, Array
from botorch_nlc.linalg.equality_qp import Solution
from botorch_nlc.linalg.hessian import Structured
from botorch_nlc.linalg.limits import StepLimits, excess

# PIQP's tolerances on the residuals and on the duality gap, for steps with entries of order one.
_ABSOLUTE_TOLERANCE = 1e-12
_RELATIVE_TOLERANCE = 1e-11
# If its iterations run out, a step still serves that misses no limit by more than this.
_ACCEPTED_VIOLATION = 1e-7
# A limit that is further away counts as none.
_FURTHEST_LIMIT = 1e10


def interior_solution(hessian: Structured, gradient: Array, limits: StepLimits) -> Solution | None:
    """Return the minimum, with no multiplier on a slack limit; or None if none is found.

    The rows of the limits have length one, and the Hessian's entries are of order one.
    """
    k = limits.num_rows
    d = hessian.dim
    rank = hessian.rank
    typical_slope = float(np.linalg.norm(gradient)) / d**0.5
    scale = max(typical_slope, limits.lower.max(), -limits.upper.min(), LEAST_STEP)
    lower = np.where(limits.lower > -_FURTHEST_LIMIT * scale, limits.lower / scale, -np.inf)
    upper = np.where(limits.upper < _FURTHEST_LIMIT * scale, limits.upper / scale, np.inf)
    is_equality = lower == upper
    equalities = np.flatnonzero(is_equality[:k])
    inequalities = np.flatnonzero(((np.isfinite(lower) | np.isfinite(upper)) & ~is_equality)[:k])

    sparse_part = diags_array(hessian.diagonal)
    if hessian.sparse is not None:
        sparse_part = sparse_part + hessian.sparse
    roots = csr_array(np.sqrt(np.abs(hessian.weights))[:, None] * hessian.rows)
    rows = csr_array(limits.rows)
    rows.resize(k, d + rank)
    unlimited = np.full(rank, np.inf)

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = _ABSOLUTE_TOLERANCE
    settings.eps_rel = settings.eps_duality_gap_rel = _RELATIVE_TOLERANCE
    solver.setup(
        P=csc_matrix(block_diag([sparse_part, np.diag(np.where(hessian.weights < 0, -1.0, 1.0))])),
        c=np.append(gradient / scale, np.zeros(rank)),
        A=csc_matrix(vstack([rows[equalities], hstack([roots, -eye_array(rank)])])),
        b=np.append(upper[equalities], np.zeros(rank)),
        G=csc_matrix(rows[inequalities]),
        h_l=lower[inequalities],
        h_u=upper[inequalities],
        x_l=np.append(lower[k:], -unlimited),
        x_u=np.append(upper[k:], unlimited),
    )
    solver.solve()
    result = solver.result

    step = result.x[:d].copy()
    values = np.append(limits.rows @ step, step)
    if not np.abs(excess(values, lower, upper)).max() <= _ACCEPTED_VIOLATION:
        return None
    multipliers = np.append(np.zeros(k), (result.z_bu - result.z_bl)[:d])
    multipliers[equalities] = result.y[: len(equalities)]
    multipliers[inequalities] = result.z_u - result.z_l
    slacks = np.where(multipliers > 0, upper - values, values - lower)
    return Solution(scale * step, scale * multipliers * (np.abs(multipliers) > slacks))
