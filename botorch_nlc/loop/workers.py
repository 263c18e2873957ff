"""Where evaluations run: here and in turn, or at once on an executor."""

from __future__ import annotations

import contextlib
import signal
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from botorch_nlc._arrays import Array, require_integer
from botorch_nlc.errors import EvaluationError

_PATIENCE = 0.5  # Of a typical evaluation, for which idle workers wait for the rest of a round.
_JITTER = 0.1  # Seconds that they wait at least.
_POLL = 1.0  # Seconds. A wait is not woken by a cancellation, nor on Windows by Ctrl-C.


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block is done."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    caught = []
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if caught:
            previous(*caught[0])


class Outcome(NamedTuple):
    """What an evaluation at `x` returned, or else raised."""

    x: Array
    answer: Any
    error: BaseException | None = None


class Portable:
    """A simulation that keeps state here, and sends its workers a job without that state."""

    def job(self, x: Array, batch_size: int) -> Callable[[], Any]:
        """The work at `x`, for a worker."""
        raise NotImplementedError

    def finish(self, x: Array, answer: Any) -> tuple[Array, Array]:
        """The values and the Jacobian, from what the job returned."""
        raise NotImplementedError


class Workers:
    """Evaluates each batch here, one point after the other.

    Attributes:
        size: The most points that are out at once.
        finished: The outcomes that are yet to be told, oldest first.
    """

    def __init__(self, simulate: Any, size: int) -> None:
        self._simulate, self.size = simulate, size
        self.finished: deque[Outcome] = deque()
        self._queue: deque[Array] = deque()

    @staticmethod
    def of(simulate: Any, batch_size: Any, executor: Any) -> Workers:
        """Check the arguments of a run, and choose its workers."""
        if isinstance(executor, Workers):
            return executor
        size = require_integer(batch_size, "batch_size", 1)
        return Workers(simulate, size) if executor is None else Pool(simulate, size, executor)

    @property
    def points(self) -> list[Array]:
        """The points that were submitted and have not been told."""
        return [*self._queue, *(outcome.x for outcome in self.finished)]

    def room(self) -> int:
        """How many points should be submitted now."""
        return 0 if self.points else self.size

    def submit(self, x: Array) -> None:
        """Have `x` evaluated."""
        self._queue.append(x)

    def withdraw(self) -> None:
        """Drop the points that are certain not to have begun."""
        self._queue.clear()

    def wait(self) -> None:
        """Return when an evaluation has finished, or when there may be room."""
        x = self._queue.popleft()
        try:
            self.finished.append(Outcome(x, self._simulate(x.copy())))
        except EvaluationError as error:
            self.finished.append(Outcome(x, None, error))

    def unpack(self, outcome: Outcome) -> Any:
        """What `simulate` returned. Raises what it raised."""
        if outcome.error is not None:
            raise outcome.error
        return outcome.answer

    def close(self) -> None:
        """Give up what is still out, after moving all that has ended to `finished`."""
        self.withdraw()


@dataclass(eq=False)
class _Job:
    x: Array
    work: Callable[[], Any]
    executor: Any
    future: futures.Future[Any]
    began: float
    alone: bool  # In a pool of its own, after it was lost with a shared one.
    late: bool = False  # Idle workers have waited for it once in vain.


