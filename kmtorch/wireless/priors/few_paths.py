"""The prior of a few separate paths, fitted by Newtonised orthogonal matching pursuit (NOMP).

The pursuit is that of Mamandipoor, Ramasamy and Madhow, "Newtonized Orthogonal Matching Pursuit: Frequency Estimation
over the Continuum", except that all paths move together. Its evidence is Laplace's approximation.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core import records
from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy
from kmtorch.wireless.priors.diffuse import diffuse, silence
from kmtorch.wireless.priors.newton import Paths, refined
from kmtorch.wireless.priors.observed import Observed, Posterior, averaged
from kmtorch.wireless.priors.peaks import PeakFinder
from kmtorch.wireless.priors.waves import Waves

# Chosen on the channels of experiments/hard_channels.py, with another seed. Costs are in nats.
MOST_PATHS = 48  # In a wide band. With 64, CDL-C gains about 1 dB, and takes half as long again.
_MOST_ON_ONE_SUBCARRIER = 64
_MOST_FITTED = 2 / 3
_FURTHER_COST = 1.5  # Of each path after the first. Without it, one channel in ten gets a path of noise.
_REST_COST = 3  # Of a diffuse rest beside the paths.
_SINGLY = (1, 2000)  # The first paths are added singly: so many, plus this over the number of samples.
# Later, beside the best match, others are added at once unless they correlate so much with a better one,
_ALIKE = 0.15
_SIDELOBE = 0.15  # or have less than this share of the best one's energy,
_CLEAR = 1.5  # or less than so many times that of the residual's highest chance peak.
_PATIENCE = 25  # The pursuit goes on until the evidence has fallen so far below its best.
_MORE_PATHS = 2.5  # What is left to explain is taken to need so many times the paths that it would at the last's power.
_HOPELESS = 20  # The pursuit ends if it would then still be so far behind its rival.


@dataclass(frozen=True)
class FirstPath:
    """Each member's strongest ``path``, and the peak finder's ``weights``, which every later search needs too."""

    path: Paths
    weights: Tensor


@dataclass(frozen=True)
class _Pursuit:
    """The ``paths`` so far, and the ``best`` of them, whose evidence is ``score`` (B,)."""

    score: Tensor
    rival: Tensor
    weights: Tensor
    paths: Paths
    best: Paths
    observed: Observed


def crowding(observed: Observed, waves: Waves, paths: Paths) -> Tensor:
    """The share (B,) of the samples' numbers that these ``paths`` and one more would take up."""
    count = paths.live.sum(1) + 1
    if not waves.wide:
        return count * _freedom(waves) / observed.count
    # Paths of one delay share one set of M numbers, however many subcarriers there are.
    tones = waves.band.tones(paths.parameters[..., -1]) * paths.live[..., None]
    delays = energy(tones, 1, 2).square() / energy(tones @ tones.mH, 1, 2).clamp_min(1)
    return count * (_freedom(waves) - 0.5) / (observed.samples.shape[1] * delays.clamp_min(1))


def _freedom(waves: Waves) -> float:
    """A path's unknowns, in complex numbers."""
    return 1 + waves.size / 2


def _extended(observed: Observed, finder: PeakFinder, paths: Paths, weights: Tensor, several: bool) -> Paths:
    """With one more path, or ``several`` that stand out clearly, and without those that have faded."""
    waves = finder.waves
    parameters = finder.strongest(observed, paths.residual, weights)
    new = waves.terms(observed.sensing, parameters)
    gram = new.gram()
    sizes = gram.diagonal(dim1=1, dim2=2).real.clamp_min(1e-3)
    gains = new.overlaps(paths.residual) / sizes
    powers = energy(gains) * sizes
    taken = torch.zeros_like(powers, dtype=torch.bool).scatter_(1, powers.argmax(1, keepdim=True), True)
    if several:
        is_alike = energy(gram) > _ALIKE * sizes[:, :, None] * sizes[:, None]
        is_shadowed = (is_alike & (powers[:, None] > powers[:, :, None])).any(2)
        level = (_CLEAR * finder.log_cells * paths.error / observed.count).maximum(_SIDELOBE * powers.amax(1))
        is_rich = paths.live.sum(1) >= _SINGLY[0] + _SINGLY[1] / observed.count
        taken |= ~is_shadowed & (powers > level[:, None]) & is_rich[:, None]
    slots = (paths.gains, gains), (paths.parameters, parameters), (paths.live, taken)
    return refined(observed, waves, *_packed(*(torch.cat(pair, 1) for pair in slots)))


