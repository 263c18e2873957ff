"""Linear algebra with `A = K + diag(shift)`, the preconditioned covariance of `n` points.

Vectors have shape `n x (d + 1)`: a value and a gradient for each point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from botorch_nlc._arrays import Array, Mask, require_memory
from botorch_nlc.gp.kernels import Kernel, Profile, gram

_WORKING_COPIES = 4
_UNSEEN = 1e30  # The noise variance that takes an observation out.


def require_factorizable(order: int) -> None:
    """Refuse a covariance whose factor, inverse and copies would not fit in memory."""
    require_memory(
        _WORKING_COPIES * order**2,
        f"A dense covariance matrix of order {order}",
        "Use fewer points, or complete noise-free gradients, for which the order is at most "
        "the number of points squared.",
    )


class _Cholesky:
    def __init__(self, matrix: Array, shift: Array) -> None:
        matrix.flat[:: len(matrix) + 1] += shift
        self._factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.logdet = 2 * float(np.log(self._factor.diagonal()).sum()) if info == 0 else np.nan
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError(
                "The covariance is not positive definite in float64; lower max_condition."
            )

    def solve(self, rows: Array) -> Array:
        return lapack.dpotrs(self._factor, rows.T, lower=True)[0].T

    def inverse(self) -> Array:
        half = lapack.dpotri(self._factor, lower=True)[0]
        half.flat[:: len(half) + 1] /= 2
        return np.add(half, half.T, order="C")


class Solver(ABC):
    """A factorization of `A`."""

    logdet: float

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """`A^-1 b` for a stack of vectors, `k x n x (d + 1)`."""

    @abstractmethod
    def logdet_gradients(self) -> tuple[Array, Array]:
        """The derivatives of `logdet` with respect to `z` and to `shift`."""


class DenseSolver(Solver):
    """A Cholesky factorization of order `n (d + 1)`: any noise, any missing entries."""

    def __init__(self, z: Array, k: Profile, shift: Array, observed: Mask | None = None) -> None:
        require_factorizable(shift.size)
        self._k, self._u = k, z[:, None] - z
        matrix = gram(self._u, k)
        self._kept = None if observed is None else np.flatnonzero(observed)
        if self._kept is None:
            self._cholesky = _Cholesky(matrix, shift.ravel())
        else:
            kept = self._kept
            self._cholesky = _Cholesky(matrix[np.ix_(kept, kept)], shift.ravel()[kept])
        self.logdet = self._cholesky.logdet

    def solve(self, b: Array) -> Array:
        rows = b.reshape(len(b), -1)
        if self._kept is None:
            return self._cholesky.solve(rows).reshape(b.shape)
        out = np.zeros(rows.shape)
        out[:, self._kept] = self._cholesky.solve(rows[:, self._kept])
        return out.reshape(b.shape)

    def logdet_gradients(self) -> tuple[Array, Array]:
        u, k = self._u, self._k
        n, _, d = u.shape
        inverse = self._cholesky.inverse()
        if self._kept is not None:
            known, inverse = inverse, np.zeros((n * (d + 1), n * (d + 1)))
            inverse[np.ix_(self._kept, self._kept)] = known
        blocks = inverse.reshape(n, d + 1, n, d + 1).transpose(0, 2, 1, 3)
        mixed = blocks[:, :, 0, 1:] - blocks[:, :, 1:, 0]
        turned = (blocks[:, :, 1:, 1:] @ u[..., None])[..., 0]
        linear = (mixed * u).sum(-1) + np.einsum("ijaa->ij", blocks[:, :, 1:, 1:])
        radial = k.k1 * blocks[:, :, 0, 0] + k.k2 * linear - k.k3 * (turned * u).sum(-1)
        by_pair = (
            k.k1[..., None] * mixed
            - radial[..., None] * u
            - k.k2[..., None] * (turned - turned.transpose(1, 0, 2))
        )
        return 2 * by_pair.sum(1), inverse.diagonal().reshape(n, d + 1)


class SubspaceSolver(Solver):
    """The exact solver whose factorization does not grow with `d`.

    `K` is invariant under rotation. In a basis whose first `r = n - 1` vectors span the
    differences between the points, it splits into a gradient GP in `r` dimensions and `d - r`
    copies of the `n x n` matrix `k1`. All gradient entries of a point must share one `shift`,
    so the derivative with respect to it is reported as their average.
    """

    def __init__(self, z: Array, k: Profile, shift: Array) -> None:
        n, d = z.shape
        self._z, self._k, self._copies = z, k, d - (n - 1)
        self._basis = np.linalg.qr((z[1:] - z[0]).T)[0]
        self._inside = DenseSolver((z - z[0]) @ self._basis, k, shift[:, :n])
        self._outside = _Cholesky(k.k1.copy(), shift[:, 1])
        self.logdet = self._inside.logdet + self._copies * self._outside.logdet

    def solve(self, b: Array) -> Array:
        n, d = self._z.shape
        along = b[..., 1:] @ self._basis
        across = (b[..., 1:] - along @ self._basis.T).transpose(0, 2, 1).reshape(-1, n)
        across = self._outside.solve(across).reshape(-1, d, n).transpose(0, 2, 1)
        inside = self._inside.solve(np.concatenate([b[..., :1], along], axis=-1))
        # The solve magnifies the rounding error that the projection left inside the span.
        gradients = across + (inside[..., 1:] - across @ self._basis) @ self._basis.T
        return np.concatenate([inside[..., :1], gradients], axis=-1)

    def logdet_gradients(self) -> tuple[Array, Array]:
        z = self._z
        inside, diagonal = self._inside.logdet_gradients()
        inverse = self._copies * self._outside.inverse()
        radial = self._k.k2 * inverse
        by_z = inside @ self._basis.T - 2 * (radial.sum(1)[:, None] * z - radial @ z)
        by_shift = np.empty((len(z), z.shape[1] + 1))
        by_shift[:, 0] = diagonal[:, 0]
        by_shift[:, 1:] = ((diagonal[:, 1:].sum(1) + inverse.diagonal()) / z.shape[1])[:, None]
        return by_z, by_shift


def factorize(z: Array, k: Profile, shift: Array, observed: Mask | None, isotropic: bool) -> Solver:
    """Pick the cheaper solver; `isotropic` says that the gradients are free of noise."""
    n, d = z.shape
    if isotropic and observed is None and d >= n and n * (d + 1) > 60:
        return SubspaceSolver(z, k, shift)
    return DenseSolver(z, k, shift, observed)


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
