"""Baselines for following a link from block to block."""

from kmtorch.core.batching import State
from kmtorch.wireless.alignment.adaptive import auto
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.alignment.sweeps import strongest


def realign(link: Link, previous: State | None) -> State:
    """Align afresh with ``auto``."""
    return {"pair": auto(link)["pair"]}


def neighbours(link: Link, previous: State | None, *, repeats: int = 1) -> State:
    """Sound the last pair and those around it. The first block is aligned with ``auto``."""
    if previous is None:
        return realign(link, None)
    return strongest(link, link.around(previous["pair"]), repeats)
