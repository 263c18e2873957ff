"""The search for several points at once, as one `Subproblem` made from that of a single point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import Polytope
from botorch_nlc.models.surrogate import differentiate
from botorch_nlc.optim.inner import Inner
from botorch_nlc.optim.subproblem import Subproblem

_RETREATS = 6  # Halvings of the way to a feasible point, for a start that cannot be restored.
_APART = 1e-3  # Candidates closer than this share of the region searched count as the same.
_DIRECTIONS = 8  # Tried for each candidate that repeats another.


class KnownConstraint(NamedTuple):
    """`lower <= function(X) <= upper`, for a differentiable function of the `q x d` candidates."""

    name: str
    function: Callable[[Tensor], Tensor]
    lower: float
    upper: float


@dataclass(frozen=True)
class Joint:
    """The variables of `size` points, end to end.

    Attributes:
        inner: The coordinates of each point.
        single: The problem of one point.
        feasible: A feasible point of it.
        q: The number of candidates, each held to the constraints of `single`.
        size: At least `q`. The others are a one-shot acquisition function's own, and keep only to
            the polytope and the ball.
        known: Constraints on the candidates that need no model.
    """

    inner: Inner
    single: Subproblem
    feasible: Array
    q: int
    size: int
    known: Sequence[KnownConstraint]

    def to_x(self, y: Array) -> Array:
        """The `size x d` points."""
        return np.array([self.inner.to_x(part) for part in np.split(y, self.size)])

    def candidates(self, y: Array) -> Array:
        """`to_x`, with no rounding error left in the bounds and linear constraints."""
        return np.array([self.inner.candidate(part) for part in np.split(y, self.size)])

    def start(self, points: Array) -> Array:
        """Move `size` points, each in the coordinates of `single`, onto their constraints."""
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        points = self.single.clip(points / np.maximum(lengths / self.single.radius, 1.0))
        return np.concatenate([*map(self._restore, points[: self.q]), *points[self.q :]])

    def _restore(self, y: Array) -> Array:
        for share in 0.5 ** np.arange(_RETREATS):
            point = self.single.restore(self.feasible + share * (y - self.feasible))
            if self.single.is_feasible(point):
                break
        return point

    def spread(self, problem: Subproblem, y: Array, taken: Array) -> Array:
        """Move each candidate that repeats an earlier one, or one of `taken`, just off it.

        Where the posterior is tight, the smoothed maximum of a Monte Carlo acquisition function
        is highest if all points coincide, and evaluating one again would teach nothing. A
        candidate stays if the constraints leave it no other place.
        """
        rng, dim = np.random.default_rng(0), len(y) // self.size
        others = [self.inner.to_y(x) for x in taken]

        def is_new(y: Array, i: int) -> bool:
            *earlier, own = others + np.split(y, self.size)[: i + 1]
            return all(np.linalg.norm(own - point) >= _APART for point in earlier)

        for i in range(self.q):
            for attempt in range(0 if is_new(y, i) else _DIRECTIONS):
                step, direction = np.zeros((self.size, dim)), rng.normal(size=dim)
                step[i] = (2 + attempt) * _APART * direction / np.linalg.norm(direction)
                moved = problem.restore(problem.clip(y + step.ravel()))
                if is_new(moved, i) and problem.is_feasible(moved):
                    y = moved
                    break
        return y

    def _differentiate(self, function: Callable[[Tensor], Tensor], y: Array) -> tuple[Array, Array]:
        values, jacobian = differentiate(function, self.to_x(y), self.inner.like)
        jacobian = jacobian.reshape(len(values), self.size, -1) * self.inner.unit
        return values, jacobian[..., self.inner.free].reshape(len(values), -1)

    def _objective(self, y: Array) -> tuple[float, Array]:
        if self.size == 1:
            return self.single.objective(y)
        values, gradients = self._differentiate(self.inner.acquisition, y)
        return -values[0], -gradients[0]

    def _known(self, y: Array) -> list[tuple[Array, Array]]:
        return [
            self._differentiate(lambda X, f=c.function: f(X[0, : self.q]), y)  # type: ignore[misc]
            for c in self.known
        ]

    @property
    def _has_balls(self) -> bool:
        return self.size > 1 and self.inner.region is not None

    def _constraints(self, y: Array) -> tuple[Array, Array]:
        """Those of `single` at each candidate, the known ones, then each point's ball."""
        points, radius = np.split(y, self.size), self.single.radius
        values, blocks = zip(*map(self.single.constraints, points[: self.q]), strict=True)
        own = block_diag(*blocks)
        parts = [(np.concatenate(values), np.pad(own, [(0, 0), (0, len(y) - own.shape[1])]))]
        parts += self._known(y)
        if self._has_balls:
            squares = np.square(points).sum(1)
            parts.append(((squares / radius + radius) / 2, block_diag(*points) / radius))
        c, jacobian = map(np.concatenate, zip(*parts, strict=True))
        return c, jacobian

    def subproblem(self, start: Array) -> Subproblem:
        """The whole problem; `start` is any point at which it can be evaluated."""
        single, size = self.single, self.size
        if size == 1 and not self.known:
            return single
        table = [np.tile([single.lower, single.upper, single.rounding], self.q)]
        center = np.tile((self.inner.center / self.inner.unit)[self.inner.free], size)
        for c, at in zip(self.known, self._known(start), strict=True):
            table.append(
                np.array(np.broadcast_arrays(c.lower, c.upper, self.inner.rounding(center, *at)))
            )
        if self._has_balls:
            table.append(np.tile([[-np.inf], [single.radius], [0.0]], size))
        box = single.polytope
        polytope = Polytope(
            np.tile(box.lower, size),
            np.tile(box.upper, size),
            np.kron(np.eye(size), box.rows).astype(float),
            np.tile(box.row_lower, size),
            np.tile(box.row_upper, size),
        )
        lower, upper, rounding = np.concatenate(table, axis=1)
        # The one ball of a subproblem must not bind where the points have their own.
        radius = single.radius * (1.1 * np.sqrt(size) if size > 1 else 1.0)
        return Subproblem(
            self._objective, self._constraints, lower, upper, rounding, polytope, radius
        )
