"""Orthogonal matching pursuit over pairs of directions, for the sparse model (11) to (14)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy
from kmtorch.kernels import cpu
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.by_priors import by_pursuit
from kmtorch.wireless.completion.problem import Problem

# Chosen on simulated channels.
_SAMPLES_PER_PATH = 2  # A member with few samples gets fewer paths.
_LEAST_NOVELTY = 1e-4  # At least this share of an atom's energy is taken to lie outside the earlier atoms' span.

_GROWTH = 16  # Room is made for so many atoms at a time.


@dataclass
class _Fit:
    """The least-squares fit of the atoms so far, with room for K. The spare places are zero.

    Attributes:
        places: (B, K, axes), each atom's place on the grid.
        rx_responses: (B, K, Nr), its receive side.
        tx_responses: (B, K, Nt), its transmit side.
        inverse_factor: (B, K, K), the conjugate of the inverse Cholesky factor of their Gram matrix on the samples.
        channel: (B, Nr, Nt), the estimate.
    """

    places: Tensor
    rx_responses: Tensor
    tx_responses: Tensor
    inverse_factor: Tensor
    channel: Tensor

    @classmethod
    def empty(cls, samples: Tensor, axes: int) -> "_Fit":
        batch, n_rx, n_tx = samples.shape
        places = samples.new_zeros(batch, 0, axes, dtype=torch.long)
        sides = samples.new_zeros(batch, 0, n_rx), samples.new_zeros(batch, 0, n_tx)
        return cls(places, *sides, samples.new_zeros(batch, 0, 0), samples.new_zeros(samples.shape))

    def grown(self) -> "_Fit":
        rows = [pad(each, (0, 0, 0, _GROWTH)) for each in (self.places, self.rx_responses, self.tx_responses)]
        return _Fit(rows[0], rows[1], rows[2], pad(self.inverse_factor, (0, _GROWTH, 0, _GROWTH)), self.channel)


@dataclass
class _Pursuit:
    """The members that are still running. A step changes it in place.

    Attributes:
        samples: (B, Nr, Nt), zero where there is none.
        mask: The same shape, as complex ones and zeros.
        gram: (B, Gr Gt), the inner product on the samples of two atoms whose places differ by so much.
        count: (B,), the number of samples, which is also every atom's energy on them.
        level: (B,), the power that a match must exceed.
        blank: Room for the FFT.
        fit: The atoms so far.
        index: (B, 1), the atom to add next.
        overlap: (B, 1), its inner product with the residual.
    """

    samples: Tensor
    mask: Tensor
    gram: Tensor
    count: Tensor
    level: Tensor
    blank: Tensor
    fit: _Fit
    index: Tensor
    overlap: Tensor

    def finished(self, paths: int) -> Tensor:
        """Who (B,) should not add the next atom."""
        stands_out = energy(self.overlap[:, 0]) > self.level
        has_room = _SAMPLES_PER_PATH * paths < self.count
        return ~(stands_out & has_room)


def omp(problem: Problem, *, oversampling: int = 2, threshold: float = 1.2, max_paths: int = 200) -> State:
    """Add the best atom while it stands ``threshold`` times higher than the best would in noise alone.

    ``oversampling`` 1 is the unitary dictionary, and 2 is the paper's for linear arrays. The other defaults were chosen
    on simulated channels.
    """
    check_number("threshold", threshold)
    check_integer("max_paths", max_paths, 1)
    if not problem.uniform:
        return by_pursuit(problem, max_paths)
    samples = problem.samples.contiguous()
    dictionary = Dictionary(problem.rx, problem.tx, oversampling)
    sizes, strides = dictionary.strides(samples)
    rx_atoms = problem.rx.response(problem.rx.grid(oversampling, samples))
    tx_atoms = problem.tx.response(problem.tx.grid(oversampling, samples))
    entries = samples[0].numel()
    limit = min(max_paths, entries)

    def add_path(state: _Pursuit, paths: int) -> tuple[_Pursuit, Tensor]:
        if paths % _GROWTH == 0:
            state.fit = state.fit.grown()
        fit = state.fit
        place = state.index // strides % sizes
        fit.places[:, paths] = place
        fit.rx_responses[:, paths] = rx_atoms[state.index[:, 0] // len(tx_atoms)]
        fit.tx_responses[:, paths] = tx_atoms[state.index[:, 0] % len(tx_atoms)]
        differences = ((fit.places - place[:, None]) % sizes * strides).sum(2)
        _refit(state, state.gram.gather(1, differences), paths)
        if paths + 1 == limit:  # No further atom need be sought.
            return state, torch.ones_like(state.count, dtype=torch.bool)
        residual = torch.addcmul(state.samples, fit.channel, state.mask, value=-1)
        state.index, state.overlap = _strongest(dictionary.analyse_in(state.blank, residual))
        return state, state.finished(paths + 1)

    count = problem.count
    # The highest of n overlaps with noise has a power of about log(n) times their mean.
    level = threshold * math.log(1 + entries) * count * problem.noise_var
    mask = problem.mask.to(samples.dtype).contiguous()
    blank = dictionary.blank(samples)
    gram = dictionary.analyse_in(blank, mask)
    first = _strongest(dictionary.analyse_in(blank, samples))
    start = _Pursuit(samples, mask, gram, count, level, blank, _Fit.empty(samples, len(sizes)), *first)
    channel, paths = converge(
        add_path, start, limit, outcome=lambda last: last.fit.channel, done=start.finished(0), check_every=1
    )
    return {"channel": problem.laid_out(channel), "rank": paths}


def _strongest(overlaps: Tensor) -> tuple[Tensor, Tensor]:
    """The index (B, 1) of the largest of the ``overlaps`` (B, G), and that one (B, 1)."""
    if use_kernels(overlaps):
        index = overlaps.new_empty(len(overlaps), dtype=torch.long)
        run_kernel(cpu.peaks.strongest, torch.view_as_real(overlaps).flatten(1), index)
    else:
        index = energy(overlaps).argmax(1)
    return index[:, None], overlaps.gather(1, index[:, None])


def _refit(state: _Pursuit, gram_column: Tensor, new: int) -> None:
    """Take in atom number ``new``, whose inner products with the earlier ones are ``gram_column`` (B, K)."""
    fit = state.fit
    # Gram-Schmidt: the factor's new row combines the atoms into a unit vector orthogonal to the earlier ones.
    within_span = torch.bmm(gram_column.conj_physical()[:, None], fit.inverse_factor.mT)
    novelty = (state.count - energy(within_span, 1, 2)).clamp_min(_LEAST_NOVELTY * state.count)
    normaliser = novelty.rsqrt()[:, None]
    row = torch.bmm(within_span.conj_physical(), fit.inverse_factor)[:, 0].neg_()
    row[:, new] = 1
    fit.inverse_factor[:, new] = row.mul_(normaliser)

    # The residual is orthogonal to the earlier atoms, so the estimate moves along that unit vector alone.
    gain_changes = row * (normaliser * state.overlap)
    fit.channel.baddbmm_((fit.rx_responses * gain_changes[..., None]).mT, fit.tx_responses)
