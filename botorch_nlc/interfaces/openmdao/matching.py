"""Which entries of two OpenMDAO problems are the same quantity, and how their numbers convert."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from openmdao.utils.units import unit_conversion

from botorch_nlc._arrays import Array, Indices
from botorch_nlc.interfaces.openmdao.scaling import Quantities, Source


class Match(NamedTuple):
    """Pairs of entries, for which `other = factor * own + offset` in the scaled numbers of each."""

    own: Indices
    other: Indices
    factor: Array
    offset: Array

    def reversed(self) -> Match:
        """Return the same pairs, seen from the other side."""
        return Match(self.other, self.own, 1 / self.factor, -self.offset / self.factor)


def match(own: Quantities, other: Quantities) -> Match:
    """Pair the entries that have the same name and index, and units that convert."""
    own_places = own.split(np.arange(len(own)))
    other_places = other.split(np.arange(len(other)))
    rows = [np.zeros((4, 0))]
    for name in own.sources.keys() & other.sources.keys():
        order = _order(own.sources[name], other.sources[name])
        conversion = _conversion(own.sources[name].units, other.sources[name].units)
        if order is None or conversion is None:
            continue
        here = own_places[name]
        there = other_places[name][order]
        # What 0 and 1 of our own units become in each problem's scaled numbers.
        own_zero, own_one = own.scaling[:, here]
        other_zero, other_one = other.scaling[:, there]
        zero, one = (other_zero + value * (other_one - other_zero) for value in conversion)
        factor = (one - zero) / (own_one - own_zero)
        rows.append(np.array([here, there, factor, zero - factor * own_zero]))
    table = np.concatenate(rows, axis=1)
    here, there, factor, offset = table[:, np.argsort(table[0])]
    return Match(here.astype(np.intp), there.astype(np.intp), factor, offset)


def _order(own: Source, other: Source) -> Indices | None:
    """Return the other's place of each of our entries, or None if they are other entries.

    On another mesh the indices mean something else, so there the places are what counts.
    """
    if len(own.indices) != len(other.indices):
        return None
    if own.size != other.size:
        return np.arange(len(own.indices))
    order = np.empty(len(own.indices), dtype=np.intp)
    order[np.argsort(own.indices, kind="stable")] = np.argsort(other.indices, kind="stable")
    return order if np.array_equal(other.indices[order], own.indices) else None


def _conversion(own: str | None, other: str | None) -> tuple[float, float] | None:
    """Return what 0 and 1 become in the other units. As in a connection, no units fit any."""
    if own is None or other is None:
        return 0.0, 1.0
    try:
        factor, offset = unit_conversion(own, other)
    except TypeError:
        return None
    return offset * factor, (1 + offset) * factor
