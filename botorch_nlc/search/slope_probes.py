"""Probes in a step's place, where the derivatives that are inferred could change that step.

A step on the posterior means is as good as predicted on average, and its value teaches something
too. So the run probes only while one probe would remove an error that, over the step's length, is
as large as the step's whole gain. This is a form of Carter's (1991) condition on inexact gradients.

In many directions, no one probe removes much, and the steps alone would never determine the
curvature. There a step may be in doubt although no probe goes before it. If it is rejected, probes
remove that doubt, and the radius is kept, as in the geometry step of Powell's methods.

Probes count as companions: they feed the inference, and are never judged as steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import Array, Mask, row_norms
from botorch_nlc.problem.inference import Inference, Share, equality_normals
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.probing import (
    ProbeChoice,
    projected_axes,
    spanning_probes,
    tangent_projector,
)
from botorch_nlc.search.state import State
from botorch_nlc.search.task import Task
from botorch_nlc.termination.doubts import FEW_DIRECTIONS

# Once a probe is worth its price, so are others down to this fraction of that. Probes teach most
# while the incumbent stays where it is.
_FURTHER_FRACTION = 0.3
# A step is in doubt if the gradient's whole error is this fraction of the slope that it expects. So
# is a constraint whose gradient errs by this fraction of its size.
_DOUBTFUL_FRACTION = 0.5
# Where there are many directions and more than this fraction of them would be probed, all are.
# That costs little more, and a gradient that is wholly measured teaches the curvature too.
_COMPLETING_FRACTION = 0.5
# A variance that was fitted to few points is too small. It is raised by this over their number.
_INFLATION = 10.0
# A variable stays on its bound, unprobed, while its multiplier is this many standard deviations.
_HELD_STDS = 5.0
# A probe's length, as a fraction of the step's; and at least this one of the way from the start.
_PROBE_FRACTION = 1e-3
_LEAST_FRACTION = 1e-7


@dataclass(frozen=True)
class SlopeProbes:
    """The probes since the last step.

    Attributes:
        points: The latest that were chosen, as rows. Those that the log lacks are yet to come.
        spent: How many have been chosen in all.
        is_step_in_doubt: Once the step has taken their place, whether it is.
    """

    points: Array
    spent: int = 0
    is_step_in_doubt: bool = False


def is_step_in_doubt(state: State) -> bool:
    """Return whether the errors of the gradients could account for the last step's outcome."""
    probes = state.recall(SlopeProbes)
    return probes is not None and probes.is_step_in_doubt


def waiting_probes(log: Log, state: State) -> list[Array]:
    """Return the probes that have been chosen, and not yet evaluated."""
    probes = state.recall(SlopeProbes)
    return [] if probes is None else [x for x in probes.points if not log.has_answered(x)]


def is_probing(state: State) -> bool:
    """Return whether the trial point is a probe."""
    probes = state.recall(SlopeProbes)
    points = () if probes is None or state.trial is None else probes.points
    return any(np.array_equal(x, state.trial) for x in points)  # type: ignore[arg-type]


def with_probes(state: State, points: Sequence[Array]) -> State:
    """Return the state with these probes as its next points."""
    probes = SlopeProbes(np.array(points), _spent(state) + len(points))
    return replace(state, trial=points[0]).remember(probes)


def _spent(state: State) -> int:
    probes = state.recall(SlopeProbes)
    return 0 if probes is None else probes.spent


class StepCheck(NamedTuple):
    """The probes that should go before a planned step, and whether it is in doubt without them."""

    probes: list[Array]
    is_in_doubt: bool = False


