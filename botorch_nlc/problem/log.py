"""Every evaluation of a run: as the algorithm uses them, and the copy for the user."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import Array, Indices, Mask
from botorch_nlc.formulas.base import Identity
from botorch_nlc.linalg.neighbours import distances_from, nearest
from botorch_nlc.problem.composition import composed
from botorch_nlc.problem.demand import is_idle, secant_completion
from botorch_nlc.problem.evaluation import Evaluation, Functions, Outputs, PackedOutputs
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.uncertainty import Uncertainty

# Points, values and Jacobians, in order of time. It is a plain tuple, since results pickle it.
Data: TypeAlias = tuple[Array, Array, Array]

# A point may come back rounded by this fraction of its scale, as by printing a few decimals,
_ROUNDED_OVER_SCALE = 1e-3
# and by this fraction of its size, as by float32.
_ROUNDED_OVER_SIZE = 1e-6
# A value is an outlier if it is this many times what its neighbour and the slopes account for.
_OUTLIER_FACTOR = 1e4
# A point has overshot another if it is this many times as far from the start.
_OVERSHOT_DISTANCE = 2.0
# Slopes within this factor of each other are of the same size.
_ALIKE_SLOPES = 100.0
# The evaluations that stay unpacked: the incumbent, the new point, and a neighbour of each.
_KEPT_UNPACKED = 4
# A search for neighbours takes in the latest points of up to this many entries, so that a step
# takes no longer as the run goes on,
_SEARCHED_ENTRIES = 10**6
# but at least this many points, which is more than a model of many variables uses.
_FEWEST_SEARCHED = 50


class Log:
    """The evaluations as the algorithm uses them, with running summaries.

    Attributes:
        evaluations: All of them, in order of time. The other attributes hold indices into these.
        complete: Those that have every value and gradient, observed or filled in. Only these can
            be the incumbent. The gradient of an idle constraint is filled in on arrival.
        estimated: Those among them in which any other derivative has been inferred.
        partial: Those that have every value, but lack such a derivative.
        outliers: Those with a value that no slope comes near to explaining, such as a simulation's
            1e20 for a point that it forbids. They are used no more than failures are.
        rows_given: For each evaluation, the number of outputs of which it gave any derivative.
        nearest_earlier: For each complete one but the first, the nearest complete one before it.
        num_outputs: Those of the simulation, once it has succeeded.
        uncertainty: Of the values and gradients.
        seen_rounding: The most by which the caller has rounded each variable.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations: list[Evaluation] = []
        self.complete: list[int] = []
        self.estimated: set[int] = set()
        self.partial: list[int] = []
        self.outliers: list[int] = []
        self.rows_given: list[int] = []
        self.nearest_earlier: dict[int, int] = {}
        self.num_outputs: int | None = None
        self.uncertainty = Uncertainty(problem, self._outputs_at)
        self._formula = problem.formula(problem.start)
        self._off_input_constraints: set[bytes] = set()
        self._filled: dict[int, Evaluation] = {}  # With the derivatives that were not observed.
        self._has_gradient: dict[int, Mask] = {}  # Of each function, as observed.
        self._placeholder: int | None = None
        self._unpacked: dict[int, Outputs] = {}  # The last one to be used comes last.
        self._complete_at: dict[bytes, int] = {}
        self._slopes: list[Array] = []  # At each complete one, each function's steepest.
        self._distances: list[float] = []  # Of each complete one from the start.
        self._latest_at: dict[bytes, int] = {}
        self._rounded_away: set[bytes] = set()
        self.seen_rounding = np.zeros(problem.dim)

    def __len__(self) -> int:
        return len(self.evaluations)

    def __contains__(self, x: Array) -> bool:
        return _key(x) in self._latest_at

    @property
    def rounds(self) -> int:
        """The number of evaluations that were no companions."""
        return sum(not evaluation.companion for evaluation in self.evaluations)

    @property
    def num_distinct(self) -> int:
        """The number of different points."""
        return len(self._latest_at)

    @property
    def successful(self) -> list[int]:
        """The complete and the partial evaluations, in order of time."""
        return sorted(self.complete + self.partial)

    def x(self, i: int) -> Array:
        """Return the point of evaluation `i`."""
        return self.evaluations[i].x

    def points(self, indices: Sequence[int] | Indices) -> Array:
        """Return the `n x d` points of some evaluations."""
        return np.array([self.x(i) for i in indices]).reshape(-1, self.problem.dim)

    def observed(self, i: int) -> Outputs:
        """Return what the simulation gave at evaluation `i`. Do not alter it."""
        stored = self.evaluations[i].stored
        assert stored is not None
        return stored.unpacked()

    def observed_values(self, i: int) -> Array:
        """Return the values among those, without unpacking anything."""
        stored = self.evaluations[i].stored
        assert stored is not None
        return stored.values

    def outputs(self, i: int) -> Outputs:
        """Return the outputs with all that has been filled in since. Do not alter it."""
        evaluation = self._filled.get(i) or self.evaluations[i]
        assert evaluation.stored is not None
        return self.entries(i) if evaluation.composed is None else evaluation.stored.unpacked()

    def entries(self, i: int) -> Outputs:
        """Return all entries of the problem's formula at evaluation `i`. Do not alter them."""
        entries = self._unpacked.pop(i, None) or self._stored_entries(i).unpacked()
        self._unpacked[i] = entries
        if len(self._unpacked) > _KEPT_UNPACKED:
            del self._unpacked[next(iter(self._unpacked))]
        return entries

    def functions(self, i: int) -> Functions:
        """Return the objective and the constraints of evaluation `i`. Do not alter them."""
        return self.entries(i).as_functions(self.problem.function_rows)

    def smooth_functions(self, i: int) -> Functions:
        """Return `functions` without the kinks of a worst case: zero, and the losses themselves."""
        functions = self.functions(i)
        if not self.problem.num_losses:
            return functions
        shares = (np.arange(len(functions)) <= self.problem.num_losses).astype(float)
        shares[0] = -1.0
        return replace(
            functions,
            values=functions.values + shares * functions.objective,
            jacobian=functions.jacobian + np.outer(shares, functions.gradient),
        )

    def objective(self, i: int) -> float:
        """Return the objective of evaluation `i`, without unpacking it."""
        return self._stored_entries(i).values[0]

    def constraints(self, i: int) -> Array:
        """Return the values of the constraints of evaluation `i`, without unpacking it."""
        return self._stored_entries(i).values[self.problem.limits.index]

    def _stored_entries(self, i: int) -> Outputs | PackedOutputs:
        evaluation = self._filled.get(i) or self.evaluations[i]
        stored = evaluation.composed or evaluation.stored
        assert stored is not None
        return stored

    def complete_at(self, x: Array) -> int:
        """Return the last complete evaluation at `x`, of which there must be one."""
        return self._complete_at[_key(x)]

    def _outputs_at(self, x: Array) -> Outputs:
        return self.outputs(self._latest_at[_key(x)])

    def data(self, indices: Sequence[int]) -> Data:
        """Return the points, the values and the Jacobians of some evaluations, as new arrays."""
        shape = self.outputs(indices[0]).jacobian.shape
        values = np.empty((len(indices), shape[0]))
        jacobians = np.empty((len(indices), *shape))
        for place, i in enumerate(indices):
            outputs = self.outputs(i)
            values[place] = outputs.values
            jacobians[place] = outputs.jacobian
        return self.points(indices), values, jacobians

    def violation(self, i: int) -> float:
        """Return the largest violation at evaluation `i`, which needs no gradient."""
        constraints = self.observed_entries(i)[self.problem.limits.index]
        nonlinear = np.abs(self.problem.excess(constraints)).max(initial=0.0)
        return max(float(nonlinear), self.problem.polytope.violation(self.x(i)))

    def observed_entries(self, i: int) -> Array:
        """Return the values of the formula at evaluation `i`, with no noise smoothed away."""
        stored = self.evaluations[i].composed or self.evaluations[i].stored
        assert stored is not None
        return stored.values

    def partials(self, i: int) -> Array | csr_array:
        """Return the derivatives of the formula's entries by the outputs, at evaluation `i`."""
        formula = self._formula or Identity()
        return formula.partials(self.outputs(i).values, self.x(i)).by_outputs

    def output_weights(self, i: int, multipliers: Array) -> Array:
        """Return the weight of each output in the Lagrangian of evaluation `i`."""
        partials = self.partials(i)
        return np.asarray(self.problem.entry_weights(multipliers, partials.shape[0]) @ partials)

    def output_sizes(self, i: int, multipliers: Array) -> Array:
        """Return the sizes of those weights, if the functions' shares in them could not cancel."""
        partials = self.partials(i)
        weights = self.problem.entry_weights(multipliers, partials.shape[0])
        return np.asarray(np.sqrt(weights**2 @ partials**2))

    def nearest(
        self, x: Array, x_scale: Array, count: int | None = None, norm: float = 2
    ) -> tuple[Indices, Array]:
        """Return the `count` nearest of the `recent` complete evaluations, and their distances."""
        indices = self.recent(self.complete, also=self._complete_at.get(_key(x)))
        distances = distances_from(x, self.points(indices), x_scale, norm)
        order = nearest(distances, count)
        return np.array(indices, dtype=np.intp)[order], distances[order]

    def recent(self, indices: list[int], also: int | None = None) -> list[int]:
        """Return as many of the latest of some evaluations as a search affords, and `also` one."""
        latest = indices[-max(_SEARCHED_ENTRIES // self.problem.dim, _FEWEST_SEARCHED) :]
        return latest if also is None or also in latest else [also, *latest]

    def distance_from_start(self, x: Array) -> float:
        """Return the furthest that any variable has come from the start, in its guessed length."""
        return float(np.abs((x - self.problem.start) / self.problem.x_scale).max())

    def steepest(self, x: Array) -> Array:
        """Return each function's largest scaled derivative on the way to `x`.

        A point that is further from the start has overshot, and says nothing of the problem's size.
        """
        is_on_the_way = np.array(self._distances) <= _OVERSHOT_DISTANCE * self.distance_from_start(
            x
        )
        is_on_the_way[:1] = True
        slopes = np.reshape(self._slopes, (-1, 1 + self.problem.num_constraints))
        return np.asarray(slopes[is_on_the_way].max(axis=0, initial=0.0))

    def borne_out(self, x: Array) -> float:
        """Return the part of the guessed lengths that the run has borne out, by the time of `x`.

        That is the way to `x`, or to any point at which the slopes are much as on that way. Until
        there is any, the guess stands whole.
        """
        slopes = np.reshape(self._slopes, (-1, 1 + self.problem.num_constraints))
        is_alike = (slopes <= _ALIKE_SLOPES * self.steepest(x)).all(axis=1)
        furthest = np.array(self._distances)[is_alike].max(initial=self.distance_from_start(x))
        return min(float(furthest), 1.0) or 1.0

    # Points that come back rounded.

    def largest_rounding(self, x: Array) -> Array:
        """Return the most by which a caller may round each variable of `x`."""
        return _ROUNDED_OVER_SCALE * self.problem.x_scale + _ROUNDED_OVER_SIZE * np.abs(x)

    def answering(self, asked: Array, evaluation: Evaluation) -> Evaluation:
        """Note in an evaluation the point that was `asked` for, if that has come back rounded."""
        shift = np.abs(evaluation.x - asked)
        is_rounded = shift.any() and (shift <= self.largest_rounding(asked)).all()
        return replace(evaluation, asked=asked) if is_rounded else evaluation

    def has_answered(self, x: Array) -> bool:
        """Return whether `x` has been evaluated, as it is or rounded."""
        return x in self or _key(x) in self._rounded_away

    def was_rounded_onto_earlier(self, i: int) -> bool:
        """Return whether the complete evaluation `i` was rounded onto an earlier point."""
        if self.evaluations[i].asked is None or i not in self.nearest_earlier:
            return False
        return np.array_equal(self.x(i), self.x(self.nearest_earlier[i]))

    def admits(self, x: Array) -> bool:
        """Return whether the evaluated point `x` may be simulated, or might before its rounding."""
        if x.tobytes() in self.uncertainty.shifts:
            return True
        meets_inputs = x.tobytes() not in self._off_input_constraints
        return meets_inputs and self.problem.polytope.contains(x, self.problem.x_scale)

    # Adding an evaluation.

    def composed(self, evaluation: Evaluation) -> Evaluation:
        """Return an evaluation with the entries of the problem's formula, if it has one.

        Raises:
            Exception: Whatever the user's formula does. The error has the `evaluation` as
                `(x, values, jacobian)`, so that it is not lost.
        """
        outputs = evaluation.outputs
        if self._formula is None or outputs is None or not outputs.is_finite:
            return evaluation
        try:
            self.problem.output_noise(len(outputs))
            with np.errstate(all="ignore"):
                return replace(evaluation, composed=composed(self._formula, outputs, evaluation.x))
        except Exception as error:
            error.evaluation = (evaluation.x, outputs.values, outputs.jacobian)  # type: ignore[attr-defined]
            error.add_note("The evaluation is kept as the attribute `evaluation` of this error.")
            raise

    def append(self, evaluation: Evaluation) -> int:
        """Add an evaluation, update the summaries, and return its index."""
        if evaluation.composed is None:
            evaluation = self.composed(evaluation)
        i = len(self)
        x = evaluation.x
        self.evaluations.append(evaluation.packed())
        self._latest_at[_key(x)] = i
        self.rows_given.append(_rows_given(evaluation))
        if evaluation.asked is not None:
            self.uncertainty.shifts.setdefault(x.tobytes(), x - evaluation.asked)
            self._rounded_away.add(_key(evaluation.asked))
            self.seen_rounding = np.maximum(self.seen_rounding, np.abs(x - evaluation.asked))
        if evaluation.failed or not self.entries(i).is_finite:
            return i
        if self.problem.inputs is not None and not self.problem.inputs.hold(x):
            self._off_input_constraints.add(x.tobytes())
        self.num_outputs = len(self.outputs(i))
        self._has_gradient[i] = self.functions(i).has_gradient
        if self._is_outlier(i):
            self.outliers.append(i)
        elif self.has_gradient(i).all() or self._fill_in_idle(i):
            self._drop_placeholder()
            self._add_complete(i)
        else:
            self.partial.append(i)
            self.uncertainty.add_values(self.observed(i).values)
        return i

    def has_gradient(self, i: int) -> Mask:
        """Return the functions whose gradients were observed at the successful evaluation `i`."""
        return self._has_gradient[i]

    def idle_at(self, x: Array) -> Indices:
        """Return the constraints whose gradients at `x` were filled in as those of idle ones."""
        i = self._latest_at.get(_key(x))
        if i is None or i not in self._filled or i in self.estimated:
            return np.zeros(0, dtype=np.intp)
        return np.flatnonzero(~self.has_gradient(i)[1:])

    def times_given(self, outputs: slice) -> int:
        """Return how many evaluations gave any derivative of some outputs, or failed."""
        stored = (each.stored for each in self.evaluations if not each.failed)
        withheld = sum(each is not None and not each.known[outputs].any() for each in stored)
        return len(self) - withheld

    def is_probe(self, i: int) -> bool:
        """Return whether evaluation `i` was a companion that lacks derivatives."""
        return self.evaluations[i].companion and i in self.partial

    def unmeasured(self) -> set[int]:
        """Return the evaluations whose derivatives have been filled in by little but a guess.

        That holds for an idle constraint's. An estimate is more if some probe lies nearer to it
        than to any other.
        """
        probes = [i for i in self.partial if self.evaluations[i].companion]
        probed = set()
        if self.estimated and probes:
            x_scale = self.problem.x_scale
            distances = cdist(self.points(probes) / x_scale, self.points(self.complete) / x_scale)
            probed = {self.complete[place] for place in distances.argmin(axis=1)}
        return set(self._filled) - (probed & self.estimated)

    @property
    def num_points(self) -> int:
        """The number of evaluations, apart from the probes of a run that infers derivatives."""
        probes = sum(self.evaluations[i].companion for i in self.partial) if self.estimated else 0
        return len(self) - probes

    def _fill_in_idle(self, i: int) -> bool:
        """Complete evaluation `i` from the nearest one, if it lacks only idle constraints."""
        problem = self.problem
        x = self.x(i)
        outputs = self.observed(i)
        has_neighbour = len(self.complete) > (self._placeholder is not None)
        earlier = int(self.nearest(x, problem.x_scale, 1)[0][0]) if has_neighbour else i
        idle = is_idle(problem, self.constraints(i), self.constraints(earlier))
        if not (self.has_gradient(i) | np.append(False, idle)).all():
            return False
        step = x - self.x(earlier)
        completed = secant_completion(outputs, self.outputs(earlier), step, problem.x_scale)
        return self._fill(i, completed)

    def _fill(self, i: int, outputs: Outputs) -> bool:
        """Let some outputs stand for evaluation `i`, if they and their formula are finite."""
        filled = self.composed(Evaluation(self.x(i), outputs))
        if filled.failed or not (filled.composed or outputs).unpacked().is_finite:
            return False
        self._filled[i] = filled.packed()
        self._unpacked.pop(i, None)
        return True

    def estimate(self, i: int, outputs: Outputs) -> None:
        """Put inferred outputs in the place of a partial evaluation, or of an earlier estimate."""
        if not self._fill(i, outputs):
            return
        self._placeholder = None
        self.estimated.add(i)
        if i in self.partial:
            self.partial.remove(i)
            self._add_complete(i)
        else:
            self._slopes[self.complete.index(i)] = self._steepest_at(i)

    def hold_place(self, i: int) -> None:
        """Count a partial evaluation as the only complete one, with zeros for what it lacks.

        It so can be the incumbent while its first derivatives are measured.
        """
        self._drop_placeholder()
        observed = self.observed(i)
        self.estimate(i, Outputs.of(observed.values, np.nan_to_num(observed.jacobian)))
        self._placeholder = i

    def _drop_placeholder(self) -> None:
        i = self._placeholder
        if i is not None:
            self._placeholder = None
            self._remove_only_complete(i)

    def _remove_only_complete(self, i: int) -> None:
        self.partial = sorted([*self.partial, i])
        for summary in (self.complete, self.estimated, self._slopes, self._distances):
            summary.clear()
        self._complete_at.clear()
        self._filled.pop(i, None)
        self._unpacked.pop(i, None)

    def _is_outlier(self, i: int) -> bool:
        """Return whether a value has jumped for the worse, from the nearest complete evaluation."""
        if not self.complete or self._placeholder is not None:
            return False
        x = self.x(i)
        earlier = int(self.nearest(x, self.problem.x_scale, 1)[0][0])
        old = self.functions(earlier)
        new = self.functions(i)
        slopes = np.abs(old.jacobian) + np.abs(np.nan_to_num(new.jacobian))
        explained = slopes @ np.abs(x - self.x(earlier)) + self.steepest(x) + np.abs(old.values)
        harm = np.append(new.objective, np.abs(self.problem.excess(new.constraints)))
        harm[1:] -= np.abs(self.problem.excess(old.constraints))
        # Without the slope at its end, an honest overshoot would pass for one. So would any value
        # beside a stationary point at zero, but nobody marks a forbidden point by a small number.
        without_slope = np.maximum(_OUTLIER_FACTOR**3 * explained, _OUTLIER_FACTOR)
        limits = np.where(self.has_gradient(i), _OUTLIER_FACTOR * explained, without_slope)
        return bool(((harm > limits) & (explained > 0)).any())

    def _steepest_at(self, i: int) -> Array:
        return np.abs(self.problem.scaled(self.functions(i).jacobian)).max(axis=1, initial=0)

    def _summarize(self, i: int) -> None:
        x = self.x(i)
        self._slopes.append(self._steepest_at(i))
        self._distances.append(self.distance_from_start(x))
        self.uncertainty.add_point(x, self.outputs(i))
        if self.complete:
            earlier = int(self.nearest(x, self.problem.x_scale, 1)[0][0])
            self.nearest_earlier[i] = earlier
            self.uncertainty.add_step(
                old_x=self.x(earlier),
                old=self.smooth_functions(earlier),
                new_x=x,
                new=self.smooth_functions(i),
                is_observed=self.has_gradient(earlier) & self.has_gradient(i),
            )

    def _add_complete(self, i: int) -> None:
        """Count evaluation `i` among those that have every value and gradient."""
        self._summarize(i)
        self._enter(i)

    def _enter(self, i: int) -> None:
        self._complete_at[_key(self.x(i))] = i
        self.complete.append(i)


def _rows_given(evaluation: Evaluation) -> int:
    return 0 if evaluation.stored is None else int(evaluation.stored.known.any(axis=1).sum())


def _key(x: Array) -> bytes:
    return hashlib.sha256((x + 0.0).data).digest()  # Adding zero turns -0.0 into 0.0.


class Jacobians:
    """The Jacobians of `n` evaluations, unpacked one at a time, or all together by `np.asarray`.

    Args:
        stored: The outputs of each. None gives NaN.
        shape: `n, m, d`.
    """

    def __init__(
        self, stored: Sequence[Outputs | PackedOutputs | None], shape: tuple[int, ...]
    ) -> None:
        self._stored = stored
        self.shape = shape

    def __getitem__(self, i: int) -> Array:
        stored = self._stored[i]
        if stored is None:
            return np.full(self.shape[1:], np.nan)
        return stored.unpacked().jacobian.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.empty(self.shape, dtype)
        for i in range(len(whole)):
            whole[i] = self[i]
        return whole


# Pickled results name this class, so it stays in this module.
@dataclass(frozen=True)
class History:
    """The `n` evaluations of a run, in order. What one did not give is NaN.

    Attributes:
        x: `n x d` points. A large array is built when it is first read.
        values: `n x m` outputs, as they were simulated.
        jacobian: `n x m x d` gradients, likewise.
        failed: Which evaluations failed.
        constr_violation: The largest violation at each point.
        optimality: The first-order residual at each point that has its gradients.
    """

    x: Array
    values: Array
    jacobian: Array
    failed: Mask
    constr_violation: Array
    optimality: Array
    # What the run took from its `warm_start`, to hand on along a sweep.
    _inherited: Data | None = field(default=None, compare=False)
    # The objective, where that is a formula of the outputs.
    _objective: Array | None = field(default=None, compare=False)
    # Whether the last of the outputs was the objective or had limits, as far as that is known.
    _uses_all_outputs: bool = field(default=False, compare=False)

    @property
    def fun(self) -> Array:
        """The objective at each point."""
        return self.values[:, 0] if self._objective is None else self._objective

    def __len__(self) -> int:
        return len(self.failed)

    def __repr__(self) -> str:
        return f"History({len(self)} evaluations, {self.failed.sum()} failed)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"x": self.x, "jacobian": self.jacobian}  # Only plain arrays.


def _built_when_read(name: str) -> Any:
    """Return a property of a `History` that makes an array of whatever it was given."""

    def read(history: History) -> Array:
        fields = vars(history)
        fields[name] = np.asarray(fields[name])
        return fields[name]

    def write(history: History, given: Any) -> None:
        vars(history)[name] = given

    return property(read, write)


# Set here, since within the class they would be taken for the fields' defaults.
History.x = _built_when_read("x")
History.jacobian = _built_when_read("jacobian")


def jacobian_at(history: History, i: int) -> Array:
    """Return `history.jacobian[i]`, without building the others."""
    return vars(history)["jacobian"][i]
