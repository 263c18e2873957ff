"""Choosing a group's coordinates and length scale by marginal likelihood.

`gamma` is a kernel's inverse length scale, as in the paper.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import LEAST_STEP, TINY, Array, Mask
from botorch_nlc.gp.covariance import Covariance, Points
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.models.anchored.coordinates import Stretch, Warp
from botorch_nlc.models.anchored.data import Sample, with_gaps_bridged

# The length scales that are tried, evenly spaced in their logarithms. Each costs a factorization.
_GRID_SIZE = 6
# The data's extent over the longest of them. There the GP is all but a polynomial.
_EXTENT_OVER_LONGEST = 0.03
# The same over the shortest, which within this range is the distance to the third nearest point.
_EXTENT_OVER_SHORTEST = (3.0, 100.0)


class Design:
    """A sample in a kernel's coordinates, less the trend of its warp.

    Attributes:
        warped: The `g x n x k` warped steps.
        stretched: Those stretched. A factor `gamma` makes them the kernel's inputs.
        num_gradients: The gradients that each kernel has observed, apart from the anchor's.
        num_observations: The values and derivatives that it has observed, likewise.
    """

    def __init__(self, sample: Sample, warp: Warp, stretch: Stretch | None = None) -> None:
        self.sample = sample
        self.warp = warp
        self.warped, self._warp_derivatives = warp(sample.steps)
        self._remainders = sample.remainders
        if not warp.is_identity:
            trend = warp.trend(sample.steps, sample.gradient)
            self._remainders = sample.masked(sample.remainders - trend)
            self._remainders[..., 1:] /= self._warp_derivatives[:, None]
            self._remainders = with_gaps_bridged(self._remainders, self.warped, sample.is_gap)
        self._summed_remainders = sample.weighted_sum(self._remainders)[:, None]
        self.stretch = stretch or Stretch.fitted(
            steps=self.warped,
            changes=self._summed_remainders[:, 0, :, 1:],
            has_gradient=sample.has_gradient,
        )
        self.stretched = self.stretch(self.warped)
        self.points = Points(self.stretched)
        num_values = sample.has_value[:, 1:].sum(1)
        self.num_gradients = sample.has_gradient[:, 1:].sum(1)
        self.num_observations = np.maximum(num_values + self.num_gradients * self.dim, 1)

    @property
    def dim(self) -> int:
        """The number of each kernel's variables, `k`."""
        return self.stretched.shape[2]

    def targets(self, curvature: Array | None = None, gamma: Array | None = None) -> Array:
        """Return what a diagonal `curvature` leaves of the outputs, for their GPs to explain.

        The gradients are with respect to the kernel's inputs, or without `gamma` to `stretched`.
        """
        targets = self._less_curvature(self._remainders, curvature)
        if gamma is not None:
            targets[..., 1:] /= gamma[:, None, None, None]
        return targets

    def summed_targets(self, curvature: Array | None = None) -> Array:
        """Return the `targets` of the weighted sum to which each kernel is fitted."""
        summed = None if curvature is None else self.sample.weighted_sum(curvature)[:, None]
        return self._less_curvature(self._summed_remainders, summed)

    def _less_curvature(self, remainders: Array, curvature: Array | None) -> Array:
        targets = remainders.copy()
        if curvature is not None:
            slopes = curvature[:, :, None] * self.warped[:, None]
            targets[..., 0] -= (slopes * self.warped[:, None]).sum(3) / 2
            targets[..., 1:] -= slopes
            targets = self.sample.masked(targets)
        targets[..., 1:] = self.stretch(targets[..., 1:], power=-1)
        return targets

    def covariance(
        self, gamma: Array, config: KernelConfig, gaps: Mask | None = None
    ) -> Covariance:
        """Factorize the covariances at these inverse length scales, less the gradients in `gaps`.

        The nugget is `n / max_condition`, since the largest eigenvalue of `K` is about `n` at most.
        What was not observed has an infinite one.
        """
        nugget = self.stretched.shape[1] / config.max_condition
        shift = np.where(self.sample.observed, nugget, np.inf)
        if gaps is not None:
            shift[:, gaps, 1] = np.inf
        return Covariance(self.points, gamma, self.points.profile(config.kernel, gamma), shift)

    @cached_property
    def log_volume(self) -> Array:
        """The logarithm of the factor by which these coordinates shrink the observed gradients."""
        by_warp = np.log(self._warp_derivatives).sum(2) * self.sample.has_gradient
        return by_warp[:, 1:].sum(1) + self.num_gradients * self.stretch.logdet


