"""Orthogonal matching pursuit over pairs of directions, for the sparse model (11) to (14)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.problem import Problem

# Chosen on simulated channels.
_SAMPLES_PER_PATH = 2  # A member with few samples gets fewer paths.
_LEAST_NOVELTY = 1e-4  # At least this share of an atom's energy is taken to lie outside the earlier atoms' span.


@dataclass(frozen=True)
class _Fit:
    """The least-squares fit of k atoms.

    Attributes:
        rx_responses: (B, k, Nr), each atom's receive side.
        tx_responses: (B, k, Nt), its transmit side.
        inverse_factor: (B, k, k), the inverse Cholesky factor of the atoms' Gram matrix on the samples.
        channel: (B, Nr, Nt), the estimate.
    """

    rx_responses: Tensor
    tx_responses: Tensor
    inverse_factor: Tensor
    channel: Tensor


@dataclass(frozen=True)
class _Match:
    """The atom most like the residual: its ``index`` (B,), its ``overlap`` (B, 1), and that one's ``power`` (B,)."""

    index: Tensor
    overlap: Tensor
    power: Tensor


@dataclass(frozen=True)
class _Pursuit:
    """The loop after k atoms.

    Attributes:
        problem: What is fitted.
        count: (B,), the number of samples, which is also every atom's energy on them.
        level: (B,), the power that a match must exceed.
        fit: The atoms so far.
        match: The atom to add next.
    """

    problem: Problem
    count: Tensor
    level: Tensor
    fit: _Fit
    match: _Match

    def finished(self) -> Tensor:
        """Who (B,) should not add the match."""
        paths = self.fit.rx_responses.shape[1]
        stands_out = self.match.power > self.level
        has_room = _SAMPLES_PER_PATH * paths < self.count
        return ~(stands_out & has_room)


def omp(problem: Problem, *, oversampling: int = 2, threshold: float = 1.2, max_paths: int = 200) -> State:
    """Add the best atom while it stands ``threshold`` times higher than the best would in noise alone.

    ``oversampling`` 1 is the unitary dictionary, and 2 is the paper's for linear arrays. The other defaults were chosen
    on simulated channels.
    """
    check_number("threshold", threshold)
    check_integer("max_paths", max_paths, 1)
    dictionary = Dictionary(problem.rx, problem.tx, oversampling)
    rx_atoms = problem.rx.response(problem.rx.grid(oversampling, problem.samples))
    tx_atoms = problem.tx.response(problem.tx.grid(oversampling, problem.samples))
    entries = problem.samples[0].numel()
    limit = min(max_paths, entries)

    def add_path(state: _Pursuit, index: int) -> tuple[_Pursuit, Tensor]:
        rx_response = rx_atoms[state.match.index // len(tx_atoms)]
        tx_response = tx_atoms[state.match.index % len(tx_atoms)]
        fit = _with_atom(state, rx_response[:, None], tx_response[:, None])
        if index + 1 == limit:  # No further atom need be sought.
            return replace(state, fit=fit), torch.ones_like(state.count, dtype=torch.bool)
        following = replace(state, fit=fit, match=_best_match(dictionary, state.problem, fit))
        return following, following.finished()

    count = problem.count
    # The highest of n overlaps with noise has a power of about log(n) times their mean.
    level = threshold * math.log(1 + entries) * count * problem.noise_var
    empty = _no_atoms(problem.samples)
    start = _Pursuit(problem, count, level, empty, _best_match(dictionary, problem, empty))
    channel, paths = converge(
        add_path, start, limit, outcome=lambda last: last.fit.channel, done=start.finished(), check_every=1
    )
    return {"channel": problem.laid_out(channel), "rank": paths}


def _no_atoms(samples: Tensor) -> _Fit:
    batch, n_rx, n_tx = samples.shape
    return _Fit(
        rx_responses=samples.new_zeros(batch, 0, n_rx),
        tx_responses=samples.new_zeros(batch, 0, n_tx),
        inverse_factor=samples.new_zeros(batch, 0, 0),
        channel=torch.zeros_like(samples),
    )


def _best_match(dictionary: Dictionary, problem: Problem, fit: _Fit) -> _Match:
    residual = problem.samples - scaled(fit.channel, problem.mask)
    overlaps = dictionary.analyse(residual).flatten(1)
    power, index = energy(overlaps).max(1)
    return _Match(index, overlaps.gather(1, index[:, None]), power)


def _with_atom(state: _Pursuit, rx_response: Tensor, tx_response: Tensor) -> _Fit:
    """The fit with the match added, whose sides are ``rx_response`` (B, 1, Nr) and ``tx_response`` (B, 1, Nt)."""
    fit = state.fit
    mask = state.problem.mask.to(rx_response.dtype)
    over_rx = (fit.rx_responses.conj() * rx_response) @ mask
    gram_column = (over_rx * fit.tx_responses.conj() * tx_response).sum(2, keepdim=True)

    # Gram-Schmidt: the factor's new row combines the atoms into a unit vector orthogonal to the earlier ones.
    within_span = fit.inverse_factor @ gram_column
    novelty = (state.count - energy(within_span, 1, 2)).clamp_min(_LEAST_NOVELTY * state.count)
    normaliser = novelty.rsqrt()[:, None, None]
    row = pad(-within_span.mH @ fit.inverse_factor, (0, 1), value=1) * normaliser
    inverse_factor = torch.cat([pad(fit.inverse_factor, (0, 1)), row], 1)
    rx_responses = torch.cat([fit.rx_responses, rx_response], 1)
    tx_responses = torch.cat([fit.tx_responses, tx_response], 1)

    # The residual is orthogonal to the earlier atoms, so the estimate moves along that unit vector alone.
    gain_changes = row.mH * normaliser * state.match.overlap[..., None]
    channel = fit.channel.baddbmm((rx_responses * gain_changes).mT, tx_responses)
    return _Fit(rx_responses, tx_responses, inverse_factor, channel)
