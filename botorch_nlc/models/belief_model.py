"""What a BoTorch model can answer once it has a `Belief` about each of its outputs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_nlc.models.posterior import Belief, Query, independent_posterior, joint_posterior


class BeliefModel(Model):
    """Independent GPs over the values and gradients of `num_outputs` functions."""

    _supports_cache_root = False
    _dim: int

    @abstractmethod
    def belief(self, output: int, like: Tensor) -> Belief:
        """The posterior of one output, on the device of `like`."""

    def beliefs(self, outputs: Sequence[int], like: Tensor) -> list[Belief]:
        """Those of several outputs."""
        return [self.belief(i, like) for i in outputs]

    @abstractmethod
    def usual_noise(self) -> Tensor:
        """The `m` noise variances that are assumed for new values."""

    def _query(self, X: Tensor, gradients: bool) -> Query:
        if X.dim() < 2 or X.shape[-1] != self._dim:
            raise BotorchTensorDimensionError(
                f"X must have shape batch x q x {self._dim}, got {tuple(X.shape)}."
            )
        return Query(X.double(), gradients)

    def _outputs(self, indices: Sequence[int] | None, name: str) -> list[int]:
        m = self.num_outputs
        if indices is not None and not all(-m <= i < m for i in indices):
            raise IndexError(f"{name} is {indices}, but the model has {m} outputs.")
        return list(range(m)) if indices is None else [int(i) % m for i in indices]

    def moments(self, query: Query, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The `batch x outputs x entries` means of a query, and their covariance matrices."""
        beliefs = self.beliefs(outputs, query.X)
        means = torch.broadcast_tensors(*(b.mean(query) for b in beliefs))
        covariances = torch.broadcast_tensors(*(b.covariance(query, query) for b in beliefs))
        return torch.stack(means, -2), torch.stack(covariances, -3)

    def mean_jacobian(self, X: Tensor) -> Tensor:
        """The `batch x q x m x d` Jacobians of the means."""
        query = self._query(X, gradients=True)
        means = [b.mean(query) for b in self.beliefs(range(self.num_outputs), query.X)]
        return torch.stack([m.unflatten(-1, (X.shape[-2], -1))[..., 1:] for m in means], -2)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The posterior of the values at `batch x q x d` points, in float64.

        Args:
            X: The points.
            output_indices: The outputs wanted; all by default.
            observation_noise: True adds the average noise of the training values. A tensor,
                `batch x q x m`, adds those variances.
            posterior_transform: Applied to the result.
        """
        outputs = self._outputs(output_indices, "output_indices")
        means, covariances = self.moments(self._query(X, gradients=False), outputs)
        if observation_noise is True:
            observation_noise = self.usual_noise()[None, outputs].to(means)
        if isinstance(observation_noise, Tensor):
            if observation_noise.shape[-1] not in (1, len(outputs)):
                observation_noise = observation_noise[..., outputs]
            noise = observation_noise + means.new_zeros(X.shape[-2], len(outputs))
            covariances = covariances + torch.diag_embed(noise.mT)
        posterior = independent_posterior(means, covariances)
        if posterior_transform is None:
            return posterior
        if isinstance(posterior_transform, torch.nn.Module) and any(
            t.is_floating_point() and t.dtype != torch.double for t in posterior_transform.buffers()
        ):
            posterior_transform = copy.deepcopy(posterior_transform).double()
        return posterior_transform(posterior=posterior, X=X)

    def gradient_posterior(self, X: Tensor, *, output_index: int = 0) -> GPyTorchPosterior:
        """The joint posterior of one output's gradients, `batch x q x d`, in the data's units."""
        outputs = self._outputs([output_index], "output_index")
        means, covariances = self.moments(self._query(X, gradients=True), outputs)
        kept = torch.arange(means.shape[-1], device=X.device) % (X.shape[-1] + 1) > 0
        covariance = covariances[..., 0, kept, :][..., kept]
        return joint_posterior(means[..., 0, kept], covariance, X.shape[-1])
