"""An earlier run of the driver, in the scaling of the present one."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.interfaces.openmdao.journal import layout_of
from botorch_nlc.interfaces.openmdao.matching import Match, match
from botorch_nlc.interfaces.openmdao.scaling import Quantities, Scaling
from botorch_nlc.loop.result import read_earlier
from botorch_nlc.problem.log import Data, History
from botorch_nlc.storage import records


def note_layout(result: Any, scaling: Scaling) -> None:
    """Let a result remember its scaling, as a journal does. That is no field of it."""
    object.__setattr__(result, "_layout", layout_of(scaling))


def rescaled_history(warm_start: Any, journal: Any, scaling: Scaling) -> History:
    """Return the evaluations of `warm_start`, converted if it says how they were scaled."""
    history = read_earlier(warm_start, journal)
    layout = _layout_in(warm_start)
    present = layout_of(scaling)
    if not layout.get("names") or all(layout.get(key) == present[key] for key in present):
        return history
    matches = _matches(layout, present, scaling) if "scaling" in layout else None
    if matches is None:
        if layout["names"] != present["names"] or "scaling" in layout:
            warnings.warn(
                "warm_start has other variables, responses or scalings than this problem, and they "
                "cannot be converted. Its numbers are read as they stand.",
                stacklevel=2,
            )
        return history
    x, values, jacobian = _converted((history.x, history.values, history.jacobian), *matches)
    inherited = None if history._inherited is None else _converted(history._inherited, *matches)
    return replace(history, x=x, values=values, jacobian=jacobian, _inherited=inherited)


def _layout_in(warm_start: Any) -> dict[str, Any]:
    if not isinstance(warm_start, str | os.PathLike):
        return dict(getattr(warm_start, "__dict__", {}).get("_layout") or {})
    with Path(warm_start).expanduser().open("rb") as file:
        first_line = next(line for line in file if line.strip())
    header = records.decode(first_line, str(warm_start)).header
    return dict((header and header["layout"]) or {})


def _matches(
    layout: dict[str, Any], present: dict[str, Any], scaling: Scaling
) -> tuple[Match, Match] | None:
    """Return how the stored variables and outputs become the present ones, if all of them do."""
    groups = (scaling.variables, scaling.outputs)
    has_same_names = [row[:2] for row in layout["names"]] == [row[:2] for row in present["names"]]
    has_same_counts = list(map(len, layout["entries"])) == list(map(len, present["entries"]))
    if not (has_same_names and has_same_counts):
        return None
    units = {name: stated for name, _, stated, *_ in layout["names"]}
    scalings = np.split(records.floats(layout["scaling"]), np.cumsum([len(g) for g in groups]), 1)
    variables, outputs = (
        match(group, _as_stored(group, entries, units, stored))
        for group, entries, stored in zip(groups, layout["entries"], scalings, strict=False)
    )
    is_whole = len(variables.own) == len(groups[0]) and len(outputs.own) == len(groups[1])
    return (variables.reversed(), outputs.reversed()) if is_whole else None


def _as_stored(
    group: Quantities, entries: list[Any], units: dict[str, str | None], scaling: Array
) -> Quantities:
    """Return the same quantities of the same model, as the earlier run had declared them."""
    sources = {}
    for (name, source), (_, indices) in zip(group.sources.items(), entries, strict=True):
        sources[name] = source._replace(
            units=units[name] or source.models_units,
            indices=np.arange(source.size) if indices is None else np.array(indices, dtype=np.intp),
        )
    return replace(group, sources=sources, scaling=scaling)


def _converted(data: Data, variables: Match, outputs: Match) -> Data:
    """Return points, values and Jacobians in the present order and scaling."""
    x, values, jacobians = data
    return (
        variables.factor * x[:, variables.own] + variables.offset,
        outputs.factor * values[:, outputs.own] + outputs.offset,
        outputs.factor[:, None] * jacobians[:, outputs.own][..., variables.own] / variables.factor,
    )
