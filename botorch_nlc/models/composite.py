"""`CompositeModel`: a known formula, applied to any model of a simulation's outputs."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_nlc._arrays import TINY, VALUE_ROUNDING, Array, Indices
from botorch_nlc.formulas.autograd import AutogradFormula, Outer
from botorch_nlc.formulas.base import Formula, Partials
from botorch_nlc.linalg.hessian import Hessian, Structured
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.models.surrogate import Surrogate, input_like, surrogate_of


class CompositeModel(Model):
    """A known formula of another model's outputs, such as a misfit to data.

    Its mean is the formula of that model's means, so the formula's own curvature needs no data.
    Its variance is that of the linearized formula, for independent outputs. Its samples are the
    formula of the model's samples, so Monte Carlo acquisition functions see the exact distribution.

    Args:
        model: Any BoTorch model of `m` outputs that has its `train_inputs`, and no batch shape.
        outer: `outer(y, x)` takes the `m` outputs and the `d` variables at one point, as float64
            tensors. It returns the `p` outputs of this model, as a tensor that autograd can follow.

    Example:
        >>> misfit = CompositeModel(model, lambda y, x: (y - data).square().sum())
        >>> misfit.posterior(X).mean  # batch x q x 1
    """

    _supports_cache_root = False

    def __init__(self, model: Model, outer: Outer | Formula) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a BoTorch Model, got {model!r:.80}.")
        super().__init__()
        self.model = model
        self._formula = outer if isinstance(outer, Formula) else AutogradFormula(outer)

    @property
    def train_inputs(self) -> tuple[Tensor, ...]:
        """Those of the model within."""
        model = self.model
        while isinstance(model, ModelList):
            model = model.models[0]
        inputs = getattr(model, "train_inputs", None)
        if not inputs:
            raise UnsupportedError("model needs train_inputs, at which outer can be tried.")
        return inputs

    @cached_property
    def num_outputs(self) -> int:
        """The number of entries that `outer` returns."""
        points = self.train_inputs[0]
        x = points.reshape(-1, points.shape[-1])[0].detach().double().cpu().numpy()
        return len(self.surrogate(x).value)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def with_model(self, model: Model) -> CompositeModel:
        """Return the same formula of another model."""
        other = copy.copy(self)
        other._modules = self._modules | {"model": model}
        return other

    def surrogate(self, center: Array) -> CompositeSurrogate:
        """Return the closed forms for the inner optimizer."""
        like = input_like(self.model, torch.zeros((), dtype=torch.double))
        return CompositeSurrogate(surrogate_of(self.model, center, like), self._formula)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the posterior of the formula at `batch x q x d` points.

        Args:
            X: The points.
            output_indices: The entries of the formula that are wanted; all by default.
            observation_noise: That of the model within, which the formula then gets too.
            posterior_transform: Applied to the result.
        """
        wanted = slice(None) if output_indices is None else output_indices

        def values(Y: Tensor) -> Tensor:
            return self._applied(Y, X)[..., wanted]

        def variances(Y: Tensor, variance: Tensor) -> Tensor:
            by_outputs = self._by_outputs(Y, X)
            return (by_outputs.square() @ variance.double().unsqueeze(-1))[..., wanted, 0]

        posterior = TransformedPosterior(
            self.model.posterior(X, observation_noise=observation_noise),
            sample_transform=values,
            mean_transform=lambda mean, _: values(mean),
            variance_transform=variances,
        )
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _applied(self, Y: Tensor, X: Tensor) -> Tensor:
        """Apply the formula to `... x m` outputs, at points that broadcast with them."""
        outputs = Y.double().reshape(-1, Y.shape[-1])
        points = X.double().expand(*Y.shape[:-1], -1).reshape(-1, X.shape[-1])
        formula = self._formula
        if not isinstance(formula, AutogradFormula):
            return _Applied.apply(outputs, points, formula).unflatten(0, Y.shape[:-1])
        try:
            entries = torch.vmap(formula)(outputs, points)
        except RuntimeError:  # A formula that branches on its values cannot be batched.
            entries = torch.stack([formula(y, x) for y, x in zip(outputs, points, strict=True)])
        return entries.unflatten(0, Y.shape[:-1])

    def _by_outputs(self, Y: Tensor, X: Tensor) -> Tensor:
        """Return the `... x p x m` derivatives of the formula by the outputs."""
        with torch.enable_grad():
            outputs = Y.double() if Y.requires_grad else Y.detach().double().requires_grad_()
            rows = [
                torch.autograd.grad(entry.sum(), outputs, create_graph=True, materialize_grads=True)
                for entry in self._applied(outputs, X).unbind(-1)
            ]
        derivatives = torch.stack([row for (row,) in rows], dim=-2)
        return derivatives if Y.requires_grad else derivatives.detach()


