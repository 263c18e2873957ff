"""`LocalOptimizer`: ask and tell."""

from __future__ import annotations

import logging
import os
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from botorch.models.model import Model
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import (
    Array,
    require_integer,
    require_number,
)
from botorch_nlc.constraints import OutputLimits
from botorch_nlc.loop.pending import Pending
from botorch_nlc.loop.result import Progress, build_result
from botorch_nlc.loop.resumption import Outage, StepCache, identity
from botorch_nlc.loop.running import Scheduler
from botorch_nlc.loop.start import Start
from botorch_nlc.loop.workers import Workers, uninterrupted
from botorch_nlc.problem.log import Evaluation, read_evaluation, read_point
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.batch import companions
from botorch_nlc.search.incumbent import incumbent_assessment
from botorch_nlc.search.local_state import LocalState
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.search.strategies import Strategy
from botorch_nlc.storage import records
from botorch_nlc.storage.journal import Journal
from botorch_nlc.termination.status import Status

logger = logging.getLogger("botorch_nlc")


def check_limits(
    dim: int, max_evals: Any, max_time: Any, callback: Any, batch_size: Any = 1
) -> tuple[int, float]:
    """Check the limits of a run; return its budget and its seconds."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}.")
    default = (200 + 10 * dim) * require_integer(batch_size, "batch_size", 1)
    budget = default if max_evals is None else require_integer(max_evals, "max_evals", 1)
    return budget, np.inf if max_time in (None, np.inf) else require_number(max_time, "max_time")


class LocalOptimizer:
    """Minimize output 0 of a simulation that gives gradients, point by point or in batches.

    Args:
        x0: The start. It is moved to the nearest point within the bounds and linear constraints.
        bounds: SciPy's `Bounds`, a `(lower, upper)` pair for each variable, or a `2 x d` tensor.
        constraints: `{output index: (lower, upper)}`. None is unbounded; equal limits are an
            equality.
        linear_constraints: One SciPy `LinearConstraint`, or a list. Like the bounds, they hold
            at every point that is asked for.
        strategy: "strong" or "lagrangian", or a baseline: "penalty", "cei" or "cuc". Or a
            function of the step's model and `constraints`, both in the user's units, that returns
            an acquisition function. That is maximized with the constraints held on the means.
        settings: The algorithm's constants; by default `Settings()`.
        tol: The violation and first-order residual that count as converged.
        x_scale: A typical change in each variable, if the bounds and `x0` do not tell.
        value_noise: The variance of the values: one number, one for each output, or "infer".
        gradient_noise: That of the gradients, likewise, or as `m x d`.
        journal: A file that stores every evaluation. If it exists, the run resumes from it.
        seed: Equal seeds give equal runs.
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: OutputLimits | None = None,
        linear_constraints: Any = None,
        strategy: Strategy = "strong",
        settings: Settings | None = None,
        tol: float = 1e-6,
        x_scale: Any = None,
        value_noise: Any = None,
        gradient_noise: Any = None,
        journal: str | os.PathLike[str] | Journal | None = None,
        seed: int = 0,
    ) -> None:
        stepper = Stepper.parse(
            Problem.parse(
                x0, bounds, linear_constraints, constraints, x_scale, (value_noise, gradient_noise)
            ),
            settings,
            strategy,
            tol,
            seed,
        )
        self._local, self._stepper, self._log = LocalState.of(stepper), stepper, stepper.log
        problem = self._log.problem
        self._limit: Status | None = None
        self._order = np.searchsorted(problem.limits.index, list(constraints or ()))
        self._resumed: Counter[bytes] = Counter()
        self._steps, self._outage = StepCache(self._stepper), Outage(self._stepper)
        self._start, self._pending = Start(self._stepper), Pending(self._stepper)
        self._journal = (
            journal if journal is None or isinstance(journal, Journal) else Journal(journal)
        )
        if self._journal is not None:
            try:
                self._journal.begin(records.header(problem, self._journal.layout))
                self._replay(self._journal.records)
            except BaseException:
                self.close()
                raise
            self._take_up()
        self._stored = len(self._log)

    @property
    def _state(self) -> State:
        return self._local.current

    @_state.setter
    def _state(self, state: State) -> None:
        self._local.current = state

    @property
    def model(self) -> Model:
        """A BoTorch model of all outputs around the incumbent, in the user's units.

        It has seen every evaluation so far, and is fitted anew at each access.
        """
        if self._state.best is None:
            raise RuntimeError("There is no model yet: tell a successful evaluation first.")
        with np.errstate(all="ignore"):
            return self._stepper.fit(replace(self._state, trust=1.0))[1].eval()

    def _replay(self, stored: list[records.Record]) -> None:
        """Rebuild the state from records, without fitting a model."""
        for record in stored:
            if (evaluation := records.to_evaluation(record)) is not None:
                self._resumed[identity(evaluation)] += 1
                self._learn(evaluation)
            elif (batch := records.to_batch(record)) is not None:
                self._pending.hand_out(*batch, self._state)
            elif (state := self._steps.state(record)) is not None:
                self._state, self._pending.step = state, None

    def _take_up(self) -> None:
        """Give the simulation another chance, if the run so far ends in its failures."""
        if self._state.best is None:
            self._start.renew()
            self._state = replace(self._state, proposal=None)
        elif self._outage:
            self._state, self._pending.step = self._outage.undone(), None

    def _step_record(self) -> records.Record:
        return self._steps.record(self._state)

    def _propose(self) -> Array:
        if self._state.proposal is None and self._state.best is None:
            x = self._start.point(self._state, self._pending)
            self._state = replace(self._state, proposal=x)
        elif self._state.proposal is None:
            state = self._stepper.propose(self._state)
            with uninterrupted():
                self._state, self._pending.step = state, None
                if self._journal is not None:
                    self._journal.append(self._step_record())
        assert self._state.proposal is not None
        return self._state.proposal

    def ask(self, n: int | None = None) -> Array:
        """The next point to evaluate, or the next `n` as an `n x d` array.

        Without `n`, the point stays the same until something is told. With it, every call gives
        new points, which differ from each other and from those that are pending. There are fewer
        only if the bounds and linear constraints leave no room. Tell them in any order, or never.

        Raises:
            FailedStartError: If the start failed and no other point has been told.
        """
        if n is not None:
            return self._ask_batch(require_integer(n, "n", 1))[0]
        self._require_ready()
        x = self._propose()
        self._pending.add(x, self._state, companion=self._state.best is None and self._start.tried)
        return x.copy()

    def _require_ready(self) -> None:
        if self._journal is not None:
            self._journal.require_open()
        if self._state.best is None:
            self._start.require_hope(self._pending)

    def _ask_batch(self, count: int) -> tuple[Array, records.Record | None]:
        """The points, which begin with a new step if one is due, and the record of them."""
        self._require_ready()
        pending, step, first = self._pending, None, []
        if pending.step is None or pending.needs_step:
            step, state = self._propose(), self._state
            if state.best is not None and step in self._log:
                step = None
            elif step not in pending:
                first = [step]
        else:
            state = pending.step.state
        out = np.vstack([pending.points, *first])
        others = companions(self._stepper, state, out, count - len(first))
        points = np.vstack([*first, others])
        return points, self._hand_out(step, others) if len(points) else None

    def _hand_out(self, step: Array | None, others: Array) -> records.Record:
        record = records.from_batch(step, others)
        with uninterrupted():
            if self._journal is not None:
                self._journal.append(record)
            self._pending.hand_out(step, others, self._state)
        return record

    def tell(self, x: Any, values: Any, jacobian: Any) -> None:
        """Report an evaluation, at any point. NaN or infinity anywhere makes it a failure.

        Args:
            x: The `d` variables.
            values: The `m` outputs, the objective first.
            jacobian: Their `m x d` gradients. None says that there are none, and None in a list
                of rows that one output has none. Such a point is no failure, but cannot show
                convergence.
        """
        self._record(read_evaluation(self._log, x, values, jacobian))

    def tell_failure(self, x: Any, *, reason: str = "") -> None:
        """Report that the evaluation at `x` failed. It is not asked for again."""
        self._record(Evaluation(read_point(self._log, x), None, str(reason) or "no reason given"))

    def _record(self, evaluation: Evaluation) -> None:
        if np.array_equal(evaluation.x, self._log.problem.start):
            self._start.retry = False
        # A rerun tells its warm start again.
        if evaluation.x in self._log and self._resumed[key := identity(evaluation)]:
            self._resumed[key] -= 1
            if evaluation.x in self._pending:  # Or its second try at the start ends as the first.
                self._pending.take(evaluation.x)
                self._state = replace(self._state, proposal=None)
            return
        if self._journal is not None:
            self._journal.require_open()
        if (ticket := self._pending.find(evaluation.x)) is not None:
            evaluation = evaluation._replace(companion=ticket.companion)
        with uninterrupted():
            try:
                if self._journal is not None:
                    self._journal.append(records.from_evaluation(evaluation, len(self._log)))
            except OSError:  # Keep it in memory, and let no later line leave a gap in the file.
                self.close()
                raise
            finally:
                self._learn(evaluation)

    def _learn(self, evaluation: Evaluation) -> None:
        self._outage.note(evaluation, self._state)
        with np.errstate(all="ignore"):
            self._log.append(evaluation)
            self._state, self._limit = self._pending.learn(self._state), None

    def _status(self) -> Status:
        if self._log.problem.noise and self._state.best is not None and self._pending.step is None:
            self._propose()  # Under noise it takes a fit to judge the latest evaluation.
        return self._local.status

    @property
    def done(self) -> bool:
        """Whether the run has ended by itself. `ask` still answers, but to little purpose."""
        return self._status() != Status.RUNNING

    def result(self) -> OptimizeResult:
        """The incumbent, which is always an evaluated point, and how the run stands.

        `multipliers` lists those of `constraints` in the order given, then those of the linear
        constraints, then one for each variable's bounds. With them the gradients sum to zero:
        `grad f + sum(multiplier * grad c) = 0`, so an upper limit has a positive multiplier.
        """
        self._status()
        result = build_result(self._log, self._state, self._stepper.tol, self._limit)
        result.multipliers[: len(self._order)] = result.multipliers[self._order]
        if self._outage and result.status not in (Status.CONVERGED, Status.RUNNING):
            result.message += f" {self._outage.message}"
        if result.status != Status.RUNNING and (note := self._replay_note()):
            result.message += f" {note}"
        return result

    def _replay_note(self) -> str:
        """Says so if every evaluation came from the journal."""
        if self._journal is None or len(self._log) > self._stored:
            return ""
        return (
            f"Nothing was evaluated: the run ends with the {self._stored} evaluations that the "
            f"journal {self._journal.path} already holds. If the functions have changed since, "
            "delete it or give another path."
        )

    def _best_feasible(self) -> int | None:
        """The incumbent if it has converged or is judged through noise; else the best feasible."""
        log, tol = self._log, self._stepper.tol
        if self._status() in (Status.CONVERGED, Status.NOISE):
            return self._state.best
        feasible = [i for i, kkt in log.assessments.items() if kkt.infeasibility <= tol]
        feasible += [
            i for i in log.partial if log.violation(i) <= tol and log.problem.admits(log.x(i))
        ]
        return min(feasible, key=lambda i: log.values(i)[0], default=None)

    def run(
        self,
        simulate: Callable[[Array], tuple[Any, Any]],
        *,
        max_evals: int | None = None,
        max_time: float | None = None,
        callback: Callable[[OptimizeResult], Any] | None = None,
        disp: bool | None = None,
        batch_size: int = 1,
        executor: Executor | Callable[[], Executor] | Workers | None = None,
    ) -> OptimizeResult:
        """Ask, simulate and tell until the run ends.

        Args:
            simulate: Returns the values and the Jacobian at a point. An `EvaluationError` from
                it is a failed evaluation. Any other exception reaches the caller, and the run
                can be continued. So can a run that many failures in a row have ended.
            max_evals: The budget, with earlier evaluations counted; by default `200 + 10 d` for
                each point of a batch.
            max_time: Seconds for this call, after which no evaluation is begun.
            callback: Gets the result after each evaluation, and may raise `StopIteration`.
            disp: Show progress. By default it shows on a terminal and in a notebook.
            batch_size: The most evaluations that run at once.
            executor: A `concurrent.futures.Executor` to run them on; by default they run here,
                in turn. A process pool is broken for good when a worker dies, so pass a function
                that makes one: it is then replaced, and the run goes on.
        """
        if not callable(simulate):
            raise TypeError(f"simulate must be callable, got {simulate!r}.")
        workers, dim = Workers.of(simulate, batch_size, executor), len(self._log.problem.x0)
        budget, seconds = check_limits(dim, max_evals, max_time, callback, workers.size)
        deadline, self._limit = time.monotonic() + seconds, None
        if self._state.best is None or self.done:
            self._take_up()
        progress, result = Progress(disp, len(self._log), budget), None
        try:
            report = partial(self._report, progress, callback)
            self._limit = Scheduler(self, workers, budget, deadline, report)()
            result = self.result()
            if not progress.shown and (note := self._replay_note()):
                logger.warning("%s", note)
            return result
        finally:
            progress.close(result)
            if self._journal is not None:
                self._journal.secure()

    def _report(self, progress: Progress, callback: Callable[[OptimizeResult], Any] | None) -> None:
        assert self._state.best is not None
        kkt = incumbent_assessment(self._log, self._state)
        fun = self._log.y(self._state.best)[0, 0]
        progress.update(len(self._log), fun, kkt.violation, kkt.optimality)
        if callback is not None:
            callback(self.result())

    def close(self) -> None:
        """Release the journal, so that another process may write it."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
