"""The balance of gradients at a point, and the share of the run's travel that is left to go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.verdict.standing import Standing
from botorch_nlc.verdict.surroundings import SETTLED, Surroundings

_DEGENERATE = 3e3  # How much more of the way may be left to a minimum that is degenerate.
_CANCELLED = 0.03  # On a plateau, the residual is more than this share of its local change.


@dataclass(frozen=True)
class Balance:
    """The gradient of the Lagrangian for one choice of multipliers.

    Each component is judged by its own change. The terms that cancel in it excuse only their
    rounding error, since a steep slope that a limit holds says nothing of the rest.

    Attributes:
        multipliers: Of all limits but the bounds, which take up what they can.
        unit: Of each variable, in the fit of the multipliers.
        precision: The relative error of the gradients.
    """

    around: Surroundings
    standing: Standing
    multipliers: Array
    unit: Array
    precision: float

    @cached_property
    def weights(self) -> Array:
        """Of the outputs in the Lagrangian."""
        return np.append(1.0, self.multipliers[: len(self.around.y) - 1])

    @cached_property
    def terms(self) -> Array:
        """The sum of the sizes of each component's terms."""
        return np.abs(self.around.y[0, 1:]) + np.abs(self.multipliers) @ self.standing.magnitudes

    @cached_property
    def _gradient(self) -> Array:
        return self.around.y[0, 1:] + self.multipliers @ self.standing.rows

    @cached_property
    def all_multipliers(self) -> Array:
        """With those of the bounds."""
        n = len(self.multipliers)
        held = np.where(self._gradient > 0, self.standing.at_lower[n:], self.standing.at_upper[n:])
        return np.append(self.multipliers, np.where(held, -self._gradient, 0.0))

    @cached_property
    def residual(self) -> Array:
        """The size of each component, less its rounding error."""
        left = self._gradient + self.all_multipliers[len(self.multipliers) :]
        return np.maximum(np.abs(left) - self.precision * self.terms, 0.0)

    @cached_property
    def change(self) -> Array:
        """How much each component changes over the travel, at the local rate."""
        return self._yardstick(self.around.change(self.weights))

    def remaining(self, strictness: float = 1.0) -> float:
        """The worst residual, violation or gap, each over its own change along the travel.

        The local rates vanish at a degenerate minimum, which a run only creeps towards. So once
        it has all but stopped moving, and not on a plateau, the changes since the start count too.
        Elsewhere the residual is multiplied by `strictness`.
        """
        around, reach = self.around, self.standing.reach
        share = float(_share(self.residual, self.change).max())
        doubted = around.doubt * share
        local = max(self._worst_share(self.change, reach), strictness * doubted)
        if local <= SETTLED or not around.crowded:
            return local
        if (self.residual * around.travel).max() > _CANCELLED * (self.change * around.travel).max():
            return local
        change = np.maximum(self.change, self._yardstick(around.change_since_start(self.weights)))
        early = around.reach(since_start=True)[1:]
        reach = np.maximum(reach, np.pad(early, (0, len(reach) - len(early))))
        # Near a degenerate minimum the share is about a step; in a valley it is far less.
        degenerate = share > 1e-2 * around.neighbours[0].distance
        return max(
            self._worst_share(change, reach),
            doubted * (1 / _DEGENERATE if degenerate else strictness),
        )

    def without_idle_limits(self) -> Balance:
        """With the multipliers dropped that are next to nothing.

        A variable that only such a limit depends on would be judged by that multiplier's error.
        """
        effects = np.abs(self.multipliers) * self.standing.reach[: len(self.multipliers)]
        idle = effects <= SETTLED * (self.change * self.around.travel).max()
        if not self.multipliers[idle].any():
            return self
        return replace(self, multipliers=self.multipliers * ~idle)

    def _worst_share(self, change: Array, reach: Array) -> float:
        standing, n, pulls = self.standing, len(self.multipliers), np.abs(self.all_multipliers)
        # A limit that is not quite reached must be near, or have next to no part in the balance.
        apart = _share(standing.gaps - 3 * standing.blur, reach) * (pulls > 0)
        apart[n:] = np.minimum(apart[n:], _share(pulls[n:], change))
        loose = np.flatnonzero(apart[:n])
        parts = _share(pulls[loose, None] * standing.magnitudes[loose], change)
        apart[loose] = np.minimum(apart[loose], parts.max(axis=1))
        outside = _share(standing.violations - standing.rounding - 3 * standing.blur, reach)
        return float(max(_share(self.residual, change).max(), apart.max(), outside.max()))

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
            rows = self.standing.magnitudes[self.multipliers != 0]
            rows = rows[rows[:, known].any(axis=1) & rows[:, ~known].any(axis=1)]
            if not len(rows):
                break
            firm = 1 / (rows[:, known] / change[known]).max(axis=1)
            weighted = rows * self.unit**2
            passed = weighted @ change / np.maximum((weighted * rows) @ ~known, TINY)
            change = np.where(known, change, np.minimum(firm, passed) @ rows)
        return np.maximum(change, 1e-8 * self.terms)  # The fit has its own rounding error.


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, cut off at one; zero where the part is not positive."""
    return np.clip(part, 0.0, np.maximum(whole, TINY)) / np.maximum(whole, TINY)
