"""From the optimum of an acquisition function to the point that is asked for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import EPS, Array, require_finite
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search import merit
from botorch_nlc.search.frame import step_unit
from botorch_nlc.search.incumbent import incumbent_assessment
from botorch_nlc.search.state import State
from botorch_nlc.search.strategies import Task, restoring_step
from botorch_nlc.search.trust import with_forecast
from botorch_nlc.termination.kkt import AssessedLog

BINDING = 0.75  # A step beyond this share of the radius was held back by it.
SADDLE_PROBES = (2, 4)  # After this many blocked steps in a row, a random point is tried.
_QUIET = 4  # Steps at the noise level, after which every other one is a probe.


def planned(log: AssessedLog, state: State, task: Task, s: Array, tol: float) -> State:
    """Make the local point `s` the proposal, and note what the model expects of it."""
    local, problem = task.local, log.problem
    s = _nudged(log, task, require_finite(s, "the step"))
    plan = merit.plan_step(local, task.center, s)
    limit = task.region.max_relative_variance
    uncertain = limit is not None and local.relative_variance(s) > 0.9 * limit
    length = float(np.linalg.norm(s - task.center))
    kkt = incumbent_assessment(log, state)
    blocked = kkt.infeasibility > tol + 2 * kkt.uncertainty and _is_blocked(task, s)
    # An acquisition function may have traded feasibility away.
    blocked = blocked and _is_blocked(task, restoring_step(task))

    x, box = local.frame.to_x(s), problem.polytope
    # A step that ends on a bound, up to the inner solver's error, ends exactly there.
    near = 1e-9 * length * local.frame.unit
    x = np.where(x - box.lower < near, box.lower, np.where(box.upper - x < near, box.upper, x))
    scale = local.frame.scale
    state = replace(
        state,
        proposal=box.project(x, problem.unit),
        weights=require_finite(plan.weights, "the merit's weights"),
        multipliers=plan.multipliers[: len(scale) - 1] * scale[0] / scale[1:],
        expected=plan.expected,
        binding=uncertain or length > BINDING * task.region.radius,
        blocked=state.blocked + 1 if blocked else 0,
    )
    return with_forecast(state, local, plan.multipliers)


def _is_blocked(task: Task, s: Array) -> bool:
    """Whether the model expects the step to leave the distance from feasibility as it is."""
    here, there = task.local.predict(task.center), task.local.predict(s)
    gaps = np.array([task.local.limits.excess(y[:, 0]) for y in (here, there)])
    before, after = np.linalg.norm(gaps / violation_scales(gaps[0], here[1:, 1:]), axis=1)
    return bool(before - after < 1e-4 * min(before, task.region.radius))


def _nudged(log: AssessedLog, task: Task, s: Array) -> Array:
    """Move, at the first step, the variables that no output depends on to first order.

    They usually start on a plane of symmetry, which gradients never leave, and the best point in
    that plane may be a saddle.
    """
    if len(log.good) > 1 or not task.settings.anchor:
        return s
    box = task.local.polytope
    silent = ~log.problem.slopes(log.y(log.good[0])).any(axis=0) & (np.abs(s) < 1e-6)
    if not silent.any():
        return s
    random = np.random.default_rng(task.seed).choice([-1, 1], len(s))
    sign = np.where(box.upper == -box.lower, random, np.sign(box.upper + box.lower))
    nudge = silent * sign * 0.1 * task.local.radius / np.sqrt(silent.sum())
    return box.project(s + nudge, np.ones(len(s)))


def explored(log: AssessedLog, state: State, settings: Settings, seed: int) -> State:
    """Put a random point in the proposal's place, where the model's step would teach nothing."""
    if state.blocked in SADDLE_PROBES:  # Only a new direction would show a saddle in the violation.
        state = replace(state, radius=max(state.radius, settings.initial_radius))
        length = state.radius
    elif state.quiet >= _QUIET and len(log) % 2 and log.problem.noise.has_exact_values:
        # Exact values at points well apart tell more than noisy gradients at one point.
        length = 0.1 * settings.initial_radius
    elif state.proposal is None or state.proposal in log:
        length = 0.1 * min(state.radius, 1.0)
    else:
        return state
    assert state.best is not None
    rng, best = np.random.default_rng(seed), log.x(state.best)
    box, unit = log.problem.polytope, step_unit(log, settings)
    for _ in range(60):
        step = rng.normal(size=len(best)) * (
            length * unit / len(best) ** 0.5 + 4 * EPS * np.abs(best)
        )
        inside = (box.lower <= best + step) & (best + step <= box.upper)
        x = box.project(best + np.where(inside, step, -step), log.problem.unit)
        if x not in log:
            break
        length *= 1.5
    return replace(state, proposal=x, weights=None, expected=0.0, binding=False, contrast=None)