def probes_for_step(inference: Inference, planned: State, task: Task) -> StepCheck:
    """Hold a planned step's gain against the errors of the gradients that it rests on."""
    assert planned.trial is not None and planned.merit is not None
    log = inference.log
    problem = log.problem
    local = task.local
    k = problem.num_constraints
    there = local.predict(planned.trial)
    multipliers = local.subproblem_multipliers(there)

    step = inference.steps_to(planned.trial)
    length = max(float(np.linalg.norm(step)), _least_length(inference))
    if not _spent(planned) and (unseen := _in_unseen_directions(inference, length)):
        return StepCheck(unseen)
    slope = max(planned.merit.predicted_reduction, 0.0) / length

    # The merit weighs the constraints that the step meets, or that it has to.
    matters = (multipliers[:k] != 0) | (there.excess != 0) | (local.here.excess != 0)
    weights = np.abs(multipliers[:k]) + planned.merit.l2_weights * matters
    shares = _shares(inference, np.maximum(weights, _least_weights(inference, slope) * matters))
    if not shares:
        return StepCheck([])

    stds = np.sqrt(sum(v * (fit.gradient_root**2).sum(axis=1) for fit, v in shares))
    lengths = (inference.x_scale / local.semiaxes)[problem.free]
    is_held = (step == 0) & (np.abs(multipliers[-len(step) :]) * lengths > _HELD_STDS * stds)
    choice = _choice(inference, shares, is_held, _PROBE_FRACTION * length)
    n = len(choice.directions)
    is_in_doubt = n > FEW_DIRECTIONS and choice.total_std > _DOUBTFUL_FRACTION * slope
    first_gain = slope
    least_gain = _FURTHER_FRACTION * slope
    if is_in_doubt and planned.counts.rejected:
        first_gain = least_gain = least_gain / np.sqrt(n)
    most = int(inference.lacking_variables.sum()) + 1 - _spent(planned)
    probes = choice.best(first_gain=first_gain, least_gain=least_gain, most=most)
    if n > FEW_DIRECTIONS and len(probes) > _COMPLETING_FRACTION * n and not _spent(planned):
        probes = choice.best(first_gain=0.0, least_gain=0.0, most=min(most, n))
    return StepCheck(probes, is_in_doubt)


def _least_weights(inference: Inference, slope: float) -> Array:
    """Return the least weight that each constraint gets when probes are chosen.

    A constraint whose inferred gradient is far too steep gets a small multiplier, which would hide
    the error. At this weight, an error of `_DOUBTFUL_FRACTION` of its gradient counts as much as
    the `slope` that the step expects of the merit, and so calls for a probe.
    """
    log = inference.log
    jacobian = log.functions(inference.center).constraint_jacobian
    doubtful = _DOUBTFUL_FRACTION * row_norms(log.problem.scaled(jacobian, inference.x_scale))
    return np.divide(slope, doubtful, out=np.zeros(len(doubtful)), where=doubtful > 0)


def _in_unseen_directions(inference: Inference, step_length: float) -> list[Array]:
    """Return a new survey, as far as the first was so long that the inference has dropped it."""
    log = inference.log
    has_dropped_probes = any(map(log.is_probe, inference.too_far))
    if not (has_dropped_probes and inference.needs_probes.any()):
        return []
    is_known = ~inference.lacking_variables
    normals = equality_normals(log, inference.center, inference.x_scale)
    probes = [i for i in inference.neighbours if log.evaluations[i].companion]
    steps = inference.steps_to(log.points(probes))
    return spanning_probes(
        log,
        inference.x,
        inference.x_scale,
        projector=tangent_projector(normals, is_known),
        seen=steps / row_norms(steps)[:, None],
        length=_PROBE_FRACTION * step_length,
    )


def probes_for_batch(
    inference: Inference, state: State, multipliers: Array, count: int
) -> list[Array]:
    """Return probes for workers that would otherwise idle, the most useful first.

    They go around the trial point if that is a step, whose gradient will be wanted next.
    """
    assert state.trial is not None
    shares = _shares(inference, np.abs(multipliers))
    step = inference.steps_to(state.trial)
    length = float(np.linalg.norm(step)) * (1.0 if is_probing(state) else _PROBE_FRACTION)
    choice = _choice(inference, shares, np.zeros(len(step), dtype=bool), length)
    if is_probing(state):
        return choice.best(first_gain=0.0, least_gain=0.0, most=count)
    return choice.around(state.trial, count)


def _shares(inference: Inference, constraint_weights: Array) -> list[Share]:
    """Return the parts of the merit that only probes can make more certain."""
    weights = inference.log.output_sizes(inference.center, constraint_weights)
    return [
        Share(fit, variance * (1 + _INFLATION / max(fit.degrees_of_freedom, 1)))
        for fit, variance in inference.shares(weights * inference.needs_probes)
    ]


def _choice(inference: Inference, shares: list[Share], is_held: Mask, length: float) -> ProbeChoice:
    normals = equality_normals(inference.log, inference.center, inference.x_scale)
    projector = tangent_projector(normals, is_held)
    return ProbeChoice(
        inference=inference,
        shares=shares,
        measure=projector,
        directions=projected_axes(projector, inference.lacking_variables),
        length=max(length, _least_length(inference)),
    )


def _least_length(inference: Inference) -> float:
    return _LEAST_FRACTION * (min(inference.way, 1.0) or inference.radius)
