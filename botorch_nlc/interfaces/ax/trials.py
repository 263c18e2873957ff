"""The trials of an Ax experiment, told to a run that is rebuilt for each new one."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import UnsupportedError

from botorch_nlc._arrays import Array
from botorch_nlc.interfaces.ax.experiment import Translation
from botorch_nlc.loop.session import Session
from botorch_nlc.problem.evaluation import Evaluation
from botorch_nlc.problem.reading import read_evaluation
from botorch_nlc.storage import records


class Rebuilt(NamedTuple):
    """A run that has been told the trials.

    Attributes:
        translation: Of the experiment.
        session: It knows the running trials as pending.
        fingerprint: Of the problem and the evaluations.
        lacking: The metrics that are missing from completed trials which the node asked for.
    """

    translation: Translation
    session: Session
    fingerprint: str
    lacking: dict[int, list[str]]


@dataclass
class Trials:
    """What the node remembers from one trial to the next, and saves.

    Attributes:
        exact: The metrics of each trial. Ax rounds those that it saves.
        told: The trials that the optimizer was told, in order.
        step: The last step: its `record`, the fingerprint of the evaluations that it came
            `after`, the number of `trials` before it, and the parameters that it `asked` for.
        handed: Each point that was handed out: its `record` as a step or a companion, with
            `after`, `trials` and `asked` likewise, and the `metrics` that were wanted of it.
        earlier_steps: In a run that infers derivatives, each `step` before the last. Its estimates
            are rebuilt from the states in which it made them.
        origin: If the run began at an earlier trial, that trial's `index` and `parameters`.
    """

    exact: dict[str, dict[str, float]] = field(default_factory=dict)
    told: list[int] = field(default_factory=list)
    step: dict[str, Any] | None = None
    handed: list[dict[str, Any]] = field(default_factory=list)
    earlier_steps: list[dict[str, Any]] = field(default_factory=list)
    origin: dict[str, Any] | None = None

    @property
    def has_begun(self) -> bool:
        """Whether the node has generated a trial."""
        return bool(self.handed or self.step)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Trials:
        """Read what a node saved. Release 0.1.0 had only its last step out."""
        exact = {i: {k: float(v) for k, v in row.items()} for i, row in saved["exact"].items()}
        step, handed = saved["step"], saved.get("handed", [])
        if "handed" not in saved and step is not None and step["record"]["x"] is not None:
            record = records.plain(records.from_batch(step["record"]["x"], np.zeros(0)))
            handed = [step | {"record": record}]
        return cls(
            exact, saved["told"], step, handed, saved.get("earlier_steps", []), saved.get("origin")
        )

    def read(self, data: Data, loaded: bool) -> None:
        """Take in the metrics. In a client that was `loaded`, they may be known ones, rounded."""
        for row in data.df.itertuples():
            known = self.exact.setdefault(str(row.trial_index), {})
            value = math.nan if row.mean is None else float(row.mean)
            if not (loaded and _is_rounded(known.get(row.metric_name, math.nan), value)):
                known[row.metric_name] = value

    def note(
        self, rebuilt: Rebuilt, record: records.Record, parameters: dict[str, Any], trials: int
    ) -> None:
        """Remember a point that is handed out, when the experiment has this many trials."""
        about = {"after": rebuilt.fingerprint, "trials": trials, "asked": parameters}
        if record["new"]:
            if self.step is not None and rebuilt.session.log.estimated:
                self.earlier_steps.append(self.step)
            self.step = {"record": records.plain(rebuilt.session.step_record()), **about}
        metrics = rebuilt.translation.metrics
        self.handed.append({"record": records.plain(record), **about, "metrics": metrics})

    def forget_unused(self, experiment: Experiment, pending: list[Mapping[str, Any]]) -> None:
        """Take back the points of which no trial was made."""
        arms = [arm.parameters for trial in experiment.trials.values() for arm in trial.arms]
        used = {frozenset(parameters.items()) for parameters in (*arms, *pending)}
        self.handed = [h for h in self.handed if frozenset(h["asked"].items()) in used]

    def tell(self, experiment: Experiment, translation: Translation, session: Session) -> Rebuilt:
        """Tell every finished trial, and in between restore what was asked after the same ones."""
        digest = hashlib.sha256(records.encode(records.header(session.log.problem, None)))
        told, lacking, running = [], {}, []
        keys = dict.fromkeys(key for row in translation.keys for key in row)
        session.replay(self._asked_after(digest.hexdigest(), translation))
        first = [] if self.origin is None else [self.origin["index"]]
        for index in dict.fromkeys([*first, *self.told, *experiment.trials]):
            trial, data = experiment.trials[index], self.exact.get(str(index), {})
            if (x := _point(trial, translation, session)) is None:
                continue
            if not trial.status.is_terminal:
                running.append(x)
            elif absent := _tell(trial, x, data, keys, translation, session, self._is_own(trial)):
                warnings.warn(f"Trial {index} lacks {absent[:6]}: left out.", stacklevel=2)
                if owed := [metric for metric in absent if metric in self._wanted_of(trial)]:
                    lacking[index] = owed
            else:
                digest.update(session.log.evaluations[-1].key)
                told.append(index)
                session.replay(self._asked_after(digest.hexdigest(), translation))
        for x in running:
            if session.pending.find(x) is None:
                session.pending.add(x, session.state)
        self.told = told
        return Rebuilt(translation, session, digest.hexdigest(), lacking)

    def _is_own(self, trial: Any) -> bool:
        """Whether a trial is the node's business, and not that of a search which came before."""
        return self.origin is None or bool(self._wanted_of(trial))

    def _wanted_of(self, trial: Any) -> list[str]:
        """The metrics that were needed when the node asked for a trial; none if it did not."""
        for entry in reversed(self.handed):
            if entry["trials"] <= trial.index and entry["asked"] == trial.arms[0].parameters:
                return list(entry.get("metrics", ()))
        return []

    def _asked_after(self, fingerprint: str, translation: Translation) -> list[records.Record]:
        metrics = translation.metrics
        return [
            entry["record"]
            for entry in filter(None, [*self.earlier_steps, self.step, *self.handed])
            if entry["after"] == fingerprint and entry.get("metrics", metrics) == metrics
        ]


