"""Finite differences of values and of gradients, at points that keep to the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth

from botorch_nlc._arrays import EPS, TINY, VALUE_ROUNDING, Array, row_norms
from botorch_nlc.linalg.hessian import Dense, Hessian, Structured
from botorch_nlc.linalg.products import MANY_VARIABLES

# The step that differences a cheap Jacobian, in scaled variables. It is long enough for a Jacobian
# that comes from differences itself.
JACOBIAN_STEP = 1e-4
_LEAST_JACOBIAN_STEP = 1e-9
# An inner solver needs a Hessian only roughly, so one is kept until its step or its weights have
# changed by this fraction.
_STALE_FRACTION = 0.2
# A central difference is straight enough if it bends by this fraction of its rise. It is then off
# by about the square of that.
_STRAIGHT_FRACTION = 1e-4
# Its step is shortened up to this many times, and keeps this many roundings of `x`.
_ADAPTING_ROUNDS = 5
_LEAST_ROUNDINGS = 1e3
# The random directions that estimate a Hessian's diagonal, to a third of the rest of each row.
_DIAGONAL_PROBES = 8


def difference_offsets(x: Array, lengths: Array, order: int, lower: Array, upper: Array) -> Array:
    """Return `order x d` offsets from `x`, of these lengths or as long as the bounds allow.

    Those of order two are central where they fit. All others go towards the further bound. A
    variable that its bounds pin gets zeros.
    """
    room_above = upper - x
    room_below = x - lower
    longest = np.minimum(lengths, np.maximum(room_above, room_below) / order)
    one_sided = np.where(room_above >= room_below, longest, -longest)
    offsets = one_sided * np.arange(1, order + 1)[:, None]
    if order == 2:
        fits_both_ways = np.minimum(room_above, room_below) >= lengths
        offsets = np.where(fits_both_ways, [lengths, -lengths], offsets)
    return np.clip(x + offsets, lower, upper) - x


def extrapolated_slope(offsets: Array, secant_slopes: list[Array]) -> Array:
    """Return the derivative along one variable, from the secants over its one or two offsets."""
    first = offsets[0]
    last = offsets[-1]
    if first == last:
        return secant_slopes[0]
    return secant_slopes[0] + (secant_slopes[0] - secant_slopes[1]) * first / (last - first)


def differenced_jacobian(
    function: Callable[[Array], Array], x: Array, values: Array, offsets: Array
) -> Array:
    """Return the Jacobian of a function that has these `values` at `x`.

    `offsets` are as from `difference_offsets`. A variable that cannot move gets a zero column.
    """
    jacobian = np.zeros((len(values), len(x)))
    for j in np.flatnonzero(offsets.all(axis=0)):
        axis = np.arange(len(x)) == j
        slopes = [(function(x + axis * offset) - values) / offset for offset in offsets[:, j]]
        jacobian[:, j] = extrapolated_slope(offsets[:, j], slopes)
    return jacobian


def adapted_jacobian(
    function: Callable[[Array], Array],
    x: Array,
    lengths: Array,
    lower: Array,
    upper: Array,
    precision: float = EPS,
) -> Array:
    """Return the Jacobian of a cheap function by second-order differences, on steps that suit it.

    Each variable's two secants show how far its step is from straight. One that is too long is
    shortened in proportion, so a guess at the `lengths` that is far too long does no harm. The
    function's `precision` is its relative rounding.
    """
    values = function(x)
    jacobian = np.zeros((len(values), len(x)))
    bends = np.zeros(jacobian.shape)
    lengths = lengths.copy()
    shortest = _LEAST_ROUNDINGS * precision / EPS * np.spacing(np.abs(x))
    is_due = np.ones(len(x), dtype=bool)
    for _ in range(_ADAPTING_ROUNDS):
        offsets = difference_offsets(x, lengths, 2, lower, upper)
        for j in np.flatnonzero(offsets.all(axis=0) & is_due):
            axis = np.arange(len(x)) == j
            slopes = [(function(x + axis * offset) - values) / offset for offset in offsets[:, j]]
            jacobian[:, j] = extrapolated_slope(offsets[:, j], slopes)
            bends[:, j] = np.abs((slopes[0] - slopes[1]) * offsets[0, j])
        rises = np.abs(jacobian * offsets[0]).max(axis=1)
        rounding = VALUE_ROUNDING * precision / EPS * np.abs(values)
        straight = _STRAIGHT_FRACTION * rises + rounding + TINY
        excess = np.nan_to_num(bends / straight[:, None]).max(axis=0, initial=0.0)
        is_due = (excess > 1) & (lengths > shortest)
        if not is_due.any():
            break
        factors = np.clip(0.1 / np.maximum(excess, 1.0), _STRAIGHT_FRACTION, 1.0)
        lengths[is_due] = np.maximum(factors * lengths, shortest)[is_due]
    return jacobian


def differenced_hessian(
    gradient: Callable[[Array], Array], x: Array, length: float, lower: Array, upper: Array
) -> Array:
    """Return a Hessian by forward differences of its gradient. A failure counts as no change."""
    offsets = difference_offsets(x, np.full(len(x), length), 1, lower, upper)
    matrix = differenced_jacobian(gradient, x, gradient(x), offsets)
    matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    return (matrix + matrix.T) / 2


def probed_hessian(times: Callable[[Array], Array], directions: Array) -> Structured:
    """Return a diagonal plus a term of low rank, from a few products of a Hessian with vectors.

    It is exact along the rows of `directions`. Across them it is the mean of `v * (H v)` over
    random signs `v` (Bekas, Kokiopoulou and Saad, 2007), which is exact for a sum of functions of
    one variable. With their orthonormal basis `Q` and `R = Q (H - D)`, the result is

        D + Q' R + R' Q - Q' (R Q') Q.
    """
    d = directions.shape[1]
    basis = orth((directions / np.maximum(row_norms(directions), TINY)[:, None]).T).T
    along = np.reshape([times(vector) for vector in basis], basis.shape)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DIAGONAL_PROBES, d))
    across = signs - signs @ basis.T @ basis
    products = np.array([times(vector) for vector in across])
    diagonal = (across * products).sum(axis=0) / np.maximum((across**2).sum(axis=0), EPS)
    missed = along - diagonal * basis
    return Structured.of_pairs(diagonal, basis, missed - missed @ basis.T @ basis / 2)


class DifferencedHessian:
    """The Hessian of a weighted sum of cheap functions, which is kept from one call to the next.

    In many variables it is estimated from a few differences, by `probed_hessian`.

    Args:
        jacobian: Theirs, in scaled variables.
        lower: The bounds within which it is called.
        upper: Likewise.
    """

    def __init__(self, jacobian: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        self._jacobian = jacobian
        self._lower = lower
        self._upper = upper
        self._kept: tuple[Array, Array, Hessian] | None = None

    def at(self, x: Array, weights: Array, origin: Array | float = 0.0) -> Hessian:
        """Return the Hessian at `x`, which is a step away from `origin`."""
        if self._kept is not None:
            old_x, old_weights, hessian = self._kept
            has_moved = np.linalg.norm(x - old_x) > _STALE_FRACTION * np.linalg.norm(x - origin)
            change = np.linalg.norm(weights - old_weights)
            if not has_moved and change <= _STALE_FRACTION * np.linalg.norm(weights):
                return hessian
        used = weights != 0
        # A step that is far shorter than the scales shows that those were guessed too long.
        step = float(np.abs(x - origin).max())
        length = min(max(step, _LEAST_JACOBIAN_STEP), JACOBIAN_STEP) if step else JACOBIAN_STEP

        def gradient(point: Array) -> Array:
            return weights[used] @ self._jacobian(point)[used]

        if len(x) > MANY_VARIABLES:
            directions = np.vstack([x - origin, np.nan_to_num(self._jacobian(x)[used])])
            hessian = self._probed(gradient, x, length, directions)
        else:
            hessian = Dense(differenced_hessian(gradient, x, length, self._lower, self._upper))
        self._kept = (x.copy(), weights.copy(), hessian)
        return hessian

    def _probed(
        self, gradient: Callable[[Array], Array], x: Array, length: float, directions: Array
    ) -> Structured:
        """Take the differences from a point just inside the bounds, so that all of them fit."""
        has_room = self._upper - self._lower >= 2 * length
        inside = np.where(has_room, np.clip(x, self._lower + length, self._upper - length), x)
        here = gradient(inside)

        def times(vector: Array) -> Array:
            offset = length / max(float(np.abs(vector).max()), TINY)
            change = gradient(inside + offset * vector * has_room) - here
            return np.nan_to_num(change, posinf=0.0, neginf=0.0) / offset

        return probed_hessian(times, directions * has_room)
