"""The GPyTorch likelihood of a `GradientGP`, and the distributions that training passes to it.

BoTorch expects `train_targets` to hold values alone. So the gradients travel with the prior at the
training points, and the likelihood turns it into a marginal whose `log_prob` counts them too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor
from torch.nn import Parameter

from botorch_nlc._arrays import TINY
from botorch_nlc.models.posterior import Unfloored


class TrainingPrior(Unfloored):
    """The prior of the values at the training points.

    Attributes:
        evidence: Maps those values to their log marginal likelihood, jointly with the gradients.
        noise: The noise variance of each.
    """

    evidence: Callable[[Tensor], Tensor]
    noise: Tensor

    def log_prob(self, value: Tensor) -> Tensor:
        if not hasattr(self, "evidence"):  # Some other likelihood has rebuilt the distribution.
            raise UnsupportedError("Only model.likelihood counts the gradients of a GradientGP.")
        return super().log_prob(value)


class TrainingMarginal(Unfloored):
    """The noisy training values. `log_prob` is their joint density with the training gradients."""

    def __init__(self, prior: TrainingPrior) -> None:
        super().__init__(prior.mean, prior.lazy_covariance_matrix + DiagLinearOperator(prior.noise))
        self._evidence = prior.evidence

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape != self.mean.shape:
            raise BotorchTensorDimensionError(
                f"The targets must have the shape of model.train_targets, {tuple(self.mean.shape)},"
                f" got {tuple(value.shape)}. The model adds its gradients to them."
            )
        return self._evidence(value.double())

    @property
    def lazy_covariance_matrix(self) -> NoReturn:
        """Refused: whatever is derived from it would silently leave out the gradients."""
        raise UnsupportedError(
            "This works from the covariance of the training values alone, as loo_cv and "
            "LeaveOneOutPseudoLikelihood do, and would ignore the gradients of a GradientGP. To "
            "leave a point out, build a model without it and load this one's state_dict."
        )


class Noise(Module):
    """The noise variances of `m` outputs, beyond those that are known for each observation.

    Args:
        known: `m` average known variances of the values.
        inferred: Whether training changes the variance of the values, and that of the gradients.
    """

    level: Tensor

    def __init__(self, known: Tensor, inferred: tuple[bool, bool]) -> None:
        super().__init__()
        self.known, self.inferred = known, inferred
        self.register_buffer("level", known.new_zeros(len(known), 2))
        self.raw_change = Parameter(torch.zeros_like(self.level), requires_grad=any(inferred))

    @property
    def added(self) -> Tensor:
        """`m x 2` variances, of values and of gradients."""
        return self.level * (self.raw_change * self.level.new_tensor(self.inferred)).exp()

    @added.setter
    def added(self, value: Tensor) -> None:
        with torch.no_grad():
            self.level.copy_(value)
            self.raw_change.zero_()

    @property
    def noise(self) -> Tensor:
        """The whole variance of a new value: `m x 1`, or `1` for one output."""
        return (self.known + self.added[:, 0]).unsqueeze(-1).squeeze(0)

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        extra = torch.as_tensor(value, dtype=torch.double).reshape(-1).to(self.known) - self.known
        if not (extra >= 0).all():
            raise ValueError(f"noise must be at least the known {self.known.tolist()}.")
        self.added = torch.stack([extra, self.added[:, 1]], -1)

    def keep_outputs(self, outputs: list[int]) -> None:
        """Drop the other outputs."""
        self.known, self.level = self.known[outputs], self.level[outputs]
        self.raw_change = Parameter(self.raw_change[outputs], self.raw_change.requires_grad)

    def forward(self, *params: Any, shape: torch.Size, noise: Tensor | None = None) -> Any:
        """The noise of values laid out as `m x q` in training, and as `q x m` in evaluation."""
        if noise is None:
            noise, m = self.noise.clamp_min(TINY), len(self.known)
            if m > 1 and shape[-1] == m and not (self.training and shape[-2:-1] == (m,)):
                noise = noise[:, 0]
        return DiagLinearOperator(noise.expand(shape))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}raw_noise" in state:  # Format 1 held a placeholder here.
            for key in [key for key in state if key.startswith(f"{prefix}raw_noise")]:
                del state[key]
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *args)


class GradientLikelihood(_GaussianLikelihoodBase):
    """Adds to a distribution of values the noise that `posterior(observation_noise=True)` does."""

    noise_covar: Noise

    @property
    def noise(self) -> Tensor:
        """The variance of a new value: `m x 1`, or `1` for one output."""
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_covar.noise = value

    def expected_log_prob(
        self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> NoReturn:
        """Refused: it serves variational objectives, which would leave out the gradients."""
        raise UnsupportedError("A GradientGP is exact; use ExactMarginalLogLikelihood.")

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, noise: Tensor | None = None
    ) -> MultivariateNormal:
        """The distribution of noisy values; `noise`, shaped like the mean, replaces the model's."""
        mean = function_dist.mean
        if isinstance(function_dist, TrainingPrior):
            if noise is not None:
                raise UnsupportedError("Give the noise of the training data as train_Yvar.")
            return TrainingMarginal(function_dist)
        covariance: LinearOperator = function_dist.lazy_covariance_matrix
        if not isinstance(function_dist, MultitaskMultivariateNormal):
            noise = (self.noise if noise is None else noise).expand(mean.shape)
            return Unfloored(mean, covariance + DiagLinearOperator(noise))
        noise = (self.noise.flatten() if noise is None else noise).expand(mean.shape)
        interleaved = function_dist._interleaved
        diagonal = DiagLinearOperator((noise if interleaved else noise.mT).flatten(-2))
        return type(function_dist)(mean, covariance + diagonal, interleaved=interleaved)
