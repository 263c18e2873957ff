"""The journal's format: problems, evaluations and states as JSON, with exact floats.

`docs/journal.md` documents it. Whatever a release wrote must stay readable.
"""

from __future__ import annotations

import codecs
import json
import re
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse

from botorch_nlc._arrays import Array, require_finite
from botorch_nlc.constraints import OutputConstraints, Polytope
from botorch_nlc.errors import JournalError
from botorch_nlc.linalg.products import Matrix, compacted
from botorch_nlc.problem.evaluation import Evaluation, Outputs, packed_jacobian
from botorch_nlc.problem.log import Data
from botorch_nlc.problem.problem import Problem

FORMAT = "botorch_nlc.journal"
# Version 2 is that of a problem with `outer`, which a reader of version 1 would take for another.
_PLAIN_VERSION = 1
_OUTER_VERSION = 2
# Version 3 is that of a problem which is maximized, or lists only the nonzero entries of its linear
# constraints. It may have `outer` too.
_MAXIMIZED_OR_SPARSE_VERSION = 3
_VERSIONS = (_PLAIN_VERSION, _OUTER_VERSION, _MAXIMIZED_OR_SPARSE_VERSION)
# A longer list of floats is held as an array once read, in a quarter of the room.
_LONG_LIST = 1000

_ADVICE = (
    "Mend that line, restore the file from a copy, or cut it off before that line to keep the "
    "evaluations up to there."
)

Record: TypeAlias = dict[str, Any]


def plain(value: Any) -> Any:
    """Strict JSON for `value`: arrays become lists, and NaN and infinities become strings."""
    if issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "f" or np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not np.isfinite(value) else value


def floats(value: Any) -> Array:
    """Read back an array that `plain` wrote."""
    return value.toarray() if issparse(value) else np.array(value, dtype=float)


def whole(value: Any) -> Any:
    """`value` with its whole numbers as integers. JSON tools may write `1` as `1.0`."""
    if isinstance(value, dict):
        return {key: whole(item) for key, item in value.items()}
    if isinstance(value, list):
        return [whole(item) for item in value]
    exact = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if exact else value


def begins_with(whole: list[Any], first: list[Any]) -> bool:
    """Whether a list of records begins with some others, however their numbers are spelt."""
    pairs = zip(whole, first, strict=False)
    return len(first) <= len(whole) and all(plain(ours) == plain(other) for ours, other in pairs)


def encode(record: Record) -> bytes:
    """One line. Python prints the shortest digits that read back as the same float."""
    return json.dumps(plain(record), allow_nan=False).encode() + b"\n"


def header(problem: Problem, layout: Any) -> Record:
    """The first record. `layout` is what an interface needs to tell its outputs apart."""
    box = problem.polytope
    limits = problem.simulated_limits.with_objective_times(problem.sign)
    described: Record = {
        "x0": problem.x0,
        "bounds": {"lower": box.lower, "upper": box.upper},
        "linear_constraints": {
            **_from_rows(box.rows),
            "lower": box.row_lower,
            "upper": box.row_upper,
        },
        "constraints": {"outputs": limits.index, "lower": limits.lower, "upper": limits.upper},
    }
    if problem.inputs is not None:
        described["input_constraints"] = {
            "lower": problem.input_limits.lower,
            "upper": problem.input_limits.upper,
        }
    version = _PLAIN_VERSION
    if problem.outer is not None:
        version = _OUTER_VERSION
        described["outer"] = True
    if problem.sign < 0:
        described["maximize"] = True
    if issparse(box.rows) or problem.sign < 0:
        version = _MAXIMIZED_OR_SPARSE_VERSION
    if problem.num_losses:
        described["losses"] = problem.num_losses
    return plain({"format": FORMAT, "version": version, "problem": described, "layout": layout})


def _from_rows(rows: Matrix) -> Record:
    if isinstance(rows, np.ndarray):
        return {"rows": rows}
    entries = rows.sorted_indices().tocoo()
    return {"row_indices": entries.row, "column_indices": entries.col, "entries": entries.data}


def _to_rows(linear: Record, dim: int) -> Matrix:
    if "entries" not in linear:
        return compacted(floats(linear["rows"]).reshape(-1, dim))
    places = [floats(linear[key]).astype(np.intp) for key in ("row_indices", "column_indices")]
    return compacted(csr_array((floats(linear["entries"]), places), (len(linear["lower"]), dim)))