def _packed(gains: Tensor, parameters: Tensor, live: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The live paths first, in as few slots as the fullest member needs."""
    live, order = (each[:, : int(live.sum(1).max())] for each in live.sort(descending=True, stable=True))
    return gains.gather(1, order) * live, parameters.take_along_dim(order[..., None], 1), live


def _chosen(flags: Tensor, first: Paths, second: Paths) -> Paths:
    """The members of ``first`` whose ``flags`` are set, and otherwise those of ``second``."""
    slots = max(first.live.shape[1], second.live.shape[1])

    def widened(paths: Paths) -> Paths:
        more = slots - paths.live.shape[1]
        gains, live = pad(paths.gains, (0, more)), pad(paths.live, (0, more))
        return replace(paths, gains=gains, parameters=pad(paths.parameters, (0, 0, 0, more)), live=live)

    return records.where(flags, widened(first), widened(second))


def _start(observed: Observed, waves: Waves, weights: Tensor, rival: Tensor) -> _Pursuit:
    none = Paths.none(observed, waves)
    return _Pursuit(torch.full_like(rival, -torch.inf), rival, weights, none, none, observed)


def strongest_path(observed: Observed, finder: PeakFinder) -> FirstPath:
    weights = finder.weights(observed)
    return FirstPath(_extended(observed, finder, Paths.none(observed, finder.waves), weights, several=False), weights)


def nomp(observed: Observed, false_alarms: float, max_paths: int) -> tuple[Tensor, Tensor]:
    """The channel (B, Nr, Nt, K) and its paths (B,). Noise alone would add one with the chance ``false_alarms``."""
    finder = PeakFinder(Waves.of(observed))
    level = finder.log_cells - math.log(false_alarms)
    level += finder.waves.size / 2 * math.log(max(level, 1))  # The highest peak off the grid is so much higher.

    def add_path(state: _Pursuit, _: int) -> tuple[_Pursuit, Tensor]:
        observed = state.observed
        paths = _extended(observed, finder, state.paths, state.weights, several=False)
        stands_out = state.paths.error - paths.error > level * observed.noise_var
        best = _chosen(stands_out, paths, state.paths)
        is_full = crowding(observed, finder.waves, paths) > _MOST_FITTED
        return replace(state, paths=paths, best=best), ~stands_out | is_full

    start = _start(observed, finder.waves, finder.weights(observed), observed.noise_var)
    best, _ = converge(add_path, start, max_paths, outcome=lambda last: last.best, check_every=1)
    return finder.waves.channel(best.parameters, best.gains), best.live.sum(1)


def few_paths(observed: Observed, finder: PeakFinder, first: FirstPath, rival: Tensor) -> tuple[Posterior, Paths]:
    """The likeliest paths, and a diffuse rest.

    The search ends early if it cannot reach the ``rival`` evidence (B,).
    """
    waves = finder.waves
    most = MOST_PATHS if waves.wide else _MOST_ON_ONE_SUBCARRIER

    def add_path(state: _Pursuit, index: int) -> tuple[_Pursuit, Tensor]:
        observed = state.observed
        paths = _extended(observed, finder, state.paths, state.weights, several=True) if index else first.path
        level = _level(observed, waves, paths)
        score = -observed.count * level.log() - paths.error / level - _cost(observed, finder, paths, level)
        best = _chosen(score > state.score, paths, state.best)
        following = replace(state, score=score.fmax(state.score), paths=paths, best=best)

        fall = (state.paths.error - paths.error).clamp_min(1e-30)
        explained = (fall < (finder.log_cells + waves.size) * observed.noise_var) & (score < following.score)
        hopeless = _hope(observed, finder, paths, fall) < state.rival - _HOPELESS
        is_full = (crowding(observed, waves, paths) > _MOST_FITTED) | (paths.live.sum(1) >= most)
        return following, explained | hopeless | is_full | ~(score > following.score - _PATIENCE)

    start = _start(observed, waves, first.weights, rival)
    paths, _ = converge(add_path, start, most, outcome=lambda last: last.best, check_every=1)
    level = _level(observed, waves, paths)
    noise = observed.noise_var if observed.noise_is_known else level.to(observed.noise_var)
    left = replace(observed, samples=paths.residual, noise_var=noise, noise_is_known=True)
    nothing, something = replace(silence(left), variance=torch.zeros_like(level)), diffuse(left)
    odds = torch.stack([nothing.evidence, something.evidence - _REST_COST], 1)
    rest = averaged([nothing, something], odds.softmax(1))
    freedom = _freedom(waves) * paths.live.sum(1)
    posterior = Posterior(
        channel=waves.channel(paths.parameters, paths.gains) + rest.channel,
        evidence=odds.logsumexp(1) - _cost(observed, finder, paths, level),
        variance=rest.variance + (noise + rest.variance) * freedom / (observed.count - freedom).clamp_min(1),
        noise_var=rest.noise_var,
        freedom=freedom + rest.freedom * (1 - freedom / observed.count),
    )
    return posterior, paths


def _level(observed: Observed, waves: Waves, paths: Paths) -> Tensor:
    """The variance (B,) of all that the paths leave out: the noise, and any diffuse rest."""
    spare = (observed.count - _freedom(waves) * paths.live.sum(1)).clamp_min(1)
    return (paths.error / spare).maximum(observed.noise_var).double()


def _path_costs(finder: PeakFinder, snr: Tensor) -> Tensor:
    """Occam's factor for a path: its cell, and its gain and parameters to the precision that its ``snr`` gives them."""
    return finder.log_cells + _freedom(finder.waves) * snr.log1p()


def _cost(observed: Observed, finder: PeakFinder, paths: Paths, level: Tensor) -> Tensor:
    snr = energy(paths.gains) * (observed.count / level)[:, None]
    further = (paths.live.sum(1) - 1).clamp_min(0)
    return (_path_costs(finder, snr) * paths.live).sum(1) + _FURTHER_COST * further


def _hope(observed: Observed, finder: PeakFinder, paths: Paths, fall: Tensor) -> Tensor:
    """The evidence (B,) if more paths, like the last that lowered the error by ``fall``, left only the noise."""
    noise = observed.noise_var.double()
    more = _MORE_PATHS * (paths.error - observed.count * noise).clamp_min(0) / fall
    costs = _cost(observed, finder, paths, noise) + more * _path_costs(finder, fall / noise / _MORE_PATHS)
    misfit = (paths.error / noise).minimum(observed.count - _freedom(finder.waves) * (paths.live.sum(1) + more))
    return -observed.count * noise.log() - misfit - costs
