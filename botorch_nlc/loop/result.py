"""What the user sees of a run: its result, and the evaluations in its journal."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import Array, as_array
from botorch_nlc._threads import one_thread
from botorch_nlc.errors import JournalError
from botorch_nlc.problem.evaluation import Evaluation
from botorch_nlc.problem.log import Data, History, jacobian_at
from botorch_nlc.problem.problem import Problem
from botorch_nlc.search.state import Incumbent, Phase, State
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.storage import records
from botorch_nlc.termination.assessed_log import AssessedLog
from botorch_nlc.termination.endings import SUSPICIOUS_AT_END, is_infeasible
from botorch_nlc.termination.gradient_check import wrong_gradients
from botorch_nlc.termination.status import Status

_COLUMNS, _NAMED = 80, 8  # Of a printed result; the active limits of each kind that it names.
# The fields that are printed with their values, by a result that has them.
_PRINTED = (
    *("message", "success", "status", "fun", "x", "nfev", "coarse_nfev"),
    *("trial_index", "parameters", "metrics"),  # Those of Ax's `best_trial`.
    *("constr_violation", "optimality"),
)


class Result(OptimizeResult):
    """An `OptimizeResult` that prints on one screen. Pickles name this class, so it stays here.

    What it says of the active limits is in the instance's `__dict__`, and so is no field.
    """

    def _printed(self) -> dict[str, Any]:
        """Return the fields that are printed with their values."""
        return {name: self[name] for name in _PRINTED if name in self}

    def __repr__(self) -> str:
        fields = self._printed()
        others = ", ".join(map(str, (name for name in self if name not in fields)))
        rows = [(name, _text(value)) for name, value in fields.items()]
        rows += [*vars(self).get("_active", {}).items(), ("other fields", others)]
        return "\n".join(
            f"{name * (i == 0):>18}{':' if i == 0 else ' '} {line}"
            for name, text in rows
            for i, line in enumerate(
                line for part in text.split("\n") for line in textwrap.wrap(part, _COLUMNS - 20)
            )
        )


def _text(value: Any) -> str:
    if isinstance(value, Status):
        return f"{value.value} ({value.name})"
    if np.ndim(value):
        numbers = as_array(value, "x").ravel()
        shown = [numbers[:8], numbers[-3:]] if len(numbers) > 12 else [numbers]
        parts = [", ".join(f"{number:.7g}" for number in part) for part in shown]
        return f"[{', ..., '.join(parts)}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def limit_names(problem: Problem) -> list[str]:
    """Those of the constrained outputs, the input and linear constraints, and the variables."""
    return [
        *(f"output {i}" for i in problem.simulated_limits.index),
        *(problem.inputs.names if problem.inputs else ()),
        *(f"linear row {i}" for i in range(problem.polytope.num_rows)),
        *(f"x[{i}]" for i in range(len(problem.x0))),
    ]


def _active(problem: Problem, multipliers: Array, names: Sequence[str]) -> dict[str, str]:
    """The equalities and the limits that have a multiplier, the largest first."""
    count = len(names) - len(problem.x0)
    equal = np.append(problem.is_equality, ~problem.free)
    found = {}
    order = np.argsort(-np.abs(multipliers), kind="stable")
    order = order[(equal | (multipliers != 0))[order]]
    for kind, chosen in (("constraints", order[order < count]), ("bounds", order[order >= count])):
        lines = [
            f"{names[i]} {'equal' if equal[i] else 'upper' if multipliers[i] > 0 else 'lower'}, "
            f"multiplier {multipliers[i] + 0.0:.4g}"
            for i in chosen[: _NAMED if kind == "constraints" else _NAMED // 2]
        ]
        more = [f"and {len(chosen) - len(lines)} more"] * (len(chosen) > len(lines))
        found[f"active {kind}"] = "\n".join(lines + more) or "none"
    return found


def build_result(
    stepper: Stepper, state: State, limit: Status | None, names: Sequence[str]
) -> Result:
    """The result at the best point.

    `limit` is what ended the run, if it did not end by itself. `names` are as from `limit_names`.
    """
    if state.incumbent is None and limit == Status.TIME:
        return _unbegun_result(stepper)
    if state.incumbent is None:
        raise RuntimeError(
            "There is no result yet: tell a successful evaluation, within the bounds and linear "
            "constraints, first."
        )
    log, tol = stepper.log, stepper.tol
    status, reason = stepper.ending(state, is_last=limit in (Status.BUDGET, Status.TIME))
    if limit in (Status.BUDGET, Status.TIME) and status != Status.CONVERGED:
        status, reason = stepper.ending(state)
    if status == Status.RUNNING and limit is not None:
        status = limit
    message = reason or status.message
    if log.uncertainty.differences and status in (Status.STALLED, Status.INFEASIBLE, Status.NOISE):
        message += (
            " Finite differences stood in for gradients. To get closer, give jac, or return values "
            "with more digits and no large offset. A variable much smaller than one needs x_scale."
        )
    elif state.phase == Phase.INFERENCE and status in (Status.STALLED, Status.INFEASIBLE):
        message += " Derivatives were inferred from values. Giving them would get closer."
    has_failed = status not in (Status.CONVERGED, Status.RUNNING)
    if has_failed and (suspects := wrong_gradients(log, SUSPICIOUS_AT_END)):
        message += f" The gradients that look wrong are those of outputs {suspects}."
        if np.isin(suspects, log.problem.input_limits.index).any():
            message += f" From {log.problem.fewest_entries} on, those are the input constraints."
    best = state.best if status == Status.CONVERGED else _undominated(log, state.best)
    if status == Status.STALLED and is_infeasible(best.assessment(log), tol):
        feasible = log.best_feasible(tol)
        best = best if feasible is None else Incumbent(feasible)
    kkt = best.assessment(log)
    functions = best.functions(log)
    if best.index in log.estimated and not log.problem.noise:  # Only declared noise is smoothed.
        values = log.observed_entries(best.index)[log.problem.function_rows]
        functions = replace(functions, values=values)
        kkt = kkt._replace(violation=log.violation(best.index))
    if state.phase == Phase.SURVEY:  # No slope is known yet.
        functions = replace(functions, jacobian=np.full(functions.jacobian.shape, np.nan))
        kkt = kkt._replace(optimality=np.nan, multipliers=np.zeros(len(kkt.multipliers)))
    if status in (Status.BUDGET, Status.TIME) and kkt.error <= tol:
        message += (
            " The residual is below tol, but x is not yet shown to be near a minimum: it may be in "
            "a flat valley, on a plateau or at a saddle."
        )
    elif status in (Status.BUDGET, Status.TIME, Status.INFEASIBLE, Status.UNBOUNDED):
        message += " If a variable's typical change is far from its size or range, give x_scale."
    if status == Status.CONVERGED and kkt.violation > tol:
        message += f" A violation of {kkt.violation:.1e} remains, which is rounding error."
    coarse = stepper.method.priors.coarse
    if coarse and coarse.calls and not coarse.log.complete:
        message += f" coarse_model was of no use: it failed in all {len(coarse.calls)} calls."
    if state.fallbacks:
        message += (
            f" After an error inside botorch_nlc, {state.fallbacks} of the steps fell back on "
            "simpler ones. The logger botorch_nlc has the tracebacks; please report them."
        )
    sign = log.problem.sign
    multipliers = np.array(kkt.multipliers)
    multipliers[np.flatnonzero(log.problem.limits.index == 0)] *= sign
    result = Result(
        x=log.x(best.index).copy(),
        fun=sign * float(functions.objective),
        jac=sign * functions.gradient,
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        nfev=len(log),
        njev=_points_with_gradients(log),
        gradient_rows=sum(log.rows_given),
        nit=log.num_points - 1,
        fallbacks=state.fallbacks,
        constr_violation=kkt.violation,
        optimality=kkt.optimality,
        multipliers=multipliers,
        history=log.history(stepper.method.priors.handed_on),
        **({"coarse_nfev": len(coarse.calls)} if coarse else {}),
    )
    object.__setattr__(result, "_active", _active(log.problem, multipliers, names))
    return result


def _points_with_gradients(log: AssessedLog) -> int:
    """Count the evaluations whose gradients served, and the failures unless none ever did."""
    served = [i for i in (*log.complete, *log.outliers) if log.rows_given[i]]
    failures = len(log) - len(log.successful) - len(log.outliers)
    return len(served) + failures if served else 0


def _unbegun_result(stepper: Stepper) -> Result:
    """Return the result of a run whose time was up while it solved its coarse problem."""
    problem = stepper.log.problem
    coarse = stepper.method.priors.coarse
    return Result(
        x=problem.start.copy(),
        fun=np.nan,
        jac=np.full(problem.dim, np.nan),
        success=False,
        status=Status.TIME,
        message=f"{Status.TIME.message} So far only coarse_model has been called.",
        nfev=0,
        njev=0,
        gradient_rows=0,
        nit=0,
        fallbacks=0,
        constr_violation=np.nan,
        optimality=np.nan,
        multipliers=np.full(len(limit_names(problem)), np.nan),
        history=stepper.log.history(),
        coarse_nfev=len(coarse.calls) if coarse else 0,
    )


def _undominated(log: AssessedLog, best: Incumbent) -> Incumbent:
    """The incumbent, unless another evaluation has the better objective and violation.

    A merit may trade either for the other on the way. Under noise the values cannot tell.
    """
    if log.problem.noise:
        return best
    marks = {i: (kkt.violation, log.objective(i)) for i, kkt in log.assessments.items()}
    for i in log.estimated:  # Their estimates may be smoothed.
        marks[i] = (log.violation(i), log.observed_entries(i)[0])
    violation, value = marks[best.index]
    rivals = [i for i, (v, f) in marks.items() if v <= violation and f <= value]
    rivals = [best.index, *(i for i in rivals if log.admits(log.x(i)))]
    return Incumbent(min(rivals, key=marks.__getitem__))


@one_thread()
def read_journal(path: str | os.PathLike[str]) -> History:
    """The evaluations in a journal, which may still be being written. The file is only read.

    Raises:
        JournalError: If it is no journal, is damaged, or is still empty.
    """
    contents = records.decode(Path(path).expanduser().read_bytes(), str(path))
    if contents.header is None:
        raise JournalError(f"The journal {path} is still empty.")
    problem = records.problem_of(contents.header)
    inherited = next(filter(None, map(records.to_inherited, contents.records)), None)
    evaluations = list(filter(None, map(records.to_evaluation, contents.records)))
    if contents.header["problem"].get("outer"):
        # The outputs are as simulated, and all else is that of the stored entries of the formula.
        unconstrained = Problem.of(problem.x0, problem.polytope, problem.limits[:0])
        history = _history(unconstrained, evaluations, inherited)
        entries = filter(None, map(records.to_outer_entries, contents.records))
        judged = _history(problem, list(entries), None)
        history = replace(
            history,
            constr_violation=judged.constr_violation,
            optimality=judged.optimality,
            _objective=judged.fun,
        )
    else:
        history = _history(problem, evaluations, inherited)
    if contents.header["problem"].get("input_constraints"):  # A residual needs their gradients.
        history.optimality[:] = np.nan
    return history


def _history(problem: Problem, evaluations: list[Evaluation], inherited: Data | None) -> History:
    log = AssessedLog(problem)
    for evaluation in evaluations:
        log.append(evaluation)
    return log.history(inherited)


def read_earlier(warm_start: Any, journal: Any) -> History:
    """Return the evaluations of an earlier run."""
    if isinstance(warm_start, str | os.PathLike):
        own = getattr(journal, "path", journal)
        if isinstance(own, str | os.PathLike) and _resolved(own) == _resolved(warm_start):
            raise ValueError("warm_start is only read, so journal must be another file.")
        try:
            history = read_journal(warm_start)
        except (OSError, JournalError) as error:
            raise JournalError(f"warm_start cannot be read as a journal: {error}") from error
    elif not isinstance(history := getattr(warm_start, "history", warm_start), History):
        raise TypeError(
            "warm_start must be a result of botorch_nlc or the path of a journal, got "
            f"{type(warm_start).__name__}. Another solver's answer can only be given as x0."
        )
    successful = np.flatnonzero(~history.failed).tolist()
    has_gradients = any(np.isfinite(jacobian_at(history, i)).all() for i in successful)
    if not has_gradients and len(successful) <= history.x.shape[1] + 1:
        raise ValueError(
            "warm_start holds no evaluation with all its gradients, and too few to infer them."
        )
    return history


def _resolved(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().resolve()
