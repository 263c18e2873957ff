"""Runs in poor units, and the lengths that they learn."""

import numpy as np
import pytest

from botorch_nlc import LocalOptimizer, LocalState, Settings, minimize

CENTER = np.array([2.0, 3.0, -1.0, 1.5, -2.0, 0.5])


def bowl(units):
    """A function of `x / units` whose curvature is alike in all of those, on a sphere."""

    def simulate(x):
        z = x / units - CENTER
        values = [np.cosh(z).sum() + z.sum() ** 2 / 8, (z + CENTER) @ (z + CENTER)]
        return values, np.array([np.sinh(z) + z.sum() / 4, 2 * (z + CENTER)]) / units

    return simulate


def random_units(seed):
    return 2.0 ** np.random.default_rng(seed).integers(-10, 11, len(CENTER))


def solve(units, start, **options):
    with LocalOptimizer(start * units, constraints={1: (None, 15.0)}, **options) as optimizer:
        return optimizer.run(bowl(units), max_evals=60)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_random_units_cost_little(seed, start):
    plain, units = solve(np.ones(6), start), random_units(seed)
    result = solve(units, start)
    assert result.success and result.x / units == pytest.approx(plain.x, abs=1e-3)
    assert result.nfev <= 2.5 * plain.nfev


def test_x_scale_is_only_a_first_guess():
    plain, misled = solve(np.ones(6), 1.0), solve(np.ones(6), 1.0, x_scale=random_units(0))
    assert misled.success and misled.x == pytest.approx(plain.x, abs=1e-3)


def lengths_after_some_steps(units, **options):
    state = LocalState(units, constraints={1: (None, 15.0)}, x_scale=1.0, **options)
    for z in 1 + 0.3 * np.random.default_rng(0).normal(size=(8, 6)):
        state.update(z * units, *bowl(units)(z * units))
    return np.array(state.trust_region.x_scale)


def test_a_good_guess_is_kept():
    assert lengths_after_some_steps(np.ones(6)) == pytest.approx(np.ones(6))


def test_a_bad_guess_yields_to_the_gradients():
    units = random_units(0)
    errors = np.log(lengths_after_some_steps(units) / units)
    assert np.ptp(errors) < np.ptp(np.log(units)) / 3


def test_nothing_is_learned_without_scale():
    lengths = lengths_after_some_steps(random_units(0), settings=Settings(scale=False))
    assert (lengths == 1).all()


def test_a_resumed_run_learns_the_same_lengths(tmp_path):
    units, journal = random_units(1), tmp_path / "run.jsonl"
    whole = solve(units, 0.0)
    with LocalOptimizer(0 * units, constraints={1: (None, 15.0)}, journal=journal) as optimizer:
        for _ in range(6):
            optimizer.tell(x := optimizer.ask(), *bowl(units)(x))
    assert np.array_equal(solve(units, 0.0, journal=journal).history.x, whole.history.x)


def test_sizes_that_are_1e11_apart():
    k = np.array([2e-7, 3e4])
    result = minimize(
        lambda x: (np.cosh(x / k - [2, 3]).sum(), np.sinh(x / k - [2, 3]) / k), k, jac=True
    )
    assert result.success and result.nfev <= 40 and result.x / k == pytest.approx([2, 3], abs=1e-3)


@pytest.mark.parametrize(
    ("x0", "bounds", "length"),
    [(1e-13, (0, 1800), 180), (1e-12, (1e-14, None), 1e-12), (0, (-1e10, 1e10), 1)],
)
def test_the_first_guess(x0, bounds, length):
    assert LocalState([x0], bounds=[bounds]).trust_region.x_scale == pytest.approx([length], abs=0)
