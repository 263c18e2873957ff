"""What a BoTorch model can answer once it has a `OutputPosterior` about each of its outputs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_nlc._arrays import Array, Indices
from botorch_nlc.gp.posterior import Process
from botorch_nlc.models.posterior import (
    OutputPosterior,
    ProcessPosterior,
    Query,
    independent_posterior,
    joint_posterior,
)
from botorch_nlc.models.surrogate import ClosedFormSurrogate, Surrogate, input_like, surrogate_of


class GradientModel(Model):
    """Independent GPs over the values and gradients of `num_outputs` functions."""

    _supports_cache_root = False
    _dim: int

    @abstractmethod
    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        """The posterior of one output, on the device of `like`."""

    def output_posteriors(self, outputs: Sequence[int], like: Tensor) -> list[OutputPosterior]:
        """Those of several outputs."""
        return [self.output_posterior(i, like) for i in outputs]

    @abstractmethod
    def usual_noise(self) -> Tensor:
        """The `m` noise variances that are assumed for new values."""

    def _query(self, X: Tensor, gradients: bool) -> Query:
        if X.dim() < 2 or X.shape[-1] != self._dim:
            raise BotorchTensorDimensionError(
                f"X must have shape batch x q x {self._dim}, got {tuple(X.shape)}."
            )
        return Query(X.double(), gradients)

    def _outputs(self, indices: Sequence[int] | None, name: str) -> list[int]:
        m = self.num_outputs
        if indices is not None and not all(-m <= i < m for i in indices):
            raise IndexError(f"{name} is {indices}, but the model has {m} outputs.")
        return list(range(m)) if indices is None else [int(i) % m for i in indices]

    def moments(self, query: Query, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The `batch x outputs x entries` means of a query, and their covariance matrices."""
        output_posteriors = self.output_posteriors(outputs, query.X)
        means = torch.broadcast_tensors(*(b.mean(query) for b in output_posteriors))
        covariances = torch.broadcast_tensors(
            *(b.covariance(query, query) for b in output_posteriors)
        )
        return torch.stack(means, -2), torch.stack(covariances, -3)

    def mean_jacobian(self, X: Tensor) -> Tensor:
        """The `batch x q x m x d` Jacobians of the means."""
        query = self._query(X, gradients=True)
        means = [b.mean(query) for b in self.output_posteriors(range(self.num_outputs), query.X)]
        return torch.stack([m.unflatten(-1, (X.shape[-2], -1))[..., 1:] for m in means], -2)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The posterior of the values at `batch x q x d` points, in float64.

        Args:
            X: The points.
            output_indices: The outputs wanted; all by default.
            observation_noise: True adds the average noise of the training values. A tensor,
                `batch x q x m`, adds those variances.
            posterior_transform: Applied to the result.
        """
        outputs = self._outputs(output_indices, "output_indices")
        means, covariances = self.moments(self._query(X, gradients=False), outputs)
        if observation_noise is True:
            observation_noise = self.usual_noise()[None, outputs].to(means)
        if isinstance(observation_noise, Tensor):
            if observation_noise.shape[-1] not in (1, len(outputs)):
                observation_noise = observation_noise[..., outputs]
            noise = observation_noise + means.new_zeros(X.shape[-2], len(outputs))
            covariances = covariances + torch.diag_embed(noise.mT)
        posterior = independent_posterior(means, covariances)
        if posterior_transform is None:
            return posterior
        if isinstance(posterior_transform, torch.nn.Module) and any(
            t.is_floating_point() and t.dtype != torch.double for t in posterior_transform.buffers()
        ):
            posterior_transform = copy.deepcopy(posterior_transform).double()
        return posterior_transform(posterior=posterior, X=X)

    def gradient_posterior(self, X: Tensor, *, output_index: int = 0) -> GPyTorchPosterior:
        """The joint posterior of one output's gradients, `batch x q x d`, in the data's units."""
        outputs = self._outputs([output_index], "output_index")
        means, covariances = self.moments(self._query(X, gradients=True), outputs)
        kept = torch.arange(means.shape[-1], device=X.device) % (X.shape[-1] + 1) > 0
        covariance = covariances[..., 0, kept, :][..., kept]
        return joint_posterior(means[..., 0, kept], covariance, X.shape[-1])


class ProcessModel(GradientModel):
    """One `Process` for each output, with nothing left to train. It costs nothing to build.

    Args:
        processes: They may each be conditioned on only some of the points.
        x: All `n x d` points.
    """

    def __init__(self, processes: Sequence[Process], x: Array) -> None:
        super().__init__()
        self.processes, self.train_inputs = list(processes), (torch.tensor(x),)
        self._num_outputs, self._dim = len(processes), x.shape[1]

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        return ProcessPosterior(self.processes[output], like)

    def usual_noise(self) -> Tensor:
        rows = [
            p.hyper.noise[0] + (0.0 if p.data.noise is None else p.data.noise[:, 0].mean())
            for p in self.processes
        ]
        return torch.tensor(rows, dtype=torch.double)

    def surrogate(self, center: Array) -> ClosedFormSurrogate:
        """The closed forms for the inner optimizer."""
        return ClosedFormSurrogate(self.processes, center)


@dataclass(frozen=True)
class Units:
    """How the outer variables `x` and outputs relate to those of an inner model.

    The inner point is `origin`, plus `factor * (x - center)[taken]` at the entries `into`. The
    outer outputs are `shift + gain * (inner[outputs] - offset)`.
    """

    center: Array
    origin: Array
    taken: Indices
    into: Indices
    factor: Array
    outputs: Indices
    offset: Array
    gain: Array
    shift: Array

    @property
    def keeps_variables(self) -> bool:
        """Whether the inner variables are just the outer ones, scaled."""
        return len(self.into) == len(self.origin) == len(self.center)

    def inner_step(self, steps: Array) -> Array:
        """Outer steps, along the last axis, as inner ones."""
        inner = np.zeros((*steps.shape[:-1], len(self.origin)))
        inner[..., self.into] = steps[..., self.taken] * self.factor
        return inner

    def inner(self, x: Array) -> Array:
        """Outer points as inner ones."""
        return self.origin + self.inner_step(x - self.center)

    def outer_slopes(self, slopes: Array) -> Array:
        """Inner gradients, along the last axis, as outer ones."""
        if self.keeps_variables:
            return slopes * self.factor
        outer = np.zeros((*slopes.shape[:-1], len(self.center)))
        outer[..., self.taken] = slopes[..., self.into] * self.factor
        return outer


class _RescaledSurrogate(Surrogate):
    def __init__(self, inner: Surrogate, units: Units, count: int) -> None:
        self._inner, self._units, self._count = inner, units, count
        self.has_hessian = inner.has_hessian
        self._whole = np.array_equal(units.outputs, np.arange(count))

    def _outer(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        units = self._units
        slopes = units.outer_slopes(jacobian if self._whole else jacobian[units.outputs])
        slopes *= units.gain[:, None]
        return values[units.outputs] * units.gain, slopes

    def _spread(self, weights: Array) -> Array:
        """Weights of the outer outputs, along the first axis, as weights of the inner ones."""
        inner = np.zeros((self._count, *weights.shape[1:]))
        inner[self._units.outputs] = (weights.T * self._units.gain).T
        return inner

    def _means(self, x: Array) -> tuple[Array, Array]:
        units = self._units
        changes, jacobian = self._outer(
            *self._inner.changes(units.origin, units.inner_step(x - units.center))
        )
        first = self._inner.values(units.origin)[units.outputs]
        return units.shift + (units.gain * (first - units.offset) + changes), jacobian

    def changes(self, x: Array, step: Array) -> tuple[Array, Array]:
        return self._outer(*self._inner.changes(self._units.inner(x), self._units.inner_step(step)))

    def hessian(self, x: Array, weights: Array, unit: Array | float = 1.0) -> Array:
        units = self._units
        scale = units.inner_step(unit * np.ones(len(x)))
        inner = self._inner.hessian(units.inner(x), self._spread(weights), scale)
        if units.keeps_variables:
            return inner
        outer = np.zeros((len(x), len(x)))
        outer[np.ix_(units.taken, units.taken)] = inner[np.ix_(units.into, units.into)]
        return outer

    def hessian_product(self, x: Array, vectors: Array) -> Array:
        inner = self._spread(self._units.inner_step(vectors))
        return self._units.outer_slopes(self._inner.hessian_product(self._units.inner(x), inner))

    def variances(self, x: Array, outputs: Indices) -> tuple[Array, Array]:
        units, square = self._units, self._units.gain[outputs] ** 2
        values, jacobian = self._inner.variances(units.inner(x), units.outputs[outputs])
        return square * values, square[:, None] * units.outer_slopes(jacobian)

    def prior_variance(self, output: int) -> float:
        inner = self._inner.prior_variance(int(self._units.outputs[output]))
        return float(self._units.gain[output] ** 2 * inner)


class _RescaledBelief(OutputPosterior):
    def __init__(self, inner: OutputPosterior, units: Units, output: int, like: Tensor) -> None:
        self._inner, self._units, self._output, self._tensor = inner, units, output, like.new_tensor
        self._map = self._tensor(units.inner_step(np.eye(len(units.center))))

    def _query(self, query: Query) -> Query:
        steps = query.X - self._tensor(self._units.center)
        return Query(self._tensor(self._units.origin) + steps @ self._map, query.gradients)

    def _widen(self, rows: Tensor, query: Query) -> Tensor:
        """Apply the gain, and the chain rule to the gradients along the last axis."""
        if query.gradients:
            blocks = rows.unflatten(-1, (query.X.shape[-2], -1))
            rows = torch.cat([blocks[..., :1], blocks[..., 1:] @ self._map.mT], -1).flatten(-2)
        return rows * self._units.gain[self._output]

    def mean(self, query: Query) -> Tensor:
        units, i = self._units, self._output
        mean = self._widen(self._inner.mean(self._query(query)), query)
        is_value = torch.arange(mean.shape[-1]) % (mean.shape[-1] // query.X.shape[-2]) == 0
        return mean + is_value.to(mean) * (units.shift[i] - units.gain[i] * units.offset[i])

    def covariance(self, left: Query, right: Query) -> Tensor:
        first = self._query(left)
        inner = self._inner.covariance(first, first if left is right else self._query(right))
        return self._widen(self._widen(inner, right).mT, left).mT


class Fitted(GradientModel):
    """A model whose outputs can be picked, but which takes no more data unless it says so."""

    train_inputs: tuple[Tensor]

    def subset_output(self, idcs: list[int]) -> GradientModel:
        """The same posterior, for some of the outputs."""
        outputs = np.array(self._outputs(idcs, "idcs"))
        every, zero, level = np.arange(self._dim), np.zeros(self._dim), np.zeros(len(outputs))
        units = Units(zero, zero, every, every, zero + 1, outputs, level, level + 1, level)
        return Rescaled(self, units, self.train_inputs[0].cpu().numpy())

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> GradientModel:
        """Refuse."""
        raise UnsupportedError("This view of a fitted model takes no more data; use GradientGP.")

    def fantasize(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse."""
        raise UnsupportedError("This view of a fitted model cannot fantasize; use GradientGP.")


