"""Baselines for following a link from block to block."""

from kmtorch.core.batching import State
from kmtorch.wireless.alignment.adaptive import auto
from kmtorch.wireless.alignment.kolmogorov import km
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.sweeps import strongest


def realign(link: Link, previous: State | None) -> State:
    """Align afresh with ``auto``."""
    return {"pair": auto(link)["pair"]}


def neighbours(link: Link, previous: State | None, *, repeats: int = 1, km_sampling: float | None = None) -> State:
    """Sound the last pair and the pairs around it.

    ``auto`` aligns the first block. With ``km_sampling``, ``km`` does at this sampling rate, so that both trackers
    start from the same pair.
    """
    if previous is not None:
        return strongest(link, link.around(previous["pair"]), repeats)
    if km_sampling is None:
        return realign(link, None)
    first = km(link, sampling=km_sampling)
    return {"pair": first["pair"], "pairs_sounded": first["pairs_sounded"]}
