"""The model ingredient: which evaluations a step's model sees, and how it is fitted.

`AnchoredModel` is the default. `PlainModel` fits the paper's GPs with a constant mean: to the noisy
outputs once noise matters, and to all outputs under `Settings.paper()`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model

from botorch_nlc._arrays import Array, Indices, Mask
from botorch_nlc.gp.covariance import require_factorizable
from botorch_nlc.gp.fit import Search, fit
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.gp.likelihood import Hyperparameters, KernelConfig, Observations, Process
from botorch_nlc.linalg.neighbours import data_region, distances_from, nearest
from botorch_nlc.models import AnchoredGP, CompositeModel
from botorch_nlc.models.anchored.data import too_steep
from botorch_nlc.models.anchored.model import ArgumentsGP, points_needed
from botorch_nlc.models.base import Fitted, ProcessModel, Selection
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.problem.log import Data, Log
from botorch_nlc.problem.noise import MAX_COVARIANCE_ORDER
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.problem.uncertainty import DIFFERENCE_STDS, smoothed_values
from botorch_nlc.search.priors.sources import Prior
from botorch_nlc.search.trust import Forecast, Trust

# A plain GP's first inverse length scale, which makes that length about three first radii.
_FIRST_GAMMA = 0.3
# Its hyperparameters are fitted on a covariance of about this order, which keeps a fit quick.
_FIT_ORDER = 300
# Its length scales are searched as if the data had at least the radius over this as their extent.
_RADIUS_OVER_LEAST_EXTENT = 10


@dataclass(frozen=True)
class WarmStart:
    """The hyperparameters of the last plain GPs, with one row for each function.

    Attributes:
        gamma: The inverse length scales.
        variance: The prior variance of a noisy function; zero for the others.
        noise: The inferred variances of the values and of the gradients.
    """

    gamma: Array
    variance: Array
    noise: Array


@dataclass(frozen=True)
class ModelState:
    """What one fit and its step hand on to the next fit.

    Attributes:
        multipliers: Of the constrained outputs, as the last step predicted them.
        trust: The GP's weight beside quasi-Newton.
        forecast: That of the trial point, unless the two agree there.
        warm_start: For the plain GPs, once there have been any.
    """

    multipliers: Array | None = None
    trust: Trust = field(default_factory=Trust)
    forecast: Forecast | None = None
    warm_start: WarmStart | None = None

    def scored(self, jacobian: Array) -> ModelState:
        """Update the trust with the Jacobian of all outputs at the trial point."""
        if self.forecast is None:
            return self
        return replace(self, trust=self.trust.with_score(self.forecast.score(jacobian)))


@dataclass(frozen=True, kw_only=True)
class FitRequest:
    """Where a model is wanted.

    Attributes:
        log: The evaluations.
        best: The incumbent among them.
        region: Where the step may go. Distances are measured in its `x_scale`.
        multipliers: Of the constrained outputs.
        state: From the last fit.
        is_excluded: Tells the evaluations that a safeguard keeps out of an `AnchoredGP`.
        priors: Each is the prior mean of the next, and the last is that of the model.
        all_outputs: Whether to model also those that are neither the objective nor constrained.
        seed: For the search of a plain GP's hyperparameters.
    """

    log: Log
    best: int
    region: StepRegion
    multipliers: Array
    state: ModelState
    is_excluded: Callable[[int], bool]
    priors: tuple[Prior, ...]
    all_outputs: bool
    seed: int


def nearest_evaluations(
    log: Log, best: int, x_scale: Array, count: int, *, with_partial: bool
) -> list[int]:
    """Return the incumbent, the latest and the nearest evaluations, in order of distance.

    Those that lack gradients may take up to half the places, or all that the others leave. Values
    alone are left out where they have gone into the incumbent's estimate.
    """

    def distances(indices: list[int]) -> Array:
        return distances_from(log.x(best), log.points(indices), x_scale)

    num_partial = max(count // 2, count - len(log.complete)) if with_partial else 0
    partial = log.recent(log.partial)
    if best in log.estimated:
        partial = [i for i in partial if log.has_gradient(i).any()]
    candidates = [partial[i] for i in nearest(distances(partial), num_partial)]
    candidates += log.recent(log.complete, also=best)
    chosen = data_region(distances(candidates), candidates.index(best), count)
    return [candidates[i] for i in chosen]


@dataclass(frozen=True, kw_only=True)
class ModelIngredient(ABC):
    """Fits a model of all outputs, in the user's units, around the incumbent.

    Attributes:
        settings: For the kernel, the size of the data region and the effort of a fit.
        max_points: A limit on the data. With one point, the model is the tangent planes.
        anchored_gp: The class that models the noise-free outputs.
        arguments_gp: The same for outputs that are the arguments of an `outer`.
    """

    settings: Settings
    max_points: float = np.inf
    anchored_gp: type[AnchoredGP] = AnchoredGP
    arguments_gp: type[ArgumentsGP] = ArgumentsGP

    def fit(self, request: FitRequest) -> tuple[ModelState, Model]:
        """Return the state for the next fit, and a model of all entries of the formula."""
        log = request.log
        state, model = self.fit_outputs(request)
        formula = log.problem.formula(origin=log.x(request.best))
        return state, model if formula is None else CompositeModel(model, formula)

    @abstractmethod
    def fit_outputs(self, request: FitRequest) -> tuple[ModelState, Fitted]:
        """Return the state for the next fit, and a model of the simulation's outputs."""

    @abstractmethod
    def under_noise(self) -> ModelIngredient:
        """Return the ingredient that takes this one's place once noise matters."""

    def require_memory_for(self, problem: Problem) -> None:
        """Refuse a run whose matrices would outgrow the memory."""
        n = problem.noise.region_size(self.settings.region_size)
        width = 1 + int(problem.free.sum())
        if problem.noise.has_exact_gradients:
            require_factorizable(n * min(n, width), f" for region_size={self.settings.region_size}")
        else:
            require_factorizable(n * width, f" for gradient_noise in {width - 1} variables")

    def anchored_data(self, request: FitRequest) -> Data:
        """Return the points, values and Jacobians for an `AnchoredGP`, in order of time."""
        log = request.log
        problem = log.problem
        at_best = log.outputs(request.best)
        count = points_needed(len(at_best), int(problem.free.sum()), self.settings.region_size)
        count = int(min(count, self.max_points))
        near = nearest_evaluations(
            log, request.best, request.region.x_scale, count, with_partial=True
        )
        chosen = [i for i in sorted(near) if i == request.best or not request.is_excluded(i)]
        x, values, jacobians = log.data(chosen)

        anchor = chosen.index(request.best)
        unmeasured = log.unmeasured() - {request.best}
        for place, i in enumerate(chosen):
            if i in unmeasured:
                jacobians[place] = log.observed(i).jacobian

        # The outputs that nothing rests on need have no gradients, but the anchor must.
        jacobians[anchor] = np.nan_to_num(jacobians[anchor])
        used = problem.used_outputs(len(at_best))
        if not request.all_outputs:
            others = np.setdiff1d(np.arange(len(at_best)), used)
            values[:, others] = 0.0
            jacobians[:, others] = 0.0
        roughness = np.zeros(len(at_best))
        # It is measured on the functions, which then are outputs. Estimates are smooth already.
        if problem.outer is None and request.best not in log.estimated:
            roughness[used] = log.uncertainty.value_stds[: len(used)]
        values = smoothed_values(at_best, x - x[anchor], values, jacobians, roughness)
        return x, values, jacobians

    def anchored_options(self, request: FitRequest) -> dict[str, Any]:
        """Return the keywords of `AnchoredGP`."""
        log = request.log
        box = log.problem.polytope
        weights = log.output_weights(request.best, request.multipliers)
        # A positive lower bound lets the model work in logarithms, which suits a pole at zero.
        lower = np.where(box.lower == 0, request.region.confine(box).lower, box.lower)
        return {
            "x_best": torch.tensor(log.x(request.best)),
            "bounds": torch.tensor(np.array([lower, box.upper])),
            "x_scale": torch.tensor(request.region.x_scale),
            "multipliers": torch.tensor(weights),
            "trust": request.state.trust.value,
            "kernel": self.settings.kernel,
            "max_condition": self.settings.max_condition,
            "region_size": self.settings.region_size,
        }

    def _anchored(self, request: FitRequest, outputs: Indices) -> AnchoredGP:
        """Return an `AnchoredGP` of some outputs."""
        data = self.anchored_data(request)
        options = self.anchored_options(request)
        for prior in request.priors:
            if prior.log.complete:
                options["prior_mean"] = prior.emulator(data, options)
        x, values, jacobians = data
        if len(outputs) < values.shape[1]:
            values = values[:, outputs]
            jacobians = jacobians[:, outputs]
            options["multipliers"] = options["multipliers"][outputs]
            if outputs[0] != 0:  # Quasi-Newton needs an objective to add its curvature to.
                options |= {"multipliers": None, "trust": 1.0}
        kind = self.anchored_gp if request.log.problem.outer is None else self.arguments_gp
        return kind(
            torch.from_numpy(x), torch.from_numpy(values), torch.from_numpy(jacobians), **options
        )


