"""The options and constraints of SLSQP and trust-constr, in this method's terms."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from botorch_nlc._arrays import EPS, Array, as_vector, require_number
from botorch_nlc.constraints import parse_limits
from botorch_nlc.errors import users_stack_level
from botorch_nlc.problem.inputs import unused_parts
from botorch_nlc.problem.problem import Problem

UNUSED = (
    "xtol",
    "barrier_tol",
    "sparse_jacobian",
    "initial_constr_penalty",
    "initial_tr_radius",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "factorization_method",
    "workers",
)
SCHEMES = ("2-point", "3-point", "cs")
_KEYS = ("type", "fun", "jac", "args")
_MEANINGFUL = (*_KEYS, "grad", "kwargs", "lb", "ub", "lower", "upper")
_TOL = 1e-6
_LONG = 2e-6  # The relative step beyond which a forward difference is off by more than `_TOL`.


def reusable(given: Any) -> Any:
    """An iterator, such as `zip(lower, upper)`, as a list."""
    return list(given) if isinstance(given, Iterator) else given


def warn_of_unused(names: list[str], interface: str) -> None:
    """Name in one warning all that was given in vain."""
    if names:
        message = f"These are not used by botorch_nlc.{interface}: {', '.join(names)}."
        warnings.warn(message, RuntimeWarning, stacklevel=users_stack_level())


def tolerances(tol: Any, ftol: Any, gtol: Any) -> tuple[float, float]:
    """The residual to aim for, and the one that is enough for success.

    SciPy's methods also succeed once their steps are small, so their users ask for tolerances
    that no residual can meet.
    """
    tol = _TOL if tol is None else require_number(tol, "tol")
    given = {"ftol": ftol, "gtol": gtol}
    aims = [require_number(v, name, or_equal=True) for name, v in given.items() if v is not None]
    return (max(min(aims), EPS), max(min(aims), min(tol, _TOL))) if aims else (tol, tol)


def shows_progress(disp: bool | None, iprint: Any, verbose: Any) -> bool | None:
    """`disp`, as SLSQP's `iprint` and trust-constr's `verbose` modify it."""
    for name, level in (("iprint", iprint), ("verbose", verbose)):
        if not (level is None or isinstance(level, Real)):
            raise TypeError(f"{name} must be an integer, got {level!r}.")
    if verbose is not None:
        return bool(verbose > 0 or disp)
    if iprint is not None and iprint <= 0:
        return False
    return True if disp is None and iprint is not None and iprint >= 2 else disp


@dataclass(frozen=True)
class Step:
    """The step that the user wants for finite differences; by default none in particular."""

    sizes: tuple[float, ...] = ()
    relative: bool = False

    @classmethod
    def parse(
        cls, eps: Any, relative: Any, dim: int, relative_name: str = "finite_diff_rel_step"
    ) -> Step:
        """Read `eps` and a relative step, which goes first."""
        step = cls()
        for name, given in (("eps", eps), (relative_name, relative)):
            if given is not None:
                sizes = np.abs(as_vector(given, name))
                if len(sizes) not in (1, dim) or not (np.isfinite(sizes) & (sizes > 0)).all():
                    raise ValueError(
                        f"{name} must be one or {dim} steps, none zero, got {given!r}."
                    )
                step = cls(tuple(sizes.tolist()), name != "eps")
        return step

    def lengths(self, problem: Problem, order: int, x: Array) -> Array:
        """The step of each variable at `x`."""
        if not self.sizes:
            return EPS ** (1 / (1 + order)) * np.maximum(np.abs(x), problem.x_scale)
        scale = np.maximum(np.abs(x), np.minimum(problem.x_scale, 1.0)) if self.relative else 1.0
        return np.maximum(np.array(self.sizes) * scale, 4 * np.spacing(np.abs(x)))

    def is_long(self, problem: Problem) -> bool:
        """Whether the differences must be central to be of use."""
        x = problem.start
        return bool(
            (self.lengths(problem, 1, x) > _LONG * np.maximum(np.abs(x), problem.x_scale)).any()
        )


@dataclass(frozen=True, eq=False)
class Function:
    """The objective or one nonlinear constraint. `jac` is a callable, True, or a scheme.

    `step` is the function's own `finite_diff_rel_step`, and `unused` what it sets in vain. A
    constraint that is `kept` feasible is an input constraint, and no part of the simulation. A
    function that `is_scalar` must return one number.
    """

    name: str
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...] = ()
    lower: Any = None
    upper: Any = None
    step: Any = None
    unused: tuple[str, ...] = ()
    kept: bool = False
    is_scalar: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"{self.name} must be callable, got {self.fun!r}.")
        named = isinstance(self.jac, str) and self.jac in SCHEMES
        if not (callable(self.jac) or named or self.jac is None or isinstance(self.jac, bool)):
            raise TypeError(
                f"The jac of {self.name} must be a callable, True, None or one of {SCHEMES}, "
                f"got {self.jac!r}."
            )
        parse_limits(self.lower, self.upper, self.name)

    @property
    def has_gradient(self) -> bool:
        """Whether the user gives the gradient."""
        return self.jac is True or callable(self.jac)

    @property
    def stated_size(self) -> int:
        """The number of entries, if the limits tell it, and else zero."""
        size = len(parse_limits(self.lower, self.upper, self.name)[0])
        return size * (size > 1)

    def as_input(self) -> NonlinearConstraint:
        """The form that `LocalOptimizer` takes."""

        def bound(function: Callable[..., Any], part: int) -> Callable[[Any], Any]:
            if self.jac is True:
                return lambda x: self.fun(x, *self.args)[part]
            return lambda x: function(x, *self.args)

        jac = bound(self.jac, 1) if self.has_gradient else SCHEMES[1]
        constraint = NonlinearConstraint(bound(self.fun, 0), self.lower, self.upper, jac)
        constraint.name = self.name
        return constraint


Constraint: TypeAlias = Function | LinearConstraint


def parse_constraints(constraints: Any, name: str) -> list[Constraint]:
    """Read every form of constraint that SLSQP and trust-constr take, keeping their order."""
    if constraints is None:
        return []
    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    kept = name == "input_constraints"
    return [_parse(given, f"{name}[{i}]", kept) for i, given in enumerate(constraints)]


def _parse(given: Any, name: str, kept: bool) -> Constraint:
    if isinstance(given, LinearConstraint):
        return given
    if isinstance(given, NonlinearConstraint):
        lower, upper = parse_limits(given.lb, given.ub, name)
        kept |= bool(np.any(np.ravel(given.keep_feasible) & (lower < upper)))  # As in SciPy.
        step, unused = given.finite_diff_rel_step, tuple(unused_parts(given, name, kept))
        return Function(name, given.fun, given.jac, (), given.lb, given.ub, step, unused, kept)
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
    return Function(name, fun, given.get("jac"), args, 0.0, limit, None, ignored, kept)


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
