"""The generation node, and the form in which a saved client holds it."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ax.adapter.random import RandomAdapter
from ax.adapter.registry import Generators
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import (
    DataRequiredError,
    OptimizationComplete,
    UnsupportedError,
    UserInputError,
)
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generators.random.sobol import SobolGenerator
from scipy.optimize import NonlinearConstraint

from botorch_nlc._arrays import Array, require_finite, require_number
from botorch_nlc.errors import FailedStartError
from botorch_nlc.interfaces.ax.earlier import Ranked, ranked_trials
from botorch_nlc.interfaces.ax.experiment import (
    Outcomes,
    Translation,
    as_number,
    discrete_names,
)
from botorch_nlc.interfaces.ax.trials import Rebuilt, Trials
from botorch_nlc.loop.session import Session
from botorch_nlc.optim import Enforcement
from botorch_nlc.problem.inputs import unused_parts
from botorch_nlc.problem.settings import Settings
from botorch_nlc.storage import records
from botorch_nlc.termination.status import Status

_VERSION = 1  # Of what a saved node stores.


class LocalOptimizerNode(ExternalGenerationNode):
    """Generates trials with `LocalOptimizer`, which takes the running ones as pending.

    It raises `OptimizationComplete` once the run has ended. Bounds, inequality outcome
    constraints and parameter constraints come from the experiment.

    Args:
        x0: The start, by parameter. By default it is the best earlier trial, or if there is none
            the middle of each range. Integer and choice parameters are held at their start.
        equalities: `{metric: target}`, which Ax itself cannot express.
        input_constraints: One SciPy `NonlinearConstraint` of the `{parameter: value}` of a trial,
            or a list. Every trial meets them. They are not saved with the client.
        strategy: As for `LocalOptimizer`, like the rest.
        settings: The algorithm's constants.
        tol: The violation and first-order residual that count as converged.
        value_noise: One variance for all metrics, or "infer".
        gradient_noise: Likewise.
        seed: Equal seeds give equal runs.
    """

    def __init__(
        self,
        *,
        x0: Mapping[str, Any] | None = None,
        equalities: Mapping[str, float] | None = None,
        input_constraints: Any = None,
        strategy: str = "strong",
        settings: Settings | None = None,
        tol: float = 1e-6,
        value_noise: float | str | None = None,
        gradient_noise: float | str | None = None,
        seed: int = 0,
    ) -> None:
        # With deduplication Ax would replace a repeated point by a Sobol point, silently.
        super().__init__(name="LocalOptimizer", should_deduplicate=False)
        self._x0 = _start(x0)
        self._equalities = _numbers(equalities, "equalities")
        self._inputs = _listed(input_constraints)
        self._unattached = 0  # The input constraints that it had when it was saved.
        self._options: dict[str, Any] = {
            "strategy": strategy,
            "settings": settings,
            "tol": tol,
            "value_noise": value_noise,
            "gradient_noise": gradient_noise,
            "seed": seed,
        }
        self._trials, self._loaded = Trials(), False
        self._interrupted = False  # By the end of the run, or of the process that saved it.
        self._current: tuple[Experiment, Data] | None = None
        self._held: dict[str, Any] = {}  # As last announced.
        self._predictor: tuple[Data, Any] | None = None  # The adapter, with the data that it saw.

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        """No limit, which Ax writes as -1."""
        return -1

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Note the experiment, from which the run is rebuilt for each trial."""
        self._current = experiment, data

    @property
    def _fitted_adapter(self) -> Any:
        """Ax's usual model of the trials, for `client.predict` and the analyses.

        The node itself has no use for it, so it is fitted only when it is asked for.
        """
        experiment = getattr(self._generation_strategy, "_experiment", None)
        if experiment is None:
            return None
        data = experiment.lookup_data()
        if self._predictor is None or not self._predictor[0].df.equals(data.df):
            self._predictor = (data, _predictor(experiment, data))
        return self._predictor[1]

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        if getattr(kwargs.get("fixed_features"), "parameters", None):
            raise UnsupportedError(
                "fixed_parameters is not supported; fix the parameter in the experiment."
            )
        return super()._gen(*args, **kwargs)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        """The next parameterization."""
        assert self._current is not None
        experiment, data = self._current
        self._trials.forget_unused(experiment, pending_parameters)
        rebuilt = self._rebuild(experiment, data)
        for index, metrics in rebuilt.lacking.items():
            raise UserInputError(
                f"Trial {index} lacks {metrics[:6]}. Add them with client.attach_data and "
                "with_gradients; NaN marks the trial as failed."
            )
        translation, session = rebuilt.translation, rebuilt.session
        # A run that failed trials have ended says so once, and goes on when asked again.
        if self._interrupted and (not session.begun or session.done):
            session.take_up()
        self._interrupted = False
        try:
            points, record = self._next(session)
            parameters = translation.to_parameters(points[0]) if len(points) else None
            if record is None or parameters is None or _is_repeat(rebuilt, parameters):
                raise OptimizationComplete(Status.STALLED.message)
        except (OptimizationComplete, FailedStartError) as end:
            running = [i for i, trial in experiment.trials.items() if not trial.status.is_terminal]
            if running and not session.done:
                raise DataRequiredError(
                    f"Trials {running} are pending, and there is no point to try before they end."
                ) from end
            self._interrupted = True
            raise
        self._trials.note(rebuilt, record, parameters, len(experiment.trials))
        return parameters

    def _next(self, session: Session) -> tuple[Array, records.Record | None]:
        """The next point, as a batch of one, and its record."""
        start = session.log.problem.start
        untried = start not in session.log and start not in session.pending
        begun = self.trials_from_node.intersection(self._trials.told)
        if (self._x0 or self._trials.origin) and untried and not begun and session.begun:
            return start[None], session.hand_out(None, start[None])
        if session.done:
            raise OptimizationComplete(session.result().message)
        return session.ask_batch(1)

    def _rebuild(self, experiment: Experiment, data: Data) -> Rebuilt:
        if self._unattached:
            raise UserInputError(
                "This client was saved with input_constraints, and a function cannot be saved. "
                "Give them again: use_local_optimizer(client, input_constraints=...)."
            )
        self._trials.read(data, self._loaded)
        start = self._start(experiment)
        translation = Translation(experiment, self._equalities, held=start)
        if translation.held != self._held and not self._trials.has_begun:
            warnings.warn(
                f"These parameters have no gradient, and are held: {translation.held}. Trials with "
                "other values of them do not inform the local search.",
                stacklevel=2,
            )
        self._held = translation.held
        session = Session(
            translation.start(start),
            bounds=translation.bounds,
            constraints=translation.constraints,
            linear_constraints=translation.linear,
            input_constraints=[translation.of_variables(given) for given in self._inputs],
            **self._options,
        )
        if (data.df["sem"] > 0).any() and self._options["value_noise"] is None:
            warnings.warn("Standard errors are not used; give the node value_noise.", stacklevel=2)
        return self._trials.tell(experiment, translation, session)

    def _ranked(self, experiment: Experiment) -> list[Ranked]:
        outcomes = Outcomes(experiment, self._equalities)
        tol = require_number(self._options["tol"], "tol")
        return ranked_trials(experiment, outcomes, self._trials.exact, self._inputs, tol)

    def _start(self, experiment: Experiment) -> dict[str, Any]:
        """The parameters at which the run begins: `x0`, or else those of the best earlier trial.

        That trial is chosen anew until the node has generated one of its own. If `x0` gives only
        parameters that are held, it is the best that has those values.
        """
        trials = self._trials
        space = experiment.search_space
        discrete = discrete_names(space)
        if not trials.has_begun:
            wanted = {name: value for name, value in self._x0.items() if name in discrete}
            candidates: list[dict[str, Any]] = [
                {"index": index, "parameters": dict(experiment.trials[index].arms[0].parameters)}
                for _, _, index, _ in self._ranked(experiment)
            ]
            fitting = [c for c in candidates if wanted.items() <= c["parameters"].items()]
            is_needed = set(self._x0) <= set(discrete) or not set(discrete) <= set(self._x0)
            trials.origin = next(iter(fitting or candidates), None) if is_needed else None
        found = {} if trials.origin is None else trials.origin["parameters"]
        return {name: found[name] for name in space.parameters if name in found} | self._x0

    def _to_dict(self) -> dict[str, str]:
        if self._generation_strategy is not None and self._generation_strategy._experiment:
            self._trials.read(self.experiment.lookup_data(), self._loaded)
        settings = self._options["settings"]
        stored = {
            "version": _VERSION,
            "arguments": {
                **self._options,
                "settings": None if settings is None else asdict(settings),
                "x0": self._x0,
                "equalities": self._equalities,
                # An earlier release then refuses the node, where it would break the constraints.
                **({"inputs": count} if (count := self._unattached or len(self._inputs)) else {}),
            },
            **vars(self._trials),
        }
        # As one string, which Ax neither rounds nor reads special keys in.
        return {
            "__type": "botorch_nlc.LocalOptimizerNode",
            "stored": json.dumps(records.plain(stored)),
        }

    @classmethod
    def _from_dict(cls, stored: str) -> LocalOptimizerNode:
        saved = json.loads(stored)
        if saved["version"] != _VERSION:
            raise UnsupportedError("This client was saved by a newer botorch_nlc; upgrade it.")
        arguments = saved["arguments"]
        if arguments["settings"] is not None:
            arguments["settings"] = _settings(arguments["settings"])
        count = arguments.pop("inputs", 0)
        node = cls(**arguments)
        node._unattached = count
        node._trials, node._interrupted, node._loaded = Trials.from_dict(saved), True, True
        return node


