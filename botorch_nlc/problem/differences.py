"""Finite differences whose steps follow the precision of the values.

Values of resolution `q` put an error `q / h` into a slope over a step `h`. While that is negligible
the usual step stays. Otherwise the differences are central, with the relative step `(q / F)^(1/3)`
that balances rounding against truncation for an output that changes by `F` over a variable's size.

`precision` holds what is known of `q`. Rounding that leaves no trace in the digits shows here, as a
difference of exactly zero, and is measured as the first change on longer steps. Steps shrink for an
output that bends within a small part of its variables' sizes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array, Mask
from botorch_nlc.errors import EvaluationError
from botorch_nlc.linalg.differences import extrapolated_slope
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.problem.evaluation import Outputs
from botorch_nlc.problem.precision import STDS_IN_WIDTH, Resolution, measure_noise
from botorch_nlc.problem.problem import Problem

ValuesAt: TypeAlias = Callable[[Array], Array]

# The range of central steps, relative to a variable's size. They are not round, so that round
# values prove something.
_WIDEST_STEP = np.pi / 30
_SHORTEST_STEP = EPS ** (1 / 3)
# A program that rounds its outputs probably rounds its inputs as well, so its steps are this long.
_SHORTEST_IF_ROUNDED = np.pi * 1e-4
# Bending within this part of a variable's size spoils the usual step.
_SHARP_BEND = 1e-3
# The slopes at a point are taken again if the steps that are now called for lie outside this range,
# as multiples of those that were taken.
_ACCEPTED_RATIOS = (0.1, 3.0)
# Each new set of slopes may teach more. This many are taken again at most.
_MAX_RETAKES = 3
# The factor between the steps on which hidden rounding is sought.
_SEARCH_FACTOR = 10
# A parabola that shows no change on one of those steps can rise this many resolutions on the next.
_PARABOLA_RISE = 500
# Between two points, third derivatives may move a change by this fraction of what large slopes
# would give: at least, for each squared relative length, and at most.
_LEAST_WIGGLE = 1e-5
_WIGGLE_PER_SQUARE = 10
_MOST_WIGGLE = 0.25


class NoProbeError(Exception):
    """Raised in place of values that cannot be afforded."""


class Site(NamedTuple):
    """A point at which to take differences, its values, and the function that gives more."""

    values_at: ValuesAt
    x: Array
    values: Array


class Stencil(NamedTuple):
    """The step of each variable, and the order: one for forward differences, two for central."""

    lengths: Array
    order: int


@dataclass(frozen=True, kw_only=True)
class Slopes:
    """Finite differences at one point.

    Attributes:
        x: The point.
        values: The `m` outputs there.
        jacobian: `m x d`, with zeros for pinned variables.
        error: What the resolution may have put into each entry.
        size: What counts as a large slope, for each entry.
        resolution: That of each output's values.
        stencil: The steps that were taken.
    """

    x: Array
    values: Array
    jacobian: Array
    error: Array
    size: Array
    resolution: Array
    stencil: Stencil

    @property
    def stds(self) -> Outputs:
        """The standard deviations of the values, and of the slopes, each of which has two."""
        return Outputs.of(self.resolution / STDS_IN_WIDTH, self.error / 6**0.5)


class _SlopeSizes:
    """What the differences so far have shown of each output, beyond their own errors.

    Attributes:
        slope: `m x d`: the latest size of each derivative.
        curvature: `m x d`: that of each second derivative, once central differences show it.
        steepest: `m`: the largest change of each output over the size of any variable.
    """

    def __init__(self, count: int, dim: int) -> None:
        self.slope = np.zeros((count, dim))
        self.curvature = np.zeros((count, dim))
        self.steepest = np.zeros(count)

    def large_slopes(self, scale: Array, varies: Mask) -> Array:
        """Return what counts as a large slope, where the variables have the sizes `scale`."""
        ordinary = np.minimum(self.steepest[:, None] / scale, 1.0)
        ordinary[~varies] = 1.0
        return np.maximum(np.maximum(self.slope, self.curvature * scale), ordinary + TINY)


class Differences:
    """Differences `count` outputs at one point after another, and learns their precision.

    Args:
        problem: Gives the bounds and the variables' sizes.
        count: The number of outputs.
        order: The usual order.
        usual_lengths: Returns the usual steps at a point.
        accuracy: The relative error of a slope up to which the usual steps stay.
        variance: The declared noise of each output's values.
        may_shrink: Whether steps may be shorter than the usual ones.

    Attributes:
        is_flat: `m x d`: the entries that even the widest step has left unchanged.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        count: int,
        order: int,
        usual_lengths: Callable[[Array], Array],
        accuracy: float = 1e-6,
        variance: Array | float = 0.0,
        may_shrink: bool = False,
    ) -> None:
        self._problem = problem
        self._order = order
        self._usual_lengths = usual_lengths
        self._accuracy = accuracy
        self._may_shrink = may_shrink

        # What has been learned of the outputs.
        self._resolution = Resolution(count, variance)
        self._sizes = _SlopeSizes(count, problem.dim)
        self._bend_fraction = 1.0  # The part of a variable's size over which they bend.

        # Differences that came out as exactly zero.
        self.is_flat = np.zeros((count, problem.dim), dtype=bool)
        self._is_unexplained_zero = np.zeros((count, problem.dim), dtype=bool)
        self._hidden_along: dict[int, int] = {}  # The variable in which an output showed stairs.
        self._stair_width = np.zeros(count)  # The relative step that such a stair last swallowed.

        # The points so far.
        self._first: Slopes | None = None
        self._last: Slopes | None = None
        self._num_contradictions = 0

    def at(self, site: Site) -> Slopes:
        """Return the slopes at the next point of a run.

        A failure of the first probes is the caller's. Later ones only end the refinement.
        """
        self._resolution.see(site.values)
        stencil = (
            self._usual_stencil(site.x)
            if self._last is None
            else self._best_stencil(site.x, site.values)
        )
        slopes = self._take(site, stencil)
        if not np.isfinite(slopes.jacobian).all():
            return slopes
        slopes = self._refined(site, slopes, previous=self._last)
        self._first = self._first or slopes
        self._last = slopes
        self._resolution.trusts_grid = True
        return slopes

    def confirmed(self, site: Site, told: Slopes, outputs: Mask) -> Slopes:
        """Take the slopes at an answer again, with all the errors that more probes can show.

        The zeros of `outputs` are tested anew, and long steps get an estimate of their truncation.
        """
        self.is_flat[outputs] = False
        slopes = self._take(site, told.stencil)
        if np.isfinite(slopes.jacobian).all():
            slopes = self._refined(site, slopes, previous=None)
        error = np.where(self._is_unexplained_zero & outputs[:, None], np.inf, slopes.error)
        error += np.abs(slopes.jacobian - told.jacobian)
        error += (self._stair_width * (self._resolution.hidden > 0))[:, None] * slopes.size
        if (slopes.stencil.lengths > self._usual_stencil(site.x).lengths).any():
            # By Richardson's rule, doubling a central step adds three times its truncation error.
            wider = self._take(site, Stencil(2 * slopes.stencil.lengths, order=2))
            error = error + np.abs(wider.jacobian - slopes.jacobian) / 3
        return replace(slopes, error=error)

    def is_outdated(self, slopes: Slopes) -> bool:
        """Return whether earlier slopes would now be taken with other steps."""
        return self._is_worth_retaking(slopes.stencil, self._best_stencil(slopes.x, slopes.values))

    def reassessed(self, slopes: Slopes) -> Slopes:
        """Return earlier slopes with the errors that the noise measured since then implies."""
        unknown = self._resolution.noise > slopes.resolution
        if not unknown.any():
            return slopes
        present = self._assessed(slopes.x, slopes.values, slopes.jacobian, slopes.stencil)
        return replace(
            slopes,
            error=np.where(unknown[:, None], present.error, slopes.error),
            resolution=np.where(unknown, present.resolution, slopes.resolution),
        )

    def _refined(self, site: Site, slopes: Slopes, previous: Slopes | None) -> Slopes:
        """Learn from some slopes, and take them again for as long as that changes the steps."""
        with contextlib.suppress(NoProbeError, EvaluationError):
            self._remeasure_hidden_rounding(site)
            if previous is not None:
                self._learn_from_step(site, previous, slopes)
            for _ in range(_MAX_RETAKES):
                self._explain_zeros(site, slopes.stencil)
                stencil = self._best_stencil(site.x, site.values)
                if not self._is_worth_retaking(slopes.stencil, stencil):
                    break
                retaken = self._take(site, stencil)
                if not np.isfinite(retaken.jacobian).all():
                    break
                slopes = retaken
        return self._assessed(site.x, site.values, slopes.jacobian, slopes.stencil)

    # Choosing the steps.

    def _scale(self, x: Array) -> Array:
        """Return the size of each variable."""
        return np.maximum(np.abs(x), self._problem.x_scale)

    def _large_slopes(self, x: Array) -> Array:
        return self._sizes.large_slopes(self._scale(x), self._resolution.varies)

    def _usual_stencil(self, x: Array) -> Stencil:
        """Return the steps for values of full precision. `x` itself is rounded by `EPS |x|`."""
        bend = self._bend_fraction
        rounding_growth = np.maximum(np.abs(x) / self._scale(x), bend) / bend
        lengths = self._usual_lengths(x) * bend * rounding_growth ** (1 / (1 + self._order))
        return Stencil(lengths, self._order)

    def _best_stencil(self, x: Array, values: Array) -> Stencil:
        """Return the steps that what is known by now calls for."""
        usual = self._usual_stencil(x)
        scale = self._scale(x)
        large = self._large_slopes(x)
        resolution = self._resolution.at(values)[:, None]
        is_rounded = self._resolution.is_rounded[:, None]
        is_spoilt = resolution > self._accuracy * large * usual.lengths
        is_spoilt |= is_rounded & (self._last is not None)  # A round start proves nothing.
        is_spoilt &= ~self.is_flat & self._problem.free
        if not is_spoilt.any():
            return usual
        shortest = np.where(is_rounded, _SHORTEST_IF_ROUNDED, _SHORTEST_STEP)
        balanced = np.clip(np.cbrt(resolution) / np.cbrt(large * scale), shortest, _WIDEST_STEP)
        relative = np.where(is_spoilt, balanced, _SHORTEST_STEP).max(axis=0)
        return Stencil(np.maximum(usual.lengths, scale * relative), order=2)

    def _is_worth_retaking(self, taken: Stencil, wanted: Stencil) -> bool:
        if wanted.order != taken.order:
            return wanted.order > taken.order
        ratios = (wanted.lengths / taken.lengths)[self._problem.free]
        lowest, highest = _ACCEPTED_RATIOS
        return not ((ratios > lowest) & (ratios < highest)).all()

    def _widest_offsets(self, x: Array) -> Array:
        return self._problem.polytope.difference_offsets(x, _WIDEST_STEP * self._scale(x), 1)[0]

    # Taking the differences.

    def _change(self, site: Site, j: int, offset: float) -> Array:
        """Return the change in the outputs over an offset in variable `j`, and learn from it."""
        box = self._problem.polytope
        point = site.x.copy()
        point[j] = np.clip(site.x[j] + offset, box.lower[j], box.upper[j])
        if point[j] == site.x[j]:
            return np.zeros(len(site.values))
        values = site.values_at(point)
        self._resolution.see(values)
        change = values - site.values
        if np.isfinite(change).all():
            certain = np.abs(change) - 2 * self._resolution.at(site.values)
            over_scale = certain * self._scale(site.x)[j] / abs(offset)
            self._sizes.steepest = np.maximum(self._sizes.steepest, over_scale)
        return change

    def _change_or_nan(self, site: Site, j: int, offset: float) -> Array:
        """Return the same for a long offset, at which the simulation may fail."""
        try:
            return self._change(site, j, offset)
        except EvaluationError:
            return np.full(len(site.values), np.nan)

    def _take(self, site: Site, stencil: Stencil) -> Slopes:
        """Evaluate a stencil."""
        offsets = self._problem.polytope.difference_offsets(site.x, stencil.lengths, stencil.order)
        jacobian = np.zeros(self.is_flat.shape)
        is_zero = np.zeros(self.is_flat.shape, dtype=bool)
        for j in np.flatnonzero(offsets.all(axis=0)).tolist():
            secants = [self._change(site, j, offset) / offset for offset in offsets[:, j]]
            jacobian[:, j] = extrapolated_slope(offsets[:, j], secants)
            is_zero[:, j] = ~np.any(secants, axis=0)
            self.is_flat[:, j] &= is_zero[:, j]
            error = self._resolution.at(site.values) / abs(offsets[0, j])
            self._sizes.slope[:, j] = np.fmax(np.abs(jacobian[:, j]) - error, 0.0)
            if span := abs(offsets[-1, j] - offsets[0, j]):
                bend = np.abs(secants[0] - secants[1]) - 4 * error
                self._sizes.curvature[:, j] = np.fmax(2 * bend / span, 0.0)
        self._is_unexplained_zero = is_zero & ~self.is_flat
        return self._assessed(site.x, site.values, jacobian, stencil)

    def _assessed(self, x: Array, values: Array, jacobian: Array, stencil: Stencil) -> Slopes:
        """Give some slopes the errors that the present resolution implies."""
        resolution = self._resolution.at(values)
        offsets = self._problem.polytope.difference_offsets(x, stencil.lengths, stencil.order)
        is_central = offsets[0] * offsets[-1] < 0
        span = np.where(is_central, 2.0, 1 / stencil.order) * np.abs(offsets[0])
        span = np.where(self.is_flat, np.abs(self._widest_offsets(x)), span)
        with np.errstate(divide="ignore", over="ignore"):
            error = np.where(self._problem.free, resolution[:, None] / span, 0.0)
        return Slopes(
            x=x.copy(),
            values=values.copy(),
            jacobian=jacobian,
            error=error,
            size=self._large_slopes(x),
            resolution=resolution,
            stencil=stencil,
        )

    # Learning from the step between two points.

    def _learn_from_step(self, site: Site, old: Slopes, new: Slopes) -> None:
        """Measure the noise if the step gives cause to, and else how sharply the outputs bend.

        Slopes that are spoilt by noise look like a sharp bend, and shorter steps would spoil them
        more. So the noise is also measured before the steps first shrink.
        """
        resolution = self._resolution
        known = np.maximum(resolution.at(old.values), resolution.at(new.values))
        is_contradicted = self._contradicted(old, new, known)
        self._num_contradictions += int(is_contradicted.any())
        # A smooth function can contradict too, so only the 1st, 2nd, 4th... time is looked into.
        is_due = is_contradicted.any() and self._num_contradictions.bit_count() == 1
        may_shrink = self._may_shrink and not (resolution.noise.any() or is_contradicted.any())
        bend = self._sharpest_bend(old, new) if may_shrink else 1.0
        starts_to_shrink = bend < self._bend_fraction == 1.0
        if is_due or starts_to_shrink or resolution.stale_noise(new.values).any():
            widths = measure_noise(site.values_at, new.x, new.values, old.x - new.x)
            suspect = is_contradicted | starts_to_shrink
            resolution.take_measurement(widths, new.values, known, suspect=suspect)
        self._bend_fraction = 1.0 if resolution.noise.any() else min(self._bend_fraction, bend)

    def _contradicted(self, old: Slopes, new: Slopes, resolution: Array) -> Mask:
        """Return the outputs whose change neither bending nor the known resolution explains."""
        step = new.x - old.x
        secant = Secant(new.values - old.values, old.jacobian @ step, new.jacobian @ step)
        squared_length = float(np.sum((step / self._scale(new.x)) ** 2))
        wiggle = _LEAST_WIGGLE + min(_WIGGLE_PER_SQUARE * squared_length, _MOST_WIGGLE)
        slope_errors = wiggle * self._large_slopes(new.x) + old.error + new.error
        return secant.misfit > secant.bend + (slope_errors @ np.abs(step) + 4 * resolution)

    def _sharpest_bend(self, old: Slopes, new: Slopes) -> float:
        """Return the least part of a variable's size over which any output bends sharply."""
        assert self._first is not None
        scale = self._scale(new.x)
        changes = (np.abs(new.jacobian - old.jacobian) - old.error - new.error) * scale
        length = max(float(np.linalg.norm((new.x - old.x) / scale)), EPS)
        curvature = changes.max(axis=1) / length
        slope = (np.abs([self._first.jacobian, old.jacobian, new.jacobian]) * scale).max(
            axis=(0, 2)
        )
        size_of_values = self._resolution.at(new.values) / EPS
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            fractions = np.maximum(slope / curvature, np.sqrt(size_of_values / curvature))
        return float(fractions[(curvature > 0) & (fractions < _SHARP_BEND)].min(initial=1.0))

    # Differences of exactly zero.

    def _explain_zeros(self, site: Site, stencil: Stencil) -> None:
        """Tell an output that does not depend on a variable from one whose change was rounded."""
        box = self._problem.polytope
        widest = self._widest_offsets(site.x)
        hidden = self._resolution.hidden
        for j in np.flatnonzero(self._is_unexplained_zero.any(axis=0)).tolist():
            is_zero = self._is_unexplained_zero[:, j]
            is_level = self._change_or_nan(site, j, widest[j]) == 0
            fits_other_way = box.lower[j] <= site.x[j] - widest[j] <= box.upper[j]
            if (is_zero & ~is_level).any() and fits_other_way:
                # Rounding makes stairs on both sides. A hinge is level on one.
                is_level |= self._change_or_nan(site, j, -widest[j]) == 0
            self.is_flat[:, j] |= is_zero & is_level
            is_suspect = is_zero & ~is_level
            if is_suspect.any() and stencil.order == 1:
                # A run homes in on a zero that straddles a minimum. Halfway, that is not level.
                half = box.difference_offsets(site.x, stencil.lengths, 1)[0, j] / 2
                is_suspect &= ~(np.abs(self._change_or_nan(site, j, half)) > 0)
            for i in np.flatnonzero(is_suspect).tolist():
                if hidden[i] and stencil.order == 1:
                    continue  # Known already, and longer steps are about to be taken.
                stair = self._first_change(site, i, j, _SEARCH_FACTOR * stencil.lengths[j])
                if stair > _PARABOLA_RISE * self._resolution.at(site.values)[i]:
                    hidden[i] = stair
                    self._hidden_along[i] = j
            self._is_unexplained_zero[:, j] = False

    def _remeasure_hidden_rounding(self, site: Site) -> None:
        """Measure the known stairs again, since their height follows the slope."""
        hidden = self._resolution.hidden
        for i, j in self._hidden_along.items():
            hidden[i] = (
                self._first_change(site, i, j, EPS**0.5 * self._scale(site.x)[j]) or hidden[i]
            )

    def _first_change(self, site: Site, i: int, j: int, length: float) -> float:
        """Return the first change in output `i`, as steps in variable `j` grow from `length`."""
        widest = self._widest_offsets(site.x)[j]
        while True:
            offset = np.copysign(min(length, abs(widest)), widest)
            change = self._change_or_nan(site, j, offset)[i]
            if change != 0 or length >= abs(widest):
                self._stair_width[i] = abs(offset) / _SEARCH_FACTOR / self._scale(site.x)[j]
                return abs(float(change)) if np.isfinite(change) else 0.0
            length *= _SEARCH_FACTOR
