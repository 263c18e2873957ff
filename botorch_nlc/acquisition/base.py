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
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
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
        self._exploration = 0.0  # The weight of `q_exp`, which needs those of violated outputs.

    @property
    def _is_formula(self) -> bool:
        """Whether a call returns just minus `_q`: no subclass, patch or hook stands between."""
        return (
            getattr(self.forward, "__func__", None) is MomentAcquisition.forward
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
        mean, variance = (part.squeeze(-2) for part in marginals(self.model, X, uncertain))
        batch, m, d = mean.shape[:-1], mean.shape[-1], X.shape[-1]
        sigma = variance.clamp_min(torch.finfo(mean.dtype).tiny).sqrt() if uncertain else variance
        X = X.expand(*batch, 1, d)
        jacobian = mean_jacobian(self.model, X) if self._uses_jacobian else mean[..., None][..., :0]
        q = _Formula.apply(
            self,
            X.reshape(-1, d) - X.new_tensor(self._origin[0]),
            mean.reshape(-1, m) - mean.new_tensor(self._origin[1]),
            sigma.reshape(-1, m),
            jacobian.reshape(batch.numel(), m, jacobian.shape[-1]),
        )
        return -q.reshape(batch)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points, as BoTorch's analytic acquisition functions do."""
        if X_pending is not None:
            raise UnsupportedError(f"{type(self).__name__} does not support X_pending.")


class ObjectiveAcquisition(MomentAcquisition):
    """An acquisition function of one objective, under constraints on other outputs."""

    def __init__(
        self, model: Model, objective_index: int, constraints: OutputLimits | None, maximize: bool
    ) -> None:
        super().__init__(model, constraints)
        self.objective_index = require_integer(objective_index, "objective_index", 0)
        if self.objective_index >= model.num_outputs:
            raise ValueError(
                f"objective_index is {objective_index}, of {model.num_outputs} outputs."
            )
        self._sign = -1.0 if maximize else 1.0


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
