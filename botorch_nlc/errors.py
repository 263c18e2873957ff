"""The exceptions that callers raise or catch, and the one for a missing extra."""

from collections.abc import Iterator
from contextlib import contextmanager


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
