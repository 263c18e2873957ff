"""SciPy's objective and constraints as one simulation, evaluated here or on an executor."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from botorch_nlc._arrays import Array, Mask, as_array, as_matrix, as_vector, autograd_jacobian
from botorch_nlc.errors import EvaluationError, JournalError, users_stack_level
from botorch_nlc.interfaces.scipy.arguments import SCHEMES, Function, Step
from botorch_nlc.loop.workers import Portable, Workers, with_adjoints
from botorch_nlc.models.anchored.prior import read_cheap
from botorch_nlc.problem.demand import Demand
from botorch_nlc.problem.differences import Differences, NoProbeError, Site, Slopes, ValuesAt
from botorch_nlc.problem.evaluation import Outputs
from botorch_nlc.problem.noise import Noise
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.size import require_room, require_room_for_dense
from botorch_nlc.storage.journal import Journal
from botorch_nlc.storage.records import floats, to_evaluation
from botorch_nlc.termination.status import Status

# Given a user's function and its further arguments, returns the point that it got, and its answer.
Caller: TypeAlias = Callable[[Callable[..., Any], tuple[Any, ...]], tuple[Any, Any]]


class Simulation:
    """Calls each function once at a point, and differences those that have no gradient.

    Args:
        functions: The objective, and then the simulated constraints.
        problem: Gives the bounds and the lengths.
        device: That of `x0`, if it is a tensor. Autograd then takes the place of differences.
        step: Of the differences.
        on_demand: Whether to call a function's `jac` only if one of its rows is wanted.

    Attributes:
        leaves_gaps: Whether missing gradients are left for the run to infer, and not differenced.
        sizes: The number of outputs of each function, once it is known.
        sized_by: Where they come from, for a message, unless that is an evaluation.
        probes: The values at every point of the finite differences.
        max_probes: The most points that the finite differences may reach.
        value_noise: As the user gave it.
        slopes: The finite differences at each point, for each group of outputs with one step.
        errors: Their standard deviations, and those of their values.
    """

    def __init__(
        self,
        functions: list[Function],
        problem: Problem,
        device: torch.device | None,
        step: Step,
        *,
        on_demand: bool = False,
    ) -> None:
        self._functions, self._device = functions, device
        self._on_demand = on_demand
        self._problem = replace(problem, inputs=None)  # Workers need not be sent those.
        self._differenced = [f for f in functions if not f.has_gradient and device is None]
        self._steps = [
            step
            if f.step is None
            else Step.parse(None, f.step, len(problem.x0), f"finite_diff_rel_step of {f.name}")
            for f in self._differenced
        ]
        central = any(f.jac in SCHEMES[1:] for f in self._differenced)
        self._order = 2 if central or any(s.is_long(problem) for s in self._steps) else 1
        asks_for_differences = central or any(each.sizes for each in self._steps)
        objective = functions[0]
        has_no_scheme = objective in self._differenced and not isinstance(objective.jac, str)
        self.leaves_gaps = has_no_scheme and not asks_for_differences and problem.can_infer
        if self._differenced:
            names = ", ".join(function.name for function in self._differenced)
            require_room_for_dense(int(problem.free.sum()), f"no jac for {names}", "Give jac.")
        self._groups: list[tuple[Mask, Differences]] = []
        self.max_probes = np.inf
        self.value_noise: Any = None
        self.slopes: dict[bytes, list[Slopes]] = {}
        self.errors: dict[bytes, Outputs] = {}
        self.sizes: list[int] | None = None
        self.sized_by = ""
        self.probes: dict[bytes, Array] = {}
        self._journal: Journal | None = None
        self._held: tuple[bytes, Array] | None = None

    @property
    def extra_calls(self) -> int:
        """The evaluations that finite differences add to each point."""
        if self.leaves_gaps:
            return 0
        return self._order * int(self._problem.free.sum()) * len(set(self._steps))

    @property
    def differenced(self) -> Mask:
        """The outputs for which the user gives no gradient."""
        return np.repeat([f in self._differenced for f in self._functions], self.sizes or [])

    def warn_of_differences(self) -> None:
        """Say once what the missing gradients cost."""
        cost = (
            f"Finite differences add {self.extra_calls} evaluations at each point, counted in "
            "nfev, and more where rounding hides them."
        )
        d = int(self._problem.free.sum())
        if self.leaves_gaps:
            cost = f"It is inferred from values, which takes about {d + 1} times the evaluations."
        if self._differenced and d:
            names = ", ".join(function.name for function in self._differenced)
            warnings.warn(
                f"No gradient is given for {names}. {cost}",
                RuntimeWarning,
                stacklevel=users_stack_level(),
            )

    def store_probes_in(self, journal: Journal) -> None:
        """Journal the evaluations of finite differences too, and reuse the stored ones.

        A run that was begun with differences goes on with them.
        """
        self._journal = journal
        for record in journal.records:
            if record["type"] == "probe":
                self.probes[floats(record["x"]).tobytes()] = floats(record["values"])
                self.leaves_gaps = False

    def recall(self, journal: Journal) -> None:
        """Learn from the stored probes what the run that wrote them had learnt."""
        allowed, self.max_probes = self.max_probes, 0
        for evaluation in filter(None, map(to_evaluation, journal.records)):
            if evaluation.x.tobytes() in self.probes:
                with contextlib.suppress(NoProbeError, EvaluationError):
                    self(evaluation.x)
        self.reassess()
        self.max_probes = allowed

    def measure(self, x: Array) -> list[int]:
        """Evaluate `x` to learn `sizes`. The next call at `x` reuses the evaluation."""
        self._held = x.tobytes(), self._evaluate(x, self._functions)
        assert self.sizes is not None
        return self.sizes

    def __call__(self, x: Array) -> tuple[Array, Any]:
        held, self._held = self._held, None
        y = held[1] if held is not None and held[0] == x.tobytes() else None
        if self._on_demand and y is None and not self.extra_calls:
            return self._values_first(x)
        if not self.extra_calls:
            y = self._evaluate(x, self._functions) if y is None else y
            if not (self.leaves_gaps and self._problem.free.any()):
                return y[:, 0], y[:, 1:]
            pairs = zip(y[:, 1:], self.differenced, strict=False)
            return y[:, 0], [None if is_missing else row for row, is_missing in pairs]
        if (
            x.tobytes() not in self.probes
            and len(self.probes) + self.extra_calls >= self.max_probes
        ):
            raise NoProbeError
        if x.tobytes() in self.probes and self.probes[x.tobytes()].ndim == 1:
            self._complete(x)
        y = self._stored(x, lambda: self._evaluate(x, self._functions) if y is None else y).copy()
        if np.isfinite(y).all():
            found = []
            for rows, differences in self._grouped():
                found.append(differences.at(Site(self._prober(rows), x, y[rows, 0])))
                y[rows, 1:] = found[-1].jacobian
            self.slopes[x.tobytes()] = found
            self.errors[x.tobytes()] = self._stds(found)
        return y[:, 0], y[:, 1:]

    def _values_first(self, x: Array) -> tuple[Array, Callable[[list[int]], list[Array | None]]]:
        """The values, and a function that gives the rows of every function with a wanted one."""
        call = self._caller(x, self._functions)
        with self._autograd():
            blocks = [self._values(function, call) for function in self._functions]
        self.sizes = self.sizes or [len(block) for block in blocks]

        def rows(outputs: list[int]) -> list[Array | None]:
            owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])[outputs]
            found: list[Array | None] = []
            for place, (function, values) in enumerate(zip(self._functions, blocks, strict=True)):
                is_given = function.jac is True or place in owners  # The first comes for free.
                if is_given and function not in self._differenced:
                    with self._autograd():
                        found.extend(self._gradients(function, call, len(values), len(x)))
                else:
                    found.extend([None] * len(values))
            return found

        return np.concatenate(blocks), rows

    def reassess(self) -> None:
        """Give the earlier differences the errors that the noise measured since then implies."""
        for key, found in self.slopes.items():
            groups = zip(self._grouped(), found, strict=True)
            present = [differences.reassessed(slopes) for (_, differences), slopes in groups]
            if any(new is not old for new, old in zip(present, found, strict=True)):
                found[:] = present
                self.errors[key] = self._stds(present)

    def is_outdated(self, x: Array) -> bool:
        """Whether the differences at `x` would now be taken with other steps."""
        groups = zip(self._grouped(), self.slopes.get(x.tobytes(), ()), strict=False)
        return any(differences.is_outdated(slopes) for (_, differences), slopes in groups)

    def _stds(self, found: list[Slopes]) -> Outputs:
        """The standard deviations of all outputs, given the differences of each group."""
        stds = Outputs.zeros(len(self.differenced), self._problem.dim)
        for (rows, _), slopes in zip(self._grouped(), found, strict=True):
            stds.values[rows] = slopes.stds.values
            stds.jacobian[rows] = slopes.stds.jacobian
        return stds

    def _complete(self, x: Array) -> None:
        """Make a whole evaluation of a probe, which holds only the differenced values."""
        values, rows = self.probes[x.tobytes()], self.differenced
        if not np.isfinite(values).all():
            raise EvaluationError("it has failed at this point before")
        y = np.zeros((len(rows), len(x) + 1))
        y[rows, 0] = values
        if not rows.all():
            y[~rows] = self._evaluate(x, [f for f in self._functions if f.has_gradient])
        self._keep(x, y)

    def confirm(self, x: Array, multipliers: Array) -> Status:
        """Spend more probes at an answer, to put into `errors` what the usual ones cannot see.

        Returns:
            How the run ends if the errors remain unknown, which makes them infinite.
        """
        assert self.sizes is not None
        key = x.tobytes()
        is_active = multipliers[: sum(self.sizes[1:])] != 0
        used = np.append(np.ones(self.sizes[0], dtype=bool), is_active)
        try:
            if key not in self.slopes:
                self(x)
            confirmed = []
            for (rows, differences), slopes in zip(self._grouped(), self.slopes[key], strict=True):
                if used[rows].any():
                    site = Site(self._prober(rows), x, self.probes[key][rows, 0])
                    slopes = differences.confirmed(site, slopes, used[rows])
                confirmed.append(slopes)
            self.errors[key] = self._stds(confirmed)
        except (NoProbeError, EvaluationError) as error:
            self.errors[key] = Outputs.zeros(len(used), len(x)).map(lambda zeros: zeros + np.inf)
            return Status.BUDGET if isinstance(error, NoProbeError) else Status.STALLED
        return Status.BUDGET if len(self.probes) >= self.max_probes else Status.STALLED

    def _grouped(self) -> list[tuple[Mask, Differences]]:
        """The outputs that share a step, and their differences."""
        for step in () if self._groups else dict.fromkeys(self._steps):
            members = [f for f, s in zip(self._differenced, self._steps, strict=True) if s == step]
            rows = np.repeat([f in members for f in self._functions], self.sizes or [])
            if not rows.any():
                continue
            usual = partial(step.lengths, self._problem, self._order)
            declared = Noise.parse(self.value_noise, None, np.arange(len(rows)), 0)
            differences = Differences(
                self._problem,
                count=rows.sum(),
                order=self._order,
                usual_lengths=usual,
                variance=declared.variances.values[rows],
                may_shrink=not step.sizes,
            )
            self._groups.append((rows, differences))
        return self._groups

    def _prober(self, rows: Mask) -> ValuesAt:
        differenced = self.differenced

        def probe(x: Array) -> Array:
            values = self._stored(x, lambda: self._evaluate(x, self._differenced)[:, 0])
            if values.ndim == 2:  # A probe may fall on a point of the run.
                return values[rows, 0]
            if len(values) != differenced.sum():
                return np.full(rows.sum(), np.nan)
            return values[rows[differenced]]

        return probe

    def _stored(self, x: Array, evaluate: Callable[[], Array]) -> Array:
        """The result of `evaluate`, which is paid for only once."""
        if x.tobytes() not in self.probes:
            if len(self.probes) >= self.max_probes:
                raise NoProbeError
            try:
                values = evaluate()
            except EvaluationError:
                self._keep(x, np.full(1, np.nan))
                raise
            self._keep(x, values)
        return self.probes[x.tobytes()]

    def _keep(self, x: Array, values: Array) -> None:
        self.probes[x.tobytes()] = values
        if self._journal is not None:
            self._journal.append({"type": "probe", "x": x, "values": values})

    def _evaluate(self, x: Array, functions: list[Function]) -> Array:
        """Values and gradients, stacked; zeros stand for the gradients that are not given."""
        call = self._caller(x, functions)
        blocks: list[Array] = []
        with self._autograd():
            for function in functions:
                values = self._values(function, call)
                if self.sizes is None:
                    require_room(self._problem.polytope, sum(map(len, blocks)) + len(values))
                gradients = np.full((len(values), len(x)), np.nan)
                if np.isfinite(values).all():
                    gradients = self._gradients(function, call, len(values), len(x))
                blocks.append(np.column_stack([values, gradients]))
        if self.sizes is None:
            self.sizes = [len(block) for block in blocks]
        return np.concatenate(blocks)

    @contextlib.contextmanager
    def _autograd(self) -> Iterator[None]:
        """Let autograd record the functions of a tensor, whatever mode the caller is in."""
        if self._device is None:
            yield
            return
        with torch.inference_mode(False), torch.enable_grad():
            yield

    def _caller(self, x: Array, functions: list[Function]) -> Caller:
        """Return what calls a user's function at `x` only once, and gives its point and answer."""
        called: dict[tuple[int, ...], tuple[Any, Any]] = {}

        def call(callable_: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, Any]:
            key = (id(callable_), *map(id, args))
            if key not in called:
                point: Any = x.copy()
                if self._device is not None:
                    track = any(f.fun is callable_ and not f.has_gradient for f in functions)
                    point = torch.tensor(x, device=self._device, requires_grad=track)
                called[key] = point, callable_(point, *args)
            return called[key]

        return call

    def _values(self, function: Function, call: Caller) -> Array:
        _, answer = call(function.fun, function.args)
        position = self._functions.index(function)
        if function.jac is True:
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"With jac=True, {function.name} must return (value, gradient).")
            answer = answer[0]
        elif function.is_scalar and isinstance(answer, tuple) and len(answer) == 2:
            raise ValueError("fun must return one number. For (value, gradient), give jac=True.")
        name = f"The value of {function.name}"
        size = 1 if function.is_scalar else self.sizes and self.sizes[position]
        values = as_array(answer, name).ravel() if position else as_vector(answer, name)
        if not np.isfinite(values).all():  # A failed simulation need not get its shapes right.
            return values if size in (None, len(values)) else np.full(size or 1, np.nan)
        return as_vector(values, name + self.sized_by, size or None)

    def _gradients(self, function: Function, call: Caller, size: int, dim: int) -> Array:
        point, answer = call(function.fun, function.args)
        if function.jac is True:
            gradient = answer[1]
        elif callable(function.jac):
            gradient = call(function.jac, function.args)[1]
        elif self._device is not None:
            gradient = autograd_jacobian(answer, point, f"The value of {function.name}")
        else:
            return np.zeros((size, dim))
        name = f"The jac of {function.name}"
        gradient = as_array(gradient, name)
        if gradient.size and np.isnan(gradient).all():
            return np.full((size, dim), np.nan)
        return as_matrix(gradient, name, size, dim)


