"""The lengths beside which a step counts as short. They come from the run, and not from the units.

A variable's length is its distance from the start. Its size and the guess have no part in that.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array

from botorch_nlc._arrays import Array
from botorch_nlc.problem.log import Log
from botorch_nlc.termination.kkt import Conditions

# A length is at least this fraction of the median distance travelled, in scaled variables.
_LEAST_OVER_MEDIAN = 0.1
# A variable that has travelled less than this fraction of the furthest has no part in that median.
_UNMOVED_FRACTION = 1e-5


def known_lengths(log: Log, conditions: Conditions, x_scale: Array) -> Array:
    """Return each variable's length at the point of some conditions, given the run's metric."""
    lengths = np.minimum(
        conditions.lengths, _balancing_lengths(log, conditions, conditions.lengths)
    )
    # Either scale may be far off, but hardly both in the same variable.
    has_moved = conditions.x != log.problem.start
    floors = [_least_lengths(lengths * has_moved, each) for each in (x_scale, log.problem.x_scale)]
    lengths = np.maximum(lengths, np.min(floors, axis=0))
    return np.minimum(lengths, _balancing_lengths(log, conditions, lengths))


def _least_lengths(travel: Array, x_scale: Array) -> Array:
    """Return a floor under the lengths, for the variables that end near where they began."""
    distances = travel / x_scale
    counts = distances > _UNMOVED_FRACTION * distances.max()
    median = np.quantile(distances[counts], 0.5, method="lower") if counts.any() else 0.0
    return _LEAST_OVER_MEDIAN * median * x_scale


def straight_lengths(conditions: Conditions, x_scale: Array) -> Array:
    """Return lengths for a run that has not moved: its metric, as far as all is quadratic."""
    return x_scale * min(conditions.curvature(x_scale, is_fine=True).quadratic_reach(x_scale), 1.0)


def _balancing_lengths(log: Log, conditions: Conditions, lengths: Array) -> Array:
    """Return how far each variable that enters linearly must go to make up for the others.

    Such a one, like a slack or a bound on some errors, may start anywhere, so that its travel says
    nothing of the problem. Any other variable, and one that is in no active row, gets infinity.
    """
    first = log.smooth_functions(log.complete[0]).jacobian
    here = log.smooth_functions(log.complete_at(conditions.x)).jacobian
    is_linear = (first == here).all(axis=0)
    sizes = conditions.row_sizes[conditions.active.at_either[: conditions.num_rows]]
    entries = coo_array(sizes)
    entries.eliminate_zeros()
    own_terms = entries.data * (lengths * log.problem.free)[entries.col]
    totals = np.bincount(entries.row, own_terms)
    needed = np.zeros(len(lengths))
    np.maximum.at(needed, entries.col, (totals[entries.row] - own_terms) / entries.data)
    return np.where(is_linear & (needed > 0), needed, np.inf)
