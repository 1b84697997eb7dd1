"""The default: the estimates under several priors, averaged by the evidence for each."""

from kmtorch.core.batching import State
from kmtorch.wireless.priors.general import by_name, posteriors, weights_of
from kmtorch.wireless.priors.observed import Observed, averaged


def auto(observed: Observed) -> State:
    found = posteriors(observed)
    weights = weights_of(list(found.values()))
    mixture = averaged(list(found.values()), weights)
    return {
        "channel": mixture.channel,
        "variance": mixture.variance,
        "noise_var": mixture.noise_var,
        "priors": by_name(list(found), weights).to(observed.noise_var),
    }
