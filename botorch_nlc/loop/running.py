"""One call of `LocalOptimizer.run`: keep the workers busy, and tell each result as it arrives."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.errors import EvaluationError
from botorch_nlc.loop.workers import Pool, Workers, uninterrupted
from botorch_nlc.termination.status import Status

if TYPE_CHECKING:
    from botorch_nlc.loop.optimizer import LocalOptimizer

logger = logging.getLogger("botorch_nlc")


@dataclass
class Scheduler:
    """Drives an optimizer until it is done or a limit is reached.

    Attributes:
        optimizer: What asks and is told.
        workers: What evaluates.
        budget: The most evaluations, earlier ones included.
        deadline: On `time.monotonic`; nothing is begun after it.
        report: Called after each evaluation. It may raise `StopIteration`.
    """

    optimizer: LocalOptimizer
    workers: Workers
    budget: int
    deadline: float
    report: Callable[[], None]
    _stopped: bool = False

    def __call__(self) -> Status | None:
        """Run, and return the limit that ended it, if one did."""
        try:
            return self._loop()
        except Exception as error:
            self._drain(error)
            raise
        finally:
            with uninterrupted():
                self.workers.close()
                self._salvage()

    def _loop(self) -> Status | None:
        optimizer, workers = self.optimizer, self.workers
        # Points that an earlier run or process left out are taken to be lost, and come first.
        lost = [
            x
            for x in optimizer._pending.points[-workers.size :]
            if workers.size > 1 and not any(np.array_equal(x, out) for out in workers.points)
        ]
        while True:
            if workers.finished:
                self._tell()
                self._report()
            elif optimizer.done or self._limit() is not None:
                workers.withdraw()
                if not workers.points or self._abandons():
                    return self._limit()
                workers.wait()
            elif count := self._wanted():
                points, lost = lost[:count] or self._ask(count), []
                for x in points:
                    workers.submit(x)
                if not len(points) and workers.points:
                    workers.wait()
                elif not len(points) and not optimizer.done:
                    return Status.STALLED  # Each point that could be asked for has been.
            elif not workers.finished:
                workers.wait()

    def _limit(self) -> Status | None:
        if self._stopped:
            return Status.STOPPED
        if self.optimizer._state.best is None:  # There would be no result.
            return None
        if len(self.optimizer._log) >= self.budget:
            return Status.BUDGET
        return Status.TIME if time.monotonic() >= self.deadline else None

    def _abandons(self) -> bool:
        """A run that has its answer waits for what is still out, but not beyond `max_time`."""
        if time.monotonic() < self.deadline or not self.optimizer.done:
            return False
        logger.warning("The run has ended; %d evaluations are given up.", len(self.workers.points))
        return True

    def _wanted(self) -> int:
        """The number of points to submit now."""
        optimizer, room = self.optimizer, self.workers.room()
        log, out = optimizer._log, len(self.workers.points)
        left = self.budget - len(log) - out
        if optimizer._state.best is None and not out:
            optimizer._start.require_hope(optimizer._pending, spent=left <= 0)
            left = max(left, 1)
        elif optimizer._state.best is None and optimizer._start.tried:
            return 0  # One of those that are out may yet stand in for the start.
        return max(min(room, left), 0)

    def _ask(self, count: int) -> list[Array]:
        optimizer = self.optimizer
        if self.workers.size > 1:
            return list(optimizer.ask(count))
        x = optimizer.ask()
        return [x] if optimizer._state.best is None or x not in optimizer._log else []

    def _tell(self) -> None:
        with uninterrupted():
            outcome = self.workers.finished.popleft()
            try:
                answer = self.workers.unpack(outcome)
            except EvaluationError as error:
                self.optimizer.tell_failure(outcome.x, reason=str(error))
                return
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"simulate must return (values, jacobian), got {answer!r:.80}.")
            self.optimizer.tell(outcome.x, *answer)

    def _report(self) -> None:
        if self.optimizer._state.best is not None and not self._stopped:
            try:
                self.report()
            except StopIteration:
                self._stopped = True

    def _salvage(self) -> None:
        """Tell what has finished, when another exception is already on its way to the caller."""
        while self.workers.finished:
            try:
                self._tell()
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                logger.debug("An evaluation gave nothing to keep: %r", error)

    def _drain(self, error: Exception) -> None:
        """Before an error ends the run, collect the evaluations that are being paid for."""
        self.workers.withdraw()
        self._salvage()
        if isinstance(self.workers, Pool) and (count := len(self.workers.points)):
            logger.warning("%r ends the run, once %d running evaluations are in.", error, count)
        while self.workers.points:
            self.workers.wait()
            self._salvage()
