"""The estimate for a channel of which nothing is known: Bayesian model averaging over several priors."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.priors.diffuse import diffuse, one_tap, silence
from kmtorch.wireless.priors.few_paths import crowding, few_paths, strongest_path
from kmtorch.wireless.priors.kronecker import learned_spectra
from kmtorch.wireless.priors.newton import Paths
from kmtorch.wireless.priors.observed import Observed, Posterior, averaged
from kmtorch.wireless.priors.peaks import PeakFinder
from kmtorch.wireless.priors.site import by_site
from kmtorch.wireless.priors.waves import Waves, is_large

PRIORS = ("silence", "diffuse", "delays", "spectra", "paths", "near_field", "squint", "learned")

# Chosen on the channels of experiments/hard_channels.py, with another seed.
# In nats. Silence is favoured, since a path that is made of noise errs by far more than a faint one that is missed.
_HANDICAPS = {"silence": 0, "diffuse": 4, "delays": 6, "spectra": 8.5, "paths": 4.7, "near_field": 11, "squint": 11}
_SITE_BONUS = 3  # A user who gives a prior expects it to fit.
# The evidence is approximate. It is divided by the first of these, plus the second for each number that is fitted.
_TEMPERATURE = (1.5, 0.25)
_HOTTEST = 40
# In a wide band, spectra are learned if the paths leave this share of the signal, or take this share of the pilots.
_MUCH_LEFT = 0.15
_CROWDED = 0.3
_NOTHING_FOUND = 0.9  # They are also learned if at most one path leaves this share of the samples.
_LITTLE_LEFT = 0.05
_DELAY_ROUNDS = 10
# Curvature or squint is pursued if it adds this share to the strongest path's energy, and so many samples' error.
_PROMISING_SHARE = 0.02
_PROMISING_SAMPLES = 6
# They are not tried if a path has so many times the noise's energy, none lies within so many beamwidths of another, and
# what is left exceeds the noise by less than so many deviations.
_STRONG = 1000
_CLOSE = 3
_CHANCE = 3
# If the samples hear all directions evenly, curvature is also dropped if it adds less than this share,
_SLIGHT_SHARE = 0.5
_CLEARLY_LEFT = (12, 0.01)  # and leaves a path beside it of so many samples' error, plus this share of its energy.


def posteriors(observed: Observed, spectra: bool = True) -> dict[str, Posterior]:
    """Under each of the ``PRIORS`` that applies. The evidence includes the prior's own probability."""
    found = _general(observed, spectra)
    if observed.learned is None:
        return found
    if not observed.noise_is_known:
        general = list(found.values())
        observed = replace(observed, noise_var=averaged(general, weights_of(general)).noise_var.to(observed.noise_var))
    site = by_site(observed)
    return found | {"learned": replace(site, evidence=site.evidence.nan_to_num(-torch.inf) + _SITE_BONUS)}


def _general(observed: Observed, spectra: bool) -> dict[str, Posterior]:
    found: dict[str, Posterior] = {}

    def add(name: str, posterior: Posterior) -> None:
        evidence = (posterior.evidence - _HANDICAPS[name]).nan_to_num(-torch.inf, neginf=-torch.inf)
        found[name] = replace(posterior, evidence=evidence)

    def rival() -> Tensor:
        return torch.stack([each.evidence for each in found.values()]).amax(0)

    if observed.noise_is_known:
        add("silence", silence(observed))
    add("diffuse", diffuse(observed))
    paths_first = observed.uniform and observed.samples.shape[2] > 1
    if spectra and not paths_first:
        add("spectra", learned_spectra(observed))
    if not observed.uniform:
        return found
    plane = PeakFinder(Waves.of(observed))
    first = strongest_path(observed, plane)
    posterior, paths = few_paths(observed, plane, first, rival())
    add("paths", posterior)
    if spectra and paths_first:
        for name, each in _in_a_wide_band(observed, plane.waves, paths, posterior).items():
            add(name, each)
    are_plane = _are_surely_plane(observed, plane.waves, paths)
    if kinds := _other_waves(observed, are_plane):
        error = first.path.error
        margin = _PROMISING_SHARE * (observed.energy - error) + _PROMISING_SAMPLES * error / observed.count
        for name, finder in kinds.items():
            opening = strongest_path(observed, finder)
            strongest = opening.path
            is_promising = ~are_plane & (strongest.error < error - margin)
            if name == "near_field" and observed.sensing.hears_evenly:
                is_slight = error - strongest.error < _SLIGHT_SHARE * (observed.energy - error)
                is_promising &= ~(is_slight & _is_a_cluster(observed, plane.waves, paths, finder.waves, strongest))
            rows = is_promising.nonzero()[:, 0]
            if len(rows):
                other, _ = few_paths(observed.select(rows), finder, records.take(opening, rows), rival()[rows])
                add(name, other.among(rows, posterior))
    return found


