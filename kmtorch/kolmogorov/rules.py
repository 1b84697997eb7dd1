"""Graded rules, "who likes j likes i", and how they fare on held-out ratings."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.evaluation import liking_threshold
from kmtorch.kolmogorov.factors import rows_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.relations import as_kolmogorov, known_items
from kmtorch.ratings.reading import as_ratings

_PARTNERS = 4
_APPEARANCES = 2


@dataclass(frozen=True)
class Rule:
    """Liking ``antecedent`` makes liking ``consequent`` more probable.

    Attributes:
        probability: The model's P(consequent | antecedent) for the average user.
        prior: The model's P(consequent) for the average user.
        exact: Whether the antecedent's events all belong to the consequent.
        support: The users who like the antecedent and have a held-out rating of the consequent.
        confidence: The share of them who like the consequent.
        base_rate: The share of all the consequent's held-out ratings that are likes.
    """

    antecedent: str
    consequent: str
    probability: float
    prior: float
    exact: bool
    support: int | None = None
    confidence: float | None = None
    base_rate: float | None = None

    @property
    def lift(self) -> float | None:
        return self.confidence / self.base_rate if self.confidence is not None and self.base_rate else None


def reliability(model: FactorModel) -> Tensor:
    """From 0 for a barely rated item to 1 for a much rated one: (items,). The average item has a half."""
    support = model.item_support.to(model.item_factors)
    return support / (support + support.mean())


def conditional(model: FactorModel, consequents: Any, antecedents: Any) -> Tensor:
    """P(likes consequent | likes antecedent) for the average user, pair by pair. It is 1 for an exact implication."""
    masses = as_kolmogorov(model).user_factors.mean(0)
    then, given = (model.item_factors[known_items(model, ids)] for ids in (consequents, antecedents))
    # A taste's events are nested, so two items share as many of them as the poorer item has.
    return 1 - (given - then).clamp_min(0) @ masses / (given @ masses).clamp_min(1e-12)


def mine_rules(model: FactorModel, n: int = 20, *, item: Any = None, min_support: int = 20) -> list[Rule]:
    """The ``n`` most telling rules among items with ``min_support`` ratings, or those whose antecedent is ``item``.

    A rule ranks by how closely the two items rise and fall together over the users, a user's general generosity
    aside, by how much users differ on them, and by how well both are known. An item that everyone likes therefore
    scores nothing. Without ``item``, a pair is given once, in its surer direction, and an item at most twice.
    """
    check_integer("n", n, 1)
    check_integer("min_support", min_support)
    users, likes = as_kolmogorov(model).user_factors, model.item_factors
    values, vectors = torch.linalg.eigh(torch.cov(users.T.double(), correction=0).reshape(likes.shape[1], -1))
    profiles = likes @ (vectors * values.clamp_min(0).sqrt()).to(likes)
    generosity = torch.nn.functional.normalize(reliability(model) @ profiles, dim=0)
    profiles = profiles - 0.7 * (profiles @ generosity)[:, None] * generosity
    spread = profiles.norm(dim=1)
    directions, weights = profiles / spread.clamp_min(1e-9)[:, None], spread.sqrt() * reliability(model)
    usable = ((model.item_support >= min_support) & (spread > 1e-4)).nonzero()[:, 0]
    given = usable if item is None else known_items(model, [item])
    count, found, candidates = min(_PARTNERS if item is None else n, len(usable)), [], directions[usable].T
    for chunk in chunks(len(given), 8 * len(usable), likes.device):
        rows = given[chunk]
        scores = (directions[rows] @ candidates).clamp_min_(0).square_().square_().mul_(weights[usable])
        best = scores.masked_fill_(rows[:, None] == usable, 0).topk(count)
        columns = best.values * weights[rows, None], rows[:, None].expand(-1, count), usable[best.indices]
        found += list(zip(*(column.flatten().tolist() for column in columns), strict=True))
    ranked = [(j, i) for score, j, i in sorted(found, reverse=True) if score > 0]
    priors = (likes @ users.mean(0)).tolist()
    pairs = ranked if item is not None else [sorted(pair, key=priors.__getitem__) for pair in _varied(ranked, n)]
    names = [[model.item_ids[pair[side]] for pair in pairs] for side in (0, 1)]
    return [
        Rule(model.item_ids[j], model.item_ids[i], probability, priors[i], bool((likes[j] <= likes[i]).all()))
        for (j, i), probability in zip(pairs, conditional(model, names[1], names[0]).tolist(), strict=True)
    ]


def _varied(ranked: list[tuple[int, int]], n: int) -> list[tuple[int, int]]:
    kept: dict[tuple[int, int], None] = {}
    appearances: Counter[int] = Counter()
    for j, i in ranked:
        if len(kept) < n and (i, j) not in kept and max(appearances[i], appearances[j]) < _APPEARANCES:
            kept[j, i] = None
            appearances.update((i, j))
    return list(kept)


def judge_rules(
    model: FactorModel, rules: list[Rule], held_out: Any, *, known: Any = None, liked: float | None = None
) -> list[Rule]:
    """The rules with their support, confidence and base rate on ``held_out`` ratings.

    The consequent's rating is always a held-out one. The antecedent's may also be among the ``known`` ratings, such
    as the training set, which gives far more support. A rating of at least ``liked`` is a like.
    """
    threshold, sets = (
        liking_threshold(model, liked),
        [as_ratings(part) for part in (held_out, known) if part is not None],
    )
    user_ids = list(dict.fromkeys(user for ratings in sets for user in ratings.user_ids))
    parts = [rows_of(replace(model, user_ids=user_ids), ratings) for ratings in sets]
    users, items, values = parts[0]
    fans, favourites = (torch.cat([part[k][part[2] >= threshold] for part in parts]) for k in (0, 1))
    judged = []
    for rule in rules:
        given, then = known_items(model, [rule.antecedent, rule.consequent]).tolist()
        rated = (items == then).nonzero()[:, 0]
        likes = (values[rated] >= threshold).double()
        tested = likes[torch.isin(users[rated], fans[favourites == given])]
        confidence, base_rate = (float(part.mean()) if len(part) else None for part in (tested, likes))
        judged.append(replace(rule, support=len(tested), confidence=confidence, base_rate=base_rate))
    return judged


def pooled(rules: list[Rule]) -> tuple[int, float, float] | None:
    """The support, confidence and base rate of judged rules taken together, each weighed by its support."""
    rows = [(rule.support, rule.confidence or 0, rule.base_rate or 0) for rule in rules if rule.support]
    total = sum(row[0] for row in rows)
    return (total, sum(n * c for n, c, _ in rows) / total, sum(n * b for n, _, b in rows) / total) if rows else None
