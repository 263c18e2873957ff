"""Choosing a group's coordinates, curvature and length scale by marginal likelihood."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array, Mask
from botorch_nlc.models.anchored.coordinates import Stretch, Warp
from botorch_nlc.models.anchored.covariance import Covariance, Factors, Points
from botorch_nlc.models.anchored.sample import Sample
from botorch_nlc.models.data import Prior

_GRID = 6  # Length scales.
_LONGEST, _SHORTEST = 0.03, (3.0, 100.0)  # The data's extent over the length scale.
# Prior variances of the curvatures to try, relative to the variance that the GP leaves them.
_SHARED = np.array([0.0, 3.0, 100.0, 1e6])
_SEPARATE = (0.0, 0.3, 3.0, 30.0, 1e3, 1e6)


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
            self._rest = sample.masked(sample.rest - warp.trend(sample.steps, sample.slope))
            self._rest[..., 1:] /= self._derivatives[:, None]
        self._mixed = sample.mix(self._rest)[:, None]
        self.stretch = stretch or Stretch.fitted(
            self.warped, self._mixed[:, 0, :, 1:], sample.observed[..., 1]
        )
        self.z = self.stretch(self.warped)
        self.points = Points(self.z, sample.observed)
        values, self.gradients = sample.observed[:, 1:].sum(1).T
        self.count = np.maximum(values + self.gradients * self.z.shape[2], 1)

    def data(self, curvature: Array | None, gamma: Array | None, mixed: bool = False) -> Array:
        """What a diagonal `curvature` leaves of the outputs, or of their weighted sum."""
        y = (self._mixed if mixed else self._rest).copy()
        if curvature is not None:
            bend = (self.sample.mix(curvature)[:, None] if mixed else curvature)[:, :, None]
            bend = bend * self.warped[:, None]
            y[..., 0] -= (bend * self.warped[:, None]).sum(3) / 2
            y[..., 1:] -= bend
            y = self.sample.masked(y)
        y[..., 1:] = self.stretch(y[..., 1:], -1)
        if gamma is not None:
            y[..., 1:] /= gamma[:, None, None, None]
        return y

    def covariance(self, gamma: Array, prior: Prior) -> Covariance:
        """The factorization at these inverse length scales."""
        return Covariance(self.points, gamma, prior.kernel, prior.max_condition)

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

    def __init__(self, design: Design, prior: Prior) -> None:
        self.design = design
        distances = np.linalg.norm(design.z, axis=2) * design.sample.observed[..., 0]
        extent = distances.max(axis=1)
        extent = np.where(extent > TINY**0.25, extent, 1.0)
        apart = np.sort(np.where(distances > 0, distances, extent[:, None]), axis=1)
        shortest = np.clip(extent / apart[:, min(2, apart.shape[1] - 1)], *_SHORTEST)
        self._logs = np.linspace(np.log(_LONGEST / extent), np.log(shortest / extent), _GRID)
        self._grid = [design.covariance(np.exp(row), prior) for row in self._logs]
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
    """
    w, mix, gamma = design.warped[:, None], design.sample.mix, covariance.gamma
    y = design.data(None, gamma)
    solved = covariance.solve(y)
    misfit = np.abs((mix(y) * mix(solved)).sum((1, 2)))[:, None] + TINY
    by_gradient = design.stretch(solved[..., 1:], -1) / gamma[:, None, None, None]
    pulls = ((solved[..., :1] * w / 2 + by_gradient) * w).sum(2)
    products = _curvature_products(design, covariance)
    (g, r, k), each = pulls.shape, np.arange(len(pulls))
    size = np.einsum("gii->g", products)[:, None, None] / k + TINY**0.5
    products /= size
    pulls, misfit, sums = pulls / size, misfit / size[:, 0], products.sum(2)
    rows = np.concatenate([pulls, sums[:, None]], axis=1)
    best, found = np.full(g, np.inf), np.zeros(pulls.shape)
    for separate in _SEPARATE:
        damped, logdet = rows, np.zeros(g)
        if separate:
            matrices = separate * products
            np.einsum("gii->gi", matrices)[...] += 1
            try:
                factors = Factors(matrices)
            except np.linalg.LinAlgError:  # Rounding has spoilt the products.
                break
            damped, logdet = factors.solve(rows), factors.logdet
        along, strength = damped[:, :r].sum(2), np.maximum(damped[:, r:].sum(2), 0.0)
        shared = _SHARED / k / (1 + _SHARED / k * strength)
        explained = shared * mix(along)[:, None] ** 2
        explained += separate * (mix(damped[:, :r]) * mix(pulls)).sum(1, keepdims=True)
        loss = design.count[:, None] * np.log(np.maximum(1 - explained / misfit, 1e-8))
        loss += np.log1p(_SHARED / k * strength) + logdet[:, None]
        choice = loss.argmin(axis=1)
        mean = (shared[each, choice][:, None] * along)[..., None]
        better = loss[each, choice] < best
        best[better] = loss[each, choice][better]
        found[better] = (mean + separate * (damped[:, :r] - mean * damped[:, r:]))[better]
    return found
