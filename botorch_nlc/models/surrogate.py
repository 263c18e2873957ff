"""A model's means and variances at single points, with derivatives, as NumPy arrays.

This is what the inner optimizer evaluates. Any BoTorch model answers through autograd. A model
answers faster by having either of these methods:

- `surrogate(center)`, which returns a `Surrogate`, or None where it has no closed forms;
- `mean_jacobian(X)`, which maps `b x q x d` points to `b x q x m x d`, differentiably.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model, ModelList
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from torch import Tensor

from botorch_nlc._arrays import TINY, Array, Indices, Mask
from botorch_nlc.gp.likelihood import Process
from botorch_nlc.gp.posterior import KernelSum, relative_variance
from botorch_nlc.linalg.hessian import Hessian, Structured


class Surrogate(ABC):
    """Predictions of `m` outputs, as functions of the step from a center.

    Attributes:
        center: In the model's units, like the steps.
        value: The means there.
        has_hessian: Whether `hessian` has a closed form.
    """

    center: Array
    value: Array
    has_hessian = False
    _last: tuple[bytes, tuple[Array, Array]] | None = None

    def changes(self, step: Array) -> tuple[Array, Array]:
        """The means less `value`, and their `m x d` Jacobian. The caller must not alter either."""
        key = step.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._changes(step)
        return self._last[1]

    @abstractmethod
    def _changes(self, step: Array) -> tuple[Array, Array]: ...

    def means(self, step: Array) -> tuple[Array, Array]:
        """The `m` means and their Jacobian."""
        changes, jacobian = self.changes(step)
        return self.value + changes, jacobian

    def hessian(self, step: Array, weights: Array, x_scale: Array) -> Hessian:
        """The Hessian of the weighted sum of the means, with respect to `step / x_scale`."""
        raise NotImplementedError

    def objective_hessian(self) -> Structured | None:
        """The Hessian that a formula's objective gains, if the means are its arguments."""
        return None

    @abstractmethod
    def hessian_product(self, step: Array, vectors: Array) -> Array:
        """The sum over the outputs of each mean's Hessian times its row of `vectors`."""

    @abstractmethod
    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        """The variances of `outputs` and their Jacobian."""

    @abstractmethod
    def prior_variance(self, output: int) -> float:
        """The variance of `output` far from all data."""


class ProcessSurrogate(Surrogate):
    """The closed forms of several processes, which are constant along all variables but `seen`."""

    has_hessian = True

    def __init__(self, processes: Sequence[Process], center: Array, seen: Mask) -> None:
        self._processes, self.center, self._seen = processes, center, seen
        m, n, d = len(processes), max(len(p.data.x) for p in processes), len(center)
        self._gamma, inputs = np.zeros((m, 1, d)), np.zeros((m, n, d))
        weights = np.zeros((m, 1, n, d + 1))  # A process of fewer points is padded with zeros.
        for i, p in enumerate(processes):
            self._gamma[i, 0, seen] = p.hyper.gamma
            inputs[i, : len(p.data.x)][:, seen] = (p.data.x - center[seen]) * p.hyper.gamma
            weights[i, 0, : len(p.data.x)][:, np.append(True, seen)] = p.weights
        self._sum = KernelSum(processes[0].config.kernel, inputs, weights)
        value, gradient = self._sum.tangent()
        self.value = value[:, 0] + [p.mean for p in processes]
        self._jacobian = (gradient * self._gamma)[:, 0]

    def _changes(self, step: Array) -> tuple[Array, Array]:
        value, gradient = self._sum.remainder(self._gamma * step)
        return self._jacobian @ step + value[:, 0], self._jacobian + (gradient * self._gamma)[:, 0]

    def hessian(self, step: Array, weights: Array, x_scale: Array) -> Hessian:
        level, left, right = self._sum.hessian(self._gamma * step, weights[:, None])
        scale = self._gamma * x_scale
        return Structured.of_pairs(
            diagonal=(level * scale**2).sum((0, 1)),
            left=(left * scale).reshape(-1, len(step)),
            right=(right * scale).reshape(-1, len(step)),
        )

    def hessian_product(self, step: Array, vectors: Array) -> Array:
        level, left, right = self._sum.hessian(self._gamma * step, np.ones((len(vectors), 1)))
        rows = self._gamma * vectors[:, None]
        of_pairs = rows @ left.swapaxes(1, 2) @ right + rows @ right.swapaxes(1, 2) @ left
        return (self._gamma * (level * rows + of_pairs)).sum((0, 1))

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        values, jacobian = np.zeros(len(outputs)), np.zeros((len(outputs), len(step)))
        for row, i in enumerate(outputs.tolist()):
            p = self._processes[i]
            u = (self._gamma[i] * step - self._sum.inputs[i, : len(p.data.x)])[None, :, self._seen]
            ratio, gradient = relative_variance(p.config.kernel, p.covariance, u)
            values[row] = p.variance * ratio[0]
            jacobian[row, self._seen] = p.variance * gradient[0, 0] * p.hyper.gamma
        return values, jacobian

    def prior_variance(self, output: int) -> float:
        return self._processes[output].variance


