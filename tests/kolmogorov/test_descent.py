import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

import kmtorch
from kmtorch.ratings.splitting.splits import split
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.solvers import torch_only

PLAIN = {"shrinkage": 0, "relaxed": 0}
DOUBLE = {"precision": "64-true"}


def objectives(model):
    return np.array([row["objective"] for row in model.info["history"]])


@pytest.mark.parametrize(
    ("settings", "first"), [(PLAIN, 0), (PLAIN | {"lam": 3, "mu": 0.05}, 0), ({"relaxed": 0.25}, 3)]
)
def test_exact_solvers_never_raise_the_objective(backend, small, settings, first):
    model = kmtorch.fit(small[0], 6, 12, solver="exhaustive", validation=small[1], trainer=DOUBLE, **settings)
    history = objectives(model)[first:]
    assert (np.diff(history) <= 1e-9).all()
    assert history[-1] < history[0]


def test_the_logged_objective_is_problem_2_with_its_regularisers(small):
    train = small[0]
    model = kmtorch.fit(train, 5, 3, validation=small[1], lam=2, mu=0.3, anchor="zero", **PLAIN)
    theta, psi = model.theta.numpy(), model.psi.numpy()
    error = (theta @ psi.T)[train.users, train.items] - train.values / 5
    assert objectives(model)[-1] == pytest.approx((error**2).sum() + 2 * (theta**2).sum() + 0.3 * psi.sum(), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_example_is_fitted_exactly(backend, seed):
    ratings = kmtorch.read_ratings(([1, 1, 2], [1, 2, 2], [4, 2, 3]), scale=(0, 5))
    model = kmtorch.fit(ratings, 4, 20, seed, **PLAIN)
    torch.testing.assert_close(model.predict([1, 1, 2], [1, 2, 2]), torch.tensor([4.0, 2, 3]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_model_is_recovered(seed):
    planted = planted_ratings(users=400, items=150, dim=5, density=0.4, noise=0.1, seed=seed)
    train, held = split(planted.ratings)
    model = kmtorch.fit(train, dim=5, seed=seed)
    agreement = (model.psi.numpy()[:, :, None] == planted.psi[:, None]).mean(0)
    found, true = linear_sum_assignment(-agreement)
    assert agreement[found, true].min() > 0.99
    assert np.abs(model.theta.numpy()[:, found] - planted.theta[:, true]).mean() < 0.02
    assert kmtorch.evaluate(model, held)["rmse"] < 0.11


@pytest.mark.parametrize("dim", [5, 20, None])
def test_both_backends_train_equally_well(small, dim):
    fused = kmtorch.evaluate(kmtorch.fit(small[0], dim), small[1])
    with torch_only():
        plain = kmtorch.evaluate(kmtorch.fit(small[0], dim), small[1])
    assert plain["rmse"] == pytest.approx(fused["rmse"], rel=0.05)  # On so few ratings, local optima differ.


@pytest.mark.parametrize("dim", [5, 20, None])
def test_both_backends_train_the_same_model(small, dim, converged_box_descent):
    fused = kmtorch.fit(small[0], dim, 6, trainer=DOUBLE)
    with torch_only():
        plain = kmtorch.fit(small[0], dim, 6, trainer=DOUBLE)
    torch.testing.assert_close(fused.predict(*small[1].pairs()), plain.predict(*small[1].pairs()), atol=1e-3, rtol=0)


def test_the_rating_scale_is_only_a_unit(small):
    train, held = small
    shifted = kmtorch.read_ratings((*train.pairs(), 25 * train.values - 75), scale=(-50, 50))
    original, rescaled = (kmtorch.fit(r, 4, 8, trainer=DOUBLE).predict(*held.pairs()) for r in (train, shifted))
    torch.testing.assert_close(25 * original - 75, rescaled)


def test_movielens_beats_the_papers_figure(fold1):
    assert kmtorch.evaluate(kmtorch.fit(fold1[0], dim=8), fold1[1])["rmse"] < 5 * 0.1963
