"""An `Expansion` in the caller's units: in NumPy for the inner optimizer, in torch for BoTorch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nlc._arrays import TINY, Array, Indices
from botorch_nlc.linalg.hessian import Hessian, Structured
from botorch_nlc.models.anchored.coordinates import LEAST_RATIO
from botorch_nlc.models.anchored.expansion import Expansion
from botorch_nlc.models.anchored.group import Group
from botorch_nlc.models.posterior import OutputPosterior, Query, Solve, prior_covariance
from botorch_nlc.models.surrogate import Surrogate

# BoTorch's transforms factorize the covariances that they get, so no variance may be zero. This
# floor is a fraction of the prior variance, and covers the rounding of a posterior one.
_LEAST_RELATIVE_VARIANCE = 1e-12
# This one is for an output that is certain, and is negligible in any units.
_LEAST_VARIANCE = 1e-100


class AnchoredSurrogate(Surrogate):
    """The closed forms of an expansion, as functions of the step from any `center`.

    Args:
        expansion: The fit.
        anchor: The point from which the expansion measures its own steps.
        x_scale: The lengths in which it measures them.
        trust: The GP's weight beside quasi-Newton.
        center: The point from which the caller measures steps.
    """

    has_hessian = True

    def __init__(
        self, expansion: Expansion, *, anchor: Array, x_scale: Array, trust: float, center: Array
    ) -> None:
        self.expansion = expansion
        self.x_scale = x_scale
        self.center = center
        self._trust = trust
        self._step_to_center = (center - anchor) / x_scale
        self._change_to_center = np.zeros(len(expansion.value))
        if self._step_to_center.any():
            self._change_to_center = expansion.changes(self._step_to_center, trust)[0]
        self.value = expansion.value + self._change_to_center
        self._last_table: tuple[bytes, Array] | None = None

    def _from_anchor(self, step: Array) -> Array:
        """Convert a step from the center into the expansion's own."""
        return self._step_to_center + step / self.x_scale

    def _changes(self, step: Array) -> tuple[Array, Array]:
        changes, jacobian = self.expansion.changes(self._from_anchor(step), self._trust)
        jacobian /= self.x_scale
        return changes - self._change_to_center, jacobian

    def table(self, steps: Array) -> Array:
        """Return `k x m x (1 + d)` values and gradients at `k` steps.

        Each output asks for the same steps in turn, so the last table is kept.
        """
        key = steps.tobytes()
        if self._last_table is None or self._last_table[0] != key:
            table = np.array([np.column_stack(self.means(step)) for step in steps])
            shape = (len(steps), len(self.value), 1 + len(self.x_scale))
            self._last_table = (key, table.reshape(shape))
        return self._last_table[1]

    def hessian(self, step: Array, weights: Array, x_scale: Array) -> Hessian:
        hessian = self.expansion.hessian(self._from_anchor(step), weights, self._trust)
        return hessian.scaled(x_scale / self.x_scale)

    def objective_hessian(self) -> Structured | None:
        if self.expansion.has_objective:
            return None
        return self.expansion.extra_hessian(self._trust).scaled(1 / self.x_scale)

    def hessian_product(self, step: Array, vectors: Array) -> Array:
        scaled = vectors / self.x_scale
        product = self.expansion.hessian_product(self._from_anchor(step), scaled, self._trust)
        return product / self.x_scale

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        values, jacobian = self.expansion.variances(self._from_anchor(step), outputs)
        return values, jacobian / self.x_scale

    def prior_variance(self, output: int) -> float:
        return max(float(self.expansion.prior_variances()[output]), TINY)


