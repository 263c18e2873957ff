"""The points that are evaluated beside a step, when several evaluations can run at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from botorch_nlc._arrays import EPS, Array, Mask
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper

_SPREAD = 0.2  # A companion's distance from the step's point, as a share of the step's length.
_ATTEMPTS = 40


def companions(stepper: Stepper, state: State, pending: Array, count: int) -> Array:
    """Points around `state.proposal`, in directions orthogonal to the step and to each other.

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
    log, problem, center = stepper.log, stepper.log.problem, state.proposal
    box, unit = problem.polytope, problem.unit
    step = (center - (center if state.best is None else log.x(state.best))) / unit
    length = _SPREAD * (float(np.linalg.norm(step)) or min(state.radius, 1.0))
    length = max(length, 64 * EPS * float(np.abs(center / unit).max()))
    held = (box.rows * unit)[box.row_lower == box.row_upper]
    taken = [center, *pending]
    for _ in range(count):
        # Seeds depend on the counts alone, so a resumed run needs no generator state.
        rng = np.random.default_rng([stepper.seed, len(log), len(taken)])
        offsets = (np.array(taken) - center) / unit
        near = offsets[np.linalg.norm(offsets, axis=1) < 2 * length]
        for attempt in range(_ATTEMPTS):
            avoided = held if attempt else np.vstack([held, step, near])
            move = _direction(rng, avoided, problem.free) * length * 1.2**attempt * unit
            inside = (box.lower <= center + move) & (center + move <= box.upper)
            x = box.project(center + np.where(inside, move, -move), unit)
            gap = np.linalg.norm((np.array(taken) - x) / unit, axis=1).min()
            if gap > 0.3 * length / 1.2**attempt and x not in log:
                taken.append(x)
                break
    return np.array(taken[len(pending) + 1 :]).reshape(-1, len(center))


def _direction(rng: np.random.Generator, avoided: Array, free: Mask) -> Array:
    """A random unit vector of the free variables, orthogonal to these rows; or zero if none is."""
    rows = avoided * free
    norms = np.linalg.norm(rows, axis=1)
    direction = rng.normal(size=len(free)) * free
    if norms.any():
        basis = orth((rows[norms > 0] / norms[norms > 0, None]).T)
        direction -= basis @ (basis.T @ direction)
    size = np.linalg.norm(direction)
    return direction * free / size if size > 1e-8 else 0 * direction
