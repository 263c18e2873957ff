"""Stationary kernels as functions of `rho = |z - z'|^2 / 2`, where `z = gamma * x`.

A kernel's profile is `k0 = k(rho)` with its derivatives, signed to be positive: `k1 = -k'`,
`k2 = k''`, `k3 = -k'''`. With `u = z - z'`, values and gradients then covary as

    cov(f, f') = k0     cov(f, g') = k1 u     cov(g, g') = k1 I - k2 u u'.

All kernels have `k0 = k1 = 1` at zero, so working in `z` is the paper's diagonal preconditioner.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from botorch_nlc._arrays import Array


class Profile(NamedTuple):
    """A kernel and its signed derivatives, as arrays or as tensors."""

    k0: Any
    k1: Any
    k2: Any
    k3: Any


class Increments(NamedTuple):
    """Changes of a profile from `rho` to `rho + delta`, formed without cancellation."""

    rest0: Array  # of k0, less its first-order term
    rest1: Array  # of k1, less its first-order term
    change1: Array
    change2: Array


class Kernel(ABC):
    """A stationary kernel with unit variance."""

    name: str
    gamma_times_lengthscale: float

    @abstractmethod
    def profile(self, rho: Any, xp: Any = np) -> Profile:
        """Evaluate at `rho`; `xp` is its array module, NumPy or torch."""

    @abstractmethod
    def increments(self, rho: Array, at: Profile, delta: Array) -> Increments:
        """Step from `rho`, where the profile is `at`, to `rho + delta`."""


class Gaussian(Kernel):
    """`exp(-|u|^2 / 2)`."""

    name = "rbf"
    gamma_times_lengthscale = 1.0

    def profile(self, rho: Any, xp: Any = np) -> Profile:
        k = xp.exp(-rho)
        return Profile(k, k, k, k)

    def increments(self, rho: Array, at: Profile, delta: Array) -> Increments:
        if delta.min() > -500:
            change = at.k0 * np.expm1(-delta)
        else:  # The factors would overflow and underflow.
            near = at.k0 * np.expm1(-np.maximum(delta, -1))
            change = np.where(delta < -1, np.exp(-np.abs(rho + delta)) - at.k0, near)
        first = at.k0 * delta
        small = np.abs(delta) < 1e-3
        t = delta * small
        series = first * t * (1 / 2 - t * (1 / 6 - t * (1 / 24 - t / 120)))
        rest = np.where(small, series, change + first)
        return Increments(rest, rest, change, change)


class Matern52(Kernel):
    """`(1 + a + a^2 / 3) exp(-a)` with `a = sqrt(3) |u|`."""

    name = "matern52"
    gamma_times_lengthscale = (5 / 3) ** 0.5

    def profile(self, rho: Any, xp: Any = np) -> Profile:
        # The offset keeps k3 and autograd finite at zero, where both multiply powers of u = 0.
        a = xp.sqrt(6 * rho + 1e-60)
        decay = xp.exp(-a)
        return Profile((1 + a + 2 * rho) * decay, (1 + a) * decay, 3 * decay, 9 * decay / a)

    def increments(self, rho: Array, at: Profile, delta: Array) -> Increments:
        a, end = np.sqrt(6 * rho), np.sqrt(6 * np.abs(rho + delta) + 1e-60)
        rise, decay = 6 * delta / (a + end), np.exp(-end)
        near = at.k2 / 3 * np.expm1(-np.maximum(rise, -1))
        change = np.where(rise < -1, decay - at.k2 / 3, near)
        change0 = (1 + a + 2 * rho) * change + (rise + 2 * delta) * decay
        change1 = (1 + a) * change + rise * decay
        return Increments(change0 + at.k1 * delta, change1 + at.k2 * delta, change1, 3 * change)


class RationalQuadratic(Kernel):
    """`1 / (1 + |u|^2 / 2)`: a mixture of Gaussian kernels, as smooth but with a heavier tail."""

    name = "rq"
    gamma_times_lengthscale = 1.0

    def profile(self, rho: Any, xp: Any = np) -> Profile:
        k = 1 / (1 + rho)
        square = k * k
        return Profile(k, square, 2 * square * k, 6 * square * square)

    def increments(self, rho: Array, at: Profile, delta: Array) -> Increments:
        t = delta * at.k0
        q = (1 + rho) / (1 + np.abs(rho + delta))  # 1 / (1 + t)
        less = -t * q  # q - 1
        return Increments(
            at.k0 * t * t * q,
            at.k1 * t * t * q * (2 + q),
            at.k1 * less * (1 + q),
            at.k2 * less * (1 + q + q * q),
        )


def kernel_named(name: str) -> Kernel:
    """Look a kernel up by the name that users give."""
    for kernel in (Gaussian, Matern52, RationalQuadratic):
        if kernel.name == name:
            return kernel()
    raise ValueError(f"kernel must be 'rbf', 'matern52' or 'rq', got {name!r}.")


def gram(u: Array, k: Profile) -> Array:
    """The covariances of values and gradients, interleaved by point: the paper's equation 4.

    Args:
        u: `g x n x n x p` differences between the points of `g` kernels.
        k: The `g x n x n` profile at those differences.
    """
    g, n, _, p = u.shape
    left, right = np.zeros((g, n, p + 1, n, 1)), np.zeros((g, n, 1, n, p + 1))
    left[:, :, 1:, :, 0] = (-k.k2[..., None] * u).swapaxes(2, 3)
    left[:, :, 0, :, 0] = k.k1
    right[:, :, 0, :, 1:] = u
    out = left * right
    out[:, :, 0, :, 0] = k.k0
    out[:, :, 1:, :, 0] = (-k.k1[..., None] * u).swapaxes(2, 3)
    np.einsum("giaja->gaij", out)[:, 1:] += k.k1[:, None]
    return out.reshape(g, n * (p + 1), -1)
