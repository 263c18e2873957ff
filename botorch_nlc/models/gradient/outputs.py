"""One output of a `GradientGP`, by the structured solver or by a dense one for any kernel."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.gp.covariance import require_factorizable
from botorch_nlc.gp.likelihood import Hyperparameters, KernelConfig, Observations, Process
from botorch_nlc.models.gradient.modules import covariance
from botorch_nlc.models.posterior import OutputPosterior, ProcessPosterior, Query, Solve


class Output(OutputPosterior):
    """A posterior whose mean is the prior's plus `cross(query) @ weigh(data - prior mean)`."""

    nugget: float

    @abstractmethod
    def prior_variance(self, X: Tensor) -> Tensor:
        """That of each value and gradient, broadcastable to `batch x q x (d + 1)`."""

    @abstractmethod
    def cross(self, query: Query) -> Tensor:
        """The covariance of a query with the data, in the scaling of `weigh`."""

    @abstractmethod
    def weigh(self, residuals: Tensor) -> Tensor:
        """The weights that explain `batch x n x (d + 1)` residuals."""

    def regularized(self, X: Tensor, noise: Tensor) -> Tensor:
        """The noise variances of observations at `X`, with the nugget."""
        return noise + self.nugget * (self.prior_variance(X) + noise)


class StructuredOutput(ProcessPosterior, Output):
    """A `Process` with a constant mean."""

    def __init__(self, process: Process, like: Tensor) -> None:
        super().__init__(process, like)
        self.process, self.nugget = process, process.nugget.value

    def prior_variance(self, X: Tensor) -> Tensor:
        return X.new_tensor([1.0, *self.process.hyper.gamma]) ** 2 * self.process.variance

    def cross(self, query: Query) -> Tensor:
        return self._prior(query, None)

    def weigh(self, residuals: Tensor) -> Tensor:
        return Solve.apply(residuals.flatten(-2) / self._units, self.process.covariance, 0)


def hyperparameters(row: Array, config: KernelConfig) -> Hyperparameters:
    """Read `d` length scales, the variance, the mean and two noise variances."""
    lengthscale, (variance, mean, value_noise, gradient_noise) = row[:-4], row[-4:]
    gamma = config.kernel.gamma_times_lengthscale / lengthscale
    return Hyperparameters(gamma, variance, mean, (value_noise, gradient_noise))


class StructuredEvidence(torch.autograd.Function):
    """The log marginal likelihood for a row of `hyperparameters`, with its closed-form gradient."""

    @staticmethod
    def forward(ctx: Any, row: Tensor, data: Observations, config: KernelConfig) -> Tensor:
        values = row.detach().cpu().numpy()
        try:
            with np.errstate(all="ignore"):
                likelihood = Process(data, config, hyperparameters(values, config))
        except np.linalg.LinAlgError as error:
            raise NotPSDError(str(error)) from error
        ctx.values, ctx.likelihood = values, likelihood
        return row.new_tensor(-likelihood.loss)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        likelihood = ctx.likelihood
        with np.errstate(all="ignore"):
            by_log = likelihood.gradient()
            gradient = np.concatenate([by_log.gamma, [-by_log.variance, 0.0], -by_log.noise])
            gradient /= np.where(ctx.values > 0, ctx.values, 1.0)
            gradient[-3] = likelihood.weights[:, 0].sum() / likelihood.variance
        return outer[0] * outer[0].new_tensor(gradient), None, None


class DenseFactor:
    """The Cholesky factor of any covariance of the data, with the paper's preconditioning.

    The nugget is that of `gp.likelihood.Nugget`. Everything is differentiable.

    Args:
        prior: The prior covariance of all `n (d + 1)` entries.
        noise: Their noise variances, `n x (d + 1)`.
        observed: Which of them are present, `n x (d + 1)`.
        max_condition: The bound on the condition number.
    """

    def __init__(
        self, prior: Tensor, noise: Tensor, observed: Tensor, max_condition: float
    ) -> None:
        variance, noise = prior.diagonal().clamp_min(TINY), noise.flatten()
        root = variance.sqrt()
        self.nugget = (prior / root / root[:, None]).abs().sum(-1).max() / (max_condition - 1)
        self._kept = kept = observed.flatten().nonzero()[:, 0]
        self._scale = (variance + noise).sqrt()[kept]
        matrix = (prior + torch.diag(noise + self.nugget * (variance + noise)))[kept][:, kept]
        self._factor, failed = torch.linalg.cholesky_ex(matrix / self._scale / self._scale[:, None])
        if failed:
            raise NotPSDError(
                "The covariance is not positive definite in float64; lower max_condition."
            )

    def whiten(self, rows: Tensor) -> Tensor:
        """Decorrelate the observed entries along the last axis."""
        rows = rows[..., self._kept] / self._scale
        flat = rows.reshape(-1, len(self._kept))
        return torch.linalg.solve_triangular(self._factor, flat.mT, upper=False).mT.reshape_as(rows)

    def log_prob(self, residual: Tensor) -> Tensor:
        """The log density of `n x (d + 1)` differences from the prior mean."""
        misfit = self.whiten(residual.flatten()).square().sum()
        half_logdet = (self._factor.diagonal().log() + self._scale.log()).sum()
        return -(misfit + len(self._kept) * math.log(2 * math.pi)) / 2 - half_logdet


class DenseOutput(Output):
    """The posterior under any unbatched kernel and mean, given `n x (d + 1)` data `y` at `X`."""

    def __init__(
        self, kernel: Kernel, mean: Mean, X: Tensor, y: Tensor, noise: Tensor, max_condition: float
    ) -> None:
        require_factorizable(y.numel())
        self._kernel, self._mean, self._data = kernel, mean, Query(X, gradients=True)
        prior = covariance(kernel, self._data, self._data)
        self._factor = DenseFactor(prior, noise, ~y.isnan(), max_condition)
        self.nugget, self._weights = float(self._factor.nugget), self.weigh(y - mean(X))

    def prior_variance(self, X: Tensor) -> Tensor:
        each = Query(X.unsqueeze(-2), gradients=True)
        return covariance(self._kernel, each, each).diagonal(dim1=-1, dim2=-2)

    def cross(self, query: Query) -> Tensor:
        return self._factor.whiten(covariance(self._kernel, query, self._data))

    def weigh(self, residuals: Tensor) -> Tensor:
        return self._factor.whiten(residuals.flatten(-2))

    def mean(self, query: Query) -> Tensor:
        prior = self._mean(query.X)
        prior = prior.flatten(-2) if query.gradients else prior[..., 0]
        return prior + self.cross(query) @ self._weights

    def covariance(self, left: Query, right: Query) -> Tensor:
        second = self.cross(right)
        first = second if left is right else self.cross(left)
        return covariance(self._kernel, left, right) - first @ second.mT
