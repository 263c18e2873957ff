"""What the user says about noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array, Indices, Mask, as_array

_MAX_ORDER = 1200  # Of the dense covariance that a noisy data region is allowed to grow to.
_MAX_POINTS = 200
_LOUD = 1e4  # Noise of this many times `tol` gets all the averaging there is.


@dataclass(frozen=True)
class Noise:
    """Known variances, laid out as an evaluation, and whether more is to be inferred."""

    known: Array
    infer: tuple[bool, bool]

    @classmethod
    def parse(cls, values: Any, gradients: Any, outputs: Indices, dim: int) -> Noise:
        """Read the arguments `value_noise` and `gradient_noise`."""
        known, infer = np.zeros((len(outputs), dim + 1)), []
        for name, given, block in (
            ("value_noise", values, known[:, :1]),
            ("gradient_noise", gradients, known[:, 1:]),
        ):
            infer.append(isinstance(given, str))
            if isinstance(given, str) and given != "infer":
                raise ValueError(f"{name} must be variances or 'infer', got {given!r}.")
            if given is None or infer[-1]:
                continue
            variances = as_array(given, name)
            if not (np.isfinite(variances) & (variances >= 0)).all():
                raise ValueError(f"{name} must hold finite variances >= 0, got {given!r}.")
            if variances.ndim:
                shape = variances.shape
                if shape[0] <= outputs.max() or shape[1:] not in ((), block.shape[1:]):
                    raise ValueError(
                        f"{name} must be one variance, or have a row for each output, "
                        f"got shape {shape}."
                    )
                variances = variances[outputs].reshape(len(outputs), -1)
            block[:] = variances
        return cls(known, (infer[0], infer[1]))

    @cached_property
    def outputs(self) -> Mask:
        """Which outputs are noisy."""
        return np.logical_or(self.known.any(axis=1), any(self.infer))

    @property
    def has_exact_values(self) -> bool:
        """Whether only gradients are noisy."""
        return not (self.infer[0] or self.known[:, 0].any())

    @property
    def deviations(self) -> Array:
        """The standard deviations of one evaluation; infinite where they are to be inferred."""
        inferred = np.repeat(self.infer, [1, self.known.shape[1] - 1])
        return np.where(inferred, np.inf, np.sqrt(self.known))

    def __bool__(self) -> bool:
        return bool(self.outputs.any())

    def blur(self, step: Array) -> Array:
        """The standard deviation of each output's change along `step`; infinite if unknown."""
        if any(self.infer):
            return np.full(len(self.known), np.inf)
        return np.sqrt(self.known @ np.append(2.0, step**2))

    def averaging(self, steepest: Array, tol: float) -> float:
        """How many evaluations to spend at the noise level: more, the further that is above `tol`.

        At most, they make up most of the data region, and more would add nothing.
        """
        sizes = np.where(steepest > 0, np.minimum(10 * steepest, 1.0), 1.0)
        level = np.inf if any(self.infer) else (np.sqrt(self.known.max(axis=1)) / sizes).max()
        most = 0.6 * self.region_size(30)
        return most if level >= _LOUD * tol else max(most * (level / (_LOUD * tol)) ** 0.5, 3.0)

    def region_size(self, usual: int) -> int:
        """Noise is averaged out by more points, as many as stay cheap."""
        return max(usual, min(_MAX_POINTS, _MAX_ORDER // self.known.shape[1])) if self else usual