class Pool(Workers):
    """Keeps up to `size` evaluations running on an executor.

    The next step should see a whole round, yet no worker should idle behind a slow one. So idle
    workers wait at most half a typical evaluation, and only for those due within that time.
    """

    def __init__(self, simulate: Any, size: int, executor: Any) -> None:
        super().__init__(simulate, size)
        if not hasattr(executor, "submit") and not callable(executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or make one, got {executor!r}."
            )
        given = hasattr(executor, "submit") and not isinstance(executor, type)
        self._make = None if given else executor
        # The futures of a Dask client are of another kind than those of its executor.
        self._executor: Any = (
            getattr(executor, "get_executor", lambda: executor)() if given else None
        )
        self._jobs: list[_Job] = []
        self._durations: deque[float] = deque(maxlen=max(size, 3))
        self._idle_since: float | None = None

    @property
    def points(self) -> list[Array]:
        return [job.x for job in self._jobs] + super().points

    def _awaited(self) -> tuple[list[_Job], float]:
        """The jobs that idle workers wait for, and until when."""
        if self._idle_since is None:
            return [], 0.0
        typical = statistics.median(self._durations or [0.0])
        until = self._idle_since + max(_PATIENCE * typical, _JITTER)
        return [job for job in self._jobs if not job.late and job.began + typical <= until], until

    def room(self) -> int:
        self._collect()
        awaited, until = self._awaited()
        if self.finished or (awaited and time.monotonic() < until):
            return 0
        for job in awaited:
            job.late = True
        self._idle_since = None
        return self.size - len(self._jobs)

    def submit(self, x: Array) -> None:
        portable = isinstance(self._simulate, Portable)
        work = self._simulate.job(x, self.size) if portable else partial(self._simulate, x.copy())
        self._executor = self._executor or self._new_executor()
        self._start(x, work, self._executor, alone=False)

    def _new_executor(self) -> Any:
        assert self._make is not None
        if not hasattr(executor := self._make(), "submit"):
            raise TypeError(f"executor must make an Executor, but made {executor!r}.")
        return executor

    def _start(self, x: Array, work: Callable[[], Any], executor: Any, alone: bool) -> None:
        try:
            future = executor.submit(work)
        except futures.BrokenExecutor as error:
            future = futures.Future()
            future.set_exception(error)
        self._jobs.append(_Job(x, work, executor, future, time.monotonic(), alone))

    def wait(self) -> None:
        awaited, until = self._awaited()
        left = until - time.monotonic()
        timeout = min(left, _POLL) if awaited and left > 0 else _POLL
        futures.wait([job.future for job in self._jobs], timeout, futures.FIRST_COMPLETED)
        self._collect()

    @uninterrupted()
    def _collect(self) -> None:
        for job in [job for job in self._jobs if job.future.done()]:
            cancelled = job.future.cancelled()
            error = futures.CancelledError() if cancelled else job.future.exception()
            if error is None:
                self.finished.append(Outcome(job.x, job.future.result()))
                self._durations.append(time.monotonic() - job.began)
            else:
                self._lose(job, error)
            self._jobs.remove(job)
            self._idle_since = self._idle_since or time.monotonic()
            if job.alone:
                job.executor.shutdown(wait=False)

    def _lose(self, job: _Job, error: BaseException) -> None:
        """A dead worker takes a process pool's every job with it, and only one is to blame."""
        broken = isinstance(error, futures.BrokenExecutor)
        if broken and self._make is not None and not job.alone:
            if job.executor is self._executor:
                job.executor.shutdown(wait=False)
                self._executor = None
            self._start(job.x, job.work, self._new_executor(), alone=True)
            return
        # Dask has tried the point on several workers before it gives this error.
        if (broken and job.alone) or type(error).__name__ == "KilledWorker":
            error = EvaluationError(f"its worker died ({type(error).__name__})")
        elif broken and not getattr(error, "__notes__", None):
            error.add_note(
                "Every finished evaluation is kept, and the run can go on with a new executor. "
                "Give a function that makes the executor, and the run replaces it by itself."
            )
        self.finished.append(Outcome(job.x, None, error))

    def unpack(self, outcome: Outcome) -> Any:
        answer = super().unpack(outcome)
        portable = isinstance(self._simulate, Portable)
        return self._simulate.finish(outcome.x, answer) if portable else answer

    def close(self) -> None:
        made, self._make = self._make is not None, None  # Nothing is begun again.
        self._collect()
        jobs, self._jobs = self._jobs, []
        for job in jobs:
            with contextlib.suppress(Exception):
                job.future.cancel()
        for executor in {self._executor, *(job.executor for job in jobs)} if made else ():
            if executor is not None:
                executor.shutdown(wait=not jobs)
