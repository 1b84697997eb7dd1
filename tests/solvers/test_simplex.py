import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import convex_optimum, least_squares_problems, value

from kmtorch import InputError
from kmtorch.solvers import project_to_simplex, solve_simplex_qp, torch_only


@pytest.mark.parametrize(("dim", "rows"), [(1, 3), (5, 20), (12, 3), (19, 60)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_default_matches_cvxpy(backend, dim, rows, dtype):
    Q, w = least_squares_problems(11, dim, rows)
    result = solve_simplex_qp(Q.to(dtype), w.to(dtype))
    assert result.x.dtype == dtype
    assert (result.x >= 0).all()
    np.testing.assert_allclose(result.x.sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(result.objective, convex_optimum(Q, w), atol=2e-5)
    assert result.gap.max() < (1e-4 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("method", ["frank_wolfe", "active_set"])
@pytest.mark.parametrize("iterations", [0, 1, 200])
def test_gap_bounds_the_distance_to_the_optimum(method, iterations):
    Q, w = least_squares_problems(6, 7)
    result = solve_simplex_qp(Q, w, method, max_iterations=iterations)
    np.testing.assert_allclose(result.objective, value(Q, w, result.x))
    excess = result.objective.numpy() - convex_optimum(Q, w)
    assert (excess <= result.gap.numpy() + 1e-7).all()
    assert iterations < 200 or excess.max() < 1e-2


@given(st.integers(1, 20), st.integers(1, 30), st.integers(0, 1000), st.sampled_from([1e-20, 1.0, 1e20]))
def test_kernel_and_torch_agree_at_any_scale(dim, rows, seed, scale):
    Q, w = (t * scale for t in least_squares_problems(9, dim, rows, seed))
    fused = solve_simplex_qp(Q, w)
    with torch_only():
        plain = solve_simplex_qp(Q, w)
    torch.testing.assert_close(fused.objective / scale, plain.objective / scale, atol=1e-8, rtol=0)
    assert max(fused.gap.max(), plain.gap.max()) < 1e-8 * scale


def test_a_warm_start_at_the_optimum_needs_no_iteration(backend):
    Q, w = least_squares_problems(5, 6)
    best = solve_simplex_qp(Q, w)
    torch.testing.assert_close(solve_simplex_qp(Q, w, start=best.x, max_iterations=0).x, best.x)


def test_a_linear_problem_picks_the_best_vertex(backend):
    assert solve_simplex_qp(np.zeros((1, 3, 3)), [[1.0, 3.0, 2.0]]).x[0].tolist() == pytest.approx([0, 1, 0], abs=1e-9)


def test_an_empty_batch(backend):
    assert solve_simplex_qp(torch.zeros(0, 3, 3), torch.zeros(0, 3)).x.shape == (0, 3)


def test_projection_solves_its_own_qp():
    points = torch.tensor(np.random.default_rng(0).normal(size=(5, 6)))
    identity = torch.eye(6).expand(5, 6, 6)
    np.testing.assert_allclose(
        value(identity, points, project_to_simplex(points)), convex_optimum(identity, points), atol=1e-7
    )


def test_bad_input_is_named():
    Q, w = least_squares_problems(3, 4)
    with pytest.raises(InputError, match="frank_wolfe"):
        solve_simplex_qp(Q, w, "frankwolfe")
    with pytest.raises(InputError, match=r"\(3, 4, 4\) and \(3, 2\)"):
        solve_simplex_qp(Q, w[:, :2])
    Q[1] *= -1
    with pytest.raises(InputError, match=r"Q\[1\] is not positive semidefinite"):
        solve_simplex_qp(Q, w)
    w[2, 3] = torch.nan
    with pytest.raises(InputError, match=r"w\[2, 3\] is nan"):
        solve_simplex_qp(Q, w)
