"""Recovery from a bad guess at the lengths: overshoots, outliers, plateaus and lost feasibility."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from botorch_nlc import LocalOptimizer, Settings, Status, minimize, read_journal
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.search.method import Variant
from botorch_nlc.search.safeguards.funnel import Funnel
from botorch_nlc.search.safeguards.overshoots import wanted_fraction

# Each has its minimum at one, and bends over about that length.
PROFILES = {
    "parabola": (lambda s: (s - 1) ** 2, lambda s: 2 * (s - 1)),
    "quartic": (lambda s: s**4 / 4 - s, lambda s: s**3 - 1),
    "corner": (lambda s: np.hypot(1, s - 1), lambda s: (s - 1) / np.hypot(1, s - 1)),
    "plateau": (
        lambda s: -np.exp(-((s - 1) ** 2)),
        lambda s: 2 * (s - 1) * np.exp(-((s - 1) ** 2)),
    ),
}


@pytest.mark.parametrize("name", PROFILES)
def test_one_overshoot_tells_how_long_the_step_should_have_been(name):
    value, slope = PROFILES[name]
    step = 1e6
    secant = Secant(value(step) - value(0.0), slope(0.0) * step, slope(step) * step)
    assert 0.3 < step * wanted_fraction(secant, gain=-slope(0.0) * step) < 3


@pytest.mark.parametrize("name", [*PROFILES, "overflow"])
def test_a_step_a_million_times_too_long_costs_a_few_evaluations(name):
    value, slope = PROFILES.get(name, (lambda s: np.cosh(s - 1), lambda s: np.sinh(s - 1)))

    def count(origin):
        with np.errstate(all="ignore"):
            result = minimize(lambda x: (value(x[0] - origin), slope(x - origin)), origin, jac=True)
        assert result.success and result.x - origin == pytest.approx(1, abs=1e-4)
        return result.nfev

    assert count(1e6) <= count(0.0) + (5 if name == "overflow" else 3)


@pytest.mark.parametrize("stiffness", [100, 1000])
def test_a_step_right_through_an_equality_shows_how_far_feasibility_lies(stiffness):
    def energy(x):  # The start is next to its minimum, so any step makes it rise steeply.
        value = stiffness * (x**4 + 0.3 * x**2).sum() + 0.01 * x[1]
        return value, stiffness * (4 * x**3 + 0.6 * x) + [0, 0.01]

    level = NonlinearConstraint(
        lambda x: x[0] + 20 * x[0] ** 3, 0.36, 0.36, jac=lambda x: [1 + 60 * x[0] ** 2, 0]
    )
    result = minimize(energy, [0.0, 0.0], jac=True, constraints=level)
    assert result.success and result.x[0] == pytest.approx(0.2, abs=1e-5)
    _, through, following = result.history.x[:3, 0]
    assert through > 0.3 and following > 0.1


@pytest.mark.parametrize("bend", [-1e-15, 1e-15])
def test_a_step_far_along_an_equality_has_overshot_on_whichever_side_it_lands(bend):
    origin = 1e6  # The first step is about this long, and misses the equality by a thousandth.

    def cost(x):
        z = x - origin
        return (z**4 / 4 - z).sum(), z**3 - 1

    level = NonlinearConstraint(
        lambda x: (x[0] - origin) + bend * (x[1] - origin) ** 2,
        1,
        1,
        jac=lambda x: [1, 2 * bend * (x[1] - origin)],
    )
    result = minimize(cost, [origin, origin], jac=True, constraints=level)
    assert result.success and result.x - origin == pytest.approx([1, 1], abs=1e-4)
    _, far, following = np.linalg.norm(result.history.x[:3] - origin, axis=1)
    assert far > 1e5 and 0.1 < following < 10


def test_a_tiny_first_gradient_does_not_stretch_its_variable_for_long():
    target = np.array([1, 1e-5, 0.5])
    result = minimize(lambda x: (np.cosh(x - target).sum(), np.sinh(x - target)), [0] * 3, jac=True)
    assert result.success and result.nfev <= 15


@pytest.mark.parametrize("huge", [1e8, 1e20, 1e300])
def test_a_huge_value_for_a_forbidden_point_is_treated_as_a_failure_and_kept(huge, tmp_path):
    def run(forbidden, **options):
        def fun(x):
            return ((x - np.log(x)).sum(), 1 - 1 / x) if (x > 0).all() else (forbidden, 0 * x)

        return minimize(fun, [20.0, 3.0], jac=True, **options)

    result = run(huge, journal=tmp_path / "run.jsonl")
    assert result.success
    np.testing.assert_array_equal(result.history.x, run(np.nan).history.x)
    for history in (result.history, read_journal(tmp_path / "run.jsonl")):
        assert huge in history.fun and not history.failed.any()


def test_a_peak_that_is_thrown_off_the_data_comes_back():
    t = np.linspace(30, 31, 80)

    def misfit(p):
        bell = np.exp(-(((t - p[0]) / 0.1) ** 2) / 2)
        residuals = bell - np.exp(-(((t - 30.5) / 0.1) ** 2) / 2)
        return residuals @ residuals, [2 * residuals @ (bell * (t - p[0]) / 0.01)]

    result = minimize(misfit, [30.25], jac=True)
    assert result.history.fun[1] < result.history.fun[0] and result.history.x[1] > 40
    assert result.success and result.x == pytest.approx(30.5, abs=1e-5)


def test_a_flat_floor_is_accepted_in_the_end():
    result = minimize(lambda x: (max(x[0], 0), [float(x[0] > 0)]), [1.0], jac=True)
    assert result.success and result.fun == 0 and result.nfev <= 20


def test_a_run_that_has_been_feasible_goes_back_there():
    def wall(x):  # It is met below about 0.6, and has a minimum above its limit near 3.
        return 2 * np.tanh(x[0]) - 1 - 0.5 * np.exp(-((x[0] - 3) ** 2))

    def slope(x):
        return 2 / np.cosh(x) ** 2 + (x - 3) * np.exp(-((x - 3) ** 2))

    optimizer = LocalOptimizer([3.0], constraints={1: (None, 0)})
    simulate = lambda x: ([-x[0], wall(x)], [[-1], slope(x)])  # noqa: E731
    assert optimizer.run(simulate).status == Status.INFEASIBLE

    # The funnel would keep the run from straying so far.
    def without_funnel(method):
        kept = tuple(each for each in method.safeguards if not isinstance(each, Funnel))
        return replace(method, safeguards=kept)

    limit = NonlinearConstraint(wall, -np.inf, 0, jac=slope)
    result = minimize(
        lambda x: (-x[0], [-1]),
        [-4.0],
        jac=True,
        constraints=limit,
        bounds=[(-50, 50)],
        settings=Variant(Settings(), without_funnel),
    )
    assert result.history.constr_violation.max() > 0.4
    assert result.success and wall(result.x) == pytest.approx(0, abs=1e-6)
