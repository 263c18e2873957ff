"""The nugget that bounds the condition number of the preconditioned covariance."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.models.kernels import Profile


class Nugget:
    """`eta = (largest absolute row sum of K) / (max_condition - 1)`, in `O(n^2 d)`.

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
