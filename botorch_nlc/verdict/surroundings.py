"""What a run has seen around a point: the yardsticks that no choice of units or origins alters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array

_RESOLVED = 1e-8  # The least travel, as a share of a variable's value.
_SHORT = 1e-4  # Over a shorter share of the travel, a kink or noise would pass for curvature.
_CLOSE, _BROAD = 2, 8  # Neighbours.
_LOCAL = 1e3  # How much more the broad neighbours may show than the close ones.


class Surroundings(NamedTuple):
    """The neighbours of a point.

    Attributes:
        travel: How far each variable has ranged.
        jacobians: Those of the neighbours, nearest first.
        distances: Theirs, as shares of the travel.
    """

    travel: Array
    jacobians: list[Array]
    distances: Array

    def change(self, jacobian: Array, weights: Array) -> Array:
        """How much each entry of `weights @ jacobian` changes over the travel, at the local rate.

        The rate is local so that a steep start excuses nothing later.
        """
        if not self.jacobians:
            return np.zeros(len(self.travel))
        here = weights @ jacobian
        changes = np.array([np.abs(weights @ other - here) for other in self.jacobians])
        rates = changes / np.maximum(self.distances, _SHORT)[:, None]
        close = max(_CLOSE, int((self.distances < _SHORT).sum()) + 1)
        return np.minimum(rates.max(axis=0), _LOCAL * rates[:close].max(axis=0))

    def reach(self, jacobian: Array) -> Array:
        """How much each output changes over the travel."""
        return np.max([np.abs(j) @ self.travel for j in (jacobian, *self.jacobians)], axis=0)


def survey(
    x: Array, y: Array, points: Array, values: Array, jacobians: list[Array], least: float = 0.0
) -> Surroundings:
    """Find the travel and the neighbours of `x`, evaluated as `y`, among a run's evaluations.

    A step in the wrong units lands where the outputs are wild, and says nothing of the scale near
    `x`. So a point counts only if its outputs are about as near as those of the start. `least` is
    a share of each variable's value that counts as travelled in any case.
    """
    floor = max(least, _RESOLVED) * np.abs(x)
    if not len(points):
        return Surroundings(floor, [], np.zeros(0))
    steps = np.abs(points - x)
    way = np.maximum(steps[0], floor)
    allowed = np.abs(values[0] - y[:, 0]) + (np.abs(y[:, 1:]) + np.abs(jacobians[0])) @ way
    unmoved = np.append(False, allowed[1:] == 0)
    tame = ((np.abs(values - y[:, 0]) <= 2 * allowed) | unmoved).all(axis=1)
    travel = np.maximum(steps[tame].max(axis=0, initial=0.0), floor)
    with np.errstate(over="ignore"):
        distances = (steps / np.maximum(travel, TINY)).max(axis=1)
    usable = np.flatnonzero((distances > 0) & (distances <= 1))
    order = usable[np.argsort(distances[usable], kind="stable")]
    short = int((distances[order] < _SHORT).sum())
    order = order[max(short - _BROAD // 2, 0) :][:_BROAD]
    return Surroundings(travel, [jacobians[i] for i in order], distances[order])
