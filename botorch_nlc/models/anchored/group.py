"""The fitted trends and GPs of several kernels that have equally many variables."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices, Mask
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.gp.posterior import KernelSum, relative_variance
from botorch_nlc.linalg.hessian import Blocks, Structured
from botorch_nlc.linalg.neighbours import explored_fractions
from botorch_nlc.models.anchored.coordinates import inverse_lengths
from botorch_nlc.models.anchored.curvature import likeliest_curvature
from botorch_nlc.models.anchored.data import Sample
from botorch_nlc.models.anchored.fit import Design, likeliest_scan

# The factor on each standard deviation, since the same data have chosen the trend and the warp.
STD_INFLATION = 2.0
# The most patterns of missing gradients that get a factorization of their own. The outputs of any
# other keep the gradients with which their gaps were bridged.
_MOST_PATTERNS = 6


class GroupHessian(NamedTuple):
    """The Hessians of `g` kernels, each in its `k` variables.

    Each is `diag(diagonal) + left' right + right' left + rows' diag(weights) rows`.
    """

    diagonal: Array
    left: Array
    right: Array
    rows: Array
    weights: Array

    def of_kernel(self, kernel: int) -> Structured:
        """Return the Hessian of one kernel."""
        diagonal, left, right, rows, weights = (part[kernel] for part in self)
        of_rows = Structured(np.zeros(len(diagonal)), rows, weights[:, 0])
        return Structured.total([Structured.of_pairs(diagonal, left, right), of_rows])

    def as_blocks(self, columns: Indices, d: int) -> Blocks:
        """Multiply the Hessians out, and place them among `d` variables."""
        half = self.left.swapaxes(1, 2) @ self.right
        blocks = half + half.swapaxes(1, 2) + self.rows.swapaxes(1, 2) @ (self.weights * self.rows)
        np.einsum("gii->gi", blocks)[...] += self.diagonal
        return Blocks(columns, blocks, d)

    def times(self, vectors: Array) -> Array:
        """Return the product of each kernel's Hessian with its row of `g x k` vectors."""
        columns = vectors[..., None]
        low_rank = self.left.swapaxes(1, 2) @ (self.right @ columns)
        low_rank += self.right.swapaxes(1, 2) @ (self.left @ columns)
        low_rank += self.rows.swapaxes(1, 2) @ (self.weights * (self.rows @ columns))
        return self.diagonal * vectors + low_rank[..., 0]


class Exploration(NamedTuple):
    """What the steps of `g` kernels have shown, for judging the trend where they have not gone.

    Attributes:
        directions: `g x p x k` orthonormal rows that span the steps.
        explored: `g x p`: how fully each is explored, from zero to one.
        missed_curvature: `g x r`: the root mean square of the gradients' rates of change that the
            trend leaves unexplained.
        whole_curvature: `g x r`: the same before any trend.
    """

    directions: Array
    explored: Array
    missed_curvature: Array
    whole_curvature: Array


