"""Hessians as operators, which keep their structure until a solver has chosen how to hold them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from botorch_nlc._arrays import TINY, Array, Indices, Mask, row_norms
from botorch_nlc.linalg.products import (
    FEW_VARIABLES,
    Matrix,
    Rows,
    add_gram,
    count_entries,
    over_rows,
    times_columns,
)

# A sparse factorization takes a row of up to this many times `sqrt(d)` entries. Longer ones slow it
# down, and are cheaper as terms of low rank. The AMD ordering has the same rule.
_SPARSE_OVER_ROOT = 10
# Up to this many dense rows for each variable, Woodbury's formula is quicker than a dense factor.
_MOST_RANK = 0.4
# The random vectors that estimate a norm, which comes out within about a third.
_NORM_PROBES = 4


def embedded(rows: Array, columns: Indices | Mask, d: int) -> Array:
    """Return rows that have entries for some `columns`, with zeros for the rest of `d`."""
    if rows.shape[-1] == d:
        return rows
    whole = np.zeros((*rows.shape[:-1], d))
    whole[..., columns] = rows
    return whole


def most_sparse_entries(d: int) -> float:
    """Return the most entries of a row that a sparse factorization in `d` variables takes."""
    return min(_SPARSE_OVER_ROOT * d**0.5, d / _SPARSE_OVER_ROOT)


def count_dense(rows: Matrix) -> int:
    """Return the number of rows that have more."""
    return int((count_entries(rows) > most_sparse_entries(rows.shape[1])).sum())


class Hessian(ABC):
    """A symmetric `d x d` matrix."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables, `d`."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of dense rows that its `structured` form has."""

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Return the product with one vector, or with each of several rows."""

    @abstractmethod
    def scaled(self, lengths: Array) -> Hessian:
        """Return the Hessian with respect to `x / lengths`."""

    @abstractmethod
    def added_to(self, matrix: Array) -> Array:
        """Return the sum with a dense, C-contiguous matrix, which may be overwritten."""

    @abstractmethod
    def structured(self) -> Structured:
        """Return the same as a sparse matrix plus a term of low rank."""

    def dense(self) -> Array:
        """Return the matrix as a new array."""
        return self.added_to(np.zeros((self.dim, self.dim)))

    def assembled(self, rows: Matrix) -> Assembled:
        """Return the form in which a QP with these constraint gradients is quicker to solve."""
        if self.dim > FEW_VARIABLES and self.rank + count_dense(rows) <= _MOST_RANK * self.dim:
            return self.structured()
        return Dense(self.dense())

    def restricted(self, kept: Mask) -> Hessian:
        """Return the Hessian in some of the variables."""
        return self if kept.all() else _Restricted(self, kept)

    def padded(self) -> Hessian:
        """Return the Hessian with one more variable, which enters linearly."""
        if self.rank >= self.dim:
            return Dense(np.pad(self.dense(), (0, 1)))
        return self.structured().embedded(np.arange(self.dim), self.dim + 1)

    def __add__(self, other: Hessian) -> Hessian:
        return Sum([self, other])


class Assembled(Hessian):
    """A Hessian in one of the two forms that a QP takes."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """Frobenius's norm, at least roughly."""

    @abstractmethod
    def shifted(self, shift: float, divisor: float = 1.0) -> Assembled:
        """Return `(H + shift I) / divisor`."""


@dataclass(frozen=True)
class Dense(Assembled):
    """A Hessian with no structure."""

    matrix: Array

    @property
    def dim(self) -> int:
        return len(self.matrix)

    @property
    def rank(self) -> int:
        return self.dim

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.matrix))

    def times(self, vectors: Array) -> Array:
        return vectors @ self.matrix

    def scaled(self, lengths: Array) -> Dense:
        return Dense(self.matrix * lengths * lengths[:, None])

    def shifted(self, shift: float, divisor: float = 1.0) -> Dense:
        matrix = self.matrix / divisor
        matrix.flat[:: self.dim + 1] += shift / divisor
        return Dense(matrix)

    def added_to(self, matrix: Array) -> Array:
        matrix += self.matrix
        return matrix

    def structured(self) -> Structured:
        weights, columns = np.linalg.eigh(self.matrix)
        return Structured(np.zeros(self.dim), columns.T, weights)


