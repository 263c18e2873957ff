"""What the user wants solved, checked once: the limits, the typical sizes and the noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_nlc._arrays import (
    Array,
    Indices,
    Mask,
    as_scales,
    as_vector,
    require_finite,
)
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope
from botorch_nlc.formulas.autograd import AutogradFormula
from botorch_nlc.formulas.base import Formula, Identity, Maximized
from botorch_nlc.formulas.maximum import Maximum
from botorch_nlc.linalg.limits import StepLimits, excess
from botorch_nlc.problem.composition import composed_stds
from botorch_nlc.problem.evaluation import Functions, Outputs
from botorch_nlc.problem.inputs import InputConstraints, WithInputConstraints
from botorch_nlc.problem.noise import Noise
from botorch_nlc.problem.size import MOST_INFERRED_VARIABLES, require_room

# A variable's range is taken to be this many of its typical changes.
LENGTHS_IN_RANGE = 10
# Bounds that are further apart than this many times the start's size, such as 1e10, mean "none".
_WIDEST_OVER_START = 1e3
# A start at zero says nothing against a wide range, so then bounds up to this far apart count.
_WIDEST_AROUND_ZERO = 1e5
# A start is at zero if it is within this fraction of the range.
_AT_ZERO = 1e-8
# Up to this many variables with a range share a step of one length between them. With more, each
# keeps the share that it has then, so that a finer mesh takes the same steps as a coarse one.
_SHARING_VARIABLES = 100
# Halvings of a step that cannot be projected onto the input constraints, before it is given up.
_MAX_RETREATS = 8


class ScaleGuess(NamedTuple):
    """A typical length of each variable, and which of them come from two bounds."""

    x_scale: Array
    is_from_range: Mask


def guess_scale(x0: Array, box: Polytope, x_scale: Any) -> ScaleGuess:
    """Take `x_scale`; or a tenth of the range between sensible bounds; or else the size of `x0`."""
    if x_scale is not None:
        return ScaleGuess(as_scales(x_scale, len(x0)), np.zeros(len(x0), dtype=bool))
    width = box.upper - box.lower
    start = np.abs(box.clip(x0))
    at_least_one = np.maximum(start, 1.0)
    # A small start is the size of a positive variable. Any other may be near zero by chance.
    size = np.where((box.lower > 0) & (start > box.lower), start, at_least_one)
    is_at_zero = (start <= _AT_ZERO * width) & (box.lower <= 0)
    widest = np.maximum(_WIDEST_OVER_START * at_least_one, _WIDEST_AROUND_ZERO * is_at_zero)
    has_range = (width > 0) & (width <= widest)
    return ScaleGuess(np.where(has_range, width * (1 / LENGTHS_IN_RANGE), size), has_range)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimize entry 0 of a formula over `polytope`, subject to `limits` on its entries.

    Those entries are the simulation's outputs, or what `outer` makes of them, and then the input
    constraints.

    Attributes:
        x0: The start as given.
        start: Its projection onto the polytope and the input constraints.
        polytope: The bounds and linear constraints.
        limits: Those on the simulated entries, and then on the input constraints.
        x_scale: The first guess at a typical length of each variable.
        has_range: The variables for which that guess comes from two bounds.
        noise: As declared: on the objective and the constrained outputs, or with `outer` on all.
        outer: The known formula over the simulation's outputs, if there is one.
        inputs: The input constraints. They follow the last constrained entry.
        num_losses: If `outer` is a `Maximum`, the first constraints, which are its losses.
        sign: The factor on the user's objective in entry 0: -1 if that is maximized.
    """

    x0: Array
    start: Array
    polytope: Polytope
    limits: OutputConstraints
    x_scale: Array
    has_range: Mask
    noise: Noise
    outer: Formula | None = None
    inputs: InputConstraints | None = None
    num_losses: int = 0
    sign: float = 1.0

    @classmethod
    def of(
        cls,
        x0: Array,
        polytope: Polytope,
        limits: OutputConstraints,
        *,
        x_scale: Any = None,
        value_noise: Any = None,
        gradient_noise: Any = None,
        outer: Formula | None = None,
    ) -> Problem:
        """Derive the lengths and the start."""
        guess = guess_scale(x0, polytope, x_scale)
        if outer is None:
            noise = Noise.parse(value_noise, gradient_noise, np.append(0, limits.index), len(x0))
        else:
            noise = Noise.parse_for_formula(value_noise, gradient_noise, len(x0))
        return cls(
            x0=x0,
            start=polytope.project(x0, guess.x_scale),
            polytope=polytope,
            limits=limits,
            x_scale=guess.x_scale,
            has_range=guess.is_from_range,
            noise=noise,
            outer=outer,
            num_losses=outer.num_losses if isinstance(outer, Maximum) else 0,
        )

    @classmethod
    def parse(
        cls,
        x0: Any,
        *,
        bounds: Any = None,
        linear_constraints: Any = None,
        constraints: OutputLimits | None = None,
        x_scale: Any = None,
        value_noise: Any = None,
        gradient_noise: Any = None,
        input_constraints: Any = None,
        outer: Any = None,
        maximize: Any = False,
    ) -> Problem:
        """Check the arguments of `LocalOptimizer`."""
        x = require_finite(as_vector(x0, "x0"), "x0")
        if not len(x):
            raise ValueError("x0 is empty; it needs one entry for each variable.")
        d = len(x)
        polytope = Polytope.parse(bounds, linear_constraints, d)
        limits = OutputConstraints.parse(constraints)
        if outer is not None and not isinstance(outer, Formula):
            outer = AutogradFormula(outer, fewest=int(limits.index.max(initial=0)) + 1)
        require_room(polytope, num_outputs=len(limits.index) + 1)
        problem = cls.of(
            x,
            polytope,
            limits,
            x_scale=x_scale,
            value_noise=value_noise,
            gradient_noise=gradient_noise,
            outer=outer,
        )
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, got {maximize!r:.80}.")
        if maximize:
            problem = replace(problem, sign=-1.0, limits=limits.with_objective_times(-1.0))
        if not isinstance(input_constraints, list | tuple):
            input_constraints = [] if input_constraints is None else [input_constraints]
        if not input_constraints:
            return problem
        inputs = InputConstraints(
            list(input_constraints),
            box=polytope,
            x_scale=problem.x_scale,
            x=problem.start,
            device=x0.device if isinstance(x0, torch.Tensor) else None,
        )
        return problem._with_inputs(inputs)

    def _with_inputs(self, inputs: InputConstraints) -> Problem:
        count = len(inputs.lower)
        index = self.fewest_entries + np.arange(count)
        limits = self.limits.followed_by(OutputConstraints(index, inputs.lower, inputs.upper))
        return replace(self, start=inputs.start(self.start), limits=limits, inputs=inputs)

    def formula(self, origin: Array) -> Formula | None:
        """Return the whole formula, for steps from `origin`; or None if it changes nothing."""
        formula = self.outer if self.sign > 0 else Maximized(self.outer or Identity())
        if self.inputs is None:
            return formula
        return WithInputConstraints(formula or Identity(), self.fewest_entries, self.inputs, origin)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.x0)

    @property
    def num_constraints(self) -> int:
        """The number of nonlinear constraints, `k`."""
        return len(self.limits.index)

    @property
    def num_inputs(self) -> int:
        """The number of input constraints among them."""
        return 0 if self.inputs is None else len(self.inputs.lower)

    @cached_property
    def simulated_limits(self) -> OutputConstraints:
        """The limits on the entries that come from the simulation."""
        return self.limits[: self.num_constraints - self.num_inputs]

    @property
    def input_limits(self) -> OutputConstraints:
        """The limits of the input constraints."""
        return self.limits[self.num_constraints - self.num_inputs :]

    @cached_property
    def fewest_entries(self) -> int:
        """The entries up to the last constrained one, before the input constraints."""
        return int(self.simulated_limits.index.max(initial=0)) + 1

    @property
    def fewest_outputs(self) -> int:
        """The fewest outputs that the simulation can have."""
        return self.fewest_entries if self.outer is None else 1

    def used_outputs(self, m: int) -> Indices:
        """Return the outputs of `m` that the problem rests on, in the order of `output_noise`."""
        return np.append(0, self.simulated_limits.index) if self.outer is None else np.arange(m)

    def output_noise(self, m: int) -> Noise:
        """Return the noise of those outputs."""
        return self.noise if self.outer is None else self.noise.for_outputs(m)

    def function_stds(self, outputs: Outputs, stds: Outputs, x: Array) -> Functions:
        """Return the standard deviations of the functions at `x`, given those of `used_outputs`."""
        if self.num_losses:  # The largest cancels in the Lagrangian, so each loss keeps its own.
            stds = stds.with_inserted(0, Outputs.zeros(1, self.dim))
        elif self.outer is not None:
            of_entries = composed_stds(self.outer, outputs, stds, x)
            stds = of_entries.as_functions(np.append(0, self.simulated_limits.index))
        stds = stds.with_inserted(len(stds), Outputs.zeros(self.num_inputs, self.dim))
        return Functions.of(stds.values, stds.jacobian)

    @cached_property
    def function_rows(self) -> Indices:
        """The places of the objective and the constraints among all entries."""
        return np.append(0, self.limits.index)

    @cached_property
    def free(self) -> Mask:
        """The variables that their bounds do not pin."""
        return self.polytope.free

    @property
    def can_infer(self) -> bool:
        """Whether the variables are few enough for derivatives to be inferred from values."""
        return bool(self.free.sum() <= MOST_INFERRED_VARIABLES)

    @cached_property
    def unit_step(self) -> float:
        """The length of a typical step in scaled variables, which is one unless they are many."""
        return max((int((self.has_range & self.free).sum()) / _SHARING_VARIABLES) ** 0.5, 1.0)

    @cached_property
    def is_equality(self) -> Mask:
        """Which of the nonlinear constraints, and then of the linear ones, are equalities."""
        box = self.polytope
        return np.append(self.limits.is_equality, box.row_lower == box.row_upper)

    def entry_weights(self, multipliers: Array, count: int) -> Array:
        """Return the weight in the Lagrangian of each of `count` entries."""
        weights = np.zeros(count)
        weights[self.limits.index] = multipliers
        weights[0] += 1.0
        return weights

    def excess(self, constraints: Array) -> Array:
        """Return the signed violations, given the values of the `k` constraints."""
        return excess(constraints, self.limits.lower, self.limits.upper)

    def scaled(self, gradients: Array, x_scale: Array | None = None) -> Array:
        """Return gradients by the free variables, scaled by `x_scale` or else by the guess."""
        return (gradients * (self.x_scale if x_scale is None else x_scale))[..., self.free]

    def step_limits(self, x: Array, functions: Functions) -> StepLimits:
        """Return the tangent planes of the constraints at `x`, the linear ones, and the bounds."""
        return self.polytope.step_limits(x).with_rows(
            rows=functions.constraint_jacobian,
            lower=self.limits.lower - functions.constraints,
            upper=self.limits.upper - functions.constraints,
        )

    def project(self, x: Array, x_scale: Array, safe: Array, box: Polytope | None = None) -> Array:
        """Return a point near `x` that may be simulated, within `box`.

        If the input constraints cannot be met from there, it retreats towards the point `safe`.
        """
        box = box or self.polytope
        if self.inputs is None:
            return box.project(x, x_scale)
        for _ in range(_MAX_RETREATS):
            projected = self.inputs.project(box.project(x, x_scale), box, x_scale)
            if projected is not None:
                return projected
            x = (x + safe) / 2
        return safe
