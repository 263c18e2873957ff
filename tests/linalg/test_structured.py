"""The solvers that are linear in the number of variables, against dense ones."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression, lsq_linear
from scipy.sparse import csr_array, diags_array

from botorch_nlc.linalg.differences import DifferencedHessian
from botorch_nlc.linalg.hessian import Dense, Structured
from botorch_nlc.linalg.interior import interior_solution
from botorch_nlc.linalg.limits import ActiveSet, StepLimits
from botorch_nlc.linalg.multipliers import least_squares_multipliers
from botorch_nlc.linalg.null_space import NullSpace
from botorch_nlc.linalg.qp import QuadraticProgram, shortest_step
from botorch_nlc.linalg.woodbury import StructuredQP

D = 300


def unit_rows(rng, num_dense, num_sparse, d=D):
    sparse = rng.normal(size=(num_sparse, d)) * (rng.random((num_sparse, d)) < 0.01)
    rows = np.vstack([rng.normal(size=(num_dense, d)), sparse + np.eye(num_sparse, d)])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def differences(d):
    return csr_array(
        diags_array([-np.ones(d - 1), np.ones(d - 1)], offsets=[0, 1], shape=(d - 1, d))
    )


def convex_hessian(rng, has_sparse_part):
    rows = rng.normal(size=(8, D)) / np.sqrt(D)
    weights = np.append(rng.uniform(1, 300, 6), [-0.05, -0.05])
    sparse = csr_array(differences(D).T @ differences(D)) if has_sparse_part else None
    return Structured(rng.uniform(0.2, 1, D), rows, weights, sparse)


def random_program(seed, num_sparse):
    rng = np.random.default_rng(seed)
    rows = unit_rows(rng, 4, num_sparse)
    inside = rng.uniform(-0.3, 0.3, D)
    values = np.append(rows @ inside, inside)
    lower, upper = values + rng.uniform(size=(2, len(values))) * [[-1], [1]]
    is_equality = rng.random(len(values)) < 0.03
    lower[is_equality] = upper[is_equality] = values[is_equality]
    upper[(rng.random(len(values)) < 0.2) & ~is_equality] = np.inf
    limits = StepLimits(csr_array(rows) if num_sparse else rows, lower, upper)
    return QuadraticProgram(convex_hessian(rng, seed % 2), rng.normal(size=D), limits)


@pytest.mark.parametrize("num_sparse", [0, 150])
@pytest.mark.parametrize("seed", range(4))
def test_both_searches_find_the_solution_of_the_dense_solver(seed, num_sparse):
    program = random_program(seed, num_sparse)
    guess = np.zeros(len(program.limits.lower))
    dense = QuadraticProgram(Dense(program.hessian.dense()), program.gradient, program.limits)
    expected = dense.solve(guess, 1e-11)
    interior = interior_solution(program.hessian, program.gradient, program.limits)
    for found, error in ((program.solve(guess, 1e-11), 1e-8), (interior, 1e-5)):
        np.testing.assert_allclose(found.step, expected.step, atol=error)
        np.testing.assert_allclose(found.multipliers, expected.multipliers, atol=100 * error)


def test_a_program_that_is_convex_only_along_its_guess_is_refused():
    # The guess holds the one variable that bends down, at a bound that its slope leads away from.
    hessian = Structured.of_diagonal(np.append(-1.0, np.ones(D - 1)))
    limits = StepLimits(np.zeros((0, D)), np.zeros(D), np.ones(D))
    guess = np.append(-1.0, np.zeros(D - 1))
    with pytest.raises(np.linalg.LinAlgError, match="along the equalities"):
        QuadraticProgram(hessian, np.full(D, -0.5), limits).solve(guess, 1e-11)


@pytest.mark.parametrize("num_sparse", [0, 40])
def test_an_active_set_has_a_minimum_just_if_the_hessian_is_definite_along_it(num_sparse):
    verdicts = []
    for rng in map(np.random.default_rng, range(30)):
        rows = unit_rows(rng, 3, num_sparse, d=120)
        diagonal = rng.uniform(0.5, 1, 120)
        diagonal[:2] = -0.3
        factor = np.vstack([np.eye(2, 120) + 0.01 * rng.normal(size=(2, 120)), rows[:1]])
        hessian = Structured(diagonal, factor, np.append(rng.uniform(0, 2, 2), -3))
        gradient, targets = rng.normal(size=120), rng.normal(size=len(rows) + 120)
        program = StructuredQP(hessian, gradient, rows, 1e-11)
        active = np.append(rng.random(len(rows)) < 0.7, rng.random(120) < 0.1)
        for _ in range(3):  # The later ones update the first.
            active[len(rows) + 60 :] ^= rng.random(60) < 0.05
            normals = np.vstack([rows, np.eye(120)])[active]
            basis = null_space(normals)
            least = np.linalg.eigvalsh(basis.T @ hessian.dense() @ basis)[0]
            found = program.solve(active, targets)
            verdicts.append(least > 0)
            assert abs(least) < 1e-3 or (found is not None) == (least > 0)
            if least > 1e-3:
                none = np.zeros((len(normals),) * 2)
                system = np.block([[hessian.dense(), normals.T], [normals, none]])
                exact = np.linalg.lstsq(system, np.append(-gradient, targets[active]))[0]
                if np.abs(exact).max() < 1e3 and len(normals) + basis.shape[1] == 120:
                    np.testing.assert_allclose(found.step, exact[:120], atol=1e-6)
    assert 10 < sum(verdicts) < 80


def test_a_projection_onto_monotone_vectors_is_isotonic_regression():
    d = 3000
    x = np.sin(np.linspace(0, 9, d)) + np.random.default_rng(0).normal(size=d) / 100
    rows = differences(d)
    limits = StepLimits(
        rows, np.append(-(rows @ x), np.full(d, -np.inf)), np.full(2 * d - 1, np.inf)
    )
    np.testing.assert_allclose(x + shortest_step(limits), isotonic_regression(x).x, atol=1e-7)


def test_limits_that_the_bounds_rule_out_give_no_step():
    d = 2000
    limits = StepLimits(
        np.ones((1, d)), np.append(1.01 * d, -np.ones(d)), np.append(np.inf, np.ones(d))
    )
    assert shortest_step(limits) is None


@pytest.mark.parametrize("num_sparse", [0, 100])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_with_many_bounds_leave_the_least_residual(seed, num_sparse):
    rng = np.random.default_rng(seed)
    rows = unit_rows(rng, 5, num_sparse) * 30
    k = len(rows)
    gradient, damping = rng.normal(size=D), rng.choice([0.0, 5.0], k)
    at_lower, at_upper = rng.random((2, k + D)) < 0.35
    given = csr_array(rows) if num_sparse else rows
    fit = least_squares_multipliers(gradient, given, ActiveSet(at_lower, at_upper), damping)
    matrix = np.block([[rows.T, np.eye(D)], [np.diag(damping), np.zeros((k, D))]])
    active = at_lower | at_upper
    signs = np.where(at_lower, -np.inf, 0)[active], np.where(at_upper, np.inf, 0)[active]
    expected = lsq_linear(matrix[:, active], np.append(-gradient, np.zeros(k)), signs, "bvls")
    np.testing.assert_allclose(fit.residual, expected.fun[:D], atol=1e-8)
    np.testing.assert_allclose(fit.residual, gradient + matrix[:D] @ fit.multipliers, atol=1e-10)
    assert (fit.multipliers[~at_lower] >= 0).all() and (fit.multipliers[~at_upper] <= 0).all()


@pytest.mark.parametrize("num_rows", [100, D - 1])
def test_the_null_space_of_sparse_rows_that_repeat(num_rows):
    rng = np.random.default_rng(0)
    rows = differences(D)[:num_rows].toarray()
    rows = np.delete(np.vstack([rows, 3 * rows[:20], rng.normal(size=D)]), [30, 40, 50, 60], axis=0)
    free = np.arange(D) != 5
    basis = null_space(np.vstack([rows, np.eye(D)[~free]]))
    vectors = rng.normal(size=(2, D))
    for space in (NullSpace.of(rows, free), NullSpace.of(csr_array(rows), free)):
        np.testing.assert_allclose(space.project(vectors), vectors @ basis @ basis.T, atol=1e-9)
        assert min(basis.shape[1], 12) <= space.dim <= basis.shape[1]
        assert space.shares.sum() == pytest.approx(basis.shape[1], rel=0.6)


def test_a_few_differences_give_the_hessian_of_a_norm_within_the_bounds():
    rng = np.random.default_rng(0)
    d = 600
    x = rng.uniform(0.5, 1.2, d).clip(0, 1)
    points = []

    def jacobian(x):
        points.append(x)
        return x[None] ** 3 / (x**4).sum() ** 0.75

    found = DifferencedHessian(jacobian, np.zeros(d), np.ones(d)).at(x, np.ones(1), origin=x)
    assert len(points) < 15 and np.max(points) <= 1
    norm = (x**4).sum() ** 0.25
    exact = 3 * (np.diag(x**2) / norm**3 - np.outer(x**3, x**3) / norm**7)
    assert np.linalg.norm(found.dense() - exact, 2) < 0.15 * np.linalg.norm(exact, 2)
