"""Which model a step is made on: `AnchoredGP`, but plain GPs for noisy outputs and the paper."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch

from botorch_nlc._arrays import EPS, Array, Indices, require_memory
from botorch_nlc.gp.covariance import require_factorizable
from botorch_nlc.models import AnchoredGP
from botorch_nlc.models.anchored.model import points_needed
from botorch_nlc.models.base import GradientModel, Joined
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.roughness import smoothed
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.frame import data_region, step_unit
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.plain_model import fit_plain
from botorch_nlc.search.state import State
from botorch_nlc.termination.kkt import AssessedLog

_HESSIANS = 16  # Dense matrices of that size that a step holds at once.
_QUICK = 3000  # Variables.


def require_room(problem: Problem, settings: Settings) -> None:
    """Refuse a run whose matrices would outgrow the memory, and warn of one that will be slow."""
    n, width = problem.noise.region_size(settings.region_size), int(problem.free.sum()) + 1
    dense = problem.noise.infer[1] or problem.noise.known[:, 1:].any()
    require_factorizable(n * (width if dense else min(n, width)))
    if settings.anchor:
        what = f"A step in the {width - 1} free variables of x0"
        require_memory(_HESSIANS * width**2, what)
        if width - 1 > _QUICK:
            warnings.warn(
                f"{what} may take minutes: its time grows with the cube of their number, from "
                "about a second at 1,000.",
                RuntimeWarning,
                stacklevel=4,
            )


def training_data(
    log: AssessedLog, best: int, settings: Settings, most: int | None = None, extras: bool = True
) -> tuple[Array, Array, Array]:
    """The points, values and Jacobians of the data region, in order of time.

    Without `extras`, the outputs that are neither the objective nor constrained are zero.
    """
    problem, center = log.problem, log.x(best)
    size = points_needed(len(log.raw(best)), int(problem.free.sum()), settings.region_size)
    region = data_region(log, best, step_unit(log, settings), min(size, most or size))
    order = [best, *(i for i in region if i != best)]
    x = np.array([log.x(i) for i in order])
    y = np.empty((len(order), *log.raw(best).shape))
    for place, i in enumerate(order):
        y[place] = log.raw(i)
    unused = np.setdiff1d(np.arange(y.shape[1]), problem.outputs)
    y[:, unused] = y[:, unused] if extras else 0.0
    y[0, unused] = np.nan_to_num(y[0, unused])
    roughness = EPS * (np.abs(y[0, :, 0]) + np.abs(y[0, :, 1:]) @ np.abs(center))
    roughness[problem.outputs] += log.roughness
    values, in_time = smoothed(x - center, y, roughness), np.argsort(order)
    return x[in_time], values[in_time], y[in_time, :, 1:]


def model_options(log: AssessedLog, state: State, settings: Settings) -> dict[str, Any]:
    """The keywords of `AnchoredGP`."""
    assert state.best is not None
    problem, multipliers = log.problem, np.zeros(len(log.raw(state.best)))
    known = (
        log.assessments[state.best].multipliers if state.multipliers is None else state.multipliers
    )
    multipliers[problem.limits.index] = known[: len(problem.limits.index)]
    multipliers[0] += 1.0
    return {
        "x_best": torch.tensor(log.x(state.best)),
        "bounds": torch.tensor(np.array([problem.polytope.lower, problem.polytope.upper])),
        "x_scale": torch.tensor(step_unit(log, settings)),
        "multipliers": torch.tensor(multipliers),
        "trust": float(np.clip(state.trust, 0.0, 1.0)),
        "kernel": settings.kernel,
        "max_condition": settings.max_condition,
        "region_size": settings.region_size,
    }


def _anchored(
    log: AssessedLog,
    state: State,
    settings: Settings,
    outputs: Indices,
    most: int | None,
    extras: bool,
) -> AnchoredGP:
    assert state.best is not None
    x, values, jacobians = training_data(log, state.best, settings, most, extras)
    options = model_options(log, state, settings)
    if len(outputs) < values.shape[1]:
        values, jacobians = values[:, outputs], jacobians[:, outputs]
        weights = options["multipliers"][outputs]
        options |= (
            {"multipliers": weights} if outputs[0] == 0 else {"multipliers": None, "trust": 1.0}
        )
    return AnchoredGP(*map(torch.from_numpy, (x, values, jacobians)), **options)


def fit_model(
    log: AssessedLog,
    state: State,
    settings: Settings,
    seed: int,
    most: int | None = None,
    extras: bool = True,
) -> tuple[State, GradientModel]:
    """The model of all outputs in the user's units; `most` and `extras` are `training_data`'s."""
    assert state.best is not None
    problem, every = log.problem, np.arange(len(log.raw(state.best)))
    noisy = problem.noise.outputs & noise_matters(log, state)
    rows = np.flatnonzero(noisy | (not settings.anchor))
    if not len(rows):
        return state, _anchored(log, state, settings, every, most, extras)
    outputs, first = np.unique(problem.outputs[rows], return_index=True)
    after, plain = fit_plain(log, state, settings, rows[first], noisy, seed, most)
    if not len(others := np.setdiff1d(every, outputs)):
        return after, plain
    return after, Joined(
        [(plain, outputs), (_anchored(log, state, settings, others, most, extras), others)]
    )
