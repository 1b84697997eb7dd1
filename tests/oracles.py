"""Independent answers, and the problems to ask them of."""

import cvxpy
import numpy as np
import torch


def least_squares_problems(batch, dim, rows=None, seed=0):
    """Problems shaped like those of training: non-negative, and singular when there are few rows."""
    rng = np.random.default_rng(seed)
    A = rng.dirichlet(np.full(dim, 0.7), (batch, rows or 3 * dim))
    p = rng.integers(1, 6, A.shape[:2]) / 5
    return torch.tensor(A.transpose(0, 2, 1) @ A), torch.tensor(np.einsum("bkd,bk->bd", A, p))


def indefinite_problems(batch, dim, seed=0):
    rng = np.random.default_rng(seed)
    S = rng.normal(size=(batch, dim, dim))
    return torch.tensor(S + S.transpose(0, 2, 1)), torch.tensor(rng.normal(size=(batch, dim)))


def value(S, v, x):
    S, v, x = (np.asarray(t, dtype=float) for t in (S, v, x))
    return np.einsum("bi,bij,bj->b", x, S, x) - 2 * (v * x).sum(1)


def binary_optimum(S, v):
    S, v = np.asarray(S, dtype=float), np.asarray(v, dtype=float)
    corners = (np.arange(2 ** v.shape[1])[:, None] >> np.arange(v.shape[1]) & 1).astype(float)
    return np.array([((corners @ s - 2 * w) * corners).sum(1).min() for s, w in zip(S, v, strict=True)])


def convex_optimum(Q, w, box=False):
    """Over the simplex, or over the unit box."""
    optima = []
    for matrix, vector in zip(np.asarray(Q, dtype=float), np.asarray(w, dtype=float), strict=True):
        x = cvxpy.Variable(len(vector), nonneg=True)
        goal = cvxpy.Minimize(cvxpy.quad_form(x, cvxpy.psd_wrap(matrix)) - 2 * vector @ x)
        optima.append(cvxpy.Problem(goal, [x <= 1 if box else cvxpy.sum(x) == 1]).solve("CLARABEL"))
    return np.array(optima)
