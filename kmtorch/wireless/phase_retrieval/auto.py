"""The default method."""

import torch

from kmtorch.core.batching import State
from kmtorch.core.tensors import scaled
from kmtorch.wireless.phase_retrieval.admm import Admm
from kmtorch.wireless.phase_retrieval.probes import Problem, aligned
from kmtorch.wireless.phase_retrieval.profiles import profile_shares
from kmtorch.wireless.phase_retrieval.sparse import sparse
from kmtorch.wireless.phase_retrieval.two_ace import two_ace

_NUCLEAR = Admm(mu=0.01, nuclear=5e-4)


def auto(problem: Problem) -> State:
    """``sparse``, and where it is in doubt ``two_ace`` too, weighed by their errors on the same held-out probes.

    With fewer probes than unknowns, a sparse fit is believed sooner, since ``two_ace`` then has too little to go on.
    """
    found = sparse(problem)
    found["sparse_share"] = torch.ones_like(found["confidence"])
    enough = torch.where(problem.weights.sum(1) < problem.rx.size * problem.tx.size, 0.9, 0.98)
    if len(rows := (found["confidence"] < enough).nonzero()[:, 0]):
        other, x = _unstructured(problem.select(rows)), found["x"][rows]
        errors = [(1 - part).clamp_min(1e-6) for part in (found["confidence"][rows], other["confidence"])]
        share = (6 * (errors[1] / errors[0]).log()).sigmoid()
        found["x"][rows] = other["x"] + scaled(aligned(x, other["x"]) - other["x"], share[:, None])
        found["confidence"][rows] = found["confidence"][rows].maximum(other["confidence"])
        found["sparse_share"][rows] = share
    return found


def _unstructured(problem: Problem) -> State:
    """``two_ace``, refined under the nuclear norm where that predicts better.

    A profile leaves the weak singular values free up to its bounds, and they fill with error.
    """
    (part, held), found = problem.split(), two_ace(problem, final_refinement=False)
    shares = profile_shares(None, problem.weights.sum(1), found["x"].shape[1])
    shrunk = _NUCLEAR.solve(part, found["x"][:, None], shares, True)[0][:, 0]
    confidence = 1 - held.misfit(shrunk)
    better = confidence > found["confidence"]
    x = torch.where(better[:, None], shrunk, found["x"])
    for admm, chosen in ((_NUCLEAR, better), (Admm(), ~better)):
        if len(rows := chosen.nonzero()[:, 0]):
            x[rows] = admm.solve(problem.select(rows), x[rows, None], shares[rows], True)[0][:, 0]
    return {"x": x, "confidence": confidence.maximum(found["confidence"])}
