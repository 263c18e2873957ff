"""The posterior of a group of outputs: what each adds to its tangent plane at the anchor."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices
from botorch_nlc.models.anchored.coordinates import Warp
from botorch_nlc.models.anchored.covariance import Covariance
from botorch_nlc.models.anchored.fit import Choice, Design, Scan, fit_curvature
from botorch_nlc.models.anchored.sample import Sample
from botorch_nlc.models.data import Prior


def _best_scan(sample: Sample, rate: Array, prior: Prior) -> Scan | Choice:
    """Warp the positive variables of those kernels whose data are then likelier."""

    def scan(rate: Array) -> Scan:
        return Scan(Design(sample, Warp.fitted(sample, rate)), prior)

    plain = scan(0 * rate)
    if not rate.any():
        return plain
    warped = scan(rate)
    better = warped.loss < plain.loss
    if better.all() or not better.any():
        return warped if better.all() else plain
    design = Design(sample, Warp.fitted(sample, rate * better[:, None]))
    return Choice(design, better, warped, plain)


class Group:
    """A trend of powers and a diagonal Hessian, and a GP for what that leaves.

    The kernel's part is formed from increments, without cancellation. So it vanishes at the anchor
    with its gradient, whatever the nugget, and keeps its relative accuracy however short the step.

    Args:
        outputs: `g x r`: which of the model's outputs these are.
        columns: `g x k`: the variables that each kernel sees.
        sample: Their data.
        rate: `g x k`: one over each positive variable at the anchor, and zero for the others.
        prior: The kernel and the bound on the condition number.
        fitted: How many of the nearest points choose the hyperparameters.

    Attributes:
        variance: The `g x r` prior variances.
    """

    def __init__(
        self,
        outputs: Indices,
        columns: Indices,
        sample: Sample,
        rate: Array,
        prior: Prior,
        fitted: int,
    ) -> None:
        self.outputs, self.columns, self.kernel = outputs, columns, prior.kernel
        sample = sample.comparable()
        scan = _best_scan(sample.points(slice(fitted)), rate, prior)
        design, self._slope = scan.design, sample.slope
        self.warp, self.stretch = design.warp, design.stretch
        self._curvature = fit_curvature(design, design.covariance(scan.gamma(None), prior))
        self.gamma = scan.gamma(self._curvature)
        if sample.steps.shape[1] > fitted:
            design = Design(sample, self.warp, self.stretch)
        self.covariance = Covariance(design.points, self.gamma, self.kernel, prior.max_condition)
        y = design.data(self._curvature, self.gamma)
        solved = self.covariance.solve(y)
        self.variance = np.abs(np.einsum("grnk,grnk->gr", y, solved)) / design.count[:, None]
        self.inputs = design.z * self.gamma[:, None, None]
        self._a, self._b = solved[..., 0], np.ascontiguousarray(solved[..., 1:])
        self._rho = (self.inputs**2).sum(2)[:, None] / 2
        self._k = self.kernel.profile(self._rho)
        self._e = -np.einsum("gnk,grnk->grn", self.inputs, self._b)
        self._radial = (self._k.k1 * self._a + self._k.k2 * self._e).sum(2)

    def _to_z(self, rows: Array) -> Array:
        """From warped steps to the kernel's inputs; being symmetric, also gradients back."""
        return self.stretch(rows) * self.gamma[:, None, None]

    def _kernel_part(self, warped: Array) -> tuple[Array, Array]:
        """Its `g x r` values, and their gradients with respect to the `g x 1 x k` warped step."""
        z, a, e = self._to_z(warped), self._a, self._e
        half = (z * z).sum(2) / 2
        p = (self._b.reshape(len(z), -1, z.shape[2]) @ z.swapaxes(1, 2)).reshape(a.shape)
        delta = half[..., None] - z @ self.inputs.swapaxes(1, 2)
        change = self.kernel.increments(self._rho, self._k, delta)
        value = (a * change.rest0 + e * change.rest1 + p * change.change1).sum(2)
        radial = a * change.change1 + e * change.change2 + (self._k.k2 + change.change2) * p
        turn = radial @ self.inputs + (change.change1[:, :, None] @ self._b)[:, :, 0]
        turn -= (radial.sum(2) + self._radial)[..., None] * z
        return value - half * self._radial, self._to_z(turn)

    def rest(self, step: Array) -> tuple[Array, Array]:
        """The `g x r` means less their tangent planes, and their `g x r x k` gradients."""
        own = step[self.columns][:, None]
        warped, derivative = self.warp(own)
        value, gradient = self._kernel_part(warped)
        trend, bend = self.warp.trend(own, self._slope)[:, :, 0], self._curvature * warped
        value += trend[..., 0] + (bend * warped).sum(2) / 2
        return value, trend[..., 1:] + (gradient + bend) * derivative

    def kernel_hessian(self, step: Array, weights: Array) -> tuple[Array, Array, Array]:
        """That of the kernel's part of the `g x r` weighted means, as `diag + left' right`."""
        warped, derivative = self.warp(step[self.columns][:, None])
        (g, r, n, width), weights = self._b.shape, weights[:, None]
        a = (weights @ self._a).swapaxes(1, 2)
        b = (weights @ self._b.reshape(g, r, -1)).reshape(g, n, width)
        u = self._to_z(warped) - self.inputs
        k = self.kernel.profile((u * u).sum(2, keepdims=True) / 2)
        e = (u * b).sum(2, keepdims=True)
        level = -(k.k1 * a + k.k2 * e).sum(1, keepdims=True) * self.gamma[:, None, None] ** 2
        u, b, rows = self._to_z(u), self._to_z(b), self.stretch.directions
        stretched = level * (self.stretch.factors**2 - 1).swapaxes(1, 2) * rows
        left = np.concatenate([(k.k2 * a + k.k3 * e) * u - k.k2 * b, -k.k2 * u, stretched], axis=1)
        right = np.concatenate([u, b, rows], axis=1)
        return (level * derivative**2)[:, 0], left * derivative, right * derivative

    def hessian(self, step: Array, weights: Array) -> tuple[Array, Array, Array]:
        """That of the `g x r` weighted means, as `diag + left' right` for each kernel."""
        own = step[self.columns][:, None]
        warped, derivative = self.warp(own)
        each = self._curvature * derivative**2
        if self.warp.rate.any():
            gradient = self._kernel_part(warped)[1] + self._curvature * warped
            each -= gradient * derivative**2 * self.warp.rate / self.warp.gain
            each += self.warp.trend_curvature(own, self._slope)
        diagonal, left, right = self.kernel_hessian(step, weights)
        return diagonal + (weights[:, None] @ each)[:, 0], left, right

    def relative_variance(self, step: Array) -> tuple[Array, Array]:
        """Each kernel's posterior variance over its prior variance, and the `g x k` gradients."""
        warped, derivative = self.warp(step[self.columns][:, None])
        u = self._to_z(warped) - self.inputs
        k = self.kernel.profile((u * u).sum(2, keepdims=True) / 2)
        cross = np.concatenate([k.k0, k.k1 * u], axis=2)
        solved = self.covariance.solve(cross[:, None])[:, 0]
        a, b = solved[..., :1], solved[..., 1:]
        turn = k.k1 * b - (k.k1 * a + k.k2 * (u * b).sum(2, keepdims=True)) * u
        gradient = -2 * self._to_z(turn.sum(1, keepdims=True)) * derivative
        return np.maximum(1 - (cross * solved).sum((1, 2)), TINY), gradient[:, 0]
