"""Noise in values that have all their digits, such as a printed number with a penalty added.

It shows when the slopes at the ends of a run's step contradict the change between them, so smooth
values cost no probe. Its size is the scatter about a polynomial along that step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from botorch_nlc._arrays import Array, Mask

# Fractions of a step. They are uneven, so that they do not fall in with even stairs.
_ALONG = 0.02 * (np.arange(10) + 0.3 * np.sin(np.arange(10) ** 2))
_DEGREE = 6


class Sample(NamedTuple):
    """A point, its `m` values, their `m x d` slopes, and the known error in those."""

    x: Array
    values: Array
    jacobian: Array
    error: Array


def contradicts(old: Sample, new: Sample, scale: Array, size: Array, spacing: Array) -> Mask:
    """The outputs whose change between two samples neither bending nor known rounding explains."""
    step = new.x - old.x
    first, second = old.jacobian @ step, new.jacobian @ step
    wiggle = 1e-5 + min(10 * float(np.sum((step / scale) ** 2)), 0.25)
    allowed = (wiggle * size + old.error + new.error) @ np.abs(step) + 4 * spacing
    return np.abs(new.values - old.values - (first + second) / 2) > np.abs(first - second) + allowed


def measure(values_at: Callable[[Array], Array], new: Sample, old: Sample) -> Array:
    """The width of each output's noise on the way from `new` to `old`; zero where it is smooth.

    What a polynomial leaves of a smooth function falls fast with the degree. Noise stays.
    """
    values = np.array([values_at(new.x + t * (old.x - new.x)) for t in _ALONG[1:]])
    changes = np.vstack([new.values, values]) - new.values
    widths = np.zeros(len(new.values))
    for i in np.flatnonzero(np.isfinite(changes).all(axis=0)):
        lower, higher = (_scatter(changes[:, i], degree) for degree in (_DEGREE - 1, _DEGREE))
        widths[i] = 12**0.5 * lower if lower < 3 * higher else 0.0
    return widths


def _scatter(values: Array, degree: int) -> float:
    left = values - Polynomial.fit(_ALONG, values, degree)(_ALONG)
    return float(np.hypot.reduce(left)) / (len(values) - degree - 1) ** 0.5
