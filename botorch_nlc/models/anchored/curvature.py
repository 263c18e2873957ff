"""The diagonal Hessian in a group's trend, chosen by marginal likelihood.

The notation is that of `fit_curvature`. The matrix `P` has order `k`, but for `n` points it is a
diagonal plus a term of rank under `3 n^2`. In many variables it is kept in that form.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from botorch_nlc._arrays import SQRT_TINY, TINY, Array, row_norms
from botorch_nlc.gp.covariance import Cholesky, Covariance
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.linalg.products import MANY_VARIABLES
from botorch_nlc.linalg.woodbury import count_positive
from botorch_nlc.models.anchored.fit import Design, LengthScan, MixedScan

# The prior variances of the curvatures that are tried, from none to a flat prior. They are relative
# to the variance that the GP leaves the curvatures.
_SHARED_VARIANCES = np.array([0.0, 3.0, 100.0, 1e6])
_SEPARATE_VARIANCES = (0.0, 0.3, 3.0, 30.0, 1e3, 1e6)
# The least fraction of the misfit that a trend is believed to leave. Below it lies rounding.
_LEAST_UNEXPLAINED = 1e-8
# In many variables only this many of the nearest points are used, since the cost grows with the
# fourth power of their number.
_FEW_POINTS = 8


class Products(ABC):
    """`P = B' A^-1 B`, where column `j` of `B` holds the observations of `w_j^2 / 2`.

    The covariance `A` is split into a part inside the span of the points and one outside it, and so
    is this product. With `*` for the product of entries,

        P = F F' + (I + V' diag(weights) V) * (Z Z'),

    where `F` and `Z` are whitened by the two parts. The second factor is the inverse stretch
    squared, less its part inside the span.

    Attributes:
        size: `g x 1 x 1`: the mean of the diagonal, by which `P` has been divided.
        row_sums: `g x 1 x k`: `P 1`.
    """

    size: Array
    row_sums: Array

    @staticmethod
    def of(design: Design, covariance: Covariance) -> Products:
        """Return the matrix in the form that is quicker to factorize."""
        is_low_rank = len(design.warped) == 1 and design.dim > MANY_VARIABLES
        return (LowRankProducts if is_low_rank else DenseProducts)(design, covariance)

    @abstractmethod
    def solve(self, variance: float, rows: Array) -> tuple[Array, Array]:
        """Return `(I + variance P)^-1` times `g x r x k` rows, and its `g` log determinants.

        Raises:
            LinAlgError: If rounding has left that matrix indefinite.
        """


def _factors(design: Design, covariance: Covariance) -> tuple[Array, tuple[Array, ...] | None]:
    """Return `F`; and `V`, its weights and `Z`, unless the points span all variables."""
    warped = design.warped
    stretch = design.stretch
    g, n, k = warped.shape
    gamma = covariance.gamma[:, None, None]
    basis = design.points.basis
    span = np.tile(np.eye(k), (g, 1, 1)) if basis is None else basis.swapaxes(1, 2)
    span = stretch(span, power=-1)

    columns = np.empty((g, k, n, span.shape[1] + 1))
    columns[..., 0] = (warped**2 / 2).swapaxes(1, 2)
    columns[..., 1:] = warped.swapaxes(1, 2)[..., None] * (span / gamma).swapaxes(1, 2)[:, :, None]
    inside = covariance.inside.whiten(columns.reshape(g, k, -1))
    if covariance.outside is None:
        return inside, None
    directions = np.concatenate([stretch.directions, span], axis=1)
    weights = np.concatenate([stretch.factors**-2 - 1, -np.ones((g, 1, span.shape[1]))], axis=2)
    return inside, (directions, weights, covariance.outside.whiten(warped.swapaxes(1, 2)) / gamma)


class DenseProducts(Products):
    """`P` multiplied out, for any number of kernels."""

    def __init__(self, design: Design, covariance: Covariance) -> None:
        inside, across = _factors(design, covariance)
        matrices = inside @ inside.swapaxes(1, 2)
        if across is not None:
            directions, weights, whitened = across
            outside = (directions.swapaxes(1, 2) * weights) @ directions
            np.einsum("gii->gi", outside)[...] += 1
            outside *= whitened @ whitened.swapaxes(1, 2)
            matrices += outside
        self.size = np.einsum("gii->g", matrices)[:, None, None] / design.dim + SQRT_TINY
        matrices /= self.size
        self.row_sums = matrices.sum(2)[:, None]
        self._matrices = matrices

    def solve(self, variance: float, rows: Array) -> tuple[Array, Array]:
        factors = Cholesky(variance * self._matrices, np.ones(self._matrices.shape[:2]))
        return factors.solve(rows), factors.logdet


class LowRankProducts(Products):
    """`P = D + U' diag(signs) U`, for one kernel. Woodbury's formula inverts it.

    The rows of `U` are the columns of `F`, and each row of `V` times each column of `Z`.
    """

    def __init__(self, design: Design, covariance: Covariance) -> None:
        inside, across = _factors(design, covariance)
        assert across is not None
        directions, (weights,), whitened = (each[0] for each in across)
        pairs = (directions * np.sqrt(-weights)[:, None])[:, None] * whitened.T
        rows = np.vstack([inside[0].T, pairs.reshape(-1, design.dim)])
        signs = np.where(np.arange(len(rows)) < inside.shape[2], 1.0, -1.0)
        diagonal = row_norms(whitened) ** 2
        size = (diagonal.sum() + signs @ row_norms(rows) ** 2) / design.dim + SQRT_TINY
        rows /= np.sqrt(size)
        self._rows = rows
        self._signs = signs
        self._diagonal = diagonal / size
        self.size = np.full((1, 1, 1), size)
        self.row_sums = (self._diagonal + (signs * rows.sum(axis=1)) @ rows)[None, None]

    def solve(self, variance: float, rows: Array) -> tuple[Array, Array]:
        diagonal = 1 + variance * self._diagonal
        scaled = self._rows * np.sqrt(variance / diagonal)
        capacitance = scaled @ scaled.T + np.diag(self._signs)
        if count_positive(capacitance) != (self._signs > 0).sum():
            raise np.linalg.LinAlgError("The products are not definite.")
        factor, pivots, _ = lapack.dgetrf(capacitance)
        half = rows[0] / np.sqrt(diagonal)
        half -= lapack.dgetrs(factor, pivots, scaled @ half.T)[0].T @ scaled
        logdet = np.log(diagonal).sum() + np.log(np.abs(factor.diagonal())).sum()
        return (half / np.sqrt(diagonal))[None], np.array([logdet])


def likeliest_curvature(scan: LengthScan | MixedScan, config: KernelConfig) -> Array:
    """Return `fit_curvature` at the best length scale, on as many of the points as it affords."""
    design = scan.design
    if design.dim > MANY_VARIABLES and design.warped.shape[1] > _FEW_POINTS:
        design = Design(design.sample.points(slice(_FEW_POINTS)), design.warp)
        scan = LengthScan(design, config)
    return fit_curvature(design, design.covariance(scan.best_gamma(), config))


def fit_curvature(design: Design, covariance: Covariance) -> Array:
    """Return the `g x r x k` diagonal Hessians that best explain the data beside the GP.

    A GP expects no curvature along directions that it has not seen. Real functions tend to bend
    there as they do elsewhere, and many are nearly separable. So each entry gets the prior
    `shared + separate_j`, whose two variances are picked from a grid by marginal likelihood.

    This is a GP with explicit basis functions (Rasmussen and Williams, section 2.7). Let
    `P = B' A^-1 B` and `b = B' A^-1 y`, and let the prior covariance of the curvatures, relative to
    the GP's variance, be `C = s I + t 1 1'`. Their posterior mean and the loss of `(s, t)` are

        c = (C^-1 + P)^-1 b,      N log(1 - b' c / y' A^-1 y) + log det(I + C P).

    One factorization of `I + s P` serves every `t`, by the Sherman-Morrison formula.
    """
    weighted_sum = design.sample.weighted_sum
    warped = design.warped[:, None]
    gamma = covariance.gamma
    targets = design.targets(gamma=gamma)
    solved = covariance.solve(targets)
    misfit = np.abs((weighted_sum(targets) * weighted_sum(solved)).sum((1, 2)))[:, None] + TINY
    solved_slopes = design.stretch(solved[..., 1:], power=-1) / gamma[:, None, None, None]
    projections = ((solved[..., :1] * warped / 2 + solved_slopes) * warped).sum(2)  # b
    products = Products.of(design, covariance)  # P
    g, r, k = projections.shape
    kernels = np.arange(g)

    # P has been scaled to a mean diagonal of one, which is what the variances are relative to.
    projections = projections / products.size
    misfit = misfit / products.size[:, 0]
    right_sides = np.concatenate([projections, products.row_sums], axis=1)

    least_loss = np.full(g, np.inf)
    curvature = np.zeros(projections.shape)
    shared = _SHARED_VARIANCES / k  # t
    for separate in _SEPARATE_VARIANCES:  # s
        solutions = right_sides
        logdet = np.zeros(g)
        if separate:
            try:
                solutions, logdet = products.solve(separate, right_sides)
            except np.linalg.LinAlgError:  # Rounding has spoilt the products.
                break
        damped_projections = solutions[:, :r]  # (I + s P)^-1 b
        damped_row_sums = solutions[:, r:]  # (I + s P)^-1 P 1
        shared_projection = damped_projections.sum(2)
        shared_precision = np.maximum(damped_row_sums.sum(2), 0.0)
        shared_gain = shared / (1 + shared * shared_precision)

        overlap = weighted_sum(damped_projections) * weighted_sum(projections)
        explained = shared_gain * weighted_sum(shared_projection)[:, None] ** 2
        explained += separate * overlap.sum(1, keepdims=True)  # b' c
        unexplained = np.maximum(1 - explained / misfit, _LEAST_UNEXPLAINED)
        losses = design.num_observations[:, None] * np.log(unexplained)
        losses += np.log1p(shared * shared_precision) + logdet[:, None]

        best = losses.argmin(axis=1)
        shared_mean = (shared_gain[kernels, best][:, None] * shared_projection)[..., None]
        mean = shared_mean + separate * (damped_projections - shared_mean * damped_row_sums)
        is_better = losses[kernels, best] < least_loss
        least_loss[is_better] = losses[kernels, best][is_better]
        curvature[is_better] = mean[is_better]
    return curvature
