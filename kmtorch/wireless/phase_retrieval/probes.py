"""The measurement operator y_m = w_m^H H f_m, and what every method is given.

A flat channel x has the n = Nr * Nt entries of H, row by row. Equation numbers are those of the 2ACE paper.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, eye_like, per_member
from kmtorch.solvers.decompositions import eigh
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.learned.mixture import Mixture

TINY = 1e-30  # Not tuned: a floor that only keeps a division from being by zero.
HELD_OUT = 0.05  # From the paper, section 4.4.

# Chosen on simulated channels.
_FEWEST_HELD_OUT = 6
_FULL_EVIDENCE = 48  # So many probes earn full confidence,
_FULL_EVIDENCE_PER_UNKNOWN = 4  # and so do this many for each unknown.
_UNSEEN = 1e-5  # The beams miss a direction that gets no more than this share of the power of the best one.
_FINGERPRINT_SIZE = 4
_SAME_FINGERPRINT = 1e-4  # A relative distance.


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
        """(Nr, Nt)."""
        return self.combiners.shape[2], self.precoders.shape[2]

    @property
    def shared(self) -> bool:
        return len(self.precoders) == 1

    @cached_property
    def matrix(self) -> Tensor:
        """A (P, M, n), each row a Kronecker product as in (2)."""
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
        """From flat channels (B, c, n) to samples (B, c, M)."""
        return apply(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        """From samples (B, c, M) to flat channels (B, c, n)."""
        return apply(y, self.matrix.conj())

    def repeats(self, others: "Probes") -> Tensor:
        """Whether each probe is also among the ``others``, up to a phase: (P, M)."""
        streams = Streams.shared(0, self.precoders)
        rx_vectors = streams.complex_normal(self.shape[0], _FINGERPRINT_SIZE)
        tx_vectors = streams.complex_normal(self.shape[1], _FINGERPRINT_SIZE)

        def fingerprints(probes: Probes) -> Tensor:
            """What each probe reads from a few random channels of rank one."""
            return ((probes.combiners.conj() @ rx_vectors) * (probes.precoders @ tx_vectors)).abs()

        ours = fingerprints(self)
        distances = torch.cdist(ours, fingerprints(others), compute_mode="donot_use_mm_for_euclid_dist")
        return (distances <= _SAME_FINGERPRINT * ours.norm(dim=2, keepdim=True)).any(2)

    @cached_property
    def evidence(self) -> Tensor:
        """From 0 to 1 (P,): less if the beams miss part of an array, or are too few to hold enough out."""
        n_rx, n_tx = self.shape
        enough = min(_FULL_EVIDENCE, _FULL_EVIDENCE_PER_UNKNOWN * n_rx * n_tx)
        return _spanned_share(self.precoders) * _spanned_share(self.combiners) * min(1, len(self) / enough)

    def visible(self, channel: Tensor) -> Tensor:
        """``channel`` (B, Nr, Nt) without the part that no beam sees. Nothing bounds an estimate there."""
        return _onto_span(self.combiners) @ channel @ _onto_span(self.precoders)

    def subset(self, probes: Tensor) -> "Probes":
        """The probes with these indices, for every member."""
        return Probes(self.precoders[:, probes], self.combiners[:, probes])

    def select(self, members: Tensor) -> "Probes":
        """The probes of these ``members``. A matrix or an inverse that is known already goes with them."""
        if self.shared:
            return self
        chosen = Probes(self.precoders[members], self.combiners[members])
        for name in ("matrix", "inverse"):
            if name in vars(self):
                vars(chosen)[name] = vars(self)[name][members]
        return chosen


def _onto_span(beams: Tensor) -> Tensor:
    """The projection (P, N, N) onto the span of ``beams`` (P, M, N). For a full span it is exactly the identity."""
    powers, vectors = eigh(beams.mT @ beams.conj())
    unseen = vectors * (powers <= _UNSEEN * powers[:, -1:])[:, None]
    return eye_like(vectors) - unseen @ unseen.mH


def _spanned_share(beams: Tensor) -> Tensor:
    """The share (P,) of an array's dimensions that ``beams`` (P, M, N) span."""
    powers = eigh(beams.mH @ beams)[0]
    seen = powers > _UNSEEN * powers[:, -1:]
    return seen.to(powers).mean(1)


@dataclass(frozen=True)
class Problem:
    """A batch of phase retrieval problems, at unit size.

    Attributes:
        probes: The beams, scaled so that the rows of A have unit mean energy.
        magnitudes: The readings b (B, M), of unit norm.
        weights: 1 for a reading that counts, and 0 for one to ignore: (B, M).
        rx: The receive array.
        tx: The transmit array.
        seed: Decides the held-out probes and the random starts.
        site: The site's own prior, if there is one.
    """

    probes: Probes
    magnitudes: Tensor
    weights: Tensor
    rx: Array
    tx: Array
    seed: int
    site: Mixture | None = None

    @property
    def unknowns(self) -> int:
        return self.rx.size * self.tx.size

    @property
    def uniform(self) -> bool:
        """Whether both arrays are lines or planes."""
        return self.rx.uniform and self.tx.uniform

    def select(self, members: Tensor) -> "Problem":
        probes = self.probes.select(members)
        return replace(self, probes=probes, magnitudes=self.magnitudes[members], weights=self.weights[members])

    def streams(self, name: str) -> Streams:
        """Random numbers that all members share."""
        return Streams.shared(self.seed, self.weights).branch(name)

    def split(self) -> tuple["Problem", "Problem"]:
        """Nineteen twentieths of the probes to fit, and the rest, but at least 6 or a quarter, to test."""
        count = len(self.probes)
        held_count = max(round(HELD_OUT * count), min(_FEWEST_HELD_OUT, count // 4))
        kept_count = count - held_count
        if self.seed not in self.probes.parts:
            order = self.streams("split").permutations(count)[0]
            self.probes.parts[self.seed] = self.probes.subset(order[:kept_count]), order
        kept_probes, order = self.probes.parts[self.seed]
        held_probes = self.probes.subset(order[kept_count:])
        training = self._restricted(kept_probes, order[:kept_count])
        held_out = self._restricted(held_probes, order[kept_count:])
        if held_count:  # A repeat of a test probe must not be fitted either.
            training = replace(training, weights=training.weights * ~kept_probes.repeats(held_probes))
        return training, held_out

    def _restricted(self, probes: Probes, indices: Tensor) -> "Problem":
        """The problem of these ``probes`` alone, which are ours at ``indices``."""
        return replace(self, probes=probes, magnitudes=self.magnitudes[:, indices], weights=self.weights[:, indices])

    def misfit(self, x: Tensor) -> Tensor:
        """The relative error (B,) of the magnitudes that flat channels (B, n) predict. It is 1 without evidence.

        On held-out probes, one minus this is the confidence (22).
        """
        predicted = self.probes.forward(x[:, None])[:, 0].abs()
        error = ((predicted - self.magnitudes) * self.weights).norm(dim=1)
        size = (self.magnitudes * self.weights).norm(dim=1)
        return torch.where(size > 0, error / size, 1)


def with_magnitudes(samples: Tensor, magnitudes: Tensor) -> Tensor:
    """The phases of ``samples``, at these magnitudes."""
    return samples * (magnitudes * energy(samples).clamp_min(TINY).rsqrt())


def aligned(x: Tensor, reference: Tensor) -> Tensor:
    """``x`` (B, ...) turned by the global phase that brings it nearest to ``reference``."""
    turn = (x.conj() * reference).flatten(1).sum(1).sgn()
    turn = torch.where(turn == 0, 1, turn)
    return x * per_member(turn, x)
