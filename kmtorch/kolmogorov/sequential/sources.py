"""What the sequential model knows of the items, and how that is written as tastes under a mix.

The model keeps these sources beside its tastes, so that an update can add to them and write the tastes anew.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.implicit_fitting import PairProblems, on_grid, refitted_links, rounded_links
from kmtorch.kolmogorov.scorer import grown
from kmtorch.kolmogorov.sequential.mix import ITEM_GROUPS, N_TRENDS, TASTES, TREND_SCALES, TRENDS, Mix
from kmtorch.ratings.timeline import Clock, Timeline
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import strongest_products
from kmtorch.solvers.transitions import Sequences, Window, strongest_transitions

# Chosen on the validation parts that docs/sequences.md names.
_WINDOW = Window(events=20, decay=0.4, backwards=0.3)
_SOURCE_POWER, _TARGET_POWER = -0.5, -0.25  # Of the two items' counts, by which a transition is multiplied.
_UNTIMED_SPAN = 0.3  # Without timestamps, a user's first event has this age for the trends, and their last none.
_TREND_PRIOR = 1.0  # Events added to an item's recent and its expected count, before their ratio is taken.
_REPEAT_PRIOR = 5.0  # Users added to an item, who choose it again at the average rate.

# Chosen on nightly updates of Online Retail in October 2011.
_REFITTED_SHARE = 0.15  # Of the items, in one update.
_USER_SWEEPS, _ITEM_SWEEPS = 8, 3
_GROWTH_PRIOR = 10.0  # Users.


def count_trends(timeline: Timeline, clock: Clock | None, n_items: int) -> NDArray[np.float64]:
    """Each item's events, with older ones counting less at each time scale, and then all alike: (items, 4)."""
    items, times = timeline.events.items, timeline.events.timestamps
    if clock is None or times is None:
        ages = _UNTIMED_SPAN * (timeline.steps - 1) / timeline.lengths * (clock is None)
    else:
        ages = clock.ages(times)
    return np.stack([np.bincount(items, np.exp(-ages / scale), n_items) for scale in (*TREND_SCALES, np.inf)], 1)


