"""What the GP of one output is built from: observations, a prior and hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.models.kernels import Kernel


@dataclass(frozen=True)
class Observations:
    """Values and gradients of one output.

    Attributes:
        x: `n x d` points.
        y: `n x (d + 1)`: each value, then its gradient. NaN is missing.
        noise: Known noise variances, shaped like `y`, or None.
    """

    x: Array
    y: Array
    noise: Array | None = None

    @cached_property
    def observed(self) -> Mask | None:
        """Which entries of `y` are present, or None if all are."""
        missing = np.isnan(self.y)
        return ~missing if missing.any() else None

    @cached_property
    def counts(self) -> Array:
        """The number of informative entries in each column of `y`."""
        return (~np.isnan(self.y)).sum(0).astype(float)

    @cached_property
    def centered(self) -> Array:
        """`y` less its first value, with zero for what is missing."""
        y = np.nan_to_num(self.y)
        y[:, 0] -= y[0, 0]
        return y


@dataclass(frozen=True)
class Prior:
    """The parts of a GP that are never fitted."""

    kernel: Kernel
    max_condition: float


@dataclass(frozen=True)
class Hyperparameters:
    """The parts of a GP that are fitted.

    Attributes:
        gamma: `d` inverse length scales.
        variance: The prior variance, or None for its closed form (noise-free data only).
        mean: The constant mean, or None for its closed form.
        noise: Inferred variances, of values and of gradients; they add to the known ones.
    """

    gamma: Array
    variance: float | None = None
    mean: float | None = None
    noise: tuple[float, float] = (0.0, 0.0)
