"""The user's own formula: a function of tensors, differentiated by autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_nlc._arrays import Array, autograd_jacobian
from botorch_nlc.errors import EvaluationError, calling
from botorch_nlc.formulas.base import Formula, Partials
from botorch_nlc.linalg.differences import probed_hessian
from botorch_nlc.linalg.hessian import Dense, Hessian
from botorch_nlc.linalg.products import MANY_VARIABLES

Outer: TypeAlias = Callable[[Tensor, Tensor], Any]

# With this many variables for each output, a few products are quicker than the whole Hessian.
_VARIABLES_OVER_OUTPUTS = 10


class AutogradFormula(Formula):
    """`outer(y, x)`, which takes two float64 tensors, and returns a tensor or a list of them.

    It must return at least `fewest` entries.
    """

    def __init__(self, outer: Outer, fewest: int = 1) -> None:
        if not callable(outer):
            raise TypeError(f"outer must be a function outer(y, x) of tensors, got {outer!r:.80}.")
        self._outer = outer
        self._fewest = fewest
        self._size: int | None = None

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        """Return the `p` entries, which are NaN if it raises an `EvaluationError`."""
        with calling("outer"):
            try:
                answer = self._outer(y, x)
            except EvaluationError:
                return (y.sum() + x.sum()) * torch.full((self._size or self._fewest,), torch.nan)
            entries = _as_vector(answer)
            if len(entries) < self._fewest:
                raise ValueError(
                    f"outer must return at least {self._fewest} entries, the objective and then "
                    f"those that constraints refers to, got {len(entries)}."
                )
            if self._size not in (None, len(entries)):
                raise ValueError(f"outer returned {self._size} entries, and then {len(entries)}.")
        self._size = len(entries)
        return entries

    def _traced(self, y: Tensor, x: Tensor) -> Tensor:
        entries = self(y, x)
        if not entries.requires_grad:
            with calling("outer"):
                raise TypeError(
                    "outer has no gradient: what it returns is not computed from y or x by torch. "
                    "Use no NumPy, float(), .item() or .detach() in it, and join its entries with "
                    "torch.stack, not torch.tensor."
                )
        return entries

    def partials(self, y: Array, x: Array) -> Partials:
        with torch.inference_mode(False), torch.enable_grad():
            arguments = (torch.tensor(y, requires_grad=True), torch.tensor(x, requires_grad=True))
            entries = self._traced(*arguments)
            by_outputs, by_x = _jacobians(entries, arguments)
        return Partials(entries.detach().numpy(), by_outputs, by_x)

    def curvature(self, y: Array, x: Array, jacobian: Array, weights: Array) -> Hessian | None:
        with torch.inference_mode(False), torch.enable_grad():
            step = torch.zeros(len(x), dtype=torch.double, requires_grad=True)
            linear_outputs = torch.tensor(y) + torch.tensor(jacobian) @ step
            entries = self._traced(linear_outputs, torch.tensor(x) + step)
            total = entries[: len(weights)] @ torch.tensor(weights)
            (gradient,) = torch.autograd.grad(total, step, create_graph=True)
            if not gradient.requires_grad:
                return None

            def times(vector: Array) -> Array:
                (product,) = _jacobians((gradient @ torch.tensor(vector))[None], (step,))
                return np.nan_to_num(product[0], posinf=0.0, neginf=0.0)

            if len(x) > max(MANY_VARIABLES, _VARIABLES_OVER_OUTPUTS * len(y)):
                return probed_hessian(times, jacobian)
            (matrix,) = _jacobians(gradient, (step,))
        return Dense(np.nan_to_num((matrix + matrix.T) / 2, posinf=0.0, neginf=0.0))


def _as_vector(answer: Any) -> Tensor:
    """Check what `outer` has returned, and join it into one vector."""
    parts = answer if isinstance(answer, list | tuple) else [answer]
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(
            f"outer must return a tensor computed from y and x, or a list of them, got "
            f"{answer!r:.80}."
        )
    for part in parts:
        if sum(length != 1 for length in part.shape) > 1 or not part.is_floating_point():
            raise ValueError(
                "outer must return a vector of floats, the objective first, got a tensor of "
                f"{part.dtype} with shape {tuple(part.shape)}."
            )
    return torch.cat([part.reshape(-1) for part in parts]).double()


def _jacobians(entries: Tensor, arguments: tuple[Tensor, ...]) -> list[Array]:
    """Return the Jacobian of a vector by each argument."""
    seeds = torch.eye(len(entries), dtype=torch.double)
    options = {"retain_graph": True, "allow_unused": True}
    try:
        found: Any = torch.autograd.grad(
            entries, arguments, seeds, is_grads_batched=True, **options
        )
    except RuntimeError:  # Not every operation can be batched.
        found = [autograd_jacobian(entries, argument, "outer") for argument in arguments]
    return [
        np.zeros((len(entries), len(argument))) if jacobian is None else jacobian.numpy()
        for jacobian, argument in zip(found, arguments, strict=True)
    ]