def best_followers(sequences: Sequences, rows: Tensor, events: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` strongest followers of the items in ``rows``, and their weights. Items have so many ``events``."""
    events = events.clamp_min(1)
    best, scores = strongest_transitions(sequences, rows, _WINDOW, events**_TARGET_POWER, count)
    return best, scores * events[rows, None] ** _SOURCE_POWER


@dataclass(frozen=True)
class Written:
    """The sources as tastes.

    Attributes:
        likes: Each item's share of the shared tastes: (items, K + trends).
        taste_scales: What each of those was divided by.
        shares: The items' own tastes, three rows for each.
        link_scales: What each of those rows was divided by.
    """

    likes: Tensor
    taste_scales: Tensor
    shares: SparseRows
    link_scales: Tensor


@dataclass(frozen=True, eq=False)
class Sources:
    """All that has been learned of the items.

    Attributes:
        transitions: Items x items.
        regression: Items x items.
        tastes: The items' factors of the shared tastes: (items, K).
        trends: As ``count_trends`` gives them: (items, 4).
        users: How many users each item has: (items,).
        fitted_users: How many it had when its regression was fitted: (items,).
    """

    transitions: SparseRows
    regression: SparseRows
    tastes: Tensor
    trends: Tensor
    users: Tensor
    fitted_users: Tensor

    @property
    def has_repeats(self) -> bool:
        return bool((self.trends[:, -1] > self.users).any())

    @cached_property
    def item_features(self) -> Tensor:
        """The logarithms (items, 4) of each item's popularity, of its lift at two time scales, and of its repeats."""
        events, users = self.trends[:, -1], self.users
        popularity = (users + 1) / ((users + 1) @ users / users.sum())
        recent = self.trends[:, 1:-1]
        expected = events[:, None] * (recent.sum(0) / events.sum())
        lifts = (recent + _TREND_PRIOR) / (expected + _TREND_PRIOR)
        usual = events.sum() / users.sum()
        repeats = (events + _REPEAT_PRIOR * usual) / (users + _REPEAT_PRIOR) / usual
        return torch.cat([popularity[:, None], lifts, repeats[:, None]], 1).log()

    @cached_property
    def units(self) -> list[Tensor]:
        """What the two matrices are multiplied by, so that the row of an average interaction's item sums to 1."""
        chances = self.users / self.users.sum()
        matrices = self.transitions, self.regression
        sums = (matrix.values @ chances.index_select(0, matrix.owners()) for matrix in matrices)
        return [1 / total.clamp_min(1e-12) for total in sums]

    @cached_property
    def shared(self) -> Tensor:
        """The tastes and the trends, each as a distribution over the items: (items, K + trends)."""
        columns = torch.cat([self.tastes, self.trends], 1)
        return columns / columns.sum(0).clamp_min(1e-30)

    def own_matrices(self) -> list[SparseRows]:
        """One for each of an item's own tastes. In the last, an item leads to itself, unless none is ever repeated."""
        pairs = zip((self.transitions, self.regression), self.units, strict=True)
        items = torch.arange(len(self.users) + 1, device=self.users.device)
        again = SparseRows(items, items[:-1].int(), torch.full_like(self.users, self.has_repeats))
        return [*(replace(matrix, values=matrix.values * unit) for matrix, unit in pairs), again]

    def written(self, mix: Mix, levels: int) -> Written:
        """Each taste is scaled so that its best item has all its events, and is then rounded."""
        factors = mix.item_factors(self.item_features)
        shared = self.shared * factors[:, [TASTES] * self.tastes.shape[1] + [TRENDS] * N_TRENDS]
        taste_scales = shared.amax(0).clamp_min(1e-30)
        entries = []
        for group, matrix in enumerate(self.own_matrices()):
            values = matrix.values * factors[:, group].index_select(0, matrix.columns)
            entries.append((ITEM_GROUPS * matrix.owners() + group, matrix.columns, values))
        rows, columns, values = (torch.cat(each) for each in zip(*entries, strict=True))
        links = rounded_links(SparseRows.from_entries(rows, columns, values, ITEM_GROUPS * len(factors)), levels)
        return Written(on_grid(shared / taste_scales, levels), taste_scales, *links)

    def for_items(self, n_items: int) -> Self:
        """With room for more items, of which nothing is known."""
        transitions, regression = self.transitions.with_rows(n_items), self.regression.with_rows(n_items)
        columns = self.tastes, self.trends, self.users, self.fitted_users
        return type(self)(transitions, regression, *(grown(each, n_items) for each in columns))

    def aged(self, age: float) -> Self:
        """After a time in which nothing happened, as a share of the log's span."""
        decays = (-age / self.trends.new_tensor([*TREND_SCALES, np.inf])).exp()
        return replace(self, trends=self.trends * decays)

    def with_events(self, timeline: Timeline, clock: Clock | None, users: Tensor, followers: int) -> Self:
        """With the trends and the transitions of these later events too. Items now have so many ``users``."""
        device = users.device
        trends = self.trends + torch.from_numpy(count_trends(timeline, clock, len(users))).to(self.trends)
        sequences = Sequences(
            *(torch.from_numpy(each).to(device) for each in (timeline.events.items, timeline.boundaries))
        )
        rows = torch.arange(len(users), device=device)
        added = SparseRows.of_best(*best_followers(sequences, rows, trends[:, -1], followers))

        # Row i of the sum is row i of the earlier weights, brought to the new counts, plus row i of the added ones.
        growth = trends[:, -1].clamp_min(1) / self.trends[:, -1].clamp_min(1)
        earlier = self.transitions
        earlier = replace(earlier, values=earlier.values * (growth**_TARGET_POWER).index_select(0, earlier.columns))
        both = torch.stack([rows, rows + len(rows)], 1).int().flatten()
        weights = torch.stack([growth**_SOURCE_POWER, torch.ones_like(growth)], 1).flatten()
        summing = SparseRows(2 * torch.arange(len(rows) + 1, device=device), both, weights)
        best = strongest_products(summing, rows, earlier.stacked(added), torch.ones_like(growth), followers)
        return replace(self, transitions=SparseRows.of_best(*best), trends=trends, users=users)

    def refitted(self, rated: SparseRows, links: int) -> tuple[Self, Tensor]:
        """After one more round on the shared tastes, and with the users' factors (users, K) of those.

        The items that have gained the most users since their ``links`` were fitted get new ones.
        """
        by_item = rated.transposed(len(self.users))
        users = PairProblems.for_tastes(self.tastes, self.users).tastes_for(rated, sweeps=_USER_SWEEPS)
        tastes = PairProblems.for_tastes(users, rated.counts).tastes_for(by_item, self.tastes, _ITEM_SWEEPS)
        growth = (self.users - self.fitted_users) / (self.fitted_users + _GROWTH_PRIOR)
        leading = growth.topk(math.ceil(_REFITTED_SHARE * len(growth)))
        items = leading.indices[leading.values > 0].sort().values
        regression = refitted_links(self.regression, items, rated, by_item, links) if len(items) else self.regression
        fitted_users = self.fitted_users.index_copy(0, items, self.users[items])
        return replace(self, regression=regression, tastes=tastes, fitted_users=fitted_users), users

    def to(self, device: torch.device) -> Self:
        return type(self)(*(getattr(self, each.name).to(device) for each in fields(self)))

    def stored(self) -> dict[str, Tensor]:
        matrices = storage.sparse_tensors("next", self.transitions) | storage.sparse_tensors("with", self.regression)
        counts = {"trends": self.trends, "item_users": self.users, "fitted_users": self.fitted_users}
        return matrices | counts | {"tastes": self.tastes}

    @classmethod
    def from_stored(cls, stored: storage.Stored, n_tastes: int) -> Self:
        n_items = stored.n_items
        return cls(
            transitions=stored.sparse("next", n_items),
            regression=stored.sparse("with", n_items),
            tastes=stored.floats("tastes", n_items, n_tastes),
            trends=stored.floats("trends", n_items, N_TRENDS),
            users=stored.floats("item_users", n_items),
            fitted_users=stored.floats("fitted_users", n_items),
        )
