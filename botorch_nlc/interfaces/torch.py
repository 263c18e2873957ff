"""A function of a tensor as a simulation, with its gradients by autograd."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions.base import BaseTestProblem, ConstrainedBaseTestProblem
from torch import Tensor

from botorch_nlc._arrays import Array, as_array


def from_torch(module: Callable[[Tensor], Any]) -> Callable[[Any], tuple[Array, Any]]:
    """Turn a function of a tensor into a `simulate` for `LocalOptimizer.run`.

    Each point costs one forward pass, and one backward pass for each output whose gradient the run
    wants. The module's parameters, their gradients and its training mode are left as they are.

    Args:
        module: A function or a `torch.nn.Module`. It takes the `d` variables, and returns the
            objective and then the constrained outputs: as one tensor, or as a list of tensors.
            It gets the dtype and the device of its own parameters; a plain function gets float64,
            or float32 if it refuses that. A module that needs a batch gets a batch of one.
            The outputs of a BoTorch test problem are its value and then its slacks, which are
            feasible from zero up.

    Example:
        >>> problem = ConstrainedHartmann(negate=True)
        >>> optimizer = LocalOptimizer(
        ...     x0, bounds=problem.bounds, constraints={1: (0, None)}, maximize=True
        ... )
        >>> result = optimizer.run(from_torch(problem))
    """
    if not callable(module):
        raise TypeError(f"module must be a function of a tensor, got {module!r:.80}.")
    return _TorchSimulation(module)


class _TorchSimulation:
    """It can be sent to a worker if its module can."""

    def __init__(self, module: Callable[[Tensor], Any]) -> None:
        self._module = module
        self._is_module = isinstance(module, torch.nn.Module)
        self._dtype = torch.double
        self._is_batched = isinstance(module, BaseTestProblem)
        self._has_answered = False

    def __call__(self, x: Any) -> tuple[Array, Callable[[list[int]], Array]]:
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.tensor(as_array(x, "x"), requires_grad=True)
            values = _joined(self._answer(point))
            return as_array(values, "The answer of module"), partial(_rows, values.unbind(), point)

    def _answer(self, point: Tensor) -> Any:
        """Call the module. Until it has answered once, its refusal may call for another form."""
        try:
            answer = self._forward(point)
        except (RuntimeError, ValueError, IndexError) as error:
            before = (self._dtype, self._is_batched)
            if self._has_answered or not self._adapt_to(error):
                raise
            try:
                answer = self._forward(point)
            except Exception:
                self._dtype, self._is_batched = before
                raise error from None
        self._has_answered = True
        return answer

    def _adapt_to(self, error: Exception) -> bool:
        """Change the form of the argument, and return whether there was one left to try."""
        if any(word in str(error).lower() for word in ("dtype", "double")):
            is_new = self._dtype != torch.float32
            self._dtype = torch.float32
            return is_new
        is_new = self._is_module and not self._is_batched
        self._is_batched |= is_new
        return is_new

    def _forward(self, point: Tensor) -> Any:
        module = self._module
        own: list[Tensor] = []
        if isinstance(module, torch.nn.Module):
            own = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
        X = point.to(own[0]) if own else point.to(self._dtype)
        X = X[None] if self._is_batched else X
        if isinstance(module, ConstrainedBaseTestProblem):
            return module(X), module.evaluate_slack(X)
        return module(X)


def _joined(answer: Any) -> Tensor:
    """Return the outputs as one vector."""
    parts = answer if isinstance(answer, list | tuple) else [answer]
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(f"module must return a tensor or a list of them, got {answer!r:.80}.")
    values = torch.cat([part.reshape(-1).cpu().double() for part in parts])
    if not values.requires_grad and values.isfinite().all():
        raise TypeError(
            "module has no gradient: what it returns is not computed from x by torch. Use no "
            "NumPy, .item(), .detach() or no_grad in it."
        )
    return values


def _rows(values: tuple[Tensor, ...], point: Tensor, outputs: list[int]) -> Array:
    """Return the gradients of some outputs, by one backward pass for each."""
    options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
    with torch.inference_mode(False):
        rows = [torch.autograd.grad(values[i], point, **options)[0].numpy() for i in outputs]
    return np.reshape(rows, (len(outputs), len(point)))
