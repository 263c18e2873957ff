"""Kinks, across which no smooth model holds.

Where one holds the minimum, a cutting plane keeps the step on the incumbent's side, as in a bundle
method, and the other variables go on along it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import Array
from botorch_nlc.linalg.multipliers import tangential
from botorch_nlc.linalg.products import stacked, times_columns
from botorch_nlc.optim.region import Cuts, StepRegion
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.state import State
from botorch_nlc.termination.assessed_log import AssessedLog

# The nearest points among which kinks are sought: enough for both sides of a few.
_BUNDLE_SIZE = 12
# Two gradients are on the same side of a jump if they differ by less than this fraction of it.
_SAME_SIDE = 0.2
# Each side must stay level to a point that is this many times the pair's own gap further out.
_LEVEL_GAPS = 2
# A bend is smooth if a point within it has between this fraction of the jump and one less that.
_MIDWAY = 0.1
# A jump needs this fraction of its length along the active constraints and the other cuts.
_LEAST_TANGENTIAL = 0.2
# A step across a kink goes this fraction of the way to the nearest point beyond it.
_CROSSING_FRACTION = 0.05


class Kinks(Safeguard):
    """Looks for kinks after a rejected step, and cuts the trust region at them.

    The normal of each cut is the jump in the Lagrangian's gradient.
    """

    memory = Cuts
    works_on_estimates = False  # Those are smooth.
    works_under_noise = False  # Noisy gradients jump everywhere.

    def restrict(self, log: AssessedLog, state: State, region: StepRegion) -> StepRegion:
        return replace(region, cuts=state.recall(Cuts))

    def excludes(self, log: AssessedLog, state: State, region: StepRegion, i: int) -> bool:
        """Leave out a point whose gradient has made over half of any jump."""
        if region.cuts is None:
            return False
        multipliers = state.multipliers(log)
        at_best = log.functions(state.best.index).lagrangian_gradient(multipliers)
        change = (log.functions(i).lagrangian_gradient(multipliers) - at_best) * region.x_scale
        jumps = region.cuts.normals * region.x_scale
        return bool((jumps @ change > (jumps**2).sum(axis=1) / 2).any())

    def learn(self, log: AssessedLog, state: State, old: int, new: int, tol: float) -> State:
        if not state.counts.rejected and state.recall(Cuts) is None:
            return state
        cuts = find_cuts(log, state.best.index, state.multipliers(log), state.metric.x_scale)
        return state.forget(Cuts) if cuts is None else state.remember(cuts)


def find_cuts(log: AssessedLog, best: int, multipliers: Array, x_scale: Array) -> Cuts | None:
    """Return the cuts at the kinks of the Lagrangian on which its minimum near `best` lies."""
    center = log.x(best)
    bundle = _Bundle(log, center, multipliers, x_scale)
    rows = log.problem.step_limits(center, log.functions(best)).rows
    is_binding = log.assessments[best].multipliers != 0
    binding_rows, binding_bounds = np.split(is_binding, [rows.shape[0]])
    normals = times_columns(rows[binding_rows], x_scale)
    jumps: list[Array] = []
    offsets: list[float] = []
    for near, far in bundle.pairs():
        if not bundle.has_kink_between(near, far):
            continue
        jump = bundle.gradients[far] - bundle.gradients[near]
        earlier = np.reshape(jumps, (-1, len(center)))
        across = tangential(jump, stacked(normals, earlier), binding_bounds)
        is_new = across @ across >= _LEAST_TANGENTIAL**2 * (jump @ jump)
        # The minimum lies on the kink if the slope across it changes sign there.
        holds_minimum = bundle.gradients[0] @ across < 0 < (bundle.gradients[0] + jump) @ across
        if is_new and holds_minimum:
            jumps.append(jump)
            offsets.append(bundle.offset_of_cut(near, far))
    if not jumps:
        return None
    unscaled = np.array(jumps) / x_scale
    return Cuts(normals=unscaled, limits=unscaled @ center + offsets)


class _Bundle:
    """The Lagrangian at the incumbent and then its nearest points, in scaled variables."""

    def __init__(self, log: AssessedLog, center: Array, multipliers: Array, x_scale: Array) -> None:
        indices, self._distances = log.nearest(center, x_scale, _BUNDLE_SIZE)
        self._steps = (log.points(indices) - center) / x_scale
        self._values = np.array([log.functions(i).lagrangian(multipliers) for i in indices])
        gradients = np.array([log.functions(i).lagrangian_gradient(multipliers) for i in indices])
        self.gradients = gradients * x_scale * log.problem.free
        self._gradient_gaps = cdist(self.gradients, self.gradients)

    def pairs(self) -> list[list[int]]:
        """Return all ordered pairs, first those nearest to each other and to the incumbent."""
        perimeters = cdist(self._steps, self._steps) + self._distances + self._distances[:, None]
        order = np.unravel_index(perimeters.argsort(axis=None), perimeters.shape)
        return np.column_stack(order).tolist()

    def _jumped(self, near: int, far: int) -> Array:
        """Return the fraction of the jump from `near` to `far` that each gradient has made."""
        jump = self.gradients[far] - self.gradients[near]
        return (self.gradients - self.gradients[near]) @ jump / (jump @ jump)

    def has_kink_between(self, near: int, far: int) -> bool:
        """Return whether a convex kink parts two points, with the incumbent on the near side.

        The gradient then jumps between them, and further out on either side it stays level.
        """
        jump = self.gradients[far] - self.gradients[near]
        positions = (self._steps - self._steps[near]) @ jump
        gap = positions[far]
        if not gap > 0:
            return False
        is_level = self._gradient_gaps < _SAME_SIDE * self._gradient_gaps[near, far]
        is_level_before = (is_level[near] & (positions < -_LEVEL_GAPS * gap)).any()
        is_level_beyond = (is_level[far] & (positions > (1 + _LEVEL_GAPS) * gap)).any()
        if not (is_level_before and is_level_beyond):
            return False
        jumped = self._jumped(near, far)
        is_between = (positions > 0) & (positions < gap)
        is_smooth = (is_between & (jumped > _MIDWAY) & (jumped < 1 - _MIDWAY)).any()
        return bool(jumped[0] <= 0.5 and not is_smooth)

    def offset_of_cut(self, near: int, far: int) -> float:
        """Return `b` in the cut `jump' s <= b`, where the tangent planes of the two points meet."""
        intercepts = self._values - (self.gradients * self._steps).sum(axis=1)
        offset = max(float(intercepts[near] - intercepts[far]), 0.0)
        # Once the steps are far shorter than the way to the other side, the next one may cross.
        crossing = _CROSSING_FRACTION * self._distances[self._jumped(near, far) > 0.5].min()
        if self._distances[1] < crossing:
            offset += crossing * self._gradient_gaps[near, far]
        return offset
