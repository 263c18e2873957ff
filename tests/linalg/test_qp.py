import numpy as np
import pytest

from botorch_nlc.linalg.equality_qp import EqualityQP
from botorch_nlc.linalg.hessian import Dense
from botorch_nlc.linalg.limits import StepLimits
from botorch_nlc.linalg.products import gram
from botorch_nlc.linalg.qp import QuadraticProgram, shortest_step


def equalities(rows, targets):
    unbounded = np.full(rows.shape[1], np.inf)
    return StepLimits(rows, np.append(targets, -unbounded), np.append(targets, unbounded))


def planted(d, k, seed, definite=True):
    """A program built around its solution and multipliers."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(k, d))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    root, step = rng.normal(size=(d, d)) / np.sqrt(d), rng.normal(size=d)
    hessian = (root @ root.T + np.eye(d)) / 2
    multipliers = rng.normal(size=k + d) * (rng.random(k + d) < 0.3)
    values = np.append(rows @ step, step)
    lower = values - (multipliers >= 0) * rng.uniform(0.1, 1, k + d)
    upper = values + (multipliers <= 0) * rng.uniform(0.1, 1, k + d)
    lower[:2] = upper[:2] = values[:2]
    if not definite:
        hessian -= 5 * np.outer(rows[0], rows[0])
    gradient = -hessian @ step - multipliers[:k] @ rows - multipliers[k:]
    program = QuadraticProgram(Dense(hessian), gradient, StepLimits(rows, lower, upper))
    return program, step, multipliers


@pytest.mark.parametrize("d", [12, 300])
@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("told", [0.0, 1.0])
def test_a_planted_solution_is_found(d, definite, told):
    program, step, multipliers = planted(d, d // 2, 0, definite)
    found = program.solve(told * multipliers, 1e-11)
    np.testing.assert_allclose(found.step, step, atol=1e-7)
    np.testing.assert_allclose(found.multipliers, multipliers, atol=1e-5)


@pytest.mark.parametrize("d", [3, 300])
def test_repeated_equalities_are_fine_and_contradictions_are_not(d):
    rows = np.ones((2, d))
    same, apart = np.array([1.0, 1.0]), np.array([1.0, 2.0])
    np.testing.assert_allclose(shortest_step(equalities(rows, same)), 1 / d)
    assert shortest_step(equalities(rows, apart)) is None


def mostly_sparse(rng, k, d):
    rows = rng.normal(size=(k, d)) * (rng.random((k, d)) < 0.01) + np.eye(k, d)
    rows[::40] = rng.normal(size=rows[::40].shape)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_the_gram_matrix_of_sparse_and_dense_rows():
    rows = mostly_sparse(np.random.default_rng(0), 100, 300)
    np.testing.assert_allclose(gram(rows), rows.T @ rows, atol=1e-14)


def test_an_updated_factorization_gives_the_minimum_and_knows_when_there_is_none():
    rng, (k, d) = np.random.default_rng(0), (100, 300)
    rows, gradient, limits = mostly_sparse(rng, k, d), rng.normal(size=d), rng.normal(size=k + d)
    hessian = np.diag(rng.uniform(0.1, 1, d)) - 5 * np.outer(rows[0], rows[0])
    minimum, held = EqualityQP(hessian, gradient, rows, 1e-11), rng.random(k + d) < 0.2
    held[k : 2 * k] = False
    for share in (0.0, 0.0, 0.02, 0.02, 0.02):
        held = held ^ (rng.random(k + d) < share)
        held[0] = True
        normals = np.vstack([rows, np.eye(d)])[held]
        system = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
        exact = np.linalg.solve(system, np.append(-gradient, limits[held]))
        found = minimum.solve(held, limits * held)
        np.testing.assert_allclose(found.step, exact[:d], atol=1e-7)
        np.testing.assert_allclose(found.multipliers[held], exact[d:], atol=1e-5)
    held = held & (np.arange(k + d) > 0)
    assert minimum.solve(held, limits * held) is None


@pytest.mark.parametrize("d", [3, 300])
def test_a_step_that_is_too_long_is_none(d):
    limits = equalities(np.ones((1, d)), [d**0.5])
    assert shortest_step(limits, 1.01) is not None
    assert shortest_step(limits, 0.99) is None
