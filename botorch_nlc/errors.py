"""The exceptions that callers raise or catch, and the one for a missing extra."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager

from botorch_nlc._threads import users_threads


class EvaluationError(Exception):
    """Raise this from a simulation to report that it failed at this point.

    The failure is recorded, the point is never asked for again, and the step backs off.
    """


class FailedStartError(ValueError):
    """The evaluation at `x0` failed, and there is no other point to go on from."""

    @classmethod
    def because(cls, reason: str) -> "FailedStartError":
        """The error for a start that failed for this reason."""
        return cls(
            f"The evaluation at the start x0 failed ({reason}), so there is no gradient to follow. "
            "Choose another x0 or mend the simulation, and begin a new journal if there is one."
        )


class JournalError(ValueError):
    """A journal cannot be used. The file is left as it was."""


_FROM_CALLER = "This came up in a call of "


@contextmanager
def calling(name: str) -> Iterator[None]:
    """Around a call of the user's function `name`: with their threads, and a note on any error."""
    try:
        with users_threads():
            yield
    except Exception as error:
        if not is_from_caller(error):
            error.add_note(f"{_FROM_CALLER}{name}.")
        raise


def is_from_caller(error: Exception) -> bool:
    """Whether it has such a note, and so is the user's to see, and no failure of a step."""
    return any(note.startswith(_FROM_CALLER) for note in getattr(error, "__notes__", ()))


@contextmanager
def extra(name: str, package: str) -> Iterator[None]:
    """Around imports of `package`: if it is missing, say how to install the extra `name`."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"This part of botorch_nlc needs the extra {name!r}. Install it with "
            f'`pip install "botorch_nlc[{name}]"`, or `pip install ".[{name}]"` in a clone.',
            name=package,
        ) from error


def users_stack_level() -> int:
    """Return the `stacklevel` at which a warning points to the first line outside this package."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("botorch_nlc", "contextlib"):  # The second makes our decorators.
            break
        frame = frame.f_back
        level += 1
    return level