def differences(stored: Record, present: Record) -> list[str]:
    """The parts in which the problems of two headers differ, however their rows are listed."""

    def described(first: Record) -> Record:
        problem = first["problem"]
        linear = problem["linear_constraints"]
        rows = plain(_from_rows(_to_rows(linear, len(problem["x0"]))))
        return problem | {"linear_constraints": (rows, linear["lower"], linear["upper"])}

    old = described(stored)
    new = described(present)
    keys = dict.fromkeys([*new, "input_constraints", "outer", "losses", "maximize"])
    return [key for key in keys if old.get(key) != new.get(key)]


def problem_of(first: Record) -> Problem:
    """The problem that a header describes."""
    stored = first["problem"]
    x0, bounds = floats(stored["x0"]), stored["bounds"]
    linear, limits = stored["linear_constraints"], stored["constraints"]
    polytope = Polytope(
        floats(bounds["lower"]),
        floats(bounds["upper"]),
        _to_rows(linear, len(x0)),
        floats(linear["lower"]),
        floats(linear["upper"]),
    )
    outputs = np.array(limits["outputs"], dtype=np.intp)
    constraints = OutputConstraints(outputs, floats(limits["lower"]), floats(limits["upper"]))
    sign = -1.0 if stored.get("maximize") else 1.0
    problem = Problem.of(x0, polytope, constraints.with_objective_times(sign))
    return replace(problem, num_losses=int(stored.get("losses", 0)), sign=sign)


def _from_outputs(outputs: Outputs) -> Record:
    return {"values": outputs.values, "jacobian": outputs.jacobian}


def from_evaluation(evaluation: Evaluation, index: int, problem: Problem) -> Record:
    """The record of evaluation number `index`."""
    x = evaluation.x
    outputs = evaluation.outputs
    record: Record = {"type": "failure", "index": index, "x": x, "reason": evaluation.reason}
    missing = []
    if outputs is not None:
        record = {"type": "evaluation", "index": index, "x": x, **_from_outputs(outputs)}
        if outputs.is_finite:  # Otherwise a NaN that was given would pass for one that was not.
            missing = np.flatnonzero(~outputs.has_gradient).tolist()
    if (entries := _outer_entries(evaluation, problem)) is not None:
        record["outer"] = _from_outputs(entries)
    optional = {"missing": missing, "companion": evaluation.companion}
    record |= {} if evaluation.asked is None else {"asked": evaluation.asked}
    return record | {key: value for key, value in optional.items() if value}


def _outer_entries(evaluation: Evaluation, problem: Problem) -> Outputs | None:
    """The entries of the problem's `outer` at an evaluation, up to the last constrained one."""
    if problem.outer is None or evaluation.composed is None:
        return None
    entries = evaluation.composed.unpacked().as_functions(np.arange(problem.fewest_entries))
    signs = np.append(problem.sign, np.ones(len(entries) - 1))
    return replace(
        entries, values=signs * entries.values, jacobian=signs[:, None] * entries.jacobian
    )


def has_other_entries(record: Record, evaluation: Evaluation, problem: Problem) -> bool:
    """Whether a record's evaluation was stored under another formula than the problem has."""
    entries = _outer_entries(evaluation, problem)
    if entries is None or "outer" not in record:
        return False
    return not np.allclose(
        floats(record["outer"]["values"]), entries.values, atol=0, equal_nan=True
    )


def to_outer_entries(record: Record) -> Evaluation | None:
    """The evaluation in a record, with the stored entries of `outer` as its outputs."""
    evaluation = to_evaluation(record)
    if evaluation is None or "outer" not in record:
        return evaluation and replace(evaluation, stored=None)
    values = floats(record["outer"]["values"])
    jacobian = floats(record["outer"]["jacobian"]).reshape(len(values), len(evaluation.x))
    missing = np.flatnonzero(np.isnan(jacobian).any(axis=1) & ("missing" in record))
    return replace(evaluation, stored=Outputs.of(values, jacobian, tuple(missing)))


def to_evaluation(record: Record) -> Evaluation | None:
    """The evaluation in a record, if it holds one."""
    companion = bool(record.get("companion"))
    asked = floats(record["asked"]).reshape(len(record["x"])) if "asked" in record else None
    if record["type"] == "failure":
        return Evaluation(floats(record["x"]), None, record["reason"], companion, asked)
    if record["type"] == "evaluation":
        values = floats(record["values"])
        table = np.column_stack([values, floats(record["jacobian"])])  # This checks the shapes.
        missing = tuple(range(len(table)).index(output) for output in record.get("missing", ()))
        outputs = _with_missing(table[:, 0].copy(), table[:, 1:].copy(), missing)
        return Evaluation(floats(record["x"]), outputs, companion=companion, asked=asked)
    return None


