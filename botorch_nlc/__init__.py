"""Gradient-enhanced local Bayesian optimization under nonlinear constraints."""

import sys

# pip checks this too, but a clone can be imported without it.
if sys.version_info < (3, 11):  # noqa: UP036
    raise ImportError("botorch_nlc needs Python 3.11 or later, not " + sys.version.split()[0] + ".")

from botorch_nlc.errors import EvaluationError, FailedStartError, JournalError
from botorch_nlc.interfaces.multistart import minimize_multistart
from botorch_nlc.interfaces.scipy import minimize
from botorch_nlc.interfaces.scipy.least_squares import least_squares
from botorch_nlc.interfaces.scipy.minimax import minimax
from botorch_nlc.interfaces.torch import from_torch
from botorch_nlc.loop.optimizer import LocalOptimizer
from botorch_nlc.loop.result import read_journal
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.local_state import LocalState
from botorch_nlc.termination.gradient_check import check_gradients
from botorch_nlc.termination.status import Status

__version__ = "0.3.0"

# Where the pickles of earlier releases look for their classes.
_MOVED = {
    "loop.history": "problem.log",
    "loop.settings": "problem.settings",
    "loop.status": "termination.status",
    "verdict": "termination",
    "verdict.history": "problem.log",
    "verdict.status": "termination.status",
}
for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = sys.modules[f"{__name__}.{_new}"]

__all__ = [
    "EvaluationError",
    "FailedStartError",
    "JournalError",
    "LocalOptimizer",
    "LocalState",
    "Settings",
    "Status",
    "check_gradients",
    "from_torch",
    "least_squares",
    "minimax",
    "minimize",
    "minimize_multistart",
    "read_journal",
]
