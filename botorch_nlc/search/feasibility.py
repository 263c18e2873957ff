"""What the model expects a step to do to the constraints' violation."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.search.strategies import Task


def _violations(task: Task, s: Array) -> tuple[Array, Array, Array]:
    """Signed distances to the constraints, before and after the step, and their Jacobian before."""
    local = task.local
    here, there = local.predict(task.center), local.predict(s)
    gap, jacobian = local.limits.excess(here[:, 0]), here[1:, 1:]
    scales = violation_scales(gap, jacobian)
    after = local.limits.excess(there[:, 0]) / scales
    return gap / scales, after, jacobian * ((gap != 0) / scales)[:, None]


def is_blocked(task: Task, s: Array) -> bool:
    """Whether the model expects the step to leave the violation as it is."""
    before, after = (float(np.linalg.norm(part)) for part in _violations(task, s)[:2])
    return before - after < 1e-4 * min(before, task.region.radius)


def lengthened(task: Task, s: Array) -> Array:
    """Take a step that is expected to end infeasible as far as the tangent planes suggest.

    A GP expects a violation that decays, as 1/x does, to bottom out just beyond its data.
    """
    before, after, jacobian = _violations(task, s)
    step = s - task.center
    slope = jacobian @ step
    if not (np.linalg.norm(after) > 0.1 * np.linalg.norm(before) and slope @ before < 0):
        return s
    room = 0.8 * task.region.radius / np.linalg.norm(step)
    return task.center + max(min(-(slope @ before) / (slope @ slope), room), 1.0) * step
