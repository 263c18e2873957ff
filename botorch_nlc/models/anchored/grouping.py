"""Which variables each output bends in, and so whether it gets a kernel of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import VALUE_ROUNDING, Indices, Mask
from botorch_nlc.models.anchored.data import AnchoredData

# A value that is nearer to the tangent plane, relative to its terms, shows no bend by itself.
_ON_PLANE = 1e-10
# The entries of all the small covariances together, which keeps their fit well below a second.
_MOST_ENTRIES = 1e6
# However many outputs there are, each kernel gets this many points.
_FEWEST_POINTS = 6


class Pattern(NamedTuple):
    """How the outputs are modelled.

    Attributes:
        variables: `m x d`: those that each output's kernel sees. A linear output has none.
        has_own_kernel: The `m` outputs that do not share the one large kernel.
    """

    variables: Mask
    has_own_kernel: Mask


@dataclass(frozen=True)
class Grouping:
    """The rule for grouping the outputs.

    Attributes:
        few: The number of variables whose whole Hessian a data region of twenty points can learn.
            An output that bends in no more has a kernel of its own.
        sparse_fraction: So has one that bends in at most this fraction of the variables,
        most_sparse: and in no more than these, since its Hessian is a dense block.
    """

    few: int = 12
    sparse_fraction: float = 0.1
    most_sparse: int = 100

    def pattern(self, data: AnchoredData) -> Pattern:
        """Group the outputs by the variables in which these data show them to bend."""
        nonlinear = _nonlinear_variables(data)
        widths = nonlinear.sum(axis=1)
        sparse_width = min(self.sparse_fraction * data.free.sum(), self.most_sparse)
        has_own_kernel = widths <= max(self.few, sparse_width)

        # Many outputs in the same variables are better served by one kernel, and sooner.
        wide = np.flatnonzero(has_own_kernel & (widths > self.few // 2))
        keys = np.packbits(nonlinear[wide], axis=1)
        _, kinds, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        has_own_kernel[wide[counts[kinds.ravel()] > self.few]] = False

        # Where the slope of a variable at rest has changed, any that moved may have changed it.
        is_coupled = (nonlinear & ~data.moved).any(axis=1, keepdims=True)
        suspects = nonlinear | (data.moved & is_coupled)
        affords_suspects = ~has_own_kernel | (suspects.sum(axis=1) <= self.few)
        variables = np.where(affords_suspects[:, None], suspects, nonlinear & data.moved)
        return Pattern(variables, has_own_kernel)

    def blended_share(self, width: int) -> float:
        """Return the part of an output with its own kernel that is blended with quasi-Newton.

        It rises from zero at `few / 2` variables, where the GP soon knows all, to one at `few`.
        A sparse output in more variables keeps its GP, since BFGS would lose its sparsity.
        """
        return max(2 * width / self.few - 1, 0.0) if width <= self.few else 0.0


def _nonlinear_variables(data: AnchoredData) -> Mask:
    """Return `m x d`: the free variables in which each output's derivative has changed."""
    at_anchor = data.jacobians[data.anchor]
    rounding = VALUE_ROUNDING * np.abs(at_anchor)
    nonlinear = np.zeros(at_anchor.shape, dtype=bool)
    for jacobian in data.jacobians:
        nonlinear |= np.abs(jacobian - at_anchor) > rounding
    # A value off the plane shows a bend that no gradient has placed yet.
    size = np.abs(data.values) + np.abs(data.steps) @ np.abs(data.gradient).T
    is_off_plane = ~data.has_gradient & (np.abs(data.remainders) > _ON_PLANE * size)
    nonlinear[is_off_plane.any(axis=0) & ~nonlinear.any(axis=1)] = data.moved
    return nonlinear & data.free


def affordable_points(widths: Indices, most: int) -> int:
    """Return how many points the kernels of single outputs can have, given their variables."""
    entries_per_pair = float(((np.minimum(widths, most - 1) + 1) ** 2).sum())
    affordable = np.sqrt(_MOST_ENTRIES / max(entries_per_pair, 1.0))
    return int(min(most, max(_FEWEST_POINTS, affordable)))
