"""Evaluations that are kept for the whole run, without their zeros."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array

_LARGE = 10_000  # Entries. A smaller matrix is not worth packing.
_FILLED = 0.4  # Nor is one with a larger share of entries to keep.


class Packed:
    """A matrix, less its zeros and the NaN of missing gradients. `np.asarray` unpacks it."""

    def __init__(self, matrix: Array) -> None:
        self.shape, self._blank = matrix.shape, np.isnan(matrix[:, -1])
        kept = matrix != 0
        kept[self._blank] = ~np.isnan(matrix[self._blank])
        self._places = np.flatnonzero(kept)
        self._entries, self.first_column = matrix.take(self._places), matrix[:, 0].copy()
        self.filled = len(self._places) / matrix.size

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        matrix = np.zeros(self.shape, dtype)
        matrix[self._blank] = np.nan
        matrix.put(self._places, self._entries)
        return matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Packed) and np.array_equal(self, other, equal_nan=True)


def pack(matrix: Array) -> Array | Packed:
    """The matrix, packed if that saves much."""
    if matrix.size < _LARGE:
        return matrix
    packed = Packed(matrix)
    return packed if packed.filled <= _FILLED else matrix


class Jacobians:
    """Those of `n` evaluations, unpacked one at a time, or all together by `np.asarray`.

    Args:
        stored: Each one's `m x (1 + d)` values and gradients. None gives NaN.
        shape: `n, m, d`.
    """

    def __init__(self, stored: Sequence[Array | Packed | None], shape: tuple[int, ...]) -> None:
        self._stored, self.shape = stored, shape

    def __getitem__(self, i: int) -> Array:
        stored = self._stored[i]
        return np.full(self.shape[1:], np.nan) if stored is None else np.array(stored)[:, 1:]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.empty(self.shape, dtype)
        for i in range(len(whole)):
            whole[i] = self[i]
        return whole