class LengthScan:
    """The likelihood of a design on a grid of length scales.

    Attributes:
        loss: The least negative log likelihood of each kernel, up to a constant.
    """

    def __init__(self, design: Design, config: KernelConfig) -> None:
        self.design = design
        distances = np.linalg.norm(design.stretched, axis=2) * design.sample.has_value
        extent = distances.max(axis=1)
        extent = np.where(extent > LEAST_STEP, extent, 1.0)
        ascending = np.sort(np.where(distances > 0, distances, extent[:, None]), axis=1)
        third_nearest = ascending[:, min(2, ascending.shape[1] - 1)]
        extent_over_shortest = np.clip(extent / third_nearest, *_EXTENT_OVER_SHORTEST)
        self._log_gammas = np.linspace(
            np.log(_EXTENT_OVER_LONGEST / extent), np.log(extent_over_shortest / extent), _GRID_SIZE
        )
        self._covariances = [design.covariance(np.exp(row), config) for row in self._log_gammas]
        self._losses_without_trend = self._losses(None)
        self.loss = self._losses_without_trend.min(axis=0) + design.log_volume

    def _losses(self, curvature: Array | None) -> Array:
        """Return the negative log likelihoods on the grid, each at its best variance."""
        design = self.design
        parts = design.points.split(design.summed_targets(curvature))
        misfits = np.array([covariance.misfit(*parts) for covariance in self._covariances])
        logdets = np.array([covariance.logdet for covariance in self._covariances])
        losses = (design.num_observations * np.log(misfits + TINY) + logdets) / 2
        return losses + design.num_gradients * design.dim * self._log_gammas

    def best_gamma(self, curvature: Array | None = None) -> Array:
        """Return the likeliest inverse length scales, refined by a parabola through the grid."""
        losses = self._losses_without_trend if curvature is None else self._losses(curvature)
        kernels = np.arange(losses.shape[1])
        best = losses.argmin(axis=0)
        middle = np.clip(best, 1, _GRID_SIZE - 2)
        before = losses[middle - 1, kernels]
        after = losses[middle + 1, kernels]
        second_difference = before - 2 * losses[middle, kernels] + after
        offset = (before - after) / np.maximum(2 * second_difference, TINY) * (best == middle)
        spacing = self._log_gammas[1] - self._log_gammas[0]
        return np.exp(self._log_gammas[best, kernels] + offset * spacing)


class MixedScan(NamedTuple):
    """The scan of a design in which only some of the kernels are warped."""

    design: Design
    is_warped: Mask
    warped: LengthScan
    plain: LengthScan

    def best_gamma(self, curvature: Array | None = None) -> Array:
        """Return each kernel's inverse length scale, from the scan that it belongs to."""
        return np.where(
            self.is_warped, self.warped.best_gamma(curvature), self.plain.best_gamma(curvature)
        )


def likeliest_scan(sample: Sample, rate: Array, config: KernelConfig) -> LengthScan | MixedScan:
    """Warp the positive variables of those kernels whose data are then likelier."""

    def design_with(own_rate: Array) -> Design:
        return Design(sample, Warp.fitted(sample, own_rate))

    plain = LengthScan(design_with(np.zeros(rate.shape)), config)
    if not rate.any():
        return plain
    warped = LengthScan(design_with(rate), config)
    is_warped = warped.loss < plain.loss
    if is_warped.all():
        return warped
    if not is_warped.any():
        return plain
    return MixedScan(design_with(rate * is_warped[:, None]), is_warped, warped, plain)
