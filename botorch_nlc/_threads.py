"""One BLAS thread for our own work, and the user's setting for the user's.

NumPy and SciPy each bring a pool of threads. On small matrices those mostly spin, and they sum in
another order, which changes the points. The setting is usually one for the whole process, so it is
not lowered while another thread runs a function of the user's. Only the thread that has lowered it
can raise it again: threadpoolctl ignores the others.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The work that is going on in the process, and the limit while one thread holds it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._is_ours: dict[int, bool] = {}  # By thread.
        self._jobs: list[Future[Any]] = []
        self._blas: Any = None
        self._holder: int | None = None
        self._held = ExitStack()

    @contextmanager
    def working(self, is_ours: bool) -> Iterator[None]:
        """Note whose work this thread does within the block."""
        thread = threading.get_ident()
        before = self._is_ours.get(thread)
        try:
            self._note(thread, is_ours)
            yield
        finally:
            self._note(thread, before)

    def wait_for(self, job: Future[Any]) -> None:
        """Take no limit until this job is done."""
        with self._lock:
            self._jobs.append(job)

    def _note(self, thread: int, is_ours: bool | None) -> None:
        """Note whose work this thread does, or None for none, and take or give up the limit."""
        with self._lock:
            self._is_ours.pop(thread, None)
            if is_ours is not None:
                self._is_ours[thread] = is_ours
            self._jobs = [job for job in self._jobs if not job.done()]
            is_wanted = is_ours and all(self._is_ours.values()) and not self._jobs
            if is_wanted and self._holder is None:
                self._lower()
            elif not is_wanted and self._holder == thread:
                self._restore()

    def _lower(self) -> None:
        if self._blas is None:  # The search takes milliseconds, so it is made once.
            self._blas = ThreadpoolController().select(user_api="blas")
        self._holder = threading.get_ident()
        if any(library.num_threads != 1 for library in self._blas.lib_controllers):
            self._held.enter_context(self._blas.limit(limits=1))

    def _restore(self) -> None:
        self._held.close()
        self._holder = None

    def after_fork(self) -> None:
        """Forget the threads that a child process does not have, and all that they held."""
        self._lock = threading.RLock()
        thread = threading.get_ident()
        is_ours = self._is_ours.get(thread)
        self._is_ours = {}
        self._jobs = []
        self._restore()
        self._note(thread, is_ours)


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


@contextmanager
def one_thread() -> Iterator[None]:
    """Around our own linear algebra. It serves as a decorator too."""
    with _LIMIT.working(is_ours=True):
        yield


@contextmanager
def users_threads() -> Iterator[None]:
    """Around a call of the user's function."""
    with _LIMIT.working(is_ours=False):
        yield


def users_threads_until_done(job: Future[Any]) -> None:
    """Keep the user's setting for a job on another thread, which may not have begun yet."""
    _LIMIT.wait_for(job)
