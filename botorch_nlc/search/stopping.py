"""When a run ends by itself, and with which status."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import EPS
from botorch_nlc.search.incumbent import incumbent_assessment
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.state import State
from botorch_nlc.termination.gradient_check import wrong_gradients
from botorch_nlc.termination.kkt import AssessedLog
from botorch_nlc.termination.status import Status

_MAX_IDLE = 20  # Steps without progress.
_MAX_BLOCKED = 6  # Steps in a row at which the violation cannot be reduced.
_FAR = 1e12  # The distance from the start, in scaled variables, that counts as divergence.


def status_of(log: AssessedLog, state: State, tol: float) -> Status:
    """The status that the run has reached without any limit on its budget or time."""
    if state.best is None:
        return Status.RUNNING
    status = _end(log, state, tol)
    # Wrong gradients can meet the KKT conditions anywhere, so they overrule any other end.
    ending, struggling = status != Status.RUNNING, state.misses >= 6
    if (ending or struggling) and wrong_gradients(log, 2 if ending else 6):
        return Status.BAD_GRADIENT
    return status


def _on_plateau(log: AssessedLog, best: int) -> bool:
    """Whether the objective is quite flat here, and the run has seen lower values or no others."""
    y = log.y(best)
    if not log.problem.free.any() or log.problem.slopes(y[0]).any():
        return False
    return len(log) == 1 or any(log.values(i)[0] < y[0, 0] for i in log.good)


def _end(log: AssessedLog, state: State, tol: float) -> Status:
    assert state.best is not None
    problem, x, kkt = log.problem, log.x(state.best), incumbent_assessment(log, state)
    met = kkt.error + kkt.uncertainty <= tol
    unfitted = state.estimate is None and noise_matters(log, state)
    if met and not (unfitted and any(problem.noise.infer)):
        y = log.y(state.best) if state.estimate is None else state.estimate
        settled = kkt.settled(tol) or log.assess(x, y, state.spread).settled(tol)
        if settled and (state.idle > 2 or not _on_plateau(log, state.best)):
            return Status.CONVERGED
    if unfitted:
        return Status.STALLED if state.idle >= _MAX_IDLE else Status.RUNNING
    if np.abs((x - problem.start) / problem.unit).max() > _FAR:
        return Status.UNBOUNDED
    if state.quiet >= problem.noise.averaging(log.steepest, tol):
        return Status.NOISE
    infeasible = kkt.infeasibility > tol + 2 * kkt.uncertainty
    # With pinned bounds, or as many linear equalities as variables, there is nowhere to go.
    stuck = not problem.free.any() or (state.proposal is not None and state.proposal in log)
    if infeasible and (stuck or state.blocked >= _MAX_BLOCKED):
        return Status.INFEASIBLE
    resolution = EPS * max(float(np.abs(x / problem.unit).max()), 1e-6)
    if stuck or state.idle >= _MAX_IDLE or state.radius < resolution:
        if met and log.assess(x, y, state.spread, lenient=True).settled(tol):
            return Status.CONVERGED
        if infeasible and state.blocked:
            return Status.INFEASIBLE
        return Status.NOISE if state.quiet and kkt.error <= 4 * kkt.uncertainty else Status.STALLED
    return Status.RUNNING
