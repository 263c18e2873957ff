"""Input constraints: nonlinear ones that need no simulation, and hold wherever it is run.

Within a run they are more entries of its formula, which ignore the simulation's outputs.
"""

from __future__ import annotations

import contextlib
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import NonlinearConstraint
from scipy.sparse import csr_array, vstack

from botorch_nlc._arrays import (
    EPS,
    VALUE_ROUNDING,
    Array,
    as_array,
    as_matrix,
    as_vector,
    autograd_jacobian,
)
from botorch_nlc.constraints import Polytope, parse_limits
from botorch_nlc.errors import EvaluationError, calling
from botorch_nlc.formulas.base import Formula, Partials
from botorch_nlc.linalg.differences import (
    JACOBIAN_STEP,
    DifferencedHessian,
    adapted_jacobian,
    differenced_jacobian,
)
from botorch_nlc.linalg.hessian import Hessian
from botorch_nlc.linalg.limits import excess
from botorch_nlc.linalg.products import MANY_VARIABLES
from botorch_nlc.linalg.qp import shortest_step
from botorch_nlc.problem.evaluation import Outputs
from botorch_nlc.problem.size import MOST_DIFFERENCED_VARIABLES

# The violation that counts as rounding, as a fraction of the function's terms.
_TOLERANCE = 1e-10
# Or this many roundings of a function that computes in float32.
_ROUNDINGS = 2
# Newton steps of a projection. Their reach doubles each time, so these go anywhere.
_MAX_NEWTON_STEPS = 40
# Once the constraints hold, this many steps try for the last digits, each aiming further inside
_POLISHING_STEPS = 4
# by this factor.
_INSET_GROWTH = 8
# The fractions of the violation that one step may remove, in the order tried.
_DAMPINGS = 0.25 ** np.arange(8)
# Where a start cannot be projected, random points at these scaled distances from it are tried.
_START_SPREADS = np.geomspace(1e-2, 10, 20)

# A `jac` is refused if it is off by this fraction of an entry,
_WRONG_FRACTION = 0.1
# and by this fraction of the largest entry in its row,
_WRONG_BESIDE_ROW = 1e-3
# and by this many times what the differences change on a longer step,
_WRONG_BESIDE_TRUNCATION = 10
# which is this many times the usual one.
_LONGER_STEP = 30.0
# Of many variables, this many are checked, drawn at random.
_CHECKED_VARIABLES = 20


def indexed(name: str, size: int) -> list[str]:
    """Return the names of the entries of a constraint or a variable."""
    return [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]


def unused_parts(constraint: NonlinearConstraint, name: str, kept: bool) -> list[str]:
    """Return what a constraint sets in vain. One that is `kept` feasible has its own steps."""
    given = {
        "hess": callable(constraint.hess),
        "finite_diff_jac_sparsity": constraint.finite_diff_jac_sparsity is not None,
        "finite_diff_rel_step": kept and constraint.finite_diff_rel_step is not None,
    }
    return [f"the {part} of {name}" for part, is_given in given.items() if is_given]


