"""The GPyTorch kernel, mean and likelihood of a `GradientGP`, and what it asks of a user's.

BoTorch expects `train_targets` to hold values alone. So the gradients travel with the prior at the
training points, and the likelihood turns it into a marginal whose `log_prob` counts them too.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NoReturn

import gpytorch
import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from gpytorch.constraints import Positive
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, ProductKernel, ScaleKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import LinearMeanGrad, Mean
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor
from torch.nn import Module, Parameter

from botorch_nlc._arrays import TINY
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.models.posterior import Query, Unfloored, prior_covariance


class Logarithmic(Positive):
    """The raw parameter is a logarithm, so that a step of training suits any units."""

    def __init__(self) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)


class StationaryKernelGrad(Kernel):
    """One of the kernels in `kernels.py`, laid out as GPyTorch's `RBFKernelGrad` is."""

    has_lengthscale = True

    def __init__(self, name: str, dim: int, batch_shape: torch.Size) -> None:
        super().__init__(dim, batch_shape, lengthscale_constraint=Logarithmic())
        self.shape = kernel_named(name)

    def between(self, left: Query, right: Query) -> Tensor:
        """The covariance of two queries."""
        gamma = self.shape.gamma_times_lengthscale / self.lengthscale.unsqueeze(-2)
        return prior_covariance(self.shape, gamma, left, right)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance of values and gradients, interleaved by point."""
        covariance = self.between(Query(x1, True), Query(x2, True))
        return covariance.diagonal(dim1=-1, dim2=-2) if diag else covariance

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """A value and its gradient."""
        return x1.shape[-1] + 1


class ScaledConstantMeanGrad(Mean):
    """`ConstantMeanGrad` whose parameter is a change since the last assignment, in `unit`s."""

    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__()
        self.batch_shape = batch_shape
        self.raw_change = Parameter(torch.zeros(*batch_shape, 1))
        self.register_buffer("level", torch.zeros(*batch_shape, 1))
        self.register_buffer("unit", torch.ones(*batch_shape, 1))

    @property
    def constant(self) -> Tensor:
        """`batch x 1`."""
        return self.level + self.unit * self.raw_change

    @constant.setter
    def constant(self, value: Tensor | float) -> None:
        with torch.no_grad():
            self.level.copy_(torch.as_tensor(value, dtype=torch.double))
            self.raw_change.zero_()

    def forward(self, x: Tensor) -> Tensor:
        """`batch x n x (d + 1)`: the constant, and a gradient of zero."""
        values = self.constant.unsqueeze(-1) + x.new_zeros(*x.shape[:-1], 1)
        return torch.nn.functional.pad(values, (0, x.shape[-1]))


def own_kernel(name: str, dim: int, batch_shape: torch.Size) -> ScaleKernel:
    """The default `covar_module`."""
    base = StationaryKernelGrad(name, dim, batch_shape)
    return ScaleKernel(base, outputscale_constraint=Logarithmic(), batch_shape=batch_shape)


def is_own(kernel: Kernel) -> bool:
    """Whether this is a kernel that `own_kernel` makes."""
    return type(kernel) is ScaleKernel and type(kernel.base_kernel) is StationaryKernelGrad


def describe(kernel: Kernel) -> str:
    """A name for the kind of a kernel."""
    if is_own(kernel):
        return kernel.base_kernel.shape.name
    return " ".join(type(part).__name__ for part in kernel.modules() if isinstance(part, Kernel))


def covariance(kernel: Kernel, left: Query, right: Query) -> Tensor:
    """The prior covariance of two queries under any `*Grad` kernel."""
    if is_own(kernel):
        return kernel.outputscale[..., None, None] * kernel.base_kernel.between(left, right)
    first, second = left.X, right.X
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    rows, columns, width = first.shape[-2], second.shape[-2], first.shape[-1] + 1
    if first is not second and rows == columns:
        # GPyTorch symmetrizes the result for equal points, which spoils its derivative.
        second = torch.cat([second, second[..., :1, :]], -2)
    if rows and columns and batch.numel():
        whole = kernel(*(x.expand(*batch, -1, -1).contiguous() for x in (first, second))).to_dense()
    else:
        whole = first.new_zeros(*batch, rows * width, columns * width)
    down, across = (1 if query.gradients else width for query in (left, right))
    return whole[..., ::down, : columns * width : across]


def _batch_shape(part: Module) -> torch.Size:
    """That of a module's own tensors, not of its children's."""
    if isinstance(part, LinearMeanGrad):
        return part.weights.shape[:-2]
    if isinstance(part, Kernel):
        return part._batch_shape
    return torch.Size(vars(part).get("batch_shape", ()))


def keep_outputs(module: Module, outputs: list[int]) -> None:
    """Cut a module's batch down to some outputs, in place. A single one leaves no batch."""
    index = outputs if len(outputs) > 1 else outputs[0]
    for part in module.modules():
        size = _batch_shape(part)
        if not size or not isinstance(part, Kernel | Mean):
            continue
        rows = index if size[0] > 1 else 0
        for name, value in (*part.named_parameters("", False), *part.named_buffers("", False)):
            if value.shape[:1] == size:
                kept = value.detach()[rows].clone()
                trained = isinstance(value, Parameter)
                setattr(part, name, Parameter(kept, value.requires_grad) if trained else kept)
        part.batch_shape = torch.empty(size)[rows].shape


