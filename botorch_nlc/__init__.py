"""Gradient-enhanced local Bayesian optimization under nonlinear constraints."""

from botorch_nlc.errors import EvaluationError, FailedStartError, JournalError
from botorch_nlc.interfaces.multistart import minimize_multistart
from botorch_nlc.interfaces.scipy import minimize
from botorch_nlc.loop.optimizer import LocalOptimizer
from botorch_nlc.loop.result import read_journal
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.local_state import LocalState
from botorch_nlc.verdict.gradient_check import check_gradients
from botorch_nlc.verdict.status import Status

__version__ = "0.1.0"

__all__ = [
    "EvaluationError",
    "FailedStartError",
    "JournalError",
    "LocalOptimizer",
    "LocalState",
    "Settings",
    "Status",
    "check_gradients",
    "minimize",
    "minimize_multistart",
    "read_journal",
]
