"""The GP of one output at one step, warm-started from the step before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import TINY, Array, Mask
from botorch_nlc.models.anchoring import fit_anchored, stiffened
from botorch_nlc.models.data import Hyperparameters, Observations, Prior
from botorch_nlc.models.fit import Search, fit
from botorch_nlc.models.kernels import kernel_named
from botorch_nlc.models.process import Process
from botorch_nlc.models.trend import Trend
from botorch_nlc.problem.scaling import Frame
from botorch_nlc.problem.settings import Settings
from botorch_nlc.verdict.history import Log

_FIRST_GAMMA = 0.3  # In scaled variables.
_STEEP = 3.0
_FIT_ORDER = 300  # Of the covariance that noisy hyperparameters are fitted on.


def _comparable(s: Array, y: Array) -> Mask:
    """The points whose gradient is not `_STEEP` times what the nearest ones suggest.

    One variance cannot serve a huge dynamic range, and it is the far points that must give way.
    """
    if len(s) < 3:
        return np.ones(len(s), dtype=bool)
    distance = np.maximum(np.linalg.norm(s, axis=1), TINY**0.5)
    bend = np.linalg.norm(y[:, 1:] - y[0, 1:], axis=1)
    return bend <= _STEEP * (np.linalg.norm(y[0, 1:]) + distance * (bend / distance)[1:3].max())


@dataclass(frozen=True)
class OutputFit:
    """Fits row `output` of the evaluations. `unit` and `radius` are those of the trust region."""

    log: Log
    frame: Frame
    settings: Settings
    output: int
    unit: Array
    radius: float
    seed: int

    def __call__(self, s: Array, y: Array, stored: Array, noisy: bool) -> Process:
        """Fit local data, nearest first; `stored`, a row of `State.hyper`, is read and updated."""
        settings, noise, free = self.settings, self.log.problem.noise, self.frame.free
        if settings.anchor:
            kept = _comparable(s, y)
            s, y = s[kept], y[kept]
        prior = Prior(kernel_named(settings.kernel), settings.max_condition)
        search = Search(
            settings.fit_starts,
            settings.fit_evals,
            settings.shrinkage,
            noise.infer,
            self.radius / 10,
        )
        # What turns a row of `State.hyper` into local units.
        unit, scale = self.frame.unit[free], self.frame.scale[self.output]
        factors = np.append(unit, np.array([1.0, 1.0, np.mean(unit**2)]) / scale**2)
        lengths, last = self.unit[free] / unit, stored * factors

        def fit_to(data: Observations, trend: Trend | None, thorough: bool) -> Process:
            columns = np.ones(len(unit), dtype=bool) if trend is None else trend.nonlinear
            gamma = (last[:-3] * lengths)[columns]
            usual = np.exp(np.log(gamma[gamma > 0]).mean()) if gamma.any() else _FIRST_GAMMA
            start = Hyperparameters(
                np.where(gamma > 0, gamma, usual) / lengths[columns],
                last[-3] if noisy and last[-3] > 0 else None,
                noise=(last[-2], last[-1]),
            )
            seed = self.seed if thorough else None
            found, likelihood = fit(
                data, prior, search, start=start, unit=lengths[columns], seed=seed
            )
            stored[:-3][columns] = found.gamma / unit[columns]
            stored[-3:] = np.array([likelihood.variance * noisy, *found.noise]) / factors[-3:]
            return Process(data, prior, found, trend, likelihood)

        if settings.anchor and not noisy:
            near = settings.region_size
            process = fit_anchored(s[:near], y[:near], self._nonlinear(), fit_to)
            if len(s) <= near or process.anchor is None:
                return process
            trend, hyper = stiffened(process.anchor, s, y), Hyperparameters(process.hyper.gamma)
            return Process(trend.remainder(s, y), prior, hyper, trend)
        known = noise.known[self.output, np.append(True, free)] * np.append(1.0, unit**2) / scale**2
        data = Observations(s, y, np.tile(known, (len(s), 1)) if noisy and known.any() else None)
        size = max(settings.region_size, _FIT_ORDER // y.shape[1])
        if len(s) <= size:
            return fit_to(data, None, True)
        # The near points show the noise and the far ones the curvature, so the fit samples both.
        rows = np.round((len(s) - 1) * np.sin(np.linspace(0, np.pi / 2, size))).astype(int)
        rows = np.minimum(rows, np.arange(len(s) - size, len(s)))
        sample = Observations(s[rows], y[rows], None if data.noise is None else data.noise[rows])
        return Process(data, prior, replace(fit_to(sample, None, True).hyper, mean=None))

    def _nonlinear(self) -> Mask:
        """The variables that the kernel must see: those whose derivative has ever changed."""
        free = self.frame.free
        nonlinear, moved = self.log.nonlinear[self.output, free], self.log.moved[free]
        if (nonlinear & ~moved).any():  # Then some other variable changed that derivative.
            return nonlinear | moved
        return nonlinear
