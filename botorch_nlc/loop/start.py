"""What to ask for until some evaluation has given gradients to follow."""

from __future__ import annotations

from dataclasses import replace

from botorch_nlc._arrays import Array
from botorch_nlc.errors import FailedStartError
from botorch_nlc.loop.pending import Pending
from botorch_nlc.search.batch import companions
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper

_TRIES = 3  # Points beside a start that gave no gradients.


class Start:
    """First the start; then, if it gave values alone, a few points beside it.

    Attributes:
        retry: Whether the start is to be asked for although it has been told.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._log = stepper, stepper.log
        self.retry, self._since = False, 0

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
        if not self.tried:
            return start
        near = companions(self._stepper, replace(state, proposal=start), pending.points, 1)
        if not len(near):
            raise self._error()
        return near[0]

    def require_hope(self, pending: Pending, *, spent: bool = False) -> None:
        """Raise `FailedStartError` if there is nothing left to try, or the budget is `spent`."""
        if not self.tried or (self._log.problem.start in pending and not spent):
            return
        tries = sum(evaluation.companion for evaluation in self._log.evaluations[self._since :])
        hope = self._log.partial or any(ticket.companion for ticket in pending.tickets)
        if spent or tries >= _TRIES or not hope:
            raise self._error()

    def _error(self) -> FailedStartError:
        reasons = (evaluation.reason for evaluation in self._log.evaluations if evaluation.reason)
        if self._log.partial:
            return FailedStartError.because("neither it nor a point beside it gave every gradient")
        return FailedStartError.because(next(reasons, "NaN or infinity"))
