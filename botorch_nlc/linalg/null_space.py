"""The space along some constraints: the null space of their gradients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from botorch_nlc._arrays import TINY, Array, Mask, row_norms
from botorch_nlc.linalg.hessian import Structured
from botorch_nlc.linalg.products import (
    Matrix,
    compacted,
    largest_entries,
    norms_of,
    over_rows,
    times_columns,
)
from botorch_nlc.linalg.woodbury import StructuredQP

# The error that a projection on sparse rows may leave, as a fraction of the vector.
_TOLERANCE = 1e-14
# The random vectors that sample a sparse null space. They count up to as many dimensions exactly.
_NUM_SAMPLES = 12
# A smaller singular value of their projections is rounding error.
_NO_DIRECTION = 1e-6


class NullSpace(ABC):
    """The vectors that are orthogonal to some rows, and zero but in the `free` variables."""

    @staticmethod
    def of(rows: Matrix, free: Mask, rcond: float | None = None) -> NullSpace:
        """Return the null space. Dense rows that are dependent within `rcond` count once."""
        rows = times_columns(compacted(rows), free)
        rows = over_rows(rows, np.maximum(largest_entries(rows, axis=1), TINY))
        if isinstance(rows, np.ndarray):
            return _OfDense(rows, free, rcond)
        return _OfSparse(rows, free)

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """Return the part within it of one vector, or of each of several rows."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """Its dimension. That of sparse rows is a lower bound, unless it is small."""

    @property
    @abstractmethod
    def shares(self) -> Array:
        """The squared length of each axis's projection, at least roughly."""


class _OfDense(NullSpace):
    def __init__(self, rows: Array, free: Mask, rcond: float | None) -> None:
        self._free = free
        self._normals = orth(rows.T, rcond) if rows.size else np.zeros((len(free), 0))

    def project(self, vectors: Array) -> Array:
        vectors = vectors * self._free
        return vectors - vectors @ self._normals @ self._normals.T

    @property
    def dim(self) -> int:
        return int(self._free.sum()) - self._normals.shape[1]

    @property
    def shares(self) -> Array:
        return np.maximum(1 - row_norms(self._normals) ** 2, 0.0) * self._free


class _OfSparse(NullSpace):
    """Each projection is a QP with the identity as its Hessian, and all share one factorization."""

    def __init__(self, rows: Matrix, free: Mask) -> None:
        k, d = rows.shape
        norms = norms_of(rows)
        ones = np.ones(d)
        unit_rows = over_rows(rows, np.maximum(norms, TINY))
        program = StructuredQP(Structured.of_diagonal(ones), np.zeros(d), unit_rows, _TOLERANCE)
        system = program.factorized(np.append(norms > 0, ~free))
        if system is None:
            raise np.linalg.LinAlgError("The gradients of the constraints cannot be factorized.")
        self._system = system
        self._free = free
        self._no_targets = np.zeros(k + d)
        self._least_dim = int(free.sum() - np.count_nonzero(norms))

    def project(self, vectors: Array) -> Array:
        if vectors.ndim > 1:
            return np.reshape([self.project(vector) for vector in vectors], vectors.shape)
        tol = _TOLERANCE * float(np.linalg.norm(vectors))
        return self._system.minimum(-vectors, self._no_targets, tol).step

    @cached_property
    def _samples(self) -> Array:
        return self.project(np.random.default_rng(0).normal(size=(_NUM_SAMPLES, len(self._free))))

    @cached_property
    def dim(self) -> int:
        if self._least_dim >= _NUM_SAMPLES:
            return self._least_dim
        return int(np.linalg.matrix_rank(self._samples, tol=_NO_DIRECTION))

    @property
    def shares(self) -> Array:
        return (self._samples**2).mean(axis=0)
