"""A plain GP of one output: its data, its nugget, and its marginal likelihood with the gradient.

Equation numbers are those of Marchildon and Zingg (2025).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices
from botorch_nlc.gp.covariance import Covariance, Points
from botorch_nlc.gp.kernels import Kernel, Profile

_SMALL = 60  # Up to this order, splitting a covariance takes longer than factorizing it whole.


@dataclass(frozen=True)
class Observations:
    """Values and gradients of one output.

    Attributes:
        x: `n x d` points.
        y: `n x (d + 1)`: each value, then its gradient. NaN is missing.
        noise: Known noise variances, shaped like `y`, or None.
    """

    x: Array
    y: Array
    noise: Array | None = None

    def at(self, rows: Indices) -> Observations:
        """Some of the points."""
        return Observations(
            self.x[rows], self.y[rows], None if self.noise is None else self.noise[rows]
        )

    @cached_property
    def counts(self) -> Array:
        """The number of informative entries in each column of `y`."""
        return (~np.isnan(self.y)).sum(0).astype(float)

    @cached_property
    def centered(self) -> Array:
        """`y` less its first value, with zero for what is missing."""
        y = np.nan_to_num(self.y)
        y[:, 0] -= y[0, 0]
        return y


@dataclass(frozen=True)
class KernelConfig:
    """The parts of a GP that are never fitted."""

    kernel: Kernel
    max_condition: float


@dataclass(frozen=True)
class Hyperparameters:
    """The parts of a GP that are fitted.

    Attributes:
        gamma: `d` inverse length scales.
        variance: The prior variance, or None for its closed form (noise-free data only).
        mean: The constant mean, or None for its closed form.
        noise: Inferred variances, of values and of gradients; they add to the known ones.
    """

    gamma: Array
    variance: float | None = None
    mean: float | None = None
    noise: tuple[float, float] = (0.0, 0.0)


class Nugget:
    """`eta = (largest absolute row sum of K) / (max_condition - 1)`: equation 10, in `O(n^2 d)`.

    By Gershgorin's theorem `K + eta I` then has a condition number of at most `max_condition`.
    With relative noise `N` the matrix is `K + N + eta (I + N)`. Preconditioning it with
    `sqrt(I + N)` leaves the unit diagonal and shrinks the other entries, and missing gradients
    only remove entries, so the same `eta` serves.
    """

    def __init__(self, z: Array, k: Profile, max_condition: float) -> None:
        self._z, self._k, self._divisor = z, k, max_condition - 1
        n, d = z.shape
        sums = np.empty((n, d + 1))
        block = max(1, 2**15 // (n * max(d, 1)))  # Rows at a time, to stay in the cache.
        for start in range(0, n, block):
            i = slice(start, start + block)
            size = np.abs(z[i, None] - z)
            total = size.sum(-1)
            sums[i, 0] = (k.k0[i] + k.k1[i] * total).sum(1)
            mixed = ((k.k1[i] + k.k2[i] * total)[:, None] @ size)[:, 0]
            size *= size
            size *= k.k2[i, :, None]
            # |k1 - q| - q, with q = k2 u^2: the diagonal entry replaces its share of `mixed`.
            np.minimum(size, k.k1[i, :, None], out=size)
            sums[i, 1:] = mixed + k.k1[i].sum(1)[:, None] - 2 * size.sum(1)
        self._point, self._row = np.unravel_index(sums.argmax(), sums.shape)
        self.value = float(sums.max()) / self._divisor

    def gradient(self) -> Array:
        """The derivative of `eta` with respect to `log gamma`."""
        k1, k2, k3 = (part[self._point] for part in self._k[1:])
        size = np.abs(self._z[self._point] - self._z)
        total = size.sum(1)
        if self._row == 0:
            return (k1 @ size - (k1 + k2 * total) @ size**2) / self._divisor
        own = size[:, self._row - 1]
        sign = np.sign(k1 - k2 * own**2)
        others = total - own
        radial = k2 * own + k3 * own * others + sign * (k2 - k3 * own**2)
        gradient = (k2 * own) @ size - radial @ size**2
        gradient[self._row - 1] += own @ (k1 + k2 * (others - own) - 2 * sign * k2 * own)
        return gradient / self._divisor


class LossGradient(NamedTuple):
    """Derivatives of the loss with respect to the logarithms of the hyperparameters."""

    gamma: Array
    variance: float
    noise: Array


class Process:
    """A GP with a constant prior mean, conditioned on `data` at fixed hyperparameters.

    With `r = y - mean` and `N` observations, minus the logarithm of equation 13 is

        loss = (r' A^-1 r / variance + N log(2 pi variance) + log det A) / 2 + log det P,

    where `P` is the preconditioner of equation 8: one for a value, and `gamma` for a gradient.

    Attributes:
        loss: The negative log marginal likelihood.
        hyper: With the mean and the variance of equations 14 and 15, unless they were given.
        weights: `A^-1 (y - mean)` in the coordinates `z = gamma * x`, as `n x (d + 1)`.
    """

    def __init__(self, data: Observations, config: KernelConfig, hyper: Hyperparameters) -> None:
        n, d = data.x.shape
        self.data, self.config, units = data, config, np.append(1.0, hyper.gamma)

        self._noise = self._inferred = np.zeros(d + 1)
        if data.noise is not None or any(hyper.noise):
            assert hyper.variance is not None, "noisy data leave the variance no closed form"
            self._inferred = np.repeat(hyper.noise, [1, d]) / (hyper.variance * units**2)
            known = 0.0 if data.noise is None else data.noise / (hyper.variance * units**2)
            self._noise = self._inferred + known
        missing, self._z = np.isnan(data.y), (data.x - data.x[0]) * hyper.gamma
        isotropic = not self._noise[..., 1:].any() and (missing[:, 1:] == missing[:, 1:2]).all()
        points = Points(self._z[None], split=bool(isotropic) and missing.size > _SMALL)
        k = points.profile(config.kernel, np.ones(1))
        self._k = Profile(*(part[0] for part in k))
        self.nugget = Nugget(self._z, self._k, config.max_condition)
        shift = np.zeros((n, d + 1)) + self._noise + self.nugget.value * (1 + self._noise)
        shift[missing] = np.inf
        self.covariance = Covariance(points, np.ones(1), k, shift[None])

        columns = np.zeros((2, n, d + 1))
        columns[0], columns[1, :, 0] = data.centered / units, 1.0
        solved = self.covariance.solve(columns[None])[0]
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
        self.hyper = replace(hyper, mean=self.mean, variance=self.variance)
        self.loss = float(
            (self._misfit / self.variance + count * np.log(2 * np.pi * self.variance)) / 2
            + self.covariance.logdet[0] / 2
            + data.counts[1:] @ np.log(hyper.gamma)
        )

    def gradient(self) -> LossGradient:
        """Differentiate the loss, through the nugget too: `tr((A^-1 - w w' / variance) dA) / 2`."""
        weights = self.weights / np.sqrt(self.variance)
        logdet_by_z, logdet_by_shift = self.covariance.logdet_gradients()
        by_z = (logdet_by_z - self._quadratic_by_z(weights)) / 2
        by_shift = (logdet_by_shift - weights**2) / 2
        by_noise = (1 + self.nugget.value) * by_shift
        by_all_noise = (by_noise * self._noise).sum(0)
        by_inferred = by_noise.sum(0) * self._inferred
        counts = self.data.counts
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
