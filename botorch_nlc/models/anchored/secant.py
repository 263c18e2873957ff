"""Curvature of the Lagrangian that no GP would infer: it comes from expecting a minimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array
from botorch_nlc._knobs import K

_DAMPING = 0.2  # Powell's.


class Quadratic(NamedTuple):
    """The Hessian `diag(diagonal) + rows' diag(signs) rows`."""

    diagonal: Array
    rows: Array
    signs: Array

    def __call__(self, vectors: Array) -> Array:
        """Its product with one vector, or with each of several rows."""
        return self.diagonal * vectors + (vectors @ self.rows.T * self.signs) @ self.rows


def bfgs(points: Array, gradients: Array, shape: Array) -> Quadratic:
    """Damped BFGS over `n x k` points in order of time, starting from a multiple of `shape`."""
    steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    lengths = np.sqrt(steps**2 @ shape)
    moved = lengths > TINY**0.25
    steps, changes = steps[moved] / lengths[moved, None], changes[moved] / lengths[moved, None]
    bends, sizes = (steps * changes).sum(1), np.sqrt(changes**2 @ (1 / shape))
    rows, signs = np.zeros((2 * len(steps), len(shape))), np.tile([1.0, -1.0], len(steps))
    if not sizes.any():
        return Quadratic(0 * shape, rows, signs)
    convex = bends > 1e-2 * sizes
    level = bends[convex][-1] if convex.any() else 0.1 * sizes.max()
    if K.get("b0") and convex.any():
        level = np.exp(np.log(bends[convex][-int(K["b0"]):]).mean())
    hessian = Quadratic(level * shape, rows, signs)
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        expected = hessian(step)
        old, new = step @ expected, step @ change
        if old > 1e-12 * level:
            if new < _DAMPING * old:
                change = expected + (1 - _DAMPING) * old / (old - new) * (change - expected)
            rows[2 * i], rows[2 * i + 1] = change / np.sqrt(step @ change), expected / np.sqrt(old)
    return hessian


def completion(steps: Array, whole: Quadratic | object, learned: object) -> Quadratic:
    """Curvature across the directions that the steps do not span, which the data cannot see.

    If a Hessian is `A` within the span and turns the gradient out of it by `B`, then it is definite
    only if it has `B A^-1 B'` across. A GP expects none, and overshoots along those directions.
    """
    k = steps.shape[1]
    lengths = np.linalg.norm(steps, axis=1)
    moved = lengths > TINY**0.25
    if not moved.any():
        return Quadratic(np.zeros(k), np.zeros((0, k)), np.zeros(0))
    _, sizes, rows = np.linalg.svd(steps[moved] / lengths[moved, None], full_matrices=False)
    firm, seen = rows[sizes > K.get("firm", 1e-2) * sizes[0]], rows[sizes > K.get("seen", 1e-2) * sizes[0]]
    values, vectors = np.linalg.eigh(whole(firm) @ firm.T)
    turns = vectors.T @ learned(firm)
    turns -= turns @ seen.T @ seen
    values = np.maximum(np.abs(values), K.get("cfl", 0.1) * np.linalg.norm(turns, axis=1) + TINY)
    return Quadratic(np.zeros(k), turns / np.sqrt(values)[:, None], np.full(len(turns), K.get("comp", 1.0)))