def frozen(module: Module, output: int) -> Any:
    """A float64 copy for one output, which no later training changes."""
    module = copy.deepcopy(module)
    keep_outputs(module, [output])
    return module.double().requires_grad_(False).eval()


def _require_batch(module: Module, name: str, outputs: int) -> None:
    for shape in map(_batch_shape, module.modules()):
        if shape and (shape != (outputs,) or outputs == 1):
            either = f"empty, or ({outputs},) with one entry for each output"
            raise UnsupportedError(
                f"The batch_shape of {name} must be {either if outputs > 1 else 'empty'}, "
                f"got {tuple(shape)}."
            )


def check_kernel(kernel: object, X: Tensor, outputs: int) -> None:
    """Refuse a `covar_module` that is not a covariance of values and gradients at `X`."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"covar_module must be a GPyTorch Kernel, got {kernel!r}.")
    _require_batch(kernel, "covar_module", outputs)
    for part in filter(lambda part: isinstance(part, Kernel), kernel.modules()):
        name, dim = type(part).__name__, X.shape[-1]
        if isinstance(part, ProductKernel) or part.active_dims is not None:
            raise UnsupportedError(
                "covar_module cannot hold a product of kernels or active_dims: GPyTorch applies "
                "neither to the gradients correctly."
            )
        is_leaf = not any(isinstance(child, Kernel) for child in list(part.modules())[1:])
        if (is_leaf or part is kernel) and part.num_outputs_per_input(X, X) != dim + 1:
            raise UnsupportedError(
                f"covar_module must cover a value and its gradient, as RBFKernelGrad does; {name} "
                "does not."
            )
        if part.ard_num_dims not in (None, dim):
            raise ValueError(f"covar_module has ard_num_dims={part.ard_num_dims}, but d is {dim}.")


def check_mean(mean: object, X: Tensor, outputs: int) -> None:
    """Refuse a `mean_module` that does not give values and gradients at `X`."""
    if not isinstance(mean, Mean):
        raise TypeError(f"mean_module must be a GPyTorch Mean, got {mean!r}.")
    _require_batch(mean, "mean_module", outputs)
    shape = frozen(mean, 0).to(X)(X).shape
    if shape != (len(X), X.shape[-1] + 1):
        raise UnsupportedError(
            "mean_module must give n x (d + 1) values and gradients, as ConstantMeanGrad does; "
            f"{type(mean).__name__} gives {tuple(shape)}."
        )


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


class NoiseCovariance(gpytorch.Module):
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

    noise_covar: NoiseCovariance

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
