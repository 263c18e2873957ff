"""The posterior of one output."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.models.data import Hyperparameters, Observations, Prior
from botorch_nlc.models.kernels import Profile
from botorch_nlc.models.likelihood import Likelihood
from botorch_nlc.models.trend import Trend


def weighted_gradient(u: Array, k: Profile, weights: Array) -> Array:
    """The gradient of `cov(f(z), data) . weights`, given the differences `u` from the data."""
    a, b = weights[:, 0], weights[:, 1:]
    return k.k1 @ b - (k.k1 * a + k.k2 * (u * b).sum(1)) @ u


class Process:
    """A GP conditioned on its observations: `mean(x) = trend(x) + cov(x, data) . weights`.

    Without a trend the prior mean is constant. With one, `data` is its remainder, and the mean
    is anchored: a linear term undoes the nugget's smoothing at the trend's center, so the value
    and gradient observed there are reproduced exactly.

    Attributes:
        columns: The variables that the kernel sees.
        anchor: The trend as given, or None.
        trend: The prior mean, with the anchoring term.
    """

    def __init__(
        self,
        data: Observations,
        prior: Prior,
        hyper: Hyperparameters,
        anchor: Trend | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        likelihood = likelihood or Likelihood(data, prior, hyper)
        self.data, self.prior, self.anchor = data, prior, anchor
        self.hyper = replace(hyper, mean=likelihood.mean, variance=likelihood.variance)
        self.variance, self.weights = likelihood.variance, likelihood.weights
        self.solver, self.nugget = likelihood.solver, likelihood.nugget.value
        if anchor is None:
            zero = np.zeros(data.x.shape[1])
            self.trend = Trend(data.x[0], likelihood.mean, zero, zero, zero == 0)
            self.columns = self.trend.nonlinear
        else:
            self.columns, self.trend = anchor.nonlinear, anchor
            value, gradient = self.kernel_part(anchor.center)
            self.trend = replace(anchor, value=anchor.value - value, slope=anchor.slope - gradient)

    def _covariance(self, x: Array) -> tuple[Array, Profile, Array]:
        u = (self.trend.inputs(x) - self.data.x) * self.hyper.gamma
        k = self.prior.kernel.profile((u * u).sum(1) / 2)
        return u, k, np.column_stack([k.k0, k.k1[:, None] * u])

    def _widen(self, gradient: Array) -> Array:
        return self.trend.widen(gradient * self.hyper.gamma)

    def kernel_part(self, x: Array) -> tuple[float, Array]:
        """The mean less the trend at `x`, and its gradient."""
        u, k, covariance = self._covariance(x)
        value = float(np.vdot(covariance, self.weights))
        return value, self._widen(weighted_gradient(u, k, self.weights))

    def mean(self, x: Array) -> Array:
        """The mean at `x`, then its gradient."""
        if self.anchor is not None and np.array_equal(x, self.anchor.center):
            return np.append(self.anchor.value, self.anchor.slope)
        return self.trend.at(x[None])[0] + np.append(*self.kernel_part(x))

    def relative_variance(self, x: Array) -> tuple[float, Array]:
        """The variance at `x` over the prior variance, and its gradient."""
        u, k, covariance = self._covariance(x)
        solved = self.solver.solve(covariance[None])[0]
        variance = max(1 - float(np.vdot(covariance, solved)), 0.0)
        return variance, -2 * self._widen(weighted_gradient(u, k, solved))
