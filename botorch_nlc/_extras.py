"""The error for an optional dependency that is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager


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
