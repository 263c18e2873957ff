"""What the acquisition functions share: one formula that serves torch and the inner solver.

The terms from which the formulas are summed each return their value times `weight`, and add their
partial derivatives times `weight` to `by`. `sign` is -1 for an objective that is maximized.
Equation numbers are those of Marchildon and Zingg (2025).
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.utils.transforms import t_batch_mode_transform
from scipy.special import erfcx, ndtr
from torch import Tensor

from botorch_nlc._arrays import TINY, Array, require_integer
from botorch_nlc.constraints import OutputConstraints, OutputLimits
from botorch_nlc.models.surrogate import Surrogate, marginals, mean_jacobian

_FAR = 40.0  # In standard deviations: the normal density underflows beyond this.


@dataclass
class Moments:
    """A point with the model's predictions there, or the derivatives of `q` with respect to them.

    Attributes:
        x: `d`.
        mean: `m`.
        sigma: `m` standard deviations; zero for the outputs that the formula does not need.
        jacobian: `m x d`, of the means.
    """

    x: Array
    mean: Array
    sigma: Array
    jacobian: Array

    def zeros(self) -> Moments:
        """A blank in which to sum derivatives."""
        return Moments(*(np.zeros(part.shape) for part in vars(self).values()))


class _Formula(torch.autograd.Function):
    """Runs `_q` on a batch, and hands its closed-form derivatives to autograd."""

    @staticmethod
    def forward(ctx: Any, acquisition: MomentAcquisition, *inputs: Tensor) -> Tensor:
        arrays = [t.detach().double().cpu().numpy() for t in inputs]
        partials = [np.zeros(array.shape) for array in arrays]
        values = [
            acquisition._q(Moments(*(a[i] for a in arrays)), Moments(*(p[i] for p in partials)))
            for i in range(len(arrays[0]))
        ]
        ctx.partials = [t.new_tensor(p) for t, p in zip(inputs, partials, strict=True)]
        return inputs[1].new_tensor(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(outer[0].view(-1, *[1] * (p.dim() - 1)) * p for p in ctx.partials)


class MomentAcquisition(AcquisitionFunction):
    """Minus the paper's `q`, for a `q` that depends on the marginal moments at one point."""

    _uses_jacobian = False
    _origin: tuple[Any, Any] = 0.0, 0.0  # From which `_q` measures the point, and the means.
    X_pending = None

    def __init__(self, model: Model, constraints: OutputLimits | None) -> None:
        super().__init__(model)
        self._constraints = OutputConstraints.parse(constraints, model.num_outputs)
        self._uncertain = np.zeros(model.num_outputs, dtype=bool)  # Whose sigma is always needed.
        self.posterior_transform: PosteriorTransform | None = None
        self._exploration = 0.0  # The weight of `q_exp`, which needs those of violated outputs.

    @property
    def _is_formula(self) -> bool:
        """Whether a call returns just minus `_q`: no transform, patch or hook stands between."""
        return (
            self.posterior_transform is None
            and getattr(self.forward, "__func__", None) is MomentAcquisition.forward
            and type(self).__call__ is AcquisitionFunction.__call__
            and not (self._forward_hooks or self._forward_pre_hooks)
        )

    @abstractmethod
    def _q(self, at: Moments, by: Moments) -> float:
        """Return `q`, which is minimized, and add its partial derivatives to `by`."""

    def _mean_alone(self, enforced: OutputConstraints) -> tuple[int, float] | None:
        """The output and the sign, if `q` is one signed mean wherever these constraints hold."""
        return None

    def _q_with_gradient(self, surrogate: Surrogate, step: Array) -> tuple[float, Array]:
        """`q` and its total derivative after a step from the center, without building a graph."""
        (changes, jacobian), (x0, y0) = surrogate.changes(step), self._origin
        mean = (surrogate.value - y0) + changes
        at = Moments((surrogate.center - x0) + step, mean, np.zeros(len(mean)), jacobian)
        by, needed = at.zeros(), self._uncertain.copy()
        if self._exploration:
            needed[self._constraints.index] |= self._constraints.excess(mean) != 0
        uncertain = np.flatnonzero(needed)
        if len(uncertain):
            variance, variance_jacobian = surrogate.variances(step, uncertain)
            at.sigma[uncertain] = np.sqrt(np.maximum(variance, TINY))
        value = self._q(at, by)
        gradient = by.x + by.mean @ jacobian
        if len(uncertain):
            by_variance = by.sigma[uncertain] * (variance > TINY) / (2 * at.sigma[uncertain])
            gradient += by_variance @ variance_jacobian
        if self._uses_jacobian:
            gradient += surrogate.hessian_product(step, by.jacobian)
        return value, gradient

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Evaluate at `batch x 1 x d` points; larger is better."""
        uncertain = bool(self._uncertain.any() or self._exploration)
        mean, variance = (part.squeeze(-2) for part in self._marginals(X, uncertain))
        batch, m, d = mean.shape[:-1], mean.shape[-1], X.shape[-1]
        sigma = variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt() if uncertain else variance
        X = X.expand(*batch, 1, d)
        jacobian = self._mean_jacobian(X) if self._uses_jacobian else mean[..., None][..., :0]
        q = _Formula.apply(
            self,
            X.reshape(-1, d) - X.new_tensor(self._origin[0]),
            mean.reshape(-1, m) - mean.new_tensor(self._origin[1]),
            sigma.reshape(-1, m),
            jacobian.reshape(batch.numel(), m, jacobian.shape[-1]),
        )
        return -q.reshape(batch)

    def _marginals(self, X: Tensor, uncertain: bool) -> tuple[Tensor, ...]:
        """The means and variances of the outputs, and after them those of the transform."""
        of_outputs = marginals(self.model, X, uncertain)
        if self.posterior_transform is None:
            return of_outputs
        pairs = zip(of_outputs, self._transformed(X), strict=True)
        return tuple(torch.cat(pair, dim=-1) for pair in pairs)

    def _transformed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior: Any = self.model.posterior(X, posterior_transform=self.posterior_transform)
        prefix = "mixture_" if isinstance(posterior, GaussianMixturePosterior) else ""
        mean = getattr(posterior, f"{prefix}mean")
        if mean.shape[-1] != 1:
            raise UnsupportedError(
                f"posterior_transform must give one output, the objective, not {mean.shape[-1]}."
            )
        return mean, getattr(posterior, f"{prefix}variance")

    def _mean_jacobian(self, X: Tensor) -> Tensor:
        of_outputs = mean_jacobian(self.model, X)
        if self.posterior_transform is None:
            return of_outputs
        with torch.enable_grad():
            points = X if X.requires_grad else X.detach().requires_grad_()
            mean = self._transformed(points)[0]
            (row,) = torch.autograd.grad(mean.sum(), points, create_graph=True)
        return torch.cat([of_outputs, row], dim=-2)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points, as BoTorch's analytic acquisition functions do."""
        if X_pending is not None:
            raise UnsupportedError(f"{type(self).__name__} does not support X_pending.")


