"""The tensors that a `GradientGP` is conditioned on, checked and stacked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.models.transforms.input import InputTransform, Normalize
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.gp.likelihood import Observations


def _double(value: object, name: str) -> Tensor:
    if not isinstance(value, Tensor) or value.is_complex():
        raise InputDataError(f"{name} must be a real tensor, got {type(value).__name__}.")
    return value.double()


def _by_gradient(value: Tensor, name: str, Y: Tensor, dim: int) -> Tensor:
    """Check a `batch x n x m x d` tensor, which may lack its `m` axis where `m = 1`."""
    value = _double(value, name)
    n, m = Y.shape[-2:]
    if m == 1 and value.shape[-3:] != (n, m, dim) and value.shape[-2:] == (n, dim):
        value = value.unsqueeze(-2)
    if value.shape[-3:] != (n, m, dim):
        raise BotorchTensorDimensionError(
            f"{name} must have shape n x m x d = {n} x {m} x {dim}, got {tuple(value.shape)}."
        )
    return value


def _join(values: Tensor, gradients: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(values.shape, gradients.shape[:-1])
    return torch.cat([values.expand(batch).unsqueeze(-1), gradients.expand(*batch, -1)], -1)


@dataclass(frozen=True)
class TrainingData:
    """Points `X`, `batch x n x d`, with `Y` and its known `noise`, `batch x n x m x (d + 1)`.

    The last axis holds a value and then its gradient. NaN in `Y` is missing.
    """

    X: Tensor
    Y: Tensor
    noise: Tensor

    @classmethod
    def parse(
        cls,
        X: Tensor,
        Y: Tensor,
        dY: Tensor | None,
        Yvar: Tensor | None,
        dYvar: Tensor | None,
        prefix: str = "",
    ) -> TrainingData:
        """Check the arguments, whose names in errors start with `prefix`."""
        X, Y = _double(X, f"{prefix}X"), _double(Y, f"{prefix}Y")
        if X.dim() < 2 or Y.dim() < 2 or X.shape[-2] != Y.shape[-2]:
            raise BotorchTensorDimensionError(
                f"{prefix}X and {prefix}Y must have shapes n x d and n x m, "
                f"got {tuple(X.shape)} and {tuple(Y.shape)}."
            )
        dim = X.shape[-1]
        shape = (*Y.shape[-2:], dim)
        dY = Y.new_full(shape, torch.nan) if dY is None else _by_gradient(dY, f"{prefix}dY", Y, dim)
        Yvar = Y.new_zeros(shape[:2]) if Yvar is None else _double(Yvar, f"{prefix}Yvar")
        if Yvar.shape[-2:] != shape[:2]:
            raise BotorchTensorDimensionError(
                f"{prefix}Yvar must have the shape of {prefix}Y, {shape[:2]}, "
                f"got {tuple(Yvar.shape)}."
            )
        if dYvar is None:
            dYvar = Y.new_zeros(shape)
        dYvar = _by_gradient(dYvar, f"{prefix}dYvar", Y, dim)
        if dYvar.isnan().any():
            dYvar = torch.where(dY.isnan(), 0.0, dYvar)
        for name, bad, cause in (
            ("X", ~X.isfinite(), "finite"),
            ("Y", ~Y.isfinite(), "finite"),
            ("dY", dY.isinf(), "finite, or NaN where it is missing"),
            ("Yvar", ~Yvar.isfinite() | (Yvar < 0), "finite and not negative"),
            ("dYvar", ~dYvar.isfinite() | (dYvar < 0), "finite and not negative"),
        ):
            if bad.any():
                where = bad.nonzero()[0].tolist()
                raise InputDataError(f"{prefix}{name} must be {cause}, but entry {where} is not.")
        return cls(X.clone(), _join(Y, dY), _join(Yvar, dYvar))

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape that the three tensors broadcast to."""
        return torch.broadcast_shapes(self.X.shape[:-2], self.Y.shape[:-3], self.noise.shape[:-3])

    def followed_by(self, other: TrainingData) -> TrainingData:
        """Both sets of points together."""
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)

        def join(first: Tensor, second: Tensor, axes: int) -> Tensor:
            return torch.cat([t.expand(*batch, *t.shape[-axes:]) for t in (first, second)], -axes)

        return TrainingData(
            join(self.X, other.X, 2), join(self.Y, other.Y, 3), join(self.noise, other.noise, 3)
        )

    def outputs(self, index: list[int]) -> TrainingData:
        """The data of some outputs."""
        return TrainingData(self.X, self.Y[..., index, :], self.noise[..., index, :])

    def observations(self, output: int) -> Observations:
        """The unbatched data of one output."""
        x, y, noise = (
            t.detach().cpu().numpy() for t in (self.X, self.Y[:, output], self.noise[:, output])
        )
        return Observations(x, y, noise if noise.any() else None)

    def mean_noise(self) -> Tensor:
        """The average known noise, `m x (d + 1)`, which is assumed for new observations."""
        return torch.where(self.Y.isnan(), torch.nan, self.noise).nanmean(-3).nan_to_num()


def length_units(
    X: Tensor, input_transform: InputTransform | None, outcome_transform: OutcomeTransform | None
) -> Array:
    """A typical length of each variable: the range of `X`, or that of a `Normalize`.

    The posterior is equivariant under affine maps of inputs and outputs, so this is all that
    `Normalize` changes, and `Standardize` changes nothing. Data stay in the user's units.
    """
    for name, given, supported in (
        ("input_transform", input_transform, Normalize),
        ("outcome_transform", outcome_transform, Standardize),
    ):
        if given is not None and (type(given) is not supported or getattr(given, "reverse", False)):
            raise UnsupportedError(
                f"GradientGP supports only a plain {supported.__name__} as {name}, not this "
                f"{type(given).__name__}. Transform the data and their gradients yourself."
            )
    unit = np.ptp(X.detach().cpu().numpy(), axis=0)
    if isinstance(input_transform, Normalize):
        if input_transform._d != len(unit):
            raise BotorchTensorDimensionError(
                f"input_transform is for {input_transform._d} variables, not {len(unit)}."
            )
        if not input_transform.learn_bounds:
            index = getattr(input_transform, "indices", torch.arange(len(unit))).tolist()
            unit[index] = input_transform.coefficient.detach().cpu().numpy().ravel()
    return np.where(unit > 0, unit, unit.max() or 1.0)