@dataclass(frozen=True, kw_only=True)
class _Function:
    """One constraint, with its gradients by `jac`, by autograd, or by finite differences.

    Attributes:
        device: That of the tensors which it takes, or None if it takes arrays.
        size: The number of its entries, once that is known.
        precision: The relative rounding of its values.
        calls: How often its `fun` and its `jac` have been called.
    """

    constraint: NonlinearConstraint
    name: str
    box: Polytope
    x_scale: Array
    device: torch.device | None
    size: int | None = None
    precision: float = EPS
    calls: Counter[str] = field(default_factory=Counter)

    @property
    def is_differenced(self) -> bool:
        """Whether it has neither a `jac` nor autograd."""
        return self.device is None and not callable(self.constraint.jac)

    def __call__(self, x: Array) -> Outputs:
        with calling(self.name), np.errstate(all="ignore"):
            values = self._values(x)
            self.calls["jac"] += not self.is_differenced
            if callable(self.constraint.jac):
                jacobian = self.constraint.jac(self._argument(x))
            elif self.is_differenced:
                lengths = self._difference_lengths(x)
                box = self.box
                jacobian = adapted_jacobian(
                    self._values, x, lengths, box.lower, box.upper, self.precision
                )
            else:
                self.calls["fun"] += 1
                with torch.inference_mode(False), torch.enable_grad():
                    point = self._argument(x).requires_grad_()
                    jacobian = autograd_jacobian(self.constraint.fun(point), point, self.name)
            jacobian = as_matrix(jacobian, f"The jac of {self.name}", len(values), len(x))
        return Outputs.of(values, jacobian)

    @property
    def is_too_slow(self) -> bool:
        """Whether it would be differenced in too many variables."""
        return self.is_differenced and self.box.free.sum() > MOST_DIFFERENCED_VARIABLES

    def _argument(self, x: Array) -> Any:
        return x.copy() if self.device is None else torch.tensor(x, device=self.device)

    def _values(self, x: Array) -> Array:
        name = f"The value of {self.name}"
        self.calls["fun"] += 1
        values = as_array(self.constraint.fun(self._argument(x)), name)
        return as_vector(values.ravel(), name, self.size)

    def _difference_lengths(self, x: Array) -> Array:
        return np.asarray(self.precision ** (1 / 3) * np.maximum(np.abs(x), self.x_scale))

    def _differenced(self, x: Array, values: Array, lengths: Array) -> Array:
        offsets = self.box.difference_offsets(x, lengths, order=2)
        return differenced_jacobian(self._values, x, values, offsets)

    def require_true_jac(self, x: Array) -> None:
        """Refuse a `jac` that is far from the differences, where those of two lengths agree."""
        given = self(x)
        lengths = self._difference_lengths(x)
        is_checked = np.ones(len(x), dtype=bool)
        if len(x) > MANY_VARIABLES:
            is_checked = np.random.default_rng(0).permutation(len(x)) < _CHECKED_VARIABLES
        with calling(self.name), np.errstate(all="ignore"):
            differenced = self._differenced(x, given.values, lengths * is_checked)
            longer = self._differenced(x, given.values, _LONGER_STEP * lengths * is_checked)
            changes = np.maximum(np.abs(given.jacobian), np.abs(differenced)) * lengths
            rounding = max(VALUE_ROUNDING, _ROUNDINGS * self.precision) * np.abs(
                given.values[:, None]
            )
            rounding += _WRONG_BESIDE_ROW * changes.max(axis=1, keepdims=True)
            allowed = (_WRONG_FRACTION * changes + rounding) / lengths
            allowed += _WRONG_BESIDE_TRUNCATION * np.abs(differenced - longer)
            is_wrong = np.abs(given.jacobian - differenced) > allowed
        is_wrong &= is_checked & (self.box.upper - self.box.lower > 2 * _LONGER_STEP * lengths)
        if is_wrong.any():
            i, j = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"The jac of {self.name} is wrong: near x0 its entry [{i}, {j}] is "
                f"{given.jacobian[i, j]:.6g}, but finite differences give {differenced[i, j]:.6g}. "
                "Mend it, or leave it out."
            )

    def tried(self, x: Array) -> _Function:
        """Learn the size by one call. If arrays are refused it gets tensors, and the other way."""
        try:
            return self._sized(x)
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            other = replace(self, device=None if self.device else torch.device("cpu"))
            with contextlib.suppress(Exception):
                return other._sized(x)
            raise error from None

    def with_precision(self, x: Array, beside: Array) -> _Function:
        """Learn whether it computes in float32, by its values at `x` and at a random point."""
        with calling(self.name), np.errstate(all="ignore"), contextlib.suppress(EvaluationError):
            here = self._values(x)
            there = self._values(beside)
            if (here != there).any() and np.array_equal(there.astype(np.float32), there):
                return replace(self, precision=float(np.finfo(np.float32).eps))
        return self

    def _sized(self, x: Array) -> _Function:
        with calling(self.name):
            return replace(self, size=len(self._values(x) if self.is_too_slow else self(x)))


