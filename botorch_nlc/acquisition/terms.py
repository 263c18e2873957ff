"""The terms from which the acquisition functions are summed.

Each returns its value times `weight`, and adds its partial derivatives times `weight` to `by`.
`sign` is -1 for an objective that is maximized.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, ndtr

from botorch_nlc._arrays import Array
from botorch_nlc.acquisition.base import Moments
from botorch_nlc.constraints import OutputConstraints

_FAR = 40.0  # In standard deviations: the normal density underflows beyond this.


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def squared_violation(
    at: Moments, by: Moments, limits: OutputConstraints, weight: float, *, explore: bool = False
) -> float:
    """`q_mu2`; or `q_exp`, which forgives one standard deviation of each violation."""
    if weight == 0:
        return 0.0
    gap = limits.excess(at.mean)
    if explore:
        gap = np.sign(gap) * np.maximum(np.abs(gap) - at.sigma[limits.index], 0)
        by.sigma[limits.index] -= 2 * weight * np.abs(gap)
    by.mean[limits.index] += 2 * weight * gap
    return weight * float(gap @ gap)


def confidence_bound(
    at: Moments, by: Moments, index: int, sign: float, omega: float, weight: float = 1.0
) -> float:
    """`q_UC = mu - omega sigma`."""
    by.mean[index] += weight * sign
    by.sigma[index] -= weight * omega
    return weight * (sign * at.mean[index] - omega * at.sigma[index])


def improvement(
    at: Moments, by: Moments, index: int, sign: float, best: float, weight: float = 1.0
) -> float:
    """`q_EI`, minus the expected improvement on `best`."""
    gain, sigma = sign * (best - at.mean[index]), at.sigma[index]
    z = np.clip(gain, -_FAR * sigma, _FAR * sigma) / sigma
    density, chance = _density(z), ndtr(z)
    by.mean[index] += weight * sign * chance
    by.sigma[index] -= weight * density
    if z < -1:  # The two terms below would cancel.
        return -weight * sigma * density * (1 + z * np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2)))
    return -weight * (gain * chance + sigma * density)


def feasibility(at: Moments, by: Moments, limits: OutputConstraints, weight: float = 1.0) -> float:
    """The probability that all inequality constraints hold."""
    mean, sigma = at.mean[limits.index], at.sigma[limits.index]
    low, high = (
        np.clip(limit - mean, -_FAR * sigma, _FAR * sigma) / sigma
        for limit in (limits.lower, limits.upper)
    )
    chances = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    others = weight * np.where(np.eye(len(chances)) == 1, 1.0, chances).prod(axis=1)
    by.mean[limits.index] += others * (_density(low) - _density(high)) / sigma
    by.sigma[limits.index] += others * (low * _density(low) - high * _density(high)) / sigma
    return weight * float(chances.prod())
