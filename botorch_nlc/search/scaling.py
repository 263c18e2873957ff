"""The scaling ingredient: the lengths in which a run measures its variables.

`Problem.x_scale` is a guess from the bounds and the start, or the user's own. The gradients give a
second opinion: the lengths that equilibrate the first Jacobian, and after that its changes along
the steps. That estimate scatters even where the guess is right, so the guess yields to it only as
far as the two disagree by more than the scatter: this is the limited translation rule of Efron and
Morris (1972). All of it happens in logarithms, where a change of units is a shift.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.linalg.products import Matrix, norms_of, stacked, times_columns
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.problem import Problem
from botorch_nlc.termination.doubts import FEW_DIRECTIONS

# A smaller fraction of a gradient is rounding error.
_NEGLIGIBLE = 1e-10
# One Jacobian moves the logarithm of a length by at most this, which is a factor of about 1,000.
_MAX_LOG_SHIFT = 7.0
# Sweeps of the median polish and of Sinkhorn and Knopp's method. More would fit the scatter too.
_POLISH_SWEEPS = 4
_SINKHORN_SWEEPS = 2
# The latest steps that count, as many as a model's data region.
_RECENT_STEPS = 20
# They are thinned to about this many entries of their Jacobians, which keeps an update quick.
_MOST_ENTRIES = 5e6
# A variable that has not moved is taken to have made this many steps, so that it can still move.
_PRIOR_STEPS = 0.3
# The standard deviation of the estimate's logarithms, on problems that are well scaled.
_SCATTER = 1.4
# A guess from two bounds is the more reliable, so it withstands this many times that scatter.
_RANGE_RELIABILITY = 1.5
# A length may exceed its estimate by this many scatters, and fall short of it by twice as many:
# too short a length costs a few steps, and too long a one wastes each step.
_MOST_SCATTERS = 1.5
# One new metric lengthens an axis of the trust region by at most this factor.
_MAX_GROWTH = 2.0


@dataclass(frozen=True)
class Metric:
    """A diagonal metric.

    Attributes:
        x_scale: The length of each variable.
        guess: The problem's, less what overshoots have taken off it.
        first_estimate: That from the first Jacobian, from which every later one starts.
        largest_norms: In a fit, of each column of the Jacobian at the incumbents so far.
    """

    x_scale: Array
    guess: Array
    first_estimate: Array
    largest_norms: Array | None = None

    def shortened(self, factors: Array) -> Metric:
        """Return the metric with shorter lengths, to which no estimate will draw it back."""
        x_scale = factors * self.x_scale
        guess = np.where(factors < 1, np.minimum(x_scale, self.guess), self.guess)
        return replace(self, x_scale=x_scale, guess=guess, first_estimate=x_scale)


class Rescaled(NamedTuple):
    """A new metric, and the factor that carries the radius over to it."""

    metric: Metric
    radius_factor: float = 1.0


@dataclass(frozen=True)
class Scaling:
    """The base of the scalings. By itself it keeps the metric as it is, at first the guess."""

    def initial(self, problem: Problem) -> Metric:
        """Return the metric before any evaluation."""
        return Metric(problem.x_scale, guess=problem.x_scale, first_estimate=problem.x_scale)

    def at_start(self, log: Log, start: int) -> Metric:
        """Return the metric at the first incumbent."""
        return self.initial(log.problem)

    def estimated(self, metric: Metric, log: Log, best: int, earlier: Sequence[Log]) -> Metric:
        """Return the metric that the run's steps call for, with those of `earlier` logs."""
        return metric

    def after_step(
        self, metric: Metric, log: Log, best: int, step: Array, earlier: Sequence[Log]
    ) -> Rescaled:
        """Return the metric after one more evaluation, a `step` from the last incumbent."""
        return Rescaled(metric)

    def under_noise(self) -> Scaling:
        """Return the scaling for noisy gradients, from which nothing can be learned."""
        return self


@dataclass(frozen=True)
class NoScaling(Scaling):
    """Measures the variables in the user's own units, as the paper does."""

    def initial(self, problem: Problem) -> Metric:
        return Metric(np.ones(problem.dim), guess=problem.x_scale, first_estimate=problem.x_scale)