class CoarseModel:
    """The user's coarse model, whose first answer may tell the sizes of the constraints."""

    def __init__(self, function: Any, x0: Any) -> None:
        self._function, self._x0 = function, x0
        self._first: tuple[bytes, tuple[Array, Array] | None] | None = None

    def __call__(self, x: Array) -> Any:
        if self._first is not None and self._first[0] == x.tobytes():
            return self._first[1] or (np.full(1, np.nan), None)
        is_tensor = isinstance(self._x0, torch.Tensor)
        return self._function(torch.tensor(x, device=self._x0.device) if is_tensor else x)

    def sizes(self, stated: list[int], x: Array) -> list[int] | None:
        """Those of the functions, if its rows at `x` leave no choice. Unstated ones are zero."""
        answer = read_cheap(self, x, "coarse_model")
        self._first = (x.tobytes(), answer)
        if answer is None:
            return stated if all(stated) else None
        rows = len(answer[0])
        left, unknown = rows - sum(stated), stated.count(0)
        if left < unknown or (left and not unknown):
            raise ValueError(
                f"coarse_model has {rows} rows, but needs {'at least ' * bool(unknown)}"
                f"{sum(stated) + unknown}: the objective, and then each entry of the nonlinear "
                "constraints that are not kept feasible."
            )
        return [n or left // unknown for n in stated] if unknown in (0, 1, left) else None


def unshared(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Undo the cache that SciPy makes of `jac=True`, in which threads would mix up gradients."""
    cached = type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun
    return (fun.fun, True) if cached else (fun, jac)


class _Report(NamedTuple):
    """A worker's values and Jacobian, or why it has none, and what its simulation has learnt."""

    answer: tuple[Array, Array] | Exception
    learnt: dict[str, Any]

    @property
    def succeeded(self) -> bool:
        return isinstance(self.answer, tuple) and bool(np.isfinite(self.answer[0]).all())


def _work(twin: Simulation, x: Array, demand: Demand | None) -> _Report:
    answer: tuple[Array, Array] | Exception
    try:
        answer = with_adjoints(partial(twin, x), demand)()
    except EvaluationError as error:
        if not twin.probes:
            raise
        answer = EvaluationError(str(error))  # A subclass might not unpickle.
    except NoProbeError as error:
        answer = error
    return _Report(
        answer, {k: vars(twin)[k] for k in ("sizes", "probes", "slopes", "errors", "_groups")}
    )


class Dispatched(Portable):
    """Each point, with its finite differences, is one job on a copy of the simulation."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._promised: dict[bytes, float] = {}  # The probes that each running job may spend.

    def job(self, x: Array, batch_size: int, demand: Demand | None) -> Callable[[], _Report]:
        whole, twin = self._simulation, copy.copy(self._simulation)
        twin._journal, twin._groups = None, copy.deepcopy(whole._groups)
        twin.slopes, twin.errors = {}, {}
        twin.probes = dict(whole.probes) if x.tobytes() in whole.probes else {}
        if np.isfinite(left := whole.max_probes - len(whole.probes)):
            share = max(left // batch_size, whole.extra_calls + 1)
            share = self._promised[x.tobytes()] = min(share, left - sum(self._promised.values()))
            twin.max_probes = len(twin.probes) + share
        return partial(_work, twin, x.copy(), demand)

    def release(self, x: Array) -> None:
        self._promised.pop(x.tobytes(), None)

    def finish(self, x: Array, answer: _Report) -> tuple[Array, Array]:
        whole, learnt = self._simulation, answer.learnt
        for key, values in learnt["probes"].items():
            if key not in whole.probes or whole.probes[key].ndim < values.ndim:
                # On a full disk, the evaluation must still be told, which then raises the error.
                with contextlib.suppress(OSError, JournalError):
                    whole._keep(np.frombuffer(key), values)
        whole.slopes |= learnt["slopes"]
        whole.errors |= learnt["errors"]
        if answer.succeeded:
            whole._groups = learnt["_groups"]
        if isinstance(answer.answer, Exception):
            raise answer.answer
        return answer.answer


def measure(simulation: Simulation, workers: Workers, points: Array) -> list[int]:
    """Begin the first round, and learn `sizes` from the first of its points that succeeds.

    The outcomes stay with the workers, for the run to tell.
    """
    for x in points:
        workers.submit(x)
    while not (good := [o.answer for o in workers.finished if o.answer and o.answer.succeeded]):
        if len(workers.finished) == len(points):
            causes = [outcome.error or outcome.answer.answer for outcome in workers.finished]
            errors = [cause for cause in causes if isinstance(cause, BaseException)]
            errors.sort(key=lambda error: isinstance(error, EvaluationError))
            raise errors[0] if errors else EvaluationError("NaN or infinity")
        workers.wait()
    simulation.sizes = sizes = good[0].learnt["sizes"]
    return sizes
