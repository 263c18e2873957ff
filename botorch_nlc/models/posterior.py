"""Joint posteriors of values and gradients in torch: batched, and differentiable in `X`.

Throughout, `q` points give `q` entries, or `q (d + 1)` interleaved ones with `gradients`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, LinearOperator
from torch import Tensor

from botorch_nlc._arrays import EPS, TINY, Mask
from botorch_nlc.gp.covariance import Covariance
from botorch_nlc.gp.kernels import Kernel
from botorch_nlc.gp.likelihood import Process

_ATTEMPTS = 32  # Tenfold rises of the jitter, from one rounding error to far more than enough.


class Query(NamedTuple):
    """`batch x q x d` points, and whether gradients are wanted beside the values."""

    X: Tensor
    gradients: bool = False


def prior_covariance(kernel: Kernel, gamma: Tensor, left: Query, right: Query) -> Tensor:
    """The covariance between two queries under a unit variance, in the units of `X`."""
    u = (left.X.unsqueeze(-2) - right.X.unsqueeze(-3)) * gamma
    k = kernel.profile(u.square().sum(-1, keepdim=True) / 2, torch)
    v = u * gamma
    blocks = (torch.cat([k.k0, k.k1 * v], -1) if right.gradients else k.k0).unsqueeze(-2)
    if left.gradients:
        below = (-k.k1 * v).unsqueeze(-1)
        if right.gradients:
            outer = (k.k2 * v).unsqueeze(-1) * v.unsqueeze(-2)
            below = torch.cat([below, torch.diag_embed(k.k1 * gamma**2) - outer], -1)
        blocks = torch.cat([blocks, below], -2)
    return blocks.transpose(-2, -3).flatten(-2, -1).flatten(-3, -2)


class Solve(torch.autograd.Function):
    """Multiplication by one kernel's symmetric `A^-1`, which is its own backward pass."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, covariance: Covariance, kernel: int) -> Tensor:
        ctx.where, (_, n, k) = (covariance, kernel), covariance.points.z.shape
        if not rows.numel():
            return rows.clone()
        stack = rows.detach().cpu().numpy().reshape(1, -1, n, k + 1)
        solved = covariance.solve(stack, slice(kernel, kernel + 1))
        return rows.new_tensor(solved).reshape(rows.shape)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        return Solve.apply(outer[0], *ctx.where), None, None


class OutputPosterior(ABC):
    """A Gaussian process over one output and its gradient."""

    @abstractmethod
    def mean(self, query: Query) -> Tensor:
        """The mean vector."""

    @abstractmethod
    def covariance(self, left: Query, right: Query) -> Tensor:
        """The covariance between two queries."""


class ProcessPosterior(OutputPosterior):
    """The posterior of a process, which is constant along all variables but those `seen`."""

    def __init__(self, process: Process, like: Tensor, seen: Mask | None = None) -> None:
        n, k = process.data.x.shape
        seen = np.ones(k, dtype=bool) if seen is None else seen
        table = np.zeros((n + 1, len(seen)))
        table[:, seen] = np.vstack([process.hyper.gamma, process.data.x])
        self._process, self._tensor = process, like.new_tensor
        self._gamma, self._data = self._tensor(table[0]), Query(self._tensor(table[1:]), True)
        self._units = self._tensor([1.0, *process.hyper.gamma]).repeat(n)
        self._entries = slice(None) if seen.all() else np.tile(np.append(True, seen), n)

    def _prior(self, left: Query, right: Query | None) -> Tensor:
        """The prior covariance of two queries, or of one with the preconditioned data."""
        kernel = self._process.config.kernel
        if right is None:
            cross = prior_covariance(kernel, self._gamma, left, self._data)
            return cross[..., self._entries] / self._units
        return prior_covariance(kernel, self._gamma, left, right)

    def mean(self, query: Query) -> Tensor:
        prior = self._tensor([self._process.mean] + [0.0] * query.X.shape[-1] * query.gradients)
        weights = self._tensor(self._process.weights).reshape(-1)
        return prior.repeat(query.X.shape[-2]) + self._prior(query, None) @ weights

    def covariance(self, left: Query, right: Query) -> Tensor:
        second = self._prior(right, None)
        first = second if left is right else self._prior(left, None)
        explained = first @ Solve.apply(second, self._process.covariance, 0).mT
        return self._process.variance * (self._prior(left, right) - explained)


