"""SciPy's objective and constraints, evaluated together as one simulation."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc._arrays import EPS, Array, as_array, as_matrix, as_vector
from botorch_nlc.constraints import parse_limits
from botorch_nlc.errors import EvaluationError
from botorch_nlc.problem.problem import Problem
from botorch_nlc.storage.journal import Journal
from botorch_nlc.storage.records import floats
from botorch_nlc.verdict.gradient_check import difference_steps, differences

_SCHEMES = ("2-point", "3-point", "cs")


@dataclass(frozen=True, eq=False)
class Function:
    """The objective or one nonlinear constraint. `jac` is a callable, True, or a scheme."""

    name: str
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...] = ()
    lower: Any = None
    upper: Any = None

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
        if np.any(given.keep_feasible):
            raise ValueError(
                f"{name} asks for keep_feasible, which only bounds and linear constraints get."
            )
        if callable(given.hess):
            warnings.warn(f"The hess of {name} is not used.", RuntimeWarning, stacklevel=5)
        return Function(name, given.fun, given.jac, (), given.lb, given.ub)
    if not isinstance(given, dict):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, got {given!r}."
        )
    kind = str(given.get("type")).lower()
    if set(given) - {"type", "fun", "jac", "args"} or kind not in ("eq", "ineq"):
        raise ValueError(
            f"{name} needs a 'type' of 'eq' or 'ineq' and a 'fun', and may have 'jac' and 'args'; "
            f"got {given!r}."
        )
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    upper = 0.0 if kind == "eq" else None
    return Function(name, given.get("fun"), given.get("jac"), args, 0.0, upper)  # type: ignore[arg-type]


class Simulation:
    """Calls each function once at a point, and completes the gradients that are missing.

    Attributes:
        sizes: The number of outputs of each function, once it is known.
        probes: The values at every point of the finite differences.
    """

    def __init__(
        self, functions: list[Function], problem: Problem, device: torch.device | None
    ) -> None:
        self._functions, self._problem, self._device = functions, problem, device
        self._differenced = [f for f in functions if not f.has_gradient and device is None]
        self._order = 2 if any(f.jac in _SCHEMES[1:] for f in self._differenced) else 1
        self.sizes: list[int] | None = None
        self.probes: dict[bytes, Array] = {}
        self._journal: Journal | None = None
        self._held: tuple[bytes, Array] | None = None

    @property
    def extra_calls(self) -> int:
        """The evaluations that finite differences add to each point."""
        return self._order * int(self._problem.free.sum()) if self._differenced else 0

    def warn_of_differences(self) -> None:
        """Say once what the missing gradients cost."""
        if self.extra_calls:
            warnings.warn(
                f"No gradient is given for {', '.join(f.name for f in self._differenced)}. Finite "
                f"differences add {self.extra_calls} evaluations at each point, counted in nfev.",
                RuntimeWarning,
                stacklevel=3,
            )

    def store_probes_in(self, journal: Journal) -> None:
        """Journal the evaluations of finite differences too, and reuse the stored ones."""
        self._journal = journal
        for record in journal.records:
            if record["type"] == "probe":
                self.probes[floats(record["x"]).tobytes()] = floats(record["values"])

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
        y = self._stored(x, lambda: self._evaluate(x, self._functions) if y is None else y).copy()
        if np.isfinite(y).all():
            rows = np.repeat([f in self._differenced for f in self._functions], self.sizes or [])
            steps = difference_steps(self._problem, x, EPS ** (1 / (1 + self._order)), self._order)
            y[rows, 1:] = differences(self._probe, x, y[rows, 0], steps)
        return y[:, 0], y[:, 1:]

    def _probe(self, x: Array) -> Array:
        return self._stored(x, lambda: self._evaluate(x, self._differenced)[:, 0])

    def _stored(self, x: Array, evaluate: Callable[[], Array]) -> Array:
        """The result of `evaluate`, which is paid for only once."""
        if x.tobytes() not in self.probes:
            try:
                values = evaluate()
            except EvaluationError:
                self.probes[x.tobytes()] = np.full(1, np.nan)
                raise
            self.probes[x.tobytes()] = values
            if self._journal is not None:
                self._journal.append({"type": "probe", "x": x, "values": values})
        return self.probes[x.tobytes()]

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
        values = as_vector(answer, name)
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
