"""A known formula `F(y, x)` of a simulation's `m` outputs `y` and its `d` variables `x`.

It has `p` entries: the objective, and then whatever the constraints refer to. Only `y` is modelled,
and the formula is applied exactly (Astudillo and Frazier, 2019). With the Jacobian `J` of `y`, a
sum of entries with the weights `w` has the derivatives

    w' (F_y J + F_x),      [J; I]' (w' F)'' [J; I] + sum_i (w' F_y)_i y_i''.

The first term of that Hessian is the formula's own curvature. It needs no model of `y_i''`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from botorch_nlc._arrays import Array
from botorch_nlc.linalg.hessian import Hessian
from botorch_nlc.linalg.products import over_rows


class Partials(NamedTuple):
    """A formula's `p` values at one `y` and `x`, and their derivatives by each.

    Attributes:
        values: `p`.
        by_outputs: `p x m`, dense or sparse.
        by_x: `p x d`, or None if it is zero.
    """

    values: Array
    by_outputs: Array | csr_array
    by_x: Array | None = None

    def total(self, jacobian: Array) -> Array:
        """Return the `p x d` derivatives by the chain rule, given the Jacobian of the outputs."""
        through_outputs = self.by_outputs @ jacobian
        return through_outputs if self.by_x is None else through_outputs + self.by_x


class Formula(ABC):
    """A formula, with its first and second derivatives."""

    @abstractmethod
    def partials(self, y: Array, x: Array) -> Partials:
        """Return its values and first derivatives. Where it is not defined, they are NaN."""

    @abstractmethod
    def curvature(self, y: Array, x: Array, jacobian: Array, weights: Array) -> Hessian | None:
        """Return the Hessian by `x` of a weighted sum, if `y` were linear. None means zero."""


class Identity(Formula):
    """The outputs themselves."""

    def partials(self, y: Array, x: Array) -> Partials:
        return Partials(y, eye_array(len(y), format="csr"))

    def curvature(self, y: Array, x: Array, jacobian: Array, weights: Array) -> None:
        return None


@dataclass(frozen=True)
class Maximized(Formula):
    """Another formula with its objective negated, so that minimizing it maximizes that."""

    formula: Formula

    def partials(self, y: Array, x: Array) -> Partials:
        values, by_outputs, by_x = self.formula.partials(y, x)
        signs = _signs(len(values))
        by_x = None if by_x is None else over_rows(by_x, signs)
        return Partials(signs * values, over_rows(by_outputs, signs), by_x)

    def curvature(self, y: Array, x: Array, jacobian: Array, weights: Array) -> Hessian | None:
        return self.formula.curvature(y, x, jacobian, _signs(len(weights)) * weights)


def _signs(count: int) -> Array:
    return np.append(-1.0, np.ones(count - 1))


def passing_on(first_row: Array, count: int) -> csr_array:
    """Return `F_y` for an objective of the first outputs, and then the last `count` unchanged."""
    n = len(first_row)
    entries = np.append(first_row, np.ones(count))
    row_starts = np.append(0, n + np.arange(count + 1))
    return csr_array((entries, np.arange(n + count), row_starts), shape=(1 + count, n + count))