def users_view(model: Model, problem: Problem) -> Model:
    """Return a step's model with the user's outputs: no input constraints, and no sign."""
    if problem.inputs is None and problem.sign > 0:
        return model
    return model.model if problem.outer is None else CompositeModel(model.model, problem.outer)


def with_trust(model: Model, trust: float) -> Model | None:
    """Return a step's model with another trust, or None if it is not blended with quasi-Newton."""
    if isinstance(model, CompositeModel):
        inner = with_trust(model.model, trust)
        return None if inner is None else model.with_model(inner)
    is_blended = isinstance(model, AnchoredGP) and model.multipliers is not None
    return model.trusted(trust) if is_blended else None


@dataclass(frozen=True, kw_only=True)
class AnchoredModel(ModelIngredient):
    """One `AnchoredGP` of all outputs, blended with quasi-Newton."""

    def fit_outputs(self, request: FitRequest) -> tuple[ModelState, Fitted]:
        every_output = np.arange(len(request.log.outputs(request.best)))
        return request.state, self._anchored(request, every_output)

    def under_noise(self) -> PlainModel:
        return PlainModel(
            settings=self.settings,
            anchored_gp=self.anchored_gp,
            averages_noise=True,
            only_noisy_outputs=True,
            drops_steep_points=True,
        )


