"""The strategy ingredient: what a step optimizes, under which constraints.

The default, `MeanStep`, minimizes the objective's mean with limits on the other means. The others
optimize an acquisition function.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction

from botorch_nlc._arrays import Array
from botorch_nlc._threads import users_threads
from botorch_nlc.acquisition import (
    ExactAugmentedLagrangian,
    FeasibilityWeightedConfidenceBound,
    FeasibilityWeightedImprovement,
    PenalizedConfidenceBound,
)
from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.constraints import OutputConstraints
from botorch_nlc.optim import Enforcement
from botorch_nlc.optim.coordinates import Coordinates
from botorch_nlc.optim.driver import Request, quietly
from botorch_nlc.optim.means import minimize_mean
from botorch_nlc.optim.translation import ExactLimits
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.acceptance.merit import Merit
from botorch_nlc.search.dimensionless import (
    Dimensionless,
    Units,
    centered_units,
    own_units,
    region_units,
)
from botorch_nlc.search.model import users_view
from botorch_nlc.search.task import Step, Task

# The argument `strategy`: a name, or a function that returns an acquisition function.
StrategyArgument: TypeAlias = str | Callable[..., AcquisitionFunction]
STRATEGY_NAMES = ("strong", "lagrangian", "penalty", "cei", "cuc")

# A step on the Lagrangian must gain this fraction of what the strong step would.
_ENOUGH_OF_STRONG_STEP = 0.9
# Otherwise it is solved again with `rho` raised by this factor.
_RHO_FACTOR = 1e3


class Strategy(ABC):
    """Chooses the next point.

    Attributes:
        is_users_own: Whether it calls the user's code, which sees the model of all outputs, and
            whose errors are the user's to see.
    """

    is_users_own: ClassVar[bool] = False

    @abstractmethod
    def step(self, task: Task) -> Step:
        """Solve a subproblem."""


class Strong(Strategy):
    """The paper's algorithm 2: the constraints are imposed on the means."""

    def step(self, task: Task) -> Step:
        problem = task.log.problem
        x = self._within(task, problem.simulated_limits)
        slack = task.slack_for(task, x)
        if slack is None:
            return Step(x)
        limits = problem.simulated_limits
        own_slack = slack[: len(limits.index)]
        widened = replace(limits, lower=limits.lower - own_slack, upper=limits.upper + own_slack)
        return Step(self._within(task, widened), slack)

    @abstractmethod
    def _within(self, task: Task, limits: OutputConstraints) -> Array:
        """Return the best point, with these limits on the simulation's outputs."""


@dataclass(frozen=True)
class MeanStep(Strong):
    """The default: the least mean of the objective, straight from the model's closed forms.

    Attributes:
        reach: The fraction of the radius that may be spent on feasibility.
    """

    reach: float = Enforcement.immediate().reach

    def _within(self, task: Task, limits: OutputConstraints) -> Array:
        local = task.local
        problem = task.log.problem
        with quietly():
            coordinates = Coordinates(problem.polytope, local.center, local.region)
            return minimize_mean(
                coordinates,
                local.surrogate_around(coordinates.center),
                limits=limits.followed_by(problem.input_limits),
                num_losses=problem.num_losses,
                num_relaxable=len(limits.index),
                reach=self.reach,
                num_starts=task.num_starts,
                seed=task.seed,
            )


def restoring_point(task: Task) -> Array:
    """Return the point of the default step, which puts feasibility first."""
    return MeanStep().step(task).x


