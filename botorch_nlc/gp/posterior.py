"""The posterior mean and variance of a stack of GPs, with their derivatives in closed form.

Shapes are those of `covariance`. A query `z` is `g x 1 x k`, and `u_i = z - z_i` is its difference
from each point of the data. These are equations 11 and 12 of Marchildon and Zingg (2025).
"""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.gp.covariance import Covariance
from botorch_nlc.gp.kernels import Kernel


class KernelSum:
    """`f(z) = sum_i a_i k0 + k1 u_i' b_i`: a posterior mean, less the prior's.

    Args:
        kernel: Gives `k0` to `k3`.
        inputs: The `g x n x k` points `z_i`.
        weights: `A^-1 y`: for each output and point, `a_i` and then `b_i`.
    """

    def __init__(self, kernel: Kernel, inputs: Array, weights: Array) -> None:
        self.kernel, self.inputs = kernel, inputs
        self._a, self._b = weights[..., 0], np.ascontiguousarray(weights[..., 1:])
        self._rho = (inputs**2).sum(2)[:, None] / 2
        self._k = kernel.profile(self._rho)
        self._e = -np.einsum("gnk,grnk->grn", inputs, self._b)
        self._radial = self._k.k1 * self._a + self._k.k2 * self._e

    def tangent(self) -> tuple[Array, Array]:
        """`f(0)`, and the gradient `sum_i k1 b_i - (k1 a_i + k2 u_i' b_i) u_i` there."""
        gradient = (self._k.k1[:, :, None] @ self._b)[:, :, 0] + self._radial @ self.inputs
        return (self._k.k0 * self._a + self._k.k1 * self._e).sum(2), gradient

    def remainder(self, z: Array) -> tuple[Array, Array]:
        """`f(z)` less its tangent plane at the origin, and the gradient of that.

        It is summed from the kernel's increments, without cancellation. So it vanishes at the
        origin whatever the nugget, and keeps its relative accuracy however short `z` is.
        """
        a, e, total = self._a, self._e, self._radial.sum(2)
        half = (z * z).sum(2) / 2
        p = (self._b.reshape(len(z), -1, z.shape[2]) @ z.swapaxes(1, 2)).reshape(a.shape)
        delta = half[..., None] - z @ self.inputs.swapaxes(1, 2)
        change = self.kernel.increments(self._rho, self._k, delta)
        value = (a * change.rest0 + e * change.rest1 + p * change.change1).sum(2)
        radial = a * change.change1 + e * change.change2 + (self._k.k2 + change.change2) * p
        gradient = radial @ self.inputs + (change.change1[:, :, None] @ self._b)[:, :, 0]
        return value - half * total, gradient - (radial.sum(2) + total)[..., None] * z

    def hessian(self, z: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The Hessian of each kernel's weighted sum of outputs, as `level I + u' w + w' u`.

        With `e_i = u_i' b_i`, the three parts are `u`,

            w_i = (k2 a_i + k3 e_i) u_i / 2 - k2 b_i,      level = -sum_i (k1 a_i + k2 e_i).
        """
        (g, r, n, width), weights = self._b.shape, weights[:, None]
        a = (weights @ self._a).swapaxes(1, 2)
        b = (weights @ self._b.reshape(g, r, -1)).reshape(g, n, width)
        u = z - self.inputs
        k = self.kernel.profile(np.einsum("gnk,gnk->gn", u, u)[..., None] / 2)
        e = np.einsum("gnk,gnk->gn", u, b)[..., None]
        w = (k.k2 * a + k.k3 * e) / 2 * u - k.k2 * b
        return -(k.k1 * a + k.k2 * e).sum(1, keepdims=True), u, w


def relative_variance(kernel: Kernel, covariance: Covariance, u: Array) -> tuple[Array, Array]:
    """`1 - c' A^-1 c` for the covariance `c = (k0, k1 u_i)` with the data, and its gradient."""
    k = kernel.profile((u * u).sum(2, keepdims=True) / 2)
    cross = np.concatenate([k.k0, k.k1 * u], axis=2)
    solved = covariance.solve(cross[:, None])[:, 0]
    a, b = solved[..., :1], solved[..., 1:]
    gradient = k.k1 * b - (k.k1 * a + k.k2 * (u * b).sum(2, keepdims=True)) * u
    return np.maximum(1 - (cross * solved).sum((1, 2)), TINY), -2 * gradient.sum(1, keepdims=True)