class _Applied(torch.autograd.Function):
    """One of our own formulas at `n` points, with its first derivatives for autograd."""

    @staticmethod
    def forward(ctx: Any, outputs: Tensor, points: Tensor, formula: Formula) -> Tensor:
        pairs = zip(outputs.detach().cpu().numpy(), points.detach().cpu().numpy(), strict=True)
        ctx.partials = [formula.partials(y, x) for y, x in pairs]
        ctx.dim = points.shape[-1]
        return outputs.new_tensor(np.array([partials.values for partials in ctx.partials]))

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, Tensor, None]:
        pairs = list(zip(outer[0].detach().cpu().numpy(), ctx.partials, strict=True))
        by_outputs = [weights @ each.by_outputs for weights, each in pairs]
        by_x = [np.zeros(ctx.dim) if each.by_x is None else w @ each.by_x for w, each in pairs]
        return outer[0].new_tensor(np.array(by_outputs)), outer[0].new_tensor(np.array(by_x)), None


class CompositeSurrogate(Surrogate):
    """A formula of the means of an `inner` surrogate."""

    def __init__(self, inner: Surrogate, formula: Formula) -> None:
        self._inner = inner
        self._formula = formula
        self._last_partials: tuple[bytes, Partials] | None = None
        self.center = inner.center
        self.has_hessian = inner.has_hessian
        no_step = np.zeros(len(self.center))
        self._at_center = self._partials(no_step)
        self._jacobian_at_center = self._at_center.total(inner.changes(no_step)[1])
        self._objective_hessian = inner.objective_hessian()
        self.value = self._at_center.values
        term_sizes = np.abs(self.value) + abs(self._at_center.by_outputs) @ np.abs(inner.value)
        term_sizes += np.abs(self._jacobian_at_center) @ np.abs(self.center)
        self._rounding = VALUE_ROUNDING * term_sizes

    def _partials(self, step: Array) -> Partials:
        key = step.tobytes()
        if self._last_partials is None or self._last_partials[0] != key:
            partials = self._formula.partials(self._inner.means(step)[0], self.center + step)
            self._last_partials = (key, partials)
        return self._last_partials[1]

    def _changes(self, step: Array) -> tuple[Array, Array]:
        partials = self._partials(step)
        jacobian = partials.total(self._inner.changes(step)[1])
        # On a short step the values cancel, and the gradients give their change.
        secant = Secant(
            partials.values - self.value, self._jacobian_at_center @ step, jacobian @ step
        )
        changes = secant.refined(error=self._rounding)
        if self._objective_hessian is not None:
            slope = self._objective_hessian.times(step)
            changes[0] += slope @ step / 2
            jacobian[0] += slope
        return changes, jacobian

    def _own_curvature(self, step: Array, weights: Array) -> Hessian:
        """Return the Hessian of a weighted sum, less that of the inner means."""
        means, jacobian = self._inner.means(step)
        hessian = self._formula.curvature(means, self.center + step, jacobian, weights)
        if hessian is None:
            hessian = Structured.of_diagonal(np.zeros(len(step)))
        if self._objective_hessian is None:
            return hessian
        return hessian + self._objective_hessian.weighted(weights[0])

    def hessian(self, step: Array, weights: Array, x_scale: Array) -> Hessian:
        inner_weights = weights @ self._partials(step).by_outputs
        of_means = self._inner.hessian(step, inner_weights, x_scale)
        return of_means + self._own_curvature(step, weights).scaled(x_scale)

    def hessian_product(self, step: Array, vectors: Array) -> Array:
        total = self._inner.hessian_product(step, self._partials(step).by_outputs.T @ vectors)
        for row in np.flatnonzero(vectors.any(axis=1)):
            weights = (np.arange(len(vectors)) == row).astype(float)
            total = total + self._own_curvature(step, weights).times(vectors[row])
        return total

    def variances(self, step: Array, outputs: Indices) -> tuple[Array, Array]:
        """Return those of the linearized formula. Their Jacobian holds its slopes fixed."""
        squares = self._partials(step).by_outputs[outputs] ** 2
        used = np.flatnonzero(squares.sum(axis=0))
        if not len(used):
            return np.zeros(len(outputs)), np.zeros((len(outputs), len(step)))
        variances, jacobian = self._inner.variances(step, used)
        return squares[:, used] @ variances, squares[:, used] @ jacobian

    def prior_variance(self, output: int) -> float:
        squares = (np.arange(len(self.value)) == output) @ self._at_center.by_outputs**2
        used = np.flatnonzero(squares).tolist()
        return max(sum(squares[i] * self._inner.prior_variance(i) for i in used), TINY)