@dataclass(frozen=True)
class OnAcquisition:
    """What the strategies that have an acquisition function share.

    Attributes:
        settings: For the constants of those functions.
        units_for: Gives the units that the constants are meant for.
    """

    settings: Settings
    units_for: Callable[[Task], Units]

    def _optimize_formula(
        self,
        task: Task,
        kind: Callable[..., MomentAcquisition],
        options: dict[str, Any],
        *,
        penalized: OutputConstraints,
        enforced: OutputConstraints | None = None,
        start: Array | None = None,
    ) -> Array:
        """Build one of our acquisition functions on the `penalized` limits, and optimize it."""
        units = self.units_for(task)
        constraints = penalized.rescaled(units.offsets, units.scales).as_dict()
        inner = kind(task.local.model, constraints=constraints, maximize=False, **options)
        acquisition = Dimensionless(task, units, penalized, inner)
        return self._optimize(task, acquisition, units, enforced, start)

    def _optimize(
        self,
        task: Task,
        acquisition: AcquisitionFunction,
        units: Units,
        enforced: OutputConstraints | None,
        start: Array | None,
    ) -> Array:
        """Return the best point within the trust regions, the input constraints and `enforced`."""
        local = task.local
        problem = task.log.problem
        limits = enforced or OutputConstraints.parse(None)
        has_inputs = problem.inputs is not None
        request = Request(
            polytope=problem.polytope,
            limits=limits,
            enforcement=self.settings.enforcement,
            scales=units.scales[limits.index],
            exact=ExactLimits(local.surrogate, problem.input_limits) if has_inputs else None,
            best=local.center,
            region=replace(local.region, max_relative_variance=None),
            restarts=task.num_starts,
            extra=[] if start is None else [start[None]],
        )
        # The variance seldom binds and is the dearest constraint, so it is first left out.
        x = request.best_point(acquisition, task.seed)
        max_variance = local.region.max_relative_variance
        if max_variance is None or local.relative_variance(x) <= max_variance:
            return x
        return replace(request, region=local.region).best_point(acquisition, task.seed)


class StrongAcquisition(OnAcquisition, Strong):
    """The strong strategy with the paper's confidence bound, penalties and stages."""

    def _within(self, task: Task, limits: OutputConstraints) -> Array:
        options = {
            "omega": self.settings.omega,
            "penalty_weight": self.settings.penalty_weight,
            "exploration_weight": self.settings.exploration_weight,
        }
        penalized = task.log.problem.simulated_limits
        return self._optimize_formula(
            task, PenalizedConfidenceBound, options, penalized=penalized, enforced=limits
        )


class Lagrangian(OnAcquisition, Strategy):
    """The paper's algorithm 1: the least exact augmented Lagrangian."""

    def step(self, task: Task) -> Step:
        return Step(self._minimum(task, self.settings.rho))

    def _minimum(self, task: Task, rho: float, start: Array | None = None) -> Array:
        local = task.local
        options = {
            "bounds": local.polytope.around(local.center, self.units_for(task).x_scale),
            "rho": rho,
            "exploration_weight": self.settings.exploration_weight,
        }
        return self._optimize_formula(
            task, ExactAugmentedLagrangian, options, penalized=task.log.problem.limits, start=start
        )


@dataclass(frozen=True)
class GuidedLagrangian(Lagrangian):
    """The same, with the step of a `strong` strategy to start from, and to fall back on.

    The Lagrangian is exact only for a large enough `rho`, and its valley is narrow and curved. The
    strong step starts the search inside that valley, and shows how much there is to gain.
    """

    strong: Strong

    def step(self, task: Task) -> Step:
        local = task.local
        guide = self.strong.step(task)
        if guide.slack is not None:
            return guide
        merit = Merit.for_step(local, local.predict(guide.x))
        enough = _ENOUGH_OF_STRONG_STEP * merit.predicted_reduction
        for rho in (self.settings.rho, _RHO_FACTOR * self.settings.rho):
            x = self._minimum(task, rho, start=guide.x)
            if merit.reduction_in_model(local, local.predict(x)) >= enough:
                return Step(x)
        return guide


class Penalty(OnAcquisition, Strategy):
    """A baseline of the paper: the confidence bound with a quadratic penalty."""

    def step(self, task: Task) -> Step:
        options = {
            "omega": self.settings.omega,
            "penalty_weight": self.settings.rho,
            "exploration_weight": 0.0,
        }
        limits = task.log.problem.simulated_limits
        return Step(
            self._optimize_formula(task, PenalizedConfidenceBound, options, penalized=limits)
        )


