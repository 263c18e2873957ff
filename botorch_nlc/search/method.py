"""The ingredients of a run, and how the settings choose them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.acceptance import rules
from botorch_nlc.search.acceptance.comparison import LagrangianReduction, penalty_reduction
from botorch_nlc.search.acceptance.on_means import OnMeans
from botorch_nlc.search.acceptance.on_values import OnValues
from botorch_nlc.search.confirmation import Probing
from botorch_nlc.search.model import AnchoredModel, ModelIngredient, PlainModel
from botorch_nlc.search.priors.guidance import Priors, PriorUse
from botorch_nlc.search.radius import RadiusRule, RegionSize
from botorch_nlc.search.safeguards.backtracking import Backtracking
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.safeguards.degenerate_limits import DegenerateLimits
from botorch_nlc.search.safeguards.flat_start import FlatStart
from botorch_nlc.search.safeguards.funnel import Funnel
from botorch_nlc.search.safeguards.kinks import Kinks
from botorch_nlc.search.safeguards.noisy_gradients import NoisyGradients
from botorch_nlc.search.safeguards.overshoots import Overshoots
from botorch_nlc.search.safeguards.retreat import Retreat
from botorch_nlc.search.safeguards.runaway import Runaway
from botorch_nlc.search.safeguards.short_first_step import ShortFirstStep
from botorch_nlc.search.safeguards.singular_bounds import SingularBounds
from botorch_nlc.search.safeguards.symmetry import Symmetry
from botorch_nlc.search.safeguards.violation_saddles import ViolationSaddles
from botorch_nlc.search.scaling import LearnedScaling, NoScaling, Scaling
from botorch_nlc.search.slope_probes import SlopeProbes
from botorch_nlc.search.strategies import Strategy, StrategyArgument, strategy_for
from botorch_nlc.termination.inferred import InferredTest
from botorch_nlc.termination.stopping import StoppingTest

# The rules of acceptance that read the gradient at the new point, which no probe has measured yet.
_NEED_GRADIENTS = (rules.repeat_supersedes, rules.no_step_onto_plateau, rules.residual_breaks_ties)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The ingredients. They are frozen: what they learn goes into the run's `State`.

    Attributes:
        model: Fits the model of each step.
        priors: Brings in a coarse model and an earlier run.
        strategy: Chooses the step on that model.
        num_starts: Of its inner solver.
        acceptance: Decides whether the new point replaces the incumbent.
        radius_rule: Resizes the trust region.
        scaling: Gives the lengths in which the variables are measured.
        safeguards: Each steps in, in this order, wherever it has something to say.
        stopping_test: The class that tells whether the incumbent is the answer.
    """

    model: ModelIngredient
    priors: Priors
    strategy: Strategy
    num_starts: int
    acceptance: OnValues | OnMeans
    radius_rule: RadiusRule
    scaling: Scaling
    safeguards: tuple[Safeguard, ...]
    stopping_test: type[StoppingTest] = StoppingTest

    @classmethod
    def of(
        cls, settings: Settings, strategy: StrategyArgument = "strong", unit_step: float = 1.0
    ) -> Method:
        """Read the settings, for a run with no priors. `unit_step` is that of its problem."""
        radius = settings.initial_radius * (unit_step if settings.scale else 1.0)
        model = AnchoredModel if settings.anchor else PlainModel
        first_size = RegionSize(radius, settings.max_relative_variance)
        return cls(
            model=model(settings=settings),
            priors=Priors(region_size=settings.region_size),
            strategy=strategy_for(strategy, settings),
            num_starts=settings.restarts,
            acceptance=_acceptance(settings),
            radius_rule=RadiusRule(initial=first_size, patience=settings.patience),
            scaling=LearnedScaling() if settings.scale else NoScaling(),
            safeguards=_safeguards(settings, radius),
        )

    def under_noise(self) -> Method:
        """Return the ingredients for `Phase.NOISE`."""
        return replace(
            self,
            model=self.model.under_noise(),
            priors=replace(self.priors, shape_the_model=False),
            acceptance=OnMeans.in_place_of(self.acceptance),
            scaling=self.scaling.under_noise(),
            safeguards=tuple(each for each in self.safeguards if each.works_under_noise),
        )

    def on_estimates(self, *, is_noisy: bool) -> Method:
        """Return the ingredients for `Phase.SURVEY` and `Phase.INFERENCE`."""
        kept = [each for each in self.acceptance.rules if each not in _NEED_GRADIENTS]
        safeguards = [
            each
            for each in self.safeguards
            if each.works_on_estimates and (each.works_under_noise or not is_noisy)
        ]
        return replace(
            self,
            acceptance=replace(self.acceptance, rules=(rules.tie_follows_model, *kept)),
            safeguards=(*safeguards, Backtracking()),
            stopping_test=InferredTest,
        )

    def without_priors(self) -> Method:
        """Return the same with no coarse model and no earlier run."""
        return replace(self, priors=replace(self.priors, coarse=None, earlier=None))

    def on_tangent_planes(self) -> Method:
        """Return the ingredients for a step after an error: a model of the incumbent alone."""
        return replace(self.without_priors(), model=replace(self.model, max_points=1))

    @property
    def memory_classes(self) -> list[type]:
        """The classes that a state's `memory` may hold."""
        return [
            PriorUse,
            Probing,
            SlopeProbes,
            *(each.memory for each in self.safeguards if each.memory is not None),
        ]


@dataclass(frozen=True)
class Variant:
    """Settings with an `edit` of the ingredients that they choose, for experiments.

    It may be passed wherever `settings` are. `benchmarks/heuristics.py` has examples.
    """

    settings: Settings
    edit: Callable[[Method], Method]


def _acceptance(settings: Settings) -> OnValues:
    if settings.merit == "lagrangian":
        return OnValues(
            measure=LagrangianReduction(settings.rho),
            rules=(rules.repeat_supersedes, rules.residual_breaks_ties, rules.merit_decrease),
        )
    return OnValues(
        measure=penalty_reduction,
        rules=(
            rules.repeat_supersedes,
            rules.no_step_onto_plateau,
            rules.residual_breaks_ties,
            rules.lagrangian_decrease,
            rules.merit_decrease,
        ),
    )


def _safeguards(settings: Settings, radius: float) -> tuple[Safeguard, ...]:
    """Return the safeguards. Each comes with the departure from the paper that it relies on."""
    safeguards: list[Safeguard] = [ViolationSaddles(radius), Retreat(), NoisyGradients(radius)]
    if settings.merit == "adaptive":
        safeguards += [Funnel(), DegenerateLimits()]
    if settings.scale:
        safeguards += [ShortFirstStep(radius), FlatStart(radius), Runaway()]
    if settings.anchor:
        safeguards += [SingularBounds(), Symmetry()]
    if settings.anchor and settings.scale:
        safeguards += [Overshoots(), Kinks()]
    return tuple(safeguards)
