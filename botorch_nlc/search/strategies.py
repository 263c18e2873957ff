"""The strategies: which acquisition function is optimized, and under which constraints."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction

from botorch_nlc._arrays import Array
from botorch_nlc.acquisition import (
    ExactAugmentedLagrangian,
    FeasibilityWeightedConfidenceBound,
    FeasibilityWeightedImprovement,
    PenalizedConfidenceBound,
)
from botorch_nlc.constraints import OutputConstraints
from botorch_nlc.optim import TrustRegion
from botorch_nlc.optim.translation import best_point
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search import merit
from botorch_nlc.search.local_model import LocalModel

Strategy: TypeAlias = str | Callable[..., AcquisitionFunction]

_ENOUGH, _RAISE = 0.9, 1e3  # Below this share of the attainable fall in merit, rho is raised.


@dataclass(frozen=True)
class Task:
    """One inner optimization, in the local model's coordinates."""

    local: LocalModel
    settings: Settings
    region: TrustRegion
    center: Array
    restarts: int
    seed: int

    @cached_property
    def strong_step(self) -> Array:
        """That of the default strategy, which several ingredients may ask for."""
        return _strong(self)

    def build(
        self, kind: Callable[..., AcquisitionFunction], **options: Any
    ) -> AcquisitionFunction:
        """An acquisition function that minimizes output 0 under the constraints."""
        limits = self.local.limits.as_dict()
        return kind(self.local.model, constraints=limits, maximize=False, **options)

    def optimize(self, acquisition: AcquisitionFunction, **options: Any) -> Array:
        """Its best point within the trust regions."""
        limit = self.region.max_relative_variance
        if limit is not None:  # It seldom binds, and is the dearest constraint to evaluate.
            s = replace(self, region=TrustRegion(self.region.radius)).optimize(
                acquisition, **options
            )
            if self.local.relative_variance(s) <= limit:
                return s
        options |= {"restarts": self.restarts, "seed": self.seed}
        return best_point(acquisition, self.local.polytope, self.center, self.region, **options)


def _strong(task: Task) -> Array:
    settings = task.settings
    acquisition = task.build(
        PenalizedConfidenceBound,
        omega=settings.omega,
        penalty_weight=settings.penalty_weight,
        exploration_weight=settings.exploration_weight,
    )
    limits = task.local.limits.as_dict()
    return task.optimize(acquisition, constraints=limits, enforcement=settings.enforcement)


def restoring_step(task: Task) -> Array:
    """The step that reduces the violation of the means the most, whatever the strategy."""
    usual = Settings()
    return (task if task.settings == usual else replace(task, settings=usual)).strong_step


def _lagrangian(task: Task) -> Array:
    settings, local = task.settings, task.local

    def step(rho: float, **options: Any) -> Array:
        weights = {"rho": rho, "exploration_weight": settings.exploration_weight}
        acquisition = task.build(ExactAugmentedLagrangian, **weights, **local.polytope.to_botorch())
        return task.optimize(acquisition, **options)

    if settings.merit == "lagrangian":
        return step(settings.rho)
    # The Lagrangian is exact only for a large enough rho, and its valley is narrow and curved.
    # The strong step starts the search inside that valley, and shows how much there is to gain.
    guide = task.strong_step
    weights, attainable, _ = merit.plan_step(local, task.center, guide)
    for rho in (settings.rho, _RAISE * settings.rho):
        s = step(rho, extra_starts=guide)
        if merit.expected_decrease(local, weights, task.center, s) >= _ENOUGH * attainable:
            return s
    return guide


def _penalty(task: Task) -> Array:
    weights = {"penalty_weight": task.settings.rho, "exploration_weight": 0.0}
    return task.optimize(task.build(PenalizedConfidenceBound, omega=task.settings.omega, **weights))


def _cei(task: Task) -> Array:
    best_f = task.local.predict(task.center)[0, 0]
    return task.optimize(task.build(FeasibilityWeightedImprovement, best_f=best_f))


def _cuc(task: Task) -> Array:
    return task.optimize(task.build(FeasibilityWeightedConfidenceBound, omega=task.settings.omega))


STRATEGIES: dict[str, Callable[[Task], Array]] = {
    "strong": lambda task: task.strong_step,
    "lagrangian": _lagrangian,
    "penalty": _penalty,
    "cei": _cei,
    "cuc": _cuc,
}


def _own(make: Callable[..., AcquisitionFunction], task: Task) -> Array:
    """The user's acquisition function, in the user's units, with the constraints on the means."""
    local, frame, limits = task.local, task.local.frame, task.local.problem.limits.as_dict()
    acquisition = make(local.source, dict(limits))
    if not isinstance(acquisition, AcquisitionFunction):
        raise TypeError(f"strategy must return an AcquisitionFunction, got {acquisition!r:.80}.")
    x = best_point(
        acquisition,
        local.problem.polytope,
        frame.to_x(task.center),
        replace(task.region, x_scale=frame.unit),
        restarts=task.restarts,
        seed=task.seed,
        constraints=limits,
        enforcement=task.settings.enforcement,
        extra_starts=frame.to_x(restoring_step(task)),
    )
    return frame.to_s(x)


def optimum(strategy: Strategy, task: Task) -> Array:
    """The point that a strategy chooses."""
    if isinstance(strategy, str):
        return STRATEGIES[strategy](task)
    # Monte Carlo acquisition functions draw from the global generator, some at their first call.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(task.seed)
        return _own(strategy, task)


def name_of(strategy: Strategy) -> str:
    """What a journal calls it."""
    return (
        strategy if isinstance(strategy, str) else f"own: {getattr(strategy, '__qualname__', '')}"
    )


def check_strategy(strategy: Strategy, limits: OutputConstraints) -> None:
    """Refuse an unknown strategy, or one that cannot take these constraints."""
    if isinstance(strategy, AcquisitionFunction) or not (
        callable(strategy) or (isinstance(strategy, str) and strategy in STRATEGIES)
    ):
        raise ValueError(
            f"strategy must be one of {list(STRATEGIES)}, or a function of the model and the "
            f"constraints that returns an acquisition function, got {strategy!r}."
        )
    if callable(strategy):
        try:
            inspect.signature(strategy).bind(None, None)
        except TypeError as error:
            raise TypeError(f"strategy must take (model, constraints): {error}.") from None
    if strategy in ("cei", "cuc") and np.any(limits.is_equality):
        raise ValueError(
            f"strategy {strategy!r} cannot take nonlinear equality constraints: they hold with "
            "probability zero. Use 'strong' or 'lagrangian'."
        )
