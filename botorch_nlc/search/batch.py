"""The points that are evaluated beside a step, when several evaluations can run at once.

Some are rival steps: longer ones, a shorter one, and those of the GP and of quasi-Newton alone. The
others are probes of the curvature that the next step needs, as in a block Krylov method: along the
active constraints, in directions that the Lagrangian's gradient has turned to and no step has.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from botorch_nlc._arrays import EPS, TINY, Array, Mask, require_finite
from botorch_nlc.models import AnchoredGP
from botorch_nlc.search.frame import data_region, step_unit
from botorch_nlc.search.noise_level import noise_matters
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.search.strategies import optimum

logger = logging.getLogger("botorch_nlc")

_SPREAD = 0.2  # A probe's distance from the step's point, as a share of the step's length.
_LONGER, _SHORTER = 3.0, 0.4  # The radius of a rival step, likewise.
_SEEN = 40  # The nearest evaluations, whose directions count as explored.
_FAINT = 0.02  # A direction that they span less than this does not.
_ATTEMPTS = 40


def companions(stepper: Stepper, state: State, pending: Array, count: int) -> Array:
    """Points to evaluate beside `state.proposal`.

    Args:
        stepper: Holds the log, which may have grown since the step was proposed.
        state: As it was when the step was proposed. It has no incumbent at the start.
        pending: The `p x d` points that are being evaluated, oldest first.
        count: How many are wanted.

    Returns:
        `count x d` points within the bounds and linear constraints, none of them evaluated,
        pending or the step's own. There are fewer only if the constraints leave no room.
    """
    assert state.proposal is not None
    log, center, unit = stepper.log, state.proposal, step_unit(stepper.log, stepper.settings)
    taken = [center, *pending]
    if not count:
        return np.zeros((0, len(center)))
    step = (center - (center if state.best is None else log.x(state.best))) / unit
    length = _SPREAD * (float(np.linalg.norm(step)) or min(state.radius, 1.0))
    length = max(length, 64 * EPS * float(np.abs(center / unit).max()))

    def offer(x: Array, gap: float) -> bool:
        x = log.problem.polytope.project(x, log.problem.unit)
        apart = np.linalg.norm((np.array(taken) - x) / unit, axis=1).min() > gap and x not in log
        if apart:
            taken.append(x)
        return bool(apart)

    with np.errstate(all="ignore"):
        for x in _rivals(stepper, state, float(np.linalg.norm(step))):
            if offer(x, length) and len(taken) > len(pending) + count:
                return np.array(taken[len(pending) + 1 :])
        probes = _Probes(stepper, state, length)
        for _ in range(len(pending) + 1 + count - len(taken)):
            # Seeds depend on the counts alone, so a resumed run needs no generator state.
            rng = np.random.default_rng([stepper.seed, len(log), len(taken)])
            for attempt in range(_ATTEMPTS):
                direction = probes.random(rng) if attempt else probes.telling(taken, rng)
                if offer(probes.along(direction * 1.2**attempt), 0.3 * length / 1.2**attempt):
                    break
    return np.array(taken[len(pending) + 1 :]).reshape(-1, len(center))


def _rivals(stepper: Stepper, state: State, length: float) -> Iterator[Array]:
    """The steps that would be right if the trust region or the trust were not."""
    if state.best is None or state.weights is None or noise_matters(stepper.log, state):
        return
    longer = [_LONGER, _LONGER**2][: state.binding * (1 if state.misses else 2)]
    radii = [factor * state.radius for factor in longer] + [_SHORTER * length] * bool(state.misses)
    try:
        model = stepper.fit(state, extras=callable(stepper.strategy))[1]
        rivals = [(radius, model) for radius in radii]
        if isinstance(model, AnchoredGP) and not state.binding:
            trusts = (1.0, 0.0) if state.trust < 0.5 else (0.0, 1.0)
            rivals += [(state.radius, model.trusted(trust)) for trust in trusts]
        for radius, rival in rivals:
            task = stepper.task(replace(state, radius=radius), rival)[1]
            x = task.local.frame.to_x(optimum(stepper.strategy, task))
            yield require_finite(x, "a rival step")
    except Exception:
        logger.warning("A rival step failed; a probe takes its place.", exc_info=True)


def _unit_rows(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1)
    return rows[norms > TINY] / norms[norms > TINY, None]


def _span(rows: Array) -> Array:
    """Orthonormal columns."""
    rows = _unit_rows(rows)
    return orth(rows.T, 1e-8) if len(rows) else rows.T


class _Probes:
    """Directions from a step's point, in scaled variables."""

    def __init__(self, stepper: Stepper, state: State, length: float) -> None:
        assert state.proposal is not None
        log, problem, box = stepper.log, stepper.log.problem, stepper.log.problem.polytope
        self._box, self._x, self._free = box, state.proposal, problem.free
        self._unit, self._length = step_unit(log, stepper.settings), length
        self._held = _span((box.rows * self._unit * self._free)[box.row_lower == box.row_upper])
        self._inside: Mask = self._free
        self._normals, self._visited = self._held, np.zeros((0, len(self._x)))
        self._turns = self._visited
        if state.best is None or state.multipliers is None:
            return
        self._inside = (box.lower < self._x) & (self._x < box.upper)
        values = box.rows @ self._x
        slack = np.minimum(values - box.row_lower, box.row_upper - values)
        touching = slack <= 1e-6 * length * np.linalg.norm(box.rows * self._unit, axis=1)
        rows = np.vstack([log.y(state.best)[1:, 1:][state.multipliers != 0], box.rows[touching]])
        self._normals = _span(rows * self._unit * self._inside)
        region = data_region(log, state.best, self._unit, _SEEN, partial=False)
        weights = np.append(1.0, state.multipliers)
        self._visited = (np.array([log.x(i) for i in region]) - self._x) / self._unit
        gradients = np.array([weights @ log.y(i)[:, 1:] for i in region]) * self._unit
        distances = np.linalg.norm(self._visited[1:] - self._visited[0], axis=1, keepdims=True)
        self._turns = self._tangent((gradients[1:] - gradients[0]) / np.maximum(distances, TINY))
        if not len(self._turns):
            self._turns = self._tangent(gradients)

    def _tangent(self, rows: Array) -> Array:
        rows = rows * self._inside
        return rows - rows @ self._normals @ self._normals.T

    def telling(self, taken: list[Array], rng: np.random.Generator) -> Array:
        """The direction that the gradient turns to most, among those least explored."""
        offsets = np.vstack([self._visited, (np.array(taken) - self._x) / self._unit])
        far = np.linalg.norm(offsets, axis=1, keepdims=True)
        # What was seen far away says less about the curvature here.
        weights = np.minimum(self._length / _SPREAD / np.maximum(far, TINY), 1.0)
        seen = self._tangent(offsets / np.maximum(far, TINY)) * weights
        size = float(np.linalg.norm(self._turns, axis=1).max(initial=0.0)) or 1.0
        random = self._tangent(rng.normal(size=(1, len(self._x))) / np.sqrt(len(self._x)))
        wanted = np.vstack([self._turns / size, 1e-6 * random])
        _, sizes, rows = np.linalg.svd(seen, full_matrices=False)
        wanted -= wanted @ rows.T * (sizes**2 / (sizes**2 + _FAINT**2)) @ rows
        if not np.linalg.norm(wanted) > 1e-13:
            return self.random(rng)
        direction = np.linalg.svd(wanted, full_matrices=False)[2][0]
        return direction * rng.choice([-1, 1])

    def random(self, rng: np.random.Generator) -> Array:
        """A unit vector that keeps the linear equalities, or zero if there is none."""
        direction = rng.normal(size=len(self._x)) * self._free
        direction -= self._held @ (direction @ self._held)
        size = np.linalg.norm(direction)
        return direction * self._free / size if size > 1e-8 else 0 * direction

    def along(self, direction: Array) -> Array:
        """The probe in this direction, turned back where it would cross a bound."""
        move, box = direction * self._length * self._unit, self._box
        inside = (box.lower <= self._x + move) & (self._x + move <= box.upper)
        return self._x + np.where(inside, move, -move)
