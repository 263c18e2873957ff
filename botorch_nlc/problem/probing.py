"""Where to evaluate, to learn the derivatives that are not observed.

The first probes are a survey: a short step along each direction, as for finite differences. Later
ones are chosen by the posterior, each to remove the most variance from the gradient (Müller, von
Rohr and Trimpe, 2021). All keep to the bounds, the linear and the input constraints.

Directions are unit vectors of the free variables, in the `x_scale` that goes with them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from botorch_nlc._arrays import EPS, TINY, Array, Mask, normalized, row_norms
from botorch_nlc.problem.inference import Inference, Share, equality_normals
from botorch_nlc.problem.log import Log

# The length of the survey's steps, for values of full precision. It is short, since the guess at
# the lengths may be far too long; and not round, so that round values prove something.
_SURVEY_LENGTH = np.pi * 1e-7
# No probe is longer, however noisy the values.
LONGEST_PROBE = np.pi / 15
# A probe is at least this many roundings of `x` long, in float64.
_LEAST_ROUNDINGS = 300
# Where the caller rounds the points, it is this many times as long as the largest shift so far.
_LEAST_SHIFTS = 10
# An output that the survey has not changed at all is tried at these lengths too.
_WIDER_LENGTHS = (np.pi * 1e-3, np.pi / 30)
# A step counts for the survey if it is at least this fraction of the length that is called for.
_USEFUL_FRACTION = 0.1
# A direction is open while the steps leave this share of it, or more.
_OPEN_SHARE = 0.01
# Under noise, the lengths that are tried differ by this factor,
_LENGTH_FACTOR = 4.0
# and the shortest is taken that gains this fraction of what the best does.
_ENOUGH_GAIN = 0.8


def tangent_projector(normals: Array, is_fixed: Mask) -> Array:
    """Return the projection onto the directions that keep some rows, and some variables, level."""
    rows = normals * ~is_fixed
    rows = rows[row_norms(rows) > 0]
    if not len(rows):
        return np.diag(1.0 * ~is_fixed)
    basis = null_space(rows / row_norms(rows)[:, None]) * ~is_fixed[:, None]
    return np.asarray(basis @ basis.T)


def projected_axes(projector: Array, wanted: Mask) -> list[Array]:
    """Return the direction nearest to each `wanted` axis, where the projection leaves any."""
    rows = projector[wanted & (projector.diagonal() > _OPEN_SHARE**3)]
    return list(rows / row_norms(rows)[:, None])


def point_along(log: Log, x: Array, step: Array, x_scale: Array) -> Array | None:
    """Return a new point at a scaled step from `x`, or the other way if that leaves more room."""
    problem = log.problem
    free = problem.free
    shortest = _LEAST_ROUNDINGS * EPS * np.abs(x) + _LEAST_SHIFTS * log.seen_rounding
    growth = max(float((shortest / x_scale)[free] @ np.abs(step) / (step @ step)), 1.0)
    move = np.zeros(len(x))
    move[free] = step * growth * x_scale[free]
    best = None
    most_room = 0.0
    for sign in (1, -1):
        point = problem.project(x + sign * move, x_scale, safe=x)
        room = sign * float((point - x) / x_scale @ (move / x_scale))
        if room > 2 * most_room and not log.has_answered(point):
            best = point
            most_room = room
        if 2 * most_room > (move / x_scale) @ (move / x_scale):
            break
    return best


def spanning_probes(
    log: Log, x: Array, x_scale: Array, *, projector: Array, seen: Array, length: float
) -> list[Array]:
    """Return probes that complete the `seen` directions, within those that a projection leaves."""
    unseen = projector.copy()

    def cover(direction: Array) -> bool:
        remainder = unseen @ direction
        is_new = remainder @ remainder > _OPEN_SHARE
        if is_new:
            unseen[...] -= np.outer(remainder, remainder) / (remainder @ remainder)
        return bool(is_new)

    for direction in seen:
        cover(direction)
    probes = []
    for j in np.argsort(-unseen.diagonal().round(6), kind="stable").tolist():
        # The axis itself shows best which outputs ignore its variable.
        for direction in (projector[j], unseen[j].copy()):
            if unseen[j, j] < _OPEN_SHARE / len(unseen):
                break
            point = point_along(log, x, length * direction / np.linalg.norm(direction), x_scale)
            if point is not None and cover(normalized(((point - x) / x_scale)[log.problem.free])):
                probes.append(point)
    return probes


def survey(log: Log, center: int, x_scale: Array) -> list[Array]:
    """Return the probes that a first gradient at an evaluation still needs."""
    problem = log.problem
    x = log.x(center)
    here = log.observed(center)
    used = problem.used_outputs(len(here))
    is_unknown = ~np.broadcast_to(here.known, here.jacobian.shape)[used][:, problem.free]
    lacking = used[is_unknown.any(axis=1)]
    steps = ((log.points(log.partial) - x) / x_scale)[:, problem.free]
    lengths = row_norms(steps)
    is_near = (lengths > 0) & (lengths < 2 * LONGEST_PROBE)
    values = np.array([log.observed_values(i) for i in log.partial]).reshape(-1, len(here))
    changes = np.abs(values - here.values)[is_near][:, lacking]
    steps = steps[is_near]
    lengths = lengths[is_near]

    resolution = log.uncertainty.least_stds(here.values)[lacking]
    length = _survey_length(lengths, changes, resolution, np.abs(here.values[lacking]))
    normals = equality_normals(log, center, x_scale)
    is_known = np.asarray(~is_unknown.any(axis=0))
    projector = tangent_projector(normals, is_known)
    if not projector.any():  # The equalities tie the unknown variables to known ones.
        projector = tangent_projector(normals, np.zeros_like(is_known))
    useful_steps = steps[lengths >= _USEFUL_FRACTION * length]
    seen = np.vstack([np.eye(len(projector))[is_known], normalized(useful_steps)])
    probes = spanning_probes(log, x, x_scale, projector=projector, seen=seen, length=length)
    if probes or changes.any(axis=0).all() or not projector.any():
        return probes
    # Rounding that leaves no trace in the digits may have hidden every change of an output.
    wider = [each for each in _WIDER_LENGTHS if each * _USEFUL_FRACTION > lengths.max(initial=0.0)]
    direction = normalized(projector @ np.geomspace(1, 2, len(projector)))
    point = point_along(log, x, wider[0] * direction, x_scale) if wider else None
    return [] if point is None else [point]


def _survey_length(lengths: Array, changes: Array, resolution: Array, sizes: Array) -> float:
    """Return the step that balances the errors of the values against those of curvature.

    Each output is taken to change by its size, or its steepest slope, over a length of one.
    """
    slopes = (np.maximum(changes - 3 * resolution, 0.0) / lengths[:, None]).max(axis=0, initial=0.0)
    scales = np.where(slopes > 0, slopes, np.maximum(sizes, TINY))
    length = 2 * np.sqrt((resolution / scales).max(initial=0.0))
    # An output that has changed only on far longer steps than the first ones is rounded.
    for of_output in changes.T:
        if of_output.any() and (shortest := lengths[of_output > 0].min()) > lengths.min() * 1e3:
            length = max(length, shortest)
    return float(np.clip(length, _SURVEY_LENGTH, LONGEST_PROBE))


@dataclass(frozen=True, kw_only=True)
class ProbeChoice:
    """Chooses probes for the gradient of a weighted sum of outputs.

    Attributes:
        inference: The posterior.
        shares: Of that sum.
        measure: The matrix that turns an error in its gradient into one that counts.
        directions: Those of the candidates.
        length: Theirs, unless noise calls for more.
    """

    inference: Inference
    shares: Sequence[Share]
    measure: Array
    directions: Sequence[Array]
    length: float

    @property
    def total_std(self) -> float:
        """The root of all the variance that probes could remove."""
        squares = [v * ((self.measure @ fit.gradient_root) ** 2).sum() for fit, v in self.shares]
        return float(np.sqrt(sum(squares)))

    def best(self, *, first_gain: float, least_gain: float, most: int) -> list[Array]:
        """Return up to `most` probes, the best first.

        The gain of a probe is the root of the variance that it removes, after those before it.
        The first must gain more than `first_gain`, and each other more than `least_gain`.
        """
        if not (self.shares and len(self.directions)) or most < 1:
            return []
        length = self._best_length()
        signs = (1, -1) if length > self.length else (1,)
        candidates = self._points([s * length * each for s in signs for each in self.directions])
        gains = _Gains(self, candidates)
        chosen: list[Array] = []
        while len(chosen) < min(most, len(candidates)):
            best = int(gains.now.argmax())
            if not gains.now[best] > (least_gain if chosen else first_gain):
                break
            chosen.append(candidates[best])
            gains.take(best)
        return chosen

    def around(self, x: Array, count: int) -> list[Array]:
        """Return `count` probes around another point, in the directions that are least certain."""
        if not (self.shares and len(self.directions)):
            return []
        inference = self.inference
        length = self._best_length()
        order = np.argsort(-self._spreads(), kind="stable")[:count]
        steps = (length * self.directions[i] for i in order)
        points = (point_along(inference.log, x, step, inference.x_scale) for step in steps)
        return [point for point in points if point is not None]

    def _spreads(self) -> Array:
        """Return the variance of the slope in each direction."""
        directions = np.array(self.directions)
        parts = [v * row_norms(directions @ fit.gradient_root) ** 2 for fit, v in self.shares]
        return np.asarray(np.sum(parts, axis=0))

    def _points(self, steps: list[Array]) -> list[Array]:
        inference = self.inference
        points = (
            point_along(inference.log, inference.x, each, inference.x_scale) for each in steps
        )
        return list({x.tobytes(): x for x in points if x is not None}.values())

    def _best_length(self) -> float:
        """Return the length that serves the most uncertain direction, given the noise."""
        if not any(share.fit.noise for share in self.shares):
            return self.length
        direction = self.directions[int(self._spreads().argmax())]
        count = max(int(np.log(LONGEST_PROBE / self.length) / np.log(_LENGTH_FACTOR)), 0) + 1
        lengths = self.length * _LENGTH_FACTOR ** np.arange(count)
        points = self._points([length * direction for length in lengths])
        if not points:
            return self.length
        gains = _Gains(self, points).now
        shortest = int(np.argmax(gains >= _ENOUGH_GAIN * gains.max()))
        length = float(np.linalg.norm(self.inference.steps_to(points[shortest])))
        return length if shortest else self.length


class _Gains:
    """What each of some candidates would gain, as they are taken one after another."""

    def __init__(self, choice: ProbeChoice, candidates: list[Array]) -> None:
        points = np.reshape(candidates, (-1, len(choice.inference.x)))
        steps = choice.inference.steps_to(points)
        self._is_open = np.ones(len(candidates), dtype=bool)
        self._parts = []
        for fit, variance in choice.shares if candidates else ():
            with_gradient, of_changes = fit.joint(steps, as_observed=True)
            self._parts.append((variance, choice.measure @ with_gradient, of_changes))

    @property
    def now(self) -> Array:
        """The gain of each."""
        removed = np.zeros(len(self._is_open))
        for variance, with_gradient, of_changes in self._parts:
            own = of_changes.diagonal()
            removed += variance * (with_gradient**2).sum(axis=0) / np.where(own > 0, own, np.inf)
        return np.sqrt(removed) * self._is_open

    def take(self, i: int) -> None:
        """Condition on candidate `i`. The covariances do not depend on its value."""
        self._is_open[i] = False
        for _, with_gradient, of_changes in self._parts:
            if of_changes[i, i] > 0:
                regression = of_changes[i] / of_changes[i, i]
                with_gradient -= np.outer(with_gradient[:, i], regression)
                of_changes -= np.outer(of_changes[:, i], regression)
