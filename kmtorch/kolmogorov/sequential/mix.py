"""How the sequential model weighs its sources of evidence. Training and folding in both use this.

An item's score is a sum of non-negative sources, in five groups:

    follows   what tends to come after the user's items: counts of transitions
    with      what tends to be chosen with them: the ranking model's regression
    again     the user's own items, by how often and how lately they were chosen
    tastes    the ranking model's shared tastes
    trends    what everyone has chosen lately, at three time scales, and at any time

Each of the first three sees the history in four ways, from all of it alike to the last basket alone. Each source has
a weight. Each group also has a factor for the user, from the length and the age of their history, and a factor for
the item, from its popularity, its trend and how often it is chosen again. Such factors are exp(exponents . features).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from kmtorch.ratings.timeline import Clock, Timeline
from kmtorch.solvers.sparse import SparseRows

FOLLOWS, WITH, AGAIN, TASTES, TRENDS = GROUPS = range(5)
GROUP_NAMES = ("follows", "with", "again", "tastes", "trends")
ITEM_GROUPS = 3  # The groups that give each item a taste of its own.
VIEWS = 4
TREND_SCALES = (0.01, 0.03, 0.1)  # As shares of the log's span.
N_TRENDS = len(TREND_SCALES) + 1
USER_FEATURES, ITEM_FEATURES = 2, 4
SOURCE_GROUPS = (*[FOLLOWS] * VIEWS, *[WITH] * VIEWS, *[AGAIN] * VIEWS, TASTES, *[TRENDS] * N_TRENDS)

# Chosen on the validation parts that docs/sequences.md names. Times are shares of the log's span.
_HABIT_SCALE = 0.3
_RECENT_SCALE, _RECENT_STEPS = 0.03, 20.0
_IDLE_SCALE = 0.01
_TYPICAL_LENGTH = 10.0


class Recency(NamedTuple):
    """For each pair (N,): when the user last chose the item, and how regularly.

    Attributes:
        steps: 1 for the user's last event, 2 for the one before, and so on.
        ages: The time since then, as a share of the log's span. It is 0 without timestamps.
        habits: The number of the pair's events, of which older ones count less. With 0, the pair has no effect.
    """

    steps: Tensor
    ages: Tensor
    habits: Tensor

    @classmethod
    def of(cls, timeline: Timeline, clock: Clock | None, like: Tensor) -> tuple[Tensor, Tensor, Self]:
        """The users and the items of the timeline's pairs, sorted, and their recency."""
        events = timeline.events
        ages = np.zeros(len(events.users))
        if clock is not None and events.timestamps is not None:
            ages = clock.ages(events.timestamps).clip(-1, None)
        order, starts, latest = timeline.pairs()
        habits = np.add.reduceat(np.exp(-np.minimum(ages[order] / _HABIT_SCALE, 20)), starts)
        columns = torch.from_numpy(np.stack([timeline.steps[latest], ages[latest], habits])).to(like)
        users, items = (torch.from_numpy(each[latest]).to(like.device) for each in (events.users, events.items))
        return users, items, cls(*columns)

    def aged(self, age: float) -> "Recency":
        """After a time in which nothing happened, as a share of the log's span."""
        return Recency(self.steps, self.ages + age, self.habits * math.exp(-min(age / _HABIT_SCALE, 20)))

    def at(self, places: Tensor) -> "Recency":
        return Recency(*(column[places] for column in self))

    def to(self, device: torch.device) -> "Recency":
        return Recency(*(column.to(device) for column in self))


class Histories(NamedTuple):
    """B users' items with their strengths, and the ``recency`` of each entry."""

    strengths: SparseRows
    recency: Recency

    def of_users(self, rows: Tensor) -> "Histories":
        return Histories(self.strengths.picked(rows), self.recency.at(self.strengths.places(rows)[1]))


class Views(NamedTuple):
    """Histories as the sources see them: each entry's ``owners`` (N,) and ``weights`` (N, 4), and user ``features``."""

    owners: Tensor
    weights: Tensor
    features: Tensor

    @classmethod
    def of(cls, histories: Histories) -> Self:
        """In each view, a user's weights sum to 1."""
        strengths, (steps, ages, habits) = histories
        owners, active = strengths.owners().long(), habits > 0
        recent = (ages / -_RECENT_SCALE - steps / _RECENT_STEPS).clamp_min_(-60).exp_()
        weights = torch.stack([torch.ones_like(steps), 1 / steps, steps**-3, recent], 1)
        weights *= (strengths.values * active)[:, None]
        totals = steps.new_zeros(len(strengths), VIEWS).index_add_(0, owners, weights)
        lengths = steps.new_zeros(len(strengths)).index_add_(0, owners, active.to(steps))
        idle = steps.new_ones(len(strengths)).scatter_reduce_(0, owners, ages.masked_fill(~active, 1), "amin")
        features = [(lengths.clamp_min(1) / _TYPICAL_LENGTH).log(), (idle.clamp_min(0) / _IDLE_SCALE).log1p()]
        return cls(owners, weights / totals.clamp_min(1e-35)[owners], torch.stack(features, 1))


class Mix(NamedTuple):
    """Views of one vector: the logarithms of the sources' ``weights``, and the exponents of the groups' factors."""

    weights: Tensor
    user_exponents: Tensor
    item_exponents: Tensor

    @classmethod
    def of(cls, vector: Tensor) -> Self:
        weights, users, items = vector.split(SIZES)
        return cls(weights, users.view(len(GROUPS), USER_FEATURES), items.view(len(GROUPS), ITEM_FEATURES))

    def item_factors(self, features: Tensor) -> Tensor:
        """From the items' features to their factor in each group: (items, groups)."""
        return (features @ self.item_exponents.T).exp()


SIZES = len(SOURCE_GROUPS), len(GROUPS) * USER_FEATURES, len(GROUPS) * ITEM_FEATURES


@dataclass(frozen=True)
class UserWeights:
    """What B users give to each source.

    Attributes:
        inputs: The weights of the items' own tastes, of which item j has the three from 3 j on.
        groups: Each user's factor in each group: (B, groups).
    """

    inputs: SparseRows
    groups: Tensor

    @classmethod
    def of(cls, histories: Histories, mix: Mix) -> Self:
        views, rows = Views.of(histories), histories.strengths
        groups = (views.features @ mix.user_exponents.T).exp()
        own = views.weights @ mix.weights[: ITEM_GROUPS * VIEWS].exp().view(ITEM_GROUPS, VIEWS).T
        own *= groups[views.owners, :ITEM_GROUPS]
        own[:, AGAIN] *= histories.recency.habits
        columns = ITEM_GROUPS * rows.columns[:, None] + torch.arange(ITEM_GROUPS, dtype=torch.int32, device=own.device)
        return cls(SparseRows(ITEM_GROUPS * rows.pointers, columns.flatten(), own.flatten()), groups)

    def shared(self, taste_shares: Tensor, mix: Mix) -> Tensor:
        """The weights (B, K + trends) of the tastes that all users share, from the users' ``taste_shares`` (B, K)."""
        weights = mix.weights[ITEM_GROUPS * VIEWS :].exp()
        tastes = taste_shares * (weights[0] * self.groups[:, TASTES, None])
        return torch.cat([tastes, weights[1:] * self.groups[:, TRENDS, None]], 1)


def taste_shares(user_factors: Tensor, taste_sizes: Tensor) -> Tensor:
    """How much of each user's p . q, summed over all items, comes from each taste: (B, K)."""
    amounts = user_factors * taste_sizes
    return amounts / amounts.sum(1, keepdim=True).clamp_min(1e-30)
