"""Many variables: answers against known ones, with no matrix of their order; and the limits."""

import gc
import json
import pickle
import shutil
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression
from scipy.sparse import csr_array, diags_array, eye_array, kron

from botorch_nlc import FailedStartError, JournalError, LocalOptimizer, minimize, read_journal
from botorch_nlc.linalg.hessian import Hessian, Structured, Sum
from botorch_nlc.models import AnchoredGP
from botorch_nlc.models.anchored import curvature

FIXTURES = Path(__file__).parent / "fixtures"


def test_many_sparse_constraints_of_which_some_are_active():
    target = np.random.default_rng(0).uniform(-2, 2, 300)
    squares = NonlinearConstraint(np.square, -np.inf, 1, jac=lambda x: diags_array(2 * x))
    result = minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.full(300, 0.1),
        jac=True,
        bounds=[(-5, 5)] * 300,
        constraints=squares,
    )
    assert result.success and result.nfev <= 15
    np.testing.assert_allclose(result.x, np.clip(target, -1, 1), atol=1e-5)


class Field:
    """A smooth function of one variable for each cell, which pulls many of them onto bounds."""

    def __init__(self, d):
        self.target = 1.5 * np.sin(np.linspace(0, 9, d))
        self.x0 = np.full(d, 0.3)
        self.mean_square = NonlinearConstraint(
            lambda x: x @ x / d, -np.inf, 0.25, jac=lambda x: 2 * x / d
        )

    def __call__(self, x):
        jumps = np.diff(x)
        value = np.cosh(x - self.target).sum() + jumps @ jumps
        return value, np.sinh(x - self.target) - 2 * np.diff(jumps, prepend=0, append=0)

    def solve(self, **options):
        options = {"bounds": Bounds(0, 1), "max_evals": 50} | options
        return minimize(self, self.x0, jac=True, **options)

    def assert_optimal(self, result, multiplier):
        """The projected gradient of the Lagrangian with `mean_square` must vanish."""
        x = result.x
        gradient = self(x)[1] + multiplier * 2 * x / len(x)
        assert result.success and np.abs(np.clip(x - gradient, 0, 1) - x).max() < 1e-5
        assert x @ x / len(x) == pytest.approx(0.25, abs=1e-6) and (x == 0).mean() > 0.3


@pytest.fixture
def no_dense_hessian(monkeypatch):
    for kind in (Hessian, Structured, Sum):
        monkeypatch.setattr(kind, "dense", pytest.fail)
    monkeypatch.setattr(curvature, "DenseProducts", pytest.fail)


@pytest.mark.parametrize("argument", ["constraints", "input_constraints"])
def test_a_field_is_solved_without_a_dense_hessian(argument, no_dense_hessian):
    field = Field(2000)
    result = field.solve(**{argument: field.mean_square})
    field.assert_optimal(result, result.multipliers[0])
    assert result.nfev <= 30 and len(repr(result)) < 2000


def test_a_coarser_mesh_and_an_earlier_run_serve_a_field(no_dense_hessian):
    field = Field(1000)
    coarse_target = field.target.reshape(-1, 10).mean(axis=1).repeat(10)

    def coarse(x):
        values = [np.cosh(x - coarse_target).sum(), x @ x / len(x)]
        return values, [np.sinh(x - coarse_target), 2 * x / len(x)]

    guided = field.solve(constraints=field.mean_square, coarse_model=coarse)
    warm = field.solve(constraints=field.mean_square, warm_start=guided)
    for result in (guided, warm):
        field.assert_optimal(result, result.multipliers[0])


def test_a_formula_of_a_field_has_the_same_answer(no_dense_hessian):
    field = Field(1000)
    optimizer = LocalOptimizer(
        field.x0,
        bounds=Bounds(0, 1),
        outer=lambda y, x: [2 * y[0], (x * x).mean()],
        constraints={1: (None, 0.25)},
    )
    result = optimizer.run(field, max_evals=50)
    field.assert_optimal(result, result.multipliers[0] / 2)


def test_the_steps_do_not_depend_on_the_fineness_of_the_mesh():
    firsts = [Field(d).solve(max_evals=3).history.x[1:] for d in (600, 6000)]
    coarse, fine = (np.sqrt(np.mean((x - 0.3) ** 2, axis=1)) for x in firsts)
    np.testing.assert_allclose(fine, coarse, rtol=0.2)


def test_the_curvature_of_low_rank_is_the_dense_one(monkeypatch):
    rng = np.random.default_rng(0)
    field = Field(600)
    x = 0.3 + 0.1 * rng.normal(size=(6, 600))
    values, gradients = map(np.array, zip(*map(field, x), strict=True))

    def means():
        data = map(torch.tensor, (x, values[:, None], gradients))
        model = AnchoredGP(*data, x_best=torch.tensor(x[0]))
        return model.surrogate().changes(0.1 * field.target)[1]

    of_low_rank = means()
    monkeypatch.setattr(curvature, "LowRankProducts", curvature.DenseProducts)
    np.testing.assert_allclose(of_low_rank, means(), atol=1e-6)


