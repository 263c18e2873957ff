"""The posterior of a Taylor GP, for given hyperparameters.

The linear term is a set of explicit basis functions (Rasmussen and Williams, section 2.7). With the
basis `B`, the covariance `K` and `A = B' K^-1 B`, the gradient at the origin has the posterior

    mean  A^-1 B' K^-1 y,      covariance  variance A^-1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import TINY, Array, Indices, Mask, row_norms
from botorch_nlc.gp.taylor.kernel import Coordinates, Functionals, Series

# Two points count as one slope if they are within this fraction of their distance from the origin.
# As two values, what tells them apart would be lost beside the nugget.
_PAIR_FRACTION = 3e-3
# The nugget for each observation, on a covariance with a unit diagonal.
_NUGGET = 1e-13
# The precision of the flat prior, over that which the weakest observation gives.
_RIDGE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Observations:
    """What is known of `r` outputs around the origin. All have the same derivatives known.

    Attributes:
        steps: `n x d`, from the origin, in order of time. None is zero.
        changes: `n x r`: the values there, less those at the origin.
        is_known: `n x d`: the derivatives at those points that are to be used.
        derivatives: Those, with a row for each in that order, and a column for each output.
        gradient: `r x d`, at the origin: as observed, and elsewhere a guess to fall back on.
        unknown: `d x k` orthonormal directions, along which the fit corrects that gradient.
        least_noise: The `r` variances that the values are known to have at least.
        most_noise: The largest that are credible. Beyond those, it is the kernel that misfits.
    """

    steps: Array
    changes: Array
    is_known: Mask
    derivatives: Array
    gradient: Array
    unknown: Array
    least_noise: Array
    most_noise: Array

    @cached_property
    def distances(self) -> Array:
        """The lengths of the steps."""
        return row_norms(self.steps)

    @cached_property
    def partners(self) -> Indices:
        """For each point, an earlier one with which it gives a slope, or else -1 for the origin."""
        gaps = cdist(self.steps, self.steps)
        gaps[np.triu_indices(len(gaps))] = np.inf
        is_paired = gaps.min(axis=1) < _PAIR_FRACTION * self.distances
        return np.where(is_paired, gaps.argmin(axis=1), -1)

    @cached_property
    def finest(self) -> float:
        """The step whose curvature shows least: that of a value, or its like for a slope."""
        with_origin = np.vstack([self.steps, np.zeros(self.steps.shape[1])])
        spans = row_norms(self.steps - with_origin[self.partners])
        return float(np.sqrt(spans * self.distances)[spans > 0].min())

    @cached_property
    def targets(self) -> Array:
        """The change from each point's partner, and then the derivatives."""
        with_origin = np.vstack([self.changes, np.zeros(self.changes.shape[1])])
        return np.vstack([self.changes - with_origin[self.partners], self.derivatives])

    @cached_property
    def noise_pattern(self) -> Array:
        """The covariance of the `targets`, if each value had an error of variance one."""
        n = len(self.steps)
        differencing = np.zeros((len(self.targets), n + 1))
        differencing[np.arange(n), np.arange(n)] = 1.0
        differencing[np.arange(n), self.partners] = -1.0
        return differencing @ differencing.T


class Design:
    """Some observations in a kernel's coordinates, with the terms of their covariance."""

    def __init__(self, data: Observations, coordinates: Coordinates) -> None:
        self.data = data
        self.coordinates = coordinates
        warped, warp_derivatives = coordinates.warp(data.steps)
        is_value = (data.partners < 0)[:, None]
        other_ends = np.where(is_value, warped, warped[data.partners])
        of_values = Functionals(
            (warped + other_ends) / 2, warped - other_ends, is_value.astype(float)
        )
        points, variables = np.nonzero(data.is_known)
        directions = np.zeros((len(points), warped.shape[1]))
        directions[np.arange(len(points)), variables] = warp_derivatives[points, variables]
        self.functionals = of_values.followed_by(Functionals.slopes_at(warped[points], directions))
        self.terms = coordinates.terms(self.functionals, self.functionals)


class Joint(NamedTuple):
    """The posterior covariances at `q` points, over an output's `variance`.

    Attributes:
        with_gradient: `d x q`: between the gradient at the origin and the changes to the points.
        of_changes: `q x q`, without noise.
    """

    with_gradient: Array
    of_changes: Array


