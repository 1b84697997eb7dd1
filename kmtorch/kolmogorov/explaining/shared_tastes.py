"""How to read a Kolmogorov model whose tastes all users share, as a model of ratings has them."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov.explaining.causes import Cause
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.serving.rows import as_ratings_for, rows_of
from kmtorch.kolmogorov.serving.similarity import profiles_of, reliability

Pair = tuple[int, int]  # The rows of an antecedent and its consequent.


class LinkedItems(NamedTuple):
    """The items that are ``linked`` to (items,), and all implications that start from them, as pairs of rows.

    Such an item has events of other items' tastes, so its shared events alone do not tell what it implies.
    """

    linked: Tensor
    implied: Tensor
    implying: Tensor


class Observed(NamedTuple):
    """How a rule fares in the training data: the share of its cases in which it holds, and that of all users."""

    confidence: float
    base_rate: float


@dataclass(frozen=True)
class SharedTastes:
    """A ``model`` over all its T tastes. Explanations, rules and reports know a model through this view alone."""

    model: KolmogorovModel

    has_item_tastes: ClassVar[bool] = False
    rules_have_direction: ClassVar[bool] = False  # Whether a rule says what comes next.

    def average_masses(self) -> Tensor:
        """The mean over the users of their mass on each taste: (T,)."""
        return self.model.user_factors.mean(0)

    def average_scores(self) -> Tensor:
        """theta . psi of each item for the average user: (items,)."""
        return self.model.item_factors @ self.model.user_factors.mean(0)

    def user_masses(self, row: int) -> Tensor:
        """The masses (T,) of this user, who may be unknown."""
        return self.model.tables[0][row]

    def item_shares(self, rows: Tensor) -> Tensor:
        """The shares (B, T) of these items (B,), which may be unknown."""
        return self.model.tables[1][rows]

    def personal_tastes(self) -> int:
        """How many of the shared tastes, from the first on, say something about the user."""
        return self.model.item_factors.shape[1] - self.model.cold_tastes

    def causes(self, user: int, item: int, contributions: Tensor) -> list[Cause]:
        """The reasons that have to do with time, from what each taste (T,) adds to this prediction."""
        return []

    def shared_likes(self) -> Tensor:
        """Each item's share of the tastes that belong to no item: (items, K)."""
        return self.model.item_factors

    def owner_of(self, taste: int) -> int | None:
        """The row of the item whose own taste this is, if it is one."""
        return None

    def is_unsupported(self, user: int, score: float) -> bool:
        """Whether an item with this score has next to nothing that speaks for it."""
        return score <= 0

    def observed(self, pairs: list[Pair]) -> list[Observed] | None:
        """How these rules fare in the training data. A model of ratings does not keep who liked what."""
        return None

    def own_likes(self, user: int, own: Tensor, ratings: Any) -> Tensor:
        """How much more the user likes each of their ``own`` items than the average user does, or 0."""
        model = self.model
        likes = model.item_factors[own].double()
        values = likes @ model.user_factors[user].double()
        if ratings is not None:
            given = rows_of(model, as_ratings_for(model, ratings))
            theirs = given.users == user
            stated = values.new_full((len(model.item_ids) + 1,), torch.nan)
            stated[given.items[theirs]] = model.scale.to_probabilities(given.values[theirs]).double()
            values = torch.where(stated[own].isnan(), values, stated[own])
        return (values - likes @ model.user_factors.mean(0).double()).clamp_min(0)

    def linked_items(self) -> LinkedItems:
        nothing = self.model.item_support.new_zeros(0)
        return LinkedItems(torch.zeros_like(self.model.item_support, dtype=torch.bool), nothing, nothing)

    def profiles(self) -> Tensor:
        """How much more each shared taste likes each item (items, K) than it likes others of that quality.

        A generous taste likes everything, and poor items most of all when set against the other tastes.
        """
        model = self.model
        likes = model.item_factors
        weights = reliability(model)[:, None].square()
        excess = _centred(likes, weights)
        quality = _centred((likes @ model.user_factors.mean(0))[:, None], weights)
        trend = (weights * quality * excess).sum(0) / (weights * quality.square()).sum().clamp_min(1e-9)
        return excess - trend * quality

    def typical_items(self, n: int, blends: Tensor | None = None) -> tuple[list[list[str]], list[list[str]]]:
        """Each taste's likes and dislikes that set it apart from the others. With ``blends`` (K, G), each blend's."""
        model = self.model
        likes = blended(model.item_factors, blends)
        weights = reliability(model)[:, None].square()
        excess = blended(self.profiles(), blends)
        # Among the many items that a binary event treats alike, those that its own users choose to rate tell the most.
        audiences = _centred(blended(model.item_audiences(), blends), weights)
        spread = (weights * audiences.square()).sum(0).div(weights.sum()).sqrt()
        chosen = (audiences / spread.clamp_min(1e-9)).sigmoid()
        liked = self._leading_items(excess * weights * chosen.square() * (likes > 0.5), n)
        disliked = self._leading_items(-excess * weights * (1 - chosen) * (likes < 0.5), n)
        return liked, disliked

    def _leading_items(self, scores: Tensor, n: int) -> list[list[str]]:
        """For each column of ``scores`` (items, T): up to ``n`` items with a positive score, the highest first."""
        best = scores.T.topk(min(n, len(scores)))
        leading = []
        for rows, values in zip(best.indices.tolist(), best.values.tolist(), strict=True):
            leading.append([self.model.item_ids[row] for row, value in zip(rows, values, strict=True) if value > 1e-6])
        return leading

    def item_contributions(self, user: int, own: Tensor, shares: Tensor, ratings: Any) -> Tensor:
        """What each of the user's ``own`` items adds to the prediction for the item with these ``shares`` (T,).

        A user is nearly the average one plus a ridge regression on their ratings, which is a sum over those ratings.
        Only items that the user likes more than the average user does are counted. A dislike may raise a prediction
        too, but it convinces nobody.
        """
        model = self.model
        likes, surprises = model.item_factors[own].double(), self.own_likes(user, own, ratings)
        leverage = likes @ torch.linalg.solve(model.user_prior.precision + likes.T @ likes, shares.double())
        return surprises * leverage * (model.scale.high - model.scale.zero)

    def ranked_pairs(self, antecedents: Tensor | None, partners: int, min_support: int) -> list[Pair]:
        """The best ``partners`` of each of the ``antecedents``, or of each usable item, the most telling first."""
        model = self.model
        profiles = profiles_of(model)
        spread = profiles.norm(dim=1)
        directions = profiles / spread.clamp_min(1e-9)[:, None]
        weights = spread.sqrt() * reliability(model)
        usable = ((model.item_support >= min_support) & (spread > 1e-4)).nonzero()[:, 0]
        antecedents = usable if antecedents is None else antecedents
        partners = min(partners, len(usable))
        candidates = directions[usable].T
        found: list[tuple[float, int, int]] = []
        for chunk in chunks(len(antecedents), 8 * len(usable), profiles.device):
            given = antecedents[chunk]
            correlations = (directions[given] @ candidates).clamp_min_(0)
            scores = correlations.square_().square_().mul_(weights[usable])
            scores.masked_fill_(given[:, None] == usable, 0)
            best = scores.topk(partners)
            found += zip(
                (best.values * weights[given, None]).flatten().tolist(),
                given.repeat_interleave(partners).tolist(),
                usable[best.indices].flatten().tolist(),
                strict=True,
            )
        return [(given_row, then_row) for score, given_row, then_row in sorted(found, reverse=True) if score > 0]

    def partners_of_all(self, n: int, min_support: int) -> list[Pair]:
        """What ``mine_rules`` would give for each item in turn, as rows. An item's best come first."""
        return self.ranked_pairs(None, n, min_support)


def _centred(columns: Tensor, weights: Tensor) -> Tensor:
    return columns - (weights * columns).sum(0) / weights.sum()


def blended(columns: Tensor, blends: Tensor | None) -> Tensor:
    return columns if blends is None else columns @ blends
