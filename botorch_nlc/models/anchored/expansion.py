"""All outputs around the anchor: tangent planes, the groups, and the Lagrangian's curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import LEAST_STEP, Array, Indices
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.linalg.hessian import Hessian, Structured, Sum
from botorch_nlc.linalg.products import MANY_VARIABLES
from botorch_nlc.models.anchored.data import AnchoredData
from botorch_nlc.models.anchored.group import STD_INFLATION, Group
from botorch_nlc.models.anchored.grouping import Grouping, Pattern, affordable_points
from botorch_nlc.models.anchored.quasi_newton import bfgs, completion

# A Hessian takes a point for each variable. The shared kernel gets this many more, to spare,
_SPARE_POINTS = 4
# but at most this multiple of `region_size`, since its cost grows with the sixth power of that.
_MOST_REGIONS = 2
# The floor under each variable's first BFGS curvature, as a fraction of their median.
_LEAST_SHAPE = 1e-2


class FitOptions(NamedTuple):
    """What a fit needs beside its data.

    Attributes:
        rate: One over each positive scaled variable at the anchor, and zero for the others.
        multipliers: The weights of the outputs in the Lagrangian, or None if they are unknown.
        config: The kernel and the bound on the condition number.
        region_size: How many of the nearest points choose the hyperparameters.
        grouping: Which outputs get a kernel of their own.
        has_objective: Whether output 0 is the objective, and takes the extra curvature.
        expects_minimum: Whether to infer such curvature, taking the weighted sum for convex.
    """

    rate: Array
    multipliers: Array | None
    config: KernelConfig
    region_size: int
    grouping: Grouping
    has_objective: bool
    expects_minimum: bool


class Expansion:
    """The fitted model, as a function of the scaled step from the anchor.

    A linear output is its tangent plane. One that bends in few variables has a GP of its own. All
    others share one kernel and one factorization, fitted to their part of the Lagrangian; a mean is
    linear in its data, so their means add up to the Lagrangian's own.

    With `trust` below one, the shared outputs' means move towards the model of quasi-Newton SQP:
    tangent planes, with the BFGS Hessian of their Lagrangian added to the objective. So do those
    with a GP of their own, by their group's `blended_share`.

    Attributes:
        value: The `m` outputs at the anchor.
        gradient: Their scaled Jacobian there.
        groups: The GPs. The shared kernel, if there is one, comes last.
    """

    def __init__(self, data: AnchoredData, options: FitOptions) -> None:
        self.value = data.values[data.anchor]
        self.gradient = data.gradient
        self._unmoved = data.free & ~data.moved
        self.has_objective = options.has_objective
        is_maximized = options.multipliers is not None and options.multipliers[0] < 0
        # The factor on the Lagrangian's extra curvature in output 0.
        self._objective_share = options.has_objective * (-1.0 if is_maximized else 1.0)
        self._has_one_point = len(data.steps) == 1

        pattern = options.grouping.pattern(data)
        self.groups = _own_groups(data, pattern, options)
        self._shared: Group | None = None
        self._completion = Structured.of_diagonal(np.zeros(len(data.x_scale)))
        if not pattern.has_own_kernel.all():
            self._shared, self._completion = _shared_group(data, pattern, options)
            self.groups.append(self._shared)
        multipliers = options.multipliers if options.expects_minimum else None
        self._bfgs = _quasi_newton(data, self.groups, multipliers)

    def extra_hessian(self, trust: float) -> Structured:
        """Return the Hessian that the objective has beside its groups."""
        return Structured.total([self._completion.weighted(trust), self._bfgs.weighted(1 - trust)])

    def _objective_curvature(self, vector: Array, trust: float) -> Array:
        """Return the product with that Hessian, if the objective is among the outputs."""
        if not self.has_objective:
            return np.zeros(len(vector))
        product = trust * self._completion.times(vector) + (1 - trust) * self._bfgs.times(vector)
        return self._objective_share * product

    def changes(self, step: Array, trust: float) -> tuple[Array, Array]:
        """Return the `m` means less their values at the anchor, and their `m x d` Jacobian."""
        values = self.gradient @ step
        jacobian = self.gradient.copy()
        for group in self.groups:
            value, gradient = group.remainders(step)
            weight = group.weight(trust)
            values[group.outputs] += weight * value
            jacobian[group.outputs[..., None], group.columns[:, None]] += weight * gradient
        slope = self._objective_curvature(step, trust)
        values[0] += slope @ step / 2
        jacobian[0] += slope
        return values, jacobian

    def hessian(self, step: Array, weights: Array, trust: float) -> Hessian:
        """Return the Hessian of the means, summed with `m` weights."""
        d = len(step)
        objective_weight = weights[0] * self._objective_share
        low_rank = [
            self._completion.weighted(objective_weight * trust),
            self._bfgs.weighted(objective_weight * (1 - trust)),
        ]
        blocks = []
        for group in self.groups:
            group_weights = group.weight(trust) * weights[group.outputs]
            if not group_weights.any():
                continue
            hessian = group.hessian(step, group_weights)
            if group is self._shared:
                low_rank.append(hessian.of_kernel(0).embedded(group.columns[0], d))
            else:
                blocks.append(hessian.as_blocks(group.columns, d))
        return Sum([Structured.total(low_rank), *blocks])

    def hessian_product(self, step: Array, vectors: Array, trust: float) -> Array:
        """Return the sum over the outputs of each mean's Hessian times its row of `vectors`."""
        total = np.zeros(len(step))
        for group in self.groups:
            own_vectors = vectors[group.outputs[..., None], group.columns[:, None]]
            for i in np.flatnonzero(own_vectors.any(axis=(0, 2))):
                weights = np.zeros(group.outputs.shape)
                weights[:, i] = group.weight(trust)
                product = group.hessian(step, weights).times(own_vectors[:, i])
                np.add.at(total, group.columns, product)
        return total + self._objective_curvature(vectors[0], trust)

    def trend_error(self, rows: Array, output: int) -> Array:
        """Return `rows G`, for the covariance `(s' G t)^2` of the trend's error at steps `s`, `t`.

        No data fix the Hessian across the span of the steps, which is where `G` projects. Its
        error `E` there is taken to be a random matrix of order `k`, for which `s' E s` is about
        `|E s| |s| / sqrt(k)`, and `|E s|` as large as what the trend left along the steps. In a
        variable that has not moved the whole curvature is unknown; with one point, it is taken to
        be as large as the slope.
        """
        unmoved = rows * self._unmoved / np.sqrt(max(self._unmoved.sum(), 1))
        for group in self.groups:
            for kernel, row in np.argwhere(group.outputs == output):
                seen = group.exploration
                columns = group.columns[kernel]
                directions = seen.directions[kernel]
                explored = rows[:, columns] @ directions.T * seen.explored[kernel] @ directions
                missed = seen.missed_curvature[kernel, row] * (rows[:, columns] - explored)
                product = seen.whole_curvature[kernel, row] * unmoved
                product[:, columns] += missed / np.sqrt(len(columns))
                return STD_INFLATION * product
        return self._has_one_point * np.linalg.norm(self.gradient[output]) * unmoved

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        """Return the variances of `outputs`, and their Jacobian."""
        values = np.zeros(len(self.value))
        jacobian = np.zeros(self.gradient.shape)
        for group in self.groups:
            if np.isin(group.outputs, outputs).any():
                ratio, gradient = group.relative_variance(step)
                values[group.outputs] = group.variance * ratio[:, None]
                jacobian[group.outputs[..., None], group.columns[:, None]] = (
                    group.variance[..., None] * gradient[:, None]
                )
        for output in set(outputs.tolist()):
            (product,) = self.trend_error(step[None], output)
            values[output] += (product @ step) ** 2
            jacobian[output] += 4 * (product @ step) * product
        return values[outputs], jacobian[outputs]

    def prior_variances(self) -> Array:
        """Return the variances of the `m` outputs' GPs far from all data, without the trends'."""
        values = np.zeros(len(self.value))
        for group in self.groups:
            values[group.outputs] = group.variance
        return values


