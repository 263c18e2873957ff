"""One iteration of the trust-region method, for every strategy and in every phase.

    propose   1. fit      a model of all outputs around the incumbent       `method.model`
              2. solve    for its best point within the trust region        `method.strategy`
              3. plan     by which merit that point will be judged          `method.acceptance`
    caller    4. evaluate the trial point
    tell      5. judge    whether it replaces the incumbent                 `method.acceptance`
              6. update   the radius                                        `method.radius_rule`
                          the lengths of the variables                      `method.scaling`
    ending    7. stop     or go on                                          `termination.endings`

Near the end, a probe of the curvature may take the place of 1 to 3 (`confirmation.py`).

Where derivatives are missing, they are inferred before 5 and after 6 (`estimation.py`). If they are
too uncertain for the step of 3, probes go before it (`slope_probes.py`).

Under noise it takes a model to judge a point, so 5 and the radius wait for the next fit, and a
caller must `propose` before it asks for the `ending`. The safeguards may step in at each stage. So
may `method.priors`, but only in a run that has a coarse model or an earlier run. In a batch, the
points that are evaluated beside the trial point are its companions.

The `Stepper` maps one frozen `State` to the next. It alters only its log, and the coarse model's.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model

from botorch_nlc._arrays import Array, require_finite
from botorch_nlc.errors import is_from_caller
from botorch_nlc.models.surrogate import training_shape
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.problem.demand import Demand
from botorch_nlc.problem.evaluation import Evaluation
from botorch_nlc.problem.inference import Inference
from botorch_nlc.problem.probing import survey
from botorch_nlc.search.acceptance.on_means import noise_matters
from botorch_nlc.search.acceptance.on_values import Decision
from botorch_nlc.search.confirmation import after_probe, probing_of, with_probe
from botorch_nlc.search.estimation import (
    deserves_estimate,
    lowers_merit,
    needs_inference,
    suits_survey,
)
from botorch_nlc.search.local_model import LocalModel
from botorch_nlc.search.method import Method
from botorch_nlc.search.model import FitRequest
from botorch_nlc.search.priors.guidance import Solved, prior_use, with_restart
from botorch_nlc.search.probes import PROBE_FRACTION, random_point
from botorch_nlc.search.radius import BINDING_FRACTION, BINDING_VARIANCE
from botorch_nlc.search.safeguards.base import Probe
from botorch_nlc.search.slope_probes import (
    SlopeProbes,
    is_probing,
    probes_for_step,
    waiting_probes,
    with_probes,
)
from botorch_nlc.search.state import Incumbent, Phase, State
from botorch_nlc.search.strategies import restoring_point
from botorch_nlc.search.task import Step, Task
from botorch_nlc.termination.assessed_log import AssessedLog
from botorch_nlc.termination.endings import (
    Counts,
    Progress,
    applicable_test,
    ending_of,
    is_infeasible,
)
from botorch_nlc.termination.status import Ending, Status

logger = logging.getLogger("botorch_nlc")

# The limit on the variance applies once a model has this many points, as in the paper.
_POINTS_FOR_VARIANCE = 10
# A point that is told within this fraction of the step from the trial point counts as that point.
_LEEWAY_FRACTION = 0.1


@dataclass(frozen=True, kw_only=True)
class Stepper:
    """The fixed configuration of a run, and its log.

    Attributes:
        log: The evaluations.
        method: The ingredients, until noise matters.
        tol: The residual that the run aims for.
        acceptable: The residual at which a run that has stopped gaining on `tol` still succeeds.
        seed: For all that is random.
    """

    log: AssessedLog
    method: Method
    tol: float
    acceptable: float
    seed: int

    def initial_state(self) -> State:
        """Return the state before any evaluation."""
        metric = self.method.scaling.initial(self.log.problem)
        return State(metric=metric, size=self.method.radius_rule.initial)

    def method_in(self, state: State) -> Method:
        """Return the ingredients of a state's phase."""
        return self._methods.get(state.phase, self.method)

    @cached_property
    def _methods(self) -> dict[Phase, Method]:
        on_estimates = self.method.on_estimates(is_noisy=bool(self.log.problem.noise))
        return {
            Phase.NOISE: self.method.under_noise(),
            Phase.SURVEY: on_estimates,
            Phase.INFERENCE: on_estimates,
        }

    # Stages 1 to 3: choose a trial point.

    @np.errstate(all="ignore")
    def propose(self, state: State) -> State:
        """Choose the next trial point, which is new unless there is no other."""
        if state.phase == Phase.START or not self.log.problem.free.any():
            return replace(state, trial=self.log.problem.start)
        if (probing := self.measuring(state)) is not None:
            return probing
        state = self._prepare_step(state)
        if (probing := self.confirming(state)) is not None:
            return probing
        method = self.method_in(state)
        for attempt in (method, method.on_tangent_planes()):
            try:
                state = self._step(state, attempt)
                break
            except Exception as error:
                state = self._after_error(state, error, is_first=attempt is method)
        return self.probe_if_due(state)

    def measuring(self, state: State) -> State | None:
        """Return the state with a probe of the slopes as its trial point, if one is waiting."""
        log = self.log
        if waiting := waiting_probes(log, state):
            return replace(state, trial=waiting[0])
        if state.phase != Phase.SURVEY:
            return None
        start = log.problem.start
        has_skipped_start = not log.has_answered(start) and self.method.priors.coarse is None
        if has_skipped_start:
            return replace(state, trial=start)
        probes = survey(log, state.best.index, state.metric.x_scale)
        return with_probes(state, probes) if probes else None

    def _step(self, state: State, method: Method) -> State:
        log = self.log
        # 1. Fit. Under noise, this is the first model that can judge the last trial point.
        method.priors.visit_data(log, state.best.index, self.region(state).x_scale)
        state, model = self.fit(state, method)
        state = self._update(state, method.acceptance.after_fit(log, state, model))
        if method.priors.misses_start(log, state, model):
            return with_restart(state, log.problem.start)
        # 2. Solve.
        solved = self._solve(state, model)
        solved = method.priors.refine(
            state, solved, solve=lambda state: self._solve(state, self.fit(state, method)[1])
        )
        # 3. Plan.
        return self.plan(state, solved.task, solved.step)

    def fit(self, state: State, method: Method) -> tuple[State, Model]:
        """Fit a model of all outputs around the incumbent, in the user's units."""
        request = self.fit_request(state, method, all_outputs=method.strategy.is_users_own)
        model_state, model = method.model.fit(request)
        return replace(state, model=model_state), model

    def _solve(self, state: State, model: Model) -> Solved:
        task = self.task(state, model)
        step = self.method.strategy.step(task)
        for safeguard in self.method_in(state).safeguards:
            if (region := safeguard.reconsider(state, task, step.x)) is not None:
                task = replace(task, local=replace(task.local, region=region))
                step = self.method.strategy.step(task)
        return Solved(task, step._replace(x=self.adjusted_point(state, task, step.x)))

    def adjusted_point(self, state: State, task: Task, x: Array) -> Array:
        """Return a strategy's point as the safeguards adjust it, and fit to be simulated."""
        x = require_finite(x, "the step")
        for safeguard in self.method_in(state).safeguards:
            x = safeguard.adjust(task, x)
        return task.polished(x)

    def plan(self, state: State, task: Task, step: Step) -> State:
        """Make a step's point the trial point, or else the first probe that must go before it."""
        planned = self._planned(state, task, step)
        if state.phase != Phase.INFERENCE:
            return planned.forget(SlopeProbes)
        probes, is_in_doubt = probes_for_step(self.inference(state), planned, task)
        if not probes:
            return planned.remember(SlopeProbes(np.zeros(0), is_step_in_doubt=is_in_doubt))
        model_state = replace(state.model, multipliers=planned.model.multipliers)
        return with_probes(replace(state, model=model_state), probes)

    def _planned(self, state: State, task: Task, step: Step) -> State:
        """Make a step's point the trial point, and note what the model predicts of it."""
        local = task.local
        there = local.predict(step.x)
        merit = self.method.acceptance.merit_of(local, there, step.slack)
        require_finite(merit.largest_weights, "the merit's weights")
        multipliers = local.subproblem_multipliers(there)
        model_state = replace(
            state.model,
            multipliers=multipliers[: len(there.excess)],
            forecast=local.forecast(step.x, multipliers, state.multipliers(self.log)),
        )
        max_variance = local.region.max_relative_variance
        was_binding = there.length > BINDING_FRACTION or (
            max_variance is not None
            and local.relative_variance(step.x) > BINDING_VARIANCE * max_variance
        )
        # An acquisition function may have traded feasibility away, so the restoring step decides.
        is_blocked = (
            is_infeasible(state.best.assessment(self.log), self.tol)
            and task.keeps_violation(step.x)
            and task.keeps_violation(restoring_point(task))
        )
        size = replace(state.size, was_binding=was_binding)
        state = replace(state, trial=step.x, merit=merit, model=model_state, size=size)
        return state.with_counts(blocked=state.counts.blocked + 1 if is_blocked else 0)

    def confirming(self, state: State) -> State | None:
        """Return the state with a probe of the curvature as its trial point, if one is due."""
        test = applicable_test(self._progress(replace(state, trial=None)))
        if test is not None and test.pending_measurements:
            return with_probes(state, test.pending_measurements)
        return None if test is None else with_probe(test, state)

    def probe_if_due(self, state: State) -> State:
        """Try another point if a safeguard asks, or if the trial point is missing or known."""
        log = self.log
        if is_probing(state):
            return state
        probes = (each.probe(log, state) for each in self.method_in(state).safeguards)
        probe = next(filter(None, probes), None)
        if probe is None and (state.trial is None or state.trial in log):
            probe = Probe(state, length=PROBE_FRACTION * min(state.size.radius, 1.0))
        if probe is None:
            return state
        center = state.center(log)
        x_scale = self.region(state).x_scale
        x = center
        if probe.direction is not None:
            x = log.problem.project(center + probe.length * probe.direction, x_scale, safe=center)
        if x in log:
            x = random_point(log, center, probe.length * x_scale, self._step_seed)
        return probe.state.with_unplanned_trial(x)

    def _prepare_step(self, state: State) -> State:
        """Prepare for a step: follow a companion that has won, and adopt the priors."""
        log = self.log
        best = state.best
        method = self.method
        if best.previous is not None and log.evaluations[best.index].companion:
            length = self.length(state, log.x(best.previous))
            state = replace(state, size=method.radius_rule.after_companion(state.size, length))
        state = replace(state, incumbent=replace(best, previous=best.index))
        state = state.remember(replace(prior_use(state), is_restart=False))
        return method.priors.adopt(log, state, method.scaling, self.region(state).x_scale)

    def _after_error(self, state: State, error: Exception, *, is_first: bool) -> State:
        """Report an error in a step, and count the step once. The user's own errors are raised."""
        in_own_strategy = self.method.strategy.is_users_own
        if is_from_caller(error) or (in_own_strategy and not isinstance(error, ModelFittingError)):
            raise error
        logger.warning("A step failed; falling back on a simpler one.", exc_info=error)
        model_state = replace(state.model, warm_start=None)
        return replace(state, model=model_state, fallbacks=state.fallbacks + is_first)

    # Stages 5 and 6: learn from an evaluation.

    @np.errstate(all="ignore")
    def tell(self, state: State, evaluation: Evaluation) -> State:
        """Add an evaluation to the log, and learn from it."""
        return self.learn(state, self.log.append(evaluation))

    @np.errstate(all="ignore")
    def learn(self, state: State, new: int) -> State:
        """Learn from evaluation `new` of the log."""
        log = self.log
        waiting = replace(state, trial=None)
        if state.phase in (Phase.START, Phase.SURVEY):
            return self._learn_first(waiting, new)
        if state.trial is not None and prior_use(state).is_restart:
            restarts = self.method.priors.prefers_restart(log, state, new)
            return self._begin(waiting, new) if restarts else waiting
        is_trial = self._is_trial_point(state, log.x(new)) and not is_probing(state)
        if deserves_estimate(log, state, new, is_trial=is_trial):
            waiting = replace(waiting, phase=Phase.INFERENCE)
            self._infer(waiting, also=[new])
        state = self._judge_and_update(waiting, new, is_trial=is_trial)
        if state.phase == Phase.INFERENCE and not waiting_probes(log, state):
            self.inference(state)
        return state

    def _learn_first(self, state: State, new: int) -> State:
        """Begin at the first point that has its gradients, or once a survey has measured them."""
        log = self.log
        if log.can_be_incumbent(new) and new not in log.estimated:
            return self._begin(state, new)
        if suits_survey(log, state, new):
            log.hold_place(new)
            state = replace(state, phase=Phase.SURVEY, incumbent=Incumbent(new)).forget(SlopeProbes)
        if state.phase == Phase.SURVEY and not log.complete:  # One off the limits has displaced it.
            return replace(state, phase=Phase.START, incumbent=None)
        if state.phase == Phase.START or self.measuring(state) is not None:
            return state
        self._infer(state)
        return self._begin(state, state.best.index)

    def inference(self, state: State) -> Inference:
        """Return the posterior of the incumbent's derivatives, in the light of all evaluations."""
        latest = self.log.inference
        if latest is None or (latest.center, latest.size) != (state.best.index, len(self.log)):
            self._infer(state)
        assert self.log.inference is not None
        return self.log.inference

    def _infer(self, state: State, also: Sequence[int] = ()) -> None:
        log = self.log
        best = state.best.index
        inference = Inference(
            log,
            best,
            x_scale=self.region(state).x_scale,
            weights=log.output_weights(best, state.multipliers(log)),
            radius=state.size.radius,
        )
        log.adopt(inference, list(also))

    def _judge_and_update(self, waiting: State, new: int, *, is_trial: bool) -> State:
        log = self.log
        old = waiting.best.index
        is_probe = probing_of(waiting).is_out
        # 5. Judge.
        judge = self._judge_trial if is_trial else self._judge_other
        state = judge(waiting, new)
        state = self._with_phase(state.remember(replace(probing_of(state), is_out=False)))
        if new not in log.assessments:
            return state
        # 6. Update all else.
        if not is_probe:  # The radius has not been fitted to a probe's length.
            state = self._rescale(state, step=log.x(new) - log.x(old))
        for safeguard in self.method_in(state).safeguards:
            state = safeguard.learn(log, state, old, new, self.tol)
        return state

    def _begin(self, state: State, start: int) -> State:
        """Make evaluation `start` the first incumbent, and size the ingredients by it."""
        state = State(
            phase=Phase.SEARCH,
            incumbent=Incumbent(start),
            metric=self.method.scaling.at_start(self.log, start),
            size=state.size,
            fallbacks=state.fallbacks,
        )
        for safeguard in self.method.safeguards:
            state = safeguard.begin(self.log, state)
        return self._with_phase(state)

    def _with_phase(self, state: State) -> State:
        """Enter the phase that the incumbent calls for."""
        if state.phase != Phase.NOISE:
            is_inferred = needs_inference(self.log, state)
            state = replace(state, phase=Phase.INFERENCE if is_inferred else Phase.SEARCH)
        if state.phase == Phase.SEARCH and noise_matters(self.log, state):
            return replace(state, phase=Phase.NOISE)
        return state

    def _judge_trial(self, state: State, new: int) -> State:
        log = self.log
        method = self.method_in(state)
        stalled = state.with_counts(stalled=state.counts.stalled + 1)
        if probing_of(state).is_out:
            return after_probe(log, state, new, self.length(state, log.x(new)))
        for safeguard in method.safeguards:
            if excused := safeguard.excuse(log, stalled, new):
                return excused
        if not log.can_be_incumbent(new):
            return self._back_off(stalled, new)
        state = replace(state, model=state.model.scored(log.entries(new).jacobian))
        decision = method.acceptance.judge_trial(log, state, new, method.safeguards, self.tol)
        return self._update(state, decision)

    def _back_off(self, state: State, new: int) -> State:
        """Shrink the radius after a trial point that failed, or gave too few gradients."""
        log = self.log
        is_promising = new in log.partial and lowers_merit(log, state, new)
        length = self.length(state, log.x(new))
        size = self.method.radius_rule.after_failure(state.size, length, is_promising=is_promising)
        return replace(state, size=size)

    def _update(self, before: State, decision: Decision) -> State:
        """Count a step that has been judged, and adapt the radius to it."""
        state, trial, verdict = decision
        if trial is None or verdict is None:
            return state
        method = self.method_in(state)
        length = self.length(before, self.log.x(trial))
        rejected = 0 if verdict.accepted else state.counts.rejected + 1
        stalled = 0 if verdict.accepted and verdict.is_clear else state.counts.stalled + 1
        size = method.radius_rule.after_verdict(state.size, verdict, length, rejected)
        state = replace(state, size=size).with_counts(rejected=rejected, stalled=stalled)
        for safeguard in method.safeguards:
            state = safeguard.resize(self.log, state, trial, verdict, length)
        return state

    def _judge_other(self, state: State, new: int) -> State:
        """Let a point that was not the trial point take the incumbent's place, if it is better."""
        log = self.log
        method = self.method_in(state)
        if not log.can_be_incumbent(new):
            return state
        verdict = method.acceptance.judge_other(log, state, new, method.safeguards, self.tol)
        if not verdict.accepted:
            return state
        state = replace(state, incumbent=replace(state.best, index=new, estimate=None, stds=None))
        if verdict.is_clear or not log.evaluations[new].companion:
            state = replace(state, counts=Counts())
        # It may lie far from where noise mattered, so that is decided anew.
        return state if state.best.challenger is not None else replace(state, phase=Phase.SEARCH)

    def _rescale(self, state: State, step: Array) -> State:
        method = self.method_in(state)
        narrowing = self.region(state).x_scale / state.metric.x_scale  # By the safeguards.
        metric, radius_factor = method.scaling.after_step(
            state.metric, self.log, state.best.index, step / narrowing, method.priors.logs(state)
        )
        return replace(state, metric=metric).with_radius(radius_factor * state.size.radius)

    # Stage 7: stop.

    def status(self, state: State) -> Status:
        """Return the status that the run has reached, without any limit on its budget or time."""
        return self.ending(state).status

    @np.errstate(all="ignore")
    def ending(self, state: State, *, is_last: bool = False) -> Ending:
        """Return the status and its message. `is_last` says that the budget or the time is up."""
        if state.phase in (Phase.START, Phase.SURVEY) or waiting_probes(self.log, state):
            return Ending(Status.RUNNING)
        return ending_of(self._progress(state, is_last=is_last))

    def _progress(self, state: State, *, is_last: bool = False) -> Progress:
        log = self.log
        best = state.best
        cuts = self.region(state).cuts
        if state.phase == Phase.INFERENCE:
            self.inference(state)
        test = self.method_in(state).stopping_test(
            log=log,
            x=log.x(best.index),
            functions=best.functions(log),
            stds=best.stds,
            kkt=best.assessment(log),
            x_scale=state.metric.x_scale,
            kink=None if cuts is None else cuts.normals[0],
            tol=self.tol,
            acceptable=self.acceptable,
            is_last=is_last,
            has_priors=bool(self.method.priors.sources),
            has_tried_descent=probing_of(state).last_in_vain > best.index,
            stalled=state.counts.stalled,
        )
        return Progress(
            best=best.index,
            test=test,
            counts=state.counts,
            radius=state.size.radius,
            has_no_new_point=state.trial is not None and state.trial in log,
            awaits_estimate=state.phase == Phase.NOISE and best.estimate is None,
        )

    # What the ingredients get to see of a state.

    def region(self, state: State) -> StepRegion:
        """Return where the next step may go. Its `x_scale` is that of all distances."""
        region = StepRegion(radius=state.size.radius, x_scale=state.metric.x_scale)
        for safeguard in self.method_in(state).safeguards:
            region = safeguard.restrict(self.log, state, region)
        return region

    def fit_request(self, state: State, method: Method, *, all_outputs: bool) -> FitRequest:
        """Return the request for a model around the incumbent."""
        log = self.log
        region = self.region(state)
        return FitRequest(
            log=log,
            best=state.best.index,
            region=region,
            multipliers=state.multipliers(log),
            state=state.model,
            is_excluded=lambda i: any(s.excludes(log, state, region, i) for s in method.safeguards),
            priors=method.priors.prior_means,
            all_outputs=all_outputs,
            seed=self._step_seed,
        )

    def task(self, state: State, model: Model) -> Task:
        """Return the subproblem on a model."""
        log = self.log
        method = self.method_in(state)
        region = self.region(state)
        if training_shape(model)[0] >= _POINTS_FOR_VARIANCE:
            region = replace(region, max_relative_variance=state.size.max_relative_variance)
        return Task(
            log=log,
            best=state.best.index,
            local=LocalModel(log.problem, model, state.center(log), region),
            num_starts=max([method.num_starts, *(s.num_starts(state) for s in method.safeguards)]),
            seed=self._step_seed,
            slack_for=partial(_first_slack, method),
        )

    def demand(self, state: State) -> Demand | None:
        """Return which entries of the formula need their gradients at the next points, or None.

        That means all: nothing is known yet of how far the constraints move.
        """
        if state.phase in (Phase.START, Phase.SURVEY, Phase.NOISE):
            return None
        log = self.log
        length = state.size.radius if state.trial is None else self.length(state, state.trial)
        return Demand.of_entries(
            log.problem,
            log.entries(state.best.index),
            is_active=state.multipliers(log) != 0,
            last_step=length * self.region(state).x_scale,
            will_grow=state.size.was_binding,
        )

    def length(self, state: State, x: Array) -> float:
        """Return the length of the step from the incumbent to `x`, in the trust region's norm."""
        return float(np.linalg.norm((x - state.center(self.log)) / self.region(state).x_scale))

    def leeway(self, state: State, x: Array) -> float:
        """Return how far a caller may move `x`, for it still to be the point asked for."""
        rounding = np.linalg.norm(self.log.largest_rounding(x) / self.region(state).x_scale)
        if state.phase == Phase.START:
            return float(rounding)
        return max(float(rounding), _LEEWAY_FRACTION * self.length(state, x))

    def _is_trial_point(self, state: State, x: Array) -> bool:
        if state.trial is None:
            return False
        distance = np.linalg.norm((x - state.trial) / self.region(state).x_scale)
        return not distance > self.leeway(state, state.trial)

    @property
    def _step_seed(self) -> int:
        """The seed of this step. It depends only on the count, so a resumed run repeats it."""
        return int(np.random.SeedSequence([self.seed, len(self.log)]).generate_state(1)[0])


def _first_slack(method: Method, task: Task, x: Array) -> Array | None:
    slacks = (safeguard.slack(task, x) for safeguard in method.safeguards)
    return next((slack for slack in slacks if slack is not None), None)