class InputConstraints:
    """`lower <= g(x) <= upper`. A call gives the values and gradients of `g`.

    Args:
        given: SciPy's `NonlinearConstraint`s. An interface may give each a `name`.
        box: The functions are called within its bounds.
        x_scale: A typical length of each variable.
        x: A point at which to learn their sizes.
        device: That of `x0`, if it is a tensor.

    Attributes:
        sizes: The number of entries of each constraint.
        names: One for each entry.
        is_differenced: The entries whose gradients are central differences.
    """

    def __init__(
        self,
        given: list[Any],
        *,
        box: Polytope,
        x_scale: Array,
        x: Array,
        device: torch.device | None,
    ) -> None:
        self._box = box
        self.x_scale = x_scale
        self._functions: list[_Function] = []
        limits = []
        for i, constraint in enumerate(given):
            name = getattr(constraint, "name", f"input_constraints[{i}]")
            if not isinstance(constraint, NonlinearConstraint) or not callable(constraint.fun):
                raise TypeError(
                    f"{name} must be a NonlinearConstraint of a callable, got {constraint!r:.80}."
                )
            if unused := unused_parts(constraint, name, kept=True):
                warnings.warn(f"These are not used: {', '.join(unused)}.", RuntimeWarning, 6)
            function = _Function(
                constraint=constraint, name=name, box=box, x_scale=x_scale, device=device
            ).tried(x)
            if function.is_too_slow:
                raise ValueError(
                    f"{name} has no jac, and finite differences in {box.free.sum()} variables "
                    f"would take minutes at every step. In over {MOST_DIFFERENCED_VARIABLES}, "
                    "give its jac, or give x0 as a tensor for autograd."
                )
            self._functions.append(function)
            limits.append(parse_limits(constraint.lb, constraint.ub, name, function.size))
        # A start often lies on a kink or a plane of symmetry, and a point beside it does not.
        beside = self._beside(x, _START_SPREADS[0], np.random.default_rng(0))
        self._functions = [function.with_precision(x, beside) for function in self._functions]
        for function in self._functions:
            if callable(function.constraint.jac):
                with contextlib.suppress(EvaluationError):
                    function.require_true_jac(beside)
        self.sizes = [len(lower) for lower, _ in limits]
        self.is_differenced = np.repeat([f.is_differenced for f in self._functions], self.sizes)
        self._precisions = np.repeat([f.precision for f in self._functions], self.sizes)
        self.names = [name for f in self._functions for name in indexed(f.name, f.size or 0)]
        self.lower, self.upper = np.concatenate(limits, axis=1)
        self._cached = lru_cache(maxsize=4)(self._evaluate)

    @property
    def gradient_error(self) -> float:
        """About the largest relative error of a gradient, from rounding in central differences."""
        errors = np.where(self.is_differenced, self._precisions ** (2 / 3), self._precisions)
        return float(errors.max())

    @property
    def calls(self) -> list[Counter[str]]:
        """How often the "fun" and the "jac" of each constraint have been called."""
        return [function.calls for function in self._functions]

    def __call__(self, x: Array) -> Outputs:
        return self._cached(x.tobytes())

    def _evaluate(self, key: bytes) -> Outputs:
        x = np.frombuffer(key)
        try:
            parts = [function(x) for function in self._functions]
        except EvaluationError:
            k = len(self.lower)
            return Outputs.of(np.full(k, np.nan), np.full((k, len(x)), np.nan))
        values = np.concatenate([part.values for part in parts])
        return Outputs.of(values, np.vstack([part.jacobian for part in parts]))

    def hessians(self) -> DifferencedHessian:
        """Return a new source of Hessians, in the variables over their `x_scale`."""
        box = self._box
        x_scale = self.x_scale
        return DifferencedHessian(
            jacobian=lambda scaled: self(box.clip(scaled * x_scale)).jacobian * x_scale,
            lower=box.lower / x_scale,
            upper=box.upper / x_scale,
        )

    def within_bounds(self, x: Array) -> Array:
        """Return `x`, on any bound that it has crossed by rounding."""
        return self._box.clip_rounding(x, self.x_scale)

    def _beside(self, x: Array, spread: float, rng: np.random.Generator) -> Array:
        """Return a random point in the box, about `spread` from `x` in each scaled variable."""
        step = spread * self.x_scale * rng.normal(size=len(x))
        return self._box.project(self._box.reflected(x, step), self.x_scale)

    def _violations(self, x: Array) -> Array:
        return np.abs(excess(self(x).values, self.lower, self.upper))

    def _term_sizes(self, x: Array) -> Array:
        return self(x).term_sizes(np.abs(x) + self.x_scale)

    def hold(self, x: Array) -> bool:
        """Return whether `x` meets them, up to rounding."""
        sizes = self._term_sizes(x)
        allowed = np.maximum(_TOLERANCE, _ROUNDINGS * self._precisions) * sizes
        return bool((self._violations(x) <= allowed).all() and np.isfinite(sizes).all())

    def project(self, x: Array, box: Polytope, x_scale: Array) -> Array | None:
        """Return a point near `x` that meets them, by damped Newton steps within `box`; or None.

        It aims a few roundings inside the inequalities, so that those hold to the last digit. If
        the steps zigzag in `x_scale`, it tries again in lengths that suit the curvature.
        """
        projected = self._projected(x, box, x_scale, adapts=False)
        return self._projected(x, box, x_scale, adapts=True) if projected is None else projected

    def _projected(self, x: Array, box: Polytope, x_scale: Array, *, adapts: bool) -> Array | None:
        is_equality = self.lower == self.upper
        lengths = x_scale
        holding: list[Array] = []  # The iterates that meet them up to rounding.
        for iteration in range(_MAX_NEWTON_STEPS):
            sizes = self._term_sizes(x)
            if not np.isfinite(sizes).all() or len(holding) == _POLISHING_STEPS:
                break
            rounding = (
                np.maximum(4 * EPS, self._precisions / 2) * sizes * _INSET_GROWTH ** len(holding)
            )
            if (self._violations(x) <= rounding * is_equality).all():
                return x
            if self.hold(x):
                holding.append(x)
            inset = np.minimum(rounding, (self.upper - self.lower) / 2)
            lengths = self._bending_lengths(x, lengths) if adapts else x_scale
            step = self._newton_step(x, box, lengths, inset, longest=2.0**iteration)
            if step is None:
                break
            x = box.project(x + lengths * step, x_scale)
        return holding[-1] if holding else None

    def _bending_lengths(self, x: Array, lengths: Array) -> Array:
        """Return shorter lengths, over which no variable bends a constraint by more than it misses.

        Only their ratios matter, so the longest keeps its size.
        """
        curvatures = self._relative_curvatures(x, lengths)
        factors = 1 / np.sqrt(np.maximum(np.nan_to_num(curvatures) * lengths**2, 1.0))
        return np.asarray(lengths * factors / factors.max())

    def _relative_curvatures(self, x: Array, lengths: Array) -> Array:
        """Return the second derivative by each variable, of a violated constraint over its miss."""
        violations = self._violations(x)
        used = violations > 0
        if len(x) > MANY_VARIABLES:
            weights = np.divide(1.0, violations, out=np.zeros(len(used)), where=used)
            hessian = self.hessians().at(x / self.x_scale, weights, origin=x / self.x_scale)
            return np.abs(hessian.structured().diagonal) / self.x_scale**2
        offsets = self._box.difference_offsets(x, JACOBIAN_STEP * lengths, order=1)[0]
        curvatures = np.zeros(len(x))
        here = self(x).jacobian
        for j in np.flatnonzero(offsets):
            change = self(x + offsets * (np.arange(len(x)) == j)).jacobian[:, j] - here[:, j]
            curvatures[j] = np.abs(change[used] / violations[used] / offsets[j]).max(initial=0.0)
        return curvatures

    def _newton_step(
        self, x: Array, box: Polytope, x_scale: Array, inset: Array, longest: float
    ) -> Array | None:
        """Return the step to the tangent planes, or a part of it if they are out of reach."""
        here = self(x)
        limits = (
            box.step_limits(x, x_scale)
            .relaxed(0.0)
            .with_rows(
                rows=here.jacobian * x_scale,
                lower=self.lower + inset - here.values,
                upper=self.upper - inset - here.values,
            )
        )
        for fraction in _DAMPINGS:
            step = shortest_step(limits.relaxed(fraction))
            if step is not None and np.linalg.norm(step) <= longest:
                return step
        return None

    def start(self, x: Array) -> Array:
        """Project `x`; or, where the gradients do not lead to the constraints, a point nearby.

        Raises:
            ValueError: If no point is found.
        """
        rng = np.random.default_rng(0)
        for spread in (0.0, *_START_SPREADS):
            with np.errstate(all="ignore"):
                start = self.project(self._beside(x, spread, rng), self._box, self.x_scale)
            if start is not None:
                return start
        worst = np.nan_to_num(self._violations(x), nan=np.inf).argmax()
        raise ValueError(
            "No point near x0 was found that meets the input_constraints, within the bounds and "
            f"linear constraints. At x0, entry {worst} is {self(x).values[worst]:.6g}, "
            "or has no finite gradient. Give an x0 that meets them, or check their limits and jac."
        )


