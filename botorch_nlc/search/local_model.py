"""Any model of all outputs, seen from the incumbent: what it predicts of a step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.model import Model

from botorch_nlc._arrays import VALUE_ROUNDING, Array, row_norms
from botorch_nlc.constraints import Polytope
from botorch_nlc.linalg.limits import ActiveSet, excess
from botorch_nlc.linalg.multipliers import MultiplierFit, least_squares_multipliers
from botorch_nlc.linalg.products import Matrix, stacked
from botorch_nlc.models.surrogate import Surrogate, input_like, surrogate_of
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.optim.sqp import ON_BALL
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.evaluation import Functions
from botorch_nlc.problem.problem import Problem
from botorch_nlc.search.model import with_trust
from botorch_nlc.search.trust import Forecast, error_weights

# A limit within this fraction of the radius from a step's end may have a multiplier.
_ACTIVE_DISTANCE = 1e-3
# A step has met a constraint if it leaves at most this fraction of the violation.
MET_FRACTION = 1e-3
# A damping, relative to each gradient, that keeps the multipliers of dependent gradients finite.
_DAMPING = 1e-4
# A constraint that the step leaves violated has no true multiplier, and is damped this much more.
_UNMET_DAMPING = 1e-2


class Prediction(NamedTuple):
    """The objective and the constraints at a point, as a `LocalModel` predicts them.

    Attributes:
        step: To the point, in the free variables and in the coordinates of the unit ball.
        change: Of each function from the center, with its gradient with respect to `step`.
        excess: The signed violation of each constraint.
    """

    step: Array
    change: Functions
    excess: Array

    @property
    def length(self) -> float:
        """The length of the step, as a fraction of the radius."""
        return float(np.linalg.norm(self.step))


@dataclass(frozen=True)
class LocalModel:
    """A model of all outputs, within the trust `region` around `center`."""

    problem: Problem
    model: Model
    center: Array
    region: StepRegion

    @cached_property
    def surrogate(self) -> Surrogate:
        """The model's predictions around the center."""
        return self.surrogate_around(self.center)

    def surrogate_around(self, center: Array) -> Surrogate:
        """Return the model's predictions around any point."""
        like = input_like(self.model, torch.zeros((), dtype=torch.double))
        return surrogate_of(self.model, center, like)

    @cached_property
    def semiaxes(self) -> Array:
        """How far the trust region reaches along each variable."""
        return self.region.semiaxes

    @cached_property
    def polytope(self) -> Polytope:
        """The bounds and linear constraints on a trial point, with those of the region."""
        return self.region.confine(self.problem.polytope)

    @cached_property
    def _step_polytope(self) -> Polytope:
        """The same limits on a prediction's `step`."""
        return self.polytope.around(self.center, self.semiaxes)

    @cached_property
    def _limits_on_changes(self) -> tuple[Array, Array]:
        limits = self.problem.limits
        at_center = self.surrogate.value[limits.index]
        return limits.lower - at_center, limits.upper - at_center

    @cached_property
    def violation_scales(self) -> Array:
        """The divisors of the violations that a step reduces: the region's, or else the slopes."""
        scales = self.region.violation_scales_across
        if scales is None:
            return violation_scales(self.here.excess, self.here.change.constraint_jacobian)
        return scales

    @cached_property
    def here(self) -> Prediction:
        """The prediction at the center."""
        return self.predict(self.center)

    def predict(self, x: Array) -> Prediction:
        """Return the prediction at `x`."""
        problem = self.problem
        rows = problem.function_rows
        changes, jacobian = self.surrogate.changes(x - self.center)
        change = Functions.of(changes[rows], problem.scaled(jacobian[rows], self.semiaxes))
        return Prediction(
            step=((x - self.center) / self.semiaxes)[problem.free],
            change=change,
            excess=excess(change.constraints, *self._limits_on_changes),
        )

    def relative_variance(self, x: Array) -> float:
        """Return the objective's posterior variance over its prior's: the paper's equation 20."""
        variance = self.surrogate.variances(x - self.center, np.zeros(1, dtype=int))[0][0]
        return float(variance / self.surrogate.prior_variance(0))

    # Multipliers at a step's end: of the constraints, the linear rows, then the free variables.

    def _multiplier_problem(self, there: Prediction) -> tuple[Matrix, ActiveSet, Array]:
        """Return the rows, the active set and the damping of the fit at a step's end."""
        lower, upper = self._limits_on_changes
        change = there.change
        limits = self._step_polytope.step_limits(there.step).with_rows(
            rows=change.constraint_jacobian,
            lower=lower - change.constraints,
            upper=upper - change.constraints,
        )
        norms = limits.norms
        damping = _DAMPING * norms[: limits.num_rows]
        unmet = np.flatnonzero(np.abs(there.excess) > MET_FRACTION * np.abs(self.here.excess))
        norms_at_center = row_norms(self.here.change.constraint_jacobian[unmet])
        damping[unmet] += _UNMET_DAMPING * np.maximum(norms[unmet], norms_at_center)
        return limits.rows, limits.active(within=_ACTIVE_DISTANCE * norms), damping

    def multipliers(self, there: Prediction) -> Array:
        """Return the least-squares multipliers of the problem itself."""
        return self._fit(there).multipliers

    def _fit(self, there: Prediction) -> MultiplierFit:
        rows, active, damping = self._multiplier_problem(there)
        return least_squares_multipliers(
            there.change.gradient, rows, active, damping, num_shares=self.problem.num_losses
        )

    def subproblem_multipliers(self, there: Prediction) -> Array:
        """Return the multipliers where the trust region has one too, and bears some slope."""
        if there.length <= ON_BALL:
            return self.multipliers(there)
        rows, active, damping = self._multiplier_problem(there)
        ball = rows.shape[0]
        fit = least_squares_multipliers(
            gradient=there.change.gradient,
            rows=stacked(rows, there.step[None]),
            active=ActiveSet(
                at_lower=np.insert(active.at_lower, ball, False),
                at_upper=np.insert(active.at_upper, ball, True),
            ),
            damping=np.append(damping, 0.0),
            num_shares=self.problem.num_losses,
        )
        return np.delete(fit.multipliers, ball)

    def residual(self, there: Prediction) -> float:
        """Return the length of the Lagrangian's gradient, as if every constraint were met."""
        met = there._replace(excess=np.zeros(len(there.excess)))
        return float(np.linalg.norm(self._fit(met).residual))

    def forecast(self, x: Array, multipliers: Array, fitted_with: Array) -> Forecast | None:
        """Return where the GP and quasi-Newton disagree about the Lagrangian's gradient at `x`.

        Args:
            x: The trial point.
            multipliers: Of all limits there.
            fitted_with: The multipliers of the constraints in that Lagrangian.
        """
        ends = [with_trust(self.model, trust) for trust in (0.0, 1.0)]
        if ends[0] is None or ends[1] is None:
            return None
        problem = self.problem
        weights = problem.entry_weights(fitted_with, len(self.surrogate.value))

        def lagrangian_gradient(model: Model) -> Array:
            jacobian = model.surrogate(self.center).changes(x - self.center)[1]
            return problem.scaled(weights @ jacobian, self.semiaxes)

        of_quasi_newton = lagrangian_gradient(ends[0])
        of_gp = lagrangian_gradient(ends[1])
        difference = of_gp - of_quasi_newton
        if not np.linalg.norm(difference) > VALUE_ROUNDING * np.linalg.norm(of_gp):
            return None
        rows = stacked(self.predict(x).change.constraint_jacobian, self._step_polytope.rows)
        binding_rows, binding_bounds = np.split(multipliers != 0, [rows.shape[0]])
        direction = error_weights(difference, rows[binding_rows], binding_bounds)
        direction /= direction @ difference
        contrast = np.zeros(len(x))
        contrast[problem.free] = direction * self.semiaxes[problem.free]
        return Forecast(weights, contrast, offset=float(-direction @ of_quasi_newton))
