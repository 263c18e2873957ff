"""Curvature of the Lagrangian that no GP would infer: it comes from expecting a minimum."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import LEAST_STEP, TINY, Array, Indices
from botorch_nlc.linalg.hessian import Hessian, Structured

# Each point is paired with the nearest of this many before it, which covers a round of a batch.
_PARTNERS = 8
# The first Hessian takes its size from one of the latest pairs, of which there are this many.
_SIZING_PAIRS = 4
# A pair that is shorter than this fraction of the longest of those is a probe, and not a step.
_PROBE_FRACTION = 0.3
# A pair shows convexity if the cosine between its step and its change in gradient is above this.
_LEAST_COSINE = 1e-2
# With no such pair, the first Hessian is this fraction of the largest rate of change.
_FALLBACK_SIZE = 0.1
# Powell's damping keeps this fraction of the old curvature: Nocedal and Wright, procedure 18.2.
_DAMPING = 0.2
# An update is skipped where the old curvature has fallen to this fraction of the first: rounding.
_LEAST_CURVATURE = 1e-12

# A direction that the steps span less than this would magnify third derivatives.
_LEAST_SPAN = 1e-2
# The least curvature within the span, over its coupling, which bounds what `completion` adds.
_LEAST_OVER_COUPLING = 0.1


def bfgs(points: Array, gradients: Array, shape: Array) -> Structured:
    """Return the damped BFGS Hessian of `n x k` points in order of time, and their gradients.

    It starts from a multiple of `diag(shape)`. For a step `s` and a damped change `y` in the
    gradient, each update is

        B + y y' / s' y - B s s' B / s' B s.
    """
    partners = _partners(points, shape)
    steps = points[1:] - points[partners]
    changes = gradients[1:] - gradients[partners]
    lengths = np.sqrt(steps**2 @ shape)
    moved = lengths > LEAST_STEP
    steps = steps[moved] / lengths[moved, None]
    changes = changes[moved] / lengths[moved, None]
    size = _first_size(steps, changes, lengths[moved], shape)

    # Each update fills two more rows.
    rows = np.zeros((2 * len(steps), len(shape)))
    signs = np.tile([1.0, -1.0], len(steps))
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        expected = Structured(size * shape, rows[: 2 * i], signs[: 2 * i]).times(step)
        old_curvature = step @ expected
        new_curvature = step @ change
        if not old_curvature > _LEAST_CURVATURE * size:
            continue
        if new_curvature < _DAMPING * old_curvature:
            fraction = (1 - _DAMPING) * old_curvature / (old_curvature - new_curvature)
            change = expected + fraction * (change - expected)
        rows[2 * i] = change / np.sqrt(step @ change)
        rows[2 * i + 1] = expected / np.sqrt(old_curvature)
    return Structured(size * shape, rows, signs)


def _partners(points: Array, shape: Array) -> Indices:
    """Pair each point but the first with the nearest of those just before it."""
    partners = np.zeros(len(points) - 1, dtype=np.intp)
    for i in range(1, len(points)):
        first = max(i - _PARTNERS, 0)
        partners[i - 1] = first + ((points[first:i] - points[i]) ** 2 @ shape).argmin()
    return partners


def _first_size(steps: Array, changes: Array, lengths: Array, shape: Array) -> float:
    """Return the curvature along the latest convex pair that is no probe. The steps are unit."""
    curvatures = (steps * changes).sum(1)
    rates = np.sqrt(changes**2 @ (1 / shape))
    convex = np.flatnonzero(curvatures > _LEAST_COSINE * rates)[-_SIZING_PAIRS:]
    if not len(convex):
        return _FALLBACK_SIZE * float(rates.max(initial=0.0))
    is_step = lengths[convex] >= _PROBE_FRACTION * lengths[convex].max()
    return float(curvatures[convex[is_step][-1]])


def completion(steps: Array, whole: Hessian, learned: Hessian) -> Structured:
    """Return curvature across the directions that the steps do not span, which no data show.

    If a Hessian is `A` within the span and turns the gradient out of it by `B`, then it is definite
    only if it has `B A^-1 B'` across. A GP expects none, and overshoots along those directions.
    `A` is taken from the `whole` Hessian, and `B` from the part that the kernel has `learned`.
    """
    no_diagonal = np.zeros(steps.shape[1])
    lengths = np.linalg.norm(steps, axis=1)
    moved = lengths > LEAST_STEP
    if not moved.any():
        return Structured.of_diagonal(no_diagonal)
    _, singular, directions = np.linalg.svd(
        steps[moved] / lengths[moved, None], full_matrices=False
    )
    span = directions[singular > _LEAST_SPAN * singular[0]]
    curvatures, axes = np.linalg.eigh(whole.times(span) @ span.T)
    coupling = axes.T @ learned.times(span)
    coupling -= coupling @ span.T @ span
    least = _LEAST_OVER_COUPLING * np.linalg.norm(coupling, axis=1) + TINY
    root = coupling / np.sqrt(np.maximum(np.abs(curvatures), least))[:, None]
    return Structured(no_diagonal, root, np.ones(len(root)))
