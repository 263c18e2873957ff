"""The Newton step that a run's evaluations have measured, and the doubt that they leave of it.

Each step `s` to a neighbour has changed the Lagrangian's gradient by some `y`, which is the Hessian
times `s` up to an error `e`. The combination `c` of the steps that minimizes

    |g + Y c|^2 + |A S c|^2 + |e c|^2

best cancels the gradient `g` while it keeps to the binding limits, whose normals are `A`.
So `S c` is the Newton step within their span, as in Anderson's method or GMRES.
What is left of `g` is conjugate to all the steps, and so is where Lanczos's method would look next.

No choice of units alters any of it. Each variable is measured in a length that the caller gives,
and each component of the gradient by its own change over those lengths.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import orth

from botorch_nlc._arrays import EPS, SQRT_TINY, SUM_ROUNDING, TINY, Array, Mask, row_norms
from botorch_nlc.linalg.multipliers import least_squares_multipliers
from botorch_nlc.linalg.null_space import NullSpace
from botorch_nlc.linalg.products import norms_of, over_rows, times_columns
from botorch_nlc.problem.evaluation import Functions
from botorch_nlc.termination.kkt import Conditions

# A component that never changes is measured by this fraction of its terms.
_LEAST_CHANGE = 1e-6
# The least relative error of a gradient, which is rounding.
_LEAST_ERROR = 1e-14
# A direction is measured once the steps reproduce this share of a gradient along it.
_MEASURED_SHARE = 0.75
# Curvature is negative beyond doubt below minus this fraction of the variables' own.
_NEGATIVE_CURVATURE = 1e-3
# The errors that are likely, over those that are possible.
_LIKELY_ERRORS = 0.03
# The most lengths that one step may take.
_LONGEST_STEP = 10.0
# The part of a probe that is random, so that it leaves any plane of symmetry.
_RANDOM_PART = 0.3
# It would teach nothing if it had this cosine with an earlier step,
_SAME_DIRECTION = 1 - 1e-10
# whose error was within this multiple of its own.
_PRECISE = 10.0


class NewtonStep:
    """The step from a point, by the curvature that has been seen around it.

    Args:
        conditions: The KKT conditions there.
        lengths: Of the variables.
        change: Of each component of the gradient over those.
        is_within_reach: The limits that are near enough to bind.
        margins: The errors of the functions, which count in favour of a short step.

    Attributes:
        resolution: The error of a gradient, over its change.
        moves: The measured step, in the user's units.
        remainder: The size of what the step leaves of the gradient.
    """

    def __init__(
        self,
        conditions: Conditions,
        *,
        lengths: Array,
        change: Array,
        is_within_reach: Mask,
        margins: Functions,
    ) -> None:
        self._conditions = conditions
        self._lengths = lengths
        curvature = conditions.curvature(lengths, is_fine=True)

        # Each component of a gradient is weighted by one over its change.
        self._change = np.maximum(change, curvature.change_over(lengths))
        sizes = np.maximum(self._change, _LEAST_CHANGE * conditions.term_sizes)
        errors = np.abs(conditions.weights) @ margins.jacobian
        errors += SUM_ROUNDING * np.maximum(conditions.term_sizes, sizes)
        self._weights = 1 / np.maximum(sizes + errors, SQRT_TINY)

        # `g`, and the rows of `A`. The variables on binding bounds are fixed.
        gradient, is_binding = self._fit_multipliers(is_within_reach, errors)
        binding_rows, self._is_fixed = np.split(is_binding, [conditions.num_rows])
        self._rows = conditions.rows[binding_rows]
        self._tangents = NullSpace.of(times_columns(self._rows, self._weights), ~self._is_fixed)
        resolution = float(np.sqrt(self._tangents.shares @ (errors * self._weights) ** 2))
        self.resolution = max(resolution, _LEAST_ERROR)

        # `S`, `Y`, `e` and `A S`, with a row for each step, which is scaled to a length of one.
        steps, changes = curvature.links(lengths)
        distances = np.maximum(row_norms(steps / lengths), TINY)
        self._steps = steps / distances[:, None]
        self._changes = changes / distances[:, None]
        self._errors = curvature.nonlinearity(lengths) + self.resolution / distances
        self._errors *= self._inconsistency()
        row_lengths = norms_of(times_columns(self._rows, lengths))
        unit_rows = over_rows(self._rows, np.maximum(row_lengths, TINY))
        off_bounds = (self._steps / lengths)[:, self._is_fixed]
        self._across = np.hstack([self._steps @ unit_rows.T, off_bounds])

        # The least squares for `c`.
        along = self._along(self._changes * self._weights)
        self._matrix = np.hstack([along, self._across, np.diag(self._errors)]).T
        self._basis, self._triangle = np.linalg.qr(self._matrix)
        self._target = np.zeros(len(self._matrix))
        self._target[: len(lengths)] = -self._along(gradient)
        self._left_over = self._unexplained(self._target)
        self.moves = (self._target @ self._basis) @ self._inverse
        self.remainder = float(np.linalg.norm(self._left_over))

    def _fit_multipliers(self, is_within_reach: Mask, errors: Array) -> tuple[Array, Mask]:
        """Return the weighted gradient of the Lagrangian beyond its errors, and the binding limits.

        The multipliers are fitted again, so that a component which never changes does not inherit
        the residuals of the rest. A bound whose multiplier may be zero does not bind.
        """
        conditions = self._conditions
        active = conditions.active.only(is_within_reach)
        fit = least_squares_multipliers(
            gradient=conditions.functions.gradient * self._weights,
            rows=times_columns(conditions.rows, self._weights),
            active=active,
            num_shares=conditions.num_losses,
        )
        errors = errors * self._weights
        least = np.append(np.zeros(conditions.num_rows), errors)
        is_binding = (np.abs(fit.multipliers) > least) | (active.at_lower & active.at_upper)
        return fit.residual - np.clip(fit.residual, -errors, errors), is_binding

    def _inconsistency(self) -> float:
        """Return by what factor the errors must be larger, for one Hessian to fit all the steps."""
        steps = self._steps / self._lengths / self._errors[:, None]
        changes = self._along(self._changes * self._weights) / self._errors[:, None]
        span = _span(steps.T)
        if len(steps) <= span.shape[1]:
            return 1.0
        misfit = np.linalg.norm(changes - span @ (span.T @ changes))
        return max(float(misfit / np.sqrt(len(steps) - span.shape[1])), 1.0)

    def _along(self, gradients: Array) -> Array:
        """Return what no multipliers of the binding limits can cancel of weighted gradients."""
        return self._tangents.project(gradients)

    def _unexplained(self, target: Array) -> Array:
        return target - self._basis @ (target @ self._basis)

    @cached_property
    def _inverse(self) -> Array:
        """For each column of the basis, the step that changes the conditions by it."""
        return np.linalg.solve(self._triangle.T, self._steps)

    @cached_property
    def weakest_curvature(self) -> float:
        """The least that the steps have seen, or could have missed by their errors; at most one."""
        if not len(self._steps):
            return TINY
        return 1 / max(float(np.linalg.norm(self._inverse / self._lengths, 2)), 1.0)

    @property
    def num_directions(self) -> int:
        """The dimension of the space along the binding limits."""
        return self._tangents.dim

    @cached_property
    def num_measured(self) -> int:
        """The directions among those in which the curvature stands out from its errors."""
        shares = np.linalg.svd(self._basis[: len(self._lengths)], compute_uv=False) ** 2
        return int((shares > _MEASURED_SHARE).sum())

    @property
    def has_binding_rows(self) -> bool:
        """Whether any limit binds that is no bound."""
        return bool(self.num_directions < (~self._is_fixed).sum())

    @property
    def size_of_x(self) -> float:
        """The largest variable, in the lengths."""
        return float(np.abs(self._conditions.x / self._lengths).max())

    @property
    def gain(self) -> float:
        """About how much the Lagrangian would fall on the step."""
        return abs(float(self._conditions.residual @ self.moves))

    def is_within(self, moves: Array) -> bool:
        """Return whether the step is, and the remainder's would be at the weakest curvature."""
        hidden = self.remainder / self.weakest_curvature
        return bool((np.abs(self.moves) <= moves).all() and hidden <= (moves / self._lengths).max())

    def sized(self, direction: Array, length: float) -> Array:
        """Return the step in a direction that is this fraction of the lengths."""
        return np.asarray(direction * length / np.abs(direction / self._lengths).max())

    def likely_step(self) -> Array:
        """Return the step with errors of a likely size, and not the worst, in the user's units."""
        matrix = self._matrix.copy()
        matrix[-len(self._steps) :] *= _LIKELY_ERRORS
        step = np.linalg.lstsq(matrix, self._target, rcond=EPS)[0] @ self._steps
        length = float(np.abs(step / self._lengths).max())
        return step * min(_LONGEST_STEP / max(length, TINY), 1.0)

    def doubtful_direction(self, rng: np.random.Generator) -> Array:
        """Return a step along the binding limits that measures what is left of the gradient."""
        d = len(self._lengths)
        random = np.zeros(len(self._basis))
        random[:d] = self._along(rng.normal(size=d))
        # No variable takes the whole step just because next to nothing has depended on it so far.
        weights = self._weights / self._lengths
        weights = np.minimum(weights, weights[~self._is_fixed].min() / _LEAST_CHANGE)
        direction = np.zeros(d)
        for part, vector in ((1.0, self._left_over), (_RANDOM_PART, self._unexplained(random))):
            step = self._along(vector[:d]) * weights
            direction += part * step / max(float(np.linalg.norm(step)), TINY)
        # A step of no curvature is conjugate to itself, which is Lanczos's breakdown.
        precise = (self._steps / self._lengths)[self._errors < _PRECISE * np.sqrt(self.resolution)]
        if (np.abs(precise @ direction) > _SAME_DIRECTION * np.linalg.norm(direction)).any():
            direction = rng.normal(size=d) * ~self._is_fixed
        tangents = NullSpace.of(times_columns(self._rows, self._lengths), ~self._is_fixed)
        return np.asarray(tangents.project(direction) * self._lengths)

    def least_fall(self, step: Array) -> float:
        """Return a quarter of the fall on a step of barely negative curvature."""
        return float(_NEGATIVE_CURVATURE * (self._change / self._lengths) @ step**2 / 8)

    def way_down(self) -> Array | None:
        """Return a direction of negative curvature along the binding limits, if the steps span one.

        The errors and the parts across the limits count against it, by `2 a b <= t a^2 + b^2 / t`.
        """
        if not len(self._steps):
            return None
        curvatures = self._change / self._lengths
        products = self._steps @ self._changes.T
        squared_errors = np.diag(self._errors**2) + self._across @ self._across.T
        matrix = (products + products.T) / 2
        matrix += _NEGATIVE_CURVATURE * (self._steps * curvatures) @ self._steps.T
        matrix += (self._change * self._lengths).max() / _NEGATIVE_CURVATURE * squared_errors
        values, vectors = np.linalg.eigh(matrix)
        is_negative = values[0] < -SUM_ROUNDING * np.abs(values).max()
        return vectors[:, 0] @ self._steps * ~self._is_fixed if is_negative else None


def _span(rows: Array) -> Array:
    """Return orthonormal columns that span some rows."""
    sizes = np.maximum(np.abs(rows).max(axis=1, keepdims=True, initial=0.0), TINY)
    return orth((rows / sizes).T) if rows.size else np.zeros((rows.shape[1], 0))