@dataclass(frozen=True)
class LearnedScaling(Scaling):
    """Learns the lengths from the gradients."""

    def at_start(self, log: Log, start: int) -> Metric:
        guess = log.problem.x_scale
        rows = _gradient_sizes(log, start)
        if not isinstance(rows, np.ndarray):  # The polish takes a table, so sparse rows stay out.
            rows = rows[: 1 + log.problem.num_constraints].toarray()
        estimate = _equilibrate_jacobian(log.problem, rows)
        x_scale = _shrink_to_guess(log.problem, guess, estimate, num_steps=0)
        return Metric(x_scale, guess=guess, first_estimate=estimate)

    def estimated(self, metric: Metric, log: Log, best: int, earlier: Sequence[Log]) -> Metric:
        steps = [(source, i) for source in (*earlier, log) for i in source.nearest_earlier]
        if log.estimated and log.problem.free.sum() > FEW_DIRECTIONS:
            guessed = log.unmeasured()  # In few variables, the steps' values make up for probes.
            steps = [
                (source, i)
                for source, i in steps
                if source is not log or guessed.isdisjoint((i, log.nearest_earlier[i]))
            ]
        entries = _RECENT_STEPS * (1 + log.problem.num_constraints) * (1 + log.problem.dim)
        stride = 1 + int(entries / _MOST_ENTRIES)
        steps = steps[-_RECENT_STEPS::][::stride]
        estimate = _equilibrate_changes(log, best, steps, metric.first_estimate)
        x_scale = _shrink_to_guess(log.problem, metric.guess, estimate, len(steps))
        return replace(metric, x_scale=x_scale)

    def after_step(
        self, metric: Metric, log: Log, best: int, step: Array, earlier: Sequence[Log]
    ) -> Rescaled:
        """Move towards the estimate.

        The last step keeps its length in radii, since the radius has just been fitted to it.
        """
        estimate = self.estimated(metric, log, best, earlier)
        wanted = estimate.x_scale
        stretch = np.linalg.norm(step / wanted) / np.linalg.norm(step / metric.x_scale)
        axes = np.minimum(np.nan_to_num(stretch, nan=1.0) * wanted, _MAX_GROWTH * metric.x_scale)
        factor = float(np.median(axes / wanted))
        if not (np.isfinite(axes / factor) & (axes > 0)).all():  # The gradients have overflowed.
            return Rescaled(metric)
        return Rescaled(replace(estimate, x_scale=axes / factor), factor)

    def under_noise(self) -> Scaling:
        return Scaling()


def _gradient_sizes(log: Log, i: int) -> Matrix:
    """Return the absolute gradients of the functions and the linear rows, at evaluation `i`."""
    rows = stacked(log.smooth_functions(i).jacobian, log.problem.polytope.rows)
    return times_columns(abs(rows), log.problem.free)


def _equilibrate_jacobian(problem: Problem, rows: Array) -> Array:
    """Return lengths that make the entries of each row alike, by Tukey's median polish.

    A gradient may be small by chance, so it needs the support of the variable's size, if that is
    known: from its range, or from a start that is neither zero nor on a bound.
    """
    scaled_rows = rows * problem.x_scale
    rows = rows * (scaled_rows > _NEGLIGIBLE * scaled_rows.max(1, keepdims=True))
    rows = rows[(rows > 0).sum(1) > 1]  # A single entry has nothing to be compared with.
    seen = rows.any(0)
    if not seen.any():
        return problem.x_scale
    is_inside = (problem.polytope.lower < problem.x0) & (problem.x0 < problem.polytope.upper)
    size = np.where(problem.has_range, problem.x_scale, np.abs(problem.x0) * is_inside)
    has_size = size[seen] > 0
    # The most reliable variables fix the factor that is common to all.
    kinds = (problem.has_range[seen], has_size, np.ones_like(has_size))
    is_reference = next(kind for kind in kinds if kind.any())

    log_entries = np.ma.log(rows[:, seen])
    log_guess = np.log(problem.x_scale[seen])
    log_size = np.log(np.where(size > 0, size, problem.x_scale)[seen])
    log_lengths = log_guess
    for _ in range(_POLISH_SWEEPS):
        scaled = log_entries + log_lengths
        column_effects = np.ma.median(scaled - np.ma.median(scaled, 1)[:, None], 0).data
        balanced = log_lengths - column_effects
        balanced += np.median((log_size - balanced)[is_reference])
        supported = np.median([balanced, log_size, log_guess], axis=0)
        unsupported = np.clip(balanced, log_guess - _MAX_LOG_SHIFT, log_guess + _MAX_LOG_SHIFT)
        log_lengths = np.where(has_size, supported, unsupported)
    estimate = problem.x_scale.copy()
    estimate[seen] = np.exp(log_lengths)
    return estimate


