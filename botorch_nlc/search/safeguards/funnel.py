"""A bound on the violation, which never widens (Gould and Toint, 2010).

The weights of the merit change with each step, so by itself it could cycle, or trade the objective
for a violation without end. The funnel remembers: it narrows when feasibility is what improves.
Under noise it only guides restoration, since trial points are then judged on the means alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import Array, row_norms
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.search.acceptance.comparison import Comparison
from botorch_nlc.search.acceptance.verdict import REJECTED, Verdict
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.slope_probes import is_step_in_doubt
from botorch_nlc.search.state import State
from botorch_nlc.search.task import Task
from botorch_nlc.termination.assessed_log import AssessedLog

# Beyond this fraction of the width, a step that cannot reach feasibility reduces the very measure
# that the funnel bounds, since reducing another might raise this one.
_EDGE_FRACTION = 0.7
# A fall in the violation narrows the funnel if it starts from beyond this fraction of the width.
_RESTORING_FRACTION = 0.1
# The model's error grows with a power of the step between the square and the cube.
_ERROR_POWER = 2.5


@dataclass(frozen=True)
class FunnelBound:
    """The bound `|v / scales| <= width` on the violations `v`.

    The scales are fixed at the start, so that all points are measured alike. They come from the
    `guess` at the lengths, and are chosen again only if that proves wrong.
    """

    scales: Array
    width: float
    guess: Array

    def violation(self, log: AssessedLog, i: int) -> float:
        """Return the violation of evaluation `i`, as the funnel measures it."""
        return float(np.linalg.norm(log.problem.excess(log.constraints(i)) / self.scales))


class Funnel(Safeguard):
    """Rejects the points outside the funnel, and keeps the steps from growing out of it."""

    memory = FunnelBound

    def begin(self, log: AssessedLog, state: State) -> State:
        """Admit twice the first violation, or that which a typical step may cause."""
        problem = log.problem
        start = state.best.index
        functions = log.functions(start)
        limits = [problem.limits.lower, problem.limits.upper]
        gaps = np.nan_to_num(np.abs(functions.constraints - limits).min(axis=0), posinf=0.0)
        slopes = row_norms(problem.scaled(functions.constraint_jacobian, state.metric.x_scale))
        scales = np.maximum(problem.unit_step * slopes, gaps)
        bound = FunnelBound(np.where(scales > 0, scales, 1.0), width=1.0, guess=state.metric.guess)
        width = max(2 * bound.violation(log, start), bound.width)
        return state.remember(replace(bound, width=width))

    def restrict(self, log: AssessedLog, state: State, region: StepRegion) -> StepRegion:
        """Restore feasibility by the funnel's measure, near its edge or once that has failed."""
        bound = state.recall(FunnelBound)
        if bound is None:
            return region
        is_near_edge = bound.violation(log, state.best.index) > _EDGE_FRACTION * bound.width
        if is_near_edge or state.counts.blocked:
            return replace(region, violation_scales=bound.scales)
        return region

    def reconsider(self, state: State, task: Task, x: Array) -> StepRegion | None:
        """Restore by the funnel's measure too, if the model already puts the step outside it."""
        bound = state.recall(FunnelBound)
        region = task.local.region
        if bound is None or region.violation_scales is not None:
            return None
        predicted = np.linalg.norm(task.local.predict(x).excess / bound.scales)
        return replace(region, violation_scales=bound.scales) if predicted > bound.width else None

    def overrule(self, state: State, comparison: Comparison, verdict: Verdict) -> Verdict:
        """Reject a point outside the funnel, unless it is feasible or less violated than before."""
        log = comparison.log
        bound = _bound_of(state)
        allowed = max(bound.width, bound.violation(log, comparison.old))
        is_inside = bound.violation(log, comparison.new) <= allowed
        is_feasible = log.assessments[comparison.new].infeasibility <= comparison.tol
        if not (is_inside or is_feasible):
            return REJECTED
        return replace(verdict, max_growth=self.max_growth(bound, comparison))

    def max_growth(self, bound: FunnelBound, comparison: Comparison) -> float:
        """Return the factor on the step at which the model's error would fill the funnel."""
        planned = comparison.planned
        if planned is None or planned.predicted_excess is None:
            return np.inf
        predicted = float(np.linalg.norm(planned.predicted_excess / bound.scales))
        error = bound.violation(comparison.log, comparison.new) - predicted
        return (bound.width / error) ** (1 / _ERROR_POWER) if error > 0 else np.inf

    def learn(self, log: AssessedLog, state: State, old: int, new: int, tol: float) -> State:
        """Move the width halfway to a new incumbent's violation, unless its objective won."""
        bound = _bound_of(state)
        if not np.array_equal(bound.guess, state.metric.guess):
            return self.begin(log, state)
        if state.best.index != new:
            return state
        before = bound.violation(log, old)
        after = bound.violation(log, new)
        is_restoring = after < before and before > _RESTORING_FRACTION * bound.width
        # On inferred gradients, the many steps that err would narrow it until none had any length.
        is_inside = before <= _RESTORING_FRACTION * bound.width
        if new in log.estimated and (is_inside or is_step_in_doubt(state)):
            return state
        if log.objective(new) < log.objective(old) and not is_restoring:
            return state
        return state.remember(replace(bound, width=min((bound.width + after) / 2, bound.width)))


def _bound_of(state: State) -> FunnelBound:
    bound = state.recall(FunnelBound)
    assert bound is not None
    return bound
