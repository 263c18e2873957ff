"""Where a step looks: its data region, and coordinates centered on the incumbent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.models.anchored.data import RECENT
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.problem import Frame
from botorch_nlc.problem.settings import Settings
from botorch_nlc.termination.kkt import AssessedLog


def step_unit(log: AssessedLog, settings: Settings) -> Array:
    """The lengths in which distances and the trust region are measured."""
    return log.problem.unit if settings.scale else np.ones(len(log.problem.unit))


def data_region(
    log: AssessedLog, best: int, unit: Array, size: int, partial: bool = True
) -> list[int]:
    """The incumbent, then the latest and the nearest evaluations, in order of distance.

    Those that lack gradients, if `partial`, take up to half the places, or all that are left.
    """

    def distance(i: int) -> float:
        return float(np.linalg.norm((log.x(i) - log.x(best)) / unit))

    spare = max(size // 2, size - len(log.good)) * partial
    others = sorted(log.partial, key=distance)[:spare]
    nearest = sorted([*log.nearest(log.x(best), unit, size)[0].tolist(), *others], key=distance)
    return sorted(list(dict.fromkeys([best, *log.good[-RECENT:], *nearest]))[:size], key=distance)


def frame_at(log: AssessedLog, best: int, radius: float, settings: Settings) -> Frame:
    """Coordinates in which every output changes by about one across the unit ball."""
    problem, center, y, unit = log.problem, log.x(best), log.y(best), step_unit(log, settings)
    offset = y[:, 0] if settings.anchor or settings.scale else np.zeros(len(y))
    frame = Frame(center, unit, problem.free, offset, np.ones(len(y)))
    if not settings.scale:
        return frame
    frame = replace(frame, unit=unit * radius)
    slopes = (y[:, 1:] * frame.unit)[:, problem.free]
    scale = violation_scales(np.append(0.0, problem.excess(y[:, 0])), slopes)
    for i in log.nearest(center, unit, 2)[0][1:]:
        distance = np.linalg.norm(frame.to_s(log.x(i)))
        bend = np.linalg.norm((log.y(i)[0, 1:] * frame.unit)[problem.free] - slopes[0])
        scale[0] += bend / distance if distance and bend > 0 else 0.0
    return replace(frame, scale=scale)
