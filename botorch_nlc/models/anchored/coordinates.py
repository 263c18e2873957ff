"""From steps to a kernel's inputs: logarithms of positive variables, then a linear stretch."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from botorch_nlc._arrays import TINY, Array, Mask
from botorch_nlc.models.anchored.sample import Sample

LEAST_RATIO = 1e-12  # A positive variable is cut off at this share of its value at the anchor.
_POWERS = (1.0, 0.5, 0.0, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0)
_NEIGHBOURS = 6  # To which the powers are fitted.
_RIDGE, _FLOOR = 0.1, 1e-3


@dataclass(frozen=True)
class Warp:
    """Sizes enter many outputs as powers: weight is linear in an area where stress is reciprocal.

    So each output's trend is linear in a power of the positive variables, and the kernel sees
    their logarithms. Steps are `g x n x k`.

    Attributes:
        rate: `g x 1 x k`: one over each variable's value at the anchor; zero leaves it as it is.
        gain: `g x 1 x k`: the derivative of the warp at the anchor.
        power: `g x r`.
    """

    rate: Array
    gain: Array
    power: Array

    @classmethod
    def fitted(cls, sample: Sample, rate: Array) -> Warp:
        """Choose the power that best explains each output's nearest gradients."""
        rate, positive = rate[:, None], rate[:, None] > 0
        plain = cls(rate, np.ones(rate.shape), np.ones(sample.weights.shape))
        if not positive.any():
            return plain
        logs = np.log(np.where(positive, rate, 1.0))
        usual = logs.sum(2, keepdims=True) / np.maximum(positive.sum(2, keepdims=True), 1)
        gain = np.where(positive, np.exp(logs - usual), 1.0)
        near = sample.points(slice(1, 1 + _NEIGHBOURS))
        ratios = plain.logs(near.steps)[:, None]
        weight = (positive * near.observed[..., 1:] / gain)[:, None] * np.exp(ratios / 2)
        seen, slopes = near.rest[..., 1:] * weight, near.slope[:, :, None] * weight
        sizes = (seen**2).sum(3) + TINY
        errors = [
            np.sqrt(((seen - slopes * np.expm1((p - 1) * ratios)) ** 2).sum(3) / sizes).sum(2)
            for p in _POWERS
        ]
        return cls(rate, gain, np.array(_POWERS)[np.argmin(errors, axis=0)])

    def logs(self, steps: Array) -> Array:
        """The logarithm of each positive variable over its value at the anchor."""
        return np.log1p(np.maximum(self.rate * steps, LEAST_RATIO - 1))

    def __call__(self, steps: Array) -> tuple[Array, Array]:
        """The warped steps, and their derivatives."""
        if not self.rate.any():
            return steps, np.ones(steps.shape)
        logs = self.logs(steps)
        warped = np.divide(self.gain * logs, self.rate, out=steps.copy(), where=self.rate > 0)
        return warped, self.gain * np.exp(-logs)

    def trend(self, steps: Array, slope: Array) -> Array:
        """What the powers add to the tangent planes, shaped like `Sample.rest`."""
        out = np.zeros((*self.power.shape, steps.shape[1], steps.shape[2] + 1))
        if (self.power != 1).any():
            logs, p = self.logs(steps)[:, None], self.power[..., None, None]
            height = np.divide(slope, self.rate, out=np.zeros(slope.shape), where=self.rate > 0)
            rise = np.where(p == 0, logs, np.expm1(p * logs) / np.where(p == 0, 1.0, p))
            out[..., 0] = ((rise - np.expm1(logs)) * height[:, :, None]).sum(3)
            out[..., 1:] = slope[:, :, None] * np.expm1((p - 1) * logs)
        return out

    def trend_curvature(self, step: Array, slope: Array) -> Array:
        """The `g x r x k` second derivatives of `trend` at one step for each kernel."""
        p = self.power[..., None]
        return slope * (p - 1) * self.rate * np.exp((p - 2) * self.logs(step))


@dataclass(frozen=True)
class Stretch:
    """A symmetric map `I + V' diag(factors - 1) V` that shortens the kernel along stiff directions.

    One length scale for each variable cannot follow a valley that runs across the axes. A ridge
    regression of the gradient changes on the steps gives a rough Hessian `H`, and the map is
    `(H' H)^(1/4)`, with a floor, so that the kernel's metric resembles `|H|`.

    Attributes:
        directions: `V`, `g x p x k` orthonormal rows.
        factors: `g x 1 x p`.
    """

    directions: Array
    factors: Array
    # For each power, the whole map where that is small, or else its left factor.
    _parts: dict[float, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fitted(cls, steps: Array, changes: Array, observed: Mask) -> Stretch:
        """From `g x n x k` steps and the changes of the gradient along them, where `observed`."""
        lengths = np.linalg.norm(steps, axis=2, keepdims=True)
        usable = observed[..., None] & (lengths > TINY**0.5)
        over = np.divide(1.0, lengths, out=np.zeros(lengths.shape), where=usable)
        directions, bends = steps * over, changes * over
        sizes, count = np.linalg.norm(bends, axis=2, keepdims=True), usable.sum(1, keepdims=True)
        middle = steps.shape[1] - 1 - count // 2
        median = np.take_along_axis(np.sort(sizes, axis=1), np.maximum(middle, 0), axis=1)
        bends = bends / np.maximum(np.maximum(sizes, median), TINY)  # Steep points must not rule.
        left, spread, _ = np.linalg.svd(directions, full_matrices=False)
        rough = (left * (spread / (spread**2 + _RIDGE))[:, None]).swapaxes(1, 2) @ bends
        _, values, vectors = np.linalg.svd(rough, full_matrices=False)
        shares = (values / np.maximum(values[:, :1], TINY))[:, None] * (count > 1)
        return cls(vectors, (shares**2 / _FLOOR + 1) ** 0.25)

    def __call__(self, rows: Array, power: float = 1.0) -> Array:
        """Apply a power of the map to `g x ... x k` rows."""
        flat = rows.reshape(len(rows), -1, rows.shape[-1])
        if power not in self._parts:
            left = np.ascontiguousarray(self.directions.swapaxes(1, 2) * (self.factors**power - 1))
            k, p = left.shape[1:]
            self._parts[power] = left @ self.directions + np.eye(k) if k < 2 * p else left
        out = flat @ self._parts[power]
        if flat.shape[2] >= 2 * self.directions.shape[1]:
            out = flat + out @ self.directions
        return out.reshape(rows.shape)

    @property
    def logdet(self) -> Array:
        """The logarithm of each determinant."""
        return np.log(self.factors).sum((1, 2))