def _own_groups(data: AnchoredData, pattern: Pattern, options: FitOptions) -> list[Group]:
    """Fit the outputs that have their own kernels, in a group for each number of variables."""
    widths = pattern.variables.sum(axis=1) * pattern.has_own_kernel
    count = affordable_points(widths[widths > 0], options.region_size)
    groups = []
    for width in np.unique(widths[widths > 0]).tolist():
        outputs = np.flatnonzero(widths == width)[:, None]
        columns = np.nonzero(pattern.variables[outputs[:, 0]])[1].reshape(-1, width)
        group = Group(
            outputs=outputs,
            columns=columns,
            sample=data.sample(outputs, columns, np.ones(outputs.shape), count),
            rate=options.rate[columns],
            config=options.config,
            num_fitted=count,
            blended_share=options.grouping.blended_share(width),
        )
        groups.append(group)
    return groups


def _shared_group(
    data: AnchoredData, pattern: Pattern, options: FitOptions
) -> tuple[Group, Structured]:
    """Fit the one kernel of all other outputs. Return it, and its Lagrangian's `completion`."""
    d = len(data.x_scale)
    outputs = np.flatnonzero(~pattern.has_own_kernel)
    columns = np.flatnonzero(pattern.variables[outputs].any(axis=0))
    weights = (
        np.zeros(len(outputs)) if options.multipliers is None else options.multipliers[outputs]
    )
    is_lagrangian = weights.any()
    if not is_lagrangian:  # Then all the outputs count alike.
        slopes = np.linalg.norm(data.gradient[outputs], axis=1)
        weights = 1 / np.where(slopes, slopes, 1.0)
    size = options.region_size
    count = int(np.clip(len(columns) + _SPARE_POINTS, size, _MOST_REGIONS * size))
    if len(columns) > MANY_VARIABLES:  # No Hessian is within reach, and more points gain nothing.
        count = size
    sample = data.sample(outputs[None], columns[None], weights[None], count)
    group = Group(
        outputs=outputs[None],
        columns=columns[None],
        sample=sample,
        rate=options.rate[None, columns],
        config=options.config,
        num_fitted=size,
        blended_share=1.0,
    )
    if not (is_lagrangian and options.expects_minimum):
        return group, Structured.of_diagonal(np.zeros(d))
    across = completion(
        steps=sample.steps[0, sample.has_gradient[0]],
        whole=group.hessian(np.zeros(d), weights[None]).of_kernel(0),
        learned=group.gp_hessian(np.zeros(d), weights[None]).of_kernel(0),
    )
    return group, across.embedded(columns, d)