class ConditionedPosterior(OutputPosterior):
    """Another posterior, given more observations, which may be batched and may carry autograd."""

    def __init__(self, parent: OutputPosterior, query: Query, y: Tensor, noise: Tensor) -> None:
        self._parent, self._query = parent, query
        missing = y.isnan()
        self._present = (~missing).to(y) if missing.any() else y.new_ones(y.shape[-1])
        both = self._present.unsqueeze(-1) * self._present.unsqueeze(-2)
        diagonal = torch.diag_embed(noise * self._present + (1 - self._present))
        self._factor = torch.linalg.cholesky(parent.covariance(query, query) * both + diagonal)
        self._residual = self._whiten((y.nan_to_num() - parent.mean(query)).unsqueeze(-1))

    def _whiten(self, columns: Tensor) -> Tensor:
        present = columns * self._present.unsqueeze(-1)
        return torch.linalg.solve_triangular(self._factor, present, upper=False)

    def _with_data(self, query: Query) -> Tensor:
        return self._whiten(self._parent.covariance(query, self._query).mT)

    def mean(self, query: Query) -> Tensor:
        return self._parent.mean(query) + (self._with_data(query) * self._residual).sum(-2)

    def covariance(self, left: Query, right: Query) -> Tensor:
        second = self._with_data(right)
        first = second if left is right else self._with_data(left)
        return self._parent.covariance(left, right) - first.mT @ second


class ExactPosterior(GPyTorchPosterior):
    """A Gaussian posterior whose variance is not raised to GPyTorch's floor of 1e-10."""

    def __init__(self, distribution: MultivariateNormal, variance: Tensor) -> None:
        super().__init__(distribution)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        """The marginal variances."""
        return self._variance


class _Blocks(BlockDiagLinearOperator):
    """The parent slices as if its blocks were interleaved, which misleads `ModelListGP`."""

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index)):
            return super()._getitem(row_index, col_index, *batch_indices)
        return DenseLinearOperator(self.to_dense())._getitem(row_index, col_index, *batch_indices)


class Unfloored(MultivariateNormal):
    """A normal distribution whose variance is not raised to GPyTorch's floor of 1e-10."""

    @property
    def variance(self) -> Tensor:
        """The marginal variances."""
        return self._covar.diagonal(dim1=-1, dim2=-2).expand(self.loc.shape).contiguous()


class _Multitask(MultitaskMultivariateNormal, Unfloored):
    """The same for several outputs."""

    def log_prob(self, value: Tensor) -> Tensor:
        """Of `q x m` values. The parent scrambles them unless the outputs are interleaved."""
        value = value.expand(*value.shape[:-2], *self.event_shape)
        return Unfloored.log_prob(self, (value if self._interleaved else value.mT).flatten(-2))


class _Normal(Unfloored):
    """A conditioned `SingleTaskGP` may gain a batch axis, which `ModelListGP` adds to us too."""

    def unsqueeze(self, dim: int) -> MultivariateNormal:
        return super().unsqueeze(min(dim, len(self.batch_shape)))


def _symmetric(covariance: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Undo the rounding errors that break symmetry or make a variance negative."""
    diagonal = covariance.diagonal(dim1=-1, dim2=-2)
    covariance = (covariance + covariance.mT) / 2 - torch.diag_embed(diagonal.clamp_max(0))
    batch = torch.broadcast_shapes(covariance.shape[:-2], mean.shape[:-1])
    return covariance.expand(*batch, -1, -1), mean.expand(*batch, -1)


def _definite(covariance: Tensor) -> Tensor:
    """Raise the diagonal by the least fraction that lets a Cholesky factorization succeed.

    Sampling would otherwise add GPyTorch's jitter of 1e-8, whatever the units of the output.
    """
    if covariance.shape[-1] < 2 or not covariance.numel():
        return covariance
    with torch.no_grad():
        diagonal = covariance.diagonal(dim1=-1, dim2=-2)
        size = diagonal + EPS * diagonal.amax(-1, keepdim=True) + TINY / EPS
        jitter = torch.full_like(size[..., :1], 4 * EPS)
        for _ in range(_ATTEMPTS):
            failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter * size))[1] > 0
            if not failed.any():
                break
            jitter[failed] *= 10
    return covariance + torch.diag_embed(2 * jitter * size)  # With room for rounding downstream.


def independent_posterior(means: Tensor, covariances: Tensor) -> ExactPosterior:
    """Join `batch x m x q` means and `batch x m x q x q` covariances into `q x m` outputs."""
    covariances, means = _symmetric(covariances, means)
    variance = covariances.diagonal(dim1=-1, dim2=-2).mT
    covariances = _definite(covariances)
    if means.shape[-2] == 1:
        single = _Normal(means[..., 0, :], DenseLinearOperator(covariances[..., 0, :, :]))
        return ExactPosterior(single, variance)
    blocks = _Blocks(DenseLinearOperator(covariances))
    return ExactPosterior(_Multitask(means.mT, blocks, interleaved=False), variance)


def joint_posterior(mean: Tensor, covariance: Tensor, outputs: int) -> ExactPosterior:
    """Read a vector that is interleaved by point as `q x outputs` correlated outputs."""
    covariance, mean = _symmetric(covariance, mean)
    shape = mean.shape[-1] // outputs, outputs
    variance = covariance.diagonal(dim1=-1, dim2=-2).unflatten(-1, shape)
    distribution = _Multitask(mean.unflatten(-1, shape), DenseLinearOperator(_definite(covariance)))
    return ExactPosterior(distribution, variance)
