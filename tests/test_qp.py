import numpy as np
import pytest

from botorch_nlc._qp import Program, shortest_step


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
    return Program(hessian, gradient, rows, lower, upper), step, multipliers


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
    rows, free = np.ones((2, d)), np.full(d, np.inf)
    same, apart = np.array([1.0, 1.0]), np.array([1.0, 2.0])
    np.testing.assert_allclose(shortest_step(rows, same, same, -free, free), 1 / d)
    assert shortest_step(rows, apart, apart, -free, free) is None
