"""An Ax generation node. Needs the extra `ax`.

Import this module before loading a saved client: that is what registers the node with Ax.
"""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import as_vector, require_finite
from botorch_nlc._extras import extra
from botorch_nlc.loop.optimizer import LocalOptimizer
from botorch_nlc.optim import Enforcement
from botorch_nlc.problem.settings import Settings
from botorch_nlc.storage import records
from botorch_nlc.verdict.status import Status

with extra("ax", "ax"):
    from ax.api.client import Client
    from ax.core.data import Data
    from ax.core.experiment import Experiment
    from ax.exceptions.core import (
        DataRequiredError,
        OptimizationComplete,
        UnsupportedError,
        UserInputError,
    )
    from ax.generation_strategy.external_generation_node import ExternalGenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

    from botorch_nlc.interfaces.ax_experiment import Translation, gradient_name

__all__ = ["LocalOptimizerNode", "best_trial", "use_local_optimizer", "with_gradients"]

_VERSION = 1  # Of what a saved node stores.


def _number(value: Any, name: str) -> float:
    return float(as_vector(value, name, 1)[0])


def with_gradients(
    values: Mapping[str, Any], gradients: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    """The `raw_data` of a trial: `values`, and each derivative as `d(metric)/d(parameter)`.

    Args:
        values: `{metric: value}`.
        gradients: `{metric: {parameter: derivative}}`, with respect to the parameter itself
            even where its scale is log.
    """
    data = {
        m: v if isinstance(v, tuple) else _number(v, f"values[{m!r}]") for m, v in values.items()
    }
    for metric, derivatives in gradients.items():
        if metric not in values or not isinstance(derivatives, Mapping):
            raise UserInputError(
                f"gradients[{metric!r}] must be {{parameter: derivative}}, for a metric in values."
            )
        for parameter, derivative in derivatives.items():
            name = f"gradients[{metric!r}][{parameter!r}]"
            data[gradient_name(metric, parameter)] = _number(derivative, name)
    return data


class LocalOptimizerNode(ExternalGenerationNode):
    """Generates one trial at a time with `LocalOptimizer`.

    It raises `DataRequiredError` while a trial is pending, and `OptimizationComplete` once the
    run has ended. Bounds, inequality outcome constraints and parameter constraints come from
    the experiment.

    Args:
        x0: The start, by parameter; by default the middle of each range.
        equalities: `{metric: target}`, which Ax itself cannot express.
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
        x0: Mapping[str, float] | None = None,
        equalities: Mapping[str, float] | None = None,
        strategy: str = "strong",
        settings: Settings | None = None,
        tol: float = 1e-6,
        value_noise: float | str | None = None,
        gradient_noise: float | str | None = None,
        seed: int = 0,
    ) -> None:
        # With deduplication Ax would replace a repeated point by a Sobol point, silently.
        super().__init__(name="LocalOptimizer", should_deduplicate=False)
        self._x0, self._equalities = _numbers(x0, "x0"), _numbers(equalities, "equalities")
        self._options: dict[str, Any] = {
            "strategy": strategy,
            "settings": settings,
            "tol": tol,
            "value_noise": value_noise,
            "gradient_noise": gradient_noise,
            "seed": seed,
        }
        self._exact: dict[str, dict[str, float]] = {}  # Ax rounds the metrics that it saves.
        self._told: list[int] = []
        self._step: dict[str, Any] | None = None
        self._current: tuple[Experiment, Data] | None = None

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        """One: each point depends on the one before."""
        return 1

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Note the experiment, from which the run is rebuilt for each trial."""
        self._current = experiment, data

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        if getattr(kwargs.get("fixed_features"), "parameters", None):
            raise UnsupportedError(
                "fixed_parameters is not supported; fix the parameter in the experiment."
            )
        return super()._gen(*args, **kwargs)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        """The next parameterization."""
        assert self._current is not None
        experiment = self._current[0]
        pending = [i for i, trial in experiment.trials.items() if not trial.status.is_terminal]
        own = self._step is not None and self._step["trials"] == len(experiment.trials)
        if pending or (
            own and self._step is not None and self._step["asked"] in pending_parameters
        ):
            raise DataRequiredError(
                f"Trials {pending} are pending, and each point depends on the one before. "
                "Complete them, or mark them failed or abandoned."
            )
        translation, optimizer, fingerprints = self._rebuild(*self._current)
        if optimizer.done:
            raise OptimizationComplete(optimizer.result().message)
        parameters = translation.to_parameters(optimizer.ask())
        if translation.to_x(parameters) in optimizer._log:
            raise OptimizationComplete(Status.STALLED.message)
        self._step = {
            "record": records.plain(optimizer._step_record()),
            "after": fingerprints[-1],
            "trials": len(experiment.trials),
            "asked": parameters,
        }
        return parameters

    def _read(self, data: Data) -> None:
        """Take in the metrics, keeping the exact value of any that a save has rounded."""
        for row in data.df.itertuples():
            known = self._exact.setdefault(str(row.trial_index), {})
            value = math.nan if row.mean is None else float(row.mean)
            old = known.get(row.metric_name)
            if old is None or not math.isclose(old, value, rel_tol=1e-9, abs_tol=1e-10):
                known[row.metric_name] = value
        if (data.df["sem"] > 0).any() and self._options["value_noise"] is None:
            warnings.warn("Standard errors are not used; give the node value_noise.", stacklevel=2)

    def _rebuild(
        self, experiment: Experiment, data: Data
    ) -> tuple[Translation, LocalOptimizer, list[str]]:
        """Tell every finished trial. The last step is restored if all before it is unchanged."""
        translation = Translation(experiment, self._equalities)
        optimizer = LocalOptimizer(
            translation.start(self._x0),
            bounds=translation.bounds,
            constraints=translation.constraints,
            linear_constraints=translation.linear,
            **self._options,
        )
        self._read(data)
        digest = hashlib.sha256(records.encode(records.header(optimizer._log.problem, None)))
        told, fingerprints = [], [digest.hexdigest()]
        for index in dict.fromkeys([*self._told, *experiment.trials]):
            if self._tell(experiment.trials[index], translation, optimizer):
                digest.update(optimizer._log.evaluations[-1].key)
                told.append(index)
                fingerprints.append(digest.hexdigest())
                if self._step is not None and self._step["after"] == fingerprints[-1]:
                    optimizer._replay([self._step["record"]])
        self._told = told
        return translation, optimizer, fingerprints

    def _tell(self, trial: Any, translation: Translation, optimizer: LocalOptimizer) -> bool:
        if not trial.status.is_terminal:
            return False
        if len(trial.arms) != 1:
            raise UnsupportedError(f"Trial {trial.index} has several arms; only one is supported.")
        parameters, data = trial.arms[0].parameters, self._exact.get(str(trial.index), {})
        if not translation.holds_fixed(parameters):
            warnings.warn(
                f"Trial {trial.index} is of another search space: left out.", stacklevel=2
            )
            return False
        x, keys = translation.to_x(parameters), [key for row in translation.keys for key in row]
        if not trial.status.is_completed or not np.isfinite([data.get(k, 0.0) for k in keys]).all():
            optimizer.tell_failure(x, reason=f"trial {trial.index} is {trial.status.name} or NaN")
        elif missing := [key for key in keys if key not in data]:
            problem = f"Trial {trial.index} lacks {missing[:6]}"
            if trial.index in self.trials_from_node:
                raise UserInputError(
                    f"{problem}. Add them with client.attach_data and with_gradients; NaN marks "
                    "the trial as failed."
                )
            warnings.warn(f"{problem}: left out.", stacklevel=2)
            return False
        else:
            y = translation.outputs(parameters, data)
            optimizer.tell(x, y[:, 0], y[:, 1:])
        return True

    def _to_dict(self) -> dict[str, str]:
        if self._generation_strategy is not None and self._generation_strategy._experiment:
            self._read(self.experiment.lookup_data())
        settings = self._options["settings"]
        stored = {
            "version": _VERSION,
            "arguments": {
                **self._options,
                "settings": None if settings is None else asdict(settings),
                "x0": self._x0,
                "equalities": self._equalities,
            },
            "exact": self._exact,
            "told": self._told,
            "step": self._step,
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
        if (settings := arguments["settings"]) is not None:
            enforcement = Enforcement(**settings["enforcement"])
            arguments["settings"] = Settings(**{**settings, "enforcement": enforcement})
        node = cls(**arguments)
        node._exact = {
            i: {k: float(v) for k, v in row.items()} for i, row in saved["exact"].items()
        }
        node._told, node._step = saved["told"], saved["step"]
        return node


def _numbers(given: Mapping[str, float] | None, name: str) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise UserInputError(f"{name} must be a dict by name, got {given!r}.")
    numbers = {key: _number(value, f"{name}[{key!r}]") for key, value in (given or {}).items()}
    require_finite(np.array(list(numbers.values())), name)
    return numbers


CORE_ENCODER_REGISTRY[LocalOptimizerNode] = LocalOptimizerNode._to_dict
CORE_DECODER_REGISTRY["botorch_nlc.LocalOptimizerNode"] = LocalOptimizerNode._from_dict


def use_local_optimizer(client: Client, **options: Any) -> LocalOptimizerNode:
    """Make a configured client generate its trials with `LocalOptimizerNode(**options)`."""
    node = LocalOptimizerNode(**options)
    node._rebuild(client._experiment, client._experiment.lookup_data())  # Refuse now, not later.
    client.set_generation_strategy(GenerationStrategy(name="botorch_nlc", nodes=[node]))
    return node


def best_trial(client: Client) -> OptimizeResult:
    """The best trial that is feasible within the node's `tol`, equalities included.

    Returns:
        An `OptimizeResult` with `trial_index`, `parameters`, `metrics`, `constr_violation` and
        `optimality` of that trial, and the run's `success`, `status`, `message` and `history`.

    Raises:
        DataRequiredError: If no trial is feasible yet.
    """
    nodes = getattr(client._maybe_generation_strategy, "_nodes", [])
    node = next((n for n in nodes if isinstance(n, LocalOptimizerNode)), None)
    if node is None:
        raise UserInputError("This client has no LocalOptimizerNode; call use_local_optimizer.")
    experiment = client._experiment
    translation, optimizer, _ = node._rebuild(experiment, experiment.lookup_data())
    position = optimizer._best_feasible()
    if position is None:
        raise DataRequiredError(f"No trial is feasible within tol = {node._options['tol']:g} yet.")
    run, index = optimizer.result(), node._told[position]
    return OptimizeResult(
        trial_index=index,
        parameters=dict(experiment.trials[index].arms[0].parameters),
        metrics={name: node._exact[str(index)][name] for name in translation.metrics},
        constr_violation=float(run.history.constr_violation[position]),
        optimality=float(run.history.optimality[position]),
        **{key: run[key] for key in ("success", "status", "message", "history")},
    )
