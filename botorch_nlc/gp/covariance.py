"""Linear algebra with `A = K + diag(shift)`, the preconditioned covariance of `n` points.

Arrays have a leading axis over `g` kernels, each of which serves `r` outputs in `k` variables. A
plain GP is a stack with `g = r = 1`. Data are `g x r x n x (k + 1)`: each value, then its gradient.

`K` is invariant under rotation. In a basis whose first `p = n - 1` vectors span the differences
between the points, it splits exactly into a gradient GP in `p` dimensions and `k - p` copies of the
`n x n` matrix `k1`. So the factorization stops growing with `k`.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from botorch_nlc._arrays import Array, require_memory
from botorch_nlc.gp.kernels import Kernel, Profile, gram

_WORKING_COPIES = 4
_UNSEEN = 1e30  # Stands for an infinite shift in a row that other matrices of the stack need.


def require_factorizable(order: int, purpose: str = "") -> None:
    """Refuse a covariance whose factor, inverse and copies would not fit in memory."""
    require_memory(
        _WORKING_COPIES * order**2,
        f"A dense covariance matrix of order {order}{purpose}",
        "Use fewer points, or complete noise-free gradients, for which the order is at most "
        "the number of points squared.",
    )


class Cholesky:
    """`L L' = matrix + diag(shift)` for a stack of matrices, which it overwrites.

    An infinite shift takes its row and column out, as infinite noise does an observation.
    """

    def __init__(self, matrices: Array, shift: Array) -> None:
        np.einsum("gii->gi", matrices)[...] += np.minimum(shift, _UNSEEN)
        self._kept = kept = np.asarray(np.isfinite(shift).any(axis=0))
        self._lower = []
        for matrix in matrices if kept.all() else matrices[:, kept][:, :, kept]:
            factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
            if info:
                raise np.linalg.LinAlgError(
                    "The covariance is not positive definite in float64; lower max_condition."
                )
            self._lower.append(factor)
        self.logdet = 2 * np.log([factor.diagonal() for factor in self._lower]).sum(1)

    def _observed(self, rows: Array) -> Array:
        return rows if self._kept.all() else rows[..., self._kept]

    def whiten(self, rows: Array) -> Array:
        """`L^-1` times the observed entries of each of `g x r` rows."""
        pairs = zip(self._lower, self._observed(rows), strict=True)
        return np.array([lapack.dtrtrs(factor, b.T, lower=1)[0].T for factor, b in pairs])

    def solve(self, rows: Array, which: slice = slice(None)) -> Array:
        """The inverse times each of `g x r` rows, for the matrices in `which`."""
        pairs = zip(self._lower[which], self._observed(rows), strict=True)
        solved = np.zeros(rows.shape)
        solved[..., self._kept] = [lapack.dpotrs(factor, b.T, lower=1)[0].T for factor, b in pairs]
        return solved

    def inverse(self) -> Array:
        """The inverse of the first matrix, with zeros for what was taken out."""
        half = np.tril(lapack.dpotri(self._lower[0], lower=1)[0])
        half.flat[:: len(half) + 1] /= 2
        if self._kept.all():
            return half + half.T
        whole = np.zeros((len(self._kept),) * 2)
        whole[np.ix_(self._kept, self._kept)] = half + half.T
        return whole


class Points:
    """`g x n x k` points `z`, of which the first is the origin.

    Args:
        z: The points.
        split: Whether to work in a basis of their span, where that has fewer than `k` dimensions.
            All gradient entries of a point must then share one shift.

    Attributes:
        basis: `g x k x p` orthonormal columns, or None if the points keep their own coordinates.
        across: The number of directions that the basis leaves out.
    """

    def __init__(self, z: Array, split: bool = True) -> None:
        n, k = z.shape[1:]
        self.z, self.across = z, max(k - n + 1, 0) * split
        require_factorizable(n * (k - self.across + 1))
        self.basis = np.linalg.qr(z[:, 1:].swapaxes(1, 2))[0] if self.across else None
        inside = z if self.basis is None else z @ self.basis
        self.differences = inside[:, :, None] - inside[:, None]
        self._squares = np.einsum("gijk,gijk->gij", self.differences, self.differences)

    def profile(self, kernel: Kernel, gamma: Array) -> Profile:
        """The kernel between all pairs of the points `gamma * z`, for `g` factors `gamma`."""
        return kernel.profile(self._squares * (gamma**2 / 2)[:, None, None])

    def split(self, y: Array, which: slice = slice(None)) -> tuple[Array, Array | None]:
        """Data as rows: within the span, and across it for each variable."""
        g, r, n, _ = y.shape
        if self.basis is None:
            return y.reshape(g, r, -1), None
        basis, gradients = self.basis[which], y[..., 1:].reshape(g, r * n, -1)
        along = gradients @ basis
        across = (gradients - along @ basis.swapaxes(1, 2)).reshape(g, r, n, -1)
        inside = np.concatenate([y[..., :1], along.reshape(g, r, n, -1)], axis=-1)
        return inside.reshape(g, r, -1), across.swapaxes(2, 3).reshape(g, -1, n)


class Covariance:
    """`A` at the points `gamma * z`, factorized, for data in those coordinates.

    Args:
        points: `z`.
        gamma: One factor for each kernel.
        k: `points.profile(kernel, gamma)`.
        shift: `g x n x (k + 1)`, or `g x n x 2` where a point's gradient entries share one.
    """

    def __init__(self, points: Points, gamma: Array, k: Profile, shift: Array) -> None:
        self.points, self.gamma, self._k = points, gamma, k
        g, _, _, p = points.differences.shape
        self._u = points.differences * gamma[:, None, None, None]
        columns = np.minimum(np.arange(p + 1), shift.shape[2] - 1)
        self.inside = Cholesky(gram(self._u, k), shift[..., columns].reshape(g, -1))
        self.outside = Cholesky(k.k1.copy(), shift[..., 1]) if points.across else None
        self.logdet = self.inside.logdet
        if self.outside is not None:
            self.logdet = self.logdet + points.across * self.outside.logdet

    def misfit(self, inside: Array, across: Array | None) -> Array:
        """`y' A^-1 y` for one output of each kernel, split by `Points` and not yet over `gamma`."""
        g, n, _ = self.points.z.shape
        scaled = inside.reshape(g, n, -1) / self.gamma[:, None, None]
        scaled[..., 0] = inside.reshape(g, n, -1)[..., 0]
        total = (self.inside.whiten(scaled.reshape(g, 1, -1)) ** 2).sum((1, 2))
        if self.outside is not None and across is not None:
            total += (self.outside.whiten(across) ** 2).sum((1, 2)) / self.gamma**2
        return total

    def solve(self, y: Array, which: slice = slice(None)) -> Array:
        """`A^-1 y`, with the kernels in `which`."""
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

    def logdet_gradients(self) -> tuple[Array, Array]:
        """The derivatives of the first `logdet` by the points `gamma * z`, and by the shift.

        They are `tr(A^-1 dA)`. With `W` the block of `A^-1` for a pair of points, `w = W_0: - W_:0`
        and `u` their difference, the pair's derivative by `u` is

            k1 w - k2 (W + W') u - (k1 W_00 + k2 (w'u + tr W) - k3 u' W u) u.

        Where a point's gradient entries share one shift, each gets their average.
        """
        u, k = self._u[0], Profile(*(part[0] for part in self._k))
        (n, _, p), inverse = u.shape, self.inside.inverse()
        blocks = inverse.reshape(n, p + 1, n, p + 1).transpose(0, 2, 1, 3)
        w = blocks[:, :, 0, 1:] - blocks[:, :, 1:, 0]
        product = (blocks[:, :, 1:, 1:] @ u[..., None])[..., 0]
        linear = (w * u).sum(-1) + np.einsum("ijaa->ij", blocks[:, :, 1:, 1:])
        radial = k.k1 * blocks[:, :, 0, 0] + k.k2 * linear - k.k3 * (product * u).sum(-1)
        both = product - product.transpose(1, 0, 2)
        by_z = 2 * (k.k1[..., None] * w - radial[..., None] * u - k.k2[..., None] * both).sum(1)
        diagonal = inverse.diagonal().reshape(n, p + 1)
        if self.outside is None or self.points.basis is None:
            return by_z, diagonal
        z, inverse = self.points.z[0] * self.gamma[0], self.points.across * self.outside.inverse()
        radial = k.k2 * inverse
        by_z = by_z @ self.points.basis[0].T - 2 * (radial.sum(1)[:, None] * z - radial @ z)
        average = (diagonal[:, 1:].sum(1) + inverse.diagonal()) / z.shape[1]
        return by_z, np.column_stack([diagonal[:, 0], np.tile(average[:, None], z.shape[1])])
