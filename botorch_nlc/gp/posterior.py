"""The posterior of one output."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.gp.kernels import Profile
from botorch_nlc.gp.likelihood import (
    Hyperparameters,
    KernelConfig,
    MarginalLikelihood,
    Observations,
)


def weighted_gradient(u: Array, k: Profile, weights: Array) -> Array:
    """The gradient of `cov(f(z), data) . weights`, given the differences `u` from the data."""
    a, b = weights[:, 0], weights[:, 1:]
    return k.k1 @ b - (k.k1 * a + k.k2 * (u * b).sum(1)) @ u


class Process:
    """A GP conditioned on its observations: `mean(x) = constant + cov(x, data) . weights`."""

    def __init__(
        self,
        data: Observations,
        config: KernelConfig,
        hyper: Hyperparameters,
        likelihood: MarginalLikelihood | None = None,
    ) -> None:
        likelihood = likelihood or MarginalLikelihood(data, config, hyper)
        self.data, self.config, self.constant = data, config, likelihood.mean
        self.hyper = replace(hyper, mean=likelihood.mean, variance=likelihood.variance)
        self.variance, self.weights = likelihood.variance, likelihood.weights
        self.solver, self.nugget = likelihood.solver, likelihood.nugget.value

    def _covariance(self, x: Array) -> tuple[Array, Profile, Array]:
        u = (x - self.data.x) * self.hyper.gamma
        k = self.config.kernel.profile((u * u).sum(1) / 2)
        return u, k, np.column_stack([k.k0, k.k1[:, None] * u])

    def mean(self, x: Array) -> Array:
        """The mean at `x`, then its gradient."""
        u, k, covariance = self._covariance(x)
        value = self.constant + float(np.vdot(covariance, self.weights))
        return np.append(value, weighted_gradient(u, k, self.weights) * self.hyper.gamma)

    def relative_variance(self, x: Array) -> tuple[float, Array]:
        """The variance at `x` over the prior variance, and its gradient."""
        u, k, covariance = self._covariance(x)
        solved = self.solver.solve(covariance[None])[0]
        variance = max(1 - float(np.vdot(covariance, solved)), 0.0)
        return variance, -2 * weighted_gradient(u, k, solved) * self.hyper.gamma
