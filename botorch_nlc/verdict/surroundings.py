"""What a run has seen around a point: the yardsticks that no choice of units or origins alters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array

SETTLED = 1e-5  # The share of the travel that may be left to go, however small `tol` is.
_RESOLVED = 1e-8  # The least travel, as a share of a variable's value.
_JITTER = 1e-10  # And as a share of the other variables' travel.
_SHORT = 1e-4  # Over a shorter share of the travel, a kink or noise would pass for curvature.
_LOCAL = 0.03  # Over a longer share, only a nearly quadratic change tells the local rate.
_MOST_DOUBT = 300.0
_NEIGHBOURS, _CROWD, _EARLY = 8, 4, 3  # Evaluations.


class Neighbour(NamedTuple):
    """Another evaluation: the step to it, that as a share of the travel, and what was found."""

    step: Array
    distance: float
    values: Array
    jacobian: Array


class Surroundings(NamedTuple):
    """The neighbours of a point.

    Attributes:
        y: The evaluation at the point.
        travel: How far each variable has ranged.
        neighbours: Nearest first.
        early: The Jacobians at the run's first points.
    """

    y: Array
    travel: Array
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
        """How much the weighted sum of the gradients changes over the travel, at the local rate.

        The rate is local so that a steep start excuses nothing later.
        """
        here, rate = weights @ self.y[:, 1:], np.zeros(len(self.travel))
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

    def reach(self, *, since_start: bool = False) -> Array:
        """How much each output changes over the travel, at its slopes nearby or at the start."""
        others = self.early if since_start else [n.jacobian for n in self.neighbours[:_CROWD]]
        return np.max([np.abs(j) @ self.travel for j in (self.y[:, 1:], *others)], axis=0)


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
) -> Surroundings:
    """Find the travel and the neighbours of `x`, evaluated as `y`, among a run's evaluations.

    A step in the wrong units lands where the outputs are wild, and says nothing of the scale near
    `x`. So a point counts only if its outputs are about as near as those of the start.

    Args:
        x: The point.
        y: The evaluation there.
        points: Those of the run, from the start on.
        values: Their outputs.
        jacobian: Gives the gradients at each of them.
        unit: Of each variable, in which steps are computed.
        least: A share of each variable's value that counts as travelled in any case.
        warm: Whether the start looked like an answer. If the run then comes back to it, there was
            no way to travel, and all its steps count.
    """
    floor = max(least, _RESOLVED) * np.abs(x)
    if not len(points):
        return Surroundings(y, floor, [], [])
    steps = np.abs(points - x)
    way = np.maximum(steps[0], floor)
    allowed = np.abs(values[0] - y[:, 0]) + (np.abs(y[:, 1:]) + np.abs(jacobian(0))) @ way
    unmoved = np.append(False, allowed[1:] == 0)
    tame = ((np.abs(values - y[:, 0]) <= 2 * allowed) | unmoved).all(axis=1)
    if warm and len(points) > 1 and steps[0].max() <= SETTLED * steps.max():
        tame[:] = True
    travel = np.maximum(steps[tame].max(axis=0, initial=0.0), floor)
    # A variable that has no need to move still picks up the rounding error of the others' steps.
    travel = np.maximum(travel, _JITTER * min((travel / unit).max(), 1.0) * unit)
    with np.errstate(over="ignore"):
        distances = (steps / np.maximum(travel, TINY)).max(axis=1)
    usable = np.flatnonzero((distances > 0) & (distances <= 1))
    order = usable[np.argsort(distances[usable], kind="stable")]
    short = int((distances[order] < _SHORT).sum())
    order = order[max(short - _CROWD, 0) :][:_NEIGHBOURS]
    neighbours = [Neighbour(points[i] - x, distances[i], values[i], jacobian(i)) for i in order]
    return Surroundings(y, travel, neighbours, [jacobian(i) for i in usable[:_EARLY]])