@dataclass(frozen=True)
class WithInputConstraints(Formula):
    """The first `count` entries of another formula, and then the input constraints.

    Attributes:
        origin: The point from which steps are taken. A differenced Hessian is kept for as long as
            the step changes little.
    """

    formula: Formula
    count: int
    inputs: InputConstraints
    origin: Array

    @cached_property
    def _hessians(self) -> DifferencedHessian:
        return self.inputs.hessians()

    def partials(self, y: Array, x: Array) -> Partials:
        values, by_outputs, by_x = self.formula.partials(y, x)
        inputs = self.inputs(self.inputs.within_bounds(x))
        own_by_x = np.zeros((self.count, len(x))) if by_x is None else by_x[: self.count]
        blocks = [csr_array(by_outputs[: self.count]), csr_array((len(inputs), len(y)))]
        return Partials(
            values=np.append(values[: self.count], inputs.values),
            by_outputs=vstack(blocks, format="csr"),
            by_x=np.vstack([own_by_x, inputs.jacobian]),
        )

    def curvature(self, y: Array, x: Array, jacobian: Array, weights: Array) -> Hessian | None:
        own_weights, input_weights = np.split(weights, [self.count])
        own = self.formula.curvature(y, x, jacobian, own_weights)
        if not input_weights.any():
            return own
        x_scale = self.inputs.x_scale
        scaled = self._hessians.at(x / x_scale, input_weights, self.origin / x_scale)
        of_inputs = scaled.scaled(1 / x_scale)
        return of_inputs if own is None else own + of_inputs
