"""A stack of covariances of values and gradients, factorized."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.models.kernels import Kernel, Profile

_UNSEEN = 1e30  # The noise variance that takes an observation out.


class Factors:
    """Cholesky factors of a stack of matrices, which it overwrites."""

    def __init__(self, matrices: Array) -> None:
        self._lower = []
        for matrix in matrices:
            factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
            if info:
                raise np.linalg.LinAlgError(
                    "The covariance is not positive definite in float64; lower max_condition."
                )
            self._lower.append(factor)
        self.logdet = 2 * np.log([factor.diagonal() for factor in self._lower]).sum(1)

    def whiten(self, rows: Array) -> Array:
        """`L^-1` times each of `g x r` rows."""
        pairs = zip(self._lower, rows, strict=True)
        return np.array([lapack.dtrtrs(factor, b.T, lower=1)[0].T for factor, b in pairs])

    def solve(self, rows: Array, which: slice = slice(None)) -> Array:
        """The inverse times each of `g x r` rows, for the matrices in `which`."""
        pairs = zip(self._lower[which], rows, strict=True)
        return np.array([lapack.dpotrs(factor, b.T, lower=1)[0].T for factor, b in pairs])


class Points:
    """`g x n x k` points, in a basis of their span where that has fewer than `k` dimensions.

    Attributes:
        basis: `g x k x p` orthonormal columns, or None if the points keep their own coordinates.
        observed: `g x n x 2`: whether each point has a value, and a gradient.
    """

    def __init__(self, z: Array, observed: Mask) -> None:
        n, k = z.shape[1:]
        self.observed, self.across = observed, max(k - n + 1, 0)
        self.basis = np.linalg.qr(z[:, 1:].swapaxes(1, 2))[0] if self.across else None
        inside = z if self.basis is None else z @ self.basis
        self.differences = inside[:, :, None] - inside[:, None]
        self.squares = np.einsum("gijk,gijk->gij", self.differences, self.differences)

    def split(self, y: Array, which: slice = slice(None)) -> tuple[Array, Array | None]:
        """`g x r x n x (k + 1)` data as rows: within the span, and across it for each variable."""
        g, r, n, _ = y.shape
        if self.basis is None:
            return y.reshape(g, r, -1), None
        basis, gradients = self.basis[which], y[..., 1:].reshape(g, r * n, -1)
        along = gradients @ basis
        across = (gradients - along @ basis.swapaxes(1, 2)).reshape(g, r, n, -1)
        inside = np.concatenate([y[..., :1], along.reshape(g, r, n, -1)], axis=-1)
        return inside.reshape(g, r, -1), across.swapaxes(2, 3).reshape(g, -1, n)


def _gram(u: Array, k: Profile) -> Array:
    """The covariances for `g x n x n x p` differences, interleaved by point."""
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


class Covariance:
    """`A = K + nugget I` at the points `gamma * z`, for data in those coordinates.

    `K` is invariant under rotation. So it splits exactly into a gradient GP within the span of the
    points, and one `n x n` matrix for every direction across it. The nugget is `n / max_condition`,
    since the largest eigenvalue of `K` is about `n` at most.
    """

    def __init__(self, points: Points, gamma: Array, kernel: Kernel, max_condition: float) -> None:
        self.points, self.gamma = points, gamma
        _, n, _, p = points.differences.shape
        k = kernel.profile(points.squares * (gamma**2 / 2)[:, None, None])
        shift = np.where(points.observed, n / max_condition, _UNSEEN)
        matrices = _gram(points.differences * gamma[:, None, None, None], k)
        np.einsum("gii->gi", matrices)[...] += shift.repeat([1, p], axis=2).reshape(len(gamma), -1)
        self.inside, self.outside = Factors(matrices), None
        self.logdet = self.inside.logdet
        if points.across:
            self.outside = Factors(k.k1 + shift[..., 1:] * np.eye(n))
            self.logdet = self.logdet + points.across * self.outside.logdet

    def misfit(self, inside: Array, across: Array | None) -> Array:
        """`y' A^-1 y` for one output of each kernel, split by `Points` and not yet over `gamma`."""
        g, n = self.points.observed.shape[:2]
        scaled = inside.reshape(g, n, -1) / self.gamma[:, None, None]
        scaled[..., 0] = inside.reshape(g, n, -1)[..., 0]
        total = (self.inside.whiten(scaled.reshape(g, 1, -1)) ** 2).sum((1, 2))
        if self.outside is not None and across is not None:
            total += (self.outside.whiten(across) ** 2).sum((1, 2)) / self.gamma**2
        return total

    def solve(self, y: Array, which: slice = slice(None)) -> Array:
        """`A^-1 y` for `g x r x n x (k + 1)` data, with the kernels in `which`."""
        g, r, n, _ = y.shape
        rows, across = self.points.split(y, which)
        inside = self.inside.solve(rows, which).reshape(g, r, n, -1)
        if self.outside is None or across is None or self.points.basis is None:
            return inside
        basis = self.points.basis[which]
        across = self.outside.solve(across, which).reshape(g, r, -1, n).swapaxes(2, 3)
        across = across.reshape(g, r * n, -1)
        # The solve magnifies the rounding error that the projection left inside the span.
        across += (inside[..., 1:].reshape(g, r * n, -1) - across @ basis) @ basis.swapaxes(1, 2)
        return np.concatenate([inside[..., :1], across.reshape(g, r, n, -1)], axis=-1)
