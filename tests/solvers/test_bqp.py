import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import binary_optimum, indefinite_problems, least_squares_problems, value

from kmtorch import InputError
from kmtorch.io.bqp_files import read_problems
from kmtorch.solvers import solve_bqp
from kmtorch.solvers.bqp import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
families = pytest.mark.parametrize("family", [least_squares_problems, indefinite_problems])


@every_method
@families
def test_results_are_near_the_optimum_and_bounds_hold(method, family, backend):
    S, v = family(20, 9)
    found, best = solve_bqp(S, v, method, bound=True), binary_optimum(S, v)
    assert set(found.x.unique().tolist()) <= {0, 1}
    np.testing.assert_allclose(found.objective, value(S, v, found.x), atol=1e-9)
    exact = method in ("auto", "exhaustive", "dmo", "local_search")
    assert np.mean((found.objective.numpy() - best) / -best) <= (
        1e-9 if exact else 0.1 if method == "lanczos_gd" else 0.02
    )
    assert (found.lower_bound.numpy() <= best + 1e-7).all()
    np.testing.assert_allclose(found.objective[found.optimal], best[found.optimal.numpy()], atol=1e-6)


@every_method
def test_degenerate_input(method, backend):
    assert solve_bqp(torch.zeros(0, 3, 3), torch.zeros(0, 3), method, bound=True).x.shape == (0, 3)
    assert solve_bqp([[[1.0]], [[1.0]]], [[2.0], [0.1]], method).x.tolist() == [[1], [0]]
    assert solve_bqp(torch.zeros(1, 3, 3), [[1, -1, 2]], method).x.tolist() == [[1, 0, 1]]
    nothing = solve_bqp(torch.zeros(1, 3, 3), torch.zeros(1, 3), method, bound=True)
    assert (nothing.objective.item(), nothing.optimal.item()) == (0, True)
    S, v = least_squares_problems(4, 5, rows=1)
    assert solve_bqp(S, v, method).objective.sum() <= 0.8 * binary_optimum(S, v).sum()


@every_method
def test_scale_and_asymmetry_change_nothing(method):
    S, v = indefinite_problems(4, 6)
    skewed, scales = 2 * S.triu(1) + S * torch.eye(6), torch.tensor([2.0**-100, 2.0**-30, 2.0**30, 2.0**100])
    found = solve_bqp((skewed * scales[:, None, None]).float(), (v * scales[:, None]).float(), method)
    assert torch.equal(found.x, solve_bqp(S.float(), v.float(), method).x)


@given(st.integers(1, 11), st.integers(0, 10**6), st.sampled_from(["exhaustive", "dmo"]))
def test_exact_methods_match_enumeration_despite_ties(dim, seed, method):
    S, v = (part.round() for part in indefinite_problems(3, dim, seed))
    found = solve_bqp(S, v, method)
    assert found.objective.tolist() == binary_optimum(S, v).tolist()
    assert found.optimal.all()


def test_a_node_limit_reports_the_gap_left():
    S, v = least_squares_problems(6, 14)
    found = solve_bqp(S, v, "dmo", max_nodes=101)
    assert (found.counts["nodes"] <= 101).all()
    assert not found.optimal.any()
    assert (found.gap > 0).all()
    assert (found.lower_bound.numpy() <= binary_optimum(S, v)).all()


def test_search_keeps_a_better_start_and_ends_at_a_local_minimum(backend):
    S, v = indefinite_problems(5, 40)
    good = solve_bqp(S, v, "local_search", episodes=20)
    assert (solve_bqp(S, v, start=good.x, episodes=1, seed=3).objective <= good.objective + 1e-9).all()
    for flip in torch.eye(40):
        assert (value(S, v, (good.x - flip).abs()) >= good.objective.numpy() - 1e-9).all()


def test_a_planted_optimum_among_a_thousand_variables():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(2000, 1000)), rng.integers(0, 2, 1000)
    assert solve_bqp((A.T @ A)[None], (A.T @ A @ x)[None]).x[0].tolist() == x.tolist()


def test_published_optima(data_folder):
    published = dict(map(str.split, (data_folder / "biqmac/optimal_energy.txt").read_text().splitlines()))
    for name, best in published.items():
        if (path := data_folder / f"biqmac/{name}.sparse").exists():
            assert solve_bqp(*read_problems(path)).objective.item() == float(best)


@pytest.mark.parametrize(
    ("S", "v", "options", "message"),
    [
        (np.full((2, 2, 2), np.nan), np.ones((2, 2)), {}, r"S\[0, 0, 0\] is nan"),
        (np.eye(2), np.ones(2), {}, r"pass S\[None\]"),
        (np.ones((1, 31, 31)), np.ones((1, 31)), {"method": "exhaustive"}, "D up to 30"),
        (np.ones((1, 2, 2)), np.ones((1, 2)), {"method": "sdp"}, "Did you mean 'sdr'"),
        (np.ones((1, 2, 2)), np.ones((1, 2)), {"method": "dual_gd", "gama": 1}, "Did you mean 'gamma'"),
        (np.ones((1, 2, 2)), np.ones((1, 2)), {"start": [[0.5, 1]]}, "zeros and ones"),
    ],
)
def test_bad_input_is_named(S, v, options, message):
    with pytest.raises(InputError, match=message):
        solve_bqp(S, v, **options)


def test_a_huge_penalty_proves_nothing():
    found = solve_bqp(np.diag([1e10, 0, 0])[None], [[0, 1, 1]], "dmo", max_nodes=1)
    assert found.lower_bound.item() <= -4 and not found.optimal.item()
