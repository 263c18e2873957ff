"""Choosing a group's coordinates, curvature and length scale by marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array, Mask
from botorch_nlc.gp.covariance import Cholesky, Covariance, Points
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.models.anchored.data import Sample

LEAST_RATIO = 1e-12  # A positive variable is cut off at this fraction of its value at the anchor.
_POWERS = (1.0, 0.5, 0.0, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0)
_NEIGHBOURS = 6  # To which the powers are fitted.
_RIDGE, _FLOOR = 0.1, 1e-3  # Of the stretch: in its regression, and under its squared curvatures.
_GRID = 6  # Length scales that are tried.
_LONGEST, _SHORTEST = 0.03, (3.0, 100.0)  # The data's extent over the length scale.
# KernelConfig variances of the curvatures to try, relative to the variance that the GP leaves them.
_SHARED = np.array([0.0, 3.0, 100.0, 1e6])
_SEPARATE = (0.0, 0.3, 3.0, 30.0, 1e3, 1e6)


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
        seen, anchored = near.rest[..., 1:] * weight, near.gradient[:, :, None] * weight
        sizes = (seen**2).sum(3) + TINY
        errors = [
            np.sqrt(((seen - anchored * np.expm1((p - 1) * ratios)) ** 2).sum(3) / sizes).sum(2)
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

    def trend(self, steps: Array, gradient: Array) -> Array:
        """What the powers add to the tangent planes, shaped like `Sample.rest`."""
        out = np.zeros((*self.power.shape, steps.shape[1], steps.shape[2] + 1))
        if (self.power != 1).any():
            logs, p = self.logs(steps)[:, None], self.power[..., None, None]
            height = np.divide(
                gradient, self.rate, out=np.zeros(gradient.shape), where=self.rate > 0
            )
            rise = np.where(p == 0, logs, np.expm1(p * logs) / np.where(p == 0, 1.0, p))
            out[..., 0] = ((rise - np.expm1(logs)) * height[:, :, None]).sum(3)
            out[..., 1:] = gradient[:, :, None] * np.expm1((p - 1) * logs)
        return out

    def trend_curvature(self, step: Array, gradient: Array) -> Array:
        """The `g x r x k` second derivatives of `trend` at one step for each kernel."""
        p = self.power[..., None]
        return gradient * (p - 1) * self.rate * np.exp((p - 2) * self.logs(step))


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
        directions, rates = steps * over, changes * over
        sizes, count = np.linalg.norm(rates, axis=2, keepdims=True), usable.sum(1, keepdims=True)
        middle = steps.shape[1] - 1 - count // 2
        median = np.take_along_axis(np.sort(sizes, axis=1), np.maximum(middle, 0), axis=1)
        rates = rates / np.maximum(np.maximum(sizes, median), TINY)  # Steep points must not rule.
        left, singular, _ = np.linalg.svd(directions, full_matrices=False)
        rough = (left * (singular / (singular**2 + _RIDGE))[:, None]).swapaxes(1, 2) @ rates
        _, values, vectors = np.linalg.svd(rough, full_matrices=False)
        ratios = (values / np.maximum(values[:, :1], TINY))[:, None] * (count > 1)
        return cls(vectors, (ratios**2 / _FLOOR + 1) ** 0.25)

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


class Design:
    """A sample in a kernel's coordinates, less the trend of its warp.

    Attributes:
        warped: The `g x n x k` warped steps.
        z: Those stretched, which a factor `gamma` makes the kernel's inputs.
        count: The number of observations that the anchor leaves open.
    """

    def __init__(self, sample: Sample, warp: Warp, stretch: Stretch | None = None) -> None:
        self.sample, self.warp = sample, warp
        self.warped, self._derivatives = warp(sample.steps)
        self._rest = sample.rest
        if warp.rate.any():
            self._rest = sample.masked(sample.rest - warp.trend(sample.steps, sample.gradient))
            self._rest[..., 1:] /= self._derivatives[:, None]
        self._mixed = sample.mix(self._rest)[:, None]
        self.stretch = stretch or Stretch.fitted(
            self.warped, self._mixed[:, 0, :, 1:], sample.observed[..., 1]
        )
        self.z = self.stretch(self.warped)
        self.points = Points(self.z)
        values, self.gradients = sample.observed[:, 1:].sum(1).T
        self.count = np.maximum(values + self.gradients * self.z.shape[2], 1)

    def data(self, curvature: Array | None, gamma: Array | None, mixed: bool = False) -> Array:
        """What a diagonal `curvature` leaves of the outputs, or of their weighted sum."""
        y = (self._mixed if mixed else self._rest).copy()
        if curvature is not None:
            quadratic = (self.sample.mix(curvature)[:, None] if mixed else curvature)[:, :, None]
            quadratic = quadratic * self.warped[:, None]
            y[..., 0] -= (quadratic * self.warped[:, None]).sum(3) / 2
            y[..., 1:] -= quadratic
            y = self.sample.masked(y)
        y[..., 1:] = self.stretch(y[..., 1:], -1)
        if gamma is not None:
            y[..., 1:] /= gamma[:, None, None, None]
        return y

    def covariance(self, gamma: Array, config: KernelConfig) -> Covariance:
        """The factorization at these inverse length scales.

        The nugget is `n / max_condition`, since the largest eigenvalue of `K` is about `n` at most.
        """
        shift = np.where(self.sample.observed, self.z.shape[1] / config.max_condition, np.inf)
        return Covariance(self.points, gamma, self.points.profile(config.kernel, gamma), shift)

    @cached_property
    def log_volume(self) -> Array:
        """The logarithm of the factor by which these coordinates shrink the observed gradients."""
        by_warp = np.log(self._derivatives).sum(2) * self.sample.observed[..., 1]
        return by_warp[:, 1:].sum(1) + self.gradients * self.stretch.logdet


class Scan:
    """The likelihood of a design on a grid of length scales.

    Attributes:
        loss: The least negative log likelihood of each kernel, up to a constant.
    """

    def __init__(self, design: Design, config: KernelConfig) -> None:
        self.design = design
        distances = np.linalg.norm(design.z, axis=2) * design.sample.observed[..., 0]
        extent = distances.max(axis=1)
        extent = np.where(extent > TINY**0.25, extent, 1.0)
        apart = np.sort(np.where(distances > 0, distances, extent[:, None]), axis=1)
        shortest = np.clip(extent / apart[:, min(2, apart.shape[1] - 1)], *_SHORTEST)
        self._logs = np.linspace(np.log(_LONGEST / extent), np.log(shortest / extent), _GRID)
        self._grid = [design.covariance(np.exp(row), config) for row in self._logs]
        self._plain = self._losses(None)
        self.loss = self._plain.min(axis=0) + design.log_volume

    def _losses(self, curvature: Array | None) -> Array:
        design = self.design
        parts = design.points.split(design.data(curvature, None, mixed=True))
        misfits = np.array([covariance.misfit(*parts) for covariance in self._grid])
        logdets = np.array([covariance.logdet for covariance in self._grid])
        losses = (design.count * np.log(misfits + TINY) + logdets) / 2
        return losses + design.gradients * design.z.shape[2] * self._logs

    def gamma(self, curvature: Array | None) -> Array:
        """The best inverse length scales, refined by a parabola."""
        losses = self._plain if curvature is None else self._losses(curvature)
        best, each = losses.argmin(axis=0), np.arange(losses.shape[1])
        middle = np.clip(best, 1, _GRID - 2)
        low, here, high = (losses[middle + i, each] for i in (-1, 0, 1))
        offset = (low - high) / np.maximum(2 * (low - 2 * here + high), TINY) * (best == middle)
        return np.exp(self._logs[best, each] + offset * (self._logs[1] - self._logs[0]))


class Choice(NamedTuple):
    """The scan of a design that takes each kernel from one of two others."""

    design: Design
    takes_first: Mask
    first: Scan
    second: Scan

    def gamma(self, curvature: Array | None) -> Array:
        """As `Scan.gamma`."""
        return np.where(self.takes_first, self.first.gamma(curvature), self.second.gamma(curvature))


def _curvature_products(design: Design, covariance: Covariance) -> Array:
    """`B' A^-1 B`, where column `j` of `B` holds the observations of `w_j^2 / 2`."""
    w, basis, (g, n, k) = design.warped, design.points.basis, design.z.shape
    gamma = covariance.gamma[:, None, None]
    along = design.stretch(
        np.tile(np.eye(k), (g, 1, 1)) if basis is None else basis.swapaxes(1, 2), -1
    )
    columns = np.empty((g, k, n, along.shape[1] + 1))
    columns[..., 0] = (w**2 / 2).swapaxes(1, 2)
    columns[..., 1:] = w.swapaxes(1, 2)[..., None] * (along / gamma).swapaxes(1, 2)[:, :, None]
    white = covariance.inside.whiten(columns.reshape(g, k, -1))
    products = white @ white.swapaxes(1, 2)
    if covariance.outside is not None:
        rows = design.stretch.directions
        left = np.concatenate(
            [rows.swapaxes(1, 2) * (design.stretch.factors**-2 - 1), -along.swapaxes(1, 2)], 2
        )
        across = left @ np.concatenate([rows, along], axis=1)
        np.einsum("gii->gi", across)[...] += 1
        white = covariance.outside.whiten(w.swapaxes(1, 2)) / gamma
        across *= white @ white.swapaxes(1, 2)
        products += across
    return products


def fit_curvature(design: Design, covariance: Covariance) -> Array:
    """The diagonal Hessians that best explain the data beside the GP: generalized least squares.

    A GP expects no curvature along directions that it has not seen. Real functions tend to bend
    there as they do elsewhere, and many are nearly separable. So each entry gets the prior
    `shared + separate_j`, whose two variances are picked from a grid by marginal likelihood.

    This is a GP with explicit basis functions (Rasmussen and Williams, section 2.7). Let
    `P = B' A^-1 B` and `b = B' A^-1 y`, and let the prior covariance of the curvatures, relative to
    the GP's variance, be `C = s I + t 1 1'`. Their posterior mean and the loss of `(s, t)` are

        c = (C^-1 + P)^-1 b,      N log(1 - b' c / y' A^-1 y) + log det(I + C P).

    One factorization of `I + s P` serves every `t`, by the Sherman-Morrison formula.
    """
    w, mix, gamma = design.warped[:, None], design.sample.mix, covariance.gamma
    y = design.data(None, gamma)
    solved = covariance.solve(y)
    misfit = np.abs((mix(y) * mix(solved)).sum((1, 2)))[:, None] + TINY
    by_gradient = design.stretch(solved[..., 1:], -1) / gamma[:, None, None, None]
    projections = ((solved[..., :1] * w / 2 + by_gradient) * w).sum(2)
    products = _curvature_products(design, covariance)
    (g, r, k), each = projections.shape, np.arange(len(projections))
    size = np.einsum("gii->g", products)[:, None, None] / k + TINY**0.5
    products /= size
    projections, misfit, sums = projections / size, misfit / size[:, 0], products.sum(2)
    rows = np.concatenate([projections, sums[:, None]], axis=1)
    best, found = np.full(g, np.inf), np.zeros(projections.shape)
    for separate in _SEPARATE:
        damped, logdet = rows, np.zeros(g)
        if separate:
            try:
                factors = Cholesky(separate * products, np.ones((g, k)))
            except np.linalg.LinAlgError:  # Rounding has spoilt the products.
                break
            damped, logdet = factors.solve(rows), factors.logdet
        along, strength = damped[:, :r].sum(2), np.maximum(damped[:, r:].sum(2), 0.0)
        shared = _SHARED / k / (1 + _SHARED / k * strength)
        explained = shared * mix(along)[:, None] ** 2
        explained += separate * (mix(damped[:, :r]) * mix(projections)).sum(1, keepdims=True)
        loss = design.count[:, None] * np.log(np.maximum(1 - explained / misfit, 1e-8))
        loss += np.log1p(_SHARED / k * strength) + logdet[:, None]
        choice = loss.argmin(axis=1)
        mean = (shared[each, choice][:, None] * along)[..., None]
        better = loss[each, choice] < best
        best[better] = loss[each, choice][better]
        found[better] = (mean + separate * (damped[:, :r] - mean * damped[:, r:]))[better]
    return found
