"""2ACE: phase retrieval under a spectral profile, in stages."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy
from kmtorch.solvers.dense import eigh
from kmtorch.wireless.phase_retrieval.admm import Admm, spectral_start
from kmtorch.wireless.phase_retrieval.probes import Problem
from kmtorch.wireless.phase_retrieval.profiles import profile_shares

DOUBTFUL = 0.6
_WARM_MU = 0.1


def two_ace(
    problem: Problem,
    *,
    candidates: int = 20,
    spectral: bool = True,
    adapt_mu: bool = True,
    profile: str | None = None,
    final_refinement: bool = True,
    max_iterations: int = 500,
) -> State:
    """The ``profile`` is A0, A1, A2 or rank_one, and by default follows the number of probes."""
    check_integer("max_iterations", max_iterations, 1)
    admm = Admm(growth=1.03 if adapt_mu else 1.0, max_iterations=max_iterations)
    return staged(problem, admm, candidates, spectral, profile, final_refinement)


def nuclear(problem: Problem, *, candidates: int = 20, weight: float = 2e-4) -> State:
    """``two_ace`` with ``weight`` times the nuclear norm in place of the profile."""
    check_number("weight", weight, positive=True)
    return staged(problem, Admm(nuclear=weight), candidates, True, "A0", True)


def staged(problem: Problem, admm: Admm, candidates: int, spectral: bool, profile: str | None, final: bool) -> State:
    """Fit on most probes, and test on the rest. Retry a doubtful fit at rank one, then refine on all the probes."""
    check_integer("candidates", candidates, 1, 256)
    (part, held), unknowns = problem.split(), problem.rx.size * problem.tx.size
    shares = profile_shares(profile, problem.weights.sum(1), unknowns).clone()
    if spectral:
        start = spectral_start(part, candidates)
    else:
        start = problem.streams("start").complex_normal(candidates, unknowns).expand(len(shares), -1, -1)
    x, iterations = _search(part, admm, start, shares)
    confidence = 1 - held.misfit(x)
    if profile is None and len(rows := (confidence < DOUBTFUL).nonzero()[:, 0]):
        shares[rows] = profile_shares("rank_one", confidence[rows], unknowns)
        x[rows], more = _search(part.select(rows), admm, start[rows], shares[rows])
        confidence[rows], iterations[rows] = 1 - held.select(rows).misfit(x[rows]), iterations[rows] + more
    if final:
        # A tiny first mu would throw away the start, which here is good.
        refined, more = (admm if admm.nuclear or admm.growth == 1 else replace(admm, mu=_WARM_MU)).solve(
            problem, x[:, None], shares, True
        )
        similarity = (x.conj() * refined[:, 0]).sum(1).abs() / (energy(x, 1) * energy(refined, 1, 2)).sqrt()
        x, iterations = (
            torch.where(((confidence > DOUBTFUL) & (similarity < DOUBTFUL))[:, None], x, refined[:, 0]),
            iterations + more,
        )
    return {"x": x, "confidence": confidence, "iterations": iterations}


def _search(problem: Problem, admm: Admm, start: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The lifted stage, then each of its orthogonal directions refined by itself. The best fit wins."""
    x, iterations = admm.solve(problem, start, shares, True)
    if x.shape[1] > 1:
        x, more = admm.solve(problem, eigh(x @ x.mH)[1].mH @ x, shares, False)
        iterations = iterations + more
    errors = ((problem.probes.forward(x).abs() - problem.magnitudes[:, None]) * problem.weights[:, None]).norm(dim=2)
    return x.take_along_dim(errors.argmin(1)[:, None, None], 1)[:, 0], iterations


def incremental(problem: Problem, x: Tensor, iterations: int = 40) -> Tensor:
    """Move a good estimate ``x`` (B, n) to fit these probes. It needs neither candidates nor a small first mu."""
    shares = profile_shares(None, problem.weights.sum(1), x.shape[1])
    return Admm(mu=0.05, max_iterations=iterations).solve(problem, x[:, None], shares, True)[0][:, 0]
