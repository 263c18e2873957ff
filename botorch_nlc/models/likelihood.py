"""The marginal likelihood of one output, with its closed forms and its gradient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.models.conditioning import Nugget
from botorch_nlc.models.data import Hyperparameters, Observations, Prior
from botorch_nlc.models.solvers import factorize, require_factorizable


class LossGradient(NamedTuple):
    """Derivatives of the loss with respect to the logarithms of the hyperparameters."""

    gamma: Array
    variance: float
    noise: Array


class Likelihood:
    """The covariance of `data` at fixed hyperparameters, factorized.

    Attributes:
        loss: The negative log marginal likelihood.
        mean: The constant mean, at its maximum-likelihood value unless one was given.
        variance: The prior variance, likewise.
        weights: `A^-1 (y - mean)` in the coordinates `z = gamma * x`, as `n x (d + 1)`.
    """

    def __init__(self, data: Observations, prior: Prior, hyper: Hyperparameters) -> None:
        n, d = data.x.shape
        require_factorizable(n * min(n, d + 1))
        self._data = data
        self._z = z = (data.x - data.x[0]) * hyper.gamma
        self._k = k = prior.kernel.profile(cdist(z, z, "sqeuclidean") / 2)
        self.nugget = Nugget(z, k, prior.max_condition)
        units = np.append(1.0, hyper.gamma)

        self._noise = self._inferred = np.zeros(d + 1)
        if data.noise is not None or any(hyper.noise):
            assert hyper.variance is not None, "noisy data leave the variance no closed form"
            self._inferred = np.repeat(hyper.noise, [1, d]) / (hyper.variance * units**2)
            known = 0.0 if data.noise is None else data.noise / (hyper.variance * units**2)
            self._noise = self._inferred + known
        shift = np.zeros((n, d + 1)) + self._noise + self.nugget.value * (1 + self._noise)
        self.solver = factorize(z, k, shift, data.observed, not self._noise[..., 1:].any())

        columns = np.zeros((2, n, d + 1))
        columns[0], columns[1, :, 0] = data.centered / units, 1.0
        solved = self.solver.solve(columns)
        if hyper.mean is None:
            offset = solved[0, :, 0].sum() / solved[1, :, 0].sum()
        else:
            offset = hyper.mean - data.y[0, 0]
        self.mean = float(data.y[0, 0] + offset)
        self._residual = columns[0] - offset * columns[1]
        self.weights = solved[0] - offset * solved[1]
        self._misfit = abs(float(np.vdot(self._residual, self.weights)))

        count = data.counts.sum()
        closed_form = max(self._misfit / count, TINY)
        self.variance = closed_form if hyper.variance is None else hyper.variance
        self.loss = float(
            (self._misfit / self.variance + count * np.log(2 * np.pi * self.variance)) / 2
            + self.solver.logdet / 2
            + data.counts[1:] @ np.log(hyper.gamma)
        )

    def gradient(self) -> LossGradient:
        """Differentiate the loss, through the nugget too."""
        weights = self.weights / np.sqrt(self.variance)
        logdet_by_z, logdet_by_shift = self.solver.logdet_gradients()
        by_z = (logdet_by_z - self._quadratic_by_z(weights)) / 2
        by_shift = (logdet_by_shift - weights**2) / 2
        by_noise = (1 + self.nugget.value) * by_shift
        by_all_noise = (by_noise * self._noise).sum(0)
        by_inferred = by_noise.sum(0) * self._inferred
        counts = self._data.counts
        by_gamma = (
            (self._z * by_z).sum(0)
            + (by_shift * (1 + self._noise)).sum() * self.nugget.gradient()
            + counts[1:]
            - (self.weights * self._residual).sum(0)[1:] / self.variance
            - 2 * by_all_noise[1:]
        )
        by_variance = (counts.sum() - self._misfit / self.variance) / 2 - by_all_noise.sum()
        return LossGradient(
            by_gamma, by_variance, np.array([by_inferred[0], by_inferred[1:].sum()])
        )

    def _quadratic_by_z(self, weights: Array) -> Array:
        """The derivative of `w' K w` with respect to `z`, in `O(n^2 d)`."""
        z, k, a, b = self._z, self._k, weights[:, 0], weights[:, 1:]
        products = z @ b.T
        with_right = products - products.diagonal()  # (z_i - z_j) . b_j
        with_left = -with_right.T  # (z_i - z_j) . b_i
        linear = a[:, None] * with_right - a * with_left + b @ b.T
        radial = k.k1 * np.outer(a, a) + k.k2 * linear - k.k3 * with_left * with_right
        np.fill_diagonal(radial, 0.0)
        return 2 * (
            radial @ z
            - radial.sum(1)[:, None] * z
            + (k.k1 * a[:, None] - k.k2 * with_left) @ b
            - (k.k1 @ a + (k.k2 * with_right).sum(1))[:, None] * b
        )