def _is_rounded(exact: float, value: float) -> bool:
    """Whether a save could have made `value`: it keeps ten decimals, or at the extremes digits."""
    forms = (round(exact, 10), float(f"{exact:.10g}"))
    return any(math.isclose(form, value, rel_tol=1e-14) for form in forms)


def _point(trial: Any, translation: Translation, session: Session) -> Array | None:
    """The variables of a trial, if it is of this search space."""
    if len(trial.arms) != 1:
        raise UnsupportedError(f"Trial {trial.index} has several arms; only one is supported.")
    if not translation.holds_fixed(parameters := trial.arms[0].parameters):
        if not translation.differs_only_in_held(parameters):  # The node has said that already.
            warnings.warn(
                f"Trial {trial.index} is of another search space: left out.", stacklevel=2
            )
        return None
    x, start = translation.to_x(parameters), session.log.problem.start
    # On a log scale, the start comes back rounded.
    return start if np.array_equal(x, translation.to_x(translation.to_parameters(start))) else x


def _tell(
    trial: Any,
    x: Array,
    data: dict[str, float],
    keys: dict[str, None],
    translation: Translation,
    session: Session,
    expects_derivatives: bool,
) -> list[str]:
    """Tell a finished trial; or return the metrics without which it cannot be told."""
    if not trial.status.is_completed or not np.isfinite([data.get(k, 0.0) for k in keys]).all():
        session.record(Evaluation(x, None, f"trial {trial.index} is {trial.status.name} or NaN"))
        return []
    if absent := [metric for metric in translation.metrics if metric not in data]:
        return absent
    missing = [key for key in keys if key not in data]
    if missing and expects_derivatives and not session.log.estimated:  # Then that is known.
        warnings.warn(
            f"Trial {trial.index} lacks {missing[:6]}. Where missing derivatives matter, they are "
            "inferred from the values, which takes more trials.",
            stacklevel=2,
        )
    y = translation.outputs(trial.arms[0].parameters, data | dict.fromkeys(missing, 0.0))
    jacobian = np.where(translation.spoilt_by(missing), None, y[:, 1:])  # type: ignore[call-overload]
    session.record(read_evaluation(session.log, x, y[:, 0], jacobian.tolist()))
    # Once a derivative by a derived parameter is given, its absence is no longer a zero.
    keys |= dict.fromkeys(key for key in translation.derived_keys if key in data)
    return []
