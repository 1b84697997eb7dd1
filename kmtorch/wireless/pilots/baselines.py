"""The usual estimators from complex samples."""

from dataclasses import replace

from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import eye_like
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.priors import few_paths
from kmtorch.wireless.priors.diffuse import linear_estimate
from kmtorch.wireless.priors.observed import Observed
from kmtorch.wireless.priors.pursuit import pursue_pairs
from kmtorch.wireless.priors.site import by_site


def _known_noise(observed: Observed, method: str) -> Tensor:
    if not observed.noise_is_known:
        raise InputError(f"{method} needs noise_var.")
    return observed.noise_var


def least_squares(observed: Observed) -> State:
    """On each subcarrier, the channel of least norm among those that fit best."""
    if not observed.uniform:
        rx, tx = Array((observed.rx.size,)), Array((observed.tx.size,))
        identities = [eye_like(observed.samples.new_empty(array.size, array.size)) for array in (rx, tx)]
        observed = replace(observed, rx=rx, tx=tx, basis=observed.sensing.eigenbasis(*identities))
    return {"channel": linear_estimate(observed, 1 / observed.basis.values.clamp_min(1e-300))}


def lmmse(observed: Observed) -> State:
    """On each subcarrier, the best linear estimate for paths from any direction, at the samples' own power."""
    noise = _known_noise(observed, "lmmse")[:, None]
    values = observed.basis.values
    gain = values.sum(1, keepdim=True) * observed.samples.shape[2] / observed.count[:, None]
    ridge = gain * noise / (1 - noise).clamp_min(1e-3)
    return {"channel": linear_estimate(observed, 1 / (values + ridge))}


def somp(observed: Observed, *, max_paths: int = 128) -> State:
    """Simultaneous orthogonal matching pursuit: all subcarriers share their pairs of directions."""
    check_integer("max_paths", max_paths, 1)
    _, pilots, subcarriers = observed.samples.shape
    most = max(min(max_paths, pilots // 2), 1)
    terms = observed.sensing, observed.samples, observed.count / subcarriers, _known_noise(observed, "somp")
    responses = observed.rx.atoms(observed.samples), observed.tx.atoms(observed.samples)
    channel, paths = pursue_pairs(*terms, responses, most)
    return {"channel": channel, "paths": paths}


def nomp(observed: Observed, *, false_alarms: float = 0.01, max_paths: int = few_paths.MOST_PATHS) -> State:
    """Newtonised OMP. It adds paths while noise alone would give so strong a one less often than ``false_alarms``."""
    check_number("false_alarms", false_alarms, 0, 1, positive=True)
    check_integer("max_paths", max_paths, 1, 256)
    _known_noise(observed, "nomp")
    if not observed.uniform:
        raise InputError("nomp needs uniform arrays. With positions or responses, use auto.")
    channel, paths = few_paths.nomp(observed, false_alarms, max_paths)
    return {"channel": channel, "paths": paths}


def mixture(observed: Observed) -> State:
    """The posterior mean under the learned prior alone."""
    _known_noise(observed, "a learned prior alone")
    found = by_site(observed)
    return {"channel": found.channel, "variance": found.variance}


def sample_lmmse(observed: Observed) -> State:
    """LMMSE with the sample covariance of the prior's channels, or its separable form if that predicted better."""
    return mixture(observed)
