"""A start near a KKT point, which a first step of the usual length would waste.

Near such a point the constraints absorb nearly all of the objective's gradient. So the first radius
is at most the projected gradient step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc.optim import Enforcement
from botorch_nlc.search.acceptance.verdict import Verdict
from botorch_nlc.search.probes import projected_gradient_length
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.state import State
from botorch_nlc.termination.assessed_log import AssessedLog

# The first radius is shortened by at most this factor, which one good step can undo.
MAX_SHORTENING = 1e3
# The gradient step is this many first radii long. Over that the slope is taken to vanish.
_GRADIENT_STEP_RADII = 3.0


@dataclass(frozen=True)
class ShortFirstStep(Safeguard):
    """Shortens the first radius, and restores it if the first step shows that to be wrong.

    Attributes:
        usual_radius: The first radius of the settings.
    """

    usual_radius: float

    def begin(self, log: AssessedLog, state: State) -> State:
        radius = state.size.radius
        unprojected = _GRADIENT_STEP_RADII * radius
        x_scale = unprojected * state.metric.x_scale
        projected = unprojected * projected_gradient_length(log, state.best.index, x_scale)
        # That step may be all for feasibility, on which only a part of the radius may be spent.
        needed = projected / Enforcement.immediate().reach
        return state.with_radius(min(max(needed, radius / MAX_SHORTENING), radius))

    def resize(
        self, log: AssessedLog, state: State, trial: int, verdict: Verdict, length: float
    ) -> State:
        """After a first step that the radius held back, reach for the minimum of a parabola."""
        is_first_step = sum(not log.evaluations[i].companion for i in log.complete[1:]) == 1
        was_held_back = verdict.accepted and state.size.was_binding
        if not (is_first_step and was_held_back) or verdict.ratio is None:
            return state
        # The first model is linear. On a parabola, its ratio is `1 - length / (2 to_minimum)`.
        to_minimum = length / max(2 * abs(1 - verdict.ratio), 1 / MAX_SHORTENING)
        # No further, though, than if each variable went as far as a single one might have.
        problem = log.problem
        longest = self.usual_radius / problem.unit_step * np.sqrt(problem.free.sum())
        return replace(state, size=state.size.at_least(min(to_minimum, float(longest))))
