"""Which evaluation is the best so far."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from botorch_nlc._arrays import Array
from botorch_nlc.models.posterior import Query
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.roughness import BAND, smoothed
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search import merit
from botorch_nlc.search.local_model import LocalModel
from botorch_nlc.search.state import State
from botorch_nlc.termination.kkt import AssessedLog, Assessment


class Verdict(NamedTuple):
    """How a new point compares with the incumbent.

    Attributes:
        better: Whether it takes the incumbent's place.
        clear: Whether that is progress beyond rounding.
        ratio: The fall in merit over the fall that the model expected.
    """

    better: bool
    clear: bool = True
    ratio: float = 1.0


def incumbent_assessment(log: AssessedLog, state: State) -> Assessment:
    """The KKT conditions at the incumbent: as observed, or under noise on the posterior means."""
    assert state.best is not None
    if state.estimate is None:
        return log.assessments[state.best]
    return log.assess(log.x(state.best), state.estimate, state.spread)


def compare(log: AssessedLog, state: State, new: int, settings: Settings, tol: float) -> Verdict:
    """Judge evaluation `new` by its observed values."""
    assert state.best is not None
    problem, old_y, new_y = log.problem, log.y(state.best), log.y(new)
    old_kkt, new_kkt = log.assessments[state.best], log.assessments[new]
    weights = merit.plain_weights(problem, old_y, new_y) if state.weights is None else state.weights
    rounding = merit.rounding(weights, log.x(new), new_y)
    # The gradients stand in for a rough objective, but constraints must hold as they are observed.
    steps = np.array([log.x(state.best), log.x(new)]) - log.x(state.best)
    new_y = new_y.copy()
    new_y[0, 0] = smoothed(steps, np.array([old_y[:1], new_y[:1]]), log.roughness[:1])[1, 0]
    violated = (problem.excess(old_y[:, 0]) != 0) | (problem.excess(new_y[:, 0]) != 0)
    rounding += BAND * float(weights.sum(0) @ (log.roughness[1:] * violated))
    if settings.merit == "lagrangian":
        before, after = (
            merit.paper_merit(problem, log.x(i), log.y(i), settings.rho) for i in (state.best, new)
        )
        fall, ratio = before - after, 0.5  # With no prediction to check, it counts as fair.
    else:
        if state.misses < 4 and _climbs_onto_plateau(log, old_y, new_y, rounding):
            return Verdict(False)
        if state.weights is not None and _strays(log, state.best, new, tol):
            return Verdict(False)
        fall = merit.decrease(problem, weights, old_y, new_y)
        ratio = fall / state.expected if state.expected > 0 else 1.0
    # Where values cannot tell the points apart, or need not, gradients can.
    close = abs(fall) <= rounding
    if min(old_kkt.error, new_kkt.error) <= tol:
        close |= abs(fall) <= tol * merit.sensitivity(problem, weights, old_y)
    if close:
        if max(old_kkt.error, new_kkt.error) <= tol and not old_kkt.settled(tol):
            better = fall > rounding or new_kkt.remaining <= old_kkt.remaining
            return Verdict(better, fall > rounding or new_kkt.remaining < 0.9 * old_kkt.remaining)
        return Verdict(new_kkt.error < old_kkt.error, new_kkt.error < 0.9 * old_kkt.error)
    clear = fall <= 0 or fall > 0.1 * log.roughness[0] or new_kkt.error < 0.5 * old_kkt.error
    return Verdict(fall > 0, bool(clear), ratio)


def _climbs_onto_plateau(log: AssessedLog, old: Array, new: Array, rounding: float) -> bool:
    """Whether the objective rose to where its gradient all but vanishes, and cannot lead back."""
    before, after = (float(np.linalg.norm(log.problem.slopes(y[0]))) for y in (old, new))
    flat = after < 1e-8 * before and after <= 1e-6 * abs(new[0, 0])
    return bool(flat and new[0, 0] - old[0, 0] > rounding)


def _strays(log: AssessedLog, old: int, new: int, tol: float) -> bool:
    """Whether a step adds more to the distance from feasibility than its own length.

    The constraints are then far from the model that chose the merit's weights, and an objective
    that falls steeply outside the feasible set would lure the run away.
    """
    problem = log.problem
    gaps = [problem.excess(log.y(i)[:, 0]) for i in (old, new)]
    scales = violation_scales(gaps[0], problem.slopes(log.y(old))[1:])
    before, after = (np.abs(gap / scales).max(initial=0.0) for gap in gaps)
    length = np.linalg.norm((log.x(new) - log.x(old)) / problem.unit)
    return bool(after > before + length and log.assessments[new].infeasibility > tol)


def compare_means(log: AssessedLog, state: State, local: LocalModel) -> tuple[State, Verdict]:
    """Under noise, choose the incumbent on the posterior means.

    The last step was the best point of all the data before it, so it wins unless the means now
    put it behind by more than their uncertainty. The verdict is on that step.
    """
    assert state.best is not None
    best, step, verdict = state.best, state.unjudged, Verdict(False)
    mean, spread = _estimate(log, local, best)
    if step is not None:
        new, new_spread = _estimate(log, local, step)
        weights = state.weights
        weights = merit.plain_weights(log.problem, mean, new) if weights is None else weights
        fall = merit.decrease(log.problem, weights, mean, new)
        # Over a short step the errors of the two means cancel, and those of the gradients remain.
        blur = np.append(1.0, weights.sum(0)) @ new_spread
        if fall >= -min(blur[0], 2 * np.abs(log.x(step) - log.x(best)) @ blur[1:]):
            best, mean, spread, verdict = (
                step,
                new,
                new_spread,
                Verdict(True, True, float(fall > 0)),
            )
        if fall > 3 * blur[0]:  # Still making progress, however uncertain the gradients are.
            state = replace(state, quiet=0)
    # The model's jitter must not make an estimate less certain than the observation itself.
    stated = log.problem.noise.deviations
    mean, spread = np.where(stated < spread, log.y(best), mean), np.minimum(stated, spread)
    state = replace(state, best=best, estimate=mean, spread=spread, unjudged=None)
    kkt = incumbent_assessment(log, state)
    return replace(state, quiet=state.quiet + (kkt.error <= 2 * kkt.uncertainty)), verdict


def _estimate(log: AssessedLog, local: LocalModel, index: int) -> tuple[Array, Array]:
    """The posterior means and standard deviations of an evaluation's values and gradients."""
    frame, s = local.frame, local.frame.to_s(log.x(index))
    model, noisy = local.model, np.flatnonzero(log.problem.noise.outputs)
    variances = np.zeros((model.num_outputs, len(s) + 1))
    covariances = model.moments(Query(torch.tensor(s[None]), gradients=True), noisy.tolist())[1]
    variances[noisy] = covariances.diagonal(dim1=-1, dim2=-2).numpy()
    spread = frame.to_user(np.sqrt(np.maximum(variances, 0.0)), offset=False)
    return frame.to_user(local.predict(s)), spread