def input_like(model: Model | None, default: Tensor) -> Tensor:
    """A scalar of the dtype and device of a model's inputs; in a list, of the narrowest."""
    if isinstance(model, ModelList):
        return min((input_like(part, default) for part in model.models), key=Tensor.element_size)
    if isinstance(getattr(model, "model", None), Model):  # A formula takes what its model does.
        return input_like(model.model, default)  # type: ignore[union-attr]
    tensors = [default, default.double()]
    if model is not None:
        tensors = [*(getattr(model, "train_inputs", None) or ()), *model.buffers(), *tensors]
    return next(t for t in tensors if t.is_floating_point()).detach().new_zeros(())


def training_shape(model: Model) -> tuple[float, int | None]:
    """The fewest training points of a model's parts, and their number of variables, if it tells."""
    if isinstance(model, ModelList):
        return min(map(training_shape, model.models), key=lambda shape: shape[0])
    inputs = getattr(model, "train_inputs", None)
    return (inputs[0].shape[-2], inputs[0].shape[-1]) if inputs else (np.inf, None)


def _is_plain_list(model: Model) -> bool:
    return type(model).posterior in (ModelList.posterior, ModelListGP.posterior)


def _offers(model: Model, shortcut: str) -> bool:
    """Whether the model has this method, and no override of `posterior` has outdated it."""
    for members in map(vars, (model, *type(model).__mro__)):
        if shortcut in members or "posterior" in members:
            return callable(members.get(shortcut))
    return False


def marginals(model: Model, X: Tensor, variance: bool = True) -> tuple[Tensor, Tensor]:
    """The `b x q x m` means and variances; the latter are zero unless `variance` asks for them.

    An ensemble answers as the mixture of its members. The parts of a list answer one by one, so
    that they need not agree in kind or dtype.
    """
    if _is_plain_list(model):
        parts = [marginals(part, X.to(input_like(part, X)), variance) for part in model.models]
        batch = torch.broadcast_shapes(*(mean.shape[:-1] for mean, _ in parts))
        means, variances = (
            torch.cat([t.expand(*batch, -1) for t in column], -1)
            for column in zip(*parts, strict=True)
        )
        return means, variances
    posterior: Any = model.posterior(X)
    prefix = "mixture_" if isinstance(posterior, GaussianMixturePosterior) else ""
    mean = getattr(posterior, f"{prefix}mean")
    if not variance or isinstance(model, DeterministicModel):
        return mean, 0 * mean
    return mean, getattr(posterior, f"{prefix}variance")


def mean_jacobian(model: Model, X: Tensor) -> Tensor:
    """The `b x m x d` Jacobian of the means at `b x 1 x d` points, differentiable in `X`."""
    if _is_plain_list(model):
        parts = [mean_jacobian(part, X.to(input_like(part, X))) for part in model.models]
        return torch.cat(parts, dim=-2)
    if _offers(model, "mean_jacobian"):
        return model.mean_jacobian(X)[..., 0, :, :]
    with torch.enable_grad():
        points = X if X.requires_grad else X.detach().requires_grad_()
        means = marginals(model, points, variance=False)[0]
        rows = [
            torch.autograd.grad(mean.sum(), points, create_graph=True)[0]
            for mean in means.unbind(-1)
        ]
    return torch.cat(rows, dim=-2)


def differentiate(
    function: Callable[[Tensor], Tensor], x: Array, like: Tensor
) -> tuple[Array, Array]:
    """The values and Jacobian at `x`, `d` or `q x d`, of a function of a `1 x q x d` tensor."""
    with torch.enable_grad():
        X = like.new_tensor(x).view(1, -1, x.shape[-1]).requires_grad_()
        values = function(X).reshape(-1)
        rows = [torch.autograd.grad(value, X, retain_graph=True)[0].ravel() for value in values]
    return values.detach().double().cpu().numpy(), torch.stack(rows).double().cpu().numpy()


class AutogradSurrogate(Surrogate):
    """Any BoTorch model whose posterior has a mean and a variance."""

    def __init__(self, model: Model, center: Array, like: Tensor) -> None:
        self._model, self.center, self._like = model, center, like
        self.value = self._means(center)[0]

    def _marginals(self, X: Tensor, variance: bool) -> tuple[Tensor, Tensor]:
        moments = marginals(self._model, X, variance)
        if moments[0].shape[:-1].numel() > 1:
            raise UnsupportedError("A batch of models has no single mean to constrain or optimize.")
        return moments

    def _means(self, x: Array) -> tuple[Array, Array]:
        return differentiate(lambda X: self._marginals(X, False)[0], x, self._like)

    def _changes(self, step: Array) -> tuple[Array, Array]:
        means, jacobian = self._means(self.center + step)
        return means - self.value, jacobian

    def hessian_product(self, step: Array, vectors: Array) -> Array:
        x, weights = self.center + step, self._like.new_tensor(vectors)
        return differentiate(
            lambda X: (mean_jacobian(self._model, X) * weights).sum(), x, self._like
        )[1][0]

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        x, index = self.center + step, outputs.tolist()
        return differentiate(lambda X: self._marginals(X, True)[1][..., index], x, self._like)

    def prior_variance(self, output: int) -> float:
        far = 1e6 * (1 + np.abs(self.center))
        return max(float(self.variances(far, np.array([output]))[0][0]), TINY)


def surrogate_of(model: Model, center: Array, like: Tensor) -> Surrogate:
    """The fastest surrogate for `model`; `like` has the dtype and device that it expects."""
    own = model.surrogate(center) if _offers(model, "surrogate") else None
    return own or AutogradSurrogate(model, center, like)