class Rescaled(Fitted):
    """A model in other units. `x` are its training points in those.

    Any model gives a `surrogate`; only a `GradientModel` gives a posterior.
    """

    def __init__(self, model: Model, units: Units, x: Array) -> None:
        super().__init__()
        self._model, self._units, self.train_inputs = model, units, (torch.tensor(x),)
        self._dim = len(units.center)

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return len(self._units.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        inner = self._model.output_posterior(int(self._units.outputs[output]), like)
        return _RescaledBelief(inner, self._units, output, like)

    def usual_noise(self) -> Tensor:
        return self._model.usual_noise()[self._units.outputs] * torch.tensor(self._units.gain) ** 2

    def surrogate(self, center: Array) -> Surrogate:
        """The closed forms for the inner optimizer."""
        inner = surrogate_of(
            self._model, self._units.inner(center), input_like(self._model, self.train_inputs[0])
        )
        return _RescaledSurrogate(inner, self._units, self._model.num_outputs)


class _JoinedSurrogate(Surrogate):
    def __init__(self, parts: list[tuple[Surrogate, Indices]]) -> None:
        self._parts = parts
        self._order = np.argsort(np.concatenate([outputs for _, outputs in parts]))

    def _join(self, answers: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        values, jacobian = (
            np.concatenate(rows)[self._order] for rows in zip(*answers, strict=True)
        )
        return values, jacobian

    def _means(self, x: Array) -> tuple[Array, Array]:
        return self._join([part.means(x) for part, _ in self._parts])

    def changes(self, x: Array, step: Array) -> tuple[Array, Array]:
        return self._join([part.changes(x, step) for part, _ in self._parts])

    def hessian_product(self, x: Array, vectors: Array) -> Array:
        return np.sum([part.hessian_product(x, vectors[own]) for part, own in self._parts], axis=0)

    def variances(self, x: Array, outputs: Indices) -> tuple[Array, Array]:
        values, jacobian = np.zeros(len(self._order)), np.zeros((len(self._order), len(x)))
        for part, own in self._parts:
            if len(wanted := np.flatnonzero(np.isin(own, outputs))):
                values[own[wanted]], jacobian[own[wanted]] = part.variances(x, wanted)
        return values[outputs], jacobian[outputs]

    def prior_variance(self, output: int) -> float:
        part, own = next(pair for pair in self._parts if output in pair[1])
        return part.prior_variance(own.tolist().index(output))


class Joined(Fitted):
    """Models of the same variables, each with the places that its outputs take among all."""

    def __init__(self, parts: Sequence[tuple[GradientModel, Indices]]) -> None:
        super().__init__()
        self._parts, self.train_inputs = list(parts), parts[0][0].train_inputs
        self._dim = self.train_inputs[0].shape[-1]

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return sum(len(own) for _, own in self._parts)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        model, own = next(pair for pair in self._parts if output in pair[1])
        return model.output_posterior(own.tolist().index(output), like)

    def usual_noise(self) -> Tensor:
        order = np.argsort(np.concatenate([own for _, own in self._parts]))
        return torch.cat([model.usual_noise() for model, _ in self._parts])[order]

    def surrogate(self, center: Array) -> Surrogate:
        """The closed forms for the inner optimizer."""
        like = self.train_inputs[0]
        return _JoinedSurrogate([(surrogate_of(m, center, like), own) for m, own in self._parts])
