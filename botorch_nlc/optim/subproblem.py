"""The inner problem, in coordinates in which the trust region is the unit ball."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import SQRT_TINY, TINY, VALUE_ROUNDING, Array, row_norms
from botorch_nlc.constraints import Polytope
from botorch_nlc.linalg.hessian import Hessian
from botorch_nlc.linalg.limits import StepLimits, excess
from botorch_nlc.linalg.products import Matrix, norms_of, stacked
from botorch_nlc.linalg.qp import shortest_step

# The distance to the constraints, as a fraction of the step, that counts as feasible.
_FEASIBLE_DISTANCE = 1e-7
# Newton steps of a restoration. They converge quadratically, or not at all.
_RESTORATION_STEPS = 8
# A Newton step that leaves over this fraction of the distance is a setback. The second one ends the
# restoration, since minimizing the violation will do better.
_SETBACK_FRACTION = 0.9
# Halvings of the way to a feasible point, for a start that cannot be restored where it is.
_START_RETREATS = 6
# A gradient is not believed if it puts a limit more than this many radii away.
_FURTHEST_LIMIT = 1e3


class Rank(NamedTuple):
    """A sort key: feasible points by their objective, and after them the others by distance."""

    distance: float
    value: float


@dataclass(frozen=True, kw_only=True)
class Subproblem:
    """Minimize `objective(y)` over `polytope` with `lower <= c(y) <= upper` and `|y| <= radius`.

    Attributes:
        objective: Returns the value and the gradient.
        constraints: Returns `c` and its Jacobian.
        rounding: The error to expect in each entry of `c`.
        hessian: Given `y`, a weight for the objective and weights for `c`, returns the Hessian of
            their sum. It is None where that has no closed form.
        least_value: One below which the objective cannot fall.
    """

    objective: Callable[[Array], tuple[float, Array]]
    constraints: Callable[[Array], tuple[Array, Array]]
    lower: Array
    upper: Array
    rounding: Array
    polytope: Polytope
    radius: float
    hessian: Callable[[Array, float, Array], Hessian] | None = None
    least_value: float = -np.inf

    def rows(self, y: Array) -> tuple[Array, Matrix]:
        """Return the values and the Jacobian of `c`, of the linear constraints, and of the ball."""
        values, jacobian = self.constraints(y)
        linear = self.polytope.rows
        ball, ball_gradient = ball_constraint(y, self.radius)
        return (
            np.concatenate([values, linear @ y, [ball]]),
            stacked(jacobian, linear, ball_gradient[None]),
        )

    @property
    def row_lower(self) -> Array:
        """The lower limits on `rows`."""
        return np.concatenate([self.lower, self.polytope.row_lower, [-np.inf]])

    @property
    def row_upper(self) -> Array:
        """The upper limits on `rows`."""
        return np.concatenate([self.upper, self.polytope.row_upper, [self.radius]])

    def step_limits(self, y: Array, values: Array, rows: Matrix) -> StepLimits:
        """Return the tangent planes of all the constraints, given what `rows` returned at `y`."""
        return StepLimits(
            rows=rows,
            lower=np.append(self.row_lower - values, self.polytope.lower - y),
            upper=np.append(self.row_upper - values, self.polytope.upper - y),
        )

    def distance(self, y: Array) -> float:
        """Return a first-order estimate of the distance to the most violated constraint."""
        values, rows = self.rows(y)
        violations = np.abs(excess(values, self.row_lower, self.row_upper))
        violations[: len(self.rounding)] -= self.rounding
        distance = (violations / np.maximum(norms_of(rows), SQRT_TINY)).max()
        return max(float(distance), 0.0) if np.isfinite(distance) else np.inf

    def is_feasible(self, y: Array) -> bool:
        """Return whether the violation is negligible beside the step."""
        return self.distance(y) <= _FEASIBLE_DISTANCE * float(np.linalg.norm(y))

    def rank(self, y: Array) -> Rank:
        """Return the key by which the better of two points comes first."""
        value = self.objective(y)[0]
        if not np.isfinite(value):
            return Rank(np.inf, np.inf)
        return Rank(0.0 if self.is_feasible(y) else self.distance(y), value)

    def restore(self, y: Array) -> Array:
        """Move towards the constraints by Newton steps of least length; return the best point."""
        best = y
        least_distance = self.distance(y)
        setbacks = 0
        for _ in range(_RESTORATION_STEPS):
            if least_distance <= VALUE_ROUNDING * np.linalg.norm(best):
                break
            step = shortest_step(self.step_limits(y, *self.rows(y)), longest=2 * self.radius)
            if step is None:
                break
            y = self.polytope.clip(y + step)
            distance = self.distance(y)
            has_slowed = distance > least_distance / 2
            if not np.isfinite(distance) or (has_slowed and self.is_feasible(best)):
                break
            setbacks += distance > _SETBACK_FRACTION * least_distance
            if distance < least_distance:
                best = y
                least_distance = distance
            if setbacks == 2:
                break
        return best

    def within_ball(self, y: Array) -> Array:
        """Pull a point that may be wildly out into the ball, and then within the bounds."""
        y = np.nan_to_num(y, posinf=0.0, neginf=0.0)
        shrinkage = min(1.0, self.radius / max(float(np.linalg.norm(y)), TINY))
        return self.polytope.clip(y * shrinkage)

    def feasible_start(self, y: Array, feasible: Array) -> Array:
        """Move a start onto the constraints; if need be, from nearer to a `feasible` point."""
        y = self.within_ball(y)
        for fraction in 0.5 ** np.arange(_START_RETREATS):
            start = self.restore(feasible + fraction * (y - feasible))
            if np.array_equal(y, feasible) or self.is_feasible(start):
                break
        return start


def ball_constraint(y: Array, radius: float) -> tuple[float, Array]:
    """Return the value and gradient of a function that equals `radius` on the ball's surface.

    Its Hessian is the identity over the radius.
    """
    return float(y @ y / radius + radius) / 2, y / radius


def violation_scales(gap: Array, jacobian: Array) -> Array:
    """Return divisors that turn the signed violations `gap` into distances, in radii."""
    scales = np.maximum(row_norms(jacobian), (1 / _FURTHEST_LIMIT) * np.abs(gap))
    return np.where(scales > SQRT_TINY, scales, 1.0)
