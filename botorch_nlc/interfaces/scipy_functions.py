"""SciPy's objective and constraints, evaluated together as one simulation."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from botorch_nlc._arrays import Array, Mask, as_array, as_matrix, as_vector
from botorch_nlc.constraints import parse_limits
from botorch_nlc.errors import EvaluationError
from botorch_nlc.interfaces.scipy_options import Step
from botorch_nlc.problem.differences import Differences, NoProbeError, Slopes, Values
from botorch_nlc.problem.noise import Noise
from botorch_nlc.problem.problem import Problem
from botorch_nlc.storage.journal import Journal
from botorch_nlc.storage.records import floats, to_evaluation

_SCHEMES = ("2-point", "3-point", "cs")
_KEYS = ("type", "fun", "jac", "args")
_MEANINGFUL = (*_KEYS, "grad", "kwargs", "lb", "ub", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Function:
    """The objective or one nonlinear constraint. `jac` is a callable, True, or a scheme.

    `step` is the function's own `finite_diff_rel_step`, and `unused` what it sets in vain.
    """

    name: str
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...] = ()
    lower: Any = None
    upper: Any = None
    step: Any = None
    unused: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"{self.name} must be callable, got {self.fun!r}.")
        named = isinstance(self.jac, str) and self.jac in _SCHEMES
        if not (callable(self.jac) or named or self.jac is None or isinstance(self.jac, bool)):
            raise TypeError(
                f"The jac of {self.name} must be a callable, True, None or one of {_SCHEMES}, "
                f"got {self.jac!r}."
            )
        parse_limits(self.lower, self.upper, self.name)

    @property
    def has_gradient(self) -> bool:
        """Whether the user gives the gradient."""
        return self.jac is True or callable(self.jac)


def parse_constraints(constraints: Any) -> list[Function | LinearConstraint]:
    """Read every form of constraint that SLSQP and trust-constr take, keeping their order."""
    if constraints is None:
        return []
    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return [_parse(given, f"constraints[{i}]") for i, given in enumerate(constraints)]


def _parse(given: Any, name: str) -> Function | LinearConstraint:
    if isinstance(given, LinearConstraint):
        return given
    if isinstance(given, NonlinearConstraint):
        lower, upper = parse_limits(given.lb, given.ub, name)
        if np.any(np.ravel(given.keep_feasible) & (lower < upper)):  # Equalities ignore it.
            raise ValueError(
                f"{name} asks for keep_feasible, which only bounds and linear constraints get."
            )
        unused = [f"the hess of {name}"] if callable(given.hess) else []
        if given.finite_diff_jac_sparsity is not None:
            unused.append(f"the finite_diff_jac_sparsity of {name}")
        step = given.finite_diff_rel_step
        return Function(name, given.fun, given.jac, (), given.lb, given.ub, step, tuple(unused))
    if not isinstance(given, dict):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, got {given!r}."
        )
    kind = str(given.get("type")).lower()
    extra = [str(key) for key in given if key not in _KEYS]
    if kind not in ("eq", "ineq") or any(map(_is_misspelt, extra)):
        raise ValueError(
            f"{name} needs a 'type' of 'eq' or 'ineq' and a 'fun', and may have 'jac' and 'args'; "
            f"got {given!r}."
        )
    fun: Any = given.get("fun")
    args = _arguments(fun, given.get("args", ()))
    limit = 0.0 if kind == "eq" else None
    ignored = tuple(f"{name}[{key!r}]" for key in extra)
    return Function(name, fun, given.get("jac"), args, 0.0, limit, None, ignored)


def _is_misspelt(key: str) -> bool:
    """Whether a key is meant to change the constraint, unlike a label such as "name"."""
    key = key.lower()
    return key.startswith(_MEANINGFUL) or bool(difflib.get_close_matches(key, _KEYS, cutoff=0.65))


def _takes(fun: Any, count: int) -> bool:
    """Whether `fun` can be called with `x` and this many more arguments."""
    try:
        inspect.signature(fun).bind(*[None] * (1 + count))
    except TypeError:
        return False
    except ValueError:  # A compiled function need not have a signature.
        pass
    return True


def _arguments(fun: Any, args: Any) -> tuple[Any, ...]:
    """SciPy unpacks any iterable. Here an array stays whole, unless `fun` cannot take it so."""
    if isinstance(args, tuple | list):
        return tuple(args)
    try:
        entries = tuple(args)
    except TypeError:
        return (args,)
    if isinstance(args, Mapping) or not _takes(fun, len(entries)):
        return (args,)
    if not _takes(fun, 1):
        return entries
    if len(entries) != 1 or not np.isscalar(entries[0]):
        warnings.warn(
            "A constraint's args is passed as one argument, where SciPy would unpack it. Write "
            "(args,) or tuple(args) to say which is meant.",
            OptimizeWarning,
            stacklevel=2,
        )
    return (args,)


class Simulation:
    """Calls each function once at a point, and completes the gradients that are missing.

    Attributes:
        sizes: The number of outputs of each function, once it is known.
        probes: The values at every point of the finite differences.
        max_probes: The most points that the finite differences may reach.
        value_noise: As the user gave it.
        slopes: The finite differences at each point, for each group of outputs with one step.
    """

    def __init__(
        self, functions: list[Function], problem: Problem, device: torch.device | None, step: Step
    ) -> None:
        self._functions, self._problem, self._device = functions, problem, device
        self._differenced = [f for f in functions if not f.has_gradient and device is None]
        self._steps = [
            step if f.step is None else Step.parse(None, f.step, len(problem.x0), f" of {f.name}")
            for f in self._differenced
        ]
        central = any(f.jac in _SCHEMES[1:] for f in self._differenced)
        self._order = 2 if central or any(s.is_long(problem) for s in self._steps) else 1
        self._groups: list[tuple[Mask, Differences]] = []
        self.max_probes = np.inf
        self.value_noise: Any = None
        self.slopes: dict[bytes, list[Slopes]] = {}
        self.sizes: list[int] | None = None
        self.probes: dict[bytes, Array] = {}
        self._journal: Journal | None = None
        self._held: tuple[bytes, Array] | None = None

    @property
    def extra_calls(self) -> int:
        """The evaluations that finite differences add to each point."""
        return self._order * int(self._problem.free.sum()) * len(set(self._steps))

    @property
    def differenced(self) -> Mask:
        """Which outputs get their gradients from finite differences."""
        return np.repeat([f in self._differenced for f in self._functions], self.sizes or [])

    def warn_of_differences(self) -> None:
        """Say once what the missing gradients cost."""
        if self.extra_calls:
            warnings.warn(
                f"No gradient is given for {', '.join(f.name for f in self._differenced)}. Finite "
                f"differences add {self.extra_calls} evaluations at each point, counted in nfev, "
                "and more where rounding hides them.",
                RuntimeWarning,
                stacklevel=3,
            )

    def store_probes_in(self, journal: Journal) -> None:
        """Journal the evaluations of finite differences too, and reuse the stored ones."""
        self._journal = journal
        for record in journal.records:
            if record["type"] == "probe":
                self.probes[floats(record["x"]).tobytes()] = floats(record["values"])

    def recall(self, journal: Journal) -> None:
        """Learn from the stored probes what the run that wrote them had learnt."""
        allowed, self.max_probes = self.max_probes, 0
        for evaluation in filter(None, map(to_evaluation, journal.records)):
            if evaluation.x.tobytes() in self.probes:
                with contextlib.suppress(NoProbeError, EvaluationError):
                    self(evaluation.x)
        self.max_probes = allowed

    def measure(self, x: Array) -> list[int]:
        """Evaluate `x` to learn `sizes`. The next call at `x` reuses the evaluation."""
        self._held = x.tobytes(), self._evaluate(x, self._functions)
        assert self.sizes is not None
        return self.sizes

    def __call__(self, x: Array) -> tuple[Array, Array]:
        held, self._held = self._held, None
        y = held[1] if held is not None and held[0] == x.tobytes() else None
        if not self.extra_calls:
            y = self._evaluate(x, self._functions) if y is None else y
            return y[:, 0], y[:, 1:]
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
                found.append(differences.at(self._prober(rows), x, y[rows, 0]))
                y[rows, 1:] = found[-1].jacobian
            self.slopes[x.tobytes()] = found
        return y[:, 0], y[:, 1:]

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

    def accuracy(self, x: Array, confirm: Mask | None = None) -> Slopes:
        """The finite differences at an evaluated point, with zeros for the outputs that have none.

        More probes may be spent on the outputs in `confirm`.
        """
        if x.tobytes() not in self.slopes:
            self(x)
        found = self.slopes[x.tobytes()]
        jacobian, error, size = np.zeros((3, len(self.differenced), len(x)))
        spacing = np.zeros(len(error))
        for (rows, differences), slopes in zip(self._grouped(), found, strict=True):
            if confirm is not None and confirm[rows].any():
                here = self.probes[x.tobytes()][rows, 0]
                slopes = differences.confirmed(self._prober(rows), x, here, slopes, confirm[rows])
            jacobian[rows], error[rows], size[rows] = slopes.jacobian, slopes.error, slopes.size
            spacing[rows] = slopes.spacing
        return Slopes(jacobian, error, size, spacing, np.zeros(len(x)), self._order)

    def _grouped(self) -> list[tuple[Mask, Differences]]:
        """The outputs that share a step, and their differences."""
        for step in () if self._groups else dict.fromkeys(self._steps):
            members = [f for f, s in zip(self._differenced, self._steps, strict=True) if s == step]
            rows = np.repeat([f in members for f in self._functions], self.sizes or [])
            if not rows.any():
                continue
            usual = partial(step.lengths, self._problem, self._order)
            declared = Noise.parse(self.value_noise, None, np.arange(len(rows)), 0)
            noise, shrinks = declared.known[rows, 0], not step.sizes
            differences = Differences(
                self._problem, rows.sum(), self._order, usual, noise=noise, shrinks=shrinks
            )
            self._groups.append((rows, differences))
        return self._groups

    def _prober(self, rows: Mask) -> Values:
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
        """Values and gradients, stacked; zeros stand for the gradients that are differenced."""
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

        with torch.set_grad_enabled(self._device is not None or torch.is_grad_enabled()):
            blocks = [self._block(function, call, len(x)) for function in functions]
        if self.sizes is None:
            self.sizes = [len(block) for block in blocks]
        return np.concatenate(blocks)

    def _block(self, function: Function, call: Callable[..., tuple[Any, Any]], dim: int) -> Array:
        point, answer = call(function.fun, function.args)
        gradient, position = None, self._functions.index(function)
        if function.jac is True:
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(f"With jac=True, {function.name} must return (value, gradient).")
            answer, gradient = answer
        name = f"The value of {function.name}"
        size = 1 if position == 0 else self.sizes and self.sizes[position]
        values = as_array(answer, name).ravel() if position else as_vector(answer, name)
        if not np.isfinite(values).all():  # A failed simulation need not get its shapes right.
            values = values if size in (None, len(values)) else np.full(size or 1, np.nan)
            return np.column_stack([values, np.full((len(values), dim), np.nan)])
        values = as_vector(values, name, size or None)
        if callable(function.jac):
            gradient = call(function.jac, function.args)[1]
        elif function.jac is not True:
            automatic = self._device is not None
            gradient = _autograd(answer, point, name) if automatic else np.zeros((len(values), dim))
        name = f"The jac of {function.name}"
        gradient = as_array(gradient, name)
        if gradient.size and np.isnan(gradient).all():
            gradient = np.full((len(values), dim), np.nan)
        return np.column_stack([values, as_matrix(gradient, name, len(values), dim)])


def _autograd(answer: Any, point: torch.Tensor, name: str) -> torch.Tensor:
    if isinstance(answer, list | tuple) and all(isinstance(v, torch.Tensor) for v in answer):
        answer = torch.cat([v.reshape(-1) for v in answer])
    if not isinstance(answer, torch.Tensor) or not answer.requires_grad:
        raise TypeError(
            f"{name} is not a tensor computed from x, so autograd cannot differentiate it. "
            "Give its jac, or pass x0 as an array to use finite differences."
        )
    rows = [
        torch.autograd.grad(value, point, retain_graph=True, materialize_grads=True)[0]
        for value in answer.reshape(-1)
    ]
    return torch.stack(rows)
