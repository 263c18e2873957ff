"""Finding wrong gradients from a run's own data."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.verdict.history import Log


def suspect_outputs(log: Log, least: int) -> list[int]:
    """The outputs whose gradients contradict their values on at least `least` steps.

    Along a step a function changes by about the mean of its two directional derivatives. A wiggle
    breaks that rule only on long steps and noise only on short ones, but a wrong gradient breaks
    it on both. Steps with much curvature, or with a change near rounding or
    roughness, are no evidence.
    """
    if len(log.pairs) < least:
        return []
    suspects = []
    by_output = np.transpose(log.pairs, (2, 1, 0))
    for output, pairs, roughness in zip(log.problem.outputs, by_output, log.roughness, strict=True):
        change, first, second, size, length, blur = pairs
        expected = (first + second) / 2
        error, signal = np.abs(change - expected), np.maximum(np.abs(change), np.abs(expected))
        wrong = error > 0.25 * signal + np.abs(first - second)
        evidence = (wrong | (error < 0.1 * signal)) & (
            signal > 1e-6 * size + 10 * (blur + roughness)
        )
        against = wrong & evidence
        if against.sum() < least or _is_noise(error[against], length[against]):
            continue
        largest, shortest = (
            wrong[evidence][np.argsort(key[evidence])] for key in (-signal, length)
        )
        if largest[:6].mean() >= 0.5 and shortest[:2].any():
            suspects.append(int(output))
    return suspects


def _is_noise(errors: Array, lengths: Array) -> bool:
    """Whether the errors keep their size as the steps shrink. A wrong gradient's shrink too."""
    short = lengths < lengths.max() / 30
    return bool(short.any() and np.median(errors[short]) > 0.2 * np.median(errors[~short]))
