"""The steps that fit a mixture: its start, a round of EM, and the separable Gaussian."""

import torch
from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled
from kmtorch.solvers.decompositions import eigh, qr
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.mixture import Mixture, principal

# Chosen on DeepMIMO's rays and on CDL channels.
_UNSEEN = 0.05  # A component is taken to have so many channels of independent entries, beside its own.
_BY_MARGINS = 4  # The product of the margins counts as so many channels, for the power of a pair of eigenvectors.
_FEWEST_MEMBERS = 0.5


def seeded(examples: Examples, rows: Tensor, count: int, rank: int, seed: int) -> Mixture:
    """``count`` components that each lie along one of the first ``rows``, with room for so many directions."""
    seeds = examples.taps(rows[:count])
    others = Streams(seed, torch.arange(count, device=seeds.device)).complex_normal(rank - 1, seeds.shape[1])
    directions = qr(torch.cat([seeds[:, None], others], 1).mT)[0].mT
    powers = seeds.real.new_zeros(count, 1, rank)
    powers[..., 0] = examples.entries / 2
    halves = torch.full_like(powers[:, 0, 0], 0.5)
    return Mixture(2 * halves / count, directions[:, None].contiguous(), powers, halves)


def em_round(examples: Examples, rows: Tensor, mixture: Mixture) -> Mixture:
    """The mixture, which has one block, after one pass over the ``rows``. A component without members is dropped."""
    directions = mixture.directions[:, 0]
    products = torch.zeros_like(directions)
    members = torch.zeros_like(mixture.shares)
    for taps in examples.pieces(rows, mixture.powers.numel()):
        coordinates = mixture.coordinates(taps)
        weights = mixture.log_joint(coordinates, examples.entries).softmax(1)
        weights = weights.masked_fill_(weights < 1e-12, 0)  # Subnormal numbers would slow the product.
        members += weights.sum(0)
        products.flatten(0, 1).addmm_(scaled(coordinates[:, :, 0].conj(), weights[..., None]).flatten(1).mT, taps)
    products, members = examples.summed(products), examples.summed(members)
    kept = members >= _FEWEST_MEMBERS
    if not bool(kept.all()):
        products, members, directions = products[kept], members[kept], directions[kept]
    directions, powers = principal(scaled(products, 1 / members[:, None, None]), directions)
    return _above_a_floor(members, directions[:, None], powers[:, None], examples.entries)


def _above_a_floor(members: Tensor, directions: Tensor, powers: Tensor, entries: int) -> Mixture:
    """What the sample ``powers`` along the directions leave of a channel's energy is spread over the rest."""
    rest = (entries - powers.sum((1, 2))).clamp_min(0) / max(entries - powers[0].numel(), 1)
    rest = rest.minimum(powers.amin((1, 2))) if entries == powers[0].numel() else rest
    own = members / (members + _UNSEEN)
    above = (powers - rest[:, None, None]).clamp_min(0) * own[:, None, None]
    return Mixture(members / members.sum(), directions.contiguous(), above, own * rest + 1 - own)


def separable(examples: Examples, rows: Tensor, rank: int) -> Mixture:
    """One Gaussian along the products of the two arrays' eigenvectors, with a power for each product and tap.

    This is the model of Weichselberger, Herdin, Oezcelik and Bonek. Each tap keeps its ``rank`` strongest products.
    """
    n_rx, n_tx, _ = examples.shape
    like = examples.taps(rows[:1])
    rx_covariance, tx_covariance = like.new_zeros(n_rx, n_rx), like.new_zeros(n_tx, n_tx)
    for taps in examples.pieces(rows):
        by_rx, by_tx = taps.view(-1, n_rx, n_tx).mT.flatten(0, 1), taps.reshape(-1, n_tx)
        rx_covariance += by_rx.mT @ by_rx.conj()
        tx_covariance += by_tx.mT @ by_tx.conj()
    rx, tx = (eigh(examples.summed(each)[None])[1][0] for each in (rx_covariance, tx_covariance))

    totals = like.real.new_zeros(examples.tones.shape[1], n_rx, n_tx)
    for taps in examples.pieces(rows):
        totals += energy(rx.mH @ taps.view(len(taps), -1, n_rx, n_tx) @ tx.conj(), 0)
    means = examples.summed(totals) / len(rows)
    margins = means.sum(2, keepdim=True) * means.sum(1, keepdim=True) / means.sum((1, 2), keepdim=True).clamp_min(1e-30)
    powers, cells = means.lerp(margins, _BY_MARGINS / (_BY_MARGINS + len(rows))).flatten(1).topk(rank)
    directions = (rx.mT[cells // n_tx][..., None] * tx.mT[cells % n_tx][..., None, :]).flatten(2)
    return _above_a_floor(powers.new_full((1,), len(rows)), directions[None], powers[None], examples.entries)


def log_likelihood(examples: Examples, rows: Tensor, mixture: Mixture) -> float:
    """Of an entry of the ``rows``, in nats above that of independent entries."""
    total = mixture.shares.new_zeros(1, dtype=torch.float64)
    for taps in examples.pieces(rows, mixture.powers.numel()):
        total += mixture.log_joint(mixture.coordinates(taps), examples.entries).logsumexp(1).sum()
    return float(examples.summed(total)) / (len(rows) * examples.entries)
