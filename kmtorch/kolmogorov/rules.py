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

_PARTNERS = 4  # The candidate rules of each antecedent.
_APPEARANCES = 2  # An item is in at most this many of the rules.
_GENEROSITY_REMOVED = 0.7  # Of the direction in which all items rise together, for a user who likes everything.

Pair = tuple[int, int]  # The rows of an antecedent and its consequent.


@dataclass(frozen=True)
class Rule:
    """Liking one item makes liking another more probable. ``mine_rules`` finds rules, and ``judge_rules`` tests them.

    Attributes:
        antecedent: The item that is liked.
        consequent: The item that is then more likely to be liked.
        probability: The model's P(consequent | antecedent) for the average user.
        prior: The model's P(consequent) for the average user.
        exact: Whether the antecedent's events all belong to the consequent.
        support: The users who like the antecedent and have a held-out rating of the consequent. None until judged.
        confidence: The share of them who like the consequent.
        base_rate: The share of all the consequent's held-out ratings that are likes.

    Example:
        >>> from kmtorch.kolmogorov import Rule
        >>> Rule("Alien", "Aliens", 0.9, 0.6, exact=False, support=40, confidence=0.75, base_rate=0.5).lift
        1.5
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
        """The confidence over the base rate, if both are known."""
        return self.confidence / self.base_rate if self.confidence is not None and self.base_rate else None


def reliability(model: FactorModel) -> Tensor:
    """From 0 for a barely rated item to 1 for a much rated one: (items,). The average item has a half."""
    support = model.item_support.to(model.item_factors)
    return support / (support + support.mean())


def conditional(model: FactorModel, consequents: Any, antecedents: Any) -> Tensor:
    """P(likes consequent | likes antecedent) for the average user, pair by pair: (N,). An exact implication has 1.

    Args:
        model: A Kolmogorov model.
        consequents: N item ids.
        antecedents: N item ids.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import conditional
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> conditional(model, ["item1"], ["item1"]).tolist()
        [1.0]
    """
    masses = as_kolmogorov(model).user_factors.mean(0)
    then = model.item_factors[known_items(model, consequents)]
    given = model.item_factors[known_items(model, antecedents)]
    # A taste's events are nested, so two items share as many of them as the poorer item has.
    unshared = (given - then).clamp_min(0) @ masses
    return 1 - unshared / (given @ masses).clamp_min(1e-12)


def mine_rules(model: FactorModel, n: int = 20, *, item: Any = None, min_support: int = 20) -> list[Rule]:
    """The most telling rules of the form "who likes this item likes that one", best first.

    A rule ranks by how closely the two items rise and fall together over the users, a user's general generosity
    aside, by how much users differ on them, and by how well both are known. An item that everyone likes therefore
    scores nothing.

    Args:
        model: A Kolmogorov model.
        n: The most rules to give.
        item: Give the rules with this antecedent. Without it, a pair is given once, in its surer direction, and an item
            at most twice.
        min_support: Use only items with this many training ratings.

    Returns:
        A ``Rule`` for each, not yet judged on held-out ratings.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import mine_rules
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> rule = mine_rules(model, 3)[0]
        >>> rule.probability > rule.prior
        True
    """
    check_integer("n", n, 1)
    check_integer("min_support", min_support)
    likes = model.item_factors
    priors = (likes @ as_kolmogorov(model).user_factors.mean(0)).tolist()
    if item is not None:
        pairs = _ranked_pairs(model, known_items(model, [item]), n, min_support)
    else:
        varied = _varied(_ranked_pairs(model, None, _PARTNERS, min_support), n)
        # The rarer like is the surer antecedent.
        pairs = [(given, then) if priors[given] <= priors[then] else (then, given) for given, then in varied]
    antecedents = [model.item_ids[given] for given, _ in pairs]
    consequents = [model.item_ids[then] for _, then in pairs]
    probabilities = conditional(model, consequents, antecedents).tolist()
    rules = []
    for (given, then), probability in zip(pairs, probabilities, strict=True):
        exact = bool((likes[given] <= likes[then]).all())
        rules.append(Rule(model.item_ids[given], model.item_ids[then], probability, priors[then], exact))
    return rules


def _profiles(model: FactorModel) -> Tensor:
    """Vectors (items, T) whose inner products are the items' covariances over the users, generosity mostly aside."""
    users, likes = model.user_factors, model.item_factors
    covariance = torch.cov(users.T.double(), correction=0).reshape(likes.shape[1], -1)
    values, vectors = torch.linalg.eigh(covariance)
    profiles = likes @ (vectors * values.clamp_min(0).sqrt()).to(likes)
    generosity = torch.nn.functional.normalize(reliability(model) @ profiles, dim=0)
    return profiles - _GENEROSITY_REMOVED * (profiles @ generosity)[:, None] * generosity


