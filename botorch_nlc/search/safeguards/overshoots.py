"""Steps that were far too long, as after a bad guess at the lengths of the variables.

Halving would take twenty evaluations to undo a factor of a million. But the values and slopes at
both ends of the step tell how long it should have been, as in a line search with interpolation
(Nocedal and Wright, section 3.5). The variables that are to blame then get shorter for good.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import EPS, TINY, VALUE_ROUNDING, Array, row_norms
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.problem.uncertainty import DIFFERENCE_STDS
from botorch_nlc.search.acceptance.verdict import Verdict
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.state import State
from botorch_nlc.termination.assessed_log import AssessedLog

# A step has overshot if less than this fraction of it was wanted. Otherwise the model copes.
_OVERSHOT_FRACTION = 0.02
# On a quadratic it copes down to this fraction.
_OVERSHOT_QUADRATIC = 1e-4
# A function that departs from its tangent by at least this power of the step is taken for a power.
_LEAST_POWER = 1.5
# Without its slope at the end, it is taken for this power. A lower one would shorten the step more,
# and a step that is far too short is lost in rounding.
_UNSEEN_POWER = 4.0
# A variable is spared as far as its share of the blame is below this fraction of the largest.
_BLAMED_FRACTION = 0.1
# A point beyond this many radii teaches a model nothing, unless the function is quadratic there:
_TOO_FAR_RADII = 10.0
# the trapezoid rule then misses by at most this fraction of the bend.
_QUADRATIC_MISFIT = 1e-6
# What is kept of the second, the third and the fourth step, if those fail like the first.
_KEPT_AFTER_FAILURES = {2: 0.03, 3: 1e-3, 4: 1e-3}


@dataclass(frozen=True)
class Overshot:
    """The indices of the evaluations that have overshot on a function that is not quadratic."""

    indices: Array


class Overshoots(Safeguard):
    """Backs off from an overshoot at once, and keeps it out of the model."""

    memory = Overshot
    works_under_noise = False  # Noise passes for a rise that no slope explains.

    def excludes(self, log: AssessedLog, state: State, region: StepRegion, i: int) -> bool:
        overshot = state.recall(Overshot)
        if overshot is None or i not in overshot.indices:
            return False
        distance = np.linalg.norm((log.x(i) - state.center(log)) / region.semiaxes)
        return bool(distance > _TOO_FAR_RADII)

    def excuse(self, log: AssessedLog, state: State, new: int) -> State | None:
        """Blame the guess if the first steps all fail, since they may have overflowed."""
        has_only_failed = len(log.complete) == 1 and all(map(log.is_probe, log.partial))
        kept = _KEPT_AFTER_FAILURES.get(state.counts.stalled)
        if not has_only_failed or kept is None:
            return None
        gradient = log.functions(state.best.index).gradient
        return _backed_off(log, state, new, kept, blame=gradient)

    def resize(
        self, log: AssessedLog, state: State, trial: int, verdict: Verdict, length: float
    ) -> State:
        merit = state.merit
        if verdict.accepted or merit is None or not merit.predicted_reduction > 0:
            return state
        step = log.x(trial) - state.center(log)
        old = log.smooth_functions(state.best.index)
        new = log.smooth_functions(trial)

        # The culprit is the function whose departure from its tangent has cost the merit most.
        excess = log.problem.excess(log.constraints(trial))
        weights = np.append(1.0, np.sign(excess) * merit.largest_weights)
        is_largest_loss = log.constraints(trial)[: log.problem.num_losses] == 0
        weights[1 : 1 + len(is_largest_loss)] = is_largest_loss
        restoring, crossing = _fractions_to_limits(log, state, trial)
        # A step for feasibility that has gained none has failed by the constraints, however little
        # the merit charges for them. That is next to nothing where the objective is flat.
        is_for_feasibility = merit.predicted_gain < merit.predicted_reduction / 2
        if is_for_feasibility and log.violation(state.best.index) and not restoring:
            weights[0] = 0.0
        departures = weights * (new.values - old.values - old.jacobian @ step)
        row = int(np.argmax(np.abs(departures)))
        error = VALUE_ROUNDING * old.term_sizes(state.center(log))[row]
        error += DIFFERENCE_STDS * log.uncertainty.value_stds[row]
        start_slope = weights[row] * old.jacobian[row] @ step
        end_slope = weights[row] * new.jacobian[row] @ step
        is_observed = log.has_gradient(trial)[row]
        secant = Secant(
            change=weights[row] * (new.values[row] - old.values[row]),
            start_slope=start_slope,
            end_slope=end_slope if is_observed else start_slope + _UNSEEN_POWER * departures[row],
        )
        if not departures[row] > abs(weights[row]) * error / _OVERSHOT_FRACTION:
            return state
        wanted = wanted_fraction(secant, gain=merit.predicted_reduction)
        wanted = max(wanted, restoring, crossing)
        blame = new.jacobian[row] - old.jacobian[row]
        if not is_observed:
            blame = step / state.metric.x_scale**2
        # Within the way that a variable has come, it is the model that errs and not the guess.
        borne_out = np.abs(state.center(log) - log.problem.start) / (np.abs(step) + TINY)
        wanted = max(wanted, borne_out[np.argmax(np.abs(blame * step))])
        if not is_observed:  # The shorter step must still show in the values.
            wanted = max(wanted, abs(weights[row]) * error / merit.predicted_reduction)
        is_quadratic = secant.misfit <= _QUADRATIC_MISFIT * secant.bend
        if not wanted < (_OVERSHOT_QUADRATIC if is_quadratic else _OVERSHOT_FRACTION):
            return state
        if not is_quadratic:
            known = state.recall(Overshot) or Overshot(np.zeros(0))
            state = state.remember(Overshot(np.append(known.indices, trial)))
        if not is_observed:  # Only the way that it has come then clears a variable of blame.
            # At a stationary point whose value is zero, every step would overshoot, without end.
            least = EPS * log.problem.x_scale / state.metric.x_scale
            shortened = state.metric.shortened(np.clip(np.maximum(borne_out, least), wanted, 1.0))
            return replace(state, metric=shortened).with_radius(length)
        return _backed_off(log, state, trial, wanted, blame)


def wanted_fraction(secant: Secant, gain: float) -> float:
    """Return the fraction of a step at which a function's rise above its tangent undoes a gain.

    That `gain` was predicted for the whole step. The function may be of four kinds, and the least
    of the estimates that apply counts.
    """
    change, start, end = map(float, secant)
    rise = change - start
    power = (end - start) / rise
    estimates = [1.0]
    if power > _LEAST_POWER and gain < rise:
        # It is `rise t^power`, or an exponential that has the same slope at the end.
        estimates.append((gain / (power * rise)) ** (1 / (power - 1)))
        estimates.append(max(1 - np.log(rise / gain) / power, 1 / power))
    elif start < 0 < end:
        # It has a corner, where the two tangents meet.
        estimates.append((end - change) / (end - start))
    if start < 0 and power <= _LEAST_POWER:
        # It levels off, once the first tangent has changed as much as the whole step did.
        estimates.append(abs(change) / -start)
    return min(estimate for estimate in estimates if estimate > 0)


def _fractions_to_limits(log: AssessedLog, state: State, trial: int) -> tuple[float, float]:
    """Return how long a step must be to meet the violated constraints, as two fractions.

    Both are fractions of the step from the incumbent to `trial`. The first is for the constraints
    whose violation that step has reduced. The second is for the constraints that it has carried
    through their limits, so that they are now violated on the other side. Each is the largest
    fraction that any such constraint needs, or zero if there is none.
    """
    x_scale = state.metric.x_scale
    old = log.functions(state.best.index)
    before = log.problem.excess(old.constraints)
    after = log.problem.excess(log.constraints(trial))

    # The way straight to each limit, by the constraint's tangent, over the length of the step.
    slopes = row_norms(log.problem.scaled(old.constraint_jacobian, x_scale))
    length = np.linalg.norm((log.x(trial) - state.center(log)) / x_scale)
    straight = np.abs(before) / np.maximum(slopes * length, TINY)
    has_neared = np.abs(after) < np.abs(before)
    restoring = straight[has_neared].max(initial=0.0)

    # Regula falsi tells where the step passed through a limit. But most of the step may have run
    # along that limit, and then the straight way is shorter.
    has_crossed = np.sign(before) * np.sign(after) < 0
    along_step = before[has_crossed] / (before - after)[has_crossed]
    crossing = np.minimum(along_step, straight[has_crossed]).max(initial=0.0)
    return float(restoring), float(crossing)


def _backed_off(log: AssessedLog, state: State, trial: int, kept: float, blame: Array) -> State:
    """Keep a fraction of the step to `trial`, in the variables that moved and are to blame."""
    metric = state.metric
    step = (log.x(trial) - state.center(log)) / metric.x_scale
    changes = np.nan_to_num(blame) * metric.x_scale * log.problem.free
    shares = np.minimum(_relative(step), _relative(changes))
    spared = np.maximum(_BLAMED_FRACTION / np.maximum(_relative(shares), TINY), 1.0)
    shortened = metric.shortened(np.minimum(kept * spared, 1.0))
    return replace(state, metric=shortened).with_radius(float(np.linalg.norm(step)))


def _relative(entries: Array) -> Array:
    """Return the size of each entry over the largest, or ones if all vanish."""
    sizes = np.abs(entries)
    return sizes / sizes.max() if sizes.any() else np.ones(len(sizes))
