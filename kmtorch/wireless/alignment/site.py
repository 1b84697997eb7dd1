"""A Kolmogorov model of one site, learned from its earlier sweeps.

The site has a few propagation states, such as the places along a street. Each is L nested events, and a beam holds as
many of them as its chance of being good in that state. theta is the probability of each event, so
P(beam is good) = theta . psi. Soundings change theta alone, by Bayes' rule.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor, energy
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import non_negative
from kmtorch.wireless.learned.prior import Prior

# Chosen on DeepSense 6G's scenarios 1 and 6; the states by cross-validation over the passes of their histories.
STATES = 400
NOISE_SHARE = 0.05  # The misfit that is put down to noise, as a share of a beam's variance over the history.
_CLOSENESS_DECAY = 0.7  # The log of a beam's worth falls by this much for each dB below its sweep's best.
_LEVELS = 32
_ROUNDS = 8
_DRAWS = 32  # The channels that stand for a component of a prior.


def closeness(levels: Tensor) -> Tensor:
    """How good each beam of the sweeps (sweeps, beams) in dB is: 1 for the best, and half at 1 dB less."""
    return (_CLOSENESS_DECAY * (levels - levels.amax(1, keepdim=True))).exp()


def log_likelihoods(levels: Tensor, mask: Tensor, patterns: Tensor, noise: Tensor) -> Tensor:
    """Of each of the ``patterns`` (P, beams), given the ``levels`` (B, beams) in dB where ``mask`` is set: (B, P)."""
    sounded = mask.to(levels)
    own_squares = (levels.square() * sounded).sum(1, keepdim=True)
    misfit = own_squares - 2 * (levels * sounded) @ patterns.T + sounded @ patterns.square().T
    # Gaussian errors of an unknown variance give Student's t, here with two degrees of freedom.
    return -(mask.sum(1, keepdim=True) + 2) / 2 * (misfit.clamp_min(0) + 2 * noise).log()


@dataclass(frozen=True)
class SiteModel:
    """What ``learn_site`` gives: S states, in the order of their best beams.

    Attributes:
        patterns: Each state's mean sweep in dB: (S, beams).
        shares: How often each state occurs: (S,).
        goodness: The share of each state's events that a beam holds: (S, beams).
        noise: The variance, in squared dB, that a reading has at least.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import learn_site
        >>> site = learn_site(torch.tensor([[9.0, 9.0, 1.0], [1.0, 9.0, 1.0], [1.0, 1.0, 9.0]]))
        >>> site.implications().nonzero().tolist()  # Where beam 0 is good, so is beam 1.
        [[0, 1]]
    """

    patterns: Tensor
    shares: Tensor
    goodness: Tensor
    noise: Tensor

    @property
    def psi(self) -> Tensor:
        """The events of each beam, as zeros and ones: (beams, S L)."""
        steps = (torch.arange(_LEVELS, device=self.shares.device) + 0.5) / _LEVELS
        return (self.goodness.T[..., None] > steps).flatten(1).to(self.shares)

    def states_given(self, levels: Tensor, mask: Tensor) -> Tensor:
        """The states' posterior (B, S), from the readings ``levels`` (B, beams) in dB where ``mask`` is set."""
        return (self.shares.log() + log_likelihoods(levels, mask, self.patterns, self.noise)).softmax(1)

    def theta(self, levels: Tensor, mask: Tensor) -> Tensor:
        """The same posterior over the events: (B, S L). Times ``psi``, it is each beam's chance of being good."""
        return self.states_given(levels, mask).repeat_interleave(_LEVELS, 1) / _LEVELS

    def conditionals(self) -> Tensor:
        """P(the column's beam is good | the row's is): (beams, beams). A beam that is never good has zeros."""
        both = torch.stack([self.shares @ self.goodness.minimum(own[:, None]) for own in self.goodness.T])
        return both / both.diagonal()[:, None].clamp_min(1e-30)

    def implications(self) -> Tensor:
        """Whether all events of the row's beam, which has some, belong to another beam, the column's."""
        within = torch.stack([(own[:, None] <= self.goodness).all(0) for own in self.goodness.T])
        return (within & self.goodness.any(0)[:, None]).fill_diagonal_(False)