def _ranked_pairs(model: FactorModel, antecedents: Tensor | None, partners: int, min_support: int) -> list[Pair]:
    """The best ``partners`` of each of the ``antecedents``, or of each usable item. The most telling come first."""
    profiles = _profiles(model)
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


def _varied(ranked: list[Pair], n: int) -> list[Pair]:
    kept: list[Pair] = []
    appearances: Counter[int] = Counter()
    for given, then in ranked:
        if len(kept) == n:
            break
        if max(appearances[given], appearances[then]) < _APPEARANCES and (then, given) not in kept:
            kept.append((given, then))
            appearances.update((given, then))
    return kept


def judge_rules(
    model: FactorModel, rules: list[Rule], held_out: Any, *, known: Any = None, liked: float | None = None
) -> list[Rule]:
    """Test rules on ratings that the model has not seen.

    Args:
        model: The model that gave the rules.
        rules: From ``mine_rules``.
        held_out: The ratings to test on. The consequent's rating is always one of these.
        known: More ratings, such as the training set, to find who likes an antecedent. They give far more support.
        liked: The lowest rating that is a like. By default three quarters up the scale.

    Returns:
        The rules with their ``support``, ``confidence`` and ``base_rate``.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import judge_rules, mine_rules
        >>> from kmtorch.ratings import planted_ratings, split
        >>> train, test = split(planted_ratings(users=300, items=30, density=0.6).ratings, fraction=0.3)
        >>> model = kmtorch.fit(train, dim=6)
        >>> rule = judge_rules(model, mine_rules(model, 3), test, known=train)[0]
        >>> rule.support > 0 and rule.lift > 1
        True
    """
    threshold = liking_threshold(model, liked)
    sets = [as_ratings(part) for part in (held_out, known) if part is not None]
    # Users whom the model does not know count too, so all are numbered afresh.
    user_ids = list(dict.fromkeys(user for ratings in sets for user in ratings.user_ids))
    renumbered = replace(model, user_ids=user_ids)
    parts = [rows_of(renumbered, ratings) for ratings in sets]
    fans = torch.cat([part.users[part.values >= threshold] for part in parts])
    favourites = torch.cat([part.items[part.values >= threshold] for part in parts])
    test = parts[0]
    judged = []
    for rule in rules:
        given, then = known_items(model, [rule.antecedent, rule.consequent]).tolist()
        rated = (test.items == then).nonzero()[:, 0]
        likes = test.values[rated] >= threshold
        cases = likes[torch.isin(test.users[rated], fans[favourites == given])]
        judged.append(replace(rule, support=len(cases), confidence=_share(cases), base_rate=_share(likes)))
    return judged


def _share(flags: Tensor) -> float | None:
    return float(flags.double().mean()) if len(flags) else None


def pooled(rules: list[Rule]) -> tuple[int, float, float] | None:
    """The support, confidence and base rate of judged ``rules`` taken together, or None if none has any support.

    Example:
        >>> from kmtorch.kolmogorov import Rule, pooled
        >>> pooled([Rule("a", "b", 0.9, 0.5, False, 30, 1.0, 0.5), Rule("c", "d", 0.9, 0.5, False, 10, 0.0, 0.5)])
        (40, 0.75, 0.5)
    """
    support = sum(rule.support or 0 for rule in rules)
    if support == 0:
        return None
    confidence = sum((rule.support or 0) * (rule.confidence or 0) for rule in rules) / support
    base_rate = sum((rule.support or 0) * (rule.base_rate or 0) for rule in rules) / support
    return support, confidence, base_rate
