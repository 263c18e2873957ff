"""How the trust regions follow the verdicts on the steps."""

from __future__ import annotations

from dataclasses import replace

from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.incumbent import Verdict
from botorch_nlc.search.state import State

_GROW, _LEAP, _SHRINK = 2.0, 4.0, 0.5  # The next radius, as a multiple of the step.
_FIRST_CUT = 0.1  # The share of the radius that outlasts one rejected step, however short.
_BEYOND = 1.5  # The same, for a companion that has won its round.
_SHORT_OF = 0.9  # The same, where the values were good and only the gradients are missing.


def after_failure(state: State, length: float, promising: bool = False) -> State:
    """Back off from a step of this length that gave no gradients, or nothing at all."""
    radius = (_SHORT_OF if promising else _SHRINK) * length or state.radius
    return replace(state, radius=radius, idle=state.idle + 1)


def after_companion(state: State, length: float) -> State:
    """Make room for steps as long as the one to a companion that beat the incumbent."""
    return replace(state, radius=max(state.radius, _BEYOND * length))


def resized(state: State, verdict: Verdict, length: float, settings: Settings) -> State:
    """Count a judged step of this length, and adapt the trust regions to it."""
    misses = 0 if verdict.better else state.misses + 1
    idle = 0 if verdict.better and verdict.clear else state.idle + 1
    radius, variance, factor = state.radius, state.variance, 1.0
    if verdict.better and state.binding and verdict.ratio > 0.1:
        growth = _LEAP if abs(verdict.ratio - 1) < 0.25 else _GROW
        radius, factor = max(radius, growth * length), 2.0
    elif verdict.better:  # The radius sets the local units, so it follows short steps down.
        radius = min(radius, max(1e3 * length, 0.1 * radius))
    elif misses % settings.patience == 0 and length > 0:
        least = radius * (_FIRST_CUT if misses == 1 else 1e-3)
        radius, factor = max(_SHRINK * length, least), 0.5
    if variance is not None and (first := settings.max_relative_variance) is not None:
        variance = min(max(variance * factor, first / 16), first * 4)
    return replace(state, misses=misses, idle=idle, radius=radius, variance=variance)
