import logging
import os

import pytest

# One thread for each worker, set before torch and NumPy load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENMDAO_REPORTS", "0")


@pytest.fixture(autouse=True)
def no_hidden_errors(request):
    """A run survives an error in a step, and logs it. Only a test marked `falls_back` may."""
    handler, errors = logging.Handler(), []
    handler.emit = lambda record: errors.append(record.exc_info[1]) if record.exc_info else None
    logger = logging.getLogger("botorch_nlc")
    logger.addHandler(handler)
    yield
    logger.removeHandler(handler)
    if request.node.get_closest_marker("falls_back"):
        assert errors, "No step failed."
    elif errors:
        raise errors[0]
