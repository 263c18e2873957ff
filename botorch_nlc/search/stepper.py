"""The stepping core, which drives every strategy: propose a point, then learn from it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import EPS, Array, require_finite
from botorch_nlc.optim import TrustRegion
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search import merit
from botorch_nlc.search.feasibility import is_blocked, lengthened
from botorch_nlc.search.incumbent import Verdict, compare, compare_means, incumbent_assessment
from botorch_nlc.search.local_model import LocalModel, fit_local_model, region_size, step_unit
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.state import State
from botorch_nlc.search.strategies import STRATEGIES, Task, restoring_step
from botorch_nlc.verdict.history import Log

logger = logging.getLogger("botorch_nlc")

_GROW, _SHRINK = 2.0, 0.5  # The next radius, as a multiple of the step.
_VARIANCE_FROM = 10  # Points before the variance trust region applies.


@dataclass(frozen=True)
class Stepper:
    """The fixed configuration of a run. Its methods map one state to the next."""

    log: Log
    settings: Settings
    strategy: str
    tol: float
    seed: int

    def initial_state(self) -> State:
        """The state before any evaluation."""
        return State(self.settings.initial_radius, self.settings.max_relative_variance)

    def propose(self, state: State) -> State:
        """Fit the models and choose the next point, which is new unless there is no other."""
        log, problem = self.log, self.log.problem
        if state.best is None or not problem.free.any():
            return replace(state, proposal=problem.start)
        # Seeds depend on the count alone, so a resumed run needs no generator state.
        seed = int(np.random.SeedSequence([self.seed, len(log)]).generate_state(1)[0])
        # If the GPs or the inner solve fail, the incumbent's tangent planes still give a step.
        for size in (region_size(problem, self.settings), 1):
            try:
                with np.errstate(all="ignore"):
                    state = self._model_step(state, seed, size)
                break
            except Exception:
                logger.warning("A step failed; falling back on a simpler one.", exc_info=True)
                state = replace(state, hyper=None)
        if state.blocked in (2, 4):  # Only a new direction would show a saddle in the violation.
            radius = max(state.radius, self.settings.initial_radius)
            return self._probe(replace(state, radius=radius), seed, radius)
        if state.quiet >= 4 and len(log) % 2 and problem.noise.has_exact_values:
            # Exact values at points well apart tell more than noisy gradients at one point.
            return self._probe(state, seed, 0.1 * self.settings.initial_radius)
        if state.proposal is None or state.proposal in log:
            return self._probe(state, seed, 0.1 * min(state.radius, 1.0))
        return state

    def _model_step(self, state: State, seed: int, size: int) -> State:
        log, problem = self.log, self.log.problem
        local = fit_local_model(log, state, self.settings, seed, size)
        radius, state = state.radius, replace(state, hyper=local.hyper)
        if noisy := noise_matters(log, state):
            step, length = state.unjudged, self._length(state, state.unjudged)
            state, verdict = compare_means(log, state, local)
            state = state if step is None else self._resized(state, verdict, length)
        assert state.best is not None
        center = local.frame.to_s(log.x(state.best))
        variance = state.variance if len(local.region) >= _VARIANCE_FROM else None
        region = TrustRegion(local.radius * state.radius / radius, max_relative_variance=variance)
        # After a probe, the way out of a saddle lies where only a random start will look.
        restarts = max(self.settings.restarts, 5 * (state.blocked >= 2))
        task = Task(local, self.settings, region, center, restarts, seed)
        s = require_finite(STRATEGIES[self.strategy](task), "the step")
        s = self._nudged(local, s, seed)

        weights, expected = merit.step_weights(local, center, s)
        length = float(np.linalg.norm(s - center))
        binding = length > 0.75 * region.radius
        if variance is not None:
            binding |= local.relative_variance(s) > 0.9 * variance
        kkt = incumbent_assessment(log, state)
        blocked = kkt.infeasibility > self.tol + 2 * kkt.uncertainty and is_blocked(task, s)
        if blocked and (self.strategy, self.settings) != ("strong", Settings()):
            blocked = is_blocked(task, restoring_step(task))  # Others may trade feasibility away.
        if self.settings.anchor and not (noisy or binding or state.misses or blocked):
            s = lengthened(task, s)
            length = float(np.linalg.norm(s - center))
            binding = length > 0.75 * region.radius

        x, box = local.frame.to_x(s), problem.polytope
        # A step that ends on a bound, up to the inner solver's error, ends exactly there.
        near = 1e-9 * length * local.frame.unit
        x = np.where(x - box.lower < near, box.lower, np.where(box.upper - x < near, box.upper, x))
        return replace(
            state,
            proposal=box.project(x, problem.unit),
            weights=require_finite(weights, "the merit's weights"),
            expected=expected,
            binding=bool(binding),
            blocked=state.blocked + 1 if blocked else 0,
        )

    def _nudged(self, local: LocalModel, s: Array, seed: int) -> Array:
        """Move, at the first step, the variables that no output depends on to first order.

        They usually start on a plane of symmetry, which gradients never leave, and the best
        point in that plane may be a saddle.
        """
        log = self.log
        if len(log.good) > 1 or not self.settings.anchor:
            return s
        silent = ~log.problem.slopes(log.y(log.good[0])).any(axis=0) & (np.abs(s) < 1e-6)
        if not silent.any():
            return s
        up, down = local.polytope.upper, -local.polytope.lower
        sign = np.where(
            up == down, np.random.default_rng(seed).choice([-1, 1], len(s)), np.sign(up - down)
        )
        nudge = silent * sign * 0.1 * local.radius / np.sqrt(silent.sum())
        return local.polytope.project(s + nudge, np.ones(len(s)))

    def _probe(self, state: State, seed: int, length: float) -> State:
        """A random new point about `length` from the incumbent."""
        assert state.best is not None
        log, rng, best = self.log, np.random.default_rng(seed), self.log.x(state.best)
        box, unit = log.problem.polytope, step_unit(log, self.settings)
        for _ in range(60):
            step = rng.normal(size=len(best)) * (
                length * unit / len(best) ** 0.5 + 4 * EPS * np.abs(best)
            )
            inside = (box.lower <= best + step) & (best + step <= box.upper)
            x = box.project(best + np.where(inside, step, -step), log.problem.unit)
            if x not in log:
                break
            length *= 1.5
        return replace(state, proposal=x, weights=None, expected=0.0, binding=False)

    def _length(self, state: State, index: int | None) -> float:
        if index is None or state.best is None:
            return 0.0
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
            unasked = replace(state, weights=None)
            if usable and compare(log, unasked, new, self.settings, self.tol).better:
                return replace(after, best=new, estimate=None, misses=0, idle=0, blocked=0)
            return after
        if not usable:
            return replace(after, radius=_SHRINK * length or state.radius, idle=state.idle + 1)
        if noise_matters(log, state):
            return replace(after, unjudged=new)
        verdict = compare(log, state, new, self.settings, self.tol)
        after = replace(after, best=new) if verdict.better else after
        return self._resized(after, verdict, length)

    def _resized(self, state: State, verdict: Verdict, length: float) -> State:
        """Count a judged step of this length, and adapt the trust regions to it."""
        misses = 0 if verdict.better else state.misses + 1
        idle = 0 if verdict.better and verdict.clear else state.idle + 1
        radius, variance, factor = state.radius, state.variance, 1.0
        if verdict.better and state.binding and verdict.ratio > 0.1:
            radius, factor = (
                max(radius, (4.0 if abs(verdict.ratio - 1) < 0.25 else _GROW) * length),
                2.0,
            )
        elif verdict.better:  # The radius sets the local units, so it follows short steps down.
            radius = min(radius, max(1e3 * length, 0.1 * radius))
        elif misses % self.settings.patience == 0 and length > 0:
            radius, factor = max(_SHRINK * length, 1e-3 * radius), 0.5
        if variance is not None and (first := self.settings.max_relative_variance) is not None:
            variance = min(max(variance * factor, first / 16), first * 4)
        return replace(state, misses=misses, idle=idle, radius=radius, variance=variance)