class _Mean(torch.autograd.Function):
    """One output's values and gradients at `k x d` points, both differentiable by autograd."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, surrogate: AnchoredSurrogate, output: int) -> Any:
        ctx.steps = X.detach().cpu().numpy() - surrogate.center
        ctx.surrogate = surrogate
        ctx.output = output
        table = surrogate.table(ctx.steps)[:, output]
        values = X.new_tensor(table[:, :1])
        gradients = X.new_tensor(table[:, 1:])
        ctx.save_for_backward(gradients)
        return values, gradients

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        by_values, by_gradients = outer
        (gradients,) = ctx.saved_tensors
        directions = by_gradients.detach().cpu().numpy()
        products = np.zeros(directions.shape)
        for i in np.flatnonzero(directions.any(axis=1)):
            vectors = np.zeros(ctx.surrogate.expansion.gradient.shape)
            vectors[ctx.output] = directions[i]
            products[i] = ctx.surrogate.hessian_product(ctx.steps[i], vectors)
        return by_values * gradients + gradients.new_tensor(products), None, None


class AnchoredPosterior(OutputPosterior):
    """The posterior of one output, given the surrogate at the anchor. A linear one has no GP."""

    def __init__(self, surrogate: AnchoredSurrogate, output: int, like: Tensor) -> None:
        self._surrogate = surrogate
        self._output = output
        self._tensor = like.new_tensor
        self._group = next((g for g in surrogate.expansion.groups if output in g.outputs), None)

    def mean(self, query: Query) -> Tensor:
        points = query.X.reshape(-1, query.X.shape[-1])
        values, gradients = _Mean.apply(points, self._surrogate, self._output)
        table = torch.cat([values, gradients], -1) if query.gradients else values
        return table.reshape(*query.X.shape[:-1], table.shape[-1]).flatten(-2)

    def covariance(self, left: Query, right: Query) -> Tensor:
        return self._gp_covariance(left, right) + self._trend_covariance(left, right)

    def _trend_covariance(self, left: Query, right: Query) -> Tensor:
        """Return `(s' G t)^2` for the steps from the anchor, with its derivatives by each step."""
        x_scale = self._surrogate.x_scale
        half_scaled = self._surrogate.expansion.trend_error(np.diag(1 / x_scale), self._output)
        metric = self._tensor(half_scaled / x_scale)
        center = self._tensor(self._surrogate.center)
        s = left.X - center
        t = right.X - center
        # The four last axes are the left point and its entry, then the right point and its entry.
        product = (s @ metric @ t.mT)[..., :, None, :, None]
        by_t = (s @ metric)[..., :, None, None, :]
        by_s = (t @ metric).mT[..., None, :, :, None]
        of_left_value = [product**2]
        if right.gradients:
            of_left_value.append(2 * product * by_t)
        blocks = [torch.cat(of_left_value, -1)]
        if left.gradients:
            of_left_gradient = [2 * product * by_s]
            if right.gradients:
                of_left_gradient.append(2 * (by_s * by_t + product * metric[:, None]))
            blocks.append(torch.cat(of_left_gradient, -1))
        return torch.cat(blocks, -3).flatten(-2).flatten(-3, -2)

    def _gp_covariance(self, left: Query, right: Query) -> Tensor:
        """Return the GP's posterior covariance: equation 2.24 of Rasmussen and Williams."""
        group = self._group
        if group is None:
            # Multiplying the means by zero gives the right shape, and keeps the graph.
            zero = (0 * self.mean(left)).unsqueeze(-1) * (0 * self.mean(right)).unsqueeze(-2)
            return _floored(zero, _LEAST_VARIANCE) if left is right else zero
        kernel, row = np.argwhere(group.outputs == self._output)[0].tolist()
        left_inputs, left_derivatives = self._kernel_inputs(group, kernel, left)
        right_inputs, right_derivatives = self._kernel_inputs(group, kernel, right)
        data = Query(self._tensor(group.mean.inputs[kernel]), gradients=True)
        ones = self._tensor(np.ones(group.columns.shape[1]))

        def prior(first: Query, second: Query) -> Tensor:
            return prior_covariance(group.kernel, ones, first, second)

        right_with_data = prior(right_inputs, data)
        left_with_data = right_with_data if left is right else prior(left_inputs, data)
        explained = left_with_data @ Solve.apply(right_with_data, group.covariance, kernel).mT
        relative = prior(left_inputs, right_inputs) - explained
        if left is right:
            relative = _floored(relative, _LEAST_RELATIVE_VARIANCE)
        covariance = relative * max(group.variance[kernel, row], _LEAST_VARIANCE)
        return _chain(_chain(covariance, right_derivatives).mT, left_derivatives).mT

    def _kernel_inputs(
        self, group: Group, kernel: int, query: Query
    ) -> tuple[Query, Tensor | None]:
        """Return the query as the kernel sees it, and the `batch x q x k x d` derivatives of that.

        This is the group's warp and stretch again, in torch, so that autograd can follow them.
        """
        tensor = self._tensor
        columns = group.columns[kernel]
        x_scale = tensor(self._surrogate.x_scale[columns])
        steps = (query.X[..., columns] - tensor(self._surrogate.center[columns])) / x_scale
        rate = tensor(group.warp.rate[kernel, 0])
        gain = tensor(group.warp.gain[kernel, 0])
        logs = (rate * steps).clamp_min(LEAST_RATIO - 1).log1p()
        warped = torch.where(rate > 0, gain * logs / torch.where(rate > 0, rate, 1.0), steps)
        directions = tensor(group.stretch.directions[kernel])
        factors = tensor(group.stretch.factors[kernel])

        def to_inputs(rows: Tensor) -> Tensor:
            stretched = rows + (rows @ directions.mT * (factors - 1)) @ directions
            return stretched * group.gamma[kernel]

        if not query.gradients:
            return Query(to_inputs(warped)), None
        selection = tensor(np.eye(query.X.shape[-1])[:, columns])
        warp_derivatives = selection * (gain * (-logs).exp() / x_scale).unsqueeze(-2)
        return Query(to_inputs(warped), gradients=True), to_inputs(warp_derivatives).mT


def _floored(covariance: Tensor, least: float) -> Tensor:
    """Add `least` to each variance, after raising a negative one to zero."""
    return covariance + torch.diag_embed(least - covariance.diagonal(dim1=-1, dim2=-2).clamp_max(0))


def _chain(rows: Tensor, derivatives: Tensor | None) -> Tensor:
    """Apply the chain rule to the gradients along the last axis."""
    if derivatives is None:
        return rows
    blocks = rows.unflatten(-1, (derivatives.shape[-3], derivatives.shape[-2] + 1))
    slopes = (blocks[..., 1:].unsqueeze(-2) @ derivatives.unsqueeze(-4)).squeeze(-2)
    return torch.cat([blocks[..., :1], slopes], -1).flatten(-2)
