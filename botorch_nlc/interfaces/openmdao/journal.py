"""The journal of an OpenMDAO problem: whether it is of this problem, and mending an old one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from botorch_nlc._arrays import Array
from botorch_nlc.interfaces.openmdao.scaling import Scaling
from botorch_nlc.problem.problem import Problem
from botorch_nlc.storage import records
from botorch_nlc.storage.journal import Journal
from botorch_nlc.storage.records import floats, plain


def limit_arguments(scaling: Scaling, linear: Array | None) -> dict[str, Any]:
    """The bounds and constraints for `LocalOptimizer`.

    Args:
        scaling: The problem.
        linear: The offset and then the row of each linear constraint, if they are known.
    """
    rows = []
    if linear is not None and len(linear):
        rows = [LinearConstraint(linear[:, 1:], *(scaling.linear.limits - linear[:, 0]))]
    return {
        "bounds": scaling.variables.limits.T,
        "constraints": dict(enumerate(map(tuple, scaling.outputs.limits.T[1:]), start=1)),
        "linear_constraints": rows,
    }


def layout_of(scaling: Scaling) -> dict[str, Any]:
    """What gives the numbers in a journal their meaning."""
    groups = scaling.variables, scaling.outputs, scaling.linear
    entries = [
        [
            [
                meta["name"] if meta.get("alias") else name,
                None if meta["indices"] is None else meta["indices"].shaped_array().ravel(),
            ]
            for name, meta in group.metas.items()
        ]
        for group in groups
    ]
    scaled = np.concatenate([group.scaling for group in groups], axis=1)
    return plain({"names": scaling.declared, "entries": entries, "scaling": scaled})


def _close(stored: Any, present: Any) -> bool:
    a, b = floats(stored), floats(present)
    return (a.shape == b.shape or 1 in (a.size, b.size)) and np.allclose(a, b, rtol=1e-12, atol=0)


def _same_names(stored: list[Any], present: list[Any]) -> bool:
    """OpenMDAO's releases differ in whether a scaler of 1, or an adder of 0, is None."""
    return len(stored) == len(present) and all(
        a[:3] == b[:3] and _close(a[3] or 1, b[3] or 1) and _close(a[4] or 0, b[4] or 0)
        for a, b in zip(stored, present, strict=True)
    )


def resume(journal: Journal, scaling: Scaling, x0: Array) -> tuple[Array, Array]:
    """Check a journal that has a header; return its run's start and its linear constraints.

    Raises:
        JournalError: If it is of another problem.
    """
    assert journal.header is not None
    stored, present = journal.header["layout"] or {}, layout_of(scaling)
    if not _same_names(stored.get("names", []), present["names"]):
        raise journal.of_another_problem("its variables, responses or their scaling")
    linear = floats(stored["linear"]).reshape(-1, len(x0) + 1)
    if len(linear) != len(scaling.linear):
        raise journal.of_another_problem("which constraints are linear")
    if stored.get("entries", present["entries"]) != present["entries"]:
        raise journal.of_another_problem("the indices, aliases or linear flags of its quantities")
    if not _close(stored.get("scaling", present["scaling"]), present["scaling"]):
        raise journal.of_another_problem("the scaling that its autoscaler gives")
    first = floats(journal.header["problem"]["x0"])
    points = floats([first, *(record["x"] for record in journal.records)])
    # An earlier run left the model at one of its points, up to the rounding in offsets like degF.
    rounding = 1e-10 * np.abs(points).max(axis=0) + 1e-12 * (1 + abs(scaling.variables.scaling[0]))
    if (np.abs(points - x0) <= rounding).all(axis=1).any():
        x0 = first
    if "scaling" not in stored:
        linear = _mend(journal, scaling, x0, linear)
    return x0, linear


def _mend(journal: Journal, scaling: Scaling, x0: Array, linear: Array) -> Array:
    """Correct a journal whose layout has no `scaling`, in memory; return its linear constraints.

    Its writer left the unit conversions out of the solve that gave the linear constraints, which
    may have given the first evaluation too. All values, and all other derivatives, are right.
    """
    groups = scaling.variables, scaling.outputs, scaling.linear
    if not len(linear) or all((group.conversion == 1).all() for group in groups):
        return linear

    def header(terms: Array) -> records.Record:
        return records.header(Problem.parse(x0, **limit_arguments(scaling, terms)), None)

    journal.begin(header(linear))  # It must be of this problem, as its writer saw it.
    # The steps were chosen for the wrong problem, and are only a cache.
    journal.records = [record for record in journal.records if record["type"] != "step"]
    start = np.clip(x0, *scaling.variables.limits)
    rows = linear[:, 1:] * scaling.linear.conversion[:, None] / scaling.variables.conversion
    linear = np.column_stack([linear[:, 0] + (linear[:, 1:] - rows) @ start, rows])
    for first in journal.records[:1]:
        if first["type"] == "evaluation" and np.array_equal(floats(first["x"]), start):
            factors = scaling.outputs.conversion[:, None] / scaling.variables.conversion
            journal.records[0] = first | {"jacobian": floats(first["jacobian"]) * factors}
    assert journal.header is not None
    journal.header = journal.header | {"problem": header(linear)["problem"]}
    return linear