def _predictor(experiment: Experiment, data: Data) -> Any:
    """Fit Ax's usual model. With too few data, return one that makes the analyses show the data."""
    completed = data.df["trial_index"].isin([t.index for t in experiment.completed_trials])
    if data.df[completed].dropna(subset="mean")["trial_index"].nunique() > 1:
        with contextlib.suppress(DataRequiredError):
            return Generators.BOTORCH_MODULAR(experiment=experiment, data=data)
    return RandomAdapter(experiment=experiment, generator=SobolGenerator(), transforms=[])


def _is_repeat(rebuilt: Rebuilt, parameters: dict[str, Any]) -> bool:
    """Whether a step is so short that the parameters are those of a finished trial."""
    session = rebuilt.session
    return session.begun and rebuilt.translation.to_x(parameters) in session.log


def _settings(stored: dict[str, Any]) -> Settings:
    """A constant that is newer than the save comes from the preset that the others are nearest."""

    def agreement(preset: Settings) -> int:
        return sum(stored.get(k) == v for k, v in records.plain(asdict(preset)).items())

    preset = max(Settings(), Settings.paper(), key=agreement)
    return replace(preset, **{**stored, "enforcement": Enforcement(**stored["enforcement"])})


def _listed(given: Any) -> list[NonlinearConstraint]:
    constraints = (
        [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    )
    for i, constraint in enumerate(constraints):
        name = f"input_constraints[{i}]"
        if not isinstance(constraint, NonlinearConstraint) or not callable(constraint.fun):
            raise UserInputError(f"{name} must be a NonlinearConstraint, got {constraint!r:.80}.")
        unused = [f"the jac of {name}"] * callable(constraint.jac)
        if unused := unused + unused_parts(constraint, name, kept=True):
            warnings.warn(f"These are not used: {', '.join(unused)}.", stacklevel=3)
    return constraints


def _start(x0: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check `x0`. The value of a choice may be text or a truth value."""
    if not isinstance(x0, Mapping):
        return _numbers(x0, "x0")
    choices = {name: value for name, value in x0.items() if isinstance(value, str | bool)}
    return _numbers({name: x0[name] for name in x0 if name not in choices}, "x0") | choices


def _numbers(given: Mapping[str, float] | None, name: str) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise UserInputError(f"{name} must be a dict by name, got {given!r}.")
    numbers = {key: as_number(value, f"{name}[{key!r}]") for key, value in (given or {}).items()}
    require_finite(np.array(list(numbers.values())), name)
    return numbers
