"""What the user wants solved, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array, Indices, Mask, as_vector, require_finite, require_memory
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope, excess
from botorch_nlc.problem.noise import Noise
from botorch_nlc.problem.scaling import variable_units


@dataclass(frozen=True)
class Problem:
    """Minimize output 0 over `polytope`, subject to `limits` on the outputs.

    Inside the loop an evaluation is `y`, of shape `(1 + k) x (1 + d)`: the objective and then
    the `k` constrained outputs, each as its value and then its gradient.

    Attributes:
        x0: The start as given.
        start: Its projection onto the polytope.
        unit: A typical length of each variable.
    """

    x0: Array
    start: Array
    polytope: Polytope
    limits: OutputConstraints
    unit: Array
    noise: Noise

    @classmethod
    def of(
        cls,
        x0: Array,
        polytope: Polytope,
        limits: OutputConstraints,
        x_scale: Any = None,
        noise: tuple[Any, Any] = (None, None),
    ) -> Problem:
        """Derive the units and the start."""
        unit = variable_units(x0, polytope, x_scale)
        variances = Noise.parse(*noise, np.append(0, limits.index), len(x0))
        return cls(x0, polytope.project(x0, unit), polytope, limits, unit, variances)

    @classmethod
    def parse(
        cls,
        x0: Any,
        bounds: Any,
        linear: Any,
        constraints: OutputLimits | None,
        x_scale: Any = None,
        noise: tuple[Any, Any] = (None, None),
    ) -> Problem:
        """Check the arguments of `LocalOptimizer`."""
        x = require_finite(as_vector(x0, "x0"), "x0")
        if not len(x):
            raise ValueError("x0 is empty; it needs one entry for each variable.")
        polytope = Polytope.parse(bounds, linear, len(x))
        limits = OutputConstraints.parse(constraints)
        # A step holds a few copies of its data region, some twenty Jacobians.
        m, d = len(limits.index) + 1, len(x)
        require_memory(200 * m * d + 8 * m**2, f"A problem of {d} variables and {m} outputs")
        return cls.of(x, polytope, limits, x_scale, noise)

    @cached_property
    def outputs(self) -> Indices:
        """The user's outputs that make up the rows of `y`."""
        return np.append(0, self.limits.index)

    @cached_property
    def free(self) -> Mask:
        """The variables that their bounds do not pin."""
        return self.polytope.lower < self.polytope.upper

    def excess(self, values: Array) -> Array:
        """The signed violations, given the first column of `y`."""
        return excess(values[..., 1:], self.limits.lower, self.limits.upper)

    def slopes(self, y: Array) -> Array:
        """The gradients in `y` with respect to the scaled free variables."""
        return (y[..., 1:] * self.unit)[..., self.free]

    def admits(self, x: Array) -> bool:
        """Whether `x` meets the bounds and linear constraints."""
        return self.polytope.contains(x, self.unit)