class TaylorFit:
    """The posterior of all outputs of a design, under one kernel.

    Args:
        design: The observations.
        series: The weights of the kernel's terms.
        noise: The variance of a value's error, over an output's `variance`.

    Attributes:
        degrees_of_freedom: The observations beyond those that the linear term takes.
        variance: The factor on the kernel, for each output.
        loss: The negative restricted log likelihood of each, up to a constant.

    Raises:
        LinAlgError: If the covariance cannot be factorized.
    """

    def __init__(self, design: Design, series: Series, noise: float) -> None:
        self._design = design
        self._series = series
        self.noise = noise
        data = design.data
        linear = design.functionals.of_linear_terms
        n = len(linear)

        # The variances span many powers of ten, so the matrix is scaled to a unit diagonal.
        matrix = series.within(design.terms)
        if noise:
            matrix += noise * data.noise_pattern
        self._stds = np.sqrt(np.maximum(matrix.diagonal(), TINY))
        matrix /= self._stds
        matrix /= self._stds[:, None]
        matrix[np.diag_indices(n)] += _NUGGET * n
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("The covariance has overflowed.")
        self._factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)

        # The least squares for the linear term, in which `A = R' R`.
        self._basis = self._whitened(linear @ data.unknown)
        targets = self._whitened(data.targets - linear @ data.gradient.T)
        k = self._basis.shape[1]
        ridge = _RIDGE * (row_norms(linear) / self._stds).min()
        stacked = np.vstack([self._basis, ridge * np.eye(k)])
        orthogonal, self._triangle = qr(stacked, mode="economic", check_finite=False)
        orthogonal = orthogonal[:n]
        projections = orthogonal.T @ targets
        self._corrections = self._over_triangle(projections)
        self._residuals = targets - orthogonal @ projections

        rank = round(float((orthogonal**2).sum()))
        self.degrees_of_freedom = n - rank
        misfit = (self._residuals**2).sum(axis=0)
        self.variance = misfit / max(self.degrees_of_freedom, 1) + TINY
        if noise:
            self.variance = np.maximum(self.variance, data.least_noise / noise)
        roots = np.concatenate([self._factor.diagonal(), self._stds, self._triangle.diagonal()])
        logdet = 2 * (np.log(np.abs(roots)).sum() - (k - rank) * np.log(ridge))
        of_variance = self.degrees_of_freedom * np.log(self.variance) + misfit / self.variance
        self.loss = (of_variance + logdet) / 2

    def _whitened(self, columns: Array) -> Array:
        scaled = columns / self._stds[:, None]
        return np.asarray(solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def _over_triangle(self, columns: Array, trans: int = 0) -> Array:
        """Return `R^-1 columns`, or with `trans=1` the same for the transpose of `R`."""
        if not len(columns):  # The origin's gradient is known. SciPy 1.13 refuses an empty `R`.
            return columns
        return np.asarray(solve_triangular(self._triangle, columns, trans, check_finite=False))

    def _predicted(self, functionals: Functionals, outputs: Indices) -> Array:
        """Return the means of some functionals, with a column for each of the `outputs`."""
        design = self._design
        weights = self._weights(outputs)
        corrections = design.data.unknown @ self._corrections[:, outputs]
        gradient = design.data.gradient[outputs] + corrections.T
        covariances = self._series.between(
            design.coordinates.terms(functionals, design.functionals)
        )
        return np.asarray(covariances @ weights + functionals.of_linear_terms @ gradient.T)

    def _weights(self, outputs: Indices) -> Array:
        """Return `K^-1` times what the linear term leaves of the targets."""
        residuals = self._residuals[:, outputs]
        solved = solve_triangular(self._factor, residuals, lower=True, trans=1, check_finite=False)
        return np.asarray(solved / self._stds[:, None])

    def origin_shift(self, outputs: Indices) -> Array:
        """Return the mean at the origin less the noisy value there, for each of the `outputs`."""
        return self.noise * self._design.functionals.is_value[:, 0] @ self._weights(outputs)

    def changes(self, steps: Array, outputs: Indices) -> Array:
        """Return the `q x r` means at `q` steps, less those at the origin."""
        warped, _ = self._design.coordinates.warp(steps)
        return self._predicted(Functionals.values_at(warped), outputs)

    def derivatives(self, steps: Array, variables: Indices, outputs: Indices) -> Array:
        """Return the `q x r` mean derivatives, each at one of `q` steps and by one variable."""
        warped, warp_derivatives = self._design.coordinates.warp(steps)
        directions = warp_derivatives * (np.arange(steps.shape[1]) == variables[:, None])
        return self._predicted(Functionals.slopes_at(warped, directions), outputs)

    @cached_property
    def gradient_root(self) -> Array:
        """A matrix `G` for which the gradient at the origin has the covariance `variance G G'`."""
        inverse = self._over_triangle(np.eye(len(self._triangle)))
        return np.asarray(self._design.data.unknown @ inverse)

    def joint(self, steps: Array, *, as_observed: bool) -> Joint:
        """Return the covariances at some steps.

        Changes that are taken `as_observed` are from the noisy value at the origin, and have
        errors of their own.
        """
        design = self._design
        coordinates = design.coordinates
        warped, _ = coordinates.warp(steps)
        values = Functionals.values_at(warped)
        with_data = self._series.between(coordinates.terms(design.functionals, values))
        prior = self._series.within(coordinates.terms(values, values))
        diagonal = np.diag_indices(len(steps))
        prior[diagonal] *= 1 + _NUGGET * len(with_data)
        if as_observed:
            with_data += self.noise * design.functionals.is_value
            prior += self.noise
            prior[diagonal] += self.noise
        whitened = self._whitened(with_data)
        unexplained = (warped @ design.data.unknown).T - self._basis.T @ whitened
        of_linear = self._over_triangle(unexplained, trans=1)
        return Joint(
            with_gradient=self.gradient_root @ of_linear,
            of_changes=prior - whitened.T @ whitened + of_linear.T @ of_linear,
        )
