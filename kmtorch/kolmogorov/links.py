"""The item-to-item part of the ranking model."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True, eq=False)
class Links:
    """Beside the tastes that all users share, each item j has a taste of its own, held by those who have it.

    User u's mass on it is the strength of that interaction, times ``scales[j] / totals[u]``.

    Attributes:
        shares: Row j lists the items that have some of this taste's events, and what share of them.
        scales: The weight of each item's strongest link: (items,).
        totals: What each user's weights were divided by, so that all their masses sum to 1: (users,).
        taste_scales: What each shared taste's item factors were divided by, so that the largest is 1: (K,).
        per_item: The tastes that each item has. With several, item j has the rows from ``per_item * j`` on.
    """

    shares: SparseRows
    scales: Tensor
    totals: Tensor
    taste_scales: Tensor
    per_item: int = 1

    @cached_property
    def weights(self) -> SparseRows:
        """What an interaction of strength 1 adds to other items' scores, before the division by the user's total."""
        return replace(self.shares, values=self.shares.values * self.scales[self.shares.owners()])

    @cached_property
    def incoming(self) -> SparseRows:
        """Row i lists the items whose tastes item i has, and its share of each."""
        return self.shares.transposed(len(self.shares) // self.per_item)

    def shares_of(self, items: Tensor) -> Tensor:
        """The share that each of these ``items`` (B,) has of every item's taste: (B, items)."""
        owners, places = self.incoming.places(items.long())
        dense = self.scales.new_zeros(len(items), len(self.shares))
        dense[owners, self.incoming.columns[places]] = self.incoming.values[places]
        return dense

    def to(self, device: torch.device) -> "Links":
        moved = {name: getattr(self, name).to(device) for name in ("shares", "scales", "totals", "taste_scales")}
        return replace(self, **moved)
