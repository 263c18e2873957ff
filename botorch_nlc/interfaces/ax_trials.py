"""The trials of an Ax experiment, told to a `LocalOptimizer` that is rebuilt for each new one."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import UnsupportedError, UserInputError

from botorch_nlc.interfaces.ax_experiment import Translation
from botorch_nlc.loop.optimizer import LocalOptimizer
from botorch_nlc.storage import records


@dataclass
class Trials:
    """What the node remembers from one trial to the next, and saves.

    Attributes:
        exact: The metrics of each trial. Ax rounds those that it saves.
        told: The trials that the optimizer was told, in order.
        step: The last step: its `record`, the fingerprint of the evaluations that it came
            `after`, the number of `trials` before it, and the parameters and `keys` it `asked` for.
    """

    exact: dict[str, dict[str, float]] = field(default_factory=dict)
    told: list[int] = field(default_factory=list)
    step: dict[str, Any] | None = None

    def read(self, data: Data) -> None:
        """Take in the metrics, keeping the exact value of any that a save has rounded."""
        for row in data.df.itertuples():
            known = self.exact.setdefault(str(row.trial_index), {})
            value = math.nan if row.mean is None else float(row.mean)
            old = known.get(row.metric_name)
            if old is None or not math.isclose(old, value, rel_tol=1e-9, abs_tol=1e-10):
                known[row.metric_name] = value

    def tell(
        self, experiment: Experiment, translation: Translation, optimizer: LocalOptimizer
    ) -> str:
        """Tell every finished trial that is whole, and return the fingerprint of them all.

        The last step is restored if all before it is unchanged.
        """
        digest = hashlib.sha256(records.encode(records.header(optimizer._log.problem, None)))
        told, keys = [], dict.fromkeys(key for row in translation.keys for key in row)
        for index in dict.fromkeys([*self.told, *experiment.trials]):
            if self._tell(experiment.trials[index], translation, optimizer, keys):
                digest.update(optimizer._log.evaluations[-1].key)
                told.append(index)
                if self.step is not None and self.step["after"] == digest.hexdigest():
                    optimizer._replay([self.step["record"]])
        self.told = told
        return digest.hexdigest()

    def _tell(
        self, trial: Any, translation: Translation, optimizer: LocalOptimizer, keys: dict[str, None]
    ) -> bool:
        if not trial.status.is_terminal:
            return False
        if len(trial.arms) != 1:
            raise UnsupportedError(f"Trial {trial.index} has several arms; only one is supported.")
        parameters, data = trial.arms[0].parameters, self.exact.get(str(trial.index), {})
        if not translation.holds_fixed(parameters):
            warnings.warn(
                f"Trial {trial.index} is of another search space: left out.", stacklevel=2
            )
            return False
        x = translation.to_x(parameters)
        if not trial.status.is_completed or not np.isfinite([data.get(k, 0.0) for k in keys]).all():
            optimizer.tell_failure(x, reason=f"trial {trial.index} is {trial.status.name} or NaN")
        elif missing := [key for key in keys if key not in data]:
            warnings.warn(f"Trial {trial.index} lacks {missing[:6]}: left out.", stacklevel=2)
            return False
        else:
            y = translation.outputs(parameters, data)
            optimizer.tell(x, y[:, 0], y[:, 1:])
            # Once a derivative by a derived parameter is given, its absence is no longer a zero.
            keys |= dict.fromkeys(key for key in translation.derived_keys if key in data)
        return True

    def left_out(
        self, experiment: Experiment, translation: Translation, optimizer: LocalOptimizer
    ) -> Iterator[tuple[int, float, float]]:
        """The index, objective and violation of each trial that lacks only derivatives."""
        problem = optimizer._log.problem
        for index in experiment.trials.keys() - self.told:
            trial, data = experiment.trials[index], self.exact.get(str(index), {})
            y = translation.weights @ [data.get(name, math.nan) for name in translation.metrics]
            if trial.status.is_completed and np.isfinite(y).all():
                given = trial.arms[0].parameters
                if translation.holds_fixed(given) and problem.admits(translation.to_x(given)):
                    yield index, y[0], np.abs(problem.limits.excess(y)).max(initial=0.0)

    def wanted(self, translation: Translation) -> list[str]:
        """The keys that the next trial must have."""
        given = {key for index in self.told for key in self.exact.get(str(index), {})}
        derived = [key for key in translation.derived_keys if key in given]
        return [key for row in translation.keys for key in row] + derived

    def require_whole(self, experiment: Experiment, translation: Translation) -> None:
        """Refuse to go on while the trial last asked for lacks what was wanted of it then."""
        trial = None if self.step is None else experiment.trials.get(self.step["trials"])
        if self.step is None or trial is None or not trial.status.is_completed:
            return
        data, wanted = self.exact.get(str(trial.index), {}), self.wanted(translation)
        then = self.step.get("keys") or [
            k for row in translation.keys if row[0] in data for k in row
        ]
        missing = sorted(set(then).intersection(wanted).difference(data))
        if missing and np.isfinite([data.get(key, 0.0) for key in wanted]).all():
            raise UserInputError(
                f"Trial {trial.index} lacks {missing[:6]}. Add them with client.attach_data and "
                "with_gradients; NaN marks the trial as failed."
            )
