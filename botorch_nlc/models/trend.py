"""What an anchored GP assumes before it sees its data: a Taylor polynomial and a metric."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.models.data import Observations


@dataclass(frozen=True)
class Trend:
    """A prior mean `value + slope . s + s' H s / 2`, with `s = x - center`.

    `H` is `diag(curvature) - relief * seen' seen`. The GP models the remainder as a function of
    `inputs(x)`.

    Attributes:
        nonlinear: The variables that the remainder depends on.
        stretch: A symmetric matrix that maps those variables to the kernel's inputs, or None.
        seen: Orthonormal rows, along which the curvature is less by `relief`, or None.
    """

    center: Array
    value: float
    slope: Array
    curvature: Array
    nonlinear: Mask
    stretch: Array | None = None
    seen: Array | None = None
    relief: float = 0.0

    def inputs(self, x: Array) -> Array:
        """Points in the coordinates that the kernel sees."""
        x = x[..., self.nonlinear]
        return x if self.stretch is None else x @ self.stretch

    def widen(self, gradient: Array) -> Array:
        """Turn a gradient with respect to `inputs(x)` into one with respect to `x`."""
        wide = np.zeros(len(self.nonlinear))
        wide[self.nonlinear] = gradient if self.stretch is None else self.stretch @ gradient
        return wide

    def bend(self, steps: Array) -> Array:
        """The change of the gradient along each step."""
        bend = steps * self.curvature
        return bend if self.seen is None else bend - self.relief * (steps @ self.seen.T) @ self.seen

    def at(self, x: Array) -> Array:
        """Values and gradients at `n x d` points, as `n x (d + 1)`."""
        step = x - self.center
        bend = self.bend(step)
        value = self.value + ((self.slope + bend / 2) * step).sum(-1)
        return np.column_stack([value, self.slope + bend])

    def remainder(self, x: Array, y: Array) -> Observations:
        """What is left of noise-free data `y` whose first point is the center."""
        rest = (y - self.at(x))[:, np.append(True, self.nonlinear)]
        if self.stretch is not None:
            rest[:, 1:] = np.linalg.solve(self.stretch, rest[:, 1:].T).T
        return Observations(self.inputs(x), rest, anchored=True)
