"""Typical sizes of variables and outputs, so that the algorithm's constants have no units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array, Mask, as_vector
from botorch_nlc.constraints import Polytope


def variable_units(x0: Array, polytope: Polytope, x_scale: Any) -> Array:
    """`x_scale`; or a tenth of the range between sensible bounds; or else the size of `x0`."""
    if x_scale is not None:
        unit = as_vector(x_scale, "x_scale")
        if len(unit) not in (1, len(x0)) or not (np.isfinite(unit) & (unit > 0)).all():
            raise ValueError(f"x_scale must be one or {len(x0)} positive numbers, got {x_scale!r}.")
        return np.broadcast_to(unit, len(x0)).copy()
    size = np.maximum(np.abs(np.clip(x0, polytope.lower, polytope.upper)), 1.0)
    width = polytope.upper - polytope.lower
    # Bounds such as 1e10 mean "none", and say nothing about the scale.
    return np.where((width > 0) & (width <= 1e3 * size), width * 0.1, size)


@dataclass(frozen=True)
class Frame:
    """Local coordinates: `s = (x - center) / unit` and `(output - offset) / scale`.

    Pinned variables are left out of `s`.
    """

    center: Array
    unit: Array
    free: Mask
    offset: Array
    scale: Array

    def to_s(self, x: Array) -> Array:
        """Local points."""
        return ((x - self.center) / self.unit)[..., self.free]

    def to_x(self, s: Array) -> Array:
        """A point in the user's units."""
        x = self.center.copy()
        x[self.free] += s * self.unit[self.free]
        return x

    def to_local(self, y: Array) -> Array:
        """Local values and gradients."""
        values, slopes = y[..., :1] - self.offset[:, None], (y[..., 1:] * self.unit)[..., self.free]
        return np.concatenate([values, slopes], axis=-1) / self.scale[:, None]

    def to_user(self, y: Array, *, offset: bool = True) -> Array:
        """The inverse of `to_local` for one evaluation; pinned variables get zero derivatives."""
        user = np.zeros((len(y), len(self.free) + 1))
        user[:, np.append(True, self.free)] = y * self.scale[:, None]
        user[:, 0] += offset * self.offset
        user[:, 1:] /= self.unit
        return user
