import numpy as np
import pytest
import scipy.optimize
import torch

from kmtorch.solvers import memory_budget
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products, normal_product, strongest_products
from kmtorch.solvers.sparse_regression import SparseRegression


def sparse(rows, columns, density, seed):
    """A matrix with an empty first row, in both forms."""
    rng = np.random.default_rng(seed)
    dense = torch.from_numpy(rng.random((rows, columns)) * (rng.random((rows, columns)) < density))
    dense[0] = 0
    owners, places = dense.nonzero().int().T
    return dense, SparseRows.from_entries(owners, places, dense[dense > 0], rows)


@pytest.mark.parametrize("density", [0.02, 0.4])
def test_products_agree_with_dense_ones(density, backend):
    (X, data), (W, matrix) = sparse(37, 90, density, 0), sparse(90, 90, density, 1)
    rows, weights = torch.tensor([5, 0, 36, 5]), torch.linspace(0.5, 2, 37, dtype=torch.float64)
    scales = torch.linspace(1, 2, 90, dtype=torch.float64)
    with memory_budget(0.005):
        torch.testing.assert_close(add_row_products(X.new_ones(4, 90), data, rows, matrix), 1 + X[rows] @ W)
        torch.testing.assert_close(normal_product(data, weights, matrix, 90), (X.T * weights @ X @ W)[W > 0])
        best, scores = strongest_products(data.transposed(90), torch.arange(90), data, scales, 7)
    expected = (X.T @ X * scales).fill_diagonal_(0).topk(7)
    torch.testing.assert_close(scores, expected.values)
    assert torch.equal(best.long(), expected.indices.masked_fill(expected.values == 0, -1))


def test_a_column_that_a_row_repeats_gets_every_amount(backend):
    columns, amounts = torch.arange(19, dtype=torch.int32) % 3, torch.arange(19.0)
    right = SparseRows(torch.tensor([0, 19]), columns, amounts)
    left = SparseRows(torch.tensor([0, 1]), columns[:1], torch.tensor([2.0]))
    assert add_row_products(torch.zeros(1, 3), left, torch.tensor([0]), right).tolist() == [[126, 102, 114]]


def test_the_kernel_adds_in_the_precision_of_its_target():
    (X, left), (W, right) = sparse(5, 40, 0.5, 0), sparse(40, 60, 0.5, 1)
    single = SparseRows(right.pointers, right.columns, right.values.float())
    found = add_row_products(X.new_zeros(5, 60), left, torch.arange(5), single)
    torch.testing.assert_close(found, X @ W.float().double(), rtol=1e-12, atol=0)


def test_entries_are_found_merged_and_picked():
    A, matrix = sparse(9, 6, 0.4, 2)
    rows, columns = torch.cartesian_prod(torch.arange(9), torch.arange(6)).int().T
    assert torch.equal(matrix.at(rows, columns), A.flatten())
    merged = matrix.merged(rows[:20], columns[:20], A.new_full((20,), 7), 10)
    assert len(merged) == 10 and merged.at(rows, columns).tolist() == [7] * 20 + A.flatten()[20:].tolist()
    assert torch.equal(matrix.picked(torch.tensor([4, 0, 2])).at(rows[:18], columns[:18]), A[[4, 0, 2]].flatten())
    torch.testing.assert_close(matrix.column_sums(A[:, 0], 6), A[:, 0] @ A)


def test_each_column_reaches_its_non_negative_optimum(backend):
    (X, data), (mask, pattern) = sparse(40, 12, 0.5, 3), sparse(12, 12, 0.6, 4)
    gram, ridge, ones = X.T @ X, torch.full_like(pattern.values, 0.3), X.new_ones(40)
    moments = SparseRows(pattern.pointers, pattern.columns, gram[mask > 0])
    curvature = gram.diagonal()[pattern.owners()] + ridge
    regression = SparseRegression(moments, 12, ridge, curvature, lambda W: normal_product(data, ones, W, 12))
    estimates = [regression.start()]
    for _ in range(150):
        estimates.append(regression.step(estimates[-1]))
    assert (torch.stack([regression.objective(each) for each in estimates]).diff() <= 1e-10).all()
    found = torch.zeros_like(mask).masked_scatter(mask > 0, estimates[-1].weights)
    for column in range(12):
        sources = mask[:, column] > 0
        design = np.vstack([X[:, sources], 0.3**0.5 * np.eye(int(sources.sum()))])
        expected = scipy.optimize.nnls(design, np.r_[X[:, column], np.zeros(int(sources.sum()))])[0]
        np.testing.assert_allclose(found[sources, column], expected, atol=1e-5)
