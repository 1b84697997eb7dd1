"""How to read the ranking model, in which each item has a taste of its own after the shared ones."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.explaining.shared_tastes import LinkedItems, Observed, Pair, SharedTastes, blended
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.serving.similarity import reliability
from kmtorch.solvers.sparse import SparseRows

_NEXT_TO_NOTHING = 0.002  # Of the score of the user's best item.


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
        return scores + self.model.own_scores(self._average_link_masses())

    def user_masses(self, row: int) -> Tensor:
        model, shared = self.model, super().user_masses(row)
        if row == len(model.user_ids):
            return torch.cat([shared, model.cold_start_link_masses])
        return torch.cat([shared, model.own_masses(model.item_support.new_tensor([row]))[0]])

    def item_shares(self, rows: Tensor) -> Tensor:
        """An unknown item has none of any item's taste."""
        known = rows < len(self.model.item_ids)
        return torch.cat([super().item_shares(rows), self.model.own_shares(rows * known) * known[:, None]], 1)

    def shared_likes(self) -> Tensor:
        side = self.model.side
        return self.model.item_factors if side is None else torch.cat([self.model.item_factors, side.niches.likes], 1)

    def owner_of(self, taste: int) -> int | None:
        model = self.model
        place, n_linked = taste - model.item_factors.shape[1], len(model.links.scales)
        if place < n_linked:
            return None if place < 0 else place // model.tastes_per_item
        item = taste - (model.n_tastes - len(model.item_ids))
        return None if item < 0 else item

    def linked_items(self) -> LinkedItems:
        model = self.model
        nothing = model.item_support.new_zeros(0)
        shares, likes = model.links.shares, self.shared_likes()
        shares = shares if model.side is None else shares.stacked(model.side.lookalikes)
        incoming = shares.transposed(len(likes))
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

    def typical_items(self, n: int, blends: Tensor | None = None) -> tuple[list[list[str]], list[list[str]]]:
        """A taste of the ranking model has few items, and dislikes none."""
        likes = blended(self.model.item_factors, blends)
        return self._leading_items(likes, n), [[] for _ in likes.T]

    def item_contributions(self, user: int, own: Tensor, shares: Tensor, ratings: Any) -> Tensor:
        """An item gets all that its own tastes add. A shared taste's part is divided among the items that feed it."""
        model, row = self.model, own.new_tensor([user])
        strengths, inputs = model.rated.picked(row).values, model.link_inputs(row)
        n_shared, n_linked = model.item_factors.shape[1], len(model.links.scales)
        parts = self.user_masses(user) * shares
        gains = shares[n_shared : n_shared + n_linked] * model.links.scales
        shared, feeding = parts[:n_shared], model.item_factors[own]
        if model.side is not None:
            niches = slice(n_shared + n_linked, len(parts) - len(model.item_ids))
            gains = gains + model.side.through(shares[niches.stop :, None], model.links)[:, 0]
            shared = torch.cat([shared, parts[niches]])
            feeding = torch.cat([feeding, model.side.niches.memberships[own]], 1)
        linked = (inputs.values * gains[inputs.columns]).view(-1, model.tastes_per_item).sum(1) / model.links.totals[
            user
        ]
        feeding = strengths[:, None] * feeding
        return linked + feeding @ (shared / feeding.sum(0).clamp_min(1e-12))

    def own_likes(self, user: int, own: Tensor, ratings: Any) -> Tensor:
        return self.model.rated.picked(own.new_tensor([user])).values

    def is_unsupported(self, user: int, score: float) -> bool:
        model = self.model
        best = model.scores(model.item_support.new_tensor([user]), torch.zeros_like(model.item_factors[:, 0])).max()
        return score <= _NEXT_TO_NOTHING * float(best)

    def observed(self, pairs: list[Pair]) -> list[Observed] | None:
        """Of the users who have the first item, the share who have the second; and that share among all users."""
        model = self.model
        entries = replace(model.rated, values=self._order()).kept(model.rated.values > 0)
        by_item = entries.transposed(len(model.item_ids)).to(torch.device("cpu"))
        pointers, users, orders = by_item.pointers.tolist(), by_item.columns.numpy(), by_item.values.numpy()
        n_users, found = int(model.rated.pointers.diff().count_nonzero()), []
        order_of = np.full(len(model.user_ids), np.nan)
        for given, then in pairs:
            first, second = (slice(pointers[item], pointers[item + 1]) for item in (given, then))
            order_of[users[first]] = orders[first]
            both, cases = np.count_nonzero(order_of[users[second]] <= orders[second]), first.stop - first.start
            order_of[users[first]] = np.nan
            found.append(Observed(both / max(cases, 1), (second.stop - second.start) / n_users))
        return found

    def _order(self) -> Tensor:
        """For each entry of ``rated``. A rule's second item must not come before its first."""
        return torch.zeros_like(self.model.rated.values)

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
