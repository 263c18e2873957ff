"""Checking an evaluation as the user reports it."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array, as_array, as_matrix, as_vector, require_finite
from botorch_nlc.verdict.history import Evaluation, Log


def _gradients(jacobian: Any, m: int, d: int) -> tuple[Array, tuple[int, ...]]:
    """The Jacobian with NaN for each row that is None, and which rows those are."""
    rows = [None] * m if jacobian is None else jacobian
    if isinstance(rows, list | tuple) and len(rows) == m and any(row is None for row in rows):
        given = [
            np.full(d, np.nan) if row is None else as_vector(row, f"jacobian[{i}]", d)
            for i, row in enumerate(rows)
        ]
        return np.array(given), tuple(i for i, row in enumerate(rows) if row is None)
    if np.isnan(as_array(jacobian, "jacobian")).all():
        return np.full((m, d), np.nan), ()
    return as_matrix(jacobian, "jacobian", m, d), ()


def read_point(log: Log, x: Any, name: str = "x") -> Array:
    """The variables, as a new array."""
    return require_finite(as_vector(x, name, len(log.problem.x0)), name)


def read_evaluation(log: Log, x: Any, values: Any, jacobian: Any) -> Evaluation:
    """The arguments of `LocalOptimizer.tell`."""
    point, outputs = read_point(log, x), as_vector(values, "values")
    shape = len(outputs), len(point)
    if not np.isfinite(outputs).all():  # A failed simulation need not get its shapes right.
        slopes, missing = np.full(shape, np.nan), tuple[int, ...]()
        with contextlib.suppress(TypeError, ValueError):
            slopes = _gradients(jacobian, *shape)[0]
    else:
        needed, usual = log.problem.outputs.max() + 1, log.num_outputs
        if len(outputs) < needed or usual not in (None, len(outputs)):
            raise ValueError(
                f"values must have {usual or f'at least {needed}'} entries, the objective "
                f"and then the constrained outputs, got {len(outputs)}."
            )
        slopes, missing = _gradients(jacobian, *shape)
    return Evaluation(point, np.column_stack([outputs, slopes]), missing=missing)
