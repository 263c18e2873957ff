"""The exact augmented Lagrangian of Di Pillo, as an acquisition function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from scipy.linalg import lapack
from torch import Tensor

from botorch_nlc._arrays import Array, Indices, Mask, require_number
from botorch_nlc.acquisition.base import Moments, ObjectiveAcquisition, squared_violation
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope, SparseRows
from botorch_nlc.linalg.products import as_dense

# M is singular at a feasible point with dependent constraints. This much of its diagonal is added.
_RIDGE = 1e-13


class Kept(NamedTuple):
    """The equalities `c = 0` and near-active inequalities `c <= 0` at a point.

    `source` counts the constraints on outputs, then the linear ones, then the variables.
    """

    c: Array
    rows: Array
    source: Indices
    sign: Array
    inequality: Mask


@dataclass(frozen=True)
class Lagrangian:
    """`q_L = f + psi . c + rho (|c|^2 - |min(0, psi / 2 rho + c)|^2)`, the min on inequalities.

    It is the paper's equation 46. The multipliers `psi = -M^-1 J grad f` (61) minimize `Psi`
    (32), with `M = J J' + alpha1 diag(c^2 on inequalities) + alpha2 |violation|^2 I`. An
    inequality's is then raised to zero: a negative one would add `-psi^2 / 4 rho`, and so make
    false minima.
    """

    limits: OutputConstraints
    polytope: Polytope
    rho: float = 100.0
    alpha1: float = 100.0
    alpha2: float = 100.0
    margin: float = 0.1

    def keep(self, at: Moments) -> Kept:
        """Drop the inequalities that hold by more than `margin`."""
        limits, box = self.limits, self.polytope
        values = np.concatenate([at.mean[limits.index], box.rows @ at.x, at.x])
        lower = np.concatenate([limits.lower, box.row_lower, box.lower])
        upper = np.concatenate([limits.upper, box.row_upper, box.upper])
        equality = lower == upper
        both = np.concatenate([values - upper, lower - values])
        wanted = np.concatenate([equality, np.zeros_like(equality)])
        wanted |= (both >= -self.margin) & ~np.concatenate([equality, equality])
        side, source = np.divmod(np.flatnonzero(wanted), len(values))
        general = np.concatenate([at.jacobian[limits.index], as_dense(box.rows)])
        on_variable = source >= len(general)
        rows = np.zeros((len(source), len(at.x)))
        rows[~on_variable] = general[source[~on_variable]]
        rows[on_variable, source[on_variable] - len(general)] = 1.0
        sign = 1.0 - 2.0 * side
        return Kept(both[wanted], rows * sign[:, None], source, sign, ~equality[source])

    def multipliers(self, kept: Kept, gradient: Array) -> tuple[Array, Array]:
        """`psi`, of either sign, and the Cholesky factor of `M`."""
        violation = np.where(kept.inequality, np.maximum(kept.c, 0), kept.c)
        matrix = kept.rows @ kept.rows.T
        diagonal = matrix.diagonal() + self.alpha1 * kept.inequality * kept.c**2
        diagonal += self.alpha2 * (violation @ violation)
        np.fill_diagonal(matrix, diagonal * (1 + _RIDGE) + 1e-150)
        factor = lapack.dpotrf(matrix)[0]
        return -lapack.dpotrs(factor, kept.rows @ gradient)[0], factor

    def __call__(self, at: Moments, by: Moments, index: int = 0, sign: float = 1.0) -> float:
        """`q_L` for the objective `sign * output[index]`; its derivatives are added to `by`."""
        by.mean[index] += sign
        kept, gradient = self.keep(at), sign * at.jacobian[index]
        if not len(kept.c):
            return sign * at.mean[index]
        c, rows, inequality = kept.c, kept.rows, kept.inequality
        psi, factor = self.multipliers(kept, gradient)
        signed = ~inequality | (psi > 0)
        used = psi * signed
        shifted = np.where(inequality, np.maximum(c, -used / (2 * self.rho)), c)

        # dq / dused = shifted, so one more solve differentiates through the multipliers.
        adjoint = lapack.dpotrs(factor, shifted * signed)[0]
        violation = np.where(inequality, np.maximum(c, 0), c)
        by_c = kept.sign * (
            used
            + 2 * self.rho * shifted
            - 2 * self.alpha1 * inequality * c * adjoint * psi
            - 2 * self.alpha2 * (adjoint @ psi) * violation
        )
        pulled = adjoint @ rows
        by.jacobian[index] -= sign * pulled
        modelled = kept.source < len(self.limits.index)
        outputs = self.limits.index[kept.source[modelled]]
        by_rows = np.outer((kept.sign * adjoint)[modelled], gradient + psi @ rows)
        by_rows += np.outer((kept.sign * psi)[modelled], pulled)
        np.add.at(by.jacobian, outputs, -by_rows)
        np.add.at(by.mean, outputs, by_c[modelled])
        by.x += (by_c * kept.sign * ~modelled) @ rows
        return sign * at.mean[index] + float((used + self.rho * shifted) @ shifted)


class ExactAugmentedLagrangian(ObjectiveAcquisition):
    """Minus `q_L + exploration_weight q_exp`.

    The multipliers are closed-form functions of the point, so for a large enough `rho` a
    constrained optimum of the posterior means is an unconstrained optimum of this function.
    All constants carry the units of the problem: scale inputs and outputs to order one.

    Args:
        model: Any BoTorch model with a twice differentiable posterior mean.
        bounds: `2 x d`; entries may be infinite.
        objective_index: The output to optimize.
        constraints: `{output index: (lower, upper)}`.
        maximize: Whether the objective is maximized.
        posterior_transform: Makes the objective of several outputs, in place of `objective_index`.
        inequality_constraints: Linear constraints, as `optimize_acqf` takes them.
        equality_constraints: Likewise.
        rho: The weight of the quadratic penalty.
        exploration_weight: The weight of `q_exp`, the paper's `rho_2`.
        alpha1: The weight of complementarity in the multipliers.
        alpha2: How much a violation damps the multipliers.
        margin: Inequalities that hold by more than this are left out.
    """

    _uses_jacobian = True

    def __init__(
        self,
        model: Model,
        *,
        bounds: Tensor,
        objective_index: int = 0,
        constraints: OutputLimits | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        inequality_constraints: SparseRows | None = None,
        equality_constraints: SparseRows | None = None,
        rho: float = 100.0,
        exploration_weight: float = 100.0,
        alpha1: float = 100.0,
        alpha2: float = 100.0,
        margin: float = 0.1,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        self._lagrangian = Lagrangian(
            self._constraints,
            Polytope.from_botorch(bounds, inequality_constraints, equality_constraints),
            require_number(rho, "rho"),
            require_number(alpha1, "alpha1"),
            require_number(alpha2, "alpha2"),
            require_number(margin, "margin"),
        )
        self._exploration = require_number(exploration_weight, "exploration_weight", or_equal=True)

    def _q(self, at: Moments, by: Moments) -> float:
        value = self._lagrangian(at, by, self._objective_entry, self._sign)
        return value + squared_violation(at, by, self._constraints, self._exploration, explore=True)
