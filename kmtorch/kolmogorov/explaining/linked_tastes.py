"""How to read the ranking model, in which each item has a taste of its own after the shared ones."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.explaining.shared_tastes import LinkedItems, Pair, SharedTastes
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.serving.similarity import reliability
from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True)
class LinkedTastes(SharedTastes):
    model: RankingModel

    has_item_tastes: ClassVar[bool] = True

    def _average_link_masses(self) -> Tensor:
        return self.model.link_masses(torch.ones_like(self.model.links.totals))

    def average_masses(self) -> Tensor:
        return torch.cat([super().average_masses(), self._average_link_masses()])

    def average_scores(self) -> Tensor:
        scores = super().average_scores()
        return scores + self.model.links.shares.column_sums(self._average_link_masses(), len(scores))

    def user_masses(self, row: int) -> Tensor:
        model, shared = self.model, super().user_masses(row)
        if row == len(model.user_ids):
            return torch.cat([shared, model.cold_start_link_masses])
        return torch.cat([shared, model.own_masses(model.item_support.new_tensor([row]))[0]])

    def item_shares(self, rows: Tensor) -> Tensor:
        """An unknown item has none of any item's taste."""
        known = rows < len(self.model.item_ids)
        return torch.cat([super().item_shares(rows), self.model.links.shares_of(rows * known) * known[:, None]], 1)

    def linked_items(self) -> LinkedItems:
        model = self.model
        nothing = model.item_support.new_zeros(0)
        shares, incoming, likes = model.links.shares, model.links.incoming, model.item_factors
        linked = incoming.counts > 0
        items = linked.nonzero()[:, 0]
        first_sources = incoming.columns[incoming.pointers[items]].long()
        implied, implying = [nothing], [nothing]
        for chunk in chunks(len(items), 8 * likes[0].nbytes * int(shares.counts.max()), likes.device):
            # Whatever an item implies must have the taste of its first source too.
            owners, outer = shares.entries(first_sources[chunk])
            inner = items[chunk][owners]
            possible = (likes[inner] <= likes[outer]).all(1) & (incoming.counts[inner] <= incoming.counts[outer])
            implied.append(outer[possible])
            implying.append(inner[possible])
        outer, inner = torch.cat(implied), torch.cat(implying)
        pairs, places = incoming.places(inner)
        lacking = incoming.at(outer[pairs], incoming.columns[places]) < incoming.values[places]
        holds = pairs[lacking].bincount(minlength=len(inner)) == 0
        return LinkedItems(linked, outer[holds], inner[holds])

    def profiles(self) -> Tensor:
        return self.model.item_factors

    def typical_items(self, n: int) -> tuple[list[list[str]], list[list[str]]]:
        """A taste of the ranking model has few items, and dislikes none."""
        likes = self.model.item_factors
        return self._leading_items(likes, n), [[] for _ in likes.T]

    def item_contributions(self, user: int, own: Tensor, shares: Tensor, ratings: Any) -> Tensor:
        """An item gets all that its own taste adds. A shared taste's part is divided among the items that feed it."""
        model = self.model
        strengths = model.rated.part(slice(user, user + 1), own.device).values
        shared, linked = (self.user_masses(user) * shares).tensor_split([model.item_factors.shape[1]])
        feeding = strengths[:, None] * model.item_factors[own]
        return linked.view(len(model.item_ids), -1)[own].sum(1) + feeding @ (shared / feeding.sum(0).clamp_min(1e-12))

    def _rule_links(self) -> SparseRows:
        return self.model.links.weights

    def ranked_pairs(self, antecedents: Tensor | None, partners: int, min_support: int) -> list[Pair]:
        """The rules are the strongest links between well-known items."""
        model = self.model
        links = self._rule_links()
        given, then = links.owners().long(), links.columns.long()
        usable = model.item_support >= min_support
        wanted = usable[given] if antecedents is None else torch.isin(given, antecedents)
        trust = reliability(model)
        scores = links.values * trust[given] * trust[then] * (wanted & usable[then])
        best = scores.topk(min(len(scores), partners if antecedents is not None else partners * len(usable)))
        places = best.indices[best.values > 0]
        return list(zip(given[places].tolist(), then[places].tolist(), strict=True))

    def partners_of_all(self, n: int, min_support: int) -> list[Pair]:
        taken: Counter[int] = Counter()
        pairs = []
        for given, then in self.ranked_pairs(None, len(self.model.links.shares.columns), min_support):
            taken[given] += 1
            if taken[given] <= n:
                pairs.append((given, then))
        return pairs
