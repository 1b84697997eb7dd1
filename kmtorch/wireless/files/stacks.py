"""A file's channel matrices, and which of them each trial takes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.core.streams import Streams
from kmtorch.wireless.arrays import Array


@dataclass(frozen=True, eq=False)
class Stack:
    """``matrices`` (links x subcarriers x steps, Nr, Nt), in that order.

    Trials go through the links in turn, and start again when those run out. Each takes another of its link's
    ``subcarriers`` and time ``steps``. ``description`` says what was found in the file, and ``guessed`` whether the
    meaning of an axis was. ``sizes`` has each matrix's size before it was scaled. ``in_use`` marks which of
    the file's subcarriers these are, if it has nulls. In a pool, links with one of the ``owners`` (links,) are the
    antennas of one receiver.
    """

    matrices: Tensor
    subcarriers: int = 1
    steps: int = 1
    description: str = ""
    guessed: bool = False
    sizes: Tensor | None = None
    in_use: Tensor | None = None
    owners: Tensor | None = None

    def __len__(self) -> int:
        return len(self.matrices)

    @property
    def links(self) -> int:
        """The number of independent channels."""
        return len(self) // (self.subcarriers * self.steps)

    @property
    def band(self) -> Tensor:
        """For each of the file's subcarriers, whether it is in use."""
        return torch.ones(self.subcarriers, dtype=torch.bool, device="cpu") if self.in_use is None else self.in_use

    @property
    def span(self) -> int:
        """The subcarriers from the first in use to the last."""
        places = self.band.nonzero()
        return int(places[-1] - places[0]) + 1

    @property
    def separate_links(self) -> int:
        """How many can be put on either side of a split. A receiver's antennas stay together."""
        return self.links if self.owners is None else int(self.owners.max()) + 1

    def select(self, links: Tensor, in_turn: bool = True) -> "Stack":
        """These ``links`` alone. A stack's trials always take its links in turn."""
        if self.owners is not None:
            links = torch.isin(self.owners, links).nonzero()[:, 0]
        places = self.subcarriers * self.steps
        rows = (links[:, None] * places + torch.arange(places, device="cpu")).flatten()
        sizes = None if self.sizes is None else self.sizes[rows]
        return replace(self, matrices=self.matrices[rows], sizes=sizes, owners=None)

    def groups(self, streams: Streams) -> Tensor:
        """Each trial's link (B,)."""
        return streams.ids.cpu() % self.links

    def draw(self, streams: Streams, rx: Array, tx: Array, blocks: int) -> list[Tensor]:
        """The channels (B, Nr, Nt) of ``blocks`` time steps in a row. A plain stack steps from matrix to matrix."""
        links = self.groups(streams)
        if self.links == len(self):
            rows = [(links + block) % len(self) for block in range(blocks)]
        else:
            starts = max(self.steps - blocks + 1, 1)
            places = _spread(streams.ids.cpu() // self.links + links, self.subcarriers * starts)
            first = (links * self.subcarriers + places // starts) * self.steps + places % starts
            rows = [first + min(block, self.steps - 1) for block in range(blocks)]
        return [self.matrices[each].to(streams.device, streams.dtype.to_complex()) for each in rows]

    def wideband(self, streams: Streams, count: int) -> Tensor:
        """``count`` subcarriers (B, Nr, Nt, count) of each trial's link, from the first in use. A null stays zero.

        Those in use have unit mean power together.
        """
        first = min(int(self.band.nonzero()[0]), len(self.band) - count)
        places = self.band[first : first + count].nonzero()[:, 0]
        links = self.groups(streams)
        steps = _spread(streams.ids.cpu() // self.links + links, self.steps)
        tones = torch.arange(len(places), device="cpu")
        rows = (links[:, None] * self.subcarriers + tones) * self.steps + steps[:, None]
        channels = self.matrices[rows]
        if self.sizes is not None:
            sizes = self.sizes[rows]
            channels = channels * (sizes / sizes.square().mean(1, keepdim=True).sqrt())[..., None, None]
        whole = channels.new_zeros(len(rows), count, *channels.shape[2:]).index_copy_(1, places, channels)
        return whole.movedim(1, 3).to(streams.device, streams.dtype.to_complex())

    def users(self, links: Tensor, streams: Streams, tx: Array, path_loss: bool) -> Tensor:
        """The channels (B, K, Nt) of the single-antenna ``links`` (B, K), all on one subcarrier and time step."""
        places = self.subcarriers * self.steps
        rows = links * places + _spread(streams.ids.cpu(), places)[:, None]
        matrices = self.with_path_loss.matrices if path_loss else self.matrices
        return matrices[rows, 0].to(streams.device, streams.dtype.to_complex())

    @cached_property
    def with_path_loss(self) -> "Stack":
        """The matrices at their sizes in the file, over the median one's."""
        if self.sizes is None:
            return self
        return replace(self, matrices=self.matrices * (self.sizes / self.sizes.median())[:, None, None], sizes=None)


def _spread(turns: Tensor, count: int) -> Tensor:
    """Places below ``count``. Successive turns lie far apart, and reach every place before any comes again."""
    stride = next(step for step in range(max(round(0.618 * count), 1), 2 * count + 1) if math.gcd(step, count) == 1)
    return turns % count * stride % count
