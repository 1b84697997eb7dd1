"""The Kolmogorov model of what users do next. ``mix`` says how its tastes are weighed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from kmtorch.kolmogorov import implicit_fitting, storage
from kmtorch.kolmogorov.implicit_fitting import Mixtures, PairProblems, on_grid
from kmtorch.kolmogorov.links import Links
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.scorer import Additions, grown
from kmtorch.kolmogorov.sequential.mix import (
    FOLLOWS,
    ITEM_GROUPS,
    N_TRENDS,
    SIZES,
    TASTES,
    WITH,
    Histories,
    Mix,
    Recency,
    UserWeights,
    taste_shares,
)
from kmtorch.kolmogorov.sequential.sources import Sources, count_trends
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
        sources: What its tastes were written from.
    """

    recency: Recency = field(kw_only=True)
    mix: Tensor = field(kw_only=True)
    clock: Clock | None = field(kw_only=True)
    sources: Sources = field(kw_only=True)

    format_version: ClassVar[int] = storage.VERSION_FOR_ANY_CLASS
    tastes_per_item: ClassVar[int] = ITEM_GROUPS
    leading_kinds: ClassVar[tuple[int, ...]] = (1, 1, 0)

    @classmethod
    def of(cls, sources: Sources, shares: Tensor, mix: Tensor, levels: int, fields: dict[str, Any]) -> Self:
        """The ``sources`` under a ``mix``, for users with these ``shares`` (users, K) of the shared tastes."""
        written = sources.written(Mix.of(mix), levels)
        masses, totals = shares.new_empty(len(shares), written.likes.shape[1]), shares.new_empty(len(shares))
        links = Links(written.shares, written.link_scales, totals, written.taste_scales, per_item=ITEM_GROUPS)
        model = cls(
            **fields,
            user_factors=masses,
            item_factors=written.likes,
            noise=0.0,
            levels=levels,
            links=links,
            mix=mix,
            sources=sources,
        )
        for rows in model.runs_of_users():
            mixtures, _ = model.mixtures_of(model.histories(rows), shares[rows])
            masses[rows], totals[rows] = mixtures.masses, mixtures.totals
        return model

    @property
    def last_time(self) -> float | None:
        return None if self.clock is None else self.clock.now

    @property
    def summary(self) -> str:
        return f"sequential {super().summary}"

    @property
    def taste_factors(self) -> Tensor:
        return self.sources.tastes

    def group_weights(self, group: int) -> SparseRows:
        """The items x items weights of one kind of an item's own tastes."""
        return self.links.weights.picked(
            torch.arange(group, len(self.links.scales), ITEM_GROUPS, device=self.like.device)
        )

    @property
    def regression_weights(self) -> SparseRows:
        return self.sources.regression

    @cached_property
    def _mix(self) -> Mix:
        return Mix.of(self.mix)

    @cached_property
    def _taste_sizes(self) -> Tensor:
        return self.sources.tastes.sum(0)

    def taste_shares_of(self, user_rows: Tensor) -> Tensor:
        """How these known users divide their weight among the shared tastes, the trends aside: (B, K)."""
        weights = (self.user_factors[user_rows] / self.links.taste_scales)[:, :-N_TRENDS]
        return weights / weights.sum(1, keepdim=True).clamp_min(1e-30)

    def _taste_shares_for(self, histories: SparseRows) -> Tensor:
        return taste_shares(self.taste_problems.tastes_for(histories), self._taste_sizes)

    @cached_property
    def reach(self) -> Tensor:
        """A user's scores are divided by their sum, and multiplied by the user's number of recent events."""
        ones, owners = self.like.new_ones(len(self.item_ids), 1), self.rated.owners()
        sizes = self.links.weights.sums(ones, self.links.weights.values)
        inputs = (self.link_inputs(rows) for rows in self.runs_of_users())
        linked = torch.cat([each.sums(sizes, each.values)[:, 0] for each in inputs]) / self.links.totals
        activity = torch.zeros_like(linked).index_add_(0, owners, self.recency.habits)
        return activity / (linked + self.user_factors @ self.item_factors.sum(0))

    @property
    def vitality(self) -> Tensor:
        """An item's share of the recent events, over its share of all. An item with no events is taken to be new."""
        trends = self.sources.trends
        if self.clock is None:
            return super().vitality
        recent, ever = (trends[:, k] / trends[:, k].sum().clamp_min(1e-30) for k in (-2, -1))
        return torch.where(ever > 0, recent / ever, 1).clamp_max(1)

    def histories(self, user_rows: Tensor) -> Histories:
        """The histories of these known users."""
        return Histories(self.rated, self.recency).of_users(user_rows)

    def link_inputs(self, user_rows: Tensor) -> SparseRows:
        return UserWeights.of(self.histories(user_rows), self._mix).inputs

    def mixtures_of(self, histories: Histories, shares: Tensor) -> tuple[Mixtures, SparseRows]:
        """The mixtures and the link inputs of users with these ``histories``, and these ``shares`` of the tastes."""
        weights = UserWeights.of(histories, self._mix)
        shared = weights.shared(shares, self._mix) * self.links.taste_scales
        totals = shared.sum(1) + weights.inputs.sums(self.links.scales[:, None], weights.inputs.values)[:, 0]
        return self.counting_side(Mixtures(shared / totals[:, None], totals), weights.inputs), weights.inputs

    def _scores_of(self, histories: Histories) -> Tensor:
        return self.mixture_scores(*self.mixtures_of(histories, self._taste_shares_for(histories.strengths)))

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
        larger = self.for_items(additions.item_ids)
        histories = Histories(additions.rated, recency).of_users(additions.users)
        shares = self._taste_shares_for(additions.histories)
        return model.with_mixtures(additions, larger.mixtures_of(histories, shares)[0])

    def for_items(self, item_ids: list[str]) -> Self:
        return replace(super().for_items(item_ids), sources=self.sources.for_items(len(item_ids)))

    def updated(self, additions: Additions) -> Self:
        """The clock moves on, the trends and the transitions take in the events, and all tastes are written anew.

        The shared tastes get one more round, and the items that grow fastest new links. The mix stays as it is.
        """
        events, model = additions.events(), self
        if len(events.users) == 0:
            return super().updated(additions)
        if self.clock is not None and events.timestamps is not None:
            clock = self.clock._replace(now=max(self.clock.now, float(events.timestamps.max())))
            age = (clock.now - self.clock.now) / clock.span
            model = replace(self, clock=clock, recency=self.recency.aged(age), sources=self.sources.aged(age))
        users = additions.rated.columns.bincount(minlength=additions.n_items).to(self.like)
        settings = self.info["model"]
        sources = model.sources.for_items(additions.n_items)
        sources = sources.with_events(Timeline.of(events), model.clock, users, settings["followers"])
        sources, factors = sources.refitted(additions.rated, settings["links"])
        shares = taste_shares(factors, sources.tastes.sum(0))
        fields = {"kind": self.kind, "scale": self.scale, "info": self.info, "clock": model.clock}
        fields |= {"user_ids": additions.user_ids, "item_ids": additions.item_ids, "rated": additions.rated}
        model = self.of(sources, shares, self.mix, self.levels, fields | {"recency": model._recency_with(additions)})
        return model.with_features(self.features_of("item"), self.features_of("user"))

    def _recency_with(self, additions: Additions) -> Recency:
        """The recency of every entry of ``additions.rated``. A pair that only counts as seen has no habit."""
        rated, like = additions.rated, self.like
        touched = additions.ratings.users.long().unique()
        owners, places = rated.places(touched)
        keys = (
            touched[owners] << 32 | rated.columns[places]
        )  # Only these users' rows have changed, and they are sorted.
        moved = torch.arange(len(self.rated.columns), device=like.device)
        moved += (rated.pointers[: len(self.rated)] - self.rated.pointers[:-1]).index_select(0, self.rated.owners())
        known = touched[touched < len(self.rated)]
        earlier_owners, earlier = self.rated.places(known)
        moved[earlier] = places[torch.searchsorted(keys, known[earlier_owners] << 32 | self.rated.columns[earlier])]
        steps, ages, habits = (like.new_full(rated.columns.shape, fill) for fill in (1, 0, 0))
        steps[moved], ages[moved], habits[moved] = self.recency

        events = additions.events()
        events = selected(events, np.isin(events.users, additions.users.cpu().numpy()))
        if len(events.users):
            users, items, added = Recency.of(Timeline.of(events), self.clock, like)
            counts = torch.from_numpy(np.bincount(events.users, minlength=len(rated))).to(like)
            steps[places] += counts[touched[owners]]
            places = places[torch.searchsorted(keys, users.long() << 32 | items)]
            had_events = habits[places] > 0
            steps[places] = added.steps
            ages[places] = torch.where(had_events, ages[places].minimum(added.ages), added.ages)
            habits[places] += added.habits
        return Recency(steps, ages, habits)

    def with_items(self, additions: Additions) -> Self:
        """A new item gets its users' tastes, links by a regression, and some popularity. It leads to none."""
        links, rated, n_items, n_known = self.links, additions.rated, additions.n_items, len(self.item_ids)
        by_item = rated.transposed(n_items)
        new = torch.arange(n_known, n_items, device=self.like.device)
        popularity = on_grid(by_item.counts[new, None] / self.item_support.max(), self.levels)
        users = self.taste_problems.tastes_for(rated.kept(rated.columns < n_known))
        tastes = PairProblems.for_tastes(users, rated.counts).tastes_for(by_item.picked(new))
        typical = self._mix.item_factors(self.sources.item_features).median(0).values
        likes = tastes / self._taste_sizes * typical[TASTES] / links.taste_scales[:-N_TRENDS]
        factors = torch.cat([on_grid(likes, self.levels), popularity.expand(-1, N_TRENDS)], 1)

        scales = grown(links.scales, ITEM_GROUPS * n_items)
        strongest = scales[WITH::ITEM_GROUPS]
        weights = implicit_fitting.links_to(new, rated, by_item, sources=strongest > 0)
        unit = self.sources.units[WITH] * typical[WITH]
        values = on_grid(weights.values * unit / strongest[weights.owners()], self.levels)
        found, shares = replace(weights, values=values).kept(values > 0), links.shares
        for group in (FOLLOWS, WITH):
            shares = shares.merged(ITEM_GROUPS * found.owners() + group, found.columns, found.values, len(scales))

        sources = self.sources.for_items(n_items)
        sources.tastes[new] = tastes
        sources.users[new] = sources.fitted_users[new] = by_item.counts[new]
        events = additions.events()
        if (is_new := events.items >= n_known).any():
            trends = count_trends(Timeline.of(selected(events, is_new)), None, n_items)
            sources.trends.add_(torch.from_numpy(trends).to(self.like))
        regression = sources.regression.merged(weights.owners(), weights.columns, weights.values, n_items)
        return replace(
            self,
            item_factors=torch.cat([self.item_factors, factors]),
            links=replace(links, shares=shares, scales=scales),
            sources=replace(sources, regression=regression),
            side=self.side and self.side.for_items(n_items),
        )

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = super().stored()
        tensors |= {f"rated_{name}": column for name, column in self.recency._asdict().items()}
        return tensors | self.sources.stored() | {"mix": self.mix}, values | {"clock": self.clock}

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        fields = super().fields_from(stored)
        pairs, clock = len(stored.tensors["rated_items"]), stored.description["clock"]
        return fields | {
            "recency": Recency(*(stored.floats(f"rated_{name}", pairs) for name in Recency._fields)),
            "mix": stored.floats("mix", sum(SIZES)),
            "clock": None if clock is None else Clock(*map(float, clock)),
            "sources": Sources.from_stored(stored, fields["item_factors"].shape[1] - N_TRENDS),
        }