class Group:
    """A trend of powers and a diagonal Hessian, and a GP for what that leaves.

    All three vanish at the anchor, with their gradients.

    Args:
        outputs: `g x r`: which of the model's outputs these are.
        columns: `g x k`: the variables that each kernel sees.
        sample: Their data.
        rate: `g x k`: one over each positive variable at the anchor, and zero for the others.
        config: The kernel and the bound on the condition number.
        num_fitted: How many of the nearest points choose the hyperparameters.
        blended_share: The part of these outputs that is blended with quasi-Newton.

    Attributes:
        gamma: The `g` inverse length scales.
        variance: The `g x r` prior variances.
        mean: The GPs' posterior means, as a function of the kernel's inputs.
    """

    def __init__(
        self,
        *,
        outputs: Indices,
        columns: Indices,
        sample: Sample,
        rate: Array,
        config: KernelConfig,
        num_fitted: int,
        blended_share: float,
    ) -> None:
        self.outputs = outputs
        self.columns = columns
        self.kernel = config.kernel
        self.blended_share = blended_share
        sample = sample.without_steep_points()
        self._gradient = sample.gradient

        # Choose the coordinates, the trend's curvature and the length scale, on the nearest points.
        scan = likeliest_scan(sample.points(slice(num_fitted)), rate, config)
        design = scan.design
        self.warp = design.warp
        self.stretch = design.stretch
        self._curvature = likeliest_curvature(scan, config)
        self.gamma = scan.best_gamma(self._curvature)

        # Condition on all the points.
        if sample.steps.shape[1] > num_fitted:
            design = Design(sample, self.warp, self.stretch)
        self._design = design
        self.covariance = design.covariance(self.gamma, config)
        targets = design.targets(self._curvature, self.gamma)
        solved = self.covariance.solve(targets)
        for gaps, members in _common_gaps(sample):
            own_covariance = design.covariance(self.gamma, config, gaps)
            solved[:, members] = own_covariance.solve(targets[:, members])
        misfit = np.abs(np.einsum("grnk,grnk->gr", targets, solved))
        self.variance = STD_INFLATION**2 * misfit / design.num_observations[:, None]
        self.mean = KernelSum(self.kernel, design.stretched * self.gamma[:, None, None], solved)

    def weight(self, trust: float) -> float:
        """Return the weight of this group's trend and GP, in a model that has this `trust`."""
        return 1 - (1 - trust) * self.blended_share

    def _own(self, step: Array) -> Array:
        """Return the `g x 1 x k` entries of a step that the kernels see."""
        return step[self.columns][:, None]

    def _to_inputs(self, rows: Array) -> Array:
        """Map warped steps to the kernel's inputs. Being symmetric, this maps gradients back."""
        return self.stretch(rows) * self.gamma[:, None, None]

    def _gp_part(self, warped: Array) -> tuple[Array, Array]:
        """Return the GPs' `g x r` values, and their gradients with respect to the warped step."""
        value, gradient = self.mean.remainder(self._to_inputs(warped))
        return value, self._to_inputs(gradient)

    def remainders(self, step: Array) -> tuple[Array, Array]:
        """Return the `g x r` means less their tangent planes, and their `g x r x k` gradients."""
        own_step = self._own(step)
        warped, warp_derivative = self.warp(own_step)
        value, gradient = self._gp_part(warped)
        powers = self.warp.trend(own_step, self._gradient)[:, :, 0]
        quadratic_slope = self._curvature * warped
        value += powers[..., 0] + (quadratic_slope * warped).sum(2) / 2
        return value, powers[..., 1:] + (gradient + quadratic_slope) * warp_derivative

    def gp_hessian(self, step: Array, weights: Array) -> GroupHessian:
        """Return the Hessian of the GPs' part of the means, summed with `g x r` weights.

        It is `D M H M D`, for the Hessian `H` in the kernel's inputs, the map `M = gamma S` to
        those, and the warp's derivative `D`. The warp's own curvature is left to `hessian`.
        """
        warped, warp_derivative = self.warp(self._own(step))
        query = self._to_inputs(warped)
        level, left, right = self.mean.hessian(query, weights)
        if (basis := self._design.points.basis) is not None:
            left, right = _in_orthonormal_rows(left, right, basis, query)
        # `H` has the term `level I`, and `S^2` is the identity plus a term of low rank.
        level = level * self.gamma[:, None, None] ** 2
        return GroupHessian(
            diagonal=(level * warp_derivative**2)[:, 0],
            left=self._to_inputs(left) * warp_derivative,
            right=self._to_inputs(right) * warp_derivative,
            rows=self.stretch.directions * warp_derivative,
            weights=level * (self.stretch.factors**2 - 1).swapaxes(1, 2),
        )

    def hessian(self, step: Array, weights: Array) -> GroupHessian:
        """Return the Hessian of the means, summed with `g x r` weights."""
        own_step = self._own(step)
        warped, warp_derivative = self.warp(own_step)
        diagonals = self._curvature * warp_derivative**2
        if not self.warp.is_identity:
            gradient = self._gp_part(warped)[1] + self._curvature * warped
            diagonals -= gradient * warp_derivative**2 * self.warp.rate / self.warp.gain
            diagonals += self.warp.trend_curvature(own_step, self._gradient)
        of_gp = self.gp_hessian(step, weights)
        return of_gp._replace(diagonal=of_gp.diagonal + (weights[:, None] @ diagonals)[:, 0])

    @cached_property
    def exploration(self) -> Exploration:
        """The directions that the steps have explored, and the curvatures seen along them."""
        sample = self._design.sample
        inverse_length, usable = inverse_lengths(sample.steps, sample.has_gradient)
        _, singular, directions = np.linalg.svd(sample.steps * inverse_length, full_matrices=False)
        count = usable.sum(1)

        def squared_rates(changes: Array) -> Array:
            return ((changes * inverse_length[:, None]) ** 2).sum((2, 3))

        missed = squared_rates(self.stretch(self._design.targets(self._curvature)[..., 1:]))
        whole = squared_rates(sample.remainders[..., 1:])
        # A diagonal fits one step exactly, so all the curvature of a single one counts as missed.
        mean_missed = np.where(count > 1, missed / np.maximum(count - 1, 1), whole)
        return Exploration(
            directions=directions,
            explored=explored_fractions(singular),
            missed_curvature=np.sqrt(mean_missed),
            whole_curvature=np.sqrt(whole / np.maximum(count, 1)),
        )

    def relative_variance(self, step: Array) -> tuple[Array, Array]:
        """Return each kernel's posterior variance over its prior's, and the `g x k` gradients."""
        warped, warp_derivative = self.warp(self._own(step))
        differences = self._to_inputs(warped) - self.mean.inputs
        ratio, gradient = relative_variance(self.kernel, self.covariance, differences)
        return ratio, (self._to_inputs(gradient) * warp_derivative)[:, 0]


def _in_orthonormal_rows(
    left: Array, right: Array, basis: Array, query: Array
) -> tuple[Array, Array]:
    """Return two other factors of `left' right`, of which the first has orthonormal rows.

    The terms of a kernel's Hessian are huge, and all but cancel. Here they do so once, where
    Woodbury's formula would square their size. The columns of `basis` and the `query` span `left`.
    """
    span = basis.swapaxes(1, 2)
    across = query - query @ basis @ span
    across -= across @ basis @ span  # The first pass leaves rounding within the span.
    across /= np.maximum(np.linalg.norm(across, axis=2, keepdims=True), TINY)
    span = np.concatenate([span, across], axis=1)
    return span, span @ left.swapaxes(1, 2) @ right


def _common_gaps(sample: Sample) -> list[tuple[Mask, Indices]]:
    """Return patterns of gaps among the points, each with its outputs; the weightiest first.

    Only a shared kernel has any, and that is the one kernel of its group.
    """
    if not sample.is_gap.any():
        return []
    patterns, labels = np.unique(sample.is_gap[0], axis=0, return_inverse=True)
    labels = labels.ravel()
    sizes = np.abs(sample.weights[0]) * np.linalg.norm(sample.gradient[0], axis=1)
    order = np.lexsort((-np.bincount(labels), -np.bincount(labels, sizes)))
    chosen = [label for label in order.tolist() if patterns[label].any()][:_MOST_PATTERNS]
    return [(patterns[label], np.flatnonzero(labels == label)) for label in chosen]
