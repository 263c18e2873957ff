"""The result of `least_squares`: SciPy's fields, and the errors of the parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import svd
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array

from botorch_nlc._arrays import EPS, Array, as_array
from botorch_nlc.formulas.squares import SumOfSquares
from botorch_nlc.linalg.products import as_dense
from botorch_nlc.loop.result import Result
from botorch_nlc.problem.evaluation import Outputs
from botorch_nlc.problem.inference import Inference
from botorch_nlc.problem.log import Log
from botorch_nlc.termination.gauss_newton import Tangents, tangents_of_limits
from botorch_nlc.termination.status import Status

# SciPy's codes. All other endings get -1, which SciPy too counts as a failure.
_SCIPY_STATUS = {Status.CONVERGED: 1, Status.BUDGET: 0, Status.TIME: 0, Status.STOPPED: -2}
# A parameter is undetermined if it has more than this share in a direction that the data miss.
_LEAST_SHARE = 1e-6
# The parameters that a result prints.
_MOST_PRINTED = 20


class FitResult(Result):
    """A result that prints each parameter with its error. Pickles name this class."""

    def _printed(self) -> dict[str, Any]:
        names = ("message", "success", "ending", "cost", "x", "nfev", "constr_violation")
        fields = {name: self[name] for name in names if name in self}
        if "x" in self and "covariance" in self:
            pairs = zip(as_array(self.x, "x"), np.sqrt(np.diag(self.covariance)), strict=False)
            lines = [f"[{i}] {value:.7g} +/- {error:.3g}" for i, (value, error) in enumerate(pairs)]
            if len(lines) > _MOST_PRINTED:
                lines[_MOST_PRINTED:] = [f"and {len(lines) - _MOST_PRINTED} more"]
            fields["x"] = "\n".join(lines)
        return fields


def fit_result(
    result: OptimizeResult, log: Log, multipliers: Array, *, is_sparse: bool
) -> FitResult:
    """Return the result of a fit, given that of `minimize` and the loop's multipliers."""
    problem = log.problem
    formula = problem.outer
    assert isinstance(formula, SumOfSquares)
    x = result.x
    at_x = log.complete_at(x)
    outputs = _completed_outputs(log, at_x)
    jacobian = formula.modified_jacobian(outputs.values, outputs.jacobian)
    rows = np.vstack([log.functions(at_x).constraint_jacobian, as_dense(problem.polytope.rows)])
    along = tangents_of_limits(problem, np.nan_to_num(jacobian), rows, multipliers)
    # Finite differences cannot tell a direction from one that the data miss beyond their errors.
    stds = log.uncertainty.differences.get(x.tobytes())
    errors = np.zeros(jacobian.shape) if stds is None else stds.jacobian[: len(jacobian)]
    resolution = np.linalg.norm(np.nan_to_num(errors, posinf=0.0) @ np.abs(along.basis))

    fit = FitResult(result)
    object.__setattr__(fit, "_active", vars(result)["_active"])
    fit.update(
        cost=result.fun,
        fun=outputs.values[: len(jacobian)].copy(),
        jac=csr_array(jacobian) if is_sparse else jacobian,
        grad=result.jac,
        active_mask=(x >= problem.polytope.upper).astype(int) - (x <= problem.polytope.lower),
        covariance=covariance(along, result.fun, float(resolution)),
        ending=result.status,
        status=_SCIPY_STATUS.get(result.status, -1),
    )
    return fit


def _completed_outputs(log: Log, i: int) -> Outputs:
    """Return the outputs of evaluation `i`, with any derivative inferred that the run did not need.

    A residual that is exactly zero adds nothing to the cost's gradient, so the run may end without
    its derivatives, which the result needs. They stay NaN if the other evaluations do not span all
    the variables, as when a fit starts at its answer.
    """
    outputs = log.outputs(i)
    if np.isfinite(outputs.jacobian).all():
        return outputs
    weights = np.ones(len(outputs))
    inference = Inference(log, i, x_scale=log.problem.x_scale, weights=weights, radius=np.inf)
    steps = inference.steps_to(log.points(inference.neighbours))
    is_determined = len(steps) and np.linalg.matrix_rank(steps) == steps.shape[1]
    return inference.estimates([])[i] if is_determined else outputs


def covariance(along: Tangents, cost: float, resolution: float) -> Array:
    """Return the covariance of the parameters within some limits, scaled by the misfit.

    It is `s^2 Z (Z' J' J Z)^-1 Z'` for their tangents `Z`, where `s^2` is twice the cost over the
    degrees of freedom. Singular values below `resolution`, or lost in rounding, count
    as zero. A parameter that moves along one of those has infinite entries.
    """
    m, n = along.jacobian.shape
    d = len(along.basis)
    if not n:
        return np.zeros((d, d))
    _, singular, directions = svd(along.jacobian, full_matrices=m < n, lapack_driver="gesvd")
    rank = int((singular > max(EPS * max(m, n) * singular[0], resolution)).sum())
    moves = along.basis @ directions.T
    sizes = np.linalg.norm(moves, axis=1)
    if m > rank:
        factor = moves[:, :rank] / singular[:rank]
        matrix = 2 * cost / (m - rank) * factor @ factor.T
        is_unknown = np.linalg.norm(moves[:, rank:], axis=1) > _LEAST_SHARE * sizes
    else:  # No misfit is left to tell the size of the data's errors.
        matrix = np.zeros((d, d))
        is_unknown = sizes > 0
    matrix[is_unknown] = np.inf
    matrix[:, is_unknown] = np.inf
    return matrix
