"""The subproblem of a worst case, made smooth by one more variable: a bound on all the losses.

The subproblem comes as `formulas/maximum.py` states it. Its objective `f` is the largest loss, and
its first constraints `c_i` are the losses less `f`. The epigraph form is

    minimize t   subject to   f + c_i - t <= 0,

in which `f` cancels. The variable `t` lives only here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import SQRT_TINY, Array, row_norms
from botorch_nlc.constraints import Polytope
from botorch_nlc.linalg.hessian import Hessian
from botorch_nlc.linalg.products import with_columns
from botorch_nlc.optim.sqp import solve
from botorch_nlc.optim.subproblem import Subproblem

# The unit of `t`, over the steepest slope of a loss. The ball holds `t` too, and so loses at most
# half a percent of its radius.
_UNIT_OVER_SLOPE = 10.0


def without_losses(problem: Subproblem, num_losses: int) -> Subproblem:
    """Return the subproblem with no limits on its losses, as restoring feasibility needs it."""
    upper = problem.upper.copy()
    upper[:num_losses] = np.inf
    return replace(problem, upper=upper)


def minimize_largest(problem: Subproblem, gaps: Array, start: Array) -> Array:
    """Return the point at which the largest loss is least.

    Args:
        problem: As from `without_losses`. Its functions are changes from the center.
        gaps: By how much each loss is below the largest, at the center.
        start: A point that meets the other constraints.
    """
    n = len(gaps)
    d = len(start)
    is_loss = np.arange(len(problem.upper)) < n
    unit = _UNIT_OVER_SLOPE * _steepest_contender(problem, gaps, start)

    def objective(z: Array) -> tuple[float, Array]:
        return unit * float(z[d]), np.append(np.zeros(d), unit)

    def constraints(z: Array) -> tuple[Array, Array]:
        largest, gradient = problem.objective(z[:d])
        values, jacobian = problem.constraints(z[:d])
        by_y = jacobian + np.outer(is_loss, gradient)
        return values + is_loss * (largest - unit * z[d]), np.column_stack([by_y, -unit * is_loss])

    def hessian(z: Array, weight: float, multipliers: Array) -> Hessian:
        assert problem.hessian is not None
        by_y = problem.hessian(z[:d], float(multipliers[:n].sum()), multipliers)
        return by_y.padded()

    epigraph = replace(
        problem,
        objective=objective,
        constraints=constraints,
        upper=np.append(gaps, problem.upper[n:]),
        polytope=_with_free_variable(problem.polytope),
        hessian=None if problem.hessian is None else hessian,
    )
    return solve(epigraph, np.append(start, problem.objective(start)[0] / unit)).y[:d]


def _steepest_contender(problem: Subproblem, gaps: Array, y: Array) -> float:
    """Return the steepest slope among the losses that could become the largest within the ball."""
    relative = problem.constraints(y)[1][: len(gaps)]
    can_lead = gaps <= problem.radius * row_norms(relative)
    slopes = row_norms(relative[can_lead] + problem.objective(y)[1])
    return float(slopes.max(initial=SQRT_TINY))


def _with_free_variable(polytope: Polytope) -> Polytope:
    return replace(
        polytope,
        lower=np.append(polytope.lower, -np.inf),
        upper=np.append(polytope.upper, np.inf),
        rows=with_columns(polytope.rows, np.zeros((polytope.num_rows, 1))),
    )
