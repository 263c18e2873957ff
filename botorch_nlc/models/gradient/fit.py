"""The fit of any differentiable marginal likelihood: a user's kernel, mean, priors or bounds."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from gpytorch.constraints import Interval
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import fmin_l_bfgs_b
from scipy.stats import qmc
from torch import Tensor

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.gp.fit import Search

_DEEPEST = 40.0  # How far the logarithm of a positive parameter may fall below its start.


@dataclass(frozen=True)
class Typical:
    """What the data suggest: `d` lengths, and for each output a mean and a variance."""

    length: Tensor
    mean: Tensor
    variance: Tensor


def _shaped(values: Tensor, like: Tensor) -> Tensor:
    """A value for each output, spread over a parameter that may be shared by all."""
    if like.shape[:1] != values.shape:
        return values.mean().expand(like.shape)
    return values.view(-1, *[1] * (like.dim() - 1)).expand(like.shape)


class _Coordinates:
    """One parameter, in coordinates where a step of one is moderate in any units."""

    def __init__(self, name: str, raw: Tensor, bounds: Interval | None, typical: Typical) -> None:
        self.raw, self._bounds, now = raw, bounds, raw.detach().double()
        self._log = bounds is not None and bool(
            bounds.lower_bound.isfinite().all() and bounds.upper_bound.isinf().all()
        )
        self._unit, self.kind = torch.ones_like(now), name.rpartition(".")[2]
        if name.startswith("mean_module") and bounds is None and self.kind != "raw_change":
            self._unit = _shaped(typical.variance.log() / 2, now).exp()
        self.start = self.guess = now / self._unit
        self.limits = torch.tensor([-np.inf, np.inf]).to(now).expand(*now.shape, 2)
        if bounds is not None and self._log:
            self.start = self.guess = (
                (bounds.transform(now) - bounds.lower_bound).clamp_min(TINY).log()
            )
            if self.kind == "raw_lengthscale":
                logs = typical.length.log()
                self.guess = (logs if now.shape[-1:] == logs.shape else logs.mean()).expand_as(now)
            elif self.kind == "raw_outputscale":
                self.guess = _shaped(typical.variance.log(), now)
            lowest = torch.minimum(self.start, self.guess) - _DEEPEST
            self.limits = torch.stack([lowest, self.limits[..., 1]], -1)
        elif bounds is not None and not bounds.enforced:
            self.limits = torch.stack([end.expand_as(now) for end in bounds], -1).to(now)
        elif name in ("mean_module.constant", "mean_module.bias"):
            self.guess = _shaped(typical.mean, now) / self._unit

    def to_raw(self, theta: Tensor) -> Tensor:
        """The parameter at these coordinates."""
        theta = theta.view(self.raw.shape)
        if self._bounds is None or not self._log:
            return theta * self._unit
        return self._bounds.inverse_transform(self._bounds.lower_bound + theta.exp())


def _flat(tensors: list[Tensor]) -> Array:
    return torch.cat([t.reshape(-1) for t in tensors]).cpu().numpy()


class _Objective:
    """Minus the log marginal likelihood and priors. It remembers the best point."""

    def __init__(self, mll: MarginalLogLikelihood, parts: list[_Coordinates]) -> None:
        self._mll, self._parts = mll, parts
        self.loss, self.theta, self.failure = np.inf, np.zeros(0), "The likelihood is not finite."

    def assign(self, theta: Tensor) -> list[Tensor]:
        """Set the parameters, and return them as functions of `theta`."""
        pieces = theta.split([part.raw.numel() for part in self._parts])
        raws = [part.to_raw(piece) for part, piece in zip(self._parts, pieces, strict=True)]
        for part, raw in zip(self._parts, raws, strict=True):
            part.raw.data.copy_(raw)
        return raws

    def __call__(self, point: Array, gradient: bool = True) -> tuple[float, Array]:
        model, slope = self._mll.model, np.zeros(len(point))
        (X,), value = model.train_inputs, np.nan
        with torch.set_grad_enabled(gradient):
            theta = X.new_tensor(point).requires_grad_()
            raws = self.assign(theta)
            try:  # A prior raises ValueError outside its support.
                loss = -self._mll(model(X), model.train_targets, X).sum() * len(X)
                value = loss.item()
            except (NotPSDError, NanError, ValueError) as error:
                self.failure = str(error)
            if gradient and np.isfinite(value):
                leaves = [part.raw for part in self._parts]
                by_raw = torch.autograd.grad(loss, leaves, materialize_grads=True)
                slope = _flat([*torch.autograd.grad(raws, theta, [g.double() for g in by_raw])])
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return self.loss + 1 + abs(self.loss), np.zeros(len(point))  # The search steps back.
        if value < self.loss:
            self.loss, self.theta = value, point.copy()
        return value, slope


def _candidates(parts: list[_Coordinates], count: int, seed: int) -> list[Array]:
    """The present parameters, the data's guess, and that with longer or shorter length scales."""
    guess = _flat([part.guess for part in parts])
    lengths, variances = (
        _flat([torch.full_like(part.guess, part.kind == kind) for part in parts])
        for kind in ("raw_lengthscale", "raw_outputscale")
    )
    candidates = [_flat([part.start for part in parts]), guess]
    for draw in qmc.LatinHypercube(len(guess) + 2, seed=seed).random(count) if count else ():
        stretch = 6 * draw[0] - 3
        change = lengths * (stretch + draw[2:] - 0.5) + variances * 4 * draw[1] * max(stretch, 0)
        candidates.append(guess + change)
    return candidates


def fit_parameters(mll: MarginalLogLikelihood, typical: Typical, search: Search, seed: int) -> None:
    """Screen candidates and descend from the best, over the parameters that require a gradient.

    Raises:
        ModelFittingError: If no candidate has a finite likelihood. The model is then unchanged.
    """
    parts = [
        _Coordinates(name, raw, bounds, typical)
        for name, raw, bounds in mll.model.named_parameters_and_constraints()
        if raw.requires_grad
    ]
    if not parts:
        return
    objective = _Objective(mll, parts)
    limits = _flat([part.limits for part in parts]).reshape(-1, 2)
    with contextlib.ExitStack() as rollback:
        for part in parts:
            rollback.callback(part.raw.data.copy_, part.raw.detach().clone())
        for theta in _candidates(parts, search.starts, seed):
            objective(np.clip(theta, *limits.T), gradient=False)
        if not np.isfinite(objective.loss):
            raise ModelFittingError(f"No hyperparameters could be fitted: {objective.failure}")
        if search.max_evals:
            budget = search.max_evals * len(typical.mean)
            fmin_l_bfgs_b(objective, objective.theta, bounds=limits, maxfun=budget, m=30)
        objective.assign(typical.mean.new_tensor(objective.theta))
        rollback.pop_all()
