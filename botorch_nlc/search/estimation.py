"""Which points get an estimate of the derivatives that they lack, and so may be the incumbent."""

from __future__ import annotations

from botorch_nlc.search.priors.guidance import prior_use
from botorch_nlc.search.state import Phase, State
from botorch_nlc.termination.assessed_log import AssessedLog


def suits_survey(log: AssessedLog, state: State, new: int) -> bool:
    """Return whether the first derivatives should be measured at evaluation `new`.

    That is the first point that lacks some, or a later one that is better and is no probe.
    """
    if new not in log.partial or not log.admits(log.x(new)) or not log.problem.can_infer:
        return False
    if state.phase == Phase.START:
        return not log.complete
    if log.evaluations[new].companion:
        return False
    return prior_use(state).is_restart or _rank(log, new) < _rank(log, state.best.index)


def _rank(log: AssessedLog, i: int) -> tuple[float, float]:
    return log.violation(i), log.objective(i)


def deserves_estimate(log: AssessedLog, state: State, new: int, *, is_trial: bool) -> bool:
    """Return whether evaluation `new` lacks derivatives, and should be judged all the same.

    Where gradients are the rule, a point without them must look better by its values.
    """
    if new not in log.partial or log.evaluations[new].companion or state.phase == Phase.NOISE:
        return False
    if not log.problem.can_infer:
        return False
    if state.phase == Phase.INFERENCE:
        return True
    if is_trial:
        return state.merit is None or lowers_merit(log, state, new)
    best = state.best.index
    return log.objective(new) < log.objective(best) and log.violation(new) <= log.violation(best)


def lowers_merit(log: AssessedLog, state: State, new: int) -> bool:
    """Return whether evaluation `new` beats the incumbent, by the merit of the last step."""
    if state.merit is None:
        return False
    incumbent = log.functions(state.best.index)
    return state.merit.reduction(log.problem, incumbent, log.functions(new)) > 0


def needs_inference(log: AssessedLog, state: State) -> bool:
    """Return whether the incumbent lacks a gradient that matters.

    That of a constraint which seemed idle does, once the constraint gets a multiplier.
    """
    best = state.best.index
    is_missing = ~log.has_gradient(best)[1:]
    fitted = log.assessments[best].multipliers[: len(is_missing)]
    return best in log.estimated or bool((is_missing & (fitted != 0)).any())
