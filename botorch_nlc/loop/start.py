"""Where a run begins: at the optimum of its coarse model, at `x0`, or failing those beside `x0`."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.errors import FailedStartError
from botorch_nlc.loop.pending import Pending
from botorch_nlc.problem.size import MOST_INFERRED_VARIABLES
from botorch_nlc.search.batch import companions
from botorch_nlc.search.priors.guidance import prior_use, with_restart
from botorch_nlc.search.priors.sources import Coarse
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.search.strategies import strategy_for
from botorch_nlc.termination.assessed_log import AssessedLog
from botorch_nlc.termination.status import Status

logger = logging.getLogger("botorch_nlc")

_TRIES = 3  # Points beside a start that failed.
# The coarse problem is solved only roughly, since the simulation will move its optimum anyway.
_COARSE_TOL = 1e-3
_COARSE_CALLS = 100
_HOPELESS = Status.UNBOUNDED, Status.INFEASIBLE


class OutOfTimeError(Exception):
    """The time ran out while the coarse problem was solved. The next try reuses its calls."""


def coarse_optimum(stepper: Stepper, coarse: Coarse, deadline: float) -> Array | None:
    """Solve the coarse problem roughly, if the model states all of it and it has an answer."""
    problem = replace(stepper.log.problem, noise=stepper.log.problem.noise.silenced())
    coarse.visit(problem.start)
    if not coarse.log.complete:
        return None
    needed = problem.used_outputs(len(coarse.is_silent))
    if coarse.is_silent[needed].any():
        return None
    log = AssessedLog(problem)
    tol = max(stepper.tol, _COARSE_TOL)
    strategy = strategy_for("strong", stepper.method.model.settings)
    method = replace(stepper.method.without_priors(), strategy=strategy)
    inner = Stepper(log=log, method=method, tol=tol, acceptable=tol, seed=stepper.seed)
    state = inner.initial_state()
    while inner.status(state) == Status.RUNNING and len(log) < _COARSE_CALLS:
        state = inner.propose(state)
        x = state.trial
        if x is None or x in log:
            break
        is_new = x.tobytes() not in coarse.calls
        coarse.visit(x)
        evaluation = next(e for e in reversed(coarse.log.evaluations) if np.array_equal(e.x, x))
        state = inner.tell(state, evaluation)
        if time.monotonic() > deadline and is_new:
            raise OutOfTimeError
    hopeless = state.incumbent is None or inner.status(state) in _HOPELESS
    return None if hopeless else log.x(state.best.index)


class Start:
    """First the start; then, if it fails in a batch, a few points beside it.

    A coarse model's optimum goes before all of them.

    Attributes:
        retry: Whether the start is to be asked for although it has been told.
        first: Whether it goes before the coarse optimum.
        deadline: On `time.monotonic`, for solving the coarse problem.
    """

    def __init__(self, stepper: Stepper, first: bool = False) -> None:
        self._stepper, self._log = stepper, stepper.log
        self.retry, self._since, self.first, self.deadline = False, 0, first, np.inf

    @cached_property
    def _lead(self) -> Array | None:
        """The coarse optimum. With an earlier run as well, the start is the better guess."""
        priors = self._stepper.method.priors
        if priors.coarse is None:
            return None
        if priors.earlier is not None:
            priors.coarse.visit(self._log.problem.start)  # A malformed one costs no evaluation.
            return None
        return coarse_optimum(self._stepper, priors.coarse, self.deadline)

    def detour(self, state: State) -> State | None:
        """The state that tries the coarse optimum, if another point has come before it."""
        due = not prior_use(state).adopted and self._log.rounds <= 1
        if not due or self._lead is None or self._lead in self._log:
            return None
        return with_restart(state, self._lead)

    def renew(self) -> None:
        """Forget the tries so far."""
        self.retry, self._since = True, len(self._log)

    @property
    def tried(self) -> bool:
        """Whether the start has had its turn."""
        return self._log.problem.start in self._log and not self.retry

    def point(self, state: State, pending: Pending) -> Array:
        """The next point to try."""
        start = self._log.problem.start
        if not (self.first or len(self._log)) and self._lead is not None:
            return self._lead
        if not self.tried:
            return start
        near = companions(self._stepper, replace(state, trial=start), pending.points, 1)
        if not len(near):
            raise self._error()
        return near[0]

    def require_hope(self, pending: Pending, *, spent: bool = False) -> None:
        """Raise `FailedStartError` if there is nothing left to try, or the budget is `spent`."""
        if not self.tried or (self._log.problem.start in pending and not spent):
            return
        tries = sum(evaluation.companion for evaluation in self._log.evaluations[self._since :])
        hope = any(ticket.companion for ticket in pending.tickets)
        if spent or tries >= _TRIES or not hope:
            raise self._error()

    def _error(self) -> FailedStartError:
        if self._log.partial and not self._log.problem.can_infer:
            return FailedStartError(
                "The jacobian at the start x0 lacks derivatives, and in over "
                f"{MOST_INFERRED_VARIABLES} variables they cannot be inferred from values. "
                "Tell that point again with all of them."
            )
        reasons = (evaluation.reason for evaluation in self._log.evaluations if evaluation.reason)
        return FailedStartError.because(next(reasons, "NaN or infinity"))