def _with_missing(values: Array, jacobian: Array, missing: tuple[int, ...]) -> Outputs:
    """Return outputs in whose `missing` rows a NaN is a derivative that is not known."""
    if not missing:
        return Outputs.of(values, jacobian)
    is_listed = np.isin(np.arange(len(values)), missing)[:, None]
    return Outputs.where_known(values, jacobian, ~(np.isnan(jacobian) & is_listed))


def from_batch(step: Array | None, companions: Array) -> Record:
    """The record of points that were handed out. Having no digest, release 0.1.0 skips it."""
    x = companions[0] if step is None else step
    return {"type": "step", "x": x, "new": step is not None, "companions": companions}


def to_batch(record: Record) -> tuple[Array | None, Array] | None:
    """The step, if it was a new one, and the companions in a record, if it holds a batch."""
    if record["type"] != "step" or "companions" not in record:
        return None
    x = floats(record["x"])
    companions = require_finite(floats(record["companions"]).reshape(-1, len(x)), "companions")
    return x if record["new"] else None, companions


def from_coarse(x: Array, outputs: Outputs | None) -> Record:
    """The record of a call of the coarse model. Having no digest, earlier releases skip it."""
    answer = None if outputs is None else _from_outputs(outputs)
    return {"type": "step", "x": x, "coarse": answer}


def to_coarse(record: Record) -> tuple[Array, Outputs | None] | None:
    """The point and the answer in a record, if it holds such a call."""
    if record["type"] != "step" or "coarse" not in record:
        return None
    x, answer = floats(record["x"]), record["coarse"]
    if answer is None:
        return x, None
    values = floats(answer["values"])
    return x, Outputs.of(values, floats(answer["jacobian"]).reshape(len(values), len(x)))


def from_inherited(data: Data) -> Record:
    """The record of what a run has taken from its `warm_start`. Earlier releases skip it too."""
    arrays = dict(zip(("x", "values", "jacobian"), data, strict=True))
    return {"type": "step", "x": data[0][-1], "earlier": arrays}


def to_inherited(record: Record) -> Data | None:
    """The points, values and Jacobians in such a record."""
    if record["type"] != "step" or "earlier" not in record:
        return None
    x, values, jacobians = (floats(record["earlier"][key]) for key in ("x", "values", "jacobian"))
    x = x.reshape(len(values), len(record["x"]))
    return x, values, jacobians.reshape(*values.shape, x.shape[1])


class Contents(NamedTuple):
    """A journal as read. `end` is the length in bytes of all but a torn last line."""

    header: Record | None
    records: list[Record]
    end: int


def decode(data: bytes, name: str) -> Contents:
    """Read and check a whole journal.

    Raises:
        JournalError: If it is no journal, is of a newer version, or is damaged but for a torn end.
    """
    if not (encoding := json.detect_encoding(data)).startswith("utf-8") and data.strip(b"\0"):
        raise JournalError(
            f"{name} is not a botorch_nlc journal in UTF-8: it looks like {encoding.upper()}. "
            "If an editor or a shell has converted it, convert it back."
        )
    position = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0
    first, records, end, count = None, [], position, 0
    last = len(data.rstrip())
    for number, line in enumerate(data[position:].splitlines(keepends=True), start=1):
        position += len(line)
        if not line.strip():
            continue
        if position >= last and _is_torn(line, first is None):
            break
        try:
            if first is None:
                first = _checked_header(line, name)
            else:
                records.append(record := json.loads(line.decode(), object_hook=_with_arrays))
                _shrink(record)
                count += _check(record, first, count)
        except JournalError:
            raise
        except (KeyError, TypeError, ValueError, IndexError) as error:
            where, advice = "in its header", "Mend it, or restore it from a copy."
            if first is not None:
                where, advice = f"at line {number}", _ADVICE
            raise JournalError(
                f"The journal {name} is damaged {where} ({_cause(error)}). {advice}"
            ) from None
        end = position
    return Contents(first, records, end)


