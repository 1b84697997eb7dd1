"""ADMM for min | |Y| - b |^2 / 2 with Y = AX, X = Z, and Z within a spectral profile. X holds c candidates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.backend import launch, use_kernels
from kmtorch.core.batching import State
from kmtorch.core.tensors import energy, scaled
from kmtorch.kernels import cpu
from kmtorch.released.retired import iterate
from kmtorch.solvers.dense import eigh
from kmtorch.wireless.phase_retrieval.probes import Problem, apply
from kmtorch.wireless.phase_retrieval.profiles import reshape_spectrum

_CHECK_EVERY = 5


@dataclass(frozen=True)
class Admm:
    """``mu`` grows by ``growth`` whenever the combined residual falls by less than a tenth.

    A positive ``nuclear`` weighs the nuclear norm, in place of the profile.
    """

    mu: float = 1e-3
    growth: float = 1.03
    max_iterations: int = 500
    tolerance: float = 1e-4
    nuclear: float = 0.0

    def solve(self, problem: Problem, x: Tensor, shares: Tensor, jointly: bool) -> tuple[Tensor, Tensor]:
        """The candidates (B, c, n) from the start ``x``, and the iterations (B,).

        ``jointly`` fits the norm over the candidates to each magnitude, and otherwise each candidate by itself.
        """
        shape, shaped = problem.probes.shape, self.nuclear > 0 or bool(shares.any())
        probes, own = problem.probes, len(problem.probes.precoders) > 1
        operator = {"A": probes.matrix, "conjugate": probes.matrix.conj().resolve_conj(), "inverse": probes.inverse}

        def project(e: Tensor, s: State) -> Tensor:
            return (
                reshape_spectrum(e, shape, s["shares"], self.nuclear / s["mu"] if self.nuclear else None)
                if shaped
                else e
            )

        def step(s: State, index: int) -> State:
            # The multipliers are kept divided by mu, inside the sums y = Y - M / mu and z = Z - N / mu.
            x, ax = _least_squares(s if own else operator, s["y"], s["z"])
            checking = index % _CHECK_EVERY == _CHECK_EVERY - 1
            old = s["Y"].clone() if checking else None
            sums = _fit_magnitudes(ax, s["Y"], s["y"], s["b"], s["weights"], s["mu"], jointly)
            moves = _follow(x, project(torch.add(x, s["Z"]).sub_(s["z"]), s), s["Z"], s["z"])
            sums += moves
            primal, combined = sums[:, 0], s["mu"] * sums.sum(1)
            growth = torch.where(combined > 0.9 * s["combined"], self.growth, 1.0).to(primal.dtype)
            for value, shifted in (("Y", "y"), ("Z", "z")):
                torch.view_as_real(s[shifted]).lerp_(
                    torch.view_as_real(s[value]), (1 - 1 / growth)[:, None, None, None]
                )
            new = {name: s[name] for name in ("Y", "y", "Z", "z")} | {"mu": s["mu"] * growth, "combined": combined}
            if old is None:
                return new
            size = energy(s["Y"], 1, 2) + energy(s["Z"], 1, 2)
            limit = (self.tolerance * size.sqrt() + 1e-8 * (x[0].numel() + ax[0].numel()) ** 0.5).square()
            done = ~(primal > limit)
            if len(rows := (done & (sums[:, 1] > limit / 100)).nonzero()[:, 0]):
                change = apply(s["Y"][rows] - old[rows], s["conjugate"][rows] if own else operator["conjugate"])
                done[rows] = s["mu"][rows].square() * (energy(change, 1, 2) + moves[rows, 1]) <= limit[rows]
            return new | {"done": done}

        b, weights = problem.magnitudes, problem.weights
        ax = problem.probes.forward(x)
        size = (energy(ax) * weights[:, None]).sum((1, 2) if jointly else 2, keepdim=True)
        ratio = (b * weights).norm(dim=1)[:, None, None] * size.clamp_min(1e-30).rsqrt()
        s = {"b": b, "weights": weights, "shares": shares, "mu": torch.full_like(b[:, 0], self.mu)}
        ax = scaled(ax, ratio)
        Y, Z = ax.clone(), project(scaled(x, ratio), s | {"mu": s["mu"] + 1})
        _fit_magnitudes(ax, Y, ax.clone(), b, weights, 0 * s["mu"], jointly)
        s |= {"Y": Y, "y": Y.clone(), "Z": Z, "z": Z.clone(), "combined": s["mu"] + torch.inf, "done": s["mu"] < 0}
        last = iterate(step, s | (operator if own else {}), self.max_iterations, _CHECK_EVERY, in_step=True)
        return last["Z"], last["iterations"]


def _least_squares(s: State, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """X = argmin |AX - y|^2 + |X - z|^2, and AX. With fewer probes than unknowns, by Woodbury's identity."""
    if y.shape[2] < z.shape[2]:
        t = apply(apply(z, s["A"].mT).sub_(y), s["inverse"].mT)
        return torch.sub(z, apply(t, s["conjugate"])), t.add_(y)
    x = apply(apply(y, s["conjugate"]).add_(z), s["inverse"].mT)
    return x, apply(x, s["A"].mT)


