"""The GPyTorch side of a `GradientGP`: its modules, prior, marginal likelihood and fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.exceptions import ModelFittingError, UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_nlc._arrays import Array, require_integer
from botorch_nlc.gp.covariance import require_factorizable
from botorch_nlc.gp.fit import Search, fit
from botorch_nlc.gp.likelihood import Hyperparameters, KernelConfig, Process
from botorch_nlc.models.gradient import modules
from botorch_nlc.models.gradient.fit import Typical, fit_parameters
from botorch_nlc.models.gradient.hyperparameters import NAMES, NamedHyperparameters
from botorch_nlc.models.gradient.modules import GradientLikelihood, NoiseCovariance, TrainingPrior
from botorch_nlc.models.gradient.outputs import (
    DenseFactor,
    DenseOutput,
    Output,
    StructuredEvidence,
    StructuredOutput,
    hyperparameters,
)
from botorch_nlc.models.posterior import Query, Unfloored
from botorch_nlc.models.training_data import TrainingData


class TrainableGP(NamedHyperparameters, gpytorch.models.GP):
    """Independent GPs of unbatched `data`.

    Our own kernels with a constant mean use the structured solver and closed-form derivatives.
    Any other kernel or mean uses a dense factorization and autograd.
    """

    def __init__(
        self,
        data: TrainingData,
        unit: Array,
        inferred: tuple[bool, bool],
        kernel: str,
        max_condition: float,
    ) -> None:
        super().__init__()
        self._data, self._unit, self._dim, self._max_condition = (
            data,
            unit,
            len(unit),
            max_condition,
        )
        self._cache: tuple[Any, list[Output]] = (None, [])
        batch = torch.Size([self.num_outputs] if self.num_outputs > 1 else [])
        self.likelihood = GradientLikelihood(NoiseCovariance(data.mean_noise()[:, 0], inferred))
        self.covar_module = modules.own_kernel(kernel, self._dim, batch)
        self.mean_module = modules.ScaledConstantMeanGrad(batch)
        guesses = [Hyperparameters(1 / unit)] * self.num_outputs
        self._fit_structured(Search(infer_noise=inferred), guesses, None)
        self.mean_module.unit.copy_(self._typical().variance.sqrt().view(*batch, 1))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES:
            return self._set(name, value)
        if name in ("covar_module", "mean_module"):
            check = modules.check_kernel if name == "covar_module" else modules.check_mean
            check(value, self._data.X, self.num_outputs)
            self._settle()
            self._copies.clear()
            value = value.to(self._data.X)
        elif name in ("input_transform", "outcome_transform"):
            raise UnsupportedError(f"{name} can be given only to the constructor.")
        elif name == "likelihood" and hasattr(self, name):
            raise UnsupportedError(
                "The likelihood cannot be replaced, as it also covers the gradients. Use "
                "train_Yvar, train_dYvar, infer_noise or inferred_noise."
            )
        super().__setattr__(name, value)

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._data.Y.shape[-2]

    @property
    def _is_structured(self) -> bool:
        constant = type(self.mean_module) is modules.ScaledConstantMeanGrad
        return constant and modules.is_own(self.covar_module)

    @property
    def _config(self) -> KernelConfig:
        return KernelConfig(self.covar_module.base_kernel.shape, self._max_condition)

    def _table(self) -> Tensor:
        """The hyperparameters of each output of a structured model, in a row."""
        return torch.cat([self._live(name).reshape(self.num_outputs, -1) for name in NAMES], -1)

    def _hyperparameters(self) -> list[Hyperparameters]:
        return [hyperparameters(row, self._config) for row in self._table().detach().cpu().numpy()]

    def _added_noise(self) -> Tensor:
        """`m x (d + 1)`."""
        return self.likelihood.noise_covar.added.double()[:, [0] + [1] * self._dim]

    def _key(self) -> tuple[Any, ...]:
        """Changes whenever the posterior does."""
        self._settle()
        parts = [part for child in self.children() for part in child.modules()]
        tensors = [t for p in parts for t in (*p._parameters.values(), *p._buffers.values())]
        values = [t.detach().cpu().numpy().tobytes() for t in tensors if t is not None]
        return modules.describe(self.covar_module), self._max_condition, *map(type, parts), *values

    def _posteriors(self) -> list[Output]:
        """Those given the unbatched data, factorized again if a hyperparameter has changed."""
        key = self._key()
        if key != self._cache[0]:
            with torch.inference_mode(False), torch.no_grad():
                self._cache = key, self._factorize()
        return self._cache[1]

    def _factorize(self) -> list[Output]:
        data = self._data
        if self._is_structured:
            return [
                StructuredOutput(Process(data.observations(i), self._config, hyper), data.X)
                for i, hyper in enumerate(self._hyperparameters())
            ]
        modules.check_kernel(self.covar_module, data.X, self.num_outputs)
        noise = data.noise + self._added_noise()
        return [
            DenseOutput(
                modules.frozen(self.covar_module, i),
                modules.frozen(self.mean_module, i),
                data.X,
                data.Y[:, i],
                noise[:, i],
                self._max_condition,
            )
            for i in range(self.num_outputs)
        ]

    def _is_training_input(self, X: Tensor) -> bool:
        return torch.equal(X.double(), self._data.X)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior of the values at `batch x q x d` points; several outputs form a batch."""
        self._settle()
        m, training = self.num_outputs, self._is_training_input(X)
        X = X.double() if m == 1 else X.double().unsqueeze(-3).expand(*X.shape[:-2], m, -1, -1)
        query = Query(X, gradients=training and not self._is_structured)
        if query.gradients:
            require_factorizable(self._data.Y[:, 0].numel())
        mean, whole = self.mean_module(X), modules.covariance(self.covar_module, query, query)
        step = self._dim + 1 if query.gradients else 1
        values = mean[..., 0], DenseLinearOperator(whole[..., ::step, ::step])
        if not training:
            return Unfloored(*values)
        self._learning = self.training
        prior, noise = TrainingPrior(*values), self._data.noise + self._added_noise()
        prior.noise = noise[..., 0].mT.squeeze(0)
        prior.evidence = partial(self._evidence, mean, whole if query.gradients else None, noise)
        return prior

    def _evidence(self, mean: Tensor, prior: Tensor | None, noise: Tensor, y: Tensor) -> Tensor:
        """The log marginal likelihood of each output's values `y` and training gradients."""
        data, m = self._data, self.num_outputs
        Y = torch.cat([y.reshape(m, -1).mT.unsqueeze(-1), data.Y[..., 1:]], -1)
        if prior is None:
            if y.requires_grad:
                raise UnsupportedError("The likelihood is not differentiable in the targets.")
            parts = [
                StructuredEvidence.apply(row, replace(data, Y=Y).observations(i), self._config)
                for i, row in enumerate(self._table())
            ]
        else:
            mean, prior = (t.reshape(m, *t.shape[-2:]) for t in (mean, prior))
            parts = [
                DenseFactor(prior[i], noise[:, i], ~Y[:, i].isnan(), self._max_condition).log_prob(
                    Y[:, i] - mean[i]
                )
                for i in range(m)
            ]
        return torch.stack(parts).reshape(y.shape[:-1]).clone()

    def _fit_structured(
        self, search: Search, starts: list[Hyperparameters], seed: int | None
    ) -> None:
        processes = []
        for i, start in enumerate(starts):
            data = self._data.observations(i)
            try:
                process = fit(data, self._config, search, start=start, unit=self._unit, seed=seed)
            except np.linalg.LinAlgError as error:
                raise ModelFittingError(f"Output {i} could not be fitted: {error}") from error
            processes.append(process)
        # Only now, so that a failed fit leaves the model as it was.
        factor = self._config.kernel.gamma_times_lengthscale
        rows = [
            (factor / p.hyper.gamma, p.variance, p.hyper.mean, p.hyper.noise) for p in processes
        ]
        for name, column in zip(NAMES, zip(*rows, strict=True), strict=True):
            self._set(name, np.array(column))
        self._cache = self._key(), [StructuredOutput(p, self._data.X) for p in processes]

    def _has_plain_likelihood(self, mll: MarginalLogLikelihood) -> bool:
        """Whether the structured fit maximizes just what `mll` computes, over what may change."""
        noise = self.likelihood.noise_covar
        free = [p.requires_grad for p in self.parameters() if p is not noise.raw_change]
        assigned = noise.added[:, [not inferred for inferred in noise.inferred]]
        return (
            type(mll) is ExactMarginalLogLikelihood
            and self._is_structured
            and free == [True] * 3
            and self.covar_module.outputscale.numel() == self.num_outputs
            and noise.raw_change.requires_grad == any(noise.inferred)
            and not assigned.any()
            and all(type(bounds) is modules.Logarithmic for bounds in self.constraints())
            and not [*self.named_priors(), *self.added_loss_terms()]
        )

    def _typical(self) -> Typical:
        Y, length = self._data.Y, self._data.X.new_tensor(self._unit)
        mean = Y[..., 0].mean(0)
        changes = torch.cat([Y[..., :1] - mean[:, None], Y[..., 1:] * length], -1)
        variance = changes.square().nanmean((0, 2))
        return Typical(length, mean, torch.where(variance > 0, variance, 1.0))

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """Maximize the marginal likelihood and any priors; `fit_gpytorch_mll` calls this.

        Args:
            mll: Returned in evaluation mode.
            optimizer_kwargs: Any of `starts` (50 candidates are screened; 0 is a cheap warm
                start from the present hyperparameters), `max_evals` (100 steps of L-BFGS-B for
                each output) and `seed` (0).
            **kwargs: Options of the stock fit, which are refused unless they are None.
        """
        options = {"starts": 50, "max_evals": 100, "seed": 0}
        unknown = [key for key, value in kwargs.items() if value is not None]
        unknown += [key for key in optimizer_kwargs or () if key not in options]
        if unknown:
            raise UnsupportedError(
                f"GradientGP has its own fit, which does not take {unknown}. "
                f"Its optimizer_kwargs are {list(options)}."
            )
        if mll.likelihood is not self.likelihood:
            raise UnsupportedError("The mll of a GradientGP must be built on model.likelihood.")
        options.update(optimizer_kwargs or {})
        starts, max_evals, seed = (require_integer(v, key, 0) for key, v in options.items())
        search = Search(starts, max_evals, 0.0, self.likelihood.noise_covar.inferred)
        self._settle()
        if self._has_plain_likelihood(mll):
            self._fit_structured(search, self._hyperparameters(), seed)
            return mll.eval()
        training = self.training
        try:
            fit_parameters(mll.train(), self._typical(), search, seed)
        finally:
            mll.train(training)
        return mll.eval()
