"""The default method."""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import scaled
from kmtorch.wireless.phase_retrieval.admm import Admm
from kmtorch.wireless.phase_retrieval.confidence import calibrated
from kmtorch.wireless.phase_retrieval.correlation import safest_path
from kmtorch.wireless.phase_retrieval.probes import Problem, aligned
from kmtorch.wireless.phase_retrieval.profiles import profile_shares
from kmtorch.wireless.phase_retrieval.sparse import sparse
from kmtorch.wireless.phase_retrieval.two_ace import two_ace
from kmtorch.wireless.priors.magnitudes import from_magnitudes

_LEAST_ERROR = 1e-6  # Not tuned: it keeps the ratio of two errors finite.

# Chosen on simulated channels.
_NUCLEAR = Admm(mu=0.01, nuclear=5e-4)
_BELIEVED = 0.98  # The confidence at which a sparse fit stands alone,
_BELIEVED_WITH_FEW_PROBES = 0.9  # and the same with fewer probes than unknowns.
_SOME_TRUST = 0.5
_PROBES_PER_BIT = 8  # With so many for each bit of a path's directions, a doubtful fit counts as much as that path.
_SITE_FAVOUR = 0.8  # A learned prior's held-out error counts as this share of itself. Chosen on DeepMIMO's rays.
_SHARPNESS = 6  # Two estimates are weighed by their held-out errors to minus this power.


def auto(problem: Problem) -> State:
    """``sparse``, and where it is in doubt ``two_ace`` too. What is still in doubt leans towards a safe single path."""
    found = sparse(problem)
    if problem.uniform:
        found = _with_second_opinion(problem, found)
    found["x"] = _hedged(problem, found["x"], _trust(problem, found["confidence"]))
    if problem.site is None:
        return found
    learned = mixture(problem)
    share = _share_of_first(1 - _SITE_FAVOUR * (1 - learned["confidence"]), found["confidence"])
    towards_learned = aligned(learned["x"], found["x"]) - found["x"]
    x = found["x"] + scaled(towards_learned, share[:, None])
    confidence = torch.where(share > 0.5, learned["confidence"], found["confidence"])
    return found | {"x": x, "confidence": confidence, "learned_share": share}


def mixture(problem: Problem) -> State:
    """The mean under the learned prior alone."""

    def fitted(part: Problem) -> Tensor:
        assert part.site is not None
        return from_magnitudes(part.site, part.probes.matrix, part.magnitudes, part.weights)

    training, held_out = problem.split()
    return {"x": fitted(problem), "confidence": 1 - held_out.misfit(fitted(training))}


def _trust(problem: Problem, confidence: Tensor) -> Tensor:
    return calibrated(confidence, problem.split()[1].weights.sum(1))


def _hedged(problem: Problem, x: Tensor, trust: Tensor) -> Tensor:
    """A fit to a few coarse readings points a beam worse than their plain correlation with one path does."""
    rows = (trust < _SOME_TRUST).nonzero()[:, 0]
    if len(rows) == 0:
        return x
    doubtful = problem.select(rows)
    bits = math.log2(4 * problem.unknowns)
    fit_weight = (doubtful.weights.sum(1) / (_PROBES_PER_BIT * bits)).square()
    share = (1 - (trust[rows] / _SOME_TRUST).square()) / (1 + fit_weight)
    path = scaled(aligned(safest_path(doubtful), x[rows]), x[rows].norm(dim=1, keepdim=True))
    x[rows] += scaled(path - x[rows], share[:, None])
    return x


def _with_second_opinion(problem: Problem, found: State) -> State:
    """What ``sparse`` has ``found`` and what ``two_ace`` does, weighed by their errors on the same held-out probes.

    With fewer probes than unknowns, a sparse fit is believed sooner, since ``two_ace`` then has too little to go on.
    """
    x = found["x"]
    confidence = found["confidence"]
    sparse_share = torch.ones_like(confidence)

    few_probes = problem.weights.sum(1) < problem.unknowns
    believed = torch.where(few_probes, _BELIEVED_WITH_FEW_PROBES, _BELIEVED)
    rows = (confidence < believed).nonzero()[:, 0]
    if len(rows):
        doubtful = problem.select(rows)
        other_x, other_confidence = _unstructured(doubtful)
        share = _share_of_first(confidence[rows], other_confidence)
        # Where a few readings support neither, paths at least point a beam the right way.
        share = share.masked_fill(few_probes[rows] & (_trust(doubtful, other_confidence) < _SOME_TRUST), 1)
        towards_sparse = aligned(x[rows], other_x) - other_x
        x[rows] = other_x + scaled(towards_sparse, share[:, None])
        confidence[rows] = confidence[rows].maximum(other_confidence)
        sparse_share[rows] = share
    return {"x": x, "confidence": confidence, "paths": found["paths"], "sparse_share": sparse_share}


def _share_of_first(first: Tensor, second: Tensor) -> Tensor:
    """The weight (B,), from 0 to 1, of the first of two estimates that have these confidences (B,)."""
    first_error = (1 - first).clamp_min(_LEAST_ERROR)
    second_error = (1 - second).clamp_min(_LEAST_ERROR)
    return (_SHARPNESS * (second_error / first_error).log()).sigmoid()


def _unstructured(problem: Problem) -> tuple[Tensor, Tensor]:
    """The channel (B, n) and confidence (B,) of ``two_ace``, refined under the nuclear norm where that predicts better.

    A profile leaves the weak singular values free up to its bounds, and they fill with error.
    """
    training, held_out = problem.split()
    profiled = two_ace(problem, final_refinement=False)
    shares = profile_shares(None, problem.weights.sum(1), problem.unknowns)
    shrunk = _refined(_NUCLEAR, training, profiled["x"], shares)
    shrunk_confidence = 1 - held_out.misfit(shrunk)
    shrinking_helps = shrunk_confidence > profiled["confidence"]
    x = torch.where(shrinking_helps[:, None], shrunk, profiled["x"])

    # Each member is fitted to all its probes, under the constraint that served it better.
    for admm, chosen in ((_NUCLEAR, shrinking_helps), (Admm(), ~shrinking_helps)):
        rows = chosen.nonzero()[:, 0]
        if len(rows):
            x[rows] = _refined(admm, problem.select(rows), x[rows], shares[rows])
    return x, shrunk_confidence.maximum(profiled["confidence"])


def _refined(admm: Admm, problem: Problem, x: Tensor, shares: Tensor) -> Tensor:
    """What ``admm`` makes of ``x`` (B, n) as its only candidate."""
    candidates, _ = admm.solve(problem, x[:, None], shares, jointly=True)
    return candidates[:, 0]
