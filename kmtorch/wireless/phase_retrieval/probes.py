"""The measurement operator y_m = w_m^H H f_m, and what every method is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, eye_like
from kmtorch.solvers.dense import eigh
from kmtorch.wireless.arrays import Array

HELD_OUT = 0.05
_FULL_EVIDENCE = 48


def apply(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows`` (B, c, m) times ``matrix`` (B, m, n), or in one large product if the batch shares it as (1, m, n)."""
    return rows @ (matrix[0] if len(matrix) == 1 else matrix)


@dataclass(frozen=True, eq=False)
class Probes:
    """``precoders`` (P, M, Nt) and ``combiners`` (P, M, Nr), where P is 1 if the batch shares them and else B."""

    precoders: Tensor
    combiners: Tensor

    def __len__(self) -> int:
        return self.precoders.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return self.combiners.shape[2], self.precoders.shape[2]

    @cached_property
    def matrix(self) -> Tensor:
        """A (P, M, Nr * Nt), each row a Kronecker product."""
        return (self.combiners.conj()[..., None] * self.precoders[:, :, None]).flatten(2)

    @cached_property
    def gram(self) -> Tensor:
        """A A^H (P, M, M), as the product of the two sides' own Gram matrices."""
        return (self.combiners.conj() @ self.combiners.mT) * (self.precoders @ self.precoders.mH)

    @cached_property
    def inverse(self) -> Tensor:
        """The smaller of (I + A A^H)^-1 and (I + A^H A)^-1."""
        gram = self.gram if len(self) < self.matrix.shape[2] else self.matrix.mH @ self.matrix
        return torch.linalg.inv_ex(gram + eye_like(gram)).inverse

    @cached_property
    def parts(self) -> dict[int, tuple["Probes", Tensor]]:
        """For each seed, the probes that are not held out and all probes' order. Chunks share their factorisation."""
        return {}

    def forward(self, x: Tensor) -> Tensor:
        """From flat channels (B, c, Nr * Nt) to samples (B, c, M)."""
        return apply(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply(y, self.matrix.conj())

    def repeats(self, others: "Probes") -> Tensor:
        """Whether each probe is also among the ``others``, up to a phase: (P, M)."""
        streams = Streams(0, self.precoders.real.new_zeros(1).long(), self.precoders.real.dtype)
        tests = [streams.complex_normal(size, 4) for size in self.shape]
        ours, theirs = (((p.combiners.conj() @ tests[0]) * (p.precoders @ tests[1])).abs() for p in (self, others))
        distances = torch.cdist(ours, theirs, compute_mode="donot_use_mm_for_euclid_dist")
        return (distances <= 1e-4 * ours.norm(dim=2, keepdim=True)).any(2)

    @cached_property
    def evidence(self) -> Tensor:
        """From 0 to 1 (P,): less if the beams miss part of an array, or are too few to hold enough out."""
        spans = [eigh(side.mH @ side)[0] for side in (self.precoders, self.combiners)]
        seen = [(values > 1e-5 * values[:, -1:]).to(values).mean(1) for values in spans]
        return seen[0] * seen[1] * min(1, len(self) / min(_FULL_EVIDENCE, 4 * self.shape[0] * self.shape[1]))

    def subset(self, probes: Tensor) -> "Probes":
        return Probes(self.precoders[:, probes], self.combiners[:, probes])

    def select(self, members: Tensor) -> "Probes":
        if len(self.precoders) == 1:
            return self
        chosen = Probes(self.precoders[members], self.combiners[members])
        vars(chosen).update({name: vars(self)[name][members] for name in ("matrix", "inverse") if name in vars(self)})
        return chosen


@dataclass(frozen=True)
class Problem:
    """``magnitudes`` (B, M) of unit norm, from probes of unit mean energy. Those with ``weights`` 0 are ignored."""

    probes: Probes
    magnitudes: Tensor
    weights: Tensor
    rx: Array
    tx: Array
    seed: int

    def select(self, members: Tensor) -> "Problem":
        return replace(
            self, probes=self.probes.select(members), magnitudes=self.magnitudes[members], weights=self.weights[members]
        )

    def streams(self, name: str) -> Streams:
        """Random numbers that all members share."""
        return Streams(self.seed, self.weights.new_zeros(1).long(), self.weights.dtype).branch(name)

    def split(self) -> tuple["Problem", "Problem"]:
        """Nineteen twentieths of the probes to fit, and the rest, but at least 6 or a quarter, to test."""
        count = len(self.probes)
        kept = count - max(round(HELD_OUT * count), min(6, count // 4))
        if self.seed not in self.probes.parts:
            order = self.streams("split").permutations(count)[0]
            self.probes.parts[self.seed] = self.probes.subset(order[:kept]), order
        probes, order = self.probes.parts[self.seed]
        first, second = (
            replace(self, probes=part, magnitudes=self.magnitudes[:, rows], weights=self.weights[:, rows])
            for part, rows in ((probes, order[:kept]), (self.probes.subset(order[kept:]), order[kept:]))
        )
        if kept < count:  # A repeat of a test probe must not be fitted either.
            first = replace(first, weights=first.weights * ~probes.repeats(second.probes))
        return first, second

    def misfit(self, x: Tensor) -> Tensor:
        """The relative error (B,) of the magnitudes that flat channels (B, n) predict. It is 1 without evidence."""
        error = ((self.probes.forward(x[:, None])[:, 0].abs() - self.magnitudes) * self.weights).norm(dim=1)
        size = (self.magnitudes * self.weights).norm(dim=1)
        return torch.where(size > 0, error / size, 1)


def with_magnitudes(samples: Tensor, magnitudes: Tensor) -> Tensor:
    """The phases of ``samples``, at these magnitudes."""
    return samples * (magnitudes * energy(samples).clamp_min(1e-30).rsqrt())


def aligned(x: Tensor, reference: Tensor) -> Tensor:
    """``x`` (B, ...) turned by the global phase that brings it nearest to ``reference``."""
    turn = (x.conj() * reference).flatten(1).sum(1).sgn()
    return x * torch.where(turn == 0, 1, turn).view(-1, *[1] * (x.dim() - 1))
