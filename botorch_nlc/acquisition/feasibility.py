"""The paper's baselines that multiply by the probability of feasibility."""

from __future__ import annotations

from abc import abstractmethod

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_nlc._arrays import as_vector, require_finite, require_number
from botorch_nlc.acquisition.base import (
    Moments,
    ObjectiveAcquisition,
    confidence_bound,
    expected_improvement,
    feasibility,
)
from botorch_nlc.constraints import OutputLimits


class _FeasibilityWeighted(ObjectiveAcquisition):
    def __init__(
        self, model: Model, objective_index: int, constraints: OutputLimits | None, maximize: bool
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize)
        equalities = self._constraints.index[self._constraints.is_equality].tolist()
        if equalities:
            raise UnsupportedError(
                f"{type(self).__name__} cannot take the equality constraints on outputs "
                f"{equalities}: they hold with probability zero. Use optimize_acqf_strong or "
                "ExactAugmentedLagrangian."
            )
        self._uncertain[[self.objective_index, *self._constraints.index]] = True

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
    """

    def __init__(
        self,
        model: Model,
        *,
        best_f: float | Tensor,
        objective_index: int = 0,
        constraints: OutputLimits | None = None,
        maximize: bool = True,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize)
        self._best = require_finite(as_vector(best_f, "best_f", 1), "best_f")[0]

    def _objective(self, at: Moments, by: Moments, weight: float) -> float:
        return expected_improvement(at, by, self.objective_index, self._sign, self._best, weight)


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
        omega: float = 0.0,
    ) -> None:
        super().__init__(model, objective_index, constraints, maximize)
        self._omega = require_number(omega, "omega", or_equal=True)

    def _objective(self, at: Moments, by: Moments, weight: float) -> float:
        return confidence_bound(at, by, self.objective_index, self._sign, self._omega, weight)
