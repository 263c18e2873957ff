"""Maximum-likelihood hyperparameters for one output."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import fmin_l_bfgs_b
from scipy.stats import qmc

from botorch_nlc._arrays import TINY, Array
from botorch_nlc._threads import one_thread
from botorch_nlc.gp.likelihood import Hyperparameters, KernelConfig, Observations, Process

# Limits on gamma times the extent of the data, and on variances relative to that of the data.
_GAMMA_RANGE = (1e-6, 1e3)
_VARIANCE_RANGE = (1e-12, 1e16)
_NOISE_RANGE = (1e-24, 10.0)
_REACH = 0.4  # The furthest that a log hyperparameter may move for each evaluation allowed.


@dataclass(frozen=True)
class Search:
    """How hard to look.

    Attributes:
        starts: Latin hypercube candidates to screen. Zero is the cheap warm start, which screens
            only the last solution, two multiples of it and an isotropic guess.
        max_evals: Evaluations of the gradient for L-BFGS-B, from the best candidate.
        shrinkage: Precision of a Gaussian prior on each `log(gamma * unit)` about their mean.
        infer_noise: Whether to fit a noise variance for the values, and for the gradients.
        least_extent: The search is scaled to the extent of the data, in units, or to this.
    """

    starts: int = 50
    max_evals: int = 100
    shrinkage: float = 0.0
    infer_noise: tuple[bool, bool] = (False, False)
    least_extent: float = 0.0


class _Spent(Exception):
    """The evaluations allowed are used up."""


class _Objective:
    """The penalized loss of `theta`: `log(gamma * unit)`, then log variance and log noises."""

    def __init__(
        self, data: Observations, config: KernelConfig, search: Search, unit: Array
    ) -> None:
        self.data, self.config, self.search, self.unit = data, config, search, unit
        self.dim = len(unit)
        self.inferred = np.flatnonzero(search.infer_noise)
        self.noisy = data.noise is not None or any(search.infer_noise)
        extent = float(np.linalg.norm((data.x - data.x[0]) / unit, axis=1).max())
        self.extent = max(extent, search.least_extent) or 1.0
        slopes = np.mean((data.centered[:, 1:] * unit) ** 2) * self.extent**2
        self.mean_square = max(float(np.mean(data.centered[:, 0] ** 2) + slopes), 1e-200)
        sizes = np.array([self.mean_square, self.mean_square / np.mean((self.extent * unit) ** 2)])
        self.noise_sizes = sizes[self.inferred]
        limits = [np.divide(_GAMMA_RANGE, self.extent)] * self.dim
        if self.noisy:
            limits.append(np.multiply(_VARIANCE_RANGE, self.mean_square))
            limits.extend(np.multiply(_NOISE_RANGE, size) for size in self.noise_sizes)
        self.lower, self.upper = np.log(limits).T
        self.best: tuple[float, Array, Process] | None = None

    def hyperparameters(self, theta: Array) -> Hyperparameters:
        values, noise = np.exp(theta), np.zeros(2)
        noise[self.inferred] = values[self.dim + 1 :]
        variance = float(values[self.dim]) if self.noisy else None
        return Hyperparameters(values[: self.dim] / self.unit, variance, None, (noise[0], noise[1]))

    def encode(self, hyper: Hyperparameters) -> Array:
        """Turn a guess into `theta`; what it leaves open is guessed from the data."""
        values = hyper.gamma * self.unit
        if self.noisy:
            reach = min(float(np.exp(np.log(values).mean())) * self.extent, 1.0)
            noise = np.array(hyper.noise)[self.inferred]
            noise = np.where(noise > 0, noise, 1e-4 * self.noise_sizes)
            values = np.concatenate(
                [values, [hyper.variance or self.mean_square / reach**4], noise]
            )
        return np.log(np.maximum(values, TINY))

    def __call__(self, theta: Array) -> tuple[float, Process]:
        if self.best is not None and np.allclose(theta, self.best[1], rtol=0, atol=1e-12):
            return self.best[0], self.best[2]
        process = Process(self.data, self.config, self.hyperparameters(theta))
        deviation = theta[: self.dim] - theta[: self.dim].mean()
        loss = process.loss + self.search.shrinkage * (deviation @ deviation) / 2
        if not np.isfinite(loss):
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        if self.best is None or loss < self.best[0]:
            self.best = (loss, theta.copy(), process)
        return loss, process

    def with_gradient(self, theta: Array) -> tuple[float, Array]:
        loss, process = self(theta)
        parts = process.gradient()
        deviation = theta[: self.dim] - theta[: self.dim].mean()
        gradient = parts.gamma + self.search.shrinkage * deviation
        if self.noisy:
            gradient = np.concatenate([gradient, [parts.variance], parts.noise[self.inferred]])
        return loss, gradient


def _candidates(objective: _Objective, start: Hyperparameters, seed: int | None) -> list[Array]:
    dim, count = objective.dim, objective.search.starts
    last = objective.encode(start)
    # Stretching all length scales keeps the curvature only if the variance follows.
    stretch = np.zeros(len(last))
    stretch[:dim], stretch[dim : dim + 1] = 1.0, -4.0
    isotropic = objective.encode(Hyperparameters(0.3 / (objective.extent * objective.unit)))
    candidates = [last, last + 0.7 * stretch, last - 0.7 * stretch, isotropic]
    if count:
        draws = 2 * qmc.LatinHypercube(len(last) + 1, seed=seed).random(count) - 1
        for i, draw in enumerate(draws):
            candidates.append((last, isotropic)[i % 2] + 3 * draw[0] * stretch + draw[1:])
    return [np.clip(theta, objective.lower, objective.upper) for theta in candidates]


def _descend(objective: _Objective, start: Array) -> None:
    # The loss bends about twice for each observation that a parameter scales.
    scale = np.sqrt(2.0 * len(objective.data.x) + objective.search.shrinkage)
    left = objective.search.max_evals

    def scaled(point: Array) -> tuple[float, Array]:
        nonlocal left
        left -= 1
        if left < 0:
            objective(point / scale)
            raise _Spent
        loss, gradient = objective.with_gradient(point / scale)
        return loss, gradient / scale

    lower = np.maximum(objective.lower, start - _REACH * left)
    upper = np.minimum(objective.upper, start + _REACH * left)
    bounds = np.column_stack([lower, upper]) * scale
    with contextlib.suppress(_Spent, np.linalg.LinAlgError):
        fmin_l_bfgs_b(scaled, start * scale, bounds=bounds, pgtol=min(0.1, 10 / left**2))


@one_thread()
def fit(
    data: Observations,
    config: KernelConfig,
    search: Search,
    *,
    start: Hyperparameters,
    unit: Array,
    seed: int | None,
) -> Process:
    """Screen candidates, then descend from the best.

    Args:
        data: The observations.
        config: Kernel and condition bound.
        search: The effort to spend.
        start: The last solution, or a guess.
        unit: A typical length of each variable.
        seed: For the Latin hypercube. None skips the search and only completes `start`.

    Raises:
        LinAlgError: If no candidate can be factorized.
    """
    if not len(unit):
        return Process(data, config, start)
    objective = _Objective(data, config, search, unit)
    # One point, or a constant output, says nothing about length scales.
    informative = seed is not None and np.ptp(data.x, axis=0).any() and data.centered.any()
    for theta in _candidates(objective, start, seed) if informative else [objective.encode(start)]:
        with contextlib.suppress(np.linalg.LinAlgError):
            objective(theta)
    if objective.best is None:
        raise np.linalg.LinAlgError("No hyperparameters give a finite likelihood.")
    if informative and search.max_evals:
        _descend(objective, objective.best[1])
    return objective.best[2]
