"""The best of an experiment's trials, whichever generator made them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ax.core.experiment import Experiment

from botorch_nlc.interfaces.ax.experiment import Outcomes


class Ranked(NamedTuple):
    """A completed trial. The best sorts first: the feasible ones by their objective.

    Attributes:
        excess: Its largest violation of a constraint, or zero if that is within the tolerance.
        objective: Signed to be minimized.
        trial_index: Ax's.
        violation: Its largest violation.
    """

    excess: float
    objective: float
    trial_index: int
    violation: float


def ranked_trials(
    experiment: Experiment,
    outcomes: Outcomes,
    metrics: Mapping[str, Mapping[str, float]],
    input_constraints: list[Any],
    tol: float,
) -> list[Ranked]:
    """Return the trials that lie in today's search space and have every value, the best first."""
    found = []
    for index, trial in experiment.trials.items():
        data = metrics.get(str(index), {})
        values = np.array([data.get(name, np.nan) for name in outcomes.metrics])
        if not (trial.status.is_completed and len(trial.arms) == 1 and np.isfinite(values).all()):
            continue
        parameters = trial.arms[0].parameters
        if not _is_in_space(experiment.search_space, parameters):
            continue
        outputs = outcomes.weights @ values
        violations = [outcomes.violation(outputs)]
        violations += [_violation(constraint, parameters) for constraint in input_constraints]
        violation = float(np.nan_to_num(np.max(violations), nan=np.inf))
        found.append(Ranked(violation if violation > tol else 0.0, outputs[0], index, violation))
    return sorted(found)


def _is_in_space(space: Any, parameters: Mapping[str, Any]) -> bool:
    disabled = [p for p in space.parameters.values() if p.is_disabled]
    has_defaults = all(parameters.get(p.name) == p.default_value for p in disabled)
    return has_defaults and bool(space.check_membership(parameters))


def _violation(constraint: Any, parameters: Mapping[str, Any]) -> float:
    values = np.asarray(constraint.fun(dict(parameters)), dtype=float)
    return float(np.maximum(constraint.lb - values, values - constraint.ub).max(initial=0.0))
