"""The inner problem, in coordinates in which the trust region is the unit ball."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import TINY, Array, row_norms
from botorch_nlc.constraints import Polytope, excess
from botorch_nlc.linalg.qp import add_gram, shortest_step

_FEASIBLE = 1e-7  # Distance to the constraints that is accepted, relative to the step.


@dataclass(frozen=True)
class Subproblem:
    """Minimize `objective(y)` over `polytope` with `lower <= c(y) <= upper`, `|y| <= radius`.

    Attributes:
        objective: Returns the value and gradient.
        constraints: Returns `c` and its Jacobian.
        rounding: The error to expect in each entry of `c`.
        hessian: Given `y`, a weight for the objective and weights for `c`, returns the Hessian of
            their sum; or None, where that has no closed form.
        floor: A value below which the objective cannot fall.
        relaxed: Whether the limits have been widened to what can be reached.
        scales: By which restoration weighs the violations. None is by their slopes.
    """

    objective: Callable[[Array], tuple[float, Array]]
    constraints: Callable[[Array], tuple[Array, Array]]
    lower: Array
    upper: Array
    rounding: Array
    polytope: Polytope
    radius: float
    hessian: Callable[[Array, float, Array], Array] | None = None
    floor: float = -np.inf
    relaxed: bool = False
    scales: Array | None = None

    def rows(self, y: Array) -> tuple[Array, Array]:
        """Values and Jacobian of all constraints but the bounds: `c`, linear ones, the ball."""
        c, jacobian = self.constraints(y)
        linear = self.polytope.rows
        values = np.concatenate([c, linear @ y, [(y @ y / self.radius + self.radius) / 2]])
        return values, np.concatenate([jacobian, linear, y[None] / self.radius])

    def limits(self) -> tuple[Array, Array]:
        """The limits on `rows`."""
        return (
            np.concatenate([self.lower, self.polytope.row_lower, [-np.inf]]),
            np.concatenate([self.upper, self.polytope.row_upper, [self.radius]]),
        )

    def clip(self, y: Array) -> Array:
        """The nearest point within the bounds."""
        return np.clip(y, self.polytope.lower, self.polytope.upper)

    def distance(self, y: Array) -> float:
        """A first-order estimate of the distance to the most violated constraint."""
        values, rows = self.rows(y)
        gap = np.abs(excess(values, *self.limits()))
        gap[: len(self.rounding)] -= self.rounding
        distance = (gap / np.maximum(row_norms(rows), 1e-150)).max()
        return max(float(distance), 0.0) if np.isfinite(distance) else np.inf

    def is_feasible(self, y: Array) -> bool:
        """Whether the violation is negligible beside the step."""
        return self.distance(y) <= _FEASIBLE * float(np.linalg.norm(y))

    def restore(self, y: Array, iterations: int = 8) -> Array:
        """Feasibility restoration by Newton steps of least length; return the best point."""
        best, least, setbacks = y, self.distance(y), 0
        lower, upper = self.limits()
        for _ in range(iterations):
            if least <= 1e-13 * np.linalg.norm(best):
                break
            values, rows = self.rows(y)
            box = self.polytope
            room = lower - values, upper - values, box.lower - y, box.upper - y
            if (step := shortest_step(rows, *room, 2 * self.radius)) is None:
                break
            y = self.clip(y + step)
            distance = self.distance(y)
            if not np.isfinite(distance) or (distance > least / 2 and self.is_feasible(best)):
                break
            setbacks += distance > 0.9 * least
            if distance < least:
                best, least = y, distance
            if setbacks == 2:  # Minimizing the violation will do better.
                break
        return best

    def rank(self, y: Array) -> tuple[float, float]:
        """A sort key: feasible points by their objective, then the others by their violation."""
        value = self.objective(y)[0]
        if not np.isfinite(value):
            return np.inf, np.inf
        return 0.0 if self.is_feasible(y) else self.distance(y), value

    def least_violation(self, count: int, start: Array) -> Subproblem:
        """Minimize the first `count` constraints' squared violations, subject to the rest.

        Each violation is divided by the norm of its gradient at `start`, to make it a distance
        `r`. The Hessian of `|r|^2 / 2` is `J' J + sum(r_i H_i)`, over the violated constraints.
        """
        lower, upper = self.lower[:count], self.upper[:count]
        c, jacobian = (part[:count] for part in self.constraints(start))
        own = violation_scales(excess(c, lower, upper), jacobian)
        weights = 1 / (own if self.scales is None else self.scales)

        def objective(y: Array) -> tuple[float, Array]:
            c, jacobian = self.constraints(y)
            gap = weights * excess(c[:count], lower, upper)
            return float(gap @ gap) / 2, (weights * gap) @ jacobian[:count]

        def others(y: Array) -> tuple[Array, Array]:
            c, jacobian = self.constraints(y)
            return c[count:], jacobian[count:]

        def hessian(y: Array, weight: float, multipliers: Array) -> Array:
            assert self.hessian is not None
            c, jacobian = (part[:count] for part in self.constraints(y))
            gap = weights * excess(c, lower, upper)
            violated = (gap != 0) | (lower == upper)
            curvature = self.hessian(y, 0.0, np.append(weight * weights * gap, multipliers))
            return add_gram(curvature, jacobian, weight * violated * weights**2)

        return replace(
            self,
            hessian=None if self.hessian is None else hessian,
            objective=objective,
            floor=0.0,
            constraints=others,
            lower=self.lower[count:],
            upper=self.upper[count:],
            rounding=self.rounding[count:],
        )


def violation_scales(gap: Array, jacobian: Array) -> Array:
    """Divisors that turn violations into distances. A vanishing gradient is not believed."""
    scales = np.maximum(row_norms(jacobian), 1e-3 * np.abs(gap))
    return np.where(scales > TINY**0.5, scales, 1.0)