def mixtures(d):
    """Each four variables sum to one."""
    return LinearConstraint(kron(eye_array(d // 4), np.ones((1, 4))), 1, 1)


def nearest_mixtures(target):
    """The projection of each four entries onto their simplex, by sorting."""
    rows = target.reshape(-1, 4)
    shifts = (np.cumsum(-np.sort(-rows), axis=1) - 1) / np.arange(1, 5)
    return np.maximum(rows - shifts.max(axis=1, keepdims=True), 0).ravel()


def solve_mixtures(d, constraints=None, **options):
    target = np.sin(np.arange(d) ** 2.0)
    result = minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.full(d, 0.3),
        jac=True,
        bounds=Bounds(0, np.inf),
        constraints=constraints or mixtures(d),
        **options,
    )
    return result, np.abs(result.x - nearest_mixtures(target)).max()


@pytest.mark.parametrize("batch_size", [1, 2])
def test_sparse_linear_constraints_stay_sparse(batch_size, monkeypatch, no_dense_hessian):
    toarray = csr_array.toarray

    def only_a_few_rows(matrix):
        assert matrix.shape[0] < 10
        return toarray(matrix)

    monkeypatch.setattr(csr_array, "toarray", only_a_few_rows)
    result, error = solve_mixtures(4000, batch_size=batch_size)
    assert result.success and error < 1e-6


def test_a_monotone_fit_is_isotonic_regression():
    d = 800
    target = np.linspace(0, 1, d) + 0.1 * np.sin(np.arange(d) ** 2.0)
    rises = LinearConstraint(eye_array(d - 1, d, k=1) - eye_array(d - 1, d), 0, np.inf)
    result = minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.zeros(d),
        jac=True,
        constraints=rises,
    )
    assert result.success
    np.testing.assert_allclose(result.x, isotonic_regression(target).x, atol=1e-6)


def test_the_stored_journal_of_sparse_rows_opens_and_goes_on(tmp_path):
    path = shutil.copy(FIXTURES / "journal_v3_sparse.jsonl", tmp_path)
    stored = read_journal(path)
    assert len(stored) == 1 and stored.constr_violation[0] < 1e-12
    result, error = solve_mixtures(1600, journal=path)
    assert result.success and error < 1e-6
    np.testing.assert_array_equal(result.history.jacobian[0], stored.jacobian[0])
    with pytest.raises(JournalError, match="differs in linear_constraints"):
        solve_mixtures(1600, LinearConstraint(2 * mixtures(1600).A, 1, 1), journal=path)


def test_a_journal_that_lists_every_zero_of_sparse_rows_goes_on(tmp_path):
    header, *lines = (FIXTURES / "journal_v3_sparse.jsonl").read_text("utf-8").splitlines()
    header = json.loads(header) | {"version": 1}
    rows = mixtures(1600).A.toarray().tolist()
    header["problem"]["linear_constraints"] = {"rows": rows, "lower": [1] * 400, "upper": [1] * 400}
    (tmp_path / "old").write_text("\n".join([json.dumps(header), *lines, ""]), "utf-8")
    result, error = solve_mixtures(1600, journal=tmp_path / "old")
    assert result.success and error < 1e-6


def test_a_model_is_freed_with_its_step_and_a_search_looks_at_the_latest_points():
    field = Field(30_000)
    optimizer = LocalOptimizer(field.x0)
    for shift in np.linspace(0, 1, 60):
        optimizer.tell(field.x0 + shift, *field(field.x0 + shift))
    searched = optimizer._session.log.nearest(field.x0, np.ones(30_000))[0]
    assert searched.tolist() == [0, *range(10, 60)]
    history = optimizer.result().history
    assert len(history) == 60
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(history)).x[-1], field.x0 + 1)
    gc.disable()
    try:
        model = weakref.ref(optimizer.model)
        assert model() is None
    finally:
        gc.enable()


def never(x):
    pytest.fail("An evaluation was spent.")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"jac": None}, "no jac for fun"),
        ({"gradient_noise": 1e-6}, "gradient_noise"),
        ({"value_noise": 1e-6}, "value_noise"),
        ({"strategy": "lagrangian"}, "strategy"),
        ({"constraints": NonlinearConstraint(never, np.zeros(50_000), 1, jac=never)}, "outputs"),
    ],
)
def test_what_is_too_large_is_named_before_an_evaluation(options, cause):
    with pytest.raises(MemoryError, match=cause):
        minimize(never, np.zeros(500_000), **{"jac": True} | options)


def test_too_many_constraints_are_refused_once_their_number_is_known():
    huge = NonlinearConstraint(np.sin, 0, 1, jac=never)
    with pytest.raises(MemoryError, match="200001 outputs"):
        minimize(np.sum, np.zeros(200_000), jac=np.ones_like, constraints=huge)


def test_an_input_constraint_is_not_differenced_in_a_field():
    calls = []
    volume = NonlinearConstraint(lambda x: calls.append(1) or x @ x, 0, 1)
    with pytest.raises(ValueError, match=r"input_constraints\[0\] has no jac"):
        LocalOptimizer(np.zeros(30_000), input_constraints=volume)
    assert len(calls) == 1


def test_a_slow_option_is_warned_of():
    with pytest.warns(RuntimeWarning, match="3001 free variables of x0 may take minutes"):
        LocalOptimizer(np.zeros(3001), strategy="lagrangian")


def test_a_field_keeps_a_point_without_gradients_but_infers_none():
    field = Field(1500)
    optimizer = LocalOptimizer(field.x0, bounds=Bounds(0, 1))
    optimizer.tell(field.x0, field(field.x0)[0], None)
    with pytest.raises(FailedStartError, match="cannot be inferred"):
        optimizer.ask()
    optimizer.tell(field.x0, *field(field.x0))
    x = optimizer.ask()
    optimizer.tell(x, field(x)[0], None)
    assert optimizer.run(field, max_evals=50).success
