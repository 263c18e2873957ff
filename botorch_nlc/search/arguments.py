"""From the arguments of `LocalOptimizer` and `LocalState` to a `Stepper`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from botorch_nlc._arrays import require_integer, require_number
from botorch_nlc.formulas.squares import SumOfSquares
from botorch_nlc.problem.log import History
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.problem.size import require_room_for_dense
from botorch_nlc.search.least_squares import for_least_squares
from botorch_nlc.search.method import Method, Variant
from botorch_nlc.search.priors.sources import Coarse, Earlier
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.search.strategies import MeanStep, StrategyArgument, check_strategy
from botorch_nlc.termination.assessed_log import AssessedLog

# Under noise, the gradient's posterior takes this many matrices of its order: a few for each point.
_COVARIANCES_HELD = 80
# A run that has stopped gaining is forgiven this many times the error of an input constraint's
# gradient. That matters only for one in float32.
_GRADIENT_ERRORS = 4


def build_stepper(
    x0: Any,
    *,
    settings: Any = None,
    strategy: StrategyArgument = "strong",
    tol: Any = 1e-6,
    acceptable: float = 0.0,
    seed: Any = 0,
    coarse_model: Any = None,
    earlier: History | None = None,
    **of_problem: Any,
) -> Stepper:
    """Check the user's arguments, of which `Problem.parse` takes the rest, and start a log."""
    problem = Problem.parse(x0, **of_problem)
    variant = settings if isinstance(settings, Variant) else None
    if variant is not None:
        settings = variant.settings
    if settings is None:
        settings = Settings()
    if not isinstance(settings, Settings):
        raise TypeError(f"settings must be a botorch_nlc.Settings, got {settings!r}.")
    check_strategy(strategy, problem.simulated_limits)
    if isinstance(problem.outer, SumOfSquares):  # Its lengths are sized to the first radius.
        method = for_least_squares(Method.of(settings, strategy), settings)
    else:
        method = Method.of(settings, strategy, problem.unit_step)
    _require_room(problem, method)
    tol = require_number(tol, "tol")
    seed = require_integer(seed, "seed", 0)
    priors = replace(
        method.priors,
        coarse=None if coarse_model is None else Coarse(coarse_model, problem),
        earlier=None if earlier is None else Earlier(earlier, problem),
    )
    if priors.sources and not settings.anchor:
        raise ValueError(
            f"{priors.sources[0].name} needs settings with anchor=True, as by default."
        )
    method = replace(method, priors=priors)
    if problem.inputs is not None:
        acceptable = max(acceptable, _GRADIENT_ERRORS * problem.inputs.gradient_error)
    return Stepper(
        log=AssessedLog(problem),
        method=method if variant is None else variant.edit(method),
        tol=tol,
        acceptable=max(tol, acceptable),
        seed=seed,
    )


def _require_room(problem: Problem, method: Method) -> None:
    """Refuse the options that are too costly in so many variables."""
    method.model.require_memory_for(problem)
    d = int(problem.free.sum())
    if problem.noise:
        cause = "value_noise" if problem.noise.has_exact_gradients else "gradient_noise"
        advice = "Leave it out if the gradients are exact: they then stand in for rough values."
        require_room_for_dense(d, cause, advice, held=_COVARIANCES_HELD)
    elif isinstance(problem.outer, SumOfSquares):
        require_room_for_dense(d, "least_squares", "Give the sum of squares to minimize.")
    elif not isinstance(method.strategy, MeanStep):
        cause = "this strategy or these settings"
        require_room_for_dense(d, cause, "The defaults need no such matrices.")
