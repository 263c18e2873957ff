"""One representation of bounds, linear constraints and constraints on outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import csr_array, issparse
from torch import Tensor

from botorch_nlc._arrays import (
    EPS,
    SUM_ROUNDING,
    Array,
    Indices,
    Mask,
    as_array,
    as_vector,
    require_finite,
    require_integer,
)
from botorch_nlc.linalg.differences import difference_offsets
from botorch_nlc.linalg.limits import StepLimits, excess
from botorch_nlc.linalg.products import (
    Matrix,
    compacted,
    largest_entries,
    norms_of,
    over_rows,
    stacked,
    times_columns,
)
from botorch_nlc.linalg.qp import shortest_step

__all__: list[str] = []

OutputLimits: TypeAlias = Mapping[int, tuple[float | None, float | None]]
SparseRows: TypeAlias = Sequence[tuple[Tensor, Tensor, float]]


# The violation of a linear constraint that counts as rounding, as a fraction of its terms.
_ROW_TOLERANCE = 1e-10
# A scaled variable that lies no further than this beyond a bound has crossed it by rounding.
_BOUND_ROUNDING = 1e-9
# Rounds of a projection. The later ones remove the rounding error of the first.
_PROJECTION_ROUNDS = 3


def parse_limits(lower: Any, upper: Any, name: str, size: int | None = None) -> tuple[Array, Array]:
    """Check a pair of limits, in which None is unbounded, and broadcast both to `size`."""
    sides = []
    for side, default in ((lower, -np.inf), (upper, np.inf)):
        if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
            entries = side.flat if isinstance(side, np.ndarray) else side
            side = [v if type(v) is float else _entry(v, default, name) for v in entries]
        sides.append(as_vector(default if side is None else side, name))
    size = max(len(side) for side in sides) if size is None else size
    if any(len(side) not in (1, size) for side in sides):
        raise ValueError(
            f"{name} needs {size} lower and upper limits, got {len(sides[0])} and {len(sides[1])}."
        )
    low, high = (np.broadcast_to(side, size).copy() for side in sides)
    for i in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
        cause = "NaN is no limit" if np.isnan([low[i], high[i]]).any() else "no value lies between"
        raise ValueError(f"{name}: entry {i} has lower {low[i]} and upper {high[i]}; {cause}.")
    return low, high


def _entry(limit: Any, default: float, name: str) -> Array:
    """One limit, which may be None or lie in an array of its own."""
    if isinstance(limit, np.ndarray) and limit.size == 1:
        limit = limit.item()
    return as_array(default if limit is None else limit, name).squeeze()


@dataclass(frozen=True)
class OutputConstraints:
    """`lower <= outputs[index] <= upper`; equal limits make an equality."""

    index: Indices
    lower: Array
    upper: Array

    @classmethod
    def parse(
        cls, constraints: OutputLimits | None, num_outputs: int | None = None
    ) -> OutputConstraints:
        """Read `{output index: (lower, upper)}`."""
        if constraints is None:
            constraints = {}
        if not isinstance(constraints, Mapping):
            raise TypeError(
                f"constraints must be a dict {{output index: (lower, upper)}}, got {constraints!r}."
            )
        rows = []
        for key, pair in constraints.items():
            index = require_integer(key, "each key of constraints", 0)
            if num_outputs is not None and index >= num_outputs:
                raise ValueError(f"constraints names output {index}, of {num_outputs} outputs.")
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"constraints[{index}] must be (lower, upper), got {pair!r}.")
            low, high = pair[0], pair[1]
            # Valid floats, as `as_dict` gives at each step, need no parsing.
            if not (type(low) is float and type(high) is float and high - low >= 0):
                (low,), (high,) = parse_limits(low, high, f"constraints[{index}]", 1)
            rows.append((index, low, high))
        table = np.array(sorted(rows), dtype=float).reshape(-1, 3)
        return cls(table[:, 0].astype(np.intp), table[:, 1], table[:, 2])

    @property
    def is_equality(self) -> Mask:
        """Which constraints are equalities."""
        return self.lower == self.upper

    def __getitem__(self, rows: slice) -> OutputConstraints:
        return OutputConstraints(self.index[rows], self.lower[rows], self.upper[rows])

    def followed_by(self, other: OutputConstraints) -> OutputConstraints:
        """These constraints, and then some others."""
        return OutputConstraints(
            index=np.append(self.index, other.index),
            lower=np.append(self.lower, other.lower),
            upper=np.append(self.upper, other.upper),
        )

    def excess(self, outputs: Array) -> Array:
        """The signed violation of each constraint, given all outputs along the last axis."""
        return excess(outputs[..., self.index], self.lower, self.upper)

    def with_objective_times(self, sign: float) -> OutputConstraints:
        """The same limits, for outputs of which the first has been multiplied by 1 or -1."""
        is_turned = (self.index == 0) & (sign < 0)
        lower = np.where(is_turned, -self.upper, self.lower)
        upper = np.where(is_turned, -self.lower, self.upper)
        return OutputConstraints(self.index, lower, upper)

    def rescaled(self, offsets: Array, scales: Array) -> OutputConstraints:
        """The same limits on `(outputs - offsets) / scales`."""
        ends = (np.array([self.lower, self.upper]) - offsets[self.index]) / scales[self.index]
        return OutputConstraints(self.index, *ends)

    def as_dict(self) -> dict[int, tuple[float, float]]:
        """The form that `parse` reads."""
        return {
            int(i): (float(low), float(high))
            for i, low, high in zip(self.index, self.lower, self.upper, strict=True)
        }


@dataclass(frozen=True)
class Polytope:
    """`lower <= x <= upper` and `row_lower <= rows @ x <= row_upper`.

    The rows are a sparse matrix if they are many and mostly zero, however they were given.
    """

    lower: Array
    upper: Array
    rows: Matrix
    row_lower: Array
    row_upper: Array

    @classmethod
    def parse(cls, bounds: Any, linear: Any, dim: int) -> Polytope:
        """Read SciPy's bounds and `LinearConstraint`s, or BoTorch's `2 x d` tensor of bounds."""
        lower, upper = parse_limits(*_sides_of(bounds, dim), "bounds", dim)
        if linear is None:
            linear = []
        blocks: list[tuple[Matrix, Array, Array]] = [(np.zeros((0, dim)), np.zeros(0), np.zeros(0))]
        for i, block in enumerate(linear if isinstance(linear, list | tuple) else [linear]):
            name = f"linear constraint {i}"
            if not isinstance(block, LinearConstraint):
                raise TypeError(f"{name} must be a scipy.optimize.LinearConstraint, got {block!r}.")
            rows = _read_rows(block.A, name)
            if rows.shape[1] != dim:
                raise ValueError(f"{name} has {rows.shape[1]} columns for {dim} variables.")
            blocks.append((rows, *parse_limits(block.lb, block.ub, name, rows.shape[0])))
        matrices, lowers, uppers = zip(*blocks, strict=True)
        rows = compacted(stacked(*matrices))
        return cls(lower, upper, rows, np.concatenate(lowers), np.concatenate(uppers))

    @classmethod
    def from_botorch(
        cls,
        bounds: Tensor | Polytope,
        inequality_constraints: SparseRows | None,
        equality_constraints: SparseRows | None,
        fixed_features: Mapping[int, float] | None = None,
    ) -> Polytope:
        """Read the arguments of `botorch.optim.optimize_acqf`. A polytope stands for them all."""
        if isinstance(bounds, Polytope):
            return bounds
        box = as_array(bounds, "bounds")
        if box.ndim != 2 or len(box) != 2:
            raise ValueError(f"bounds must have shape 2 x d, got {box.shape}.")
        dim = box.shape[1]
        linear = [
            _botorch_row(row, f"{name}[{i}]", dim, equality)
            for name, given, equality in (
                ("inequality_constraints", inequality_constraints, False),
                ("equality_constraints", equality_constraints, True),
            )
            for i, row in enumerate(given or ())
        ]
        polytope = cls.parse(box.T, linear, dim)
        for j, value in (fixed_features or {}).items():
            fixed = as_vector(value, f"fixed_features[{j}]", 1)[0]
            if not -dim <= j < dim or not box[0, j] <= fixed <= box[1, j]:
                raise ValueError(f"fixed_features[{j}] = {fixed} lies outside bounds.")
            polytope.lower[j] = polytope.upper[j] = fixed
        return polytope

    @property
    def free(self) -> Mask:
        """The variables that their bounds do not pin."""
        return self.lower < self.upper

    @property
    def num_rows(self) -> int:
        """The number of linear constraints."""
        return self.rows.shape[0]

    def around(self, center: Array, x_scale: Array) -> Polytope:
        """Return the set in `y = (x - center) / x_scale`, with unit rows and no pinned variable.

        `center` must belong to the set. Its rounding errors are forgiven, so that `y = 0` does.
        """
        free = self.free
        rows = times_columns(self.rows, x_scale)[:, free]
        norms = norms_of(rows)
        kept = norms > 0
        value = self.rows @ center
        value -= excess(value, self.row_lower, self.row_upper)
        return Polytope(
            lower=((self.lower - center) / x_scale)[free],
            upper=((self.upper - center) / x_scale)[free],
            rows=over_rows(rows[kept], norms[kept]),
            row_lower=(self.row_lower - value)[kept] / norms[kept],
            row_upper=(self.row_upper - value)[kept] / norms[kept],
        )

    def step_limits(
        self, x: Array, x_scale: Array | float = 1.0, slack: Array | float = 0.0
    ) -> StepLimits:
        """Return the limits on a step from `x`, in `x_scale`. Each row gives way by its `slack`."""
        values = self.rows @ x
        return StepLimits(
            rows=times_columns(self.rows, x_scale),
            lower=np.append(self.row_lower - values - slack, (self.lower - x) / x_scale),
            upper=np.append(self.row_upper - values + slack, (self.upper - x) / x_scale),
        )

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def clip_rounding(self, x: Array, x_scale: Array) -> Array:
        """Return `x`, on any bound that it has crossed only by rounding."""
        inside = self.clip(x)
        return np.where(np.abs(inside - x) <= _BOUND_ROUNDING * x_scale, inside, x)

    def reflected(self, x: Array, step: Array) -> Array:
        """Return `x + step`, with each entry of the step reversed where it would cross a bound."""
        return x + np.where((self.lower <= x + step) & (x + step <= self.upper), step, -step)

    def difference_offsets(self, x: Array, lengths: Array, order: int) -> Array:
        """Return `order x d` offsets for finite differences at `x`, within the bounds."""
        return difference_offsets(x, lengths, order, self.lower, self.upper)

    def violation(self, x: Array) -> float:
        """Return the largest violation at `x`."""
        rows = excess(self.rows @ x, self.row_lower, self.row_upper)
        return float(np.abs(np.append(rows, excess(x, self.lower, self.upper))).max())

    def _term_sizes(self, x: Array, x_scale: Array) -> Array:
        """Return the size of each row's terms at `x`, to which its rounding is proportional."""
        return abs(self.rows) @ (np.abs(x) + x_scale)

    def contains(self, x: Array, x_scale: Array, rtol: float = _ROW_TOLERANCE) -> bool:
        """Return whether `x` meets the bounds exactly, and the rows to `rtol` of their terms."""
        gap = np.abs(excess(self.rows @ x, self.row_lower, self.row_upper))
        within_bounds = (x >= self.lower).all() and (x <= self.upper).all()
        return bool(within_bounds and (gap <= rtol * self._term_sizes(x, x_scale)).all())

    def project(self, x: Array, x_scale: Array) -> Array:
        """Return the point of the set nearest to `x`, with distance measured in `x_scale`.

        Raises:
            ValueError: If the set is empty.
        """
        if self.contains(self.clip(x), x_scale, rtol=4 * EPS):
            return self.clip(x)
        # A variable that cannot move far, but has a huge length, would dwarf the others in a row.
        sizes = largest_entries(self.rows, axis=0)
        balanced = np.divide(1.0, sizes, out=x_scale.copy(), where=sizes > 0)
        nearest = self._projected(x, x_scale, x_scale)
        if self.contains(nearest, x_scale, rtol=SUM_ROUNDING):
            return nearest
        other = self._projected(x, x_scale, balanced)
        if self.contains(best := min(nearest, other, key=self.violation), x_scale):
            return best
        raise ValueError(
            "The linear constraints contradict each other or the bounds: no point meets all."
        )

    def _projected(self, x: Array, x_scale: Array, lengths: Array) -> Array:
        """Return the point that is nearest in these lengths, if the QP can find it."""
        for _ in range(_PROJECTION_ROUNDS):
            if self.contains(self.clip(x), x_scale, rtol=4 * EPS):
                break
            rounding = 2 * EPS * self._term_sizes(x, x_scale)
            step = shortest_step(self.step_limits(x, lengths, slack=rounding))
            if step is None:
                break
            x = self.clip(x + lengths * step)
        return self.clip(x)


