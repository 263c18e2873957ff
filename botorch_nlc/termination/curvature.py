"""The steps from a point to its neighbours, and how the Lagrangian's gradient changes on them.

No choice of units alters any of it: each variable is measured in a length that the caller gives,
and each component of the Lagrangian's gradient by its own change over those lengths.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import SQRT_TINY, SUM_ROUNDING, TINY, Array
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.problem.evaluation import Functions, lagrangian_weights
from botorch_nlc.problem.log import Log

# The nearest neighbours, which tell how quickly the gradient changes.
_NUM_NEAREST = 8
# The most neighbours that tell it direction by direction: as many as a GP ever sees.
_NUM_FINE = 40
# Those are at least this fraction of the lengths away, since a simulation's rounding is not known.
_NEAREST_FINE = 1e-9
# Within this fraction of the lengths, a kink or noise would pass for curvature. So no change counts
# as quicker than over this distance, and at most half the neighbours may be so near.
_TOO_NEAR = 1e-4
# Beyond this fraction of the lengths, only a nearly quadratic change tells the local curvature:
_FAR = 0.03
# one that the trapezoid rule misses by at most this fraction of its bend, for each length.
_QUADRATIC_MISFIT = 0.1
# Constraints count for at most this many times the objective's size in the Lagrangian's curvature.
MAX_CONSTRAINT_BEND = 100.0
# The Hessian is taken to change this many times as fast as the trapezoid rule's misfits show. That
# is twelve for a cubic along the step, and the rest is for the changes across it.
_NONLINEARITY_OVER_MISFIT = 100.0


class SeenCurvature(NamedTuple):
    """The steps from a point to its neighbours, and how the Lagrangian's gradient changes on them.

    Attributes:
        steps: `n x d`.
        changes: `n x d`.
        misfits: `n x 2`: by how much the trapezoid rule has missed on each, and by how much
            rounding may have, over the bend.
        constraint_bend: How much the constraints bend the Lagrangian, over the objective's size.
    """

    steps: Array
    changes: Array
    misfits: Array
    constraint_bend: float = 0.0

    @classmethod
    def around(
        cls,
        log: Log,
        x: Array,
        here: Functions,
        multipliers: Array,
        lengths: Array,
        *,
        is_fine: bool = False,
    ) -> SeenCurvature:
        """Return the Lagrangian's curvature, for these multipliers of the constraints.

        It has a few steps that tell the curvature's size; or, if it `is_fine`, many short ones.

        Multipliers that diverge would make any residual look small beside the curvature. So they
        are cut back until the constraints bend no more than `MAX_CONSTRAINT_BEND`.
        """
        steps = []
        of_objective = []
        of_constraints = []
        misfits = []
        is_weighted = lagrangian_weights(multipliers) != 0
        for i, distance in _neighbours(log, x, lengths, is_fine):
            if is_fine and not log.has_gradient(i)[is_weighted].all():
                continue  # An inferred gradient measures nothing.
            step = log.x(i) - x
            there = log.functions(i)
            misfit, rounding = _misfit(here, there, step, multipliers)
            if distance > _FAR and misfit * max(distance, 1.0) > _QUADRATIC_MISFIT:
                break  # A point further off could pass only by chance.
            steps.append(step)
            of_objective.append(there.gradient - here.gradient)
            of_constraints.append(multipliers @ (there.jacobian - here.jacobian)[1:])
            misfits.append((misfit, rounding))
        shape = (len(steps), len(x))
        objective = cls(
            np.reshape(steps, shape), np.reshape(of_objective, shape), np.reshape(misfits, (-1, 2))
        )
        constraints = objective._replace(changes=np.reshape(of_constraints, shape))

        objective_size = ((np.abs(here.gradient) + objective.change_over(lengths)) * lengths).max()
        largest_bend = (constraints.change_over(lengths) * lengths).max()
        constraint_bend = float(largest_bend / max(objective_size, SQRT_TINY))
        kept = MAX_CONSTRAINT_BEND / max(constraint_bend, MAX_CONSTRAINT_BEND)
        changes = objective.changes + kept * constraints.changes
        return objective._replace(changes=changes, constraint_bend=constraint_bend)

    def _distances(self, lengths: Array) -> Array:
        return np.asarray(np.abs(self.steps / lengths).max(axis=1))

    def change_over(self, lengths: Array) -> Array:
        """Return how much each component changes over these lengths, at the highest rate seen."""
        distances = np.maximum(self._distances(lengths), _TOO_NEAR)
        return (np.abs(self.changes) / distances[:, None]).max(axis=0, initial=0.0)

    def quadratic_reach(self, lengths: Array) -> float:
        """Return the distance of the nearest neighbour that no quadratic describes closely."""
        misfits, roundings = self.misfits.T
        is_bent = misfits > _QUADRATIC_MISFIT**2 + roundings
        return float(self._distances(lengths)[is_bent].min(initial=np.inf))

    def links(self, lengths: Array) -> tuple[Array, Array]:
        """Return the steps and changes to each neighbour from the nearest point that is before it.

        They span what the steps from the center do, but keep what a cluster of points has shown.
        """
        steps = np.vstack([np.zeros(len(lengths)), self.steps])
        changes = np.vstack([np.zeros(len(lengths)), self.changes])
        gaps = cdist(steps / lengths, steps / lengths)
        partners = [gaps[i, :i].argmin() for i in range(1, len(steps))]
        return self.steps - steps[partners], self.changes - changes[partners]

    def nonlinearity(self, lengths: Array) -> Array:
        """Return how much the Hessian may change along each step, as a fraction of its size.

        It is taken to change wholly over the lengths, unless all the misfits speak for less.
        """
        distances = self._distances(lengths)
        misfits, roundings = self.misfits.T / distances
        rate = max((misfits - roundings).max(initial=0.0), roundings.min(initial=np.inf))
        # A misfit that has overflowed is NaN, and speaks for nothing less.
        return np.asarray(distances * np.fmin(_NONLINEARITY_OVER_MISFIT * rate, 1.0))


def _neighbours(log: Log, x: Array, lengths: Array, is_fine: bool) -> list[tuple[int, float]]:
    """Return the evaluations that count, with their distances in the largest component."""
    order, distances = log.nearest(x, lengths, norm=np.inf)
    others = [
        (i, far) for i, far in zip(order.tolist(), distances.tolist(), strict=True) if far > 0
    ]
    if is_fine:
        return [(i, far) for i, far in others if far > _NEAREST_FINE][:_NUM_FINE]
    num_too_near = sum(distance < _TOO_NEAR for _, distance in others)
    first = max(num_too_near - _NUM_NEAREST // 2, 0)
    return others[first : first + _NUM_NEAREST]


def _misfit(
    here: Functions, there: Functions, step: Array, multipliers: Array
) -> tuple[float, float]:
    """Return how far the Lagrangian's change is from a quadratic's, and how far rounding may be.

    Both are fractions of its bend.
    """
    change = there.map(np.subtract, here)
    turn = change.lagrangian_gradient(multipliers)
    slope = here.lagrangian_gradient(multipliers) @ step
    secant = Secant(np.asarray(change.lagrangian(multipliers)), slope, slope + turn @ step)
    bend = max(float(np.abs(turn) @ np.abs(step)), TINY)
    rounding = SUM_ROUNDING * np.abs(lagrangian_weights(multipliers)) @ there.term_sizes(step)
    return float(secant.misfit) / bend, float(rounding) / bend
