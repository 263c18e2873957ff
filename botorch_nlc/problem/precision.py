"""How finely a simulation's values are resolved, as far as their digits tell."""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

_SINGLE = 24  # The significant bits of a float32.
_PRINTED = 12  # A number of more significant digits than this is not taken to have been printed.


class Precision:
    """The coarsest format that holds every value of one output so far.

    It recognises float32, a number of significant digits or of decimals, and the grid that is
    left when a large offset has been subtracted. Round numbers pass for any of these, until the
    first value that is not round.
    """

    def __init__(self) -> None:
        self.varies = False
        self._first: float | None = None
        self._bits, self._digits = 0, 0
        self._binary, self._decimal = math.inf, math.inf

    def see(self, value: float) -> None:
        """Take a finite value into account."""
        self._first = value if self._first is None else self._first
        self.varies |= value != self._first
        if value == 0:
            return
        fraction, exponent = math.frexp(abs(value))
        whole = int(fraction * 2**53)
        lowest = whole & -whole
        self._bits = max(self._bits, 54 - lowest.bit_length())
        self._binary = min(self._binary, math.ldexp(lowest, exponent - 53))
        # Fourteen digits leave out the error of arithmetic on a number that was read from text.
        _, digits, place = Decimal(f"{value:.13e}").normalize().as_tuple()
        self._digits = max(self._digits, len(digits))
        self._decimal = min(self._decimal, 10.0 ** int(place))

    @property
    def is_short(self) -> bool:
        """Whether the format is shorter than float64."""
        return self.varies and (self._bits <= _SINGLE or self._digits <= _PRINTED)

    def spacing(self, value: float, *, grid: bool) -> float:
        """The distance from `value` to the next one possible. `grid` trusts a binary grid too."""
        size = abs(value)
        spacing = float(np.spacing(size)) * (2.0 ** (53 - _SINGLE) if self._bits <= _SINGLE else 1)
        if self.varies and grid:
            spacing = max(spacing, self._binary)
        if self.varies and self._digits <= _PRINTED:
            last = 10.0 ** (math.floor(math.log10(size)) + 1 - self._digits) if size else 0.0
            spacing = max(spacing, self._decimal, last)
        return spacing
