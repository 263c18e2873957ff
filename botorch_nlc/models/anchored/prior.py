"""A cheap function as the prior mean, so that the GPs model only what it gets wrong.

With the cheap `c`, the anchor `a` and a weight `rho` for each output, the mean is

    f(a) + f'(a) (x - a) + rho r(x) + (trend and GP),      r(x) = c(x) - c(a) - c'(a) (x - a).

The first three terms are the additive correction of Alexandrov and others (2001), which makes any
offset or tilt of `c` harmless. The weight is that of co-kriging (Kennedy and O'Hagan, 2000).
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from botorch_nlc._arrays import (
    LEAST_STEP,
    TINY,
    VALUE_ROUNDING,
    Array,
    Indices,
    as_array,
    as_matrix,
    as_vector,
)
from botorch_nlc.constraints import Polytope
from botorch_nlc.errors import EvaluationError, calling
from botorch_nlc.linalg.differences import JACOBIAN_STEP, DifferencedHessian
from botorch_nlc.linalg.hessian import Hessian, Structured
from botorch_nlc.linalg.neighbours import nearest
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.models.anchored.coordinates import NUM_NEIGHBOURS
from botorch_nlc.models.anchored.data import AnchoredData
from botorch_nlc.models.anchored.expansion import Expansion, FitOptions
from botorch_nlc.models.surrogate import Surrogate

CheapFunction: TypeAlias = Callable[[Array], tuple[Any, Any]]


def read_cheap(
    function: CheapFunction, x: Array, name: str, rows: int | None = None
) -> tuple[Array, Array] | None:
    """Return the `m` values and their Jacobian at `x`, or None if the function fails there.

    An output that is not finite throughout becomes NaN throughout.
    """
    with calling(name):
        try:
            answer = function(x.copy())
        except EvaluationError:
            return None
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(f"{name} must return (values, jacobian), got {answer!r:.80}.")
        values = as_array(answer[0], f"The values of {name}")
        if values.size and not np.isfinite(values).any():
            return None
        values = as_vector(values, f"The values of {name}", rows)
        jacobian = as_matrix(answer[1], f"The jacobian of {name}", len(values), len(x))
    is_silent = ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))
    values[is_silent] = np.nan
    jacobian[is_silent] = np.nan
    return None if is_silent.all() else (values, jacobian)


@dataclass(frozen=True)
class Emulator:
    """A model that stands in for a cheap function, and whose Hessian needs no differences.

    Attributes:
        surrogate: The model.
        known: The function's own values and Jacobian at some points, by the bytes of each point.
    """

    surrogate: Surrogate
    known: dict[bytes, tuple[Array, Array]]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.known.get(x.tobytes()) or self.surrogate.means(x - self.surrogate.center)


class PriorMean:
    """The term `rho r`, as a function of the scaled step from the anchor of some data.

    Args:
        function: The cheap function `c`.
        x: The `n x d` points of the data.
        data: The evaluations there.
        box: The bounds within which the function is called.

    Attributes:
        weights: `rho`. It is zero for an output on which the function is silent at the anchor.
        unexplained: The data less `rho r`, without the points at which the function fails.
    """

    def __init__(
        self, function: CheapFunction, x: Array, data: AnchoredData, box: Polytope
    ) -> None:
        self._function = function
        self._data = data
        self._box = box
        self._step_bounds = (np.array([box.lower, box.upper]) - data.center) / data.x_scale
        # A weak reference lets the data go with the model, and not only with a garbage collection.
        prior = weakref.proxy(self)
        self._hessians = DifferencedHessian(lambda step: prior._at(step)[1], *self._step_bounds)
        values, jacobian = self._read(data.center)
        self._is_given = ~np.isnan(values)
        self._anchor_values = np.nan_to_num(values)
        self._anchor_jacobian = np.nan_to_num(jacobian)

        remainders = [self._remainder(point) for point in x]
        values = np.array([values for values, _ in remainders])
        jacobians = np.array([jacobian for _, jacobian in remainders])
        kept = np.flatnonzero(~np.isnan(values).any(axis=1))
        self.weights = self._is_given * self._fitted_weights(jacobians, kept)
        at_anchor = data.jacobians[data.anchor]
        changes = (data.jacobians[kept] - at_anchor) - self.weights[:, None] * jacobians[kept]
        self.unexplained = replace(
            data,
            steps=data.steps[kept],
            values=data.values[kept] - self.weights * values[kept],
            jacobians=at_anchor + changes,
            anchor=kept.tolist().index(data.anchor),
        )

    def _read(self, x: Array) -> tuple[Array, Array]:
        """Return the values and the Jacobian of `c`, with NaN where it fails."""
        if isinstance(self._function, Emulator):
            return self._function(x)
        m = self._data.values.shape[1]
        answer = read_cheap(self._function, x, "prior_mean", m)
        return answer or (np.full(m, np.nan), np.full((m, len(x)), np.nan))

    def _remainder(self, x: Array) -> tuple[Array, Array]:
        """Return `r` and its Jacobian. Within the rounding of the values, the gradients give it."""
        step = x - self._data.center
        if not (step.any() and self._is_given.any()):
            return np.zeros(len(self._is_given)), np.zeros(self._anchor_jacobian.shape)
        values, jacobian = self._read(x)
        change = np.where(self._is_given, values - self._anchor_values, 0.0)
        jacobian = np.where(self._is_given[:, None], jacobian - self._anchor_jacobian, 0.0)
        secant = Secant.beyond_tangent(
            change=change - self._anchor_jacobian @ step, end_slope=jacobian @ step
        )
        size = np.abs(self._anchor_values) + np.abs(self._anchor_jacobian) @ np.abs(x)
        return secant.refined(error=VALUE_ROUNDING * size), jacobian

    def _fitted_weights(self, cheap_changes: Array, kept: Indices) -> Array:
        """Regress each output's changes of gradient on those of `c`, each over its step's length.

        The weight is the slope times the correlation, so that a chance likeness counts for little.
        It is zero where the two disagree, and one before `c` has changed.
        """
        data = self._data
        lengths = np.linalg.norm(data.steps, axis=1)
        moved = kept[lengths[kept] > LEAST_STEP]
        own_squares = np.zeros(len(self._is_given))
        cheap_squares = np.zeros(len(self._is_given))
        products = np.zeros(len(self._is_given))
        for i in moved[nearest(lengths[moved], NUM_NEIGHBOURS)]:
            per_length = data.x_scale * data.free / lengths[i]
            known = data.has_gradient[i]
            own = ((data.jacobians[i] - data.jacobians[data.anchor]) * per_length)[known]
            cheap = (cheap_changes[i] * per_length)[known]
            own_squares[known] += (own * own).sum(axis=1)
            cheap_squares[known] += (cheap * cheap).sum(axis=1)
            products[known] += (own * cheap).sum(axis=1)
        slope = np.maximum(products, 0.0) / np.maximum(cheap_squares, TINY)
        correlation = np.sqrt(slope * np.abs(products) / np.maximum(own_squares, TINY))
        return np.where(cheap_squares > TINY, slope * correlation, 1.0)

    def _at(self, step: Array) -> tuple[Array, Array]:
        """Return `rho r` and its scaled Jacobian, with NaN where the function fails."""
        x_scale = self._data.x_scale
        x = self._box.clip_rounding(self._data.center + step * x_scale, x_scale)
        values, jacobian = self._remainder(x)
        return self.weights * values, self.weights[:, None] * jacobian * x_scale

    def __call__(self, step: Array) -> tuple[Array, Array]:
        """Return `rho r` and its scaled Jacobian, with zero where the function fails."""
        values, jacobian = self._at(step)
        return np.nan_to_num(values), np.nan_to_num(jacobian)

    def hessian(self, step: Array, weights: Array) -> Hessian:
        """Return the Hessian of `rho r`, summed over the outputs with these weights."""
        if isinstance(self._function, Emulator):
            model = self._function.surrogate
            own_step = self._data.center - model.center + step * self._data.x_scale
            return model.hessian(own_step, weights * self.weights, self._data.x_scale)
        weights = weights * (self.weights > 0)
        if not weights.any():
            return Structured.of_diagonal(np.zeros(len(step)))
        return self._hessians.at(step, weights)

    def hessian_product(self, step: Array, vectors: Array) -> Array:
        """Return the sum over the outputs of each one's Hessian times its row of `vectors`.

        Each product is one difference of the Jacobian, to the side that better keeps to the bounds.
        """
        here = self(step)[1]
        total = np.zeros(len(step))
        for i in np.flatnonzero(vectors.any(axis=1) & (self.weights > 0)):
            offsets = np.array([1.0, -1.0]) * JACOBIAN_STEP / np.linalg.norm(vectors[i])
            ends = step + np.outer(offsets, vectors[i])
            inside = np.clip(ends, *self._step_bounds)
            side = np.abs(ends - inside).sum(axis=1).argmin()
            total += np.nan_to_num(self._at(inside[side])[1][i] - here[i]) / offsets[side]
        return total


class InformedExpansion(Expansion):
    """The expansion of what a prior mean leaves of the data, plus that mean."""

    def __init__(self, prior: PriorMean, options: FitOptions) -> None:
        super().__init__(prior.unexplained, options)
        self._prior = prior

    def changes(self, step: Array, trust: float) -> tuple[Array, Array]:
        values, jacobian = super().changes(step, trust)
        prior_values, prior_jacobian = self._prior(step)
        return values + prior_values, jacobian + prior_jacobian

    def hessian(self, step: Array, weights: Array, trust: float) -> Hessian:
        return super().hessian(step, weights, trust) + self._prior.hessian(step, weights)

    def hessian_product(self, step: Array, vectors: Array, trust: float) -> Array:
        own = super().hessian_product(step, vectors, trust)
        return own + self._prior.hessian_product(step, vectors)