class ObjectiveAcquisition(MomentAcquisition):
    """An acquisition function of one objective, under constraints on other outputs.

    With a `posterior_transform`, the moments have one more entry after those of the model's
    outputs, and that is the objective.
    """

    def __init__(
        self,
        model: Model,
        objective_index: int,
        constraints: OutputLimits | None,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
    ) -> None:
        super().__init__(model, constraints)
        self.objective_index = require_integer(objective_index, "objective_index", 0)
        if self.objective_index >= model.num_outputs:
            raise ValueError(
                f"objective_index is {objective_index}, of {model.num_outputs} outputs."
            )
        self._objective_entry = self.objective_index
        self._sign = -1.0 if maximize else 1.0
        if posterior_transform is None:
            return
        if not isinstance(posterior_transform, PosteriorTransform):
            raise TypeError(
                f"posterior_transform must be a PosteriorTransform, got "
                f"{posterior_transform!r:.80}."
            )
        if self.objective_index:
            raise ValueError("Give objective_index or posterior_transform, not both.")
        self.posterior_transform = posterior_transform
        self._objective_entry = model.num_outputs
        self._uncertain = np.append(self._uncertain, False)


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def squared_violation(
    at: Moments, by: Moments, limits: OutputConstraints, weight: float, *, explore: bool = False
) -> float:
    """`q_mu2` (38); or `q_exp` (43), which forgives one standard deviation of each violation."""
    if weight == 0:
        return 0.0
    gap = limits.excess(at.mean)
    if explore:
        gap = np.sign(gap) * np.maximum(np.abs(gap) - at.sigma[limits.index], 0)
        by.sigma[limits.index] -= 2 * weight * np.abs(gap)
    by.mean[limits.index] += 2 * weight * gap
    return weight * float(gap @ gap)


def confidence_bound(
    at: Moments, by: Moments, index: int, sign: float, omega: float, weight: float = 1.0
) -> float:
    """`q_UC = mu - omega sigma`: equation 17."""
    by.mean[index] += weight * sign
    by.sigma[index] -= weight * omega
    return weight * (sign * at.mean[index] - omega * at.sigma[index])


def expected_improvement(
    at: Moments, by: Moments, index: int, sign: float, best: float, weight: float = 1.0
) -> float:
    """`q_EI`, minus the expected improvement on `best`: equation 18."""
    gain, sigma = sign * (best - at.mean[index]), at.sigma[index]
    z = np.clip(gain, -_FAR * sigma, _FAR * sigma) / sigma
    density, chance = _density(z), ndtr(z)
    by.mean[index] += weight * sign * chance
    by.sigma[index] -= weight * density
    if z < -1:  # The two terms below would cancel.
        return -weight * sigma * density * (1 + z * np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2)))
    return -weight * (gain * chance + sigma * density)


def feasibility(at: Moments, by: Moments, limits: OutputConstraints, weight: float = 1.0) -> float:
    """The probability that all inequality constraints hold: the factor in equations 40 and 41."""
    mean, sigma = at.mean[limits.index], at.sigma[limits.index]
    low, high = (
        np.clip(limit - mean, -_FAR * sigma, _FAR * sigma) / sigma
        for limit in (limits.lower, limits.upper)
    )
    chances = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    others = weight * np.where(np.eye(len(chances)) == 1, 1.0, chances).prod(axis=1)
    by.mean[limits.index] += others * (_density(low) - _density(high)) / sigma
    by.sigma[limits.index] += others * (low * _density(low) - high * _density(high)) / sigma
    return weight * float(chances.prod())