class ConstrainedImprovement(OnAcquisition, Strategy):
    """A baseline of the paper: expected improvement times the probability of feasibility."""

    def step(self, task: Task) -> Step:
        options = {"best_f": task.local.surrogate.value[0] - self.units_for(task).offsets[0]}
        limits = task.log.problem.simulated_limits
        kind = FeasibilityWeightedImprovement
        return Step(self._optimize_formula(task, kind, options, penalized=limits))


class ConstrainedConfidenceBound(OnAcquisition, Strategy):
    """A baseline of the paper: the confidence bound times the probability of feasibility."""

    def step(self, task: Task) -> Step:
        options = {"omega": self.settings.omega}
        limits = task.log.problem.simulated_limits
        kind = FeasibilityWeightedConfidenceBound
        return Step(self._optimize_formula(task, kind, options, penalized=limits))


@dataclass(frozen=True)
class UsersOwn(OnAcquisition, Strategy):
    """The acquisition function that the user's `make` returns, under limits on the means."""

    is_users_own = True
    make: Callable[..., AcquisitionFunction]

    def step(self, task: Task) -> Step:
        problem = task.log.problem
        limits = problem.simulated_limits
        users_limits = limits.with_objective_times(problem.sign)
        # Monte Carlo acquisition functions draw from the global generator, some when first called.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(task.seed)
            with users_threads():
                model = users_view(task.local.model, problem)
                acquisition = self.make(model, users_limits.as_dict())
            if not isinstance(acquisition, AcquisitionFunction):
                raise TypeError(
                    f"strategy must return an AcquisitionFunction, got {acquisition!r:.80}."
                )
            start = restoring_point(task)
            units = self.units_for(task)
            return Step(self._optimize(task, acquisition, units, users_limits, start))


def strategy_for(argument: StrategyArgument, settings: Settings) -> Strategy:
    """Return the ingredient that the argument `strategy` names, once it has been checked."""
    if callable(argument):
        return UsersOwn(settings, own_units, make=argument)
    unscaled = centered_units if settings.anchor else own_units
    units_for = region_units if settings.scale else unscaled
    has_extra_terms = settings.omega or settings.penalty_weight or settings.exploration_weight
    is_on_means_alone = (
        not has_extra_terms
        and settings.enforcement._is_immediate
        and settings.max_relative_variance is None
    )
    strong: Strong = StrongAcquisition(settings, units_for)
    if is_on_means_alone:
        strong = MeanStep(settings.enforcement.reach)
    lagrangian = Lagrangian(settings, units_for)
    if settings.merit == "adaptive":
        lagrangian = GuidedLagrangian(settings, units_for, strong)
    strategies: dict[str, Strategy] = {
        "strong": strong,
        "lagrangian": lagrangian,
        "penalty": Penalty(settings, units_for),
        "cei": ConstrainedImprovement(settings, units_for),
        "cuc": ConstrainedConfidenceBound(settings, units_for),
    }
    return strategies[argument]


def name_of(argument: StrategyArgument) -> str:
    """Return what a journal calls a strategy."""
    return (
        argument if isinstance(argument, str) else f"own: {getattr(argument, '__qualname__', '')}"
    )


def check_strategy(argument: StrategyArgument, limits: OutputConstraints) -> None:
    """Refuse an unknown strategy, or one that cannot take these constraints."""
    is_name = isinstance(argument, str) and argument in STRATEGY_NAMES
    is_function = callable(argument) and not isinstance(argument, AcquisitionFunction)
    if not (is_name or is_function):
        raise ValueError(
            f"strategy must be one of {list(STRATEGY_NAMES)}, or a function of the model and the "
            f"constraints that returns an acquisition function, got {argument!r}."
        )
    if callable(argument):
        try:
            inspect.signature(argument).bind(None, None)
        except TypeError as error:
            raise TypeError(f"strategy must take (model, constraints): {error}.") from None
    if argument in ("cei", "cuc") and np.any(limits.is_equality):
        raise ValueError(
            f"strategy {argument!r} cannot take nonlinear equality constraints: they hold with "
            "probability zero. Use 'strong' or 'lagrangian'."
        )