def _read_rows(given: Any, name: str) -> Matrix:
    """Check and copy the matrix of a `LinearConstraint`. A sparse one stays sparse."""
    if not issparse(given):
        return require_finite(np.atleast_2d(as_array(given, name)), name)
    entries = given.reshape(-1, given.shape[-1]).tocoo()
    values = as_array(entries.data, name)
    for place in np.flatnonzero(~np.isfinite(values)):
        where = f"{name}[{entries.row[place]}, {entries.col[place]}]"
        raise ValueError(f"{name} must be finite, but {where} is {values[place]}.")
    rows = csr_array((values, (entries.row, entries.col)), shape=entries.shape)
    rows.eliminate_zeros()
    return rows


def _sides_of(bounds: Any, dim: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Tensor):
        if bounds.shape != (2, dim):
            raise ValueError(
                f"bounds as a tensor must have shape (2, {dim}), got {tuple(bounds.shape)}."
            )
        return bounds[0], bounds[1]
    try:
        lower, upper = zip(*bounds, strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, one (lower, upper) pair for each variable, "
            f"or a 2 x d tensor, got {bounds!r:.80}."
        ) from None
    if len(lower) not in (1, dim):
        raise ValueError(f"bounds has {len(lower)} pairs for {dim} variables.")
    return lower, upper


def _botorch_row(
    constraint: tuple[Tensor, Tensor, float], name: str, dim: int, equality: bool
) -> LinearConstraint:
    indices, coefficients, limit = constraint
    columns = as_array(indices, name).astype(np.intp)
    if columns.ndim != 1 or not ((-dim <= columns) & (columns < dim)).all():
        raise ValueError(f"{name} needs a vector of indices below {dim}, got {indices}.")
    entries = as_vector(coefficients, f"the coefficients of {name}", len(columns))
    row = csr_array((entries, (np.zeros_like(columns), columns % dim)), shape=(1, dim))
    return LinearConstraint(row, float(limit), float(limit) if equality else np.inf)
