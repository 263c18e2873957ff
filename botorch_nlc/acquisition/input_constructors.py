"""BoTorch's input constructors for our acquisition classes, by which Ax builds them.

Ax states the objective as weights on the outputs, and the outcome constraints as `A y <= b`.
"""

from __future__ import annotations

import inspect
import math
from typing import Any

import torch
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.acquisition.lagrangian import ExactAugmentedLagrangian
from botorch_nlc.acquisition.penalties import (
    ConstraintPenalty,
    ExplorationPenalty,
    FeasibilityWeightedConfidenceBound,
    FeasibilityWeightedImprovement,
    PenalizedConfidenceBound,
    PenalizedExpectedImprovement,
)
from botorch_nlc.constraints import OutputConstraints


def _single(weights: Tensor, what: str) -> tuple[int, float]:
    """The one output that has a weight, and the weight."""
    indices = weights.nonzero().flatten().tolist()
    if len(indices) != 1:
        raise UnsupportedError(
            f"{what} must be of one output, but weighs the outputs {indices}. Report the weighted "
            "sum as a metric of its own."
        )
    return indices[0], float(weights[indices[0]])


def _objective(transform: PosteriorTransform) -> dict[str, Any]:
    """One output keeps the closed forms, and any other objective stays a transform."""
    is_scalarized = isinstance(transform, ScalarizedPosteriorTransform)
    if not is_scalarized or transform.weights.count_nonzero() != 1:
        return {"posterior_transform": transform}
    index, weight = _single(transform.weights, "The objective")
    return {"objective_index": index, "maximize": weight > 0}


def _limits(rows: Tensor, sides: Tensor) -> dict[int, tuple[float, float]]:
    """`A y <= b` as limits. Two opposite rows with one bound make an equality."""
    limits: dict[int, tuple[float, float]] = {}
    for row, side in zip(rows, sides.flatten().tolist(), strict=True):
        index, weight = _single(row, "An outcome constraint")
        lower, upper = limits.get(index, (-math.inf, math.inf))
        bound = side / weight
        limits[index] = (lower, min(upper, bound)) if weight > 0 else (max(lower, bound), upper)
    return limits


def _best_f(model: Model, points: Tensor, inputs: dict[str, Any]) -> float:
    """The best posterior mean among the points whose means violate the limits least."""
    with torch.no_grad():
        posterior: Any = model.posterior(points.unsqueeze(-2))
    means = posterior.mean.reshape(len(points), -1, model.num_outputs).mean(1).double().cpu()
    limits = OutputConstraints.parse(inputs.get("constraints"), model.num_outputs)
    violation = torch.tensor([abs(limits.excess(y)).sum() for y in means.numpy()])
    values = means[:, inputs.get("objective_index", 0)]
    if (transform := inputs.get("posterior_transform")) is not None:
        with torch.no_grad():
            posterior = model.posterior(points.unsqueeze(-2), posterior_transform=transform)
        values = posterior.mean.reshape(len(points), -1).mean(1).double().cpu()
    values = values[violation == violation.min()]
    return float(values.max() if inputs.get("maximize", True) else values.min())


def _constructor(kind: type[MomentAcquisition]) -> Any:
    accepted = inspect.signature(kind.__init__).parameters

    def construct(
        model: Model,
        training_data: Any = None,
        *,
        bounds: Any = None,
        posterior_transform: PosteriorTransform | None = None,
        constraints: Any = None,
        constraints_tuple: tuple[Tensor, Tensor] | None = None,
        X_baseline: Tensor | None = None,
        X_pending: Tensor | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The arguments of the class. `options` are its own, and have the last word."""
        if X_pending is not None:
            raise UnsupportedError(
                f"{kind.__name__} does not support X_pending: finish each trial before the next."
            )
        inputs: dict[str, Any] = {"model": model, "constraints": {}}
        if constraints_tuple is not None:
            inputs["constraints"] = _limits(*constraints_tuple)
        if isinstance(constraints, dict):
            inputs["constraints"] |= constraints
        elif constraints and constraints_tuple is None:
            raise UnsupportedError(
                f"{kind.__name__} cannot read constraints from callables. Give constraints_tuple, "
                "or constraints={output index: (lower, upper)}."
            )
        if posterior_transform is not None and "objective_index" in accepted:
            inputs |= _objective(posterior_transform)
        if bounds is not None and "bounds" in accepted:
            pairs = not isinstance(bounds, Tensor)
            inputs["bounds"] = torch.tensor(bounds, dtype=torch.float64).T if pairs else bounds
        inputs |= options
        if "best_f" in accepted and "best_f" not in inputs:
            if X_baseline is None:
                sets = training_data if isinstance(training_data, dict) else {0: training_data}
                X_baseline = torch.cat([dataset.X for dataset in sets.values()])
            inputs["best_f"] = _best_f(model, X_baseline, inputs)
        return inputs

    return construct


CLASSES: tuple[type[MomentAcquisition], ...] = (
    ConstraintPenalty,
    ExactAugmentedLagrangian,
    ExplorationPenalty,
    FeasibilityWeightedConfidenceBound,
    FeasibilityWeightedImprovement,
    PenalizedConfidenceBound,
    PenalizedExpectedImprovement,
)
# BoTorch's decorator would refuse the classes' own options, which one signature cannot list.
ACQF_INPUT_CONSTRUCTOR_REGISTRY.update({kind: _constructor(kind) for kind in CLASSES})
