"""The machinery of a run: its state, its pending points and its journal.

`LocalOptimizer` is its public face. The interfaces, which need more, work on it directly.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import Array, Indices
from botorch_nlc._threads import one_thread
from botorch_nlc.formulas.base import Identity
from botorch_nlc.loop.display import Table
from botorch_nlc.loop.pending import Pending
from botorch_nlc.loop.result import build_result, limit_names, read_earlier
from botorch_nlc.loop.resumption import Outage, StepCache, identity
from botorch_nlc.loop.start import Start
from botorch_nlc.loop.workers import uninterrupted
from botorch_nlc.problem.demand import Demand
from botorch_nlc.problem.evaluation import Evaluation, Outputs
from botorch_nlc.search.arguments import build_stepper
from botorch_nlc.search.batch import companions
from botorch_nlc.search.slope_probes import is_probing
from botorch_nlc.search.state import Phase
from botorch_nlc.search.strategies import name_of
from botorch_nlc.storage import records
from botorch_nlc.storage.journal import Journal
from botorch_nlc.termination.status import Status


class Session:
    """One run, from the arguments of `LocalOptimizer`.

    An interface may add `acceptable`, for the `Stepper`, and `differences`, for its `Uncertainty`.
    It may give the least and the most `outputs` that the simulation can have, and ask by
    `start_first` that no coarse optimum go before the start.

    Attributes:
        limit: What ended the last call of `run`, if the run did not end by itself.
        max_points: A limit on `Log.num_points` that an interface may set, beside `max_evals`.
        names: Of the limits, for a printed result. An interface may put in its own.
    """

    @one_thread()
    def __init__(
        self,
        x0: Any,
        *,
        journal: Any = None,
        differences: dict[bytes, Outputs] | None = None,
        warm_start: Any = None,
        outputs: tuple[int, float] | None = None,
        start_first: bool = False,
        **arguments: Any,
    ) -> None:
        earlier = None if warm_start is None else read_earlier(warm_start, journal)
        stepper = build_stepper(x0, earlier=earlier, **arguments)
        self.stepper = stepper
        self.log = stepper.log
        self.priors = stepper.method.priors
        self.state = stepper.initial_state()
        problem = self.log.problem
        if earlier is not None:
            # Outputs beyond the constrained ones are expected only if the earlier run had some.
            has_more = problem.outer is not None or not earlier._uses_all_outputs
            most = np.inf if has_more else problem.fewest_outputs
            self.priors.sources[-1].require_outputs(*outputs or (problem.fewest_outputs, most))
        self.log.uncertainty.differences = {} if differences is None else differences
        self.limit: Status | None = None
        self.max_points: int | None = None
        self._order = np.searchsorted(
            problem.limits.index, list(arguments.get("constraints") or ())
        )
        self.names, self.table = limit_names(problem), Table(stepper)
        self._unwritable = False
        self._resumed: Counter[bytes] = Counter()
        self._steps = StepCache(stepper, name_of(arguments.get("strategy", "strong")))
        self._outage = Outage(stepper)
        self.start, self.pending = Start(self.stepper, start_first), Pending(self.stepper)
        self.journal = (
            journal if journal is None or isinstance(journal, Journal) else Journal(journal)
        )
        if self.journal is not None:
            try:
                self.journal.begin(records.header(problem, self.journal.layout))
                self.replay(stored := self.journal.records)
                handed_on = self.priors.handed_on
                if handed_on and not any("earlier" in record for record in stored):
                    self.journal.append(records.from_inherited(handed_on))
            except BaseException:
                self.close()
                raise
            self.take_up()
            if self.priors.coarse is not None:
                self.priors.coarse.store = self._store_coarse
        self._stored = len(self.log)

    @property
    def begun(self) -> bool:
        """Whether there is an incumbent."""
        return self.state.phase != Phase.START

    def replay(self, stored: list[records.Record]) -> None:
        """Rebuild the state from records, without fitting a model.

        The coarse calls after the last other record are those of a step that was cut off. They
        stay out of the coarse log until that step comes to them again, so it repeats exactly.
        """
        coarse, waiting = self.priors.coarse, list[Array]()
        has_other_formula = False  # Then the stored steps were taken on another problem.
        for record in stored:
            if coarse is not None and (call := records.to_coarse(record)) is not None:
                coarse.calls[call[0].tobytes()] = call[1]
                waiting.append(call[0])
                continue
            while coarse is not None and waiting:
                coarse.visit(waiting.pop(0))
            if (evaluation := records.to_evaluation(record)) is not None:
                self._resumed[identity(evaluation)] += 1
                evaluation = self.log.composed(evaluation)
                has_other_formula |= records.has_other_entries(record, evaluation, self.log.problem)
                self._learn(evaluation)
            elif (batch := records.to_batch(record)) is not None:
                self.pending.hand_out(*batch, self.state)
            elif not has_other_formula and (state := self._steps.state(record)) is not None:
                self.state, self.pending.step = state, None

    def _store_coarse(self, x: Array, outputs: Outputs | None) -> None:
        assert self.journal is not None
        with uninterrupted():
            self.journal.append(records.from_coarse(x, outputs))

    def take_up(self) -> None:
        """Give the simulation another chance, if the run so far ends in its failures."""
        if not self.begun:
            self.start.renew()
            self.state = replace(self.state, trial=None)
        elif self._outage:
            self.state, self.pending.step = self._outage.undone(), None

    def step_record(self) -> records.Record:
        """The record of the present state."""
        return self._steps.record(self.state)

    def _propose(self) -> Array:
        if self.state.trial is None and not self.begun:
            x = self.start.point(self.state, self.pending)
            self.state = replace(self.state, trial=x)
        elif self.state.trial is None:
            for prior in self.priors.sources:
                prior.require_outputs(count := self.log.num_outputs or 0, count)
            state = self.start.detour(self.state) or self.stepper.propose(self.state)
            with uninterrupted():
                self.state, self.pending.step = state, None
                if self.journal is not None:
                    self.journal.append(self.step_record())
        assert self.state.trial is not None
        return self.state.trial

    @one_thread()
    def ask(self) -> Array:
        """The trial point."""
        self._require_ready()
        x = self._propose()
        is_beside_start = not self.begun and self.start.tried
        self.pending.add(x, self.state, companion=is_beside_start or is_probing(self.state))
        return x.copy()

    def _require_ready(self) -> None:
        if self.journal is not None:
            self.journal.require_open()
        if not self.begun:
            self.start.require_hope(self.pending)

    @one_thread()
    def ask_batch(self, count: int) -> tuple[Array, records.Record | None]:
        """The points, which begin with a new step if one is due, and the record of them."""
        self._require_ready()
        pending, step, first = self.pending, None, []
        if pending.step is None or pending.needs_step:
            step, state = self._propose(), self.state
            if state.incumbent is not None and step in self.log:
                step = None
            elif step not in pending:
                first = [step]
        else:
            state = pending.step.state
        out = np.vstack([pending.points, *first])
        others = companions(self.stepper, state, out, count - len(first))
        points = np.vstack([*first, others])
        return points, self.hand_out(step, others) if len(points) else None

    def hand_out(self, step: Array | None, others: Array) -> records.Record:
        """Note a step and its companions as pending, and return the record of that."""
        record = records.from_batch(step, others)
        with uninterrupted():
            if self.journal is not None:
                self.journal.append(record)
            self.pending.hand_out(step, others, self.state)
        return record

    @one_thread()
    def wanted(self, x: Array, values: Array) -> Indices:
        """The outputs whose gradients are worth their price, at a point with these values."""
        if not np.isfinite(values).all():
            return np.zeros(0, dtype=np.intp)
        problem = self.log.problem
        demand = self.stepper.demand(self.state)
        if demand is None:
            return np.unique(problem.used_outputs(len(values)))
        formula = problem.formula(origin=x) or Identity()
        try:
            with np.errstate(all="ignore"):
                partials = formula.partials(values, x)
        except Exception:  # It is raised again when the point is told, which then is kept.
            return np.arange(len(values))
        entries = demand.outputs(partials.values)
        return np.flatnonzero(np.ravel((partials.by_outputs[entries] != 0).sum(axis=0)))

    def demand_for_workers(self) -> Demand | None:
        """The same rule as two arrays, or None for all outputs. An `outer` cannot be sent along."""
        demand = self.stepper.demand(self.state)
        problem = self.log.problem
        if demand is None or problem.outer is not None:
            return None
        return demand.of_first(problem.fewest_entries, self.log.num_outputs or 0)

    @one_thread()
    def record(self, evaluation: Evaluation) -> None:
        """Store an evaluation, and learn from it."""
        if np.array_equal(evaluation.x, self.log.problem.start):
            self.start.retry = False
        if (ticket := self.pending.find(evaluation.x)) is not None:
            evaluation = self.log.answering(ticket.x, evaluation)
            evaluation = replace(evaluation, companion=ticket.companion)
        # A rerun tells its warm start again.
        known = evaluation.x in self.log and (evaluation.asked is None or not self.begun)
        if known and self._resumed[key := identity(evaluation)]:
            self._resumed[key] -= 1
            if evaluation.x in self.pending:  # Or its second try at the start ends as the first.
                self.pending.take(evaluation.x)
                self.state = replace(self.state, trial=None)
            return
        if self.journal is not None and not self._unwritable:
            self.journal.require_open()
        with uninterrupted():
            try:
                evaluation = self.log.composed(evaluation)
            except Exception:  # The formula is at fault, and a mended one will want the evaluation.
                self._store(evaluation)
                self.close()
                raise
            try:
                self._store(evaluation)
            finally:
                self._learn(evaluation)

    def _store(self, evaluation: Evaluation) -> None:
        if self.journal is None:
            return
        record = records.from_evaluation(evaluation, len(self.log), self.log.problem)
        try:
            self.journal.append(record)
        except OSError:  # Keep this and all later ones in memory, and leave no gap in the file.
            self._unwritable = True
            self.close()
            raise

    def _learn(self, evaluation: Evaluation) -> None:
        self._outage.note(evaluation, self.state)
        self.state = self.pending.tell(self.state, evaluation)
        self.limit = None

    @one_thread()
    def _status(self) -> Status:
        if self.state.phase == Phase.NOISE and self.pending.step is None:
            self._propose()  # Under noise it takes a fit to judge the latest evaluation.
        return self.stepper.status(self.state)

    @property
    def done(self) -> bool:
        """Whether the run has ended by itself."""
        return self._status() != Status.RUNNING

    @one_thread()
    def result(self) -> OptimizeResult:
        """The incumbent, and how the run stands."""
        self._status()
        result = build_result(self.stepper, self.state, self.limit, self.names)
        result.multipliers[: len(self._order)] = result.multipliers[self._order]
        if self._outage and result.status not in (Status.CONVERGED, Status.RUNNING):
            result.message += f" {self._outage.message}"
        if result.status != Status.RUNNING and (note := self.replay_note()):
            result.message += f" {note}"
        return result

    def replay_note(self) -> str:
        """Says so if every evaluation came from the journal."""
        if self.journal is None or not self._stored or len(self.log) > self._stored:
            return ""
        return (
            f"Nothing was evaluated: the run ends with the {self._stored} evaluations that the "
            f"journal {self.journal.path} already holds. If the functions have changed since, "
            "delete it or give another path."
        )

    def best_feasible(self) -> int | None:
        """The incumbent if it has converged or is judged through noise; else the best feasible."""
        log, tol = self.log, self.stepper.tol
        if self._status() in (Status.CONVERGED, Status.NOISE):
            return self.state.best.index
        feasible = [i for i, kkt in log.assessments.items() if kkt.infeasibility <= tol]
        feasible += [i for i in log.partial if log.violation(i) <= tol and log.admits(log.x(i))]
        return min(feasible, key=lambda i: log.objective(i), default=None)

    def close(self) -> None:
        """Release the journal, so that another process may write it."""
        if self.journal is not None:
            self.journal.close()
