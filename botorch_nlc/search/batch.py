"""The points that are evaluated beside a step, when several evaluations can run at once.

Some are alternative trial steps: longer ones, a shorter one, and those of the GP and of
quasi-Newton alone. The others are probes of the curvature that the next step needs, as in a block
Krylov method: along the active constraints, where the Lagrangian's gradient has changed and no step
has gone. Where derivatives are inferred, probes of the slopes come first.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np
from botorch.models.model import Model

from botorch_nlc._arrays import EPS, TINY, VALUE_ROUNDING, Array, require_finite
from botorch_nlc.errors import is_from_caller
from botorch_nlc.linalg.neighbours import distances_from, explored_fractions
from botorch_nlc.linalg.null_space import NullSpace
from botorch_nlc.linalg.products import stacked, times_columns
from botorch_nlc.search.model import nearest_evaluations, with_trust
from botorch_nlc.search.slope_probes import probes_for_batch, waiting_probes
from botorch_nlc.search.state import Phase, State
from botorch_nlc.search.stepper import Stepper

logger = logging.getLogger("botorch_nlc")

# The radius of a longer alternative over the present one, and of a shorter one over the step.
_LONGER_FACTOR = 3.0
_SHORTER_FACTOR = 0.4
# A probe's distance from the step's point, as a fraction of the step's length,
_PROBE_FRACTION = 0.2
# but at least this fraction of the point's own size, so that it is another point.
_LEAST_PROBE = 64 * EPS
# A probe must keep this fraction of that distance from the other points of its batch.
_LEAST_GAP = 0.3
# Within this fraction of its size, a point that has been projected counts as the same one.
_LEAST_ROOM = 1e-9
# One that finds no room is drawn again at random, this many times, each longer by this factor.
_MAX_ATTEMPTS = 40
_ATTEMPT_GROWTH = 1.2
# The nearest evaluations whose directions count as explored: as many as a GP ever sees.
_NUM_EXPLORED = 40
# A linear constraint is active at the step's point within this fraction of a probe's length.
_ACTIVE_FRACTION = 1e-6
# The weight of a random direction beside the changes of the gradient, for when those are explored.
_RANDOM_WEIGHT = 1e-6
# Less of a unit vector than this is the rounding of a projection.
_NO_DIRECTION = 1e-8


@np.errstate(all="ignore")
def companions(stepper: Stepper, state: State, pending: Array, count: int) -> Array:
    """Return points to evaluate beside `state.trial`.

    Args:
        stepper: Holds the log, which may have grown since the step was proposed.
        state: As it was when the step was proposed. It has no incumbent at the start.
        pending: The `p x d` points that are being evaluated, oldest first.
        count: How many are wanted.

    Returns:
        `count x d` points that the problem admits, none of them evaluated, pending or the step's
        own. There are fewer only if the constraints leave no room.
    """
    trial = state.trial
    assert trial is not None
    if not count:
        return np.zeros((0, len(trial)))
    log = stepper.log
    x_scale = stepper.region(state).x_scale
    step_length = 0.0 if state.phase == Phase.START else stepper.length(state, trial)
    length = _PROBE_FRACTION * (step_length or min(state.size.radius, 1.0))
    length = max(length, _LEAST_PROBE * float(np.abs(trial / x_scale).max()))
    chosen: list[Array] = []

    def taken() -> Array:
        return np.array([trial, *pending, *chosen])

    def offer(x: Array, gap: float, *, may_crowd: bool = False) -> bool:
        x = log.problem.project(x, log.problem.x_scale, safe=trial)
        if may_crowd:  # The constraints may leave far less room than the guessed lengths suggest.
            least = _LEAST_ROOM * max(float(np.abs(trial / x_scale).max()), length)
            gap = min(gap, max(_LEAST_GAP * float(np.linalg.norm((x - trial) / x_scale)), least))
        is_new = distances_from(x, taken(), x_scale).min() > gap and x not in log
        if is_new:
            chosen.append(x)
        return bool(is_new)

    for x in _slope_probes(stepper, state, count + len(pending)):
        if offer(x, gap=0.0) and len(chosen) == count:
            return np.array(chosen)
    for x in _alternatives(stepper, state, step_length):
        if offer(x, gap=length) and len(chosen) == count:
            return np.array(chosen)
    probes = _Probes(stepper, state, length)
    for _ in range(count - len(chosen)):
        # Seeds depend on the counts alone, so a resumed run needs no generator state.
        rng = np.random.default_rng([stepper.seed, len(log), len(taken())])
        for attempt in range(_MAX_ATTEMPTS):
            direction = probes.random(rng) if attempt else probes.most_informative(taken(), rng)
            growth = _ATTEMPT_GROWTH**attempt
            if offer(
                probes.along(direction * growth),
                gap=_LEAST_GAP * length / growth,
                may_crowd=attempt > 0,
            ):
                break
    return np.array(chosen).reshape(-1, len(trial))


def _slope_probes(stepper: Stepper, state: State, count: int) -> Iterator[Array]:
    """Yield the probes that are waiting, and up to `count` more if derivatives are missing."""
    log = stepper.log
    waiting = waiting_probes(log, state)
    yield from waiting
    inference = log.inference
    if state.phase == Phase.INFERENCE and inference and inference.center == state.best.index:
        yield from probes_for_batch(inference, state, state.multipliers(log), count + len(waiting))


def _alternatives(stepper: Stepper, state: State, step_length: float) -> Iterator[Array]:
    """Yield the trial steps that would be right if the radius or the trust were not."""
    if state.phase != Phase.SEARCH or state.merit is None:
        return
    radius = state.size.radius
    was_rejected = state.counts.rejected > 0
    radii = []
    if state.size.was_binding:
        radii.append(_LONGER_FACTOR * radius)
        if not was_rejected:
            radii.append(_LONGER_FACTOR**2 * radius)
    if was_rejected:
        radii.append(_SHORTER_FACTOR * step_length)
    try:
        _, model = stepper.fit(state, stepper.method)
        choices: list[tuple[float, Model]] = [(each, model) for each in radii]
        if not state.size.was_binding:
            # The model that is further from the present blend comes first.
            trusts = (1.0, 0.0) if state.model.trust.value < 0.5 else (0.0, 1.0)
            others = (with_trust(model, trust) for trust in trusts)
            choices += [(radius, other) for other in others if other is not None]
        for other_radius, other_model in choices:
            task = stepper.task(state.with_radius(other_radius), other_model)
            yield require_finite(stepper.method.strategy.step(task).x, "an alternative step")
    except Exception as error:
        if is_from_caller(error):
            raise
        logger.warning("An alternative step failed; a probe takes its place.", exc_info=True)


class _Probes:
    """Directions from a step's point, in scaled variables, for probes of one length."""

    def __init__(self, stepper: Stepper, state: State, length: float) -> None:
        assert state.trial is not None
        log = stepper.log
        box = log.problem.polytope
        self._box = box
        self._x = state.trial
        self._x_scale = stepper.region(state).x_scale
        self._length = length
        is_equality = box.row_lower == box.row_upper
        equalities = times_columns(box.rows[is_equality], self._x_scale)
        self._along_equalities = NullSpace.of(equalities, box.free, _NO_DIRECTION)

        # Until a model has planned a step, nothing is known but the linear equalities.
        self._along_limits = self._along_equalities
        self._explored_steps = np.zeros((0, len(self._x)))
        self._gradient_changes = np.zeros((0, len(self._x)))
        multipliers = state.model.multipliers
        if multipliers is None:
            return

        is_inside = (box.lower < self._x) & (self._x < box.upper)
        limits = box.step_limits(self._x, self._x_scale)
        active = limits.active(within=_ACTIVE_FRACTION * length * limits.norms)
        linear = limits.rows[active.at_either[: limits.num_rows]]
        nonlinear = log.functions(state.best.index).constraint_jacobian[multipliers != 0]
        normals = stacked(nonlinear * self._x_scale, linear)
        self._along_limits = NullSpace.of(normals, is_inside, _NO_DIRECTION)

        near = nearest_evaluations(
            log, state.best.index, self._x_scale, _NUM_EXPLORED, with_partial=False
        )
        self._explored_steps = (log.points(near) - self._x) / self._x_scale
        gradients = np.array([log.functions(i).lagrangian_gradient(multipliers) for i in near])
        gradients *= self._x_scale
        from_best = self._explored_steps[1:] - self._explored_steps[0]
        distances = np.maximum(np.linalg.norm(from_best, axis=1, keepdims=True), TINY)
        # With one point, the gradient itself is the first vector of the Krylov space.
        changes = (gradients[1:] - gradients[0]) / distances if len(near) > 1 else gradients
        self._gradient_changes = self._along_limits.project(changes)

    def most_informative(self, taken: Array, rng: np.random.Generator) -> Array:
        """Return the unexplored direction in which the gradient has changed most."""
        d = len(self._x)
        steps = np.vstack([self._explored_steps, (taken - self._x) / self._x_scale])
        distances = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), TINY)
        # What was seen further away than the step is long says less about the curvature here.
        weights = np.minimum(self._length / _PROBE_FRACTION / distances, 1.0)
        seen = self._along_limits.project(steps / distances) * weights
        _, singular, directions = np.linalg.svd(seen, full_matrices=False)
        explored = explored_fractions(singular)

        size = float(np.linalg.norm(self._gradient_changes, axis=1).max(initial=0.0)) or 1.0
        random = self._along_limits.project(rng.normal(size=(1, d)) / np.sqrt(d))
        wanted = np.vstack([self._gradient_changes / size, _RANDOM_WEIGHT * random])
        wanted -= wanted @ directions.T * explored @ directions
        if not np.linalg.norm(wanted) > VALUE_ROUNDING:
            return self.random(rng)
        _, _, principal = np.linalg.svd(wanted, full_matrices=False)
        return principal[0] * rng.choice([-1, 1])

    def random(self, rng: np.random.Generator) -> Array:
        """Return a unit vector that keeps the linear equalities, or zero if there is none."""
        direction = self._along_equalities.project(rng.normal(size=len(self._x)))
        size = np.linalg.norm(direction)
        return direction / size if size > _NO_DIRECTION else np.zeros(len(direction))

    def along(self, direction: Array) -> Array:
        """Return the probe in this direction, turned back where it would cross a bound."""
        return self._box.reflected(self._x, direction * self._length * self._x_scale)
