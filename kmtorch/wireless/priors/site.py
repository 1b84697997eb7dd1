"""The posterior under the site's own prior, in the form of the general ones."""

import warnings
from dataclasses import replace

from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.wireless.priors.diffuse import linear_estimate
from kmtorch.wireless.priors.mixtures import fit
from kmtorch.wireless.priors.observed import Observed, Posterior

# The methods that are nothing but a learned prior, and whether it is the single Gaussian.
POOLED = {"mixture": False, "sample_lmmse": True}


def check_method(method: str, has_prior: bool) -> None:
    if method in POOLED and not has_prior:
        raise InputError(f"{method} needs a prior from learn_prior, or in a campaign training.")
    if has_prior and method not in ("auto", *POOLED):
        raise InputError(f"{method} takes no prior. Use auto or mixture.")


def by_site(observed: Observed) -> Posterior:
    """The mixture's estimate, and the floor's linear estimate from what that leaves of the samples."""
    assert observed.learned is not None
    shape, subcarriers = (observed.rx.size, observed.tx.size), observed.samples.shape[2]
    found = fit(observed.learned, observed.sensing, observed.samples, observed.noise_var, observed.count, shape)
    channel = found.channel.unflatten(1, shape)
    left = replace(observed, samples=observed.samples - observed.sensing.of_each(channel))
    floor, noise = found.floor.double()[:, None], observed.noise_var.double()[:, None]
    gains = floor / (floor * observed.basis.values + noise)
    known = (gains * observed.basis.values).sum(1)
    unknown = (1 - known / (shape[0] * shape[1])).clamp_min(0)
    # Where the floor is heard, its estimate also makes up for the mixture's error.
    remaining = unknown + (1 - unknown) * (noise / (noise + floor))[:, 0]
    return Posterior(
        channel=channel + linear_estimate(left, gains),
        evidence=found.evidence,
        variance=found.variance * remaining + floor[:, 0] * unknown,
        noise_var=noise[:, 0],
        freedom=found.freedom + subcarriers * known * (1 - found.freedom / observed.count),
    )


def warn_of_misfit(weights: Tensor, stacklevel: int = 3) -> None:
    """If the prior has little of the ``weights`` (B,) in most estimates."""
    unfit = int((weights < 0.5).sum())
    if unfit > len(weights) / 2:
        warnings.warn(
            f"the prior does not fit {unfit:,} of {len(weights):,} channels as well as a general model does, so auto "
            "gave it little weight there. They may be from another site or array, or cleaner than it can follow.",
            stacklevel=stacklevel,
        )
