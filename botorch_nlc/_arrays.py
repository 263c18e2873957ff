"""Conversion and checking of the arrays and numbers that callers pass in."""

from __future__ import annotations

import os
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
# Floors that keep a division finite: for any divisor, and for one that is squared afterwards.
TINY = 1e-300
SQRT_TINY = TINY**0.5
# A shorter step counts as none. A curvature divides by its square, and may be squared in turn.
LEAST_STEP = TINY**0.25
# The relative error of a sum of products, such as a gradient of the Lagrangian.
SUM_ROUNDING = 16 * EPS
# The relative error that a simulation's values are taken to have, after many such sums.
VALUE_ROUNDING = 1e3 * EPS

_TOO_LARGE = "This method holds the gradients of its outputs densely; use IPOPT or the like."


def require_memory(entries: int, what: str, advice: str = _TOO_LARGE) -> None:
    """Refuse `entries` floats that would not fit in physical memory, before they are allocated."""
    needed = 8 * entries
    if needed < 2**28:
        return
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # The size is not known, as on Windows.
        return
    if 0 < memory < needed:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.0f} GiB of memory, and this machine has "
            f"{memory / 2**30:.0f} GiB. {advice}"
        )


def normalized(rows: Array) -> Array:
    """Return a vector, or each row, over its length. One of zeros stays as it is."""
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), TINY))


def row_norms(rows: Array) -> Array:
    """The length of each row, with no copy of the matrix."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def as_array(value: Any, name: str) -> Array:
    """Copy a number, sequence, tensor or sparse matrix into a float64 array."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    elif issparse(value):
        require_memory(4 * int(np.prod(value.shape)), f"{name}, stored densely,")
        value = value.toarray()
    elif isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        value = [as_array(v, name) for v in value]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "b":
        raise TypeError(
            f"{name} is Boolean, but must be a number that varies smoothly with x: "
            "write `limit - g(x)`, not `g(x) <= limit`."
        )
    # An expectation value, say, has the type complex, and an imaginary part that is only rounding.
    if array.dtype.kind == "c" and not np.abs(array.imag).max(initial=0.0) > _rounding_of(array):
        array = np.where(np.isnan(array), np.nan, array.real)
    if array.dtype.kind not in "iuf" and not (
        array.dtype.kind == "O" and all(isinstance(v, Real) for v in array.flat)
    ):
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}.")
    return np.array(array, dtype=np.float64)


def _rounding_of(array: NDArray[Any]) -> float:
    """Return the rounding of sums that have given these numbers, from terms of at least one."""
    size = np.abs(array.real[np.isfinite(array)]).max(initial=1.0)
    return float(VALUE_ROUNDING / EPS * np.finfo(array.dtype).eps * size)


def as_vector(value: Any, name: str, size: int | None = None) -> Array:
    """Convert a scalar, row or column to a vector, of `size` entries if that is given."""
    array = as_array(value, name)
    if sum(n != 1 for n in array.shape) > 1 or (size is not None and array.size != size):
        expected = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}.")
    return array.ravel()


def as_matrix(value: Any, name: str, rows: int, columns: int) -> Array:
    """Convert to `rows x columns`; a single row or column may come as any vector."""
    array = as_array(value, name)
    if array.squeeze().shape != tuple(n for n in (rows, columns) if n != 1):
        raise ValueError(f"{name} must have shape ({rows}, {columns}), got {array.shape}.")
    return array.reshape(rows, columns)


def as_scales(value: Any, size: int | None = None) -> Array:
    """Read an `x_scale`: one positive number, or one for each of `size` variables."""
    scales = as_vector(value, "x_scale")
    size = len(scales) if size is None else size
    if len(scales) not in (1, size) or not (np.isfinite(scales) & (scales > 0)).all():
        raise ValueError(f"x_scale must be one or {size} positive numbers, got {value!r}.")
    return scales * np.ones(size)


def autograd_jacobian(answer: Any, point: torch.Tensor, name: str) -> torch.Tensor:
    """The gradient of each entry of what a user's function has returned at `point`."""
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
    return torch.stack(rows).detach()  # In torch 2.4, the zeros of an unused point require grad.


def require_finite(array: Array, name: str) -> Array:
    """Return `array`, or name its first entry that is NaN or infinite."""
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but {name}{where} is {array[tuple(where)]}.")
    return array


def require_integer(value: Any, name: str, least: int) -> int:
    """Return `value` as an int; whole floats such as 1e3 pass."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be an integer >= {least}, got {value!r}.")
    return int(value)


def require_number(value: Any, name: str, above: float = 0.0, *, or_equal: bool = False) -> float:
    """Return `value` as a finite float greater than `above`."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not np.isfinite(number) or number < above or (number == above and not or_equal):
        sign = ">=" if or_equal else ">"
        raise ValueError(f"{name} must be a finite number {sign} {above:g}, got {value!r}.")
    return number