@dataclass(frozen=True)
class Structured(Assembled):
    """`diag(diagonal) + rows' diag(weights) rows + sparse`, with `r x d` dense `rows`."""

    diagonal: Array
    rows: Array
    weights: Array
    sparse: csr_array | None = None

    @classmethod
    def of_diagonal(cls, diagonal: Array) -> Structured:
        """Return a diagonal matrix."""
        return cls(diagonal, np.zeros((0, len(diagonal))), np.zeros(0))

    @classmethod
    def of_pairs(cls, diagonal: Array, left: Array, right: Array) -> Structured:
        """Return `diag(diagonal) + left' right + right' left`.

        For two rows of equal length, `2 (a b' + b a') = (a + b) (a + b)' - (a - b) (a - b)'`.
        """
        left_norms = row_norms(left)
        right_norms = row_norms(right)
        left = over_rows(left, np.maximum(left_norms, TINY))
        right = over_rows(right, np.maximum(right_norms, TINY))
        weights = left_norms * right_norms / 2
        return cls(diagonal, np.vstack([left + right, left - right]), np.append(weights, -weights))

    @classmethod
    def total(cls, terms: Sequence[Structured]) -> Structured:
        """Return the sum of several, whose rank is the sum of theirs."""
        sparse = [term.sparse for term in terms if term.sparse is not None]
        with_rows = [term.rows for term in terms if term.rank] or [terms[0].rows]
        return cls(
            diagonal=np.sum([term.diagonal for term in terms], axis=0),
            rows=np.vstack(with_rows) if len(with_rows) > 1 else with_rows[0],
            weights=np.concatenate([term.weights for term in terms]),
            sparse=sum(sparse[1:], start=sparse[0]) if sparse else None,
        )

    @property
    def dim(self) -> int:
        return len(self.diagonal)

    @property
    def rank(self) -> int:
        return len(self.rows)

    @cached_property
    def norm(self) -> float:
        """Hutchinson's estimate, since the exact norm would cost as much as a factorization."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_NORM_PROBES, self.dim))
        return float(np.linalg.norm(self.times(signs)) / np.sqrt(_NORM_PROBES))

    def times(self, vectors: Array) -> Array:
        return self.sparse_times(vectors) + (vectors @ self.rows.T * self.weights) @ self.rows

    def sparse_times(self, vectors: Array) -> Array:
        """Return the product without the term of low rank."""
        product = self.diagonal * vectors
        return product if self.sparse is None else product + vectors @ self.sparse

    def scaled(self, lengths: Array) -> Structured:
        sparse = self.sparse
        if sparse is not None:
            sparse = times_columns(csr_array(times_columns(sparse, lengths).T), lengths)
        return Structured(self.diagonal * lengths**2, self.rows * lengths, self.weights, sparse)

    def weighted(self, weight: float) -> Structured:
        """Return a multiple of the matrix."""
        if not weight:
            return Structured.of_diagonal(np.zeros(self.dim))
        sparse = None if self.sparse is None else weight * self.sparse
        return Structured(weight * self.diagonal, self.rows, weight * self.weights, sparse)

    def shifted(self, shift: float | Array, divisor: float = 1.0) -> Structured:
        return replace(self, diagonal=self.diagonal + shift).weighted(1 / divisor)

    def embedded(self, columns: Indices, d: int) -> Structured:
        """Return the same Hessian, where its variables are these ascending `columns` of `d`."""
        sparse = None
        if self.sparse is not None:
            entries = self.sparse.tocoo()
            sparse = csr_array((entries.data, (columns[entries.row], columns[entries.col])), (d, d))
        return Structured(
            diagonal=embedded(self.diagonal, columns, d),
            rows=embedded(self.rows, columns, d),
            weights=self.weights,
            sparse=sparse,
        )

    def dense(self) -> Array:
        matrix = self.rows.T * self.weights @ self.rows
        matrix.flat[:: self.dim + 1] += self.diagonal
        return matrix if self.sparse is None else matrix + self.sparse.toarray()

    def added_to(self, matrix: Array) -> Array:
        matrix += self.dense()
        return matrix

    def structured(self) -> Structured:
        return self


@dataclass(frozen=True)
class Blocks(Hessian):
    """The sum of `g` small Hessians, each in a few of the variables.

    Attributes:
        columns: `g x k`: the variables of each block.
        blocks: `g x k x k`.
        num_variables: `d`.
    """

    columns: Indices
    blocks: Array
    num_variables: int

    @property
    def dim(self) -> int:
        return self.num_variables

    @property
    def rank(self) -> int:
        return 0

    def times(self, vectors: Array) -> Array:
        products = np.einsum("gij,...gj->...gi", self.blocks, vectors[..., self.columns])
        total = np.zeros(vectors.shape)
        np.add.at(total.T, self.columns.T, products.T)
        return total

    def scaled(self, lengths: Array) -> Blocks:
        own = lengths[self.columns]
        return Blocks(self.columns, self.blocks * (own[:, None] * own[:, :, None]), self.dim)

    def added_to(self, matrix: Array) -> Array:
        places = self.columns[:, :, None] * self.dim + self.columns[:, None]
        np.add.at(matrix.ravel(), places.ravel(), self.blocks.ravel())
        return matrix

    def structured(self) -> Structured:
        rows, columns = np.broadcast_arrays(self.columns[:, :, None], self.columns[:, None])
        entries = coo_array((self.blocks.ravel(), (rows.ravel(), columns.ravel())), (self.dim,) * 2)
        return replace(Structured.of_diagonal(np.zeros(self.dim)), sparse=entries.tocsr())


@dataclass(frozen=True)
class Gram(Hessian):
    """`rows' diag(weights) rows`, for rows of any density: the Gauss-Newton term of squares."""

    rows: Array
    weights: Array

    @property
    def dim(self) -> int:
        return self.rows.shape[1]

    @property
    def rank(self) -> int:
        return count_dense(self.rows[self.weights != 0])

    def times(self, vectors: Array) -> Array:
        return (vectors @ self.rows.T * self.weights) @ self.rows

    def scaled(self, lengths: Array) -> Gram:
        return Gram(self.rows * lengths, self.weights)

    def added_to(self, matrix: Array) -> Array:
        return add_gram(matrix, self.rows, self.weights)

    def structured(self) -> Structured:
        weights = self.weights[self.weights != 0]
        rows = Rows(self.rows[self.weights != 0], most_sparse_entries(self.dim))
        sparse = rows.sparse_gram(weights) if rows.sparse.nnz else None
        return Structured(np.zeros(self.dim), rows.dense, weights[rows.is_dense], sparse)


@dataclass(frozen=True)
class Sum(Hessian):
    """The sum of one or more Hessians."""

    terms: Sequence[Hessian]

    @property
    def dim(self) -> int:
        return self.terms[0].dim

    @property
    def rank(self) -> int:
        return sum(term.rank for term in self.terms)

    def times(self, vectors: Array) -> Array:
        return np.sum([term.times(vectors) for term in self.terms], axis=0)

    def scaled(self, lengths: Array) -> Sum:
        return Sum([term.scaled(lengths) for term in self.terms])

    def dense(self) -> Array:
        first, *others = self.terms
        return Sum(others).added_to(first.dense())

    def added_to(self, matrix: Array) -> Array:
        for term in self.terms:
            matrix = term.added_to(matrix)
        return matrix

    def structured(self) -> Structured:
        return Structured.total([term.structured() for term in self.terms])


@dataclass(frozen=True)
class _Restricted(Hessian):
    """The rows and columns of a Hessian that belong to the variables which are `kept`."""

    whole: Hessian
    kept: Mask

    @property
    def dim(self) -> int:
        return int(self.kept.sum())

    @property
    def rank(self) -> int:
        return self.whole.rank

    def times(self, vectors: Array) -> Array:
        return self.whole.times(embedded(vectors, self.kept, self.whole.dim))[..., self.kept]

    def scaled(self, lengths: Array) -> Hessian:
        whole = self.whole.scaled(embedded(lengths, self.kept, self.whole.dim))
        return _Restricted(whole, self.kept)

    def added_to(self, matrix: Array) -> Array:
        matrix += self.whole.dense()[np.ix_(self.kept, self.kept)]
        return matrix

    def structured(self) -> Structured:
        whole = self.whole.structured()
        return Structured(
            diagonal=whole.diagonal[self.kept],
            rows=whole.rows.compress(self.kept, axis=1),
            weights=whole.weights,
            sparse=None if whole.sparse is None else whole.sparse[self.kept][:, self.kept],
        )