def _quasi_newton(data: AnchoredData, groups: list[Group], multipliers: Array | None) -> Structured:
    """Return the BFGS Hessian of the part of the Lagrangian that is blended with quasi-Newton."""
    d = len(data.x_scale)
    if multipliers is None:
        return Structured.of_diagonal(np.zeros(d))
    weights = np.zeros(len(multipliers))
    rate = np.zeros(d)
    is_nonlinear = np.zeros(d, dtype=bool)
    for group in groups:
        weights[group.outputs] = group.blended_share * multipliers[group.outputs]
        used = weights[group.outputs].any(axis=1)
        is_nonlinear[group.columns[used]] = True
        np.maximum.at(rate, group.columns[used], group.warp.rate[used, 0])
    if not is_nonlinear.any():
        return Structured.of_diagonal(np.zeros(d))

    columns = np.flatnonzero(is_nonlinear)
    points, gradients = data.summed_gradients(weights)
    # The curvature of a power of a positive variable is as its gradient over its size.
    shape = np.ones(len(columns))
    is_warped = rate[columns] > 0
    if is_warped.any():
        curvatures = (np.abs(weights) @ np.abs(data.gradient) * rate)[columns][is_warped]
        curvatures += _LEAST_SHAPE * np.median(curvatures) + LEAST_STEP
        shape[is_warped] = curvatures / np.exp(np.log(curvatures).mean())
    hessian = bfgs(
        points=data.steps[np.ix_(points, columns)],
        gradients=gradients[:, columns],
        shape=shape,
    )
    return hessian.embedded(columns, d)
