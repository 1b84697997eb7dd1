"""Semidefinite relaxation: min trace X subject to h^H X h >= 1 for each user, by an interior-point method."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.core.tensors import energy, eye_like, finite
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import eigh, inverse_root, solve_hermitian
from kmtorch.wireless.multicast.problem import Problem


def sdr(problem: Problem, *, draws: int = 1000) -> State:
    """The best of the leading eigenvector and ``draws`` Gaussian vectors of covariance X."""
    check_integer("draws", draws, 1, 1_000_000)
    X, bound = relax(problem.channels[:, : problem.users])
    values, vectors = eigh(X)
    root = (vectors * values.clamp_min(0).sqrt()[:, None]).mT.to(problem.channels.dtype)
    best = root[:, -1:]
    for part in problem.normals(draws, root.shape[1]).split(250, 1):
        best = problem.best_of(torch.cat([best, part @ root], 1))
    return {"u": best[:, 0], "bound": bound}


def relax(channels: Tensor) -> tuple[Tensor, Tensor]:
    """X (B, N, N), and a bound (B,) on min |h^H u|^2 over unit u, which is valid however far the method got.

    For any weights on the simplex, the bound is the largest eigenvalue of the weighted sum of h h^H.
    """
    norms = energy(channels.to(torch.complex128), 2)
    H, b = channels * norms.rsqrt()[..., None], norms.amin(1, keepdim=True) / norms

    def spread(H: Tensor, y: Tensor) -> Tensor:
        return (H.mT * y[:, None]) @ H.conj()

    def longest(root: Tensor, change: Tensor, ratios: Tensor) -> Tensor:
        lowest = torch.linalg.eigvalsh(finite(root @ change @ root.mH))[:, 0]
        return (-0.9 / lowest.minimum(ratios.amin(1)).clamp_max(-0.9))[:, None]

    def step(s: State, _: int) -> State:
        H, X, y = s["H"], s["X"], s["y"]
        root = inverse_root(eye_like(X) - spread(H, y))
        inverse, whitened = root.mH @ root, H @ root.mT
        through, shaped = whitened.conj() @ whitened.mT, H.conj() @ X @ H.mT
        slack = shaped.diagonal(dim1=1, dim2=2).real - s["b"]
        cost = X.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        gap = cost - (y * s["b"]).sum(1, keepdim=True)
        barrier = s["shrink"] * gap / (y.shape[1] + X.shape[1])
        schur = torch.addcmul(through.real * shaped.real, through.imag, shaped.imag)
        schur.diagonal(dim1=1, dim2=2).add_(slack / y)
        dy = solve_hermitian(schur, s["b"] + barrier * (1 / y - through.diagonal(dim1=1, dim2=2).real))
        dZ = -spread(H, dy)
        dX = barrier[..., None] * inverse - X - inverse @ dZ @ X
        dX = (dX + dX.mH) / 2
        primal = longest(inverse_root(X), dX, ((H.conj() @ dX) * H).sum(2).real / slack)
        dual, done = longest(root, dZ, dy / y), ~(gap > 1e-6 * cost) | ~dy.any(1, keepdim=True)
        new = {
            "X": torch.where(done[..., None], X, X + primal[..., None] * dX),
            "y": torch.where(done, y, y + dual * dy),
        }
        return new | {"shrink": (1 - primal.minimum(dual)).square().clamp(0.1, 0.5), "done": done[:, 0]}

    X = 2 * eye_like(H.mH @ H).expand(len(H), -1, -1)
    y = (0.5 / eigh(spread(H, torch.ones_like(b)))[0][:, -1:]).expand_as(b)
    last = iterate(step, {"H": H, "b": b, "X": X, "y": y, "shrink": b[:, :1] * 0 + 0.3, "done": b[:, 0] < 0}, 80, 1)
    weights = last["y"].clamp_min(0)
    return last["X"], eigh(spread(H, weights))[0][:, -1] / (weights / norms).sum(1)
