"""How far a point is from the answer, by measures that no choice of units or origins alters.

Each residual is divided by its own change over the range of the iterates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array, Mask
from botorch_nlc.constraints import excess
from botorch_nlc.problem.problem import Problem

SETTLED = 1e-5  # The fraction of the extent that may be left to go, however small `tol` is.
_RESOLVED = 1e-8  # The least extent, as a fraction of a variable's value.
_JITTER = 1e-10  # And as a fraction of the other variables' extent.
_SHORT = 1e-4  # Over a shorter fraction of the extent, a kink or noise would pass for curvature.
_LOCAL = 0.03  # Over a longer fraction, only a nearly quadratic change tells the local rate.
_MOST_DOUBT = 300.0
_NEIGHBOURS, _CROWD, _EARLY = 8, 4, 3  # Evaluations.
_NEAR = 1e-3  # A limit within this fraction of the extent may have a multiplier.
_ON_BOUND = 1e-7  # And a bound must be this near as well, in units of the variable.
_DEGENERATE = 3e3  # How much more of the way may be left to a minimum that is degenerate.
_CANCELLED = 0.03  # On a plateau, the residual is more than this fraction of its local change.


class Neighbour(NamedTuple):
    """Another evaluation: the step to it, that as a fraction of the extent, and what was found."""

    step: Array
    distance: float
    values: Array
    jacobian: Array


class Neighbourhood(NamedTuple):
    """The neighbours of a point.

    Attributes:
        y: The evaluation at the point.
        extent: How far each variable has ranged.
        neighbours: Nearest first.
        early: The Jacobians at the run's first points.
    """

    y: Array
    extent: Array
    neighbours: list[Neighbour]
    early: list[Array]

    @property
    def crowded(self) -> bool:
        """Whether the run has all but stopped moving."""
        return len(self.neighbours) >= _CROWD and self.neighbours[_CROWD - 1].distance <= _LOCAL

    @property
    def doubt(self) -> float:
        """How far the rates may overstate the curvature along a valley: more, from further away."""
        nearest = self.neighbours[0].distance if self.neighbours else 0.0
        return float(np.clip(nearest / _SHORT, 1.0, _MOST_DOUBT))

    def change(self, weights: Array) -> Array:
        """How much the weighted sum of the gradients changes over the extent, at the local rate.

        The rate is local so that a steep start excuses nothing later.
        """
        here, rate = weights @ self.y[:, 1:], np.zeros(len(self.extent))
        for step, distance, values, jacobian in self.neighbours:
            change = weights @ jacobian - here
            misfit = weights @ (values - self.y[:, 0]) - (here + change / 2) @ step
            if distance <= _LOCAL or abs(misfit) <= 0.1 * np.abs(change) @ np.abs(step):
                rate = np.maximum(rate, np.abs(change) / max(distance, _SHORT))
        return rate

    def change_since_start(self, weights: Array) -> Array:
        """How much the weighted sum of the gradients has changed since the first points."""
        here = weights @ self.y[:, 1:]
        return np.max([np.abs(weights @ other - here) for other in self.early], axis=0)

    def variation(self, *, since_start: bool = False) -> Array:
        """How much each output changes over the extent, at its slopes nearby or at the start."""
        others = self.early if since_start else [n.jacobian for n in self.neighbours[:_CROWD]]
        return np.max([np.abs(j) @ self.extent for j in (self.y[:, 1:], *others)], axis=0)


def survey(
    x: Array,
    y: Array,
    points: Array,
    values: Array,
    jacobian: Callable[[int], Array],
    unit: Array,
    *,
    least: float = 0.0,
    warm: bool = False,
) -> Neighbourhood:
    """Find the extent and the neighbours of `x`, evaluated as `y`, among a run's evaluations.

    A step in the wrong units lands where the outputs are wild, and says nothing of the scale near
    `x`. So a point counts only if its outputs are about as near as those of the start.

    Args:
        x: The point.
        y: The evaluation there.
        points: Those of the run, from the start on.
        values: Their outputs.
        jacobian: Gives the gradients at each of them.
        unit: Of each variable, in which steps are computed.
        least: A fraction of each variable's value that counts as covered in any case.
        warm: Whether the start looked like an answer. If the run then comes back to it, there was
            no way to go, and all its steps count.
    """
    floor = max(least, _RESOLVED) * np.abs(x)
    if not len(points):
        return Neighbourhood(y, floor, [], [])
    steps = np.abs(points - x)
    way = np.maximum(steps[0], floor)
    allowed = np.abs(values[0] - y[:, 0]) + (np.abs(y[:, 1:]) + np.abs(jacobian(0))) @ way
    unmoved = np.append(False, allowed[1:] == 0)
    tame = ((np.abs(values - y[:, 0]) <= 2 * allowed) | unmoved).all(axis=1)
    if warm and len(points) > 1 and steps[0].max() <= SETTLED * steps.max():
        tame[:] = True
    extent = np.maximum(steps[tame].max(axis=0, initial=0.0), floor)
    # A variable that has no need to move still picks up the rounding error of the others' steps.
    extent = np.maximum(extent, _JITTER * min((extent / unit).max(), 1.0) * unit)
    with np.errstate(over="ignore"):
        distances = (steps / np.maximum(extent, TINY)).max(axis=1)
    usable = np.flatnonzero((distances > 0) & (distances <= 1))
    order = usable[np.argsort(distances[usable], kind="stable")]
    short = int((distances[order] < _SHORT).sum())
    order = order[max(short - _CROWD, 0) :][:_NEIGHBOURS]
    neighbours = [Neighbour(points[i] - x, distances[i], values[i], jacobian(i)) for i in order]
    return Neighbourhood(y, extent, neighbours, [jacobian(i) for i in usable[:_EARLY]])


class Activity(NamedTuple):
    """One entry for each limit.

    Attributes:
        rows: The gradients of all but the bounds.
        magnitudes: Their absolute values.
        violations: In the user's units.
        rounding: The part of a violation or gap that rounding accounts for.
        std: The standard deviation of the value.
        gaps: The distance to a near limit; zero for a far one.
        variation: How much the value changes over the run's extent.
        at_lower: Where the multiplier may be negative.
        at_upper: Where it may be positive.
    """

    rows: Array
    magnitudes: Array
    violations: Array
    rounding: Array
    std: Array
    gaps: Array
    variation: Array
    at_lower: Mask
    at_upper: Mask


def forgivable(problem: Problem, x: Array, y: Array) -> Array:
    """The most that the rounding of `x` may excuse in each constraint, from a run's first point.

    Near a pole the gradient grows without limit, and would excuse any violation at all.
    """
    size = np.abs(y[1:, 0]) + np.abs(problem.excess(y[:, 0]))
    return 1e-6 * np.maximum(size + np.abs(y[1:, 1:]) @ (np.abs(x) + problem.unit), 1.0)


def activity_at(
    problem: Problem, x: Array, neighbourhood: Neighbourhood, forgiven: Array, stds: Array | None
) -> Activity:
    """Which limits are violated at `x`, and which are near enough to hold it."""
    box, y, k = problem.polytope, neighbourhood.y, len(problem.limits.index)
    rows, n = np.concatenate([y[1:, 1:], box.rows]), k + len(box.rows)
    magnitudes = np.abs(rows)
    values = np.concatenate([y[1:, 0], box.rows @ x, x])
    lower = np.concatenate([problem.limits.lower, box.row_lower, box.lower])
    upper = np.concatenate([problem.limits.upper, box.row_upper, box.upper])
    variation = np.concatenate(
        [neighbourhood.variation()[1:], magnitudes[k:] @ neighbourhood.extent, neighbourhood.extent]
    )
    rounding = 16 * EPS * np.append(magnitudes @ np.abs(x), np.zeros(len(x)))
    rounding[:k] = np.minimum(rounding[:k], forgiven)
    rounding += 16 * EPS * np.abs(values)
    std = np.zeros(len(values))
    std[:k] = 0.0 if stds is None else stds[1:, 0]

    below, above = values - lower, upper - values
    gaps = np.maximum(np.minimum(below, above) - rounding, 0.0)
    near = gaps <= _NEAR * variation + 10 * std
    near[n:] &= gaps[n:] <= _ON_BOUND * problem.unit
    gaps[~near] = 0.0
    pinched = upper - lower <= rounding
    sides = pinched | (near & (below <= above)), pinched | (near & (above < below))
    violations = np.abs(excess(values, lower, upper))
    return Activity(rows, magnitudes, violations, rounding, std, gaps, variation, *sides)


@dataclass(frozen=True)
class StationarityResidual:
    """The gradient of the Lagrangian for one choice of multipliers.

    Each component is judged by its own change. The terms that cancel in it excuse only their
    rounding error, since a steep slope that a limit holds says nothing of the rest.

    Attributes:
        multipliers: Of all limits but the bounds, which take up what they can.
        unit: Of each variable, in the fit of the multipliers.
        precision: The relative error of the gradients.
    """

    neighbourhood: Neighbourhood
    activity: Activity
    multipliers: Array
    unit: Array
    precision: float

    @cached_property
    def weights(self) -> Array:
        """Of the outputs in the Lagrangian."""
        return np.append(1.0, self.multipliers[: len(self.neighbourhood.y) - 1])

    @cached_property
    def terms(self) -> Array:
        """The sum of the sizes of each component's terms."""
        return (
            np.abs(self.neighbourhood.y[0, 1:])
            + np.abs(self.multipliers) @ self.activity.magnitudes
        )

    @cached_property
    def _gradient(self) -> Array:
        return self.neighbourhood.y[0, 1:] + self.multipliers @ self.activity.rows

    @cached_property
    def all_multipliers(self) -> Array:
        """With those of the bounds."""
        n = len(self.multipliers)
        active = np.where(
            self._gradient > 0, self.activity.at_lower[n:], self.activity.at_upper[n:]
        )
        return np.append(self.multipliers, np.where(active, -self._gradient, 0.0))

    @cached_property
    def residual(self) -> Array:
        """The size of each component, less its rounding error."""
        left = self._gradient + self.all_multipliers[len(self.multipliers) :]
        return np.maximum(np.abs(left) - self.precision * self.terms, 0.0)

    @cached_property
    def change(self) -> Array:
        """How much each component changes over the extent, at the local rate."""
        return self._yardstick(self.neighbourhood.change(self.weights))

    def remaining(self, strictness: float = 1.0) -> float:
        """The worst residual, violation or gap, each over its own change along the extent.

        The local rates vanish at a degenerate minimum, which a run only creeps towards. So once
        it has all but stopped moving, and not on a plateau, the changes since the start count too.
        Elsewhere the residual is multiplied by `strictness`.
        """
        neighbourhood, variation = self.neighbourhood, self.activity.variation
        ratio = float(_ratio(self.residual, self.change).max())
        doubted = neighbourhood.doubt * ratio
        local = max(self._worst_ratio(self.change, variation), strictness * doubted)
        if local <= SETTLED or not neighbourhood.crowded:
            return local
        if (self.residual * neighbourhood.extent).max() > _CANCELLED * (
            self.change * neighbourhood.extent
        ).max():
            return local
        change = np.maximum(
            self.change, self._yardstick(neighbourhood.change_since_start(self.weights))
        )
        early = neighbourhood.variation(since_start=True)[1:]
        variation = np.maximum(variation, np.pad(early, (0, len(variation) - len(early))))
        # Near a degenerate minimum the fraction is about a step; in a valley it is far less.
        degenerate = ratio > 1e-2 * neighbourhood.neighbours[0].distance
        return max(
            self._worst_ratio(change, variation),
            doubted * (1 / _DEGENERATE if degenerate else strictness),
        )

    def without_idle_limits(self) -> StationarityResidual:
        """With the multipliers dropped that are next to nothing.

        A variable that only such a limit depends on would be judged by that multiplier's error.
        """
        effects = np.abs(self.multipliers) * self.activity.variation[: len(self.multipliers)]
        idle = effects <= SETTLED * (self.change * self.neighbourhood.extent).max()
        if not self.multipliers[idle].any():
            return self
        return replace(self, multipliers=self.multipliers * ~idle)

    def _worst_ratio(self, change: Array, variation: Array) -> float:
        activity, n, sizes = self.activity, len(self.multipliers), np.abs(self.all_multipliers)
        # A limit that is not quite reached must be near, or have next to no part in the residual.
        apart = _ratio(activity.gaps - 3 * activity.std, variation) * (sizes > 0)
        apart[n:] = np.minimum(apart[n:], _ratio(sizes[n:], change))
        loose = np.flatnonzero(apart[:n])
        parts = _ratio(sizes[loose, None] * activity.magnitudes[loose], change)
        apart[loose] = np.minimum(apart[loose], parts.max(axis=1))
        outside = _ratio(activity.violations - activity.rounding - 3 * activity.std, variation)
        return float(max(_ratio(self.residual, change).max(), apart.max(), outside.max()))

    def _yardstick(self, change: Array) -> Array:
        """Give the components that never change a yardstick from the constraints that they are in.

        A multiplier is known only as well as the components that fix it, and least squares passes
        their residuals on to its other terms.
        """
        change = np.where(change > 1e-11 * self.terms, change, 0.0)
        for _ in range(10):
            known = change > 0
            if known.all() or not known.any():
                break
            rows = self.activity.magnitudes[self.multipliers != 0]
            rows = rows[rows[:, known].any(axis=1) & rows[:, ~known].any(axis=1)]
            if not len(rows):
                break
            firm = 1 / (rows[:, known] / change[known]).max(axis=1)
            weighted = rows * self.unit**2
            passed = weighted @ change / np.maximum((weighted * rows) @ ~known, TINY)
            change = np.where(known, change, np.minimum(firm, passed) @ rows)
        return np.maximum(change, 1e-8 * self.terms)  # The fit has its own rounding error.


def _ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, cut off at one; zero where the part is not positive."""
    return np.clip(part, 0.0, np.maximum(whole, TINY)) / np.maximum(whole, TINY)
