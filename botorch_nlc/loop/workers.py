"""Where evaluations run: here and in turn, or at once on an executor."""

from __future__ import annotations

import contextlib
import importlib
import logging
import os
import pickle
import signal
import statistics
import sys
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import numpy as np

from botorch_nlc._arrays import Array, require_integer
from botorch_nlc._threads import users_threads, users_threads_until_done
from botorch_nlc.errors import EvaluationError
from botorch_nlc.problem.demand import Demand

logger = logging.getLogger("botorch_nlc")

_PATIENCE = 0.5  # Of a typical evaluation, for which idle workers wait for the rest of a round.
_JITTER = 0.1  # Seconds that they wait at least.
_DIED = "A Dask worker died during this job."
_POLL = 1.0  # Seconds. A wait is not woken by a cancellation, nor on Windows by Ctrl-C.
_CENSUS = 5.0  # Seconds between two counts of the workers of a Dask cluster.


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


def portable(error: BaseException) -> BaseException:
    """`error` in a form that can be sent to another process, and unpickled there."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kind = EvaluationError if isinstance(error, EvaluationError) else RuntimeError
        return kind(f"{type(error).__name__}: {error}")


def with_adjoints(work: Callable[[], Any], demand: Demand | None) -> Callable[[], Any]:
    """The work, followed on the same worker by the gradients that its values call for.

    A function in the Jacobian's place gives way to a dict of the `outputs` that it was asked for
    and its `rows`. The result refers to nothing of this package, so that Dask can send it whole.
    """
    intervals = None if demand is None else (demand.lower, demand.upper)

    def evaluate() -> Any:
        answer = work()
        if not (isinstance(answer, tuple | list) and len(answer) == 2 and callable(answer[1])):
            return answer
        given, adjoints = answer
        entries = given if isinstance(given, tuple | list) else [given]
        values = np.hstack([np.ravel(v.tolist() if hasattr(v, "tolist") else v) for v in entries])
        is_wanted = np.full(len(values), np.isfinite(values).all())
        if intervals is not None and len(intervals[0]) == len(values):
            is_wanted &= ~((intervals[0] < values) & (values < intervals[1]))
        outputs = np.flatnonzero(is_wanted).tolist()
        try:
            return values, {"outputs": outputs, "rows": adjoints(outputs) if outputs else None}
        except Exception as error:  # The values have been paid for.
            return values, {"outputs": outputs, "error": sendable(error)}

    def sendable(error: Exception) -> Any:
        try:
            return pickle.loads(pickle.dumps(error))
        except Exception:
            return RuntimeError(f"{type(error).__name__}: {error}")

    return evaluate


def _guarded(work: Callable[[], Any], demand: Demand | None, parent: int) -> Any:
    """Do the work on a worker. An error that does not unpickle would break a process pool."""
    try:
        with users_threads():
            return with_adjoints(work, demand)()
    except Exception as error:
        if os.getpid() == parent or type(sent := portable(error)) is type(error):
            raise
        sent.add_note(traceback.format_exc())
    raise sent  # Out here, since some picklers take its context along.


class _Sealed:
    """Work that a worker unpickles only as it begins it. An error before that would kill it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work = work

    def __call__(self) -> Any:
        return self._work()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_unsealed, bytes(ForkingPickler.dumps(self._work)))


def _unsealed(pickled: bytes) -> Any:
    try:
        work = pickle.loads(pickled)
    except Exception as error:
        raise pickle.UnpicklingError(
            f"A worker cannot load the function that it was sent ({error!r}). Define it in a "
            "module that the workers can import, and not in a notebook; or use threads or Dask."
        ) from None
    return work()


def _once(work: Callable[[], Any]) -> Callable[[], Any]:
    """The work for Dask, which would run it again beside the same jobs until four workers died.

    The function is sent whole, so that the workers need not have this package.
    """
    name, died = uuid.uuid4().hex, ChildProcessError(_DIED)

    def evaluate() -> Any:
        if (begun := importlib.import_module("distributed").Event(name)).is_set():
            begun.clear()
            raise died
        begun.set()
        try:
            return work()
        finally:
            begun.clear()

    return evaluate