def _in_a_wide_band(observed: Observed, waves: Waves, paths: Paths, by_paths: Posterior) -> dict[str, Posterior]:
    """The priors that learn delays, and the posterior ``by_paths`` with an evidence that compares with theirs.

    Spectra cannot tie a direction to a delay. Where the pilots are too few to do without that, a low noise would have
    them fit the faintest taps at the expense of the strong ones. So they then assume more noise, and give way to paths
    that leave little.
    """
    level = paths.error / observed.count
    left, signal = level - observed.noise_var, 1 - observed.noise_var
    is_needed = (left > _MUCH_LEFT * signal) | (crowding(observed, waves, paths) > _CROWDED)
    is_needed |= (paths.live.sum(1) <= 1) & (level > _NOTHING_FOUND)
    needs_spectra = is_needed
    tempered = observed
    if observed.samples.shape[1] < observed.rx.size * observed.tx.size:
        tempered = replace(observed, noise_var=observed.noise_var.maximum(level / 2))
        needs_spectra = is_needed & (level > _LITTLE_LEFT)

    found = {}
    if len(rows := is_needed.nonzero()[:, 0]):
        members = tempered.select(rows)
        found["delays"] = learned_spectra(members, _DELAY_ROUNDS, directions=False).among(rows, by_paths)
        gain = _gain_by_delays(replace(members, samples=paths.residual[rows]))
        found["paths"] = replace(by_paths, evidence=by_paths.evidence.index_add(0, rows, gain))
    if len(rows := needs_spectra.nonzero()[:, 0]):
        found["spectra"] = learned_spectra(tempered.select(rows)).among(rows, by_paths)
    if observed.noise_is_known and paths.live.shape[1]:
        strongest = energy(paths.gains).argmax(1, keepdim=True)
        flat = one_tap(observed, paths.parameters[..., -1].gather(1, strongest)[:, 0])
        learned = found.get("delays", flat)
        found["delays"] = records.where(flat.evidence > learned.evidence, flat, learned)
    return found


def _gain_by_delays(rest: Observed) -> Tensor:
    """How much more evidence (B,) the ``rest`` that paths leave has, if it too may have a power delay profile."""
    power = (rest.energy / rest.count).clamp_min(1e-30)
    unit = replace(rest, samples=scaled(rest.samples, power.rsqrt()[:, None, None]), noise_var=rest.noise_var / power)
    gain = learned_spectra(unit, _DELAY_ROUNDS, directions=False).evidence - diffuse(unit).evidence
    return gain.nan_to_num(0, 0, 0).clamp_min(0)


def _are_surely_plane(observed: Observed, waves: Waves, paths: Paths) -> Tensor:
    """For each member (B,). A strong wave that is curved or squints would leave a rest, or split into close paths."""
    is_split = _are_close(waves, paths, waves, paths).sum((1, 2)) > paths.live.sum(1)
    is_strong = (energy(paths.gains) > (_STRONG * observed.noise_var / observed.count)[:, None]).any(1)
    return is_strong & _leave_noise(observed, paths) & ~is_split


def _is_a_cluster(observed: Observed, plane: Waves, paths: Paths, curved: Waves, strongest: Paths) -> Tensor:
    """For each member (B,): plane ``paths`` explain all, and the ``strongest`` curved wave leaves some beside it."""
    terms = plane.terms(observed.sensing, paths.parameters)
    left = energy(terms.overlaps(strongest.residual)) * _are_close(curved, strongest, plane, paths)[:, 0]
    level = _CLEARLY_LEFT[0] * strongest.error / observed.count + _CLEARLY_LEFT[1] * (observed.energy - strongest.error)
    return _leave_noise(observed, paths) & (left > (level * observed.count)[:, None]).any(1)


def _leave_noise(observed: Observed, paths: Paths) -> Tensor:
    return paths.error < observed.noise_var * (observed.count + _CHANCE * observed.count**0.5)


def _are_close(waves: Waves, paths: Paths, other_waves: Waves, others: Paths) -> Tensor:
    """Which live paths of the first set lie near which of the second: (B, L, L')."""
    apart = waves.directions(paths.parameters)[:, :, None] - other_waves.directions(others.parameters)[:, None]
    return (apart.abs() < _CLOSE).all(3) & paths.live[:, :, None] & others.live[:, None]


def _other_waves(observed: Observed, are_plane: Tensor) -> dict[str, PeakFinder]:
    if not (is_large(observed.rx) or is_large(observed.tx)) or bool(are_plane.all()):
        return {}
    kinds = {"near_field": Waves.of(observed, curved=True)}
    if observed.samples.shape[2] > 1 and observed.band.stretch is None:
        kinds["squint"] = Waves.of(observed, drifts=True)
    return {name: PeakFinder(waves) for name, waves in kinds.items()}


def weights_of(candidates: list[Posterior]) -> Tensor:
    """Each one's probability: (B, candidates)."""
    evidence = torch.stack([each.evidence for each in candidates], 1)
    freedom = torch.stack([each.freedom for each in candidates], 1).gather(1, evidence.argmax(1, keepdim=True))
    return (evidence / (_TEMPERATURE[0] + _TEMPERATURE[1] * freedom).clamp_max(_HOTTEST)).softmax(1)


def by_name(names: list[str], weights: Tensor) -> Tensor:
    """The ``weights`` (B, names) in the columns of all ``PRIORS``."""
    whole = weights.new_zeros(len(weights), len(PRIORS))
    whole[:, [PRIORS.index(name) for name in names]] = weights
    return whole