def learn_site(history: Any, states: int = STATES, *, tx_shape: Any = None) -> SiteModel:
    """Learn a site's propagation states from its sweeps, as a Kolmogorov model.

    Args:
        history: Earlier sweeps (sweeps, beams), in positive linear powers. Or a ``Prior``, whose components then
            are the states, and whose beams are the transmitter's DFT beams.
        states: The most states. They are the clusters of the sweeps in dB.
        tx_shape: For a ``Prior``, the transmit array: (rows, columns) or an ``Array``. None is a line.

    Returns:
        A ``SiteModel``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import learn_site
        >>> beams = torch.arange(16.0)
        >>> site = learn_site(1 / (1 + (beams[:, None] - beams).square()), states=4)
        >>> site.patterns.shape, site.psi.unique().tolist()
        (torch.Size([4, 16]), [0.0, 1.0])
    """
    if isinstance(history, Prior):
        return _site_of_prior(history, Array.of("tx_shape", tx_shape, history.shape[1]))
    powers = as_tensor("history", history)
    if powers.dim() != 2 or powers.numel() == 0:
        raise InputError(f"history must have shape (sweeps, beams), not {tuple(powers.shape)}.")
    like = powers if powers.is_floating_point() else powers.float()
    return site_of(10 * non_negative("history", powers, powers.shape, like, positive=True).log10(), states)


def site_of(levels: Tensor, states: int) -> SiteModel:
    """``learn_site`` for sweeps in dB. Lloyd's algorithm starts from evenly spaced ones."""
    check_integer("states", states, 1, 4096)
    count = min(states, len(levels))
    patterns = levels[torch.arange(count, device=levels.device) * len(levels) // count]
    for _ in range(_ROUNDS):
        nearest = torch.cdist(levels - levels.mean(), patterns - levels.mean()).argmin(1, keepdim=True)
        members = levels.new_zeros(len(levels), count).scatter_(1, nearest, 1).T
        sizes = members.sum(1, keepdim=True)
        patterns = torch.where(sizes > 0, members @ levels / sizes.clamp_min(1), patterns)
    return _of_states(levels, members, sizes[:, 0] / len(levels))


def _site_of_prior(prior: Prior, tx: Array) -> SiteModel:
    """The prior's components as states. A sweep is each transmit beam's power over all receive antennas."""
    states, (n_rx, n_tx, _) = prior.states, prior.shape
    streams = Streams(0, torch.arange(len(states), device=states.shares.device))
    drawn = streams.complex_normal(_DRAWS, states.powers[0].numel()).view(len(states), _DRAWS, *states.powers.shape[1:])
    codebook = tx.codebook(states.shares)
    sweeps = []
    for gains, factors in zip(drawn, states.factors(), strict=True):
        channels = torch.einsum("djr,jrn->djn", gains, factors).reshape(_DRAWS, -1, n_tx)
        sweeps.append(energy(channels @ codebook.mT).sum(1) / (n_rx * prior.shape[2]))
    levels = 10 * (torch.stack(sweeps) + states.floors[:, None, None]).flatten(0, 1).log10()
    members = torch.eye(len(states), device=levels.device).repeat_interleave(_DRAWS, 1)
    return _of_states(levels, members, states.shares)


def _of_states(levels: Tensor, members: Tensor, shares: Tensor) -> SiteModel:
    """From sweeps in dB, a row of ``members`` (S, sweeps) for each state, and the states' ``shares`` (S,)."""
    sizes = members.sum(1, keepdim=True)
    patterns = members @ levels / sizes.clamp_min(1)
    goodness = (_LEVELS * members @ closeness(levels) / sizes.clamp_min(1)).round() / _LEVELS
    order = goodness.argmax(1).argsort(stable=True)
    order = order[sizes[order, 0] > 0]
    noise = NOISE_SHARE * levels.var(0, correction=0).mean() + 1e-6
    return SiteModel(patterns[order], shares[order], goodness[order], noise)