def _is_torn(line: bytes, is_header: bool) -> bool:
    """Whether a last line was cut off as it was written. One that closes its braces was not."""
    opening = encode({"format": FORMAT})[:-2]
    ours = not is_header or opening.startswith(line.strip()[: len(opening)])
    bare = re.sub(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', b"", line)
    return ours and not 0 < bare.count(b"{") <= bare.count(b"}")


def _cause(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"it lacks the key {error}"
    if isinstance(error, UnicodeDecodeError):
        return f"byte {error.start + 1} is in another encoding than UTF-8"
    if isinstance(error, json.JSONDecodeError):
        near = error.doc[max(error.pos - 10, 0) : error.pos + 10].strip()
        return f"it is not JSON at column {error.pos + 1}, in {near!r}: {error.msg}"
    return str(error).rstrip(".")


def _with_arrays(fields: Record) -> Record:
    """Turn the long lists of floats in a JSON object into arrays."""

    def is_long(value: Any) -> bool:
        return (
            isinstance(value, list) and len(value) > _LONG_LIST and set(map(type, value)) == {float}
        )

    return {key: np.array(value) if is_long(value) else value for key, value in fields.items()}


def _shrink(record: Any) -> None:
    """Hold a large Jacobian as an array or a sparse matrix. Lists take 32 bytes an entry."""
    if isinstance(record, dict) and record.get("type") == "evaluation":
        jacobian = floats(record["jacobian"])
        packed = packed_jacobian(jacobian) if jacobian.ndim == 2 else None
        if jacobian.size > _LONG_LIST:
            record["jacobian"] = jacobian if packed is None else packed


def _checked_header(line: bytes, name: str) -> Record:
    if FORMAT.encode() not in line:
        raise JournalError(
            f"{name} is not a botorch_nlc journal: its first line does not have the format "
            f"{FORMAT!r}. Give another path."
        )
    record = json.loads(line.decode())
    if record["format"] != FORMAT:
        raise ValueError(f"its format is {record['format']!r}")
    if not isinstance(version := record["version"], int | float) or not version >= _PLAIN_VERSION:
        raise ValueError(
            f"its version must be a number from {_PLAIN_VERSION} to {max(_VERSIONS)}, without "
            f"quotes, not {version!r}"
        )
    if version not in _VERSIONS:
        raise JournalError(
            f"The journal {name} has format version {version!r}, and this release reads up to "
            f"version {max(_VERSIONS)}. Upgrade botorch_nlc to read a newer journal."
        )
    has_outer = bool(record["problem"].get("outer"))
    if version <= _OUTER_VERSION and (version == _OUTER_VERSION) != has_outer:
        raise ValueError(f"version {_OUTER_VERSION} and problem.outer must go together")
    require_finite(floats(record["problem"]["x0"]), "x0")
    for part in ("bounds", "linear_constraints", "constraints"):
        for key, value in record["problem"][part].items():
            if np.isnan(floats(value)).any():
                raise ValueError(f"{key!r} of its {part} holds NaN or null")
    problem_of(record)
    limits = record["problem"]["constraints"]
    limits["outputs"], record["layout"] = whole(limits["outputs"]), whole(record.get("layout"))
    return record


def _check(record: Any, first: Record, count: int) -> bool:
    """Raise if a record is malformed; return whether it is an evaluation."""
    if not isinstance(record, dict):
        raise ValueError("it is not a JSON object")
    if record["type"] not in ("evaluation", "failure", "probe", "step"):
        raise ValueError(f"its type is {record['type']!r}")
    dim = len(first["problem"]["x0"])
    x = floats(record["x"])
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise ValueError(f"x is not {dim} finite numbers")
    if record["type"] == "probe":
        floats(record["values"])
    to_batch(record)
    to_coarse(record)
    to_inherited(record)
    evaluation = to_evaluation(record)
    if evaluation is None:
        return False
    if record["index"] != count:
        raise ValueError(f"evaluation {record['index']} stands where {count} belongs")
    if (outputs := evaluation.outputs) is not None and not evaluation.failed:
        fewest = max(first["problem"]["constraints"]["outputs"], default=0) + 1
        counted = outputs
        if first["problem"].get("outer") and (entries := to_outer_entries(record)):
            counted = entries.outputs or Outputs.zeros(fewest, dim)
        if len(counted) < fewest or outputs.jacobian.shape[1] != dim:
            raise ValueError("values or jacobian have the wrong shape")
    return True
