"""Which evaluation is the best so far."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from botorch_nlc._arrays import Array
from botorch_nlc.loop import merit
from botorch_nlc.loop.history import Log
from botorch_nlc.loop.local_model import LocalModel
from botorch_nlc.loop.optimality import Assessment, assess
from botorch_nlc.loop.settings import Settings
from botorch_nlc.loop.state import State

_PLATEAU = 1e-8  # The fall in the objective's gradient, over one step, that marks a plateau.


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


def incumbent_assessment(log: Log, state: State) -> Assessment:
    """The KKT conditions at the incumbent: as observed, or under noise on the posterior means."""
    assert state.best is not None
    if state.estimate is None:
        return log.assessments[state.best]
    return assess(log.problem, log.x(state.best), state.estimate, log.steepest, spread=state.spread)


def compare(log: Log, state: State, new: int, settings: Settings, tol: float) -> Verdict:
    """Judge evaluation `new` by its observed values."""
    assert state.best is not None
    problem, old_y, new_y = log.problem, log.y(state.best), log.y(new)
    old_kkt, new_kkt = log.assessments[state.best], log.assessments[new]
    weights = merit.plain_weights(problem, old_y, new_y) if state.weights is None else state.weights
    rounding = merit.rounding(weights, log.x(new), new_y)
    if settings.merit == "lagrangian":
        before, after = (
            merit.paper_merit(problem, log.x(i), log.y(i), settings.rho) for i in (state.best, new)
        )
        fall, ratio = before - after, 1.0
    else:
        old_slope, new_slope = (np.linalg.norm(problem.slopes(y[0])) for y in (old_y, new_y))
        plateau = new_y[0, 0] - old_y[0, 0] > rounding and new_slope < _PLATEAU * old_slope
        if plateau and state.misses < 4:  # No gradient would lead back from there.
            return Verdict(False)
        fall = merit.decrease(problem, weights, old_y, new_y)
        ratio = fall / state.expected if state.expected > 0 else 1.0
    # Where values cannot tell the points apart, or need not, gradients can.
    close = abs(fall) <= rounding
    if min(old_kkt.error, new_kkt.error) <= tol:
        close |= abs(fall) <= tol * merit.sensitivity(problem, weights, old_y)
    if close:
        better = new_kkt.error < old_kkt.error or (new_kkt.error <= tol and not old_kkt.cancelled)
        return Verdict(better, new_kkt.error < 0.9 * old_kkt.error)
    return Verdict(fall > 0, True, ratio)


def compare_means(log: Log, state: State, local: LocalModel) -> tuple[State, Verdict]:
    """Under noise, choose the incumbent on the posterior means.

    The last step was the best point of all the data before it, so it wins unless the means now
    put it behind by more than their uncertainty. The verdict is on that step.
    """
    problem, frame = log.problem, local.frame
    points = {i: frame.to_s(log.x(i)) for i in local.region if problem.admits(log.x(i))}
    means = {i: frame.to_user(local.predict(s)) for i, s in points.items()}
    old = means[local.region[0]]
    weights = merit.plain_weights(problem, old, old) if state.weights is None else state.weights
    falls = {i: merit.decrease(problem, weights, old, y) for i, y in means.items()}
    best, step = max(falls, key=falls.__getitem__), state.unjudged
    spread = _spread(
        log, local, points.get(step, points[best]) if step is not None else points[best]
    )
    verdict = Verdict(False)
    if step in falls:
        doubt = spread[0, 0] + weights.sum(0) @ spread[1:, 0]
        doubt = min(
            doubt,
            2 * np.abs(log.x(step) - log.x(best)) @ (np.append(1, weights.sum(0)) @ spread[:, 1:]),
        )
        if falls[step] >= falls[best] - doubt:
            best, verdict = step, Verdict(True, True, 1.0 if falls[step] > 0 else 0.0)
        else:
            spread = _spread(log, local, points[best])
    state = replace(state, best=best, estimate=means[best], spread=spread, unjudged=None)
    kkt = incumbent_assessment(log, state)
    return replace(state, quiet=state.quiet + (kkt.error <= 2 * kkt.uncertainty)), verdict


def _spread(log: Log, local: LocalModel, s: Array) -> Array:
    """The posterior standard deviations of the noisy outputs and their gradients."""
    model, noisy = local.model, np.flatnonzero(log.problem.noise.outputs)
    query = model._query(torch.tensor(s[None]), gradients=True)
    variances = np.zeros((model.num_outputs, len(s) + 1))
    variances[noisy] = model._moments(query, noisy.tolist())[1].diagonal(dim1=-1, dim2=-2).numpy()
    return local.frame.to_user(np.sqrt(np.maximum(variances, 0.0)), offset=False)
