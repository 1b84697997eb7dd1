import cvxpy
import numpy as np
import pytest
import torch
from oracles import indefinite_problems, least_squares_problems, value

from kmtorch.solvers import solve_bqp
from kmtorch.solvers.bqp.dual import shifted, value_and_gradient
from kmtorch.solvers.bqp.lanczos_gd import threshold
from kmtorch.solvers.bqp.lifting import lifted, norms
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.lanczos import lanczos


def test_lifting_keeps_the_objective():
    S, v = indefinite_problems(4, 5)
    (A, constant), x = lifted(Problem(S, v)), (v > 0).double()
    z = torch.cat([torch.ones(4, 1), 2 * x - 1], 1)
    np.testing.assert_allclose(torch.einsum("bi,bij,bj->b", z, A, z) + constant, value(S, v, x))


@pytest.mark.parametrize("family", [least_squares_problems, indefinite_problems])
def test_the_relaxation_agrees_with_cvxpy(family, backend):
    S, v = family(3, 8)
    for matrix, vector, bound in zip(S.numpy(), v.numpy(), solve_bqp(S, v, "sdr").lower_bound, strict=True):
        Y = cvxpy.Variable((9, 9), PSD=True)  # In the 0/1 form, so that the lifting is not shared.
        goal = cvxpy.Minimize(cvxpy.trace(matrix @ Y[1:, 1:]) - 2 * vector @ Y[0, 1:])
        assert bound.item() == pytest.approx(
            cvxpy.Problem(goal, [Y[0, 0] == 1, cvxpy.diag(Y) == Y[0]]).solve("CLARABEL"), abs=1e-4
        )


def test_the_gradient_agrees_with_autograd():
    A = lifted(Problem(*indefinite_problems(3, 6)))[0]
    u = torch.linspace(-1, 1, 21, dtype=torch.float64).view(3, 7).requires_grad_()
    h, gradient = value_and_gradient(u, *torch.linalg.eigh(shifted(A, u)), 7.0)
    torch.testing.assert_close(gradient, torch.autograd.grad(h.sum(), u)[0])


@pytest.mark.parametrize("method", ["dual_gd", "enhanced_gd", "quasi_newton"])
def test_descent_reaches_the_regularised_optimum(method):
    S, v = least_squares_problems(1, 5)
    A = lifted(Problem(S, v))[0]
    A, u = A / norms(A), solve_bqp(S, v, method, gamma=20, tolerance=1e-6, max_evaluations=5000).dual
    X = cvxpy.Variable((6, 6), PSD=True)
    primal = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.trace(A[0].numpy() @ X) + cvxpy.sum_squares(X) / 40), [cvxpy.diag(X) == 1]
    )
    assert -value_and_gradient(u, *torch.linalg.eigh(shifted(A, u)), 20)[0].item() == pytest.approx(
        primal.solve("CLARABEL"), abs=1e-5
    )


@pytest.mark.parametrize("evaluations", [1, 4, 12, 30])
def test_enhanced_descent_has_the_same_iterates_from_fewer_decompositions(evaluations, monkeypatch):
    S, v = least_squares_problems(12, 8)
    decomposed, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda C: decomposed.append(len(C)) or eigh(C))
    plain = solve_bqp(S, v, "dual_gd", max_evaluations=evaluations, tolerance=0)
    before = sum(decomposed)
    enhanced = solve_bqp(S, v, "enhanced_gd", max_evaluations=evaluations, tolerance=0, initial_step=False)
    torch.testing.assert_close(enhanced.dual, plain.dual)
    assert sum(decomposed) - before == enhanced.counts["decompositions"].sum() < before
    assert sum(enhanced.counts[f"phase_{k}"] for k in ("1a", "1b", "2a", "2b")).tolist() == [evaluations + 1] * 12


def test_phase_2a_needs_no_decomposition():
    S, v = least_squares_problems(2, 4)
    counts = solve_bqp(S, v, "enhanced_gd", dual=torch.arange(10.0).view(2, 5) + 3, max_evaluations=3).counts
    assert (counts["phase_2a"].tolist(), counts["phase_2b"].tolist()) == ([4, 4], [0, 0])


def test_the_initial_step_and_a_warm_start_save_work():
    S, v = least_squares_problems(20, 8)
    cold = solve_bqp(S, v, "enhanced_gd")
    assert (
        cold.counts["phase_1a"].sum() == 0 < solve_bqp(S, v, "enhanced_gd", initial_step=False).counts["phase_1a"].min()
    )
    assert solve_bqp(S, v, "enhanced_gd", dual=cold.dual).counts["steps"].sum() < cold.counts["steps"].sum() / 4


@pytest.mark.parametrize("method", ["dual_gd", "enhanced_gd"])
def test_a_first_step_gives_textbook_backtracking(method):
    S, v = least_squares_problems(1, 5)
    A = lifted(Problem(S, v))[0][0].numpy()
    A = A / np.linalg.norm(A)

    def h_and_gradient(u):
        values, vectors = np.linalg.eigh(-A - np.diag(u))
        positive = values.clip(0)
        return u.sum() + 50 * (positive**2).sum(), 1 - 100 * vectors**2 @ positive

    u, length = np.ones(6), 0.3
    for _ in range(40):
        h, gradient = h_and_gradient(u)
        if h_and_gradient(u - length * gradient)[0] <= h - 0.1 * length * gradient @ gradient:
            u, length = u - length * gradient, 0.3
        else:
            length /= 2
    options = {"gamma": 100, "first_step": 0.3, "max_evaluations": 40, "tolerance": 0, "warm_start": False}
    options |= {"initial_step": False} if method == "enhanced_gd" else {}
    found = solve_bqp(S, v, method, dual=torch.zeros(1, 6), **options)
    np.testing.assert_allclose(found.dual[0], u, atol=1e-8)


def test_polish_only_helps():
    S, v = indefinite_problems(30, 14)
    rough, polished = (solve_bqp(S, v, "sdr", draws=1, polish=polish).objective for polish in (False, True))
    assert (polished <= rough + 1e-9).all()
    assert polished.sum() < rough.sum()


@pytest.mark.parametrize("control", [0.1, 0.5, 5])
def test_ritz_pairs_obey_lemma_2(control):
    C = -lifted(Problem(*least_squares_problems(10, 12)))[0]
    krylov = lanczos(C, torch.linspace(1, 2, 13).double(), threshold(C, control))
    assert (krylov.residual <= threshold(C, control)).all()
    for matrix, basis, tridiagonal, m, beta in zip(C, *vars(krylov).values(), strict=True):
        basis, (values, mixing) = basis[:, :m], torch.linalg.eigh(tridiagonal[:m, :m])
        torch.testing.assert_close(basis.T @ basis, torch.eye(m).double())
        residuals = (matrix @ basis @ mixing - basis @ mixing * values).norm(dim=0)
        torch.testing.assert_close(residuals, beta * mixing[-1].abs())
        errors = (values[:, None] - torch.linalg.eigvalsh(matrix)).abs().amin(1)
        assert (errors <= beta * mixing[-1].abs() + 1e-10).all()
