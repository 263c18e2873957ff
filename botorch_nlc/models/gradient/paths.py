"""Sample paths of a `GradientGP`, for `draw_matheron_paths` and so for Thompson sampling.

A posterior path is the posterior mean plus the error with which the model would predict a prior
path of mean zero, given that path's noisy values and gradients at the training points.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from gpytorch import kernels
from scipy import stats
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.models.base import GradientModel
from botorch_nlc.models.gradient.model import GradientGP
from botorch_nlc.models.gradient.modules import StationaryKernelGrad, frozen
from botorch_nlc.models.gradient.outputs import Output
from botorch_nlc.models.posterior import Query

# Each kernel is a mixture of Gaussian ones. These are the laws of the inverse squared length scale.
_MIXTURES = {"rbf": None, "matern52": stats.invgamma(2.5, scale=2.5), "rq": stats.expon()}
_STOCK = {kernels.RBFKernelGrad: "rbf", kernels.Matern52KernelGrad: "matern52"}
_RAREST = 1e-12


def _with_tail(law: Any, count: int) -> tuple[Array, Array]:
    """Draws, half of them from the far tail, and their importance weights.

    Gradients pin the low frequencies down, so that the posterior's variance lies in the rare ones.
    """
    strata = (torch.randperm(count) + 1 - torch.rand(count, dtype=torch.double)).numpy() / count
    chance = np.where(strata <= 0.5, 2 * strata, _RAREST ** (2 * strata - 1))
    return law.isf(chance), 2 / (1 - (chance >= _RAREST) / (chance * np.log(_RAREST)))


def _spectrum(kernel: kernels.Kernel, dim: int, count: int) -> tuple[Tensor, Tensor]:
    """Random `k x d` frequencies of an unbatched kernel, and the variance that each carries."""
    if type(kernel) is kernels.ScaleKernel:
        frequencies, variances = _spectrum(kernel.base_kernel, dim, count)
        return frequencies, variances * kernel.outputscale
    if type(kernel) is kernels.AdditiveKernel:
        parts = [_spectrum(part, dim, count) for part in kernel.kernels]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    name = kernel.shape.name if type(kernel) is StationaryKernelGrad else _STOCK.get(type(kernel))
    if name is None:
        raise UnsupportedError(
            f"Paths need the kernel's spectrum, which is not known for {type(kernel).__name__}. "
            "Sample from the posterior at a set of points, as MaxPosteriorSampling does."
        )
    squares, weights = _with_tail(stats.chi2(dim), count)
    if _MIXTURES[name] is not None:
        scales, more = _with_tail(_MIXTURES[name], count)
        squares, weights = squares * scales, weights * more
    length = kernel.lengthscale
    directions = torch.nn.functional.normalize(torch.randn(count, dim, dtype=torch.double))
    frequencies = directions.to(length) * length.new_tensor(squares).sqrt()[:, None] / length
    return frequencies, length.new_tensor(weights / weights.sum())


class _Waves:
    """KernelConfig paths of one output with a mean of zero: sums of random Fourier features."""

    def __init__(
        self, kernel: kernels.Kernel, origin: Tensor, shape: torch.Size, count: int
    ) -> None:
        self._origin = origin
        self._frequencies, variances = _spectrum(kernel, len(origin), count)
        draws = torch.randn(2, *shape, len(variances), 1, dtype=torch.double).to(origin)
        self._cos, self._sin = draws * variances.sqrt()[:, None]

    def __call__(self, X: Tensor) -> Tensor:
        phase = (X - self._origin) @ self._frequencies.mT
        return (phase.cos() @ self._cos + phase.sin() @ self._sin)[..., 0]

    def observe(self, X: Tensor) -> Tensor:
        """The values and gradients at `n x d` points, `shape x n x (d + 1)`."""
        slopes = []
        for phase in (X - self._origin) @ self._frequencies.mT:
            rates = phase.cos() * self._sin[..., 0] - phase.sin() * self._cos[..., 0]
            slopes.append(rates @ self._frequencies)
        return torch.cat([self(X).unsqueeze(-1), torch.stack(slopes, -2)], -1)


class _Prior:
    def __init__(self, waves: _Waves, mean: Callable[[Tensor], Tensor]) -> None:
        self.waves, self._mean = waves, mean

    def __call__(self, X: Tensor) -> Tensor:
        return self._mean(X)[..., 0] + self.waves(X)


class _Posterior:
    def __init__(self, waves: _Waves, output: Output, X: Tensor, noise: Tensor) -> None:
        seen = waves.observe(X)
        seen = seen + torch.randn_like(seen) * output.regularized(X, noise).sqrt()
        self._waves, self._output, self._weights = waves, output, output.weigh(seen).unsqueeze(-1)

    def __call__(self, X: Tensor) -> Tensor:
        explained = (self._output.cross(Query(X)) @ self._weights)[..., 0]
        return self._output.mean(Query(X)) + (self._waves(X) - explained)


class Paths(SamplePath):
    """Maps `q x d` points to `sample_shape x q`, or `sample_shape x m x q`, as stock paths do."""

    def __init__(self, outputs: Sequence[Any]) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate in float64. Batch axes of `x` broadcast with those of the result."""
        x, m = x.double(), len(self.outputs)
        if m == 1:
            return self.outputs[0](x)
        each = x.expand(*x.shape[:-3], m, -1, -1).unbind(-3)
        return torch.stack([path(X) for path, X in zip(self.outputs, each, strict=True)], -2)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Has no effect: the model is no ensemble."""


@DrawKernelFeaturePaths.register(GradientGP)
def _prior_paths(
    model: GradientGP, sample_shape: torch.Size, num_features: int = 2048, **others: Any
) -> Paths:
    if others:
        raise UnsupportedError(f"The paths of a GradientGP take num_features, not {list(others)}.")
    origin, count = model.conditioned_outputs()[0][0], max(num_features // 2, 1)
    paths = []
    for i in range(model.num_outputs):
        waves = _Waves(frozen(model.covar_module, i), origin, torch.Size(sample_shape), count)
        paths.append(_Prior(waves, frozen(model.mean_module, i)))
    return Paths(paths)


@DrawMatheronPaths.register(GradientGP)
def _posterior_paths(
    model: GradientGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> Paths:
    prior = prior_sampler(model=model, sample_shape=sample_shape)
    if update_strategy is not gaussian_update or not isinstance(prior, Paths):
        raise UnsupportedError(
            "Another prior_sampler or update_strategy would ignore the gradients of a GradientGP."
        )
    X, noise, outputs = model.conditioned_outputs()
    return Paths(
        [_Posterior(prior.outputs[i].waves, o, X, noise[:, i]) for i, o in enumerate(outputs)]
    )


@DrawKernelFeaturePaths.register(GradientModel)
@DrawMatheronPaths.register(GradientModel)
@GaussianUpdate.register(GradientModel, object)
def _refuse(model: GradientModel, *args: Any, **kwargs: Any) -> NoReturn:
    raise UnsupportedError(
        f"This would ignore the gradients of a {type(model).__name__}. For paths, use "
        "draw_matheron_paths on a GradientGP."
    )
