"""Values that are a little rough, though their gradients are exact."""

from __future__ import annotations

import numpy as np

from botorch_nlc._arrays import EPS, Array

BAND = 5.0  # Standard deviations of one value that the difference of two may be off by.
_RECENT = 30  # Steps.
_SLIGHT = 1e-3  # The most roughness, as a fraction of a change that bore the gradients out.


def estimate_roughness(pairs: list[Array]) -> Array:
    """The standard deviation of each output's values about a smooth function, from `Log.pairs`.

    Along a step, a smooth function changes by an amount between its two directional derivatives.
    A wrong gradient misses that range in proportion to the step. Roughness misses it by as much on
    short steps as on long ones, so that longer steps vouch for the gradient.
    """
    change, first, second, size, length, _ = np.transpose(pairs, (1, 2, 0))
    error = np.abs(change - (first + second) / 2)
    confirmed = np.where(error < 0.25 * np.abs(change), np.abs(change), 0.0).max(axis=1)
    odd = (error > np.abs(first - second) + 1e3 * EPS * size) & (length > 0)
    odd &= error <= _SLIGHT * confirmed[:, None]
    odd[:, :-_RECENT] = False
    roughness = np.zeros(len(error))
    for i in np.flatnonzero(odd.any(axis=1)):
        order = np.argsort(length[i], kind="stable")
        order = order[length[i, order] > 0]
        errors, lengths = error[i, order], length[i, order]
        rates = errors / lengths
        for j in np.flatnonzero(odd[i, order])[::-1]:
            # One longer step may happen to run across the error of a wrong gradient.
            longer = np.sort(rates[lengths >= 3 * lengths[j]][:4])
            vouched = len(longer) and rates[j] > 5 * longer[int(len(longer) == 4)]
            shorter = np.minimum(errors[: j + 1], 3 * errors[j])
            if vouched and np.median(shorter) > 0.03 * errors[j]:
                roughness[i] = np.sqrt(np.mean(shorter**2) / 2)
                break
    return roughness


def smoothed(steps: Array, first: Array, y: Array, roughness: Array) -> Array:
    """The values in `y`, at `steps` from the evaluation `first`, refined by their gradients.

    A value is replaced by the trapezoid rule's if the two differ by no more than roughness.
    """
    rises = (y[..., 1:] @ steps[..., None])[..., 0] + steps @ first[:, 1:].T
    integrated = first[:, 0] + rises / 2
    return np.where(np.abs(integrated - y[..., 0]) < BAND * roughness, integrated, y[..., 0])
