"""The stopping test where derivatives are inferred. It asks for the same evidence, from values.

1. The KKT residual is within `tol`, with its uncertainty added.
2. Evaluations close by span all the directions along the equalities, so the slopes are measured.
3. The Lagrangian is no lower anywhere on a small sphere along the limits, in any of several samples
   of the posterior. Then a minimum lies within, and neither a valley nor a saddle does.

Where 1 or 2 is in doubt, it asks for short probes. Where 3 is, it asks for the lowest point of the
worst sample, which is Thompson sampling.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from botorch_nlc._arrays import TINY, VALUE_ROUNDING, Array, Mask, normalized, row_norms
from botorch_nlc.linalg.products import as_dense
from botorch_nlc.problem.evaluation import Functions, Outputs
from botorch_nlc.problem.inference import Inference
from botorch_nlc.problem.probing import (
    ProbeChoice,
    point_along,
    projected_axes,
    spanning_probes,
    tangent_projector,
)
from botorch_nlc.termination.doubts import FEW_DIRECTIONS, CurvatureProbe
from botorch_nlc.termination.kkt import SIGNIFICANT_STDS
from botorch_nlc.termination.sphere import Quadratic, stencil
from botorch_nlc.termination.status import Ending, Status
from botorch_nlc.termination.stopping import StoppingTest

# The residual that is enough for a stagnant run. Values seldom resolve much less.
_ACCEPTABLE = 1e-5
# So is this fraction of each component's change over the lengths.
_RESOLVED = 1e-6
# The sphere's radius, as a fraction of the lengths. Its square is far above the values' rounding.
_RADIUS = 1e-4
# It is this many times as large once the run can go no further.
_LAST_RADII = 10.0
# A probe of a slope is this fraction of that radius, and counts within this many radii.
_SLOPE_FRACTION = 1e-2
_NEAR_RADII = 10.0
# A probe of the noise is this fraction of the distance to the nearest step.
_NOISE_FRACTION = 1e-3
# The samples of the posterior, and the factor on its standard deviations in them.
_NUM_SAMPLES = 16
_SAMPLE_STDS = 2.0
# The most probes on the sphere. Fewer determine a Hessian in up to four directions.
_MOST_ON_SPHERE = 12
# A step leaves an axis if a second variable has this fraction of the largest move.
_OFF_AXIS = 1e-2
# A step that follows the mean downhill may be this many radii long. The surest gain decides.
_DESCENT_RADII = np.geomspace(1.0, 1e5, 21)
# A point is exact if its Newton step is within this part of the guessed lengths.
_EXACT_FRACTION = 1e-12
# The steps in a row that must gain nothing before noise is blamed: undeclared, and declared.
_STEPS_IN_NOISE = 3
_STEPS_IN_DECLARED_NOISE = 10
# The last of them must have changed the Lagrangian by less than this many times its noise.
_QUIET_STDS = 100.0

_NOISE_MESSAGE = (
    "Stopped at the precision of the values, which are uncertain by about {:.0e}, and so their "
    "slopes by {:.0e}. That accounts for the residual, so tol cannot be confirmed. Use x; or to "
    "get closer, give gradients or more accurate values. If they are exact, look for a kink."
)
_FLAT_MESSAGE = (
    "Stopped at the precision of the values: the objective does not change at all around x. It may "
    "be rounded, or x may lie on a plateau, so no minimum can be confirmed. Use x, or start nearer."
)


class Lowest(NamedTuple):
    """A step along the limits, in the user's units, and the Lagrangian's change on it."""

    step: Array
    change: float


class InferredTest(StoppingTest):
    """The test at an incumbent whose derivatives are those of `log.inference`."""

    def ending(self) -> Ending | None:
        if self.pending_measurements or self.pending_probe is not None:
            return None
        if self._seems_the_answer and self._is_flat:
            return Ending(Status.NOISE, _FLAT_MESSAGE)
        if self._seems_the_answer:
            return Ending(Status.CONVERGED, self._success_message())
        if self._is_lost_in_noise:
            of_slope = self._residual_stds.max()
            return Ending(Status.NOISE, _NOISE_MESSAGE.format(self._value_std, of_slope))
        return None

    @cached_property
    def pending_measurements(self) -> list[Array]:
        if not (self._is_small or self._is_lost_in_noise):
            return []
        if not self._probes_left:
            return self._sphere_probes() if self._needs_more_sphere_probes else []
        probes = self._spanning_probes if self._is_small else self._noise_probes()
        probes = probes or self._slope_probes()
        if not probes and self._is_lowest(self._mean):
            probes = self._sphere_probes()
        return probes[: self._probes_left]

    @cached_property
    def pending_probe(self) -> CurvatureProbe | None:
        """The step down the mean, where the model's own steps do not find it.

        It is due before any ending. In a run that is only slow, it must beat the latest step.
        """
        is_near = self.kkt.error <= self._acceptable and (self._is_stagnant or self._is_saddle)
        may_end = is_near or self._is_lost_in_noise
        is_feasible = self.kkt.infeasibility <= self._acceptable
        is_slow = is_feasible and (self._is_stagnant or self.stalled > 0)
        if not (may_end or is_slow) or self.has_tried_descent:
            return None
        if self.pending_measurements or self._is_lowest(self._mean):
            return None
        surest = self._surest_descent()
        is_worth_trying = may_end or -surest.change > self._latest_gain
        return CurvatureProbe(surest.step, least_fall=0.0) if is_worth_trying else None

    def _surest_descent(self) -> Lowest:
        """Return the step down the mean with the lowest upper confidence bound, and that bound."""
        shortest, *longer = (self._lowest(self._mean, radii) for radii in _DESCENT_RADII)
        lowest = [shortest, *takewhile(lambda each: self._crosses_no_limit(each.step), longer)]
        steps = np.array([each.step for each in lowest])
        _, covariance = self._inference.changes(self.x + steps, self._weights)
        stds = np.sqrt(np.abs(covariance.diagonal()))
        upper_bounds = [each.change for each in lowest] + _SAMPLE_STDS * stds
        return Lowest(steps[upper_bounds.argmin()], float(upper_bounds.min()))

    def _crosses_no_limit(self, step: Array) -> bool:
        """Return whether the tangents of the constraints allow a step, where they hold now."""
        functions = self.functions
        excess = self.log.problem.excess
        after = np.abs(excess(functions.constraints + functions.constraint_jacobian @ step))
        return bool((after <= np.abs(excess(functions.constraints)) + self._acceptable).all())

    @property
    def _latest_gain(self) -> float:
        """The least by which the incumbent's objective differs from that of an earlier step."""
        log = self.log
        center = self._inference.center
        earlier = [log.objective(i) for i in log.complete if i < center]
        return float(np.abs(np.subtract(earlier, log.objective(center))).min(initial=np.inf))

    @property
    def is_held_up(self) -> bool:
        return False

    @property
    def num_directions(self) -> int:
        return round(float(self._projector.trace()))

    @property
    def _inference(self) -> Inference:
        inference = self.log.inference
        assert inference is not None
        return inference

    @cached_property
    def lengths(self) -> Array:
        """As with gradients. Those of a run that has not moved are its metric as it stands."""
        if self.log.distance_from_start(self.x) > 0:
            return super().lengths
        return self.x_scale

    # The residual, and its uncertainty.

    @property
    def _acceptable(self) -> float:
        return max(self.acceptable, _ACCEPTABLE)

    @property
    def _allowed(self) -> float:
        return self._acceptable if self._is_stagnant else self.tol

    def _success_message(self) -> str:
        if self.kkt.error <= self.tol:
            return ""
        return (
            "Converged: x is feasible and first-order optimal as far as its values can show, "
            f"though not within the {self.tol:.0e} that was aimed for."
        )

    @cached_property
    def _is_small(self) -> bool:
        """Whether the mean residual is, or else the Newton step is lost in rounding."""
        if self.kkt.error <= self._allowed:
            return True
        if self.kkt.infeasibility > self._acceptable:
            return False
        if not self._is_stagnant:
            has_left_start = self.log.distance_from_start(self.x) > 0
            return self.stalled > 0 and not has_left_start and self._is_exact
        forgiven = Functions.zeros(*self.functions.jacobian.shape)
        forgiven.jacobian[0] = self._allowed_residuals
        return self._conditions.assessment(forgiven).error <= self._allowed or self._is_exact

    @cached_property
    def _allowed_residuals(self) -> Array:
        """The largest size of each component. A stagnant run is judged by their changes too.

        Values resolve a slope only to some fraction of that change, whatever its units.
        """
        conditions = self._conditions
        changes = conditions.change_over_travel * self._is_stagnant
        return np.maximum(self._allowed * conditions.gradient_divisors, _RESOLVED * changes)

    @cached_property
    def _is_certain(self) -> bool:
        return bool((_SAMPLE_STDS * self._residual_stds <= self._allowed_residuals).all())

    @cached_property
    def _is_stagnant(self) -> bool:
        return self._has_stopped_gaining() or self.stalled >= _STEPS_IN_NOISE

    @cached_property
    def _is_flat(self) -> bool:
        """Whether an objective that has varied is exactly level all around the incumbent.

        That may be a plateau, or one stair of rounding. A least value of zero is a loss's floor.
        """
        log = self.log
        center = self._inference.center
        others = [i for i in log.successful if i != center]
        level = log.observed_entries(center)[0]
        values = np.array([log.observed_entries(i)[0] for i in others])
        is_floor = level == 0 and (values >= 0).all()
        if log.has_gradient(center)[0] or is_floor or (values == level).all():
            return False
        # These points are far enough to show a bowl that is as deep as the run's fall.
        distances = row_norms(self._offsets(others))
        would_show = abs(values[0] - level) * distances**2 >= VALUE_ROUNDING * abs(level)
        d = int(log.problem.free.sum())
        nearest = np.flatnonzero(would_show)[np.argsort(distances[would_show])[:d]]
        around = np.flatnonzero(distances <= _NEAR_RADII * self._radius)
        return any(len(each) >= d and (values[each] == level).all() for each in (nearest, around))

    @cached_property
    def _is_exact(self) -> bool:
        """Whether the mean has a minimum so near that the size of the gradient does not matter."""
        guess = self.log.problem.x_scale
        nearness = VALUE_ROUNDING * np.abs(self.x) + _EXACT_FRACTION * guess
        radii = float((nearness / self.lengths).max()) / self._radius
        is_complete = self.num_directions <= FEW_DIRECTIONS
        return is_complete and self._lowest(self._mean, radii).change > 0

    @cached_property
    def _seems_the_answer(self) -> bool:
        if not self._is_small or self._spanning_probes or not self._is_lowest(self._mean):
            return False
        is_certain = self._is_certain or self._is_exact
        log = self.log
        observed = log.violation(self._inference.center)
        is_as_observed = observed <= self.kkt.violation + self.tol
        return is_certain and is_as_observed and self._slopes_are_measured

    @cached_property
    def _weights(self) -> Array:
        """Those of the simulation's outputs in the Lagrangian."""
        return self.log.output_weights(self._inference.center, self._conditions.weights[1:])

    @cached_property
    def _value_std(self) -> float:
        """That of the Lagrangian's value."""
        return float(np.hypot.reduce(self._weights * self._inference.noise_stds))

    @cached_property
    def _stretch(self) -> Array:
        """The free variables' lengths, in the scaled variables of the inference."""
        return (self.lengths / self._inference.x_scale)[self.log.problem.free]

    @cached_property
    def _covariance(self) -> Array:
        """That of the Lagrangian's gradient by the free variables, measured in the lengths."""
        covariance = self._inference.gradient_covariance(self._weights)
        return covariance * self._stretch * self._stretch[:, None]

    @cached_property
    def _binding(self) -> tuple[Mask, Mask]:
        """The rows and the free variables' bounds whose multipliers are beyond doubt."""
        conditions = self._conditions
        problem = self.log.problem
        k = conditions.num_rows
        multipliers = np.abs(conditions.multipliers)
        rows = (multipliers[:k] > 0) | problem.is_equality
        bounds = (multipliers[k:] > 0)[problem.free]
        normals = problem.scaled(as_dense(conditions.rows[rows]), self.lengths)
        sizes = np.maximum(row_norms(normals), TINY)
        # These map an error in the gradient to those in the multipliers.
        of_rows = np.linalg.pinv((normals / sizes[:, None] * ~bounds).T) / sizes[:, None]
        of_bounds = np.eye(len(bounds)) - normals.T @ of_rows

        def errors(mapping: Array) -> Array:
            variances = ((mapping @ self._covariance) * mapping).sum(axis=1)
            return np.asarray(SIGNIFICANT_STDS * np.sqrt(np.abs(variances)))

        is_firm = multipliers[:k][rows] > errors(of_rows)
        is_firm |= problem.is_equality[rows]
        rows[rows] = is_firm
        return rows, problem.scaled(multipliers[k:], self.lengths) > errors(of_bounds)

    @cached_property
    def _projector(self) -> Array:
        """The projection along the binding limits, for free variables in their lengths."""
        rows, bounds = self._binding
        normals = self.log.problem.scaled(as_dense(self._conditions.rows[rows]), self.lengths)
        return tangent_projector(normals, bounds)

    @cached_property
    def _residual_stds(self) -> Array:
        """Those of each component of the residual, in the user's units."""
        projector = self._projector
        stds = np.zeros(len(self.x))
        variances = ((projector @ self._covariance) * projector).sum(axis=1)
        stds[self.log.problem.free] = np.sqrt(np.abs(variances))
        return stds / self.lengths

    @cached_property
    def _is_lost_in_noise(self) -> bool:
        """Whether steps have long gained nothing, and the uncertainty accounts for the residual."""
        log = self.log
        if self.stalled < (_STEPS_IN_DECLARED_NOISE if log.problem.noise else _STEPS_IN_NOISE):
            return False
        value_stds = log.uncertainty.value_stds
        latest = self._latest_step
        if latest not in log.assessments:
            return False
        change = log.functions(latest).values - self.functions.values
        weights = self._conditions.weights
        if abs(weights @ change) > _QUIET_STDS * np.hypot.reduce(weights * value_stds):
            return False  # A shorter step may yet succeed.
        errors = Functions.zeros(*self.functions.jacobian.shape)
        errors = replace(errors, values=SIGNIFICANT_STDS * value_stds)
        errors.jacobian[0] = SIGNIFICANT_STDS * self._residual_stds
        is_explained = self._conditions.assessment(forgiven=errors).error <= self._acceptable
        has_noisy_limits = self.kkt.infeasibility > self._allowed or bool(log.problem.noise)
        return is_explained and (has_noisy_limits or not self._is_certain)

    # Probes of the slopes.

    @property
    def _radius(self) -> float:
        return max(_RADIUS, self._step_tolerance) * (_LAST_RADII if self.is_last else 1.0)

    def _offsets(self, indices: list[int]) -> Array:
        """Return the steps to some evaluations, in the free variables and in the lengths."""
        return ((self.log.points(indices) - self.x) / self.lengths)[:, self.log.problem.free]

    @cached_property
    def _probes_left(self) -> int:
        """How many more the point is worth, counted since the run first came near it."""
        log = self.log
        is_near = row_norms(self._offsets(log.complete)) <= self._radius
        arrival = min(np.array(log.complete)[is_near])
        spent = sum(evaluation.companion for evaluation in log.evaluations[arrival:])
        return max(self._most_probes - spent, 0)

    @property
    def _most_probes(self) -> int:
        """The allowance of probes at one point: for its slopes, and then for the sphere."""
        unknown = int(self._inference.lacking_variables.sum())
        return unknown + 2 * self.num_directions + self._most_on_sphere

    @property
    def _most_on_sphere(self) -> int:
        """The probes that the sphere is worth: one more than would determine a Hessian."""
        n = self.num_directions
        return min(n * (n + 1) // 2, _MOST_ON_SPHERE) + 1

    @property
    def _latest_step(self) -> int:
        """The last evaluation that is no probe."""
        return max(i for i, each in enumerate(self.log.evaluations) if not each.companion)

    @property
    def _needs_more_sphere_probes(self) -> bool:
        """Whether to probe the sphere, although the allowance of probes is spent.

        At a stationary start, probes of the slopes can spend all of it, and they say nothing of a
        saddle. A run that has left its start has its steps as evidence, and gets no more.
        """
        if self.log.distance_from_start(self.x) > 0 or not self._seems_the_answer:
            return False
        since_step = len(self.log) - 1 - self._latest_step
        return since_step < (
            self._most_probes if self._has_seen_only_axes else self._most_on_sphere
        )

    @cached_property
    def _measured_directions(self) -> Array:
        """Unit rows: the observed axes, and the steps between evaluations that lie close by."""
        inference = self._inference
        offsets = np.vstack(
            [self._offsets([inference.center]), self._offsets(inference.neighbours)]
        )
        offsets = offsets[row_norms(offsets) <= _NEAR_RADII * self._radius]
        gaps = cdist(offsets, offsets)
        links = [offsets[i] - offsets[gaps[i, :i].argmin()] for i in range(1, len(offsets))]
        steps = np.reshape(links, (-1, offsets.shape[1]))
        is_unknown = inference.is_unknown[self._weights != 0].any(axis=0)
        axes = np.eye(len(is_unknown))[~is_unknown]
        return np.vstack([axes, normalized(steps)])

    @cached_property
    def _spanning_probes(self) -> list[Array]:
        """Those that the slopes lack along the equalities. They bear out the multipliers too."""
        problem = self.log.problem
        normals = problem.scaled(as_dense(self._conditions.rows[problem.is_equality]), self.lengths)
        return spanning_probes(
            self.log,
            self.x,
            self.lengths,
            projector=tangent_projector(normals, np.zeros(normals.shape[1], dtype=bool)),
            seen=self._measured_directions,
            length=_SLOPE_FRACTION * self._radius,
        )

    def _noise_probes(self) -> list[Array]:
        """Return probes far shorter than the way to any step, unless the noise is declared.

        A fit takes for noise whatever bends more sharply than its points resolve. Such probes tell
        the two apart, as in Moré and Wild (2011).
        """
        log = self.log
        if log.problem.noise:
            return []
        to_steps = row_norms(self._offsets(log.complete))
        step_length = float(to_steps[to_steps > 0].min(initial=1.0))
        offsets = self._offsets(self._inference.neighbours)
        distances = row_norms(offsets)
        is_near = distances <= _NEAR_RADII * _NOISE_FRACTION * step_length
        return spanning_probes(
            log,
            self.x,
            self.lengths,
            projector=self._projector,
            seen=offsets[is_near] / distances[is_near, None],
            length=_NOISE_FRACTION * step_length,
        )

    @property
    def _slopes_are_measured(self) -> bool:
        """Whether any probe has succeeded, where one is needed. All may have failed."""
        return bool(self._inference.neighbours) or not self.num_directions

    def _slope_probes(self) -> list[Array]:
        """Return the probes that would bring the residual's uncertainty within the tolerance."""
        inference = self._inference
        free = self.log.problem.free
        projector = self._projector
        if self._is_certain:
            return []
        allowed_stds = (self._allowed_residuals * self.lengths)[free] / _SAMPLE_STDS
        # The most uncertain direction comes first. It is no axis, if that of a limit is tilted.
        axes = projected_axes(projector, np.ones(len(projector), dtype=bool))
        steps = np.reshape(axes, (-1, len(projector))) * self._stretch
        lengths = row_norms(steps)
        choice = ProbeChoice(
            inference=inference,
            shares=inference.shares(self._weights * inference.needs_probes),
            measure=projector * self._stretch / allowed_stds[:, None],
            directions=list(steps / lengths[:, None]),
            length=_SLOPE_FRACTION * self._radius * float(lengths.min(initial=1.0)),
        )
        n = self.num_directions
        least = 1 / np.sqrt(2 * max(n, 1))
        return choice.best(first_gain=least, least_gain=least, most=n)

    # The sphere.

    @cached_property
    def _tangents(self) -> Array:
        """Steps of one radius along the limits, as rows that are orthogonal in the lengths.

        Where there are too many directions, these are the residual's and the latest steps'.
        """
        problem = self.log.problem
        spanning = self._projector
        if self.num_directions > FEW_DIRECTIONS:
            residual = problem.scaled(self._conditions.residual, self.lengths)
            steps = np.vstack([self._offsets(self.log.complete[-FEW_DIRECTIONS:]), residual])
            spanning = normalized(steps) @ self._projector
        basis = orth(spanning.T, rcond=_RADIUS) if self.num_directions else spanning[:, :0]
        tangents = np.zeros((basis.shape[1], len(self.x)))
        tangents[:, problem.free] = basis.T
        return tangents * self._radius * self.lengths

    @cached_property
    def _stencil_moments(self) -> tuple[Array, Array]:
        points = self.x + stencil(len(self._tangents)) @ self._tangents
        return self._inference.changes(points, self._weights)

    @cached_property
    def _mean(self) -> Quadratic:
        """The Lagrangian along the tangents. A formula adds its own curvature."""
        log = self.log
        conditions = self._conditions
        tangents = self._tangents
        if not len(tangents):
            return Quadratic(np.zeros(0), np.zeros((0, 0)))
        hessian = Quadratic.through(self._stencil_moments[0], len(tangents)).hessian
        if (formula := log.problem.formula(origin=self.x)) is not None:
            center = self._inference.center
            outputs: Outputs = log.outputs(center)
            weights = log.problem.entry_weights(conditions.weights[1:], len(log.entries(center)))
            own = formula.curvature(outputs.values, self.x, outputs.jacobian, weights)
            hessian = hessian if own is None else hessian + own.times(tangents) @ tangents.T
        of_rows = conditions.multipliers[: conditions.num_rows] @ conditions.rows
        return Quadratic(tangents @ (self.functions.gradient + of_rows), hessian)

    def _lowest(self, quadratic: Quadratic, radii: float = 1.0) -> Lowest:
        """Return the lowest point on a sphere of so many radii, as far as the bounds allow it."""
        tangents = self._tangents
        if not len(tangents):
            return Lowest(np.zeros(len(self.x)), np.inf)
        steps = quadratic.low_points(radii) @ tangents
        steps = self.log.problem.polytope.clip(self.x + steps) - self.x if radii >= 1 else steps
        scaled_tangents = tangents / (self._radius * self.lengths) ** 2
        changes = quadratic.at(steps @ scaled_tangents.T)
        return Lowest(steps[changes.argmin()], float(changes.min()))

    def _is_lowest(self, quadratic: Quadratic) -> bool:
        """Return whether nothing on the sphere is lower by more than the values can show."""
        return self._lowest(quadratic).change >= -SIGNIFICANT_STDS * self._value_std

    @property
    def _is_saddle(self) -> bool:
        return not self._is_lowest(self._mean._replace(gradient=0 * self._mean.gradient))

    @property
    def _has_seen_only_axes(self) -> bool:
        """Whether no point of the fit moves two variables, so that it may miss their products."""
        sizes = np.abs(self._offsets(self._inference.neighbours))
        is_moved = sizes > _OFF_AXIS * sizes.max(axis=1, keepdims=True)
        return bool((is_moved.sum(axis=1) <= 1).all())

    def _sphere_probes(self) -> list[Array]:
        """Return the lowest point of the worst sample, unless the center is lowest in all.

        Where the data lie on the axes, the samples may all be separable. A random point tests that.
        """
        n = len(self._tangents)
        if not n:
            return []
        variances, axes = np.linalg.eigh(self._stencil_moments[1])
        rng = np.random.default_rng(len(self.log))
        normals = rng.normal(size=(_NUM_SAMPLES, len(variances)))
        errors = _SAMPLE_STDS * (normals * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        samples = [self._mean.plus(Quadratic.through(error, n)) for error in errors]
        worst = min(samples, key=lambda sample: self._lowest(sample).change)
        if not self._is_lowest(worst):
            move = self._lowest(worst).step
        elif n > 1 and self._has_seen_only_axes:
            direction = rng.normal(size=n)
            move = direction / np.linalg.norm(direction) @ self._tangents
        else:
            return []
        step = (move / self.lengths)[self.log.problem.free]
        point = point_along(self.log, self.x, step, self.lengths)
        return [] if point is None else [point]