@dataclass(frozen=True, kw_only=True)
class PlainModel(ModelIngredient):
    """The paper's GP with a constant mean for each function, warm-started from the last fit.

    An `AnchoredGP` takes the outputs that are left.

    Attributes:
        averages_noise: Whether to take more points, and to keep the noisy functions' variances.
        only_noisy_outputs: Whether the other simulated functions are left to the `AnchoredGP`.
        drops_steep_points: Whether to leave out far points of a much steeper gradient.
    """

    averages_noise: bool = False
    only_noisy_outputs: bool = False
    drops_steep_points: bool = False

    def under_noise(self) -> Self:
        return replace(self, averages_noise=True)

    def fit_outputs(self, request: FitRequest) -> tuple[ModelState, Fitted]:
        problem = request.log.problem
        m = len(request.log.outputs(request.best))
        noise = problem.output_noise(m)
        rows = np.flatnonzero(noise.is_noisy if self.only_noisy_outputs else noise.is_simulated)
        # The objective may be constrained too, and so be used twice.
        outputs, first = np.unique(problem.used_outputs(m)[rows], return_index=True)
        warm_start, plain = self._fit_each(request, rows[first])
        state = replace(request.state, warm_start=warm_start)
        others = np.setdiff1d(np.arange(m), outputs)
        if not len(others):
            return state, plain
        models = [plain, self._anchored(request, others)]
        return state, Selection(models, order=np.argsort([*outputs, *others]))

    def _fit_each(self, request: FitRequest, rows: Indices) -> tuple[WarmStart, ProcessModel]:
        """Fit one GP to each of these rows of the problem's `used_outputs`."""
        log = request.log
        settings = self.settings
        m = len(log.outputs(request.best))
        noise = log.problem.output_noise(m)
        free = log.problem.free
        x_scale = request.region.x_scale[free]
        is_averaged: Mask = noise.is_noisy & self.averages_noise

        size = (
            noise.region_size(settings.region_size) if is_averaged.any() else settings.region_size
        )
        columns = np.append(True, free)
        chosen = nearest_evaluations(
            log,
            request.best,
            request.region.x_scale,
            count=int(min(size, self.max_points)),
            with_partial=bool(size * columns.sum() <= MAX_COVARIANCE_ORDER),
        )
        x = log.points(chosen)
        tables = np.array([log.outputs(i).table()[log.problem.used_outputs(m)] for i in chosen])
        variances = noise.variances.table()
        search = Search(
            starts=settings.fit_starts,
            max_evals=settings.fit_evals,
            shrinkage=settings.shrinkage,
            infer_noise=(noise.infers_values, noise.infers_gradients),
            least_extent=request.region.radius / _RADIUS_OVER_LEAST_EXTENT,
        )

        count = len(is_averaged)
        last = request.state.warm_start or WarmStart(
            gamma=np.tile(_FIRST_GAMMA / x_scale, (count, 1)),
            variance=np.zeros(count),
            noise=np.zeros((count, 2)),
        )
        new = WarmStart(last.gamma.copy(), last.variance.copy(), last.noise.copy())
        processes = []
        for row in rows.tolist():
            known = np.tile(variances[row, columns], (len(x), 1))
            data = Observations(x[:, free], tables[:, row, columns], known if known.any() else None)
            start = Hyperparameters(
                gamma=last.gamma[row].copy(),
                variance=last.variance[row] or None,
                noise=(last.noise[row, 0], last.noise[row, 1]),
            )
            process = self._fit_one(data, search, start, x_scale, request.seed)
            new.gamma[row] = process.hyper.gamma
            new.variance[row] = process.variance * is_averaged[row]
            new.noise[row] = process.hyper.noise
            processes.append(process)
        return new, ProcessModel(processes, x, free)

    def _fit_one(
        self, data: Observations, search: Search, start: Hyperparameters, x_scale: Array, seed: int
    ) -> Process:
        """Fit one function to its data, which come nearest first."""
        if self.drops_steep_points:
            data = _without_steep_points(data, x_scale, inferred_variance=start.noise[1])
        config = KernelConfig(kernel_named(self.settings.kernel), self.settings.max_condition)
        n = len(data.x)
        size = max(self.settings.region_size, _FIT_ORDER // data.y.shape[1])
        if n <= size:
            return fit(data, config, search, start=start, unit=x_scale, seed=seed)
        # The near points show the noise and the far ones the curvature: the fit samples both.
        spread = np.round((n - 1) * np.sin(np.linspace(0, np.pi / 2, size))).astype(int)
        sample = data.at(np.minimum(spread, np.arange(n - size, n)))
        found = fit(sample, config, search, start=start, unit=x_scale, seed=seed).hyper
        return Process(data, config, replace(found, mean=None))


def _without_steep_points(
    data: Observations, x_scale: Array, inferred_variance: float
) -> Observations:
    """Leave out the points that are far steeper than the curvature near the first one suggests.

    That curvature is the change in the gradient over the distance, at the nearest points. At a very
    near point the change may be all noise. The curvature would then seem huge, and no point would
    count as steep. So a point whose gradient differs from the first one's by no more than noise is
    always kept, but is not used to estimate the curvature.

    Args:
        data: The observations of one function, nearest first.
        x_scale: The length of each variable.
        inferred_variance: The variance of the gradients' noise that the last fit has inferred, or
            zero. It adds to the known variances in `data`.
    """
    steps = data.x - data.x[0]
    changes = data.y - data.y[0]
    gradient = data.y[0, 1:]
    remainders = np.column_stack([changes[:, 0] - steps @ gradient, changes[:, 1:] * x_scale])
    variances = inferred_variance + (0.0 if data.noise is None else data.noise[0, 1:])
    noise_level = DIFFERENCE_STDS * np.linalg.norm(np.sqrt(variances) * x_scale)
    is_within_noise = np.linalg.norm(remainders[:, 1:], axis=1) < noise_level
    shows_gradient = ~np.isnan(remainders[:, -1]) & ~is_within_noise
    (is_steep,) = too_steep(
        steps=steps[None] / x_scale,
        remainders=remainders[None],
        has_gradient=shows_gradient[None],
        gradient=gradient[None] * x_scale,
    )
    return data.at(np.flatnonzero(is_within_noise | ~is_steep))
