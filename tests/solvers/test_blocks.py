"""The building blocks of training, on both backends, against dense NumPy."""

import numpy as np
import pytest
import torch
from oracles import convex_optimum, least_squares_problems, value

from kmtorch.solvers.box import descend_in_box, descend_in_shared_box
from kmtorch.solvers.gaussian import gaussian_draw
from kmtorch.solvers.simplex.splitting import approach_on_simplex
from kmtorch.solvers.sparse import SparseRows, paired_products
from kmtorch.solvers.statistics import row_draws, row_statistics


@pytest.mark.parametrize("dim", [1, 8, 13, 24, 32, 37])
@pytest.mark.parametrize("threads", [1, 2])
def test_row_statistics(backend, dim, threads, monkeypatch, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(threads)
    monkeypatch.setenv("KMTORCH_MEMORY_MB", str(200 * dim * dim / 2**20))
    rng = np.random.default_rng(dim)
    mask = rng.random((21, 250)) < np.linspace(0, 1, 21)[:, None]
    values, factors, affine = rng.normal(size=mask.shape), rng.normal(size=(250, dim)), rng.normal(size=(250, 2))
    prior, strength = np.r_[np.eye(dim) + 1, rng.normal(size=(1, dim))], rng.random(21)
    r, c = rng.permutation(np.argwhere(mask)).T
    rows = SparseRows.from_entries(torch.tensor(r).int(), torch.tensor(c).int(), torch.tensor(values[r, c]), 21)
    grams = np.einsum("rc,ci,cj->rij", mask, factors, factors) + strength[:, None, None] * prior[:-1]
    moments = (mask * (values * affine[:, 0] + affine[:, 1])) @ factors + strength[:, None] * prior[-1]
    covered = []
    for chunk, gram, moment in row_statistics(rows, *map(torch.tensor, (factors, prior, strength, affine))):
        np.testing.assert_allclose(gram, grams[chunk], atol=1e-10)
        np.testing.assert_allclose(moment, moments[chunk], atol=1e-10)
        covered += range(21)[chunk]
    assert covered == list(range(21))

    pulls, noise = rng.normal(size=(2, 21, dim))
    means = np.linalg.solve(grams, (moments + pulls)[..., None])[..., 0]
    draws = means + np.linalg.solve(np.linalg.cholesky(grams).transpose(0, 2, 1), noise[..., None])[..., 0]
    terms = map(torch.tensor, (factors, prior, strength, affine, pulls, noise))
    _, found_means, found_draws = zip(*row_draws(rows, *terms, slice(2, 21)), strict=True)
    np.testing.assert_allclose(torch.cat(found_means), means[2:], atol=1e-8)
    np.testing.assert_allclose(torch.cat(found_draws), draws[2:], atol=1e-8)


def test_paired_products(backend):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.rand(2, 9, 11, generator=generator)
    rows, columns = torch.randint(9, (2, 50), generator=generator).int()
    torch.testing.assert_close(paired_products(left, rows, right, columns), (left @ right.T)[rows, columns])


def test_box_descent_reaches_the_convex_optimum(backend):
    S, v = least_squares_problems(10, 5)
    x = descend_in_box(S, v, torch.zeros_like(v), sweeps=300)
    np.testing.assert_allclose(value(S, v, x), convex_optimum(S, v, box=True), atol=1e-6)


def test_descent_in_a_shared_box_reaches_the_convex_optimum():
    S, v = least_squares_problems(10, 5)
    S = S[:1].expand_as(S)
    x = descend_in_shared_box(S[0], v, torch.zeros_like(v), 1000)
    np.testing.assert_allclose(value(S, v, x), convex_optimum(S, v, box=True), atol=1e-6)


def test_hardness_ends_where_no_coordinate_can_improve(backend):
    S, v = least_squares_problems(10, 9)
    x = descend_in_box(S, v, torch.full_like(v, 0.5), 0.4, sweeps=300).requires_grad_()
    concave = 0.4 * (S.diagonal(dim1=1, dim2=2) * x * (1 - x)).sum()
    (torch.einsum("bi,bij,bj->", x, S, x) - 2 * (v * x).sum() + concave).backward()
    torch.testing.assert_close((x - x.grad).clamp(0, 1), x, atol=1e-6, rtol=0)


def test_splitting_reaches_the_optimum_on_the_simplex():
    S, v = least_squares_problems(10, 6)
    x = approach_on_simplex(S[0], v, torch.full_like(v, 1 / 6), 200)
    shared = S[:1].expand_as(S)
    np.testing.assert_allclose(value(shared, v, x), convex_optimum(shared, v), atol=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3, 6, 8, 9, 24])
def test_gaussian_draws_are_those_of_the_cholesky_factor(backend, dim):
    rng = np.random.default_rng(dim)
    roots, information, noise = rng.normal(size=(19, dim, 2 * dim)), *rng.normal(size=(2, 19, dim))
    precision = roots @ roots.transpose(0, 2, 1)
    mean, draw = gaussian_draw(*map(torch.from_numpy, (precision, information, noise)))
    upper = np.linalg.cholesky(precision).transpose(0, 2, 1)
    np.testing.assert_allclose(mean, np.linalg.solve(precision, information[..., None])[..., 0], rtol=1e-6)
    np.testing.assert_allclose(draw - mean, np.linalg.solve(upper, noise[..., None])[..., 0], rtol=1e-6)


def test_gaussian_draws_have_the_right_mean_and_covariance(backend):
    P, h = least_squares_problems(1, 11)
    mean, draws = gaussian_draw(P.repeat(11, 1, 1), h.repeat(11, 1), torch.eye(11, dtype=torch.float64))
    np.testing.assert_allclose(mean[3], np.linalg.solve(P[0], h[0]))
    np.testing.assert_allclose((draws - mean).T @ (draws - mean), np.linalg.inv(P[0]), atol=1e-9)