def _follow(source: Tensor, new: Tensor, value: Tensor, shifted: Tensor) -> Tensor:
    """Set ``value`` to ``new`` and step its multiplier. Returns |source - new|^2 and |new - value|^2 (B, 2)."""
    if use_kernels(source):
        sums = source.real.new_empty(len(source), 2)
        launch(cpu.magnitudes.follow, *(torch.view_as_real(t).flatten(1) for t in (source, new, value, shifted)), sums)
        return sums
    gap, change = source - new, new - value
    shifted.add_(change).sub_(gap)
    value.copy_(new)
    return torch.stack([energy(gap, 1, 2), energy(change, 1, 2)], 1)


def _fit_magnitudes(ax: Tensor, Y: Tensor, y: Tensor, b: Tensor, weights: Tensor, mu: Tensor, jointly: bool) -> Tensor:
    """``_follow`` for the Y that keeps the phases of C = AX + M / mu, at the magnitudes (b + mu |C|) / (1 + mu)."""
    pull = weights / (1 + mu[:, None])
    if use_kernels(ax):
        sums = b.new_empty(len(b), 2)
        launch(cpu.magnitudes.fit, *(torch.view_as_real(t).flatten(2) for t in (ax, Y, y)), b, pull, jointly, sums)
        return sums
    C = ax + Y - y
    sizes = energy(C).sum(1, keepdim=True) if jointly else energy(C)
    return _follow(ax, scaled(C, 1 + pull[:, None] * (b[:, None] * (sizes + 1e-30).rsqrt() - 1)), Y, y)


def spectral_start(problem: Problem, count: int) -> Tensor:
    """The leading eigenvectors (B, c, n) of sum b^2 a a^H / |a|^2, each times the root of its eigenvalue."""
    probes = problem.probes
    weights = problem.magnitudes * problem.weights * energy(probes.matrix, 2).clamp_min(1e-30).rsqrt()
    # Subspace iteration, since a full decomposition would cost as much as many ADMM steps.
    basis = problem.streams("spectral").complex_normal(min(count + 8, *probes.matrix.shape[1:]), probes.matrix.shape[2])
    basis = basis.expand(len(weights), -1, -1)
    for _ in range(4):
        for _ in range(3):
            basis = probes.adjoint(scaled(probes.forward(basis), weights.square()[:, None]))
            basis = scaled(basis, energy(basis, 2).clamp_min(1e-30).rsqrt()[..., None])
        basis = torch.linalg.qr(basis.mT).Q.mT
    image = scaled(probes.forward(basis), weights[:, None])
    values, vectors = eigh(image @ image.mH)
    return scaled(vectors.mH @ basis, values.clamp_min(0).sqrt()[..., None])[:, -count:]
