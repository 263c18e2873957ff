"""The options of SLSQP and trust-constr, in this method's terms."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from botorch_nlc._arrays import EPS, Array, as_vector, require_number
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
_TOL = 1e-6
_LONG = 2e-6  # The relative step beyond which a forward difference is off by more than `_TOL`.


def reusable(given: Any) -> Any:
    """An iterator, such as `zip(lower, upper)`, as a list."""
    return list(given) if isinstance(given, Iterator) else given


def warn_of_unused(names: list[str]) -> None:
    """Name in one warning all that was given in vain."""
    if names:
        message = f"These are not used by botorch_nlc.minimize: {', '.join(names)}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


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
    def parse(cls, eps: Any, relative: Any, dim: int, owner: str = "") -> Step:
        """Read `eps` and `finite_diff_rel_step`. The second goes first."""
        step = cls()
        for name, given in (("eps", eps), (f"finite_diff_rel_step{owner}", relative)):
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
            return EPS ** (1 / (1 + order)) * np.maximum(np.abs(x), problem.unit)
        scale = np.maximum(np.abs(x), np.minimum(problem.unit, 1.0)) if self.relative else 1.0
        return np.maximum(np.array(self.sizes) * scale, 4 * np.spacing(np.abs(x)))

    def is_long(self, problem: Problem) -> bool:
        """Whether the differences must be central to be of use."""
        x = problem.start
        return bool(
            (self.lengths(problem, 1, x) > _LONG * np.maximum(np.abs(x), problem.unit)).any()
        )
