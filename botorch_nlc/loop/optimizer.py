"""`LocalOptimizer`: ask, tell, and the loop that keeps the workers busy."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from botorch.models.model import Model
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import Array, require_integer, require_number
from botorch_nlc._threads import one_thread, users_threads
from botorch_nlc.constraints import OutputLimits
from botorch_nlc.errors import EvaluationError
from botorch_nlc.formulas.autograd import Outer
from botorch_nlc.loop.display import Progress, displays
from botorch_nlc.loop.session import Session
from botorch_nlc.loop.start import OutOfTimeError
from botorch_nlc.loop.workers import Pool, Workers, uninterrupted
from botorch_nlc.problem.evaluation import Evaluation
from botorch_nlc.problem.reading import placed_rows, read_evaluation, read_point, read_values
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.model import users_view
from botorch_nlc.search.state import Phase
from botorch_nlc.search.strategies import StrategyArgument
from botorch_nlc.search.trust import Trust
from botorch_nlc.storage.journal import Journal
from botorch_nlc.termination.status import Status

logger = logging.getLogger("botorch_nlc")

# The default budget is this many rounds,
_FEWEST_ROUNDS = 200
# and this many more for each variable,
_ROUNDS_FOR_VARIABLE = 10
# until their points have this many entries. With their gradients they then take a few gigabytes.
_MOST_STORED = 10**8


def check_limits(
    dim: int, max_evals: Any, max_time: Any, callback: Any, batch_size: Any = 1
) -> tuple[int, float]:
    """Check the limits of a run; return its budget and its seconds."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}.")
    rounds = min(
        _FEWEST_ROUNDS + _ROUNDS_FOR_VARIABLE * dim, max(_MOST_STORED // dim, _FEWEST_ROUNDS)
    )
    default = rounds * require_integer(batch_size, "batch_size", 1)
    budget = default if max_evals is None else require_integer(max_evals, "max_evals", 1)
    return budget, np.inf if max_time in (None, np.inf) else require_number(max_time, "max_time")


def is_on_demand(gradients: Any) -> bool:
    """Read the option `gradients` of an interface."""
    if not isinstance(gradients, str) or gradients not in ("all", "on_demand"):
        raise ValueError(f"gradients must be 'all' or 'on_demand', got {gradients!r:.80}.")
    return gradients == "on_demand"


class LocalOptimizer:
    """Minimize output 0 of a simulation, with whatever gradients it gives, singly or in batches.

    Args:
        x0: The start. It is moved within the bounds, the linear and the input constraints.
        bounds: SciPy's `Bounds`, a `(lower, upper)` pair for each variable, or a `2 x d` tensor.
        constraints: `{output index: (lower, upper)}`. None is unbounded; equal limits are an
            equality.
        maximize: Whether the objective is maximized. All that is told and returned keeps its sign.
        linear_constraints: One SciPy `LinearConstraint`, or a list. Like the bounds, they hold
            at every point that is asked for.
        input_constraints: One SciPy `NonlinearConstraint`, or a list, that needs no simulation.
            They are called freely, and also hold at every point that is asked for.
        outer: A known formula `outer(y, x)` of the simulation's outputs and the variables, as two
            float64 tensors. It returns the objective, and then whatever `constraints` refers to.
            Only `y` is modelled. Noise, `coarse_model` and `warm_start` are those of `y`.
        coarse_model: A cheaper function that returns what the simulation does. The run begins at
            its optimum, and takes its curvature as far as that fits. NaN marks an output of which
            it says nothing.
        warm_start: The result, or the journal's path, of an earlier run with the same variables
            and outputs. Its evaluations serve as a coarse model.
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
        maximize: bool = False,
        linear_constraints: Any = None,
        input_constraints: Any = None,
        outer: Outer | None = None,
        coarse_model: Callable[[Array], tuple[Any, Any]] | None = None,
        warm_start: OptimizeResult | str | os.PathLike[str] | None = None,
        strategy: StrategyArgument = "strong",
        settings: Settings | None = None,
        tol: float = 1e-6,
        x_scale: Any = None,
        value_noise: Any = None,
        gradient_noise: Any = None,
        journal: str | os.PathLike[str] | Journal | None = None,
        seed: int = 0,
    ) -> None:
        self._session = Session(
            x0,
            bounds=bounds,
            constraints=constraints,
            maximize=maximize,
            linear_constraints=linear_constraints,
            input_constraints=input_constraints,
            outer=outer,
            coarse_model=coarse_model,
            warm_start=warm_start,
            strategy=strategy,
            settings=settings,
            tol=tol,
            x_scale=x_scale,
            value_noise=value_noise,
            gradient_noise=gradient_noise,
            journal=journal,
            seed=seed,
        )

    @classmethod
    def of(cls, session: Session) -> LocalOptimizer:
        """The public face of a session that an interface has set up."""
        optimizer = cls.__new__(cls)
        optimizer._session = session
        return optimizer

    @property
    def model(self) -> Model:
        """A BoTorch model of all outputs around the incumbent, in the user's units.

        It has seen every evaluation so far, and is fitted anew at each access. With `outer`, it is
        a `CompositeModel`.
        """
        stepper, state = self._session.stepper, self._session.state
        if state.incumbent is None:
            raise RuntimeError("There is no model yet: tell a successful evaluation first.")
        with np.errstate(all="ignore"), one_thread():
            method = stepper.method_in(state).without_priors()
            state = replace(state, model=replace(state.model, trust=Trust(mean=1.0)))
            _, model = method.model.fit(stepper.fit_request(state, method, all_outputs=True))
        return users_view(model, stepper.log.problem).eval()

    def ask(self, n: int | None = None) -> Array:
        """The next point to evaluate, or the next `n` as an `n x d` array.

        Without `n`, the point stays the same until something is told. With it, every call gives
        new points, which differ from each other and from those that are pending. There are fewer
        only if the bounds and linear constraints leave no room. Tell them in any order, or never.

        Raises:
            FailedStartError: If the start failed and no other point has been told.
        """
        if n is None:
            return self._session.ask()
        return self._session.ask_batch(require_integer(n, "n", 1))[0]

    def tell(self, x: Any, values: Any, jacobian: Any) -> None:
        """Report an evaluation, at any point. NaN or infinity anywhere makes it a failure.

        Args:
            x: The `d` variables.
            values: The `m` outputs, the objective first.
            jacobian: Their `m x d` gradients. None stands for what is not known: the whole, a row
                in a list of rows, or an entry. That is no failure, and is inferred if it matters.
        """
        self._record(read_evaluation(self._session.log, x, values, jacobian))

    def wanted(self, x: Any, values: Any) -> list[int]:
        """The outputs whose gradients are worth computing at `x`, now that its values are known.

        They are the objective, and the constraints that are active or may soon be. Tell those
        rows, with None for the others. This call changes nothing.
        """
        log = self._session.log
        return list(self._session.wanted(read_point(log, x), read_values(log, values)).tolist())

    def tell_failure(self, x: Any, *, reason: str = "") -> None:
        """Report that the evaluation at `x` failed. It is not asked for again."""
        point = read_point(self._session.log, x)
        self._record(Evaluation(point, None, str(reason) or "no reason given"))

    def _record(self, evaluation: Evaluation) -> None:
        session = self._session
        before, count = session.state, len(session.log)
        session.record(evaluation)
        if len(session.log) > count:
            session.table.add(before, session.state)

    @property
    def done(self) -> bool:
        """Whether the run has ended by itself. `ask` still answers, but to little purpose."""
        return self._session.done

    def result(self) -> OptimizeResult:
        """The incumbent, which is always an evaluated point, and how the run stands.

        `multipliers` lists those of `constraints` in the order given, then those of the input and
        the linear constraints, then one for each variable's bounds. The gradients sum to zero:
        `grad f + sum(multiplier * grad c) = 0`, so an upper limit has a positive multiplier.
        With `maximize`, that holds for `-f`.
        """
        return self._session.result()

    def run(
        self,
        simulate: Callable[[Array], tuple[Any, Any]],
        *,
        max_evals: int | None = None,
        max_time: float | None = None,
        callback: Callable[[OptimizeResult], Any] | None = None,
        disp: bool | None = None,
        verbose: int = 0,
        batch_size: int = 1,
        executor: Executor | Callable[[], Executor] | Workers | None = None,
    ) -> OptimizeResult:
        """Ask, simulate and tell until the run ends.

        Args:
            simulate: Returns the values and the Jacobian at a point, as for `tell`. A function in
                the Jacobian's place gets the list of the `wanted` outputs, and returns their rows.
                An `EvaluationError` is a failed evaluation; from that function, it only leaves the
                gradients unknown. Any other exception reaches the caller, and the run can be
                continued. So can a run that many failures in a row have ended.
            max_evals: The budget, with earlier evaluations counted. By default it is `200 + 10 d`
                for each point of a batch, beside the probes that measure missing derivatives.
                From 3,000 variables on it falls again, as `1e8 / d`.
            max_time: Seconds for this call, after which no evaluation is begun.
            callback: Gets the result after each evaluation, and may raise `StopIteration`.
            disp: Show progress. By default it shows on a terminal and in a notebook.
            verbose: 1 shows the progress, and 2 a line for each evaluation in its place.
            batch_size: The most evaluations that run at once.
            executor: A `concurrent.futures.Executor` to run them on; by default they run here,
                in turn. A process pool is broken for good when a worker dies, so pass a function
                that makes one: it is then replaced, and the run goes on.
        """
        if not callable(simulate):
            raise TypeError(f"simulate must be callable, got {simulate!r}.")
        session = self._session
        workers, dim = Workers.of(simulate, batch_size, executor), len(session.log.problem.x0)
        budget, seconds = check_limits(dim, max_evals, max_time, callback, workers.size)
        disp, table = displays(disp, verbose)
        deadline, session.limit = time.monotonic() + seconds, None
        if not session.begun or self.done:
            session.take_up()
        progress, result = Progress(disp, len(session.log), budget), None
        session.table.shown |= table
        if (coarse := session.priors.coarse) is not None:
            coarse.show, session.start.deadline = progress.count_coarse, deadline
            coarse.show(len(coarse.calls))
        try:
            report = partial(self._report, progress, callback)
            session.limit = _Scheduler(
                optimizer=self,
                session=session,
                workers=workers,
                max_evals=np.inf if max_evals is None else budget,
                max_points=session.max_points or budget,
                deadline=deadline,
                report=report,
            )()
            result = self.result()
            if table:
                print(result.message, file=sys.stderr)
            elif not progress.shown and (note := session.replay_note()):
                logger.warning("%s", note)
            return result
        finally:
            progress.close(result)
            session.start.deadline, session.table.shown = np.inf, False
            if session.journal is not None:
                session.journal.secure()

    def _report(self, progress: Progress, callback: Callable[[OptimizeResult], Any] | None) -> None:
        log, best = self._session.log, self._session.state.best
        kkt = best.assessment(log)
        optimality = np.nan if self._session.state.phase == Phase.SURVEY else kkt.optimality
        fun = log.problem.sign * log.objective(best.index)
        progress.update(len(log), fun, kkt.violation, optimality)
        if callback is not None:
            callback(self.result())

    def close(self) -> None:
        """Release the journal, so that another process may write it."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass
class _Scheduler:
    """Drives an optimizer until it is done or a limit is reached.

    Attributes:
        optimizer: What asks and is told.
        session: Its machinery.
        workers: What evaluates.
        max_evals: The most evaluations, earlier ones included.
        max_points: The same, apart from the probes that measure missing derivatives.
        deadline: On `time.monotonic`; nothing is begun after it.
        report: Called after each evaluation. It may raise `StopIteration`.
    """

    optimizer: LocalOptimizer
    session: Session
    workers: Workers
    max_evals: float
    max_points: int
    deadline: float
    report: Callable[[], None]
    _stopped: bool = False
    _raised: BaseException | None = None  # By the evaluation that was told last.

    def __call__(self) -> Status | None:
        """Run, and return the limit that ended it, if one did."""
        try:
            return self._loop()
        except OutOfTimeError:
            return Status.TIME
        except (Exception, SystemExit) as error:
            if isinstance(error, Exception) or error is self._raised:  # Not a signal handler's.
                self._drain(error)
            raise
        finally:
            with uninterrupted():
                self.workers.close()
                self._salvage()

    def _loop(self) -> Status | None:
        optimizer, workers = self.optimizer, self.workers
        # Points that an earlier run or process left out are taken to be lost, and come first.
        lost = [
            x
            for x in self.session.pending.points[-workers.size :]
            if workers.size > 1 and not any(np.array_equal(x, out) for out in workers.points)
        ]
        while True:
            if workers.finished:
                self._tell()
                self._report()
            elif optimizer.done or self._limit() is not None:
                workers.withdraw()
                if not workers.points or self._abandons():
                    return self._limit()
                workers.wait()
            elif count := self._wanted():
                points, lost = lost[:count] or self._ask(count), []
                workers.demand = self.session.demand_for_workers()
                for x in points:
                    workers.submit(x)
                if not len(points) and workers.points:
                    workers.wait()
                elif not len(points) and not optimizer.done:
                    return Status.STALLED  # Each point that could be asked for has been.
            elif not workers.finished:
                workers.wait()

    def _limit(self) -> Status | None:
        if self._stopped:
            return Status.STOPPED
        if not self.session.begun:  # There would be no result.
            return None
        if self._left() <= 0:
            return Status.BUDGET
        return Status.TIME if time.monotonic() >= self.deadline else None

    def _left(self) -> float:
        """The evaluations that the budgets still allow. A survey belongs to the first point."""
        log = self.session.log
        is_surveying = self.session.state.phase == Phase.SURVEY
        points_left = np.inf if is_surveying else self.max_points - log.num_points
        return min(self.max_evals - len(log), points_left)

    def _abandons(self) -> bool:
        """A run that has its answer waits for what is still out, but not beyond `max_time`."""
        if time.monotonic() < self.deadline or not self.optimizer.done:
            return False
        logger.warning("The run has ended; %d evaluations are given up.", len(self.workers.points))
        return True

    def _wanted(self) -> int:
        """The number of points to submit now."""
        session, room = self.session, self.workers.room()
        out = len(self.workers.points)
        left = self._left() - out
        if not session.begun and not out:
            session.start.require_hope(session.pending, spent=left <= 0)
            left = max(left, 1)
        elif not session.begun and session.start.tried:
            return 0  # One of those that are out may yet stand in for the start.
        return int(max(min(room, left), 0))

    def _ask(self, count: int) -> list[Array]:
        optimizer, session = self.optimizer, self.session
        if self.workers.size > 1:
            return list(optimizer.ask(count))
        x = optimizer.ask()
        return [x] if not session.begun or x not in session.log else []

    def _tell(self) -> None:
        with uninterrupted():
            outcome = self.workers.finished.popleft()
            self._raised = outcome.error
            try:
                answer = self.workers.unpack(outcome)
            except EvaluationError as error:
                self.optimizer.tell_failure(outcome.x, reason=str(error))
                return
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"simulate must return (values, jacobian), got {answer!r:.80}.")
            values, jacobian = answer
            has_adjoints = callable(jacobian) or isinstance(jacobian, dict)
            if not has_adjoints:
                self.optimizer.tell(outcome.x, values, jacobian)
        if has_adjoints:
            self._tell_on_demand(outcome.x, values, jacobian)

    def _tell_on_demand(self, x: Array, values: Any, adjoints: Any) -> None:
        """Tell the rows that are wanted. If they cannot be had, the values are kept all the same.

        `adjoints` is the simulation's function, or the dict in which a worker has answered for it.
        """
        log = self.session.log
        values = read_values(log, values)
        jacobian = None
        try:
            if callable(adjoints):
                outputs = self.optimizer.wanted(x, values)
                with users_threads():
                    rows = adjoints(list(outputs)) if outputs else None
                adjoints = {"outputs": outputs, "rows": rows}
            if "error" in adjoints:
                raise adjoints["error"]
            placed = placed_rows(adjoints["rows"], adjoints["outputs"], len(values), len(x))
            read_evaluation(log, x, values, placed)
            jacobian = placed
        except EvaluationError as error:
            logger.info("The gradients failed (%s), and the values are kept.", error)
        finally:
            with uninterrupted():
                self.optimizer.tell(x, values, jacobian)

    def _report(self) -> None:
        if self.session.begun and not self._stopped:
            try:
                self.report()
            except StopIteration:
                self._stopped = True

    def _salvage(self) -> None:
        """Tell what has finished, when another exception is already on its way to the caller."""
        while self.workers.finished:
            try:
                self._tell()
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                logger.debug("An evaluation gave nothing to keep: %r", error)

    def _drain(self, error: BaseException) -> None:
        """Before an error ends the run, collect the evaluations that are being paid for."""
        self.workers.withdraw()
        self._salvage()
        if isinstance(self.workers, Pool) and (count := len(self.workers.points)):
            logger.warning("%r ends the run, once %d running evaluations are in.", error, count)
        while self.workers.points:
            self.workers.wait()
            self._salvage()
