"""GPs with a constant prior mean, as in the paper, each warm-started from the step before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import TINY, Array, Indices, Mask
from botorch_nlc.gp.fit import Search, fit
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.gp.likelihood import Hyperparameters, KernelConfig, Observations
from botorch_nlc.gp.posterior import Process
from botorch_nlc.models.base import ProcessModel, Rescaled, Units
from botorch_nlc.problem.problem import Frame
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.frame import data_region, frame_at, step_unit
from botorch_nlc.search.state import State
from botorch_nlc.termination.kkt import AssessedLog

_FIRST_GAMMA = 0.3  # In scaled variables.
_STEEP = 3.0
_FIT_ORDER = 300  # Of the covariance that noisy hyperparameters are fitted on.
_DENSE_ORDER = 1200  # Up to which a missing gradient is worth the dense covariance that it needs.


def _comparable(s: Array, y: Array) -> Mask:
    """The points whose gradient is not `_STEEP` times what the nearest ones suggest."""
    distance = np.maximum(np.linalg.norm(s, axis=1), TINY**0.5)
    bend = np.linalg.norm(y[:, 1:] - y[0, 1:], axis=1)
    rates = (bend / distance)[~np.isnan(bend)][1:3]
    return ~(bend > _STEEP * (np.linalg.norm(y[0, 1:]) + distance * max(rates, default=np.inf)))


@dataclass(frozen=True)
class _Fit:
    """What the fits of one step share. `radius` is that of the trust region."""

    log: AssessedLog
    frame: Frame
    settings: Settings
    radius: float
    seed: int

    def __call__(
        self, row: int, s: Array, y: Array, gamma: Array, variances: Array, noisy: bool
    ) -> tuple[Process, Array, Array]:
        """Fit one row of the evaluations to local data, nearest first.

        `gamma` and `variances` are that row of the state's, and come back updated.
        """
        settings, noise, free = self.settings, self.log.problem.noise, self.frame.free
        if settings.anchor:
            kept = _comparable(s, y)
            s, y = s[kept], y[kept]
        unit, scale = self.frame.unit[free], self.frame.scale[row]
        factors = np.array([1.0, 1.0, np.mean(unit**2)]) / scale**2
        lengths, last = step_unit(self.log, settings)[free] / unit, variances * factors
        start = Hyperparameters(
            gamma * unit if gamma.all() else _FIRST_GAMMA / lengths,
            last[0] if noisy and last[0] > 0 else None,
            noise=(last[1], last[2]),
        )
        known = noise.known[row, np.append(True, free)] * np.append(1.0, unit**2) / scale**2
        data = sample = Observations(
            s, y, np.tile(known, (len(s), 1)) if noisy and known.any() else None
        )
        size = max(settings.region_size, _FIT_ORDER // y.shape[1])
        if len(s) > size:
            # The near points show the noise and the far ones the curvature: the fit samples both.
            rows = np.round((len(s) - 1) * np.sin(np.linspace(0, np.pi / 2, size))).astype(int)
            rows = np.minimum(rows, np.arange(len(s) - size, len(s)))
            sample = Observations(
                s[rows], y[rows], None if data.noise is None else data.noise[rows]
            )
        config = KernelConfig(kernel_named(settings.kernel), settings.max_condition)
        search = Search(
            settings.fit_starts,
            settings.fit_evals,
            settings.shrinkage,
            noise.infer,
            self.radius / 10,
        )
        found, likelihood = fit(sample, config, search, start=start, unit=lengths, seed=self.seed)
        if sample is data:
            process = Process(data, config, found, likelihood=likelihood)
        else:
            process = Process(data, config, replace(found, mean=None))
        return (
            process,
            found.gamma / unit,
            np.array([likelihood.variance * noisy, *found.noise]) / factors,
        )


def fit_plain(
    log: AssessedLog,
    state: State,
    settings: Settings,
    rows: Indices,
    noisy: Mask,
    seed: int,
    most: int | None,
) -> tuple[State, Rescaled]:
    """The model of these rows of the evaluations, in the user's units, and the next warm start."""
    assert state.best is not None
    problem, frame = log.problem, frame_at(log, state.best, state.radius, settings)
    size = problem.noise.region_size(settings.region_size) if noisy.any() else settings.region_size
    partial = size * (problem.free.sum() + 1) <= _DENSE_ORDER
    region = data_region(
        log, state.best, step_unit(log, settings), min(size, most or size), partial
    )
    x = np.array([log.x(i) for i in region])
    s, y = frame.to_s(x), frame.to_local(np.array([log.y(i) for i in region]))
    gamma, variances = (
        np.zeros((len(noisy), width)) if stored is None else stored.copy()
        for stored, width in ((state.gamma, s.shape[1]), (state.variances, 3))
    )
    one, processes = _Fit(log, frame, settings, state.radius, seed), []
    for row in rows.tolist():
        process, gamma[row], variances[row] = one(
            row, s, y[:, row], gamma[row], variances[row], noisy[row]
        )
        processes.append(process)
    free = np.flatnonzero(frame.free)
    units = Units(
        center=frame.center,
        origin=np.zeros(len(free)),
        taken=free,
        into=np.arange(len(free)),
        factor=1 / frame.unit[free],
        outputs=np.arange(len(rows)),
        offset=np.zeros(len(rows)),
        gain=frame.scale[rows],
        shift=frame.offset[rows],
    )
    return replace(state, gamma=gamma, variances=variances), Rescaled(
        ProcessModel(processes, s), units, x
    )
