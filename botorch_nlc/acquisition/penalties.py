"""An objective with its constraints as quadratic penalties, or as a probability of feasibility."""

from __future__ import annotations

from abc import abstractmethod

from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_nlc._arrays import as_vector, require_finite, require_number
from botorch_nlc.acquisition.base import (
    MomentAcquisition,
    Moments,
    ObjectiveAcquisition,
    confidence_bound,
    expected_improvement,
    feasibility,
    squared_violation,
)
from botorch_nlc.constraints import OutputConstraints, OutputLimits


class ConstraintPenalty(MomentAcquisition):
    """Minus `q_mu2`, the summed squared violation of the posterior means.

    Args:
        model: Any BoTorch model with a posterior mean.
        constraints: `{output index: (lower, upper)}`. None is unbounded; equal limits are an
            equality.
    """

    def __init__(self, model: Model, *, constraints: OutputLimits) -> None:
        super().__init__(model, constraints)

    def _q(self, at: Moments, by: Moments) -> float:
        return squared_violation(at, by, self._constraints, 1.0)


class ExplorationPenalty(MomentAcquisition):
    """Minus `q_exp`, the summed squares of the violations beyond one standard deviation.

    Takes the arguments of `ConstraintPenalty`.
    """

    def __init__(self, model: Model, *, constraints: OutputLimits) -> None:
        super().__init__(model, constraints)
        self._exploration = 1.0

    def _q(self, at: Moments, by: Moments) -> float:
        return squared_violation(at, by, self._constraints, 1.0, explore=True)


class _Penalized(ObjectiveAcquisition):
    def _set_weights(self, penalty_weight: float, exploration_weight: float) -> None:
        self._penalty = require_number(penalty_weight, "penalty_weight", or_equal=True)
        self._exploration = require_number(exploration_weight, "exploration_weight", or_equal=True)

    def _penalties(self, at: Moments, by: Moments) -> float:
        plain = squared_violation(at, by, self._constraints, self._penalty)
        return plain + squared_violation(at, by, self._constraints, self._exploration, explore=True)


class PenalizedConfidenceBound(_Penalized):
    """Minus `q_UC + penalty_weight q_mu2 + exploration_weight q_exp`.

    Args:
        model: Any BoTorch model with a posterior mean and variance.
        constraints: `{output index: (lower, upper)}`.
        objective_index: The output to optimize.
        maximize: Whether the objective is maximized.
        posterior_transform: Makes the objective of several outputs, in place of `objective_index`.
        omega: Standard deviations of optimism about the objective.
        penalty_weight: The weight of `q_mu2`.
        exploration_weight: The weight of `q_exp`.
    """

    def __init__(
        self,
        model: Model,
        constraints: OutputLimits | None = None,
        *,
        objective_index: int = 0,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        omega: float = 0.0,
        penalty_weight: float = 100.0,
        exploration_weight: float = 100.0,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        self._set_weights(penalty_weight, exploration_weight)
        self._omega = require_number(omega, "omega", or_equal=True)
        self._uncertain[self._objective_entry] = self._omega > 0

    def _mean_alone(self, enforced: OutputConstraints) -> tuple[int, float] | None:
        penalized = (self._penalty or self._exploration) and len(self._constraints.index)
        if self._omega or (penalized and self._constraints.as_dict() != enforced.as_dict()):
            return None
        return (
            (self._objective_entry, self._sign) if type(self) is PenalizedConfidenceBound else None
        )

    def _q(self, at: Moments, by: Moments) -> float:
        bound = confidence_bound(at, by, self._objective_entry, self._sign, self._omega)
        return bound + self._penalties(at, by)


class PenalizedExpectedImprovement(_Penalized):
    """Minus `q_EI + penalty_weight q_mu2 + exploration_weight q_exp`.

    Takes `best_f`, the objective's value at the incumbent, and the arguments of
    `PenalizedConfidenceBound` other than `omega`.
    """

    def __init__(
        self,
        model: Model,
        *,
        best_f: float | Tensor,
        objective_index: int = 0,
        constraints: OutputLimits | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        penalty_weight: float = 100.0,
        exploration_weight: float = 100.0,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        self._set_weights(penalty_weight, exploration_weight)
        self._best = require_finite(as_vector(best_f, "best_f", 1), "best_f")[0]
        self._uncertain[self._objective_entry] = True

    def _q(self, at: Moments, by: Moments) -> float:
        gain = expected_improvement(at, by, self._objective_entry, self._sign, self._best)
        return gain + self._penalties(at, by)


class _FeasibilityWeighted(ObjectiveAcquisition):
    def __init__(
        self,
        model: Model,
        objective_index: int,
        constraints: OutputLimits | None,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        equalities = self._constraints.index[self._constraints.is_equality].tolist()
        if equalities:
            raise UnsupportedError(
                f"{type(self).__name__} cannot take the equality constraints on outputs "
                f"{equalities}: they hold with probability zero. Use optimize_acqf_strong or "
                "ExactAugmentedLagrangian."
            )
        self._uncertain[[self._objective_entry, *self._constraints.index]] = True

    @abstractmethod
    def _objective(self, at: Moments, by: Moments, weight: float) -> float: ...

    def _q(self, at: Moments, by: Moments) -> float:
        objective = self._objective(at, at.zeros(), 1.0)
        feasibility(at, by, self._constraints, objective)
        return self._objective(at, by, feasibility(at, at.zeros(), self._constraints))


class FeasibilityWeightedImprovement(_FeasibilityWeighted):
    """Minus `q_cEI`: expected improvement times the probability of feasibility.

    Args:
        model: Any BoTorch model with a posterior mean and variance.
        best_f: The objective's value at the incumbent.
        objective_index: The output to optimize.
        constraints: `{output index: (lower, upper)}`, inequalities only.
        maximize: Whether the objective is maximized.
        posterior_transform: Makes the objective of several outputs, in place of `objective_index`.
    """

    def __init__(
        self,
        model: Model,
        *,
        best_f: float | Tensor,
        objective_index: int = 0,
        constraints: OutputLimits | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        self._best = require_finite(as_vector(best_f, "best_f", 1), "best_f")[0]

    def _objective(self, at: Moments, by: Moments, weight: float) -> float:
        return expected_improvement(at, by, self._objective_entry, self._sign, self._best, weight)


class FeasibilityWeightedConfidenceBound(_FeasibilityWeighted):
    """Minus `q_cUC`: the confidence bound times the probability of feasibility.

    Where `q_UC` is positive, the product rewards infeasibility. It is here as a baseline.
    Takes `omega` in place of the `best_f` of `FeasibilityWeightedImprovement`.
    """

    def __init__(
        self,
        model: Model,
        *,
        objective_index: int = 0,
        constraints: OutputLimits | None = None,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        omega: float = 0.0,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize, posterior_transform)
        self._omega = require_number(omega, "omega", or_equal=True)

    def _objective(self, at: Moments, by: Moments, weight: float) -> float:
        return confidence_bound(at, by, self._objective_entry, self._sign, self._omega, weight)
