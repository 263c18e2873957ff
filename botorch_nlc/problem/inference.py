"""The derivatives that a run has not observed at its incumbent, inferred with their covariance.

A Taylor GP (`gp/taylor`) is fitted to the nearest evaluations: to all their values, and to whatever
derivatives they have. Its means fill in the log, so that all else works as it does with gradients.
Its covariance tells where a probe would be worth its price (`probing.py`).

Gradients and steps here are those of the free variables, scaled by `x_scale`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from botorch_nlc._arrays import VALUE_ROUNDING, Array, Indices, Mask, row_norms
from botorch_nlc.gp.taylor.fit import Observations, TaylorFit
from botorch_nlc.gp.taylor.search import KernelSearch, Part
from botorch_nlc.linalg.neighbours import data_region, distances_from
from botorch_nlc.linalg.products import as_dense
from botorch_nlc.models.anchored.quasi_newton import bfgs
from botorch_nlc.problem.evaluation import Outputs
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.problem import Problem

# A fit takes this many points for each coefficient of a quadratic, and this many more,
_POINTS_PER_COEFFICIENT = 1.5
_SPARE_POINTS = 8
# but no more than this, unless the unknown derivatives need them. Noise always gets as many.
_MOST_POINTS = 200
# It leaves out the overshoots beyond this many times the run's reach. A series that had to explain
# those would take all that happens nearby for noise.
_FURTHEST_REACHES = 10.0
# It takes at most this many observed derivatives at the other points.
_MOST_DERIVATIVES = 200
# The nearest iterates, whose derivatives are inferred again with each fit. They also show in which
# variables each output bends.
_NUM_REVISED = 20
# BFGS gives the kernel its metric, from this many iterates for each variable. The eigenvalues of
# that are kept above this fraction of the largest.
_ITERATES_PER_VARIABLE = 5
_LEAST_CURVATURE = 1e-8
# The most outputs that may try a metric of their own, and the least gain of a variable in it.
_MOST_OWN_METRICS = 24
_LEAST_GAIN = 1e-3
# Where outputs compete for the search's effort: the objective, and one that has no multiplier.
_OBJECTIVE_IMPORTANCE = 10.0
_IDLE_IMPORTANCE = 1e-3
# A derivative below this fraction of its output's largest may be the fit's rounding, and so zero.
_ROUNDING_FRACTION = 1e-8
# Noise is at most this many times the change that this fraction of the changes stay below. Pure
# noise has about a sixth of its standard deviation there.
_NOISE_OVER_QUIET = 20.0
_QUIET_FRACTION = 0.1
# An output whose gradient came with one of this many latest evaluations will likely give it again.
_RECENT_EVALUATIONS = 3
# Two points of a finished run lie apart beyond this fraction of their distance from its end, plus
# this much in scaled variables.
_APART_FRACTION = 0.1
_LEAST_APART = 1e-3
# A point has left an equality if it lies off it by this fraction of its distance from the center.
_OFF_EQUALITY = 1e-3


class Share(NamedTuple):
    """A fit, and the factor on its covariances in a weighted sum of outputs."""

    fit: TaylorFit
    variance: float


def _kept_equalities(problem: Problem) -> Mask:
    """Return the equalities that every point must meet, among the constraints and linear rows."""
    first = problem.num_constraints - problem.num_inputs
    return np.asarray(problem.is_equality & (np.arange(len(problem.is_equality)) >= first))


def equality_normals(log: Log, center: int, x_scale: Array) -> Array:
    """Return the scaled gradients of the equalities that every point must meet."""
    problem = log.problem
    rows = np.vstack([log.functions(center).constraint_jacobian, as_dense(problem.polytope.rows)])
    return problem.scaled(rows[_kept_equalities(problem)], x_scale)


class Inference:
    """The posterior around one evaluation of a log, as the log is now.

    Args:
        log: The run.
        center: The evaluation.
        x_scale: The lengths of the variables.
        weights: Those of the simulation's outputs in the Lagrangian.
        radius: Of the trust region.

    Attributes:
        size: The length of the log.
        here: What was observed at the center.
        way: Its distance from the start.
        neighbours: The other evaluations that it rests on, in order of time.
        too_far: Those that it has left out as overshoots.
    """

    def __init__(
        self, log: Log, center: int, *, x_scale: Array, weights: Array, radius: float
    ) -> None:
        self.log = log
        self.center = center
        self.size = len(log)
        self.x = log.x(center)
        self.x_scale = x_scale
        self.here = log.observed(center)
        self._free = log.problem.free
        self._weights = weights
        self.radius = radius
        self.way = float(np.linalg.norm(self.steps_to(log.problem.start)))
        self.neighbours, self.too_far = self._nearest()
        self._observed = [log.observed(i) for i in self.neighbours]
        self._parts: dict[int, list[Part]] = {}

        # These come from earlier estimates, which `Log.estimate` is about to replace.
        self._guess = self._scaled(np.nan_to_num(log.outputs(center).jacobian))
        self._mixing = self._lagrangian_metric()
        self._own_gains = self._gains_of_outputs()

    def steps_to(self, points: Array) -> Array:
        """Return the steps from the center to some points."""
        return ((points - self.x) / self.x_scale)[..., self._free]

    def _scaled(self, jacobian: Array) -> Array:
        return self.log.problem.scaled(jacobian, self.x_scale)

    def _known(self, outputs: Outputs) -> Mask:
        """Return the derivatives by the free variables that were observed."""
        return np.broadcast_to(outputs.known, outputs.jacobian.shape)[:, self._free]

    @cached_property
    def is_unknown(self) -> Mask:
        """The derivatives that were not observed at the center."""
        return ~self._known(self.here)

    @cached_property
    def lacking_outputs(self) -> Mask:
        """The outputs that have any such derivative."""
        return np.asarray(self.is_unknown.any(axis=1))

    @cached_property
    def lacking_variables(self) -> Mask:
        """The free variables that have any."""
        return np.asarray(self.is_unknown.any(axis=0))

    @cached_property
    def needs_probes(self) -> Mask:
        """The outputs that lack derivatives here, and that no next step is likely to complete."""
        log = self.log
        latest = log.successful[-_RECENT_EVALUATIONS:]
        was_whole = np.any([self._known(log.observed(i)).all(axis=1) for i in latest], axis=0)
        return np.asarray(self.lacking_outputs & ~was_whole)

    # The data, and what earlier estimates say of the kernel.

    def _nearest(self) -> tuple[list[int], list[int]]:
        log = self.log
        d = int(self._free.sum())
        coefficients = (d + 1) * (d + 2) / 2
        wanted = _POINTS_PER_COEFFICIENT * coefficients + _SPARE_POINTS
        needed = 2 * self.lacking_variables.sum() + _SPARE_POINTS
        count = max(_MOST_POINTS if log.problem.noise else min(wanted, _MOST_POINTS), needed)
        usable = log.successful
        distances = distances_from(self.x, log.points(usable), self.x_scale)
        chosen = data_region(distances, usable.index(self.center), int(count))
        # The reach is the way from the start, or the radius. For a probe it is one length at least.
        is_probe = np.array([log.evaluations[i].companion for i in usable])
        reaches = np.maximum(max(self.way, self.radius), is_probe)
        is_too_far = distances > _FURTHEST_REACHES * reaches
        is_too_far[-1] = False
        neighbours = sorted(usable[i] for i in chosen if distances[i] and not is_too_far[i])
        return neighbours, [usable[i] for i in chosen if is_too_far[i]]

    def _iterates(self, count: int) -> list[int]:
        """Return the nearest complete evaluations, in order of time."""
        return sorted(self.log.nearest(self.x, self.x_scale, count)[0].tolist())

    def _lagrangian_metric(self) -> Array | None:
        """Return a root of the BFGS Hessian, with a determinant of one, if there is any."""
        log = self.log
        d = int(self._free.sum())
        iterates = self._iterates(_ITERATES_PER_VARIABLE * d)
        if len(iterates) < 3 or log.problem.outer is not None or d > _MOST_POINTS:
            return None
        jacobians = (np.nan_to_num(log.outputs(i).jacobian) for i in iterates)
        gradients = self._scaled(np.array([self._weights @ jacobian for jacobian in jacobians]))
        hessian = bfgs(self.steps_to(log.points(iterates)), gradients, np.ones(d)).dense()
        if not (np.isfinite(hessian).all() and hessian.trace() > 0):
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures / curvatures.max(), _LEAST_CURVATURE)
        return np.asarray(axes * np.sqrt(curvatures / np.exp(np.log(curvatures).mean())))

    def _gains_of_outputs(self) -> dict[int, Array]:
        """Weigh the variables for the weightiest outputs, by how much each derivative has changed.

        An output that ignores most variables, or is linear in them, so learns from fewer points.
        """
        if self.log.problem.outer is not None and len(self._weights) > _MOST_OWN_METRICS:
            return {}
        outputs = np.argsort(self._weights == 0, kind="stable")[:_MOST_OWN_METRICS]
        jacobians = [self.log.outputs(i).jacobian[outputs] for i in self._iterates(_NUM_REVISED)]
        scaled = self._scaled(np.nan_to_num(jacobians))
        sizes = np.abs(scaled).max(axis=0)
        if len(scaled) > 2:
            sizes = np.minimum(sizes, np.ptp(scaled, axis=0))
        return {
            int(output): np.maximum(np.sqrt(row / row.max()), _LEAST_GAIN)
            for output, row in zip(outputs, sizes, strict=True)
            if 0 < row.max(initial=0.0) < np.inf
        }

    @cached_property
    def _with_derivatives(self) -> list[int]:
        """The places among the neighbours of the nearest whose derivatives may be used."""
        distances = distances_from(self.x, self.log.points(self.neighbours), self.x_scale)
        order = np.argsort(distances, kind="stable").tolist()
        places = [place for place in order if self._observed[place].known.any()]
        return sorted(places[: _MOST_DERIVATIVES // max(int(self._free.sum()), 1)])

    @cached_property
    def _patterns(self) -> Indices:
        """A label for each output, which it shares with those that know the same derivatives."""
        known = [self._known(self._observed[place]) for place in self._with_derivatives]
        keys = np.packbits(np.hstack([self.is_unknown, *known]), axis=1)
        return np.asarray(np.unique(keys, axis=0, return_inverse=True)[1].ravel())

    @cached_property
    def _unexplored_normals(self) -> Array:
        """The normals of the linear and input equalities that all the fit's points satisfy.

        The run's own points always do. A point that the user has told may lie off one, and then
        shows the slope across it.
        """
        log = self.log
        problem = log.problem
        is_kept = _kept_equalities(problem)
        if not is_kept.any():
            return np.zeros((0, int(self._free.sum())))

        def levels(i: int) -> Array:
            return np.append(log.constraints(i), problem.polytope.rows @ log.x(i))[is_kept]

        normals = equality_normals(log, self.center, self.x_scale)
        departures = np.abs(np.array([levels(i) for i in self.neighbours]) - levels(self.center))
        lengths = row_norms(self.steps_to(log.points(self.neighbours)))
        is_left = departures > _OFF_EQUALITY * np.outer(lengths, row_norms(normals))
        return np.asarray(normals[~is_left.any(axis=0) & normals.any(axis=1)])

    def _measurable_directions(self, is_unknown: Mask) -> Array:
        """Return orthonormal columns for the parts of an unknown gradient that the values can show.

        A slope across an equality that no point leaves would be fitted to rounding, and be huge.
        It is taken to be zero.
        """
        axes = np.eye(len(is_unknown))[:, is_unknown]
        normals = self._unexplored_normals
        if not len(normals) or not is_unknown.any():
            return axes
        tangents = null_space(normals / row_norms(normals)[:, None])
        directions, sizes, _ = np.linalg.svd(tangents[is_unknown], full_matrices=False)
        return np.asarray(axes @ directions[:, sizes > VALUE_ROUNDING])

    def _observations(self, outputs: Indices) -> Observations:
        steps = self.steps_to(self.log.points(self.neighbours))
        values = np.array([each.values[outputs] for each in self._observed])
        is_known = np.zeros(steps.shape, dtype=bool)
        derivatives = [np.zeros((0, len(outputs)))]
        for place in self._with_derivatives:
            there = self._observed[place]
            is_known[place] = self._known(there)[outputs[0]]
            derivatives.append(self._scaled(there.jacobian[outputs]).T[is_known[place]])
        is_unknown = self.is_unknown[outputs[0]]
        unknown = self._measurable_directions(is_unknown)
        observed = self._scaled(self.here.jacobian[outputs])
        return Observations(
            steps=steps,
            changes=values - self.here.values[outputs],
            is_known=is_known,
            derivatives=np.vstack(derivatives),
            gradient=np.where(is_unknown, self._guess[outputs] @ unknown @ unknown.T, observed),
            unknown=unknown,
            least_noise=self._least_noise[outputs],
            most_noise=self._most_noise[outputs],
        )

    @cached_property
    def _least_noise(self) -> Array:
        """The variances of the values that are declared, or that their rounding implies."""
        return self.log.uncertainty.least_stds(self.here.values) ** 2

    @cached_property
    def _most_noise(self) -> Array:
        """The variances that the least changes from one evaluation to the next leave room for."""
        log = self.log
        changes = np.abs(np.diff([log.observed_values(i) for i in log.successful], axis=0))
        ascending = np.sort(np.where(changes > 0, changes, np.inf), axis=0)
        places = (_QUIET_FRACTION * (changes > 0).sum(axis=0)).astype(int)
        return np.asarray((_NOISE_OVER_QUIET * ascending[places, np.arange(len(places))]) ** 2)

    @cached_property
    def _term_sizes(self) -> Array:
        """The sizes of each output's terms, to which its rounding is proportional."""
        of_x = np.abs(self._guess) @ np.abs(self.x / self.x_scale)[self._free]
        return np.asarray(np.abs(self.here.values) + of_x)

    # The fits.

    def _search(self, outputs: Indices) -> list[Part]:
        """Fit some outputs that know the same derivatives."""
        box = self.log.problem.polytope
        is_positive = (box.lower > 0) & (self.log.points([self.center, *self.neighbours]) > 0).all(
            0
        )
        rate = np.divide(self.x_scale, self.x, out=np.zeros(len(self.x)), where=is_positive)
        importance = np.where(self._weights != 0, 1.0, _IDLE_IMPORTANCE)
        importance[0] += _OBJECTIVE_IMPORTANCE * (self.log.problem.outer is None)
        own_gains = self._own_gains
        return KernelSearch(
            self._observations(outputs),
            rate=rate[self._free],
            importance=importance[outputs],
            mixing=self._mixing,
            own_gains={i: own_gains[o] for i, o in enumerate(outputs.tolist()) if o in own_gains},
        ).parts()

    def _fits(self, wanted: Mask) -> Iterator[tuple[TaylorFit, Indices, Indices]]:
        """Yield the fits of the `wanted` outputs, with their places in the fit and in the whole."""
        for pattern in np.unique(self._patterns[wanted]).tolist() if self.neighbours else ():
            outputs = np.flatnonzero(self._patterns == pattern)
            if pattern not in self._parts:
                self._parts[pattern] = self._search(outputs)
            for fit, places in self._parts[pattern]:
                places = places[wanted[outputs[places]]]
                if len(places):
                    yield fit, places, outputs[places]

    def shares(self, weights: Array) -> list[Share]:
        """Return the independent parts of the sum of outputs with these weights."""
        return [
            Share(fit, float(weights[outputs] ** 2 @ fit.variance[places]))
            for fit, places, outputs in self._fits(weights != 0)
        ]

    def gradient_covariance(self, weights: Array) -> Array:
        """Return that of the gradient of a weighted sum of outputs, at the center."""
        d = int(self._free.sum())
        covariance = np.zeros((d, d))
        for fit, variance in self.shares(weights * self.lacking_outputs):
            covariance += variance * fit.gradient_root @ fit.gradient_root.T
        return covariance

    def changes(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the mean and covariance of a weighted sum's changes from the center to points."""
        steps = self.steps_to(points)
        mean = np.zeros(len(steps))
        covariance = np.zeros((len(steps), len(steps)))
        for fit, places, outputs in self._fits(weights != 0):
            mean += fit.changes(steps, places) @ weights[outputs]
            variance = weights[outputs] ** 2 @ fit.variance[places]
            covariance += variance * fit.joint(steps, as_observed=False).of_changes
        return mean, covariance

    @cached_property
    def noise_stds(self) -> Array:
        """Those of the values: as far as they are known, or as the fits have found them."""
        variances = self._least_noise.copy()
        for fit, places, outputs in self._fits(self.lacking_outputs):
            variances[outputs] = np.maximum(variances[outputs], fit.noise * fit.variance[places])
        return np.sqrt(variances)

    # Estimates for the log.

    def estimates(self, also: list[int]) -> dict[int, Outputs]:
        """Return the completed outputs at the center, the iterates near it, and some other points.

        Where noise has been found, the values are the means too.
        """
        log = self.log
        near = {*self._iterates(1 + _NUM_REVISED)} & {*self.neighbours} & log.estimated
        indices = sorted({self.center, *near, *also})
        observed = [log.observed(i) for i in indices]
        is_unknown = np.array([~self._known(each) for each in observed])
        steps = self.steps_to(log.points(indices))
        values = np.array([each.values for each in observed])
        scaled = np.repeat(self._guess[None], len(indices), axis=0)

        for fit, places, outputs in self._fits(np.asarray(is_unknown.any(axis=(0, 2)))):
            points, variables = np.nonzero(is_unknown[:, outputs].any(axis=1))
            derivatives = fit.derivatives(steps[points], variables, places)
            scaled[points[:, None], outputs, variables[:, None]] = derivatives
            if fit.noise:
                at_center = self.here.values[outputs] + fit.origin_shift(places)
                stds = np.sqrt(fit.noise * fit.variance[places])
                is_noisy = stds > VALUE_ROUNDING * self._term_sizes[outputs]
                means = at_center + fit.changes(steps, places)
                values[:, outputs[is_noisy]] = means[:, is_noisy]
        scaled *= ~self._is_rounding(scaled)

        estimates = {}
        for i, each, own_values, own_scaled in zip(indices, observed, values, scaled, strict=True):
            jacobian = np.zeros(each.jacobian.shape)
            jacobian[:, self._free] = own_scaled / self.x_scale[self._free]
            estimates[i] = Outputs.of(own_values, np.where(each.known, each.jacobian, jacobian))
        return estimates

    def _is_rounding(self, jacobians: Array) -> Mask:
        """Return the scaled derivatives that are tiny, and would not show in a value either."""
        sizes = np.abs(jacobians)
        is_tiny = sizes <= _ROUNDING_FRACTION * sizes.max(axis=2, keepdims=True, initial=0.0)
        distances = row_norms(self.steps_to(self.log.points(self.neighbours)))
        typical = np.median(distances) if len(distances) else 0.0
        return np.asarray(is_tiny & (sizes * typical <= VALUE_ROUNDING * self._term_sizes[:, None]))


def estimate_along_path(log: Log) -> None:
    """Give derivatives to a finished run that has none: at its last point, and on the way there.

    Those points are the latest that lie well apart, which leaves its probes out.
    """
    problem = log.problem
    last = log.partial[-1]
    log.hold_place(last)
    weights = np.ones(len(log.observed(last)))
    inference = Inference(log, last, x_scale=problem.x_scale, weights=weights, radius=np.inf)
    chosen = [last]
    for i in reversed(inference.neighbours):
        distances = distances_from(log.x(i), log.points(chosen), problem.x_scale)
        is_apart = distances.min() > _APART_FRACTION * distances[0] + _LEAST_APART
        if is_apart and len(chosen) < _NUM_REVISED:
            chosen.append(i)
    for i, outputs in inference.estimates(chosen).items():
        log.estimate(i, outputs)
