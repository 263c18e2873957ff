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

from botorch_nlc._arrays import TINY, Array, Indices
from botorch_nlc.gp.posterior import Process


class Surrogate(ABC):
    """Predictions of `m` outputs near a center."""

    has_hessian = False
    _last: tuple[bytes, tuple[Array, Array]] | None = None
    _base: tuple[bytes, Array] | None = None

    def means(self, x: Array) -> tuple[Array, Array]:
        """The `m` means and their `m x d` Jacobian."""
        key = x.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._means(x)
        return self._last[1]

    @abstractmethod
    def _means(self, x: Array) -> tuple[Array, Array]: ...

    def values(self, x: Array) -> Array:
        """The means alone, at a point that is asked for again and again."""
        key = x.tobytes()
        if self._base is None or self._base[0] != key:
            self._base = key, self.means(x)[0]
        return self._base[1]

    def changes(self, x: Array, step: Array) -> tuple[Array, Array]:
        """The means at `x + step` less those at `x`, and their Jacobian there."""
        first = self.values(x)
        means, jacobian = self.means(x + step)
        return means - first, jacobian

    def hessian(self, x: Array, weights: Array, unit: Array | float = 1.0) -> Array:
        """That of the weighted sum of the means with respect to `x / unit`, if `has_hessian`."""
        raise NotImplementedError

    @abstractmethod
    def hessian_product(self, x: Array, vectors: Array) -> Array:
        """The sum over the outputs of each mean's Hessian times its row of `vectors`."""

    @abstractmethod
    def variances(self, x: Array, outputs: Indices) -> tuple[Array, Array]:
        """The variances of `outputs` and their Jacobian."""

    @abstractmethod
    def prior_variance(self, output: int) -> float:
        """The variance of `output` far from all data."""


class ClosedFormSurrogate(Surrogate):
    """Several processes at once.

    Each mean is its tangent plane at the center plus a remainder that is formed without
    cancellation, so differences keep their relative accuracy however short the step.
    """

    def __init__(self, processes: Sequence[Process], center: Array) -> None:
        self._processes, self._center = processes, center
        self._kernel = processes[0].config.kernel
        m, n, d = len(processes), max(len(p.data.x) for p in processes), len(center)
        self._gamma, self._a = np.zeros((m, d)), np.zeros((m, n))
        self._ub = np.zeros((m, 2 * n, d))  # Differences from the data, then gradient weights.
        self._u, self._b = self._ub[:, :n], self._ub[:, n:]
        for i, p in enumerate(processes):
            rows = len(p.data.x)
            self._gamma[i] = p.hyper.gamma
            self._u[i, :rows] = (center - p.data.x) * p.hyper.gamma
            self._a[i, :rows], self._b[i, :rows] = p.weights[:, 0], p.weights[:, 1:]
        self._rho = (self._u**2).sum(-1) / 2
        self._k = self._kernel.profile(self._rho)
        self._e = (self._u * self._b).sum(-1)
        self._radial = self._k.k1 * self._a + self._k.k2 * self._e
        self._radial_sum = self._radial.sum(1)
        tangent = np.array([p.mean(center) for p in processes])
        self._value, self._slope = tangent[:, 0], tangent[:, 1:]

    def _means(self, x: Array) -> tuple[Array, Array]:
        step, n = x - self._center, self._a.shape[1]
        s = self._gamma * step
        half = (s * s).sum(1) / 2
        dots = (self._ub @ s[..., None])[..., 0]
        p = dots[:, n:]
        change = self._kernel.increments(self._rho, self._k, dots[:, :n] + half[:, None])
        rest = (self._a * change.rest0 + self._e * change.rest1 + p * change.change1).sum(1)
        radial = self._a * change.change1 + self._e * change.change2
        radial += (self._k.k2 + change.change2) * p
        mix = np.concatenate([-radial, change.change1], axis=1)
        turn = (mix[:, None] @ self._ub)[:, 0] - (radial.sum(1) + self._radial_sum)[:, None] * s
        value = self._slope @ step + (rest - half * self._radial_sum)
        return self._value + value, self._slope + self._gamma * turn

    def hessian_product(self, x: Array, vectors: Array) -> Array:
        u = self._u + (self._gamma * (x - self._center))[:, None]
        k = self._kernel.profile(np.einsum("mnd,mnd->mn", u, u) / 2)
        w, a, b = self._gamma * vectors, self._a, self._b
        e = np.einsum("mnd,mnd->mn", u, b)
        uw, bw = (u @ w[..., None])[..., 0], (b @ w[..., None])[..., 0]
        product = (
            ((uw * (k.k2 * a + k.k3 * e) - k.k2 * bw)[:, None] @ u)[:, 0]
            - ((k.k2 * uw)[:, None] @ b)[:, 0]
            - (k.k1 * a + k.k2 * e).sum(1)[:, None] * w
        )
        return (self._gamma * product).sum(0)

    def variances(self, x: Array, outputs: Indices) -> tuple[Array, Array]:
        table = np.zeros((len(outputs), len(x) + 1))
        for row, i in zip(table, outputs, strict=True):
            process = self._processes[i]
            row[:] = process.variance * np.append(*process.relative_variance(x))
        return table[:, 0], table[:, 1:]

    def prior_variance(self, output: int) -> float:
        return self._processes[output].variance


def input_like(model: Model | None, default: Tensor) -> Tensor:
    """A scalar of the dtype and device of a model's inputs; in a list, of the narrowest."""
    if isinstance(model, ModelList):
        return min((input_like(part, default) for part in model.models), key=Tensor.element_size)
    tensors = [default, default.double()]
    if model is not None:
        tensors = [*(getattr(model, "train_inputs", None) or ()), *model.buffers(), *tensors]
    return next(t for t in tensors if t.is_floating_point()).detach().new_zeros(())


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
        self._model, self._center, self._like = model, center, like

    def _marginals(self, X: Tensor, variance: bool) -> tuple[Tensor, Tensor]:
        moments = marginals(self._model, X, variance)
        if moments[0].shape[:-1].numel() > 1:
            raise UnsupportedError("A batch of models has no single mean to constrain or optimize.")
        return moments

    def _means(self, x: Array) -> tuple[Array, Array]:
        return differentiate(lambda X: self._marginals(X, False)[0], x, self._like)

    def hessian_product(self, x: Array, vectors: Array) -> Array:
        weights = self._like.new_tensor(vectors)
        return differentiate(
            lambda X: (mean_jacobian(self._model, X) * weights).sum(), x, self._like
        )[1][0]

    def variances(self, x: Array, outputs: Indices) -> tuple[Array, Array]:
        index = outputs.tolist()
        return differentiate(lambda X: self._marginals(X, True)[1][..., index], x, self._like)

    def prior_variance(self, output: int) -> float:
        far = self._center + 1e6 * (1 + np.abs(self._center))
        return max(float(self.variances(far, np.array([output]))[0][0]), TINY)


def surrogate_of(model: Model, center: Array, like: Tensor) -> Surrogate:
    """The fastest surrogate for `model`; `like` has the dtype and device that it expects."""
    own = model.surrogate(center) if _offers(model, "surrogate") else None
    return own or AutogradSurrogate(model, center, like)
