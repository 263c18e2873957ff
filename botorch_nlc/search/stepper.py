"""The stepping core, which drives every strategy: propose a point, then learn from it.

Its ingredients are the model (`model_choice`, `trust`), the subproblem (`strategies`,
`proposal`), acceptance (`incumbent`, `merit`) and the trust region (`radius`).
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model

from botorch_nlc._arrays import require_integer, require_number
from botorch_nlc.models.base import GradientModel
from botorch_nlc.optim import TrustRegion
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.frame import step_unit
from botorch_nlc.search.incumbent import compare, compare_means
from botorch_nlc.search.local_model import LocalModel
from botorch_nlc.search.merit import decrease
from botorch_nlc.search.model_choice import fit_model, require_room
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.proposal import SADDLE_PROBES, explored, planned
from botorch_nlc.search.radius import after_companion, after_failure, resized
from botorch_nlc.search.state import State
from botorch_nlc.search.strategies import Strategy, Task, check_strategy, optimum
from botorch_nlc.search.trust import scored
from botorch_nlc.termination.kkt import AssessedLog

logger = logging.getLogger("botorch_nlc")

_VARIANCE_FROM = 10  # Points before the variance trust region applies.


@dataclass(frozen=True)
class Stepper:
    """The fixed configuration of a run. Its methods map one state to the next."""

    log: AssessedLog
    settings: Settings
    strategy: Strategy
    tol: float
    seed: int

    @classmethod
    def parse(
        cls, problem: Problem, settings: Any, strategy: Strategy, tol: Any, seed: Any
    ) -> Stepper:
        """Check the user's arguments, and start an empty log."""
        settings = Settings() if settings is None else settings
        if not isinstance(settings, Settings):
            raise TypeError(f"settings must be a botorch_nlc.Settings, got {settings!r}.")
        check_strategy(strategy, problem.limits)
        require_room(problem, settings)
        tol, seed = require_number(tol, "tol"), require_integer(seed, "seed", 0)
        return cls(AssessedLog(problem), settings, strategy, tol, seed)

    def initial_state(self) -> State:
        """The state before any evaluation."""
        return State(self.settings.initial_radius, self.settings.max_relative_variance)

    def propose(self, state: State) -> State:
        """Fit the models and choose the next point, which is new unless there is no other."""
        log, problem = self.log, self.log.problem
        if state.best is None or not problem.free.any():
            return replace(state, proposal=problem.start)
        if state.origin is not None and log.evaluations[state.best].companion:
            state = after_companion(state, self._length(state, state.origin))
        state = replace(state, origin=state.best)
        own = callable(self.strategy)  # Its errors are the user's to see.
        # If the GPs or the inner solve fail, the incumbent's tangent planes still give a step.
        for most in (None, 1):
            try:
                with np.errstate(all="ignore"):
                    fitted, task = self.task(*self.fit(state, most, extras=own))
                    state = planned(log, fitted, task, optimum(self.strategy, task), self.tol)
                break
            except Exception as error:
                if own and not isinstance(error, ModelFittingError):
                    raise
                logger.warning("A step failed; falling back on a simpler one.", exc_info=True)
                state = replace(state, gamma=None, variances=None)
        return explored(log, state, self.settings, self.step_seed)

    def fit(
        self, state: State, most: int | None = None, extras: bool = True
    ) -> tuple[State, GradientModel]:
        """The model around the incumbent, in the user's units."""
        return fit_model(self.log, state, self.settings, self.step_seed, most, extras)

    @property
    def step_seed(self) -> int:
        """Seeds depend on the count alone, so a resumed run needs no generator state."""
        return int(np.random.SeedSequence([self.seed, len(self.log)]).generate_state(1)[0])

    def task(self, state: State, model: Model) -> tuple[State, Task]:
        """The inner optimization on a model. Under noise, the model first judges the last step."""
        log, before = self.log, state
        local = LocalModel.of(model, log, state, self.settings)
        if noise_matters(log, state):
            state, verdict = compare_means(log, state, local)
            if before.unjudged is not None:
                state = resized(
                    state, verdict, self._length(before, before.unjudged), self.settings
                )
        assert state.best is not None
        variance = state.variance if local.num_points >= _VARIANCE_FROM else None
        radius = local.radius * state.radius / before.radius
        region, center = TrustRegion(radius, max_relative_variance=variance), log.x(state.best)
        # After a probe, the way out of a saddle lies where only a random start will look.
        restarts = max(self.settings.restarts, 5 * (state.blocked >= SADDLE_PROBES[0]))
        return state, Task(
            local, self.settings, region, local.frame.to_s(center), restarts, self.step_seed
        )

    def _length(self, state: State, index: int) -> float:
        assert state.best is not None
        step = self.log.x(index) - self.log.x(state.best)
        return float(np.linalg.norm(step / step_unit(self.log, self.settings)))

    def learn(self, state: State, new: int) -> State:
        """Update the incumbent and the trust regions with evaluation `new`."""
        log = self.log
        usable = new in log.assessments and log.problem.admits(log.x(new))
        after = replace(state, proposal=None)
        if state.best is None:
            return replace(after, best=new if usable else None)
        length, unit = self._length(state, new), step_unit(log, self.settings)
        # A caller may round the point that was asked for, and it still counts as that step.
        miss = (
            np.inf
            if state.proposal is None
            else np.linalg.norm((log.x(new) - state.proposal) / unit)
        )
        if miss > 0.1 * length:
            return self._beside(after, new) if usable else after
        if not usable:
            promising = False
            if new in log.partial and state.weights is not None:
                promising = decrease(log.problem, state.weights, log.y(state.best), log.y(new)) > 0
            return after_failure(after, length, promising)
        after = scored(after, log.raw(new))
        if noise_matters(log, state):
            return replace(after, unjudged=new)
        verdict = compare(log, state, new, self.settings, self.tol)
        after = replace(after, best=new) if verdict.better else after
        return resized(after, verdict, length, self.settings)

    def _beside(self, state: State, new: int) -> State:
        """Let a point that was not the step take the incumbent's place, if it is better.

        A companion is near the step, so the step's merit holds for it.
        """
        companion = self.log.evaluations[new].companion
        judge = state if companion else replace(state, weights=None)
        verdict = compare(self.log, judge, new, self.settings, self.tol)
        if not verdict.better or (companion and noise_matters(self.log, state)):
            return state
        state = replace(state, best=new, estimate=None)
        if verdict.clear or not companion:
            state = replace(state, misses=0, idle=0, blocked=0)
        return state