def submit(
    executor: Any, work: Callable[[], Any], demand: Demand | None = None
) -> futures.Future[Any]:
    """Begin the work on any executor, or a Dask client. A broken pool fails the future."""
    dask = sys.modules.get("distributed.cfexecutor")
    if hasattr(executor, "get_executor") or (dask and isinstance(executor, dask.ClientExecutor)):
        # A client's own futures are of another kind, and by default it answers from a cache.
        client_executor = getattr(executor, "get_executor", lambda: executor)()
        return client_executor.submit(_once(with_adjoints(work, demand)), pure=False)
    if isinstance(executor, futures.ProcessPoolExecutor):
        work = _Sealed(work)
    try:
        job = executor.submit(partial(_guarded, work, demand, os.getpid()))
    except futures.BrokenExecutor as error:
        job = futures.Future()
        job.set_exception(error)
    if isinstance(executor, futures.ThreadPoolExecutor):
        users_threads_until_done(job)
    return job


class Census:
    """Says when a Dask cluster has no workers, since its jobs then wait without any sign."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _CENSUS
        self._was_empty = False

    def take(self, executor: Any, num_jobs: int) -> None:
        """Count the workers if that is due, and warn once each time that none is left."""
        client = getattr(executor, "_client", executor)
        if not hasattr(client, "nthreads") or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _CENSUS
        with contextlib.suppress(OSError):  # A scheduler that is gone fails the jobs by itself.
            is_empty = not client.nthreads()
            if is_empty and not self._was_empty:
                logger.warning(
                    "The Dask cluster has no workers, and %d jobs are waiting for one. Start some, "
                    "or interrupt the run: every finished evaluation is kept.",
                    num_jobs,
                )
            self._was_empty = is_empty


def shut_down(executor: Any, busy: bool) -> None:
    """End an executor that we made. Python would wait at its exit for a `busy` worker process."""
    if hasattr(executor, "get_executor"):
        executor.close()  # A Dask client's `shutdown` would end a cluster that is not ours.
        return
    processes = list((getattr(executor, "_processes", None) or {}).values()) if busy else []
    executor.shutdown(wait=not busy)
    for process in processes:
        process.terminate()


def killed(error: Any) -> bool:
    """Whether a Dask worker died while it ran this job, beside whatever else."""
    return type(error).__name__ == "KilledWorker" or getattr(error, "args", None) == (_DIED,)


class Outcome(NamedTuple):
    """What an evaluation at `x` returned, or else raised."""

    x: Array
    answer: Any
    error: BaseException | None = None


class Portable:
    """A simulation that keeps state here, and sends its workers a job without that state."""

    def job(self, x: Array, batch_size: int, demand: Demand | None) -> Callable[[], Any]:
        """The work at `x`, for a worker."""
        raise NotImplementedError

    def finish(self, x: Array, answer: Any) -> tuple[Array, Array]:
        """The values and the Jacobian, from what the job returned."""
        raise NotImplementedError

    def release(self, x: Array) -> None:
        """Note that the job at `x` is over, however it ended."""
        raise NotImplementedError


class Workers:
    """Evaluates each batch here, one point after the other.

    Attributes:
        size: The most points that are out at once.
        finished: The outcomes that are yet to be told, oldest first.
        demand: The gradients that a worker elsewhere should compute, if it has the choice.
    """

    def __init__(self, simulate: Any, size: int) -> None:
        self._simulate, self.size = simulate, size
        self.finished: deque[Outcome] = deque()
        self.demand: Demand | None = None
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
            with users_threads():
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
    alone: bool  # In a pool of its own, or the only job on a cluster. Only then is it to blame.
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
        self._executor: Any = executor if given else None
        self._jobs: list[_Job] = []
        self._lost: list[_Job] = []  # With a dead worker, and to be tried again alone.
        self._durations: deque[float] = deque(maxlen=max(size, 3))
        self._idle_since: float | None = None
        self._census = Census()

    @property
    def points(self) -> list[Array]:
        return [job.x for job in self._jobs + self._lost] + super().points

    @property
    def _isolating(self) -> bool:
        """Whether a lost job has the shared executor to itself."""
        return any(job.alone and job.executor is self._executor for job in self._jobs)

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
        if self.finished or self._lost or self._isolating or (awaited and time.monotonic() < until):
            return 0
        for job in awaited:
            job.late = True
        self._idle_since = None
        return self.size - len(self._jobs)

    def submit(self, x: Array) -> None:
        if isinstance(self._simulate, Portable):
            work = self._simulate.job(x, self.size, self.demand)
        else:
            work = partial(self._simulate, x.copy())
        self._executor = self._executor or self._new_executor()
        self._start(x, work, self._executor, alone=False)

    def _new_executor(self) -> Any:
        assert self._make is not None
        if not hasattr(executor := self._make(), "submit"):
            raise TypeError(f"executor must make an Executor, but made {executor!r}.")
        return executor

    def _start(self, x: Array, work: Callable[[], Any], executor: Any, alone: bool) -> None:
        future = submit(executor, work, self.demand)
        self._jobs.append(_Job(x, work, executor, future, time.monotonic(), alone))

    def _retry(self) -> None:
        """Begin the lost jobs. Not under `uninterrupted`, which forked workers would inherit."""
        while self._lost and not (self._jobs and killed(self._lost[0].future.exception())):
            shared = killed(self._lost[0].future.exception())
            executor = self._executor if shared else self._new_executor()
            self._start(self._lost[0].x, self._lost[0].work, executor, alone=True)
            del self._lost[0]

    def wait(self) -> None:
        self._retry()
        awaited, until = self._awaited()
        left = until - time.monotonic()
        timeout = min(left, _POLL) if awaited and left > 0 else _POLL
        futures.wait([job.future for job in self._jobs], timeout, futures.FIRST_COMPLETED)
        self._census.take(self._executor, len(self._jobs))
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
            if job.alone and job.executor is not self._executor:
                job.executor.shutdown(wait=False)

    def _lose(self, job: _Job, error: BaseException) -> None:
        """A dead worker takes other jobs with it, and only one is to blame."""
        broken = isinstance(error, futures.BrokenExecutor)
        if not job.alone and (killed(error) or (broken and self._make is not None)):
            if broken and job.executor is self._executor:
                job.executor.shutdown(wait=False)
                self._executor = None
            self._lost.append(job)
            return
        if (broken and job.alone) or killed(error):
            reason = f"its worker died ({type(error).__name__})"
            if broken and not self._durations:
                reason += (
                    "; none has answered yet, so check that workers can import your script, which "
                    'needs `if __name__ == "__main__":`'
                )
            error = EvaluationError(reason)
        elif broken and not getattr(error, "__notes__", None):
            error.add_note(
                "Every finished evaluation is kept, and the run can go on with a new executor. "
                "Give a function that makes the executor, and the run replaces it by itself."
            )
        self.finished.append(Outcome(job.x, None, error))

    def unpack(self, outcome: Outcome) -> Any:
        if not isinstance(self._simulate, Portable):
            return super().unpack(outcome)
        self._simulate.release(outcome.x)
        return self._simulate.finish(outcome.x, super().unpack(outcome))

    def close(self) -> None:
        self._collect()
        jobs, self._jobs, self._lost = self._jobs, [], []
        for job in jobs:
            with contextlib.suppress(Exception):
                job.future.cancel()
        made, self._make = self._make is not None, None
        for executor in {self._executor, *(job.executor for job in jobs)} if made else ():
            if executor is not None:
                shut_down(executor, any(job.executor is executor for job in jobs))