def _equilibrate_changes(log: Log, best: int, steps: list[tuple[Log, int]], first: Array) -> Array:
    """Return lengths that make the changes in the gradients alike, as by Sinkhorn and Knopp.

    The curvature in a variable is about its change in gradient over its step, so a variable that
    has moved far gets longer again. Each of the `steps` is the evaluation at its end, in some log.
    """
    free = log.problem.free
    if not steps or not free.any():
        return first
    # Each constraint is weighted to be as steep as the objective.
    rows = _gradient_sizes(log, best)
    norms = norms_of(times_columns(rows, first))
    weights = np.divide(norms[0] or 1.0, norms, out=np.zeros(len(norms)), where=norms > 0)
    weights[0] = 1.0
    m = 1 + log.problem.num_constraints
    linear_sizes = weights[m:] @ rows[m:]

    changes = []
    moves = []
    for source, i in steps:
        earlier = source.nearest_earlier[i]
        new = source.smooth_functions(i).jacobian
        old = source.smooth_functions(earlier).jacobian
        change = (weights[:m] @ np.abs(new - old))[free]
        size = (weights[:m] @ np.maximum(np.abs(new), np.abs(old)) + linear_sizes)[free]
        # A variable that enters linearly must not grow without end: it gets half the usual change.
        is_nonlinear = change > _NEGLIGIBLE * size
        relative = change[is_nonlinear] / size[is_nonlinear]
        usual = min(np.median(relative), 1.0) if is_nonlinear.any() else 1.0
        changes.append(np.nan_to_num(np.hypot(change, usual * size / 2), posinf=0.0))
        moves.append(np.abs(source.x(i) - source.x(earlier))[free])

    lengths = first[free]
    for _ in range(_SINKHORN_SWEEPS):
        shares = _column_shares(np.array(changes) * lengths)
        seen = shares > _NEGLIGIBLE**2
        if seen.any():
            lengths[seen] /= np.sqrt(shares[seen] / np.median(shares[seen]))
    moved = _column_shares(np.array(moves) / lengths) + _PRIOR_STEPS
    estimate = first.copy()
    estimate[free] = lengths * (moved / np.median(moved)) ** 0.25
    return estimate


def _column_shares(rows: Array) -> Array:
    """Return the sum of squares in each column, once every row has a mean square of one."""
    squares = (rows / np.maximum(rows.max(1, keepdims=True), TINY)) ** 2
    return np.asarray((squares / np.maximum(squares.mean(1, keepdims=True), TINY)).sum(0))


def _shrink_to_guess(problem: Problem, guess: Array, estimate: Array, num_steps: int) -> Array:
    """Return a guess, moved towards an estimate from so many steps.

    Variables with a range and those without are judged apart, and the former fix the common factor.
    """
    free = problem.free
    x_scale = guess.copy()
    if free.sum() < 2:
        return x_scale
    has_range = problem.has_range[free]
    shift = np.log(estimate / x_scale)[free]
    common_shift = np.median(shift[has_range] if has_range.any() else shift)
    shift = shift - common_shift
    spread = np.zeros(len(shift))
    for kind in (has_range, ~has_range):
        # This is the standard deviation of a normal distribution with the same mean deviation.
        spread[kind] = np.sqrt(np.pi / 2) * np.abs(shift[kind]).sum() / max(kind.sum(), 1)
    scatter = np.sqrt(_SCATTER**2 + 1 / (1 + num_steps))
    scatter = scatter * np.where(has_range, _RANGE_RELIABILITY, 1.0)
    by_chance = (scatter / np.maximum(spread, scatter)) ** 4
    shift -= np.clip(by_chance * shift, -_MOST_SCATTERS * scatter, 2 * _MOST_SCATTERS * scatter)
    if not has_range.any():
        shift += common_shift * (1 - by_chance.min())
    x_scale[free] *= np.exp(shift)
    return x_scale
