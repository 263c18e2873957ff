"""The GPs of one step: fitted to the data region, in coordinates centered on the incumbent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import OutputConstraints, Polytope
from botorch_nlc.models.process_model import ProcessModel
from botorch_nlc.models.solvers import require_factorizable
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.scaling import Frame
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.output_fit import OutputFit
from botorch_nlc.search.state import State
from botorch_nlc.verdict.history import Log
from botorch_nlc.verdict.roughness import smoothed

_RECENT = 3  # The latest evaluations, which are always in the data region.


@dataclass(frozen=True)
class LocalModel:
    """A model with the constraints, all in the coordinates of `frame`."""

    frame: Frame
    model: ProcessModel
    limits: OutputConstraints
    polytope: Polytope
    radius: float
    region: list[int]
    hyper: Array

    def predict(self, s: Array) -> Array:
        """The means and their gradients, laid out as an evaluation."""
        return self.model.means(s)

    def relative_variance(self, s: Array) -> float:
        """The objective's posterior variance, as a share of its prior variance."""
        return self.model.processes[0].relative_variance(s)[0]


def require_room(problem: Problem, settings: Settings) -> None:
    """Refuse a run whose covariance matrices would outgrow the memory."""
    n, width = region_size(problem, settings), int(problem.free.sum()) + 1
    dense = problem.noise.infer[1] or problem.noise.known[:, 1:].any()
    require_factorizable(n * (width if dense else min(n, width)))


def region_size(problem: Problem, settings: Settings, noisy: bool = True) -> int:
    """The most points that a GP is conditioned on."""
    if noisy and problem.noise:
        return problem.noise.region_size(settings.region_size)
    if not settings.anchor:
        return settings.region_size
    # It takes a point for each variable to learn a Hessian.
    wanted = int(problem.free.sum()) + 4
    return int(np.clip(wanted, settings.region_size, 2 * settings.region_size))


def step_unit(log: Log, settings: Settings) -> Array:
    """The lengths in which distances and the trust region are measured."""
    return log.problem.unit if settings.scale else np.ones(len(log.problem.unit))


def data_region(log: Log, best: int, unit: Array, size: int) -> list[int]:
    """The incumbent, then the latest and the nearest evaluations, in order of distance."""
    chosen = dict.fromkeys([best, *log.good[-_RECENT:]][:size])
    for i in log.nearest(log.x(best), unit, size)[0]:
        if len(chosen) < size:
            chosen[int(i)] = None
    return sorted(chosen, key=lambda i: np.linalg.norm((log.x(i) - log.x(best)) / unit))


def _frame(log: Log, region: list[int], unit: Array, radius: float, settings: Settings) -> Frame:
    problem, center, y = log.problem, log.x(region[0]), log.y(region[0])
    offset = y[:, 0] if settings.anchor or settings.scale else np.zeros(len(y))
    frame = Frame(center, unit, problem.free, offset, np.ones(len(y)))
    if not settings.scale:
        return frame
    # Every output changes by about one across the trust region, which becomes the unit ball.
    frame = replace(frame, unit=unit * radius)
    slopes = frame.to_local(y)[:, 1:]
    scale = violation_scales(np.append(0.0, problem.excess(y[:, 0])), slopes)
    if len(region) > 1:
        distance = np.linalg.norm(frame.to_s(log.x(region[1])))
        bend = np.linalg.norm(frame.to_local(log.y(region[1]))[0, 1:] - slopes[0])
        scale[0] += bend / distance if distance else 0.0
    return replace(frame, scale=scale)


def fit_local_model(log: Log, state: State, settings: Settings, seed: int, size: int) -> LocalModel:
    """Fit one GP for each output to a data region of up to `size` points."""
    assert state.best is not None
    problem, unit = log.problem, step_unit(log, settings)
    noisy = problem.noise.outputs & noise_matters(log, state)
    size = min(size, region_size(problem, settings, bool(noisy.any())))
    region = data_region(log, state.best, unit, size)
    frame = _frame(log, region, unit, state.radius, settings)
    x, y = np.array([log.x(i) for i in region]), np.array([log.y(i) for i in region])
    s, y = frame.to_s(x), frame.to_local(smoothed(x - x[0], y, log.roughness * ~noisy))
    hyper = np.zeros((y.shape[1], s.shape[1] + 3)) if state.hyper is None else state.hyper.copy()
    processes = [
        OutputFit(log, frame, settings, output, unit, state.radius, seed)(
            s, y[:, output], stored, bool(noisy[output])
        )
        for output, stored in enumerate(hyper)
    ]
    limits = OutputConstraints(
        np.arange(1, y.shape[1]),
        (problem.limits.lower - frame.offset[1:]) / frame.scale[1:],
        (problem.limits.upper - frame.offset[1:]) / frame.scale[1:],
    )
    return LocalModel(
        frame,
        ProcessModel(processes, s),
        limits,
        problem.polytope.around(frame.center, frame.unit),
        1.0 if settings.scale else state.radius,
        region,
        hyper,
    )
