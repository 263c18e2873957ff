"""Each structure of a Hessian, against the same matrix built by hand."""

import numpy as np
import pytest

from botorch_nlc.linalg.hessian import Blocks, Dense, Gram, Structured, Sum

KINDS = ["dense", "low rank", "blocks", "gram", "pairs", "sum", "restricted", "padded"]


def operator_and_matrix(kind, d, rng):
    rows, weights, diagonal = rng.normal(size=(3, d)), rng.normal(size=3), rng.normal(size=d)
    gram = rows.T @ np.diag(weights) @ rows
    if kind == "dense":
        return Dense(gram), gram
    if kind == "gram":
        rows[0, 2:] = 0.0
        return Gram(rows, weights), rows.T @ np.diag(weights) @ rows
    if kind == "low rank":
        return Structured(diagonal, rows, weights), np.diag(diagonal) + gram
    if kind == "pairs":
        others = rng.normal(size=rows.shape) * [[1e-3], [0.0], [10.0]]
        matrix = np.diag(diagonal) + rows.T @ others + others.T @ rows
        return Structured.of_pairs(diagonal, rows, others), matrix
    if kind == "padded":
        parts = [operator_and_matrix(each, d - 1, rng) for each in KINDS[1:4]]
        whole = Sum([part for part, _ in parts])
        return whole.padded(), np.pad(sum(matrix for _, matrix in parts), (0, 1))
    if kind == "blocks":
        columns, blocks = np.array([[0, 2], [2, 3], [0, 2]]), rng.normal(size=(3, 2, 2))
        blocks, matrix = blocks + blocks.swapaxes(1, 2), np.zeros((d, d))
        for own, block in zip(columns, blocks, strict=True):
            matrix[np.ix_(own, own)] += block
        return Blocks(columns, blocks, d), matrix
    if kind == "sum":
        parts = [operator_and_matrix(each, d, rng) for each in KINDS[:4]]
        return Sum([part for part, _ in parts]), sum(matrix for _, matrix in parts)
    whole, matrix = operator_and_matrix("sum", d + 1, rng)
    kept = np.arange(d + 1) != 1
    return whole.restricted(kept), matrix[np.ix_(kept, kept)]


@pytest.mark.parametrize("d", [5, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_products_scalings_and_dense_forms_agree(kind, d):
    rng = np.random.default_rng(0)
    hessian, matrix = operator_and_matrix(kind, d, rng)
    vectors, lengths = rng.normal(size=(2, d)), rng.uniform(0.1, 10, d)
    np.testing.assert_allclose(hessian.dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(hessian.times(vectors), vectors @ matrix, atol=1e-10)
    np.testing.assert_allclose(hessian.times(vectors[0]), matrix @ vectors[0], atol=1e-10)
    scaled = matrix * np.outer(lengths, lengths)
    np.testing.assert_allclose(hessian.scaled(lengths).dense(), scaled, atol=1e-10)
    structured = hessian.structured()
    np.testing.assert_allclose(structured.times(vectors), vectors @ matrix, atol=1e-9)
    np.testing.assert_allclose(structured.scaled(lengths).dense(), scaled, atol=1e-8)
    shifted = (matrix + 2 * np.eye(d)) / 5
    np.testing.assert_allclose(structured.shifted(2.0, 5.0).dense(), shifted, atol=1e-10)
    assert 0.4 < structured.norm / np.linalg.norm(matrix) < 2.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_dense_form_is_the_callers_own(kind):
    hessian, matrix = operator_and_matrix(kind, 5, np.random.default_rng(0))
    expected = matrix.copy()
    hessian.dense()[:] = np.nan
    np.testing.assert_allclose(hessian.dense(), expected, atol=1e-12)
