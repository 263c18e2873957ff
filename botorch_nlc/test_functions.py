"""The three problems of Marchildon and Zingg (2025), in any dimension, with gradients."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from botorch.test_functions.synthetic import ConstrainedSyntheticTestFunction
from torch import Tensor

from botorch_nlc._arrays import Array, as_vector, require_integer

__all__ = ["ConstrainedProduct", "ConstrainedQuadratic", "ConstrainedRosenbrock"]


class _PaperProblem(ConstrainedSyntheticTestFunction):
    """A problem whose minimum is zero, with one constraint, `output 1 <= 0` or `= 0`.

    Attributes:
        constraints: The limits on output 1, as the acquisition functions take them.
    """

    num_constraints = 1
    _optimal_value = 0.0
    _range = (-10.0, 10.0)
    _equality = False

    def __init__(
        self,
        dim: int = 2,
        *,
        noise_std: float | None = None,
        constraint_noise_std: float | None = None,
        negate: bool = False,
    ) -> None:
        self.dim = require_integer(dim, "dim", 2)
        self.continuous_inds = list(range(self.dim))
        self._bounds = [self._range] * self.dim
        self._optimizers = [tuple(x.tolist()) for x in self._solutions()]
        self.constraints = {1: (0.0 if self._equality else None, 0.0)}
        super().__init__(
            noise_std=noise_std, constraint_noise_std=constraint_noise_std, negate=negate
        )

    @abstractmethod
    def _solutions(self) -> list[Array]: ...

    @abstractmethod
    def _objective(self, X: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _constraint(self, X: Tensor) -> tuple[Tensor, Tensor]: ...

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._objective(X)[0]

    def _evaluate_slack_true(self, X: Tensor) -> Tensor:
        value = self._constraint(X)[0].unsqueeze(-1)
        return -value.abs() if self._equality else -value

    def evaluate_with_gradients(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Noise-free objective and constraint, `batch x 2`, and gradients, `batch x 2 x d`."""
        if X.shape[-1] != self.dim:
            raise ValueError(f"X must have {self.dim} columns, got shape {tuple(X.shape)}.")
        (f, df), (c, dc), sign = self._objective(X), self._constraint(X), 1 - 2 * self.negate
        return torch.stack([sign * f, c], -1), torch.stack([sign * df, dc], -2)

    def simulate(self, x: Any) -> tuple[Array, Array]:
        """The same at one point, as arrays, for `LocalOptimizer.run`."""
        values, jacobian = self.evaluate_with_gradients(torch.tensor(as_vector(x, "x", self.dim)))
        return values.numpy(), jacobian.numpy()


class ConstrainedQuadratic(_PaperProblem):
    """`x' A x - 4 lambda_min(A)` on `[-10, 10]^d` with `4 - |x|^2 <= 0`.

    `A_ij = exp(-(i - j)^2 / 2) / 10`. The solutions are +-2 times its least eigenvector.
    """

    def _solutions(self) -> list[Array]:
        index = np.arange(self.dim)
        self._matrix = 0.1 * np.exp(-0.5 * (index[:, None] - index) ** 2)
        values, vectors = np.linalg.eigh(self._matrix)
        self._shift = 4 * float(values[0])
        return [2 * vectors[:, 0], -2 * vectors[:, 0]]

    def _objective(self, X: Tensor) -> tuple[Tensor, Tensor]:
        product = X @ X.new_tensor(self._matrix)
        return (X * product).sum(-1) - self._shift, 2 * product

    def _constraint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return 4 - X.square().sum(-1), -2 * X


class ConstrainedProduct(_PaperProblem):
    """`1 - d^(d/2) prod(x)` on `[0, 1]^d` with `|x|^2 - 1 = 0`.

    BoTorch knows only inequalities, so `evaluate_slack` gives minus the absolute violation.
    """

    _range = (0.0, 1.0)
    _equality = True

    def _solutions(self) -> list[Array]:
        return [np.full(self.dim, self.dim**-0.5)]

    def _objective(self, X: Tensor) -> tuple[Tensor, Tensor]:
        factors, one = X * self.dim**0.5, torch.ones_like(X[..., :1])
        before = torch.cat([one, factors[..., :-1]], -1).cumprod(-1)
        after = torch.cat([factors[..., 1:], one], -1).flip(-1).cumprod(-1).flip(-1)
        return 1 - factors.prod(-1), -(self.dim**0.5) * before * after

    def _constraint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return X.square().sum(-1) - 1, 2 * X


class ConstrainedRosenbrock(_PaperProblem):
    """Rosenbrock's function with `a = 100` on `[-10, 10]^d` with `|x|^2 - d <= 0`.

    From `d = 4` there is a second local minimum, with a value near 3.9.
    """

    def _solutions(self) -> list[Array]:
        return [np.ones(self.dim)]

    def _objective(self, X: Tensor) -> tuple[Tensor, Tensor]:
        head, pad = X[..., :-1], torch.nn.functional.pad
        valley = X[..., 1:] - head**2
        gradient = pad(-400 * valley * head - 2 * (1 - head), (0, 1)) + pad(200 * valley, (1, 0))
        return (100 * valley**2 + (1 - head) ** 2).sum(-1), gradient

    def _constraint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return X.square().sum(-1) - self.dim, 2 * X
