"""Several points that are optimized together, as one `Subproblem`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import Polytope
from botorch_nlc.linalg.products import as_dense
from botorch_nlc.models.surrogate import differentiate
from botorch_nlc.optim.arguments import KnownConstraint
from botorch_nlc.optim.subproblem import Subproblem, ball_constraint
from botorch_nlc.optim.translation import Translation

# Candidates that are closer than this fraction of the region searched count as the same.
_SAME_DISTANCE = 1e-3
# Random directions that are tried for each candidate that repeats another.
_SPREADING_ATTEMPTS = 8
# Each point has a ball of its own, so the joint one is this much wider than they can reach.
_BEYOND_BALLS = 1.1


@dataclass(frozen=True, kw_only=True)
class Joint:
    """The variables of `size` points, end to end.

    Attributes:
        translation: The acquisition function, and the coordinates of each point.
        single: The problem of one point.
        feasible: A feasible point of it.
        q: The number of candidates, each held to the constraints of `single`.
        size: At least `q`. The others are a one-shot acquisition function's own, and keep only to
            the polytope and the ball.
        known: Constraints on the candidates that need no model.
    """

    translation: Translation
    single: Subproblem
    feasible: Array
    q: int
    size: int
    known: Sequence[KnownConstraint]

    def candidates(self, y: Array) -> Array:
        """Return the `size x d` points, exactly within the bounds and linear constraints."""
        coordinates = self.translation.coordinates
        return np.array([coordinates.candidate(point) for point in np.split(y, self.size)])

    def start(self, points: Array) -> Array:
        """Move `size` points, each in the coordinates of `single`, onto their constraints."""
        candidates = [self.single.feasible_start(y, self.feasible) for y in points[: self.q]]
        others = [self.single.within_ball(y) for y in points[self.q :]]
        return np.concatenate(candidates + others)

    def subproblem(self, start: Array) -> Subproblem:
        """Return the whole problem. `start` is any point at which it can be evaluated."""
        single = self.single
        size = self.size
        if size == 1 and not self.known:
            return single
        # Each part has three rows: the lower limits, the upper ones, and the rounding.
        parts = [np.tile([single.lower, single.upper, single.rounding], self.q)]
        center = np.tile(self.translation.scaled_center, size)
        for constraint in self.known:
            rounding = self.translation.rounding(center, *self._known_at(constraint, start))
            parts.append(
                np.array(np.broadcast_arrays(constraint.lower, constraint.upper, rounding))
            )
        if self._has_balls:
            parts.append(np.tile([[-np.inf], [single.radius], [0.0]], size))
        lower, upper, rounding = np.concatenate(parts, axis=1)
        box = single.polytope
        return Subproblem(
            objective=single.objective if size == 1 else self._objective,
            constraints=self._constraints,
            lower=lower,
            upper=upper,
            rounding=rounding,
            polytope=Polytope(
                lower=np.tile(box.lower, size),
                upper=np.tile(box.upper, size),
                rows=np.kron(np.eye(size), as_dense(box.rows)).astype(float),
                row_lower=np.tile(box.row_lower, size),
                row_upper=np.tile(box.row_upper, size),
            ),
            radius=single.radius * (_BEYOND_BALLS * np.sqrt(size) if size > 1 else 1.0),
        )

    def spread(self, problem: Subproblem, y: Array, taken: Sequence[Array]) -> Array:
        """Move each candidate that repeats an earlier one, or one of `taken`, just off it.

        Where the posterior is tight, the smoothed maximum of a Monte Carlo acquisition function
        is highest if all points coincide, and evaluating one again would teach nothing. A
        candidate stays if the constraints leave it no other place.
        """
        rng = np.random.default_rng(0)
        dim = len(y) // self.size
        others = [self.translation.coordinates.to_y(x) for x in taken]

        def is_new(y: Array, i: int) -> bool:
            points = np.split(y, self.size)
            distances = [np.linalg.norm(points[i] - other) for other in others + points[:i]]
            return all(distance >= _SAME_DISTANCE for distance in distances)

        for i in range(self.q):
            if is_new(y, i):
                continue
            for attempt in range(_SPREADING_ATTEMPTS):
                direction = rng.normal(size=dim)
                step = np.zeros((self.size, dim))
                step[i] = (2 + attempt) * _SAME_DISTANCE * direction / np.linalg.norm(direction)
                moved = problem.restore(problem.polytope.clip(y + step.ravel()))
                if is_new(moved, i) and problem.is_feasible(moved):
                    y = moved
                    break
        return y

    @property
    def _has_balls(self) -> bool:
        return self.size > 1 and self.translation.coordinates.region is not None

    def _differentiate(self, function: Callable[[Tensor], Tensor], y: Array) -> tuple[Array, Array]:
        """Return the values of a function of the `1 x size x d` points, and its Jacobian by `y`."""
        coordinates = self.translation.coordinates
        points = np.array([coordinates.to_x(point) for point in np.split(y, self.size)])
        values, jacobian = differentiate(function, points, self.translation.like)
        by_point = coordinates.by_y(jacobian.reshape(len(values), self.size, -1))
        return values, by_point.reshape(len(values), -1)

    def _objective(self, y: Array) -> tuple[float, Array]:
        values, gradients = self._differentiate(self.translation.acquisition, y)
        return -values[0], -gradients[0]

    def _known_at(self, constraint: KnownConstraint, y: Array) -> tuple[Array, Array]:
        return self._differentiate(partial(constraint.of_first, self.q), y)

    def _constraints(self, y: Array) -> tuple[Array, Array]:
        """Return those of `single` at each candidate, the known ones, then each point's ball."""
        points = np.split(y, self.size)
        own = [self.single.constraints(point) for point in points[: self.q]]
        own_rows = block_diag(*(jacobian for _, jacobian in own))
        values = [values for values, _ in own]
        rows = [np.pad(own_rows, [(0, 0), (0, len(y) - own_rows.shape[1])])]
        for constraint in self.known:
            known_values, known_rows = self._known_at(constraint, y)
            values.append(known_values)
            rows.append(known_rows)
        if self._has_balls:
            balls = [ball_constraint(point, self.single.radius) for point in points]
            values.append(np.array([value for value, _ in balls]))
            rows.append(block_diag(*(gradient for _, gradient in balls)))
        return np.concatenate(values), np.concatenate(rows)
