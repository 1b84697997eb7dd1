"""The Kolmogorov model of what users do next. ``sequence_mix`` says how its tastes are weighed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from kmtorch.kolmogorov import implicit_fitting, storage
from kmtorch.kolmogorov.implicit_fitting import Mixtures, on_grid
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.kolmogorov.sequence_mix import (
    FOLLOWS,
    ITEM_GROUPS,
    N_TRENDS,
    SIZES,
    WITH,
    Histories,
    Mix,
    Recency,
    UserWeights,
    taste_shares,
)
from kmtorch.ratings.table import Events
from kmtorch.ratings.timeline import Clock, Timeline, selected
from kmtorch.solvers.sparse import SparseRows


@dataclass(frozen=True, eq=False, repr=False)
class SequentialModel(RankingModel):
    """Each item has three tastes of its own: for what follows it, for what goes with it, and for itself again.

    The last shared tastes are the trends. A user's masses follow from the order and the ages of their items.

    Attributes:
        recency: For each entry of ``rated``.
        mix: The weights of the sources, as the vector that ``Mix`` divides.
        clock: The end and the span of the training log, or None if it had no timestamps.
        tastes: The items' factors (items, K) of the shared tastes as they were learned, for fitting new users.
        link_factors: What the regression's weights into each item were multiplied by: (items,).
    """

    recency: Recency = field(kw_only=True)
    mix: Tensor = field(kw_only=True)
    clock: Clock | None = field(kw_only=True)
    tastes: Tensor = field(kw_only=True)
    link_factors: Tensor = field(kw_only=True)

    format_version: ClassVar[int] = storage.VERSION_FOR_ANY_CLASS
    tastes_per_item: ClassVar[int] = ITEM_GROUPS

    @property
    def summary(self) -> str:
        return f"sequential {super().summary}"

    @property
    def taste_factors(self) -> Tensor:
        return self.tastes

    def group_weights(self, group: int) -> SparseRows:
        """The items x items weights of one kind of an item's own tastes."""
        return self.links.weights.picked(
            torch.arange(group, len(self.links.scales), ITEM_GROUPS, device=self.like.device)
        )

    @property
    def regression_weights(self) -> SparseRows:
        weights = self.group_weights(WITH)
        return replace(weights, values=weights.values / self.link_factors[weights.columns])

    @cached_property
    def _mix(self) -> Mix:
        return Mix.of(self.mix)

    @cached_property
    def _taste_sizes(self) -> Tensor:
        return self.tastes.sum(0)

    def histories(self, user_rows: Tensor) -> Histories:
        """The histories of these known users."""
        return Histories(self.rated, self.recency).of_users(user_rows)

    def link_inputs(self, user_rows: Tensor) -> SparseRows:
        return UserWeights.of(self.histories(user_rows), self._mix).inputs

    def mixtures_of(self, histories: Histories, user_factors: Tensor) -> tuple[Mixtures, SparseRows]:
        """The mixtures and the link inputs of users with these ``histories``, and these factors of the tastes."""
        weights = UserWeights.of(histories, self._mix)
        shared = weights.shared(taste_shares(user_factors, self._taste_sizes), self._mix) * self.links.taste_scales
        totals = shared.sum(1) + weights.inputs.sums(self.links.scales[:, None], weights.inputs.values)[:, 0]
        return Mixtures(shared / totals[:, None], totals), weights.inputs

    def _scores_of(self, histories: Histories) -> Tensor:
        return self.mixture_scores(*self.mixtures_of(histories, self.taste_problems.tastes_for(histories.strengths)))

    def history_scores(self, histories: SparseRows) -> Tensor:
        """The entries of a history are taken to be in their order, and to have happened just now."""
        places = torch.arange(len(histories.columns), device=self.like.device)
        steps = (histories.pointers[1:][histories.owners()] - places).to(self.like)
        return self._scores_of(Histories(histories, Recency(steps, torch.zeros_like(steps), torch.ones_like(steps))))

    def session_scores(self, items: Tensor) -> Tensor:
        rows = items.cpu().numpy()
        events = Events(np.zeros_like(rows), rows, np.ones(len(rows)), None)
        _, columns, recency = Recency.of(Timeline.of(events), None, self.like)
        pointers = self.rated.pointers.new_tensor([0, len(columns)])
        return self._scores_of(Histories(SparseRows(pointers, columns, self.scale.of_choices(recency.habits)), recency))

    def with_users(self, additions: Additions) -> Self:
        """Added events come after all that the model knows of their user. Without timestamps they happen now."""
        recency = self._recency_with(additions)
        model = replace(self, recency=recency)
        if len(additions.users) == 0:
            return model
        # New items are in the histories, but have no tastes of their own yet.
        links = replace(self.links, scales=grown(self.links.scales, ITEM_GROUPS * additions.n_items))
        histories = Histories(additions.rated, recency).of_users(additions.users)
        factors = self.taste_problems.tastes_for(additions.histories)
        return model.with_mixtures(additions, replace(self, links=links).mixtures_of(histories, factors)[0])

    def _recency_with(self, additions: Additions) -> Recency:
        """The recency of every entry of ``additions.rated``. A pair that only counts as seen has no habit."""
        rated, like = additions.rated, self.like
        keys = rated.owners().long() << 32 | rated.columns  # They are sorted.
        steps, ages, habits = like.new_ones(len(keys)), like.new_zeros(len(keys)), like.new_zeros(len(keys))
        known = torch.searchsorted(keys, self.rated.owners().long() << 32 | self.rated.columns)
        steps[known], ages[known], habits[known] = self.recency
        events = additions.events()
        events = selected(events, np.isin(events.users, additions.users.cpu().numpy()))
        if len(events.users):
            users, items, added = Recency.of(Timeline.of(events), self.clock, like)
            steps += torch.from_numpy(np.bincount(events.users, minlength=len(rated))).to(like)[rated.owners()]
            places = torch.searchsorted(keys, users.long() << 32 | items)
            steps[places], ages[places] = added.steps, added.ages
            habits[places] += added.habits
        return Recency(steps, ages, habits)

    def with_items(self, additions: Additions) -> Self:
        """Known items lead to a new one by a regression, and it is as popular as its count says. It leads to none."""
        links, rated, n_items = self.links, additions.rated, additions.n_items
        by_item = rated.transposed(n_items)
        new = torch.arange(len(self.item_ids), n_items, device=self.like.device)
        popularity = on_grid(by_item.counts[new, None] / self.item_support.max(), self.levels)
        factors = torch.cat([self.like.new_zeros(len(new), self.tastes.shape[1]), popularity.expand(-1, N_TRENDS)], 1)

        link_factors = torch.cat([self.link_factors, self.link_factors.median().expand(len(new))])
        scales = grown(links.scales, ITEM_GROUPS * n_items)
        strongest = scales[WITH::ITEM_GROUPS]
        weights = implicit_fitting.links_to(new, rated, by_item, sources=strongest > 0)
        values = on_grid(weights.values * link_factors[weights.columns] / strongest[weights.owners()], self.levels)
        found, shares = replace(weights, values=values).kept(values > 0), links.shares
        for group in (FOLLOWS, WITH):
            shares = shares.merged(ITEM_GROUPS * found.owners() + group, found.columns, found.values, len(scales))
        return replace(
            self,
            item_factors=torch.cat([self.item_factors, factors]),
            links=replace(links, shares=shares, scales=scales),
            tastes=grown(self.tastes, n_items),
            link_factors=link_factors,
        )

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().stored()
        tensors |= {f"rated_{name}": column for name, column in self.recency._asdict().items()}
        tensors |= {"mix": self.mix, "tastes": self.tastes, "link_factors": self.link_factors}
        return tensors, values | {"clock": self.clock}

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        fields = super().fields_from(stored)
        pairs, clock = len(stored.tensors["rated_items"]), stored.description["clock"]
        return fields | {
            "recency": Recency(*(stored.floats(f"rated_{name}", pairs) for name in Recency._fields)),
            "mix": stored.floats("mix", sum(SIZES)),
            "clock": None if clock is None else Clock(*map(float, clock)),
            "tastes": stored.floats("tastes", stored.n_items, fields["item_factors"].shape[1] - N_TRENDS),
            "link_factors": stored.floats("link_factors", stored.n_items),
        }
