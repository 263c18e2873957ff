"""All outputs around the anchor: tangent planes, the groups, and the Lagrangian's curvature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices
from botorch_nlc.models.anchored.group import Group
from botorch_nlc.models.anchored.grouping import Region, affordable_points
from botorch_nlc.models.anchored.secant import Quadratic, bfgs, completion
from botorch_nlc.models.data import Prior

# A Hessian takes a point for each variable, and a few to spare; up to this many regions' worth.
_SPARE, _MOST = 4, 2


def _as_operator(parts: tuple[Array, Array, Array]) -> Callable[[Array], Array]:
    diagonal, left, right = (part[0] for part in parts)
    return lambda rows: rows * diagonal + rows @ left.T @ right


class Expansion:
    """The fitted model, as a function of the scaled step from the anchor.

    A linear output is its tangent plane. One that bends in few variables has a GP of its own. All
    others share one kernel and one factorization, fitted to their part of the Lagrangian; a mean is
    linear in its data, so their means add up to the Lagrangian's own.

    With `trust` below one, the shared outputs' means move towards the model of quasi-Newton SQP:
    tangent planes, with the BFGS Hessian of their Lagrangian added to the objective.

    Args:
        region: The data.
        rate: One over each positive scaled variable at the anchor, and zero for the others.
        weights: Of the outputs in the Lagrangian, or None if they are unknown.
        prior: The kernel and the bound on the condition number.
        fitted: How many of the nearest points choose the hyperparameters.
    """

    def __init__(
        self, region: Region, rate: Array, weights: Array | None, prior: Prior, fitted: int
    ) -> None:
        self.value, self.slope = region.values[region.anchor], region.slope
        self.groups: list[Group] = []
        self.shared: Group | None = None
        patterns, own = region.patterns()
        widths = patterns.sum(1)
        count = affordable_points(widths[own & (widths > 0)], fitted)
        for width in np.unique(widths[own & (widths > 0)]):
            outputs = np.flatnonzero(own & (widths == width))[:, None]
            columns = np.nonzero(patterns[outputs[:, 0]])[1].reshape(-1, width)
            sample = region.sample(outputs, columns, np.ones(outputs.shape), count)
            self.groups.append(Group(outputs, columns, sample, rate[columns], prior, count))
        if not own.all():
            seen = np.flatnonzero(patterns[~own].any(axis=0))
            self._share(region, np.flatnonzero(~own), seen, rate, weights, prior, fitted)

    def _share(
        self,
        region: Region,
        outputs: Indices,
        columns: Indices,
        rate: Array,
        weights: Array | None,
        prior: Prior,
        fitted: int,
    ) -> None:
        known = weights is not None and weights[outputs].any()
        sizes = np.linalg.norm(self.slope[outputs], axis=1)
        mix = weights[outputs] if weights is not None and known else 1 / np.where(sizes, sizes, 1.0)
        count = int(np.clip(len(columns) + _SPARE, fitted, _MOST * fitted))
        sample = region.sample(outputs[None], columns[None], mix[None], count)
        group = self.shared = Group(
            outputs[None], columns[None], sample, rate[None, columns], prior, fitted
        )
        self.groups.append(group)
        self._columns, origin = columns, np.zeros(len(rate))
        self._secant = self._unseen = Quadratic(
            np.zeros(len(columns)), np.zeros((0, len(columns))), np.zeros(0)
        )
        if not known:
            return
        self._unseen = completion(
            sample.steps[0, sample.observed[0, :, 1]],
            _as_operator(group.hessian(origin, mix[None])),
            _as_operator(group.kernel_hessian(origin, mix[None])),
        )
        complete = np.flatnonzero(region.has_gradient[:, outputs].all(axis=1))
        gradients = np.array([mix @ region.jacobians[i, outputs] for i in complete]) * region.unit
        # A power of a positive variable bends in proportion to its slope over its size.
        shape, positive = np.ones(len(columns)), group.warp.rate[0, 0] > 0
        if positive.any():
            bends = (np.abs(mix) @ np.abs(sample.slope[0]) * group.warp.rate[0, 0])[positive]
            bends += 1e-2 * np.median(bends) + TINY**0.25
            shape[positive] = bends / np.exp(np.log(bends).mean())
        self._secant = bfgs(region.steps[np.ix_(complete, columns)], gradients[:, columns], shape)

    def changes(self, step: Array, trust: float) -> tuple[Array, Array]:
        """The `m` means less their values at the anchor, and their `m x d` Jacobian."""
        values, jacobian = self.slope @ step, self.slope.copy()
        for group in self.groups:
            share = trust if group is self.shared else 1.0
            value, gradient = group.rest(step)
            values[group.outputs] += share * value
            jacobian[group.outputs[..., None], group.columns[:, None]] += share * gradient
        if self.shared is not None:
            own = step[self._columns]
            bend = trust * self._unseen(own) + (1 - trust) * self._secant(own)
            values[0] += bend @ own / 2
            jacobian[0, self._columns] += bend
        return values, jacobian

    def hessian(self, step: Array, weights: Array, trust: float, unit: Array) -> Array:
        """The `d x d` Hessian of the weighted sum of the means, with respect to `step / unit`."""
        d = len(step)
        total = np.zeros((d, d))
        for group in reversed(self.groups):  # The shared one comes first, and fills the matrix.
            mix, columns = weights[group.outputs], group.columns
            if group is self.shared:
                diagonal, left, right = (part[0] for part in group.hessian(step, trust * mix))
                for share, extra in ((trust, self._unseen), (1 - trust, self._secant)):
                    if share * weights[0]:
                        diagonal = diagonal + share * weights[0] * extra.diagonal
                        signed = share * weights[0] * extra.signs[:, None] * extra.rows
                        left, right = np.vstack([left, signed]), np.vstack([right, extra.rows])
                wide = np.zeros((2, len(left), d))
                wide[:, :, columns[0]] = left, right
                wide *= unit
                np.matmul(wide[0].T, wide[1], out=total)
                total[columns[0], columns[0]] += diagonal * unit[columns[0]] ** 2
            elif mix.any():
                diagonal, left, right = group.hessian(step, mix)
                blocks = left.swapaxes(1, 2) @ right
                np.einsum("gii->gi", blocks)[...] += diagonal
                blocks *= unit[columns][:, None] * unit[columns][:, :, None]
                index = columns[:, :, None] * d + columns[:, None]
                np.add.at(total.ravel(), index.ravel(), blocks.ravel())
        return total

    def hessian_product(self, step: Array, vectors: Array, trust: float) -> Array:
        """The sum over the outputs of each mean's Hessian times its row of `vectors`."""
        total = np.zeros(len(step))
        for group in self.groups:
            share = trust if group is self.shared else 1.0
            rows = vectors[group.outputs[..., None], group.columns[:, None]]
            for i in np.flatnonzero(rows.any(axis=(0, 2))):
                mix = np.zeros(group.outputs.shape)
                mix[:, i] = share
                diagonal, left, right = group.hessian(step, mix)
                bend = (
                    diagonal * rows[:, i] + (rows[:, i, None] @ left.swapaxes(1, 2) @ right)[:, 0]
                )
                np.add.at(total, group.columns, bend)
        if self.shared is not None:
            own = vectors[0, self._columns]
            total[self._columns] += trust * self._unseen(own) + (1 - trust) * self._secant(own)
        return total

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        """The variances of `outputs`, and their Jacobian."""
        values, jacobian = np.zeros(len(self.value)), np.zeros(self.slope.shape)
        for group in self.groups:
            if np.isin(group.outputs, outputs).any():
                share, gradient = group.relative_variance(step)
                values[group.outputs] = group.variance * share[:, None]
                jacobian[group.outputs[..., None], group.columns[:, None]] = (
                    group.variance[..., None] * gradient[:, None]
                )
        return values[outputs], jacobian[outputs]

    def prior_variances(self) -> Array:
        """Those of the `m` outputs, far from all data."""
        values = np.zeros(len(self.value))
        for group in self.groups:
            values[group.outputs] = group.variance
        return values
