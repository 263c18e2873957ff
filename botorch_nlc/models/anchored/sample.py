"""The data of a group of outputs, less their tangent planes at the anchor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices, Mask

_STEEP = 3.0


@dataclass(frozen=True)
class Sample:
    """Points in order of their distance from the anchor, and what was seen there.

    Attributes:
        steps: `g x n x k`, from the anchor.
        rest: `g x r x n x (k + 1)`: values, then gradients. What was not observed is zero.
        observed: `g x n x 2`: whether each point has a value, and a gradient.
        slope: `g x r x k`, at the anchor.
        weights: `g x r`: the sum of outputs to which each kernel is fitted.
    """

    steps: Array
    rest: Array
    observed: Mask
    slope: Array
    weights: Array

    def points(self, index: Indices | slice) -> Sample:
        """The same outputs at some of the points."""
        return replace(
            self,
            steps=self.steps[:, index],
            rest=self.rest[:, :, index],
            observed=self.observed[:, index],
        )

    def mix(self, y: Array) -> Array:
        """The weighted sum over the axis of outputs."""
        g, r = self.weights.shape
        return (self.weights[:, None] @ y.reshape(g, r, -1)).reshape(g, *y.shape[2:])

    def masked(self, y: Array) -> Array:
        """Data shaped like `rest`, with zero for what was not observed."""
        if self.observed.all():
            return y
        return np.where(self.observed.repeat([1, y.shape[-1] - 1], axis=2)[:, None], y, 0.0)

    def comparable(self) -> Sample:
        """Leave out the points whose gradient is `_STEEP` times what the nearest ones suggest.

        One variance cannot serve a huge dynamic range, and it is the far points that must give way.
        """
        distance = np.maximum(np.linalg.norm(self.steps, axis=2), TINY**0.5)
        mixed = self.mix(self.rest)
        bend = np.linalg.norm(mixed[..., 1:], axis=2)
        bend = np.where(self.observed[..., 1], bend, np.abs(mixed[..., 0]) / distance)
        telling = self.observed[..., 1] & (distance > TINY**0.5)
        rate = np.where(telling & (telling.cumsum(1) <= 2), bend / distance, 0.0).max(axis=1)
        slope = np.linalg.norm(self.mix(self.slope), axis=1)
        kept = bend <= _STEEP * (slope[:, None] + distance * rate[:, None])
        kept |= ~telling.any(axis=1, keepdims=True)
        sample = replace(self, observed=self.observed & kept[..., None])
        sample = sample.points(np.flatnonzero(sample.observed.any(axis=(0, 2))))
        return replace(sample, rest=sample.masked(sample.rest))
