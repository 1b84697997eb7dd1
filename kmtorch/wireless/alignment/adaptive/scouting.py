"""What ``auto`` does on a faint link whose power is spread over all pairs: it tests one pair after another.

This is the quickest search of Lai, Poor, Xin and Georgiadis, "Quickest Search Over Multiple Sequences", with gains that
are exponential a priori. A pair is dropped once a fresh one promises more, and taken once it surely beats going on.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.core.batching import converge
from kmtorch.wireless.alignment.link import Link

# Chosen on independent entries and CDL-C, from -10 to 5 dB.
_GAINS = (0.1, 12, 40)  # A pair's gain over the mean has so many values, from the first to the second.
_TEST_SLOTS = 1.5  # Testing a pair takes one slot, and this over the SNR.
_DOUBT = 0.03  # The share of the regret over a taken pair that one more slot would remove.
_FIRST_WEIGHT = 20  # The SNR that is given counts as so many readings.
_LEAST_SNR = 0.05


@dataclass(frozen=True)
class _Test:
    """Of R links. All but ``order`` (R, pairs) are (R,).

    Attributes:
        place: That of the pair under test, in the ``order``.
        count: Its soundings, whose readings over the noise add up to ``total``.
        best: The best pair that was dropped, and ``best_rate`` its expected rate.
        snr: The mean gain over the noise.
    """

    rows: Tensor
    order: Tensor
    place: Tensor
    count: Tensor
    total: Tensor
    best: Tensor
    best_rate: Tensor
    snr: Tensor


def scout(link: Link, pair: Tensor, snr: Tensor, live: Tensor) -> Tensor:
    """A better ``pair`` (B,) for the ``live`` members, whose pairs have about this mean ``snr`` (B,)."""
    rows = (live & (link.soundings < link.block_length)).nonzero()[:, 0]
    if len(rows) == 0:
        return pair
    gains = torch.linspace(*_GAINS, dtype=snr.dtype, device=snr.device)
    chances = (-gains).softmax(0)

    def step(test: _Test, _: int) -> tuple[_Test, Tensor]:
        tested = test.order.gather(1, test.place[:, None])[:, 0]
        reading = link.sound_some(test.rows, *link.beams_of(tested)) / link.noise_var[test.rows]
        learned = test.snr + (test.count == 0) * (reading - 1 - test.snr) / (_FIRST_WEIGHT + test.place + 1)
        test = replace(test, count=test.count + 1, total=test.total + reading, snr=learned.clamp_min(_LEAST_SNR))

        powers = test.snr[:, None] * gains
        rates, posterior = powers.log1p(), _posterior(powers, chances, test)
        left = (link.block_length - link.soundings[test.rows]).to(snr)
        worth = _worth_of_going_on(rates, chances, left / (1 + _TEST_SLOTS / test.snr))
        excess = rates - worth[:, None]
        rate = (posterior * rates).sum(1)
        is_dropped = ((posterior - chances) * excess.clamp_min(0)).sum(1) < 0
        is_sure = -_DOUBT * left * (posterior * excess.clamp_max(0)).sum(1) < worth

        is_best = rate >= test.best_rate
        following = replace(
            test,
            place=test.place + is_dropped,
            count=test.count * ~is_dropped,
            total=test.total * ~is_dropped,
            best=torch.where(is_best & is_dropped, tested, test.best),
            best_rate=torch.where(is_best & is_dropped, rate, test.best_rate),
        )
        is_over = (is_sure & (rate > worth)) | (test.best_rate > worth) | (following.place == link.pairs) | (left <= 0)
        return replace(following, best=torch.where(is_over & is_best, tested, following.best)), is_over

    zeros = torch.zeros_like(snr[rows])
    start = _Test(rows, _order(link, pair[rows]), zeros.long(), zeros, zeros, pair[rows], zeros, snr[rows])
    found, _ = converge(step, start, link.block_length, outcome=lambda test: test.best, check_every=1)
    return pair.index_copy(0, rows, found)


def _order(link: Link, pair: Tensor) -> Tensor:
    """All pairs (R, pairs): first ``pair`` (R,), then those around it, then those that share a beam with it."""
    pairs = link.shuffled("scouting", link.pairs)
    same_tx, same_rx = (
        pairs // link.rx.size == pair[:, None] // link.rx.size,
        (pairs - pair[:, None]) % link.rx.size == 0,
    )
    nearness = 2 * link.around(pair)[:, pairs].byte() + same_tx + same_rx
    return pairs[nearness.argsort(dim=1, descending=True, stable=True)]


def _posterior(powers: Tensor, chances: Tensor, test: _Test) -> Tensor:
    """Of the pair's ``powers`` (R, G) over the noise. Its mean reading is taken to have a gamma distribution."""
    shape = test.count[:, None] * (1 + powers).square() / (1 + 2 * powers)
    scaled = shape * (test.total / test.count).clamp_min(1e-6)[:, None] / (1 + powers)
    return (chances.log() + shape * scaled.log() - scaled - shape.lgamma()).softmax(1)


def _worth_of_going_on(rates: Tensor, chances: Tensor, tests: Tensor) -> Tensor:
    """The rate (R,) that the best rule of thresholds would get, where the block has room for so many ``tests`` (R,)."""
    above = chances.flip(0).cumsum(0)
    gained = (chances * rates).flip(1).cumsum(1)
    return (gained / (above + 1 / tests.clamp_min(1e-6)[:, None])).amax(1)
