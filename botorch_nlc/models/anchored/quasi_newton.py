"""Curvature of the Lagrangian that no GP would infer: it comes from expecting a minimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices

Product: TypeAlias = Callable[[Array], Array]  # Of rows with a Hessian.

_PARTNERS = 8  # The points that one may be paired with.
_LATEST, _PROBE = 4, 0.3  # Among this many pairs, a step has this fraction of the greatest length.
_DAMPING = 0.2  # Powell's: Nocedal and Wright, procedure 18.2.
_FAINT = 1e-2  # A direction that the steps span less than this would magnify third derivatives.


def widened(rows: Array, columns: Indices, d: int) -> Array:
    """Rows that have entries for some `columns`, with zeros for the rest of `d`."""
    wide = np.zeros((*rows.shape[:-1], d))
    wide[..., columns] = rows
    return wide


class Quadratic(NamedTuple):
    """The Hessian `diag(diagonal) + rows' diag(signs) rows`."""

    diagonal: Array
    rows: Array
    signs: Array

    @classmethod
    def zero(cls, d: int) -> Quadratic:
        """No curvature in `d` variables."""
        return cls(np.zeros(d), np.zeros((0, d)), np.zeros(0))

    def among(self, columns: Indices, d: int) -> Quadratic:
        """The same, where its variables are these of `d`."""
        return Quadratic(
            widened(self.diagonal, columns, d), widened(self.rows, columns, d), self.signs
        )

    def factors(self, weight: float) -> list[Array]:
        """A multiple of it, as `diag(diagonal) + left' right`."""
        rows = self.rows if weight else self.rows[:0]
        return [weight * self.diagonal, weight * self.signs[: len(rows), None] * rows, rows]

    def __call__(self, vectors: Array) -> Array:
        """Its product with one vector, or with each of several rows."""
        return self.diagonal * vectors + (vectors @ self.rows.T * self.signs) @ self.rows


def bfgs(points: Array, gradients: Array, shape: Array) -> Quadratic:
    """Damped BFGS over `n x k` points in order of time, starting from a multiple of `shape`.

    Each point is paired with the nearest of those just before it, and the multiple is the curvature
    along the last pair that is not much shorter than its forerunners. So the short probes of a
    batch do not pass for steps. For a step `s` and a damped gradient change `y`, the update is

        B + y y' / s' y - B s s' B / s' B s.
    """
    before = np.zeros(len(points) - 1, dtype=int)
    for i in range(1, len(points)):
        first = max(i - _PARTNERS, 0)
        before[i - 1] = first + ((points[first:i] - points[i]) ** 2 @ shape).argmin()
    steps, changes = points[1:] - points[before], gradients[1:] - gradients[before]
    lengths = np.sqrt(steps**2 @ shape)
    moved = lengths > TINY**0.25
    steps, changes = steps[moved] / lengths[moved, None], changes[moved] / lengths[moved, None]
    curvatures, sizes = (steps * changes).sum(1), np.sqrt(changes**2 @ (1 / shape))
    rows, signs = np.zeros((2 * len(steps), len(shape))), np.tile([1.0, -1.0], len(steps))
    if not sizes.any():
        return Quadratic(0 * shape, rows, signs)
    convex = np.flatnonzero(curvatures > 1e-2 * sizes)[-_LATEST:]
    recent = lengths[moved][convex]
    convex = convex[recent >= _PROBE * recent.max(initial=0.0)]
    level = curvatures[convex[-1]] if len(convex) else 0.1 * sizes.max()
    hessian = Quadratic(level * shape, rows, signs)
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        expected = hessian(step)
        old, new = step @ expected, step @ change
        if old > 1e-12 * level:
            if new < _DAMPING * old:
                change = expected + (1 - _DAMPING) * old / (old - new) * (change - expected)
            rows[2 * i], rows[2 * i + 1] = change / np.sqrt(step @ change), expected / np.sqrt(old)
    return hessian


def completion(steps: Array, whole: Product, learned: Product) -> Quadratic:
    """Curvature across the directions that the steps do not span, which the data cannot see.

    If a Hessian is `A` within the span and turns the gradient out of it by `B`, then it is definite
    only if it has `B A^-1 B'` across. A GP expects none, and overshoots along those directions.
    `A` is taken from the `whole` Hessian, and `B` from the part that the kernel has `learned`.
    """
    k = steps.shape[1]
    lengths = np.linalg.norm(steps, axis=1)
    moved = lengths > TINY**0.25
    if not moved.any():
        return Quadratic.zero(k)
    _, sizes, rows = np.linalg.svd(steps[moved] / lengths[moved, None], full_matrices=False)
    firm = rows[sizes > _FAINT * sizes[0]]
    values, vectors = np.linalg.eigh(whole(firm) @ firm.T)
    coupling = vectors.T @ learned(firm)
    coupling -= coupling @ firm.T @ firm
    values = np.maximum(np.abs(values), 0.1 * np.linalg.norm(coupling, axis=1) + TINY)
    return Quadratic(np.zeros(k), coupling / np.sqrt(values)[:, None], np.ones(len(coupling)))
