"""What a user asks of a client: to generate with the node, and to name its best trial."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from ax.api.client import Client
from ax.exceptions.core import (
    DataRequiredError,
    UserInputError,
)
from ax.generation_strategy.generation_strategy import GenerationStrategy
from scipy.optimize import OptimizeResult

from botorch_nlc.interfaces.ax.node import LocalOptimizerNode
from botorch_nlc.loop.result import Result
from botorch_nlc.loop.session import Session
from botorch_nlc.problem.uncertainty import DIFFERENCE_STDS
from botorch_nlc.termination.status import Status

_NOISE_SAMPLE = 8  # The trials nearest to an answer, whose scatter shows the noise there.
_WORSE = (
    "The local search has converged, but trial {} is better than its answer. To polish that one, "
    "call use_local_optimizer again without x0."
)


def _node_of(client: Client) -> LocalOptimizerNode | None:
    nodes = getattr(client._maybe_generation_strategy, "_nodes", [])
    return next((node for node in nodes if isinstance(node, LocalOptimizerNode)), None)


def warning_of_equalities(get_best: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the method of Ax's client, which never consults the node and so cannot know of them."""

    @functools.wraps(get_best)
    def wrapped(client: Client, *arguments: Any, **options: Any) -> Any:
        if (node := _node_of(client)) is not None and node._equalities:
            warnings.warn(
                f"get_best_parameterization ignores the equalities {node._equalities}. Use "
                "botorch_nlc.interfaces.ax.best_trial(client).",
                stacklevel=2,
            )
        return get_best(client, *arguments, **options)

    return wrapped


def use_local_optimizer(client: Client, **options: Any) -> LocalOptimizerNode:
    """Make a configured client generate its trials with `LocalOptimizerNode(**options)`.

    A loaded client that is given only the `input_constraints` which it lacks keeps its node.
    """
    node, loaded = LocalOptimizerNode(**options), _node_of(client)
    only_reattaches = set(options) == {"input_constraints"} and bool(node._inputs)
    if loaded is not None and loaded._unattached and only_reattaches:
        if len(node._inputs) != loaded._unattached:
            raise UserInputError(
                f"This client was saved with {loaded._unattached} input_constraints, but got "
                f"{len(node._inputs)}."
            )
        loaded._inputs, loaded._unattached = node._inputs, 0
        return loaded
    if loaded is not None and loaded._unattached and "input_constraints" not in options:
        raise UserInputError(
            "This client was saved with input_constraints, which these options would drop. Give "
            "them again, or give input_constraints=None to do without them."
        )
    node._rebuild(client._experiment, client._experiment.lookup_data())  # Refuse now, not later.
    client.set_generation_strategy(GenerationStrategy(name="botorch_nlc", nodes=[node]))
    return node


def best_trial(client: Client) -> OptimizeResult:
    """The best trial that is feasible within the node's `tol`, equalities included.

    Returns:
        An `OptimizeResult` with `trial_index`, `parameters`, `metrics`, `constr_violation` and
        `optimality` of that trial, and the run's `success`, `status`, `message` and `history`.
        `optimality` is NaN for a trial that lacks a derivative that matters.

    Raises:
        DataRequiredError: If no trial is feasible yet.
    """
    if (node := _node_of(client)) is None:
        raise UserInputError("This client has no LocalOptimizerNode; call use_local_optimizer.")
    experiment = client._experiment
    translation, session, *_ = node._rebuild(experiment, experiment.lookup_data())
    trials, tol = node._trials, node._options["tol"]
    run = OptimizeResult(success=False, status=Status.RUNNING, message=Status.RUNNING.message)
    run = run if not session.begun else session.result()
    history = session.log.history()
    at = session.best_feasible()
    feasible = [ranked for ranked in node._ranked(experiment) if not ranked.excess]
    if feasible and (at is None or feasible[0].objective < _clearly_below(session, at)):
        _, _, index, violation = feasible[0]
        optimality = (
            history.optimality[trials.told.index(index)] if index in trials.told else np.nan
        )
        if run.success:
            run = OptimizeResult(success=False, status=Status.STALLED, message=_WORSE.format(index))
    elif at is not None:
        index = trials.told[at]
        violation = history.constr_violation[at]
        optimality = history.optimality[at]
    else:
        raise DataRequiredError(f"No trial is feasible within tol = {tol:g} yet.")
    note = f" These parameters were held: {translation.held}." if translation.held else ""
    return Result(
        message=run.message + note,
        success=run.success,
        status=run.status,
        trial_index=index,
        parameters=dict(experiment.trials[index].arms[0].parameters),
        metrics={name: trials.exact[str(index)][name] for name in translation.metrics},
        constr_violation=float(violation),
        optimality=float(optimality),
        history=history,
    )


def _clearly_below(session: Session, at: int) -> float:
    """The objective below which a trial beats evaluation `at` by more than tolerances and noise."""
    log = session.log
    value = log.objective(at)
    if at not in log.assessments:
        return value
    multipliers = log.assessments[at].multipliers[: log.problem.num_constraints]
    margin = session.stepper.tol * (abs(value) + np.abs(multipliers).sum())
    if log.problem.noise:
        near = log.nearest(log.x(at), log.problem.x_scale, _NOISE_SAMPLE)[0]
        scatter = np.std([log.observed_entries(i)[0] for i in near])
        margin += DIFFERENCE_STDS * max(scatter, log.uncertainty.value_stds[0])
    return float(value - margin)
