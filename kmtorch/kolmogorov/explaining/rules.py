"""Graded rules, "who likes j likes i", and how they fare on held-out ratings."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.statistics import wilson
from kmtorch.kolmogorov.explaining.shared_tastes import Pair
from kmtorch.kolmogorov.explaining.views import view_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving.evaluation import likes_in, liking_threshold
from kmtorch.kolmogorov.serving.rows import as_ratings_for, rows_of
from kmtorch.kolmogorov.serving.similarity import known_items

_PARTNERS = 4  # The candidate rules of each antecedent.
_APPEARANCES = 2  # An item is in at most this many of the rules.


@dataclass(frozen=True)
class Rule:
    """Liking one item makes liking another more probable. ``mine_rules`` finds rules, and ``judge_rules`` tests them.

    Attributes:
        antecedent: The item that is liked.
        consequent: The item that is then more likely to be liked.
        probability: The model's P(consequent | antecedent) for the average user.
        prior: The model's P(consequent) for the average user.
        exact: Whether the antecedent's events all belong to the consequent.
        support: The cases: users who like the antecedent and have a held-out rating of the consequent. For
            ranking, those who like the antecedent and lacked the consequent in training. None until judged.
        confidence: The share of them who like the consequent. ``interval`` says how sure that is.
        base_rate: The same share among all such users, whatever they think of the antecedent.
        directed: Whether the consequent comes after the antecedent in time, as in the sequential model's rules.
        observed: For ranking, the share of the antecedent's users in the training data who have the consequent. For
            a directed rule they must have chosen it then or later.
        observed_base_rate: The share of all users in the training data who have the consequent.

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
    directed: bool = False
    observed: float | None = None
    observed_base_rate: float | None = None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Wilson's 95% interval of the confidence, if there are any cases."""
        return wilson(self.confidence, self.support) if self.support and self.confidence is not None else None

    @property
    def sure_lift(self) -> float:
        """The lift at the lower end of the interval, or 0. Above 1, the rule is shown to beat the base rate."""
        return self.interval[0] / self.base_rate if self.interval and self.base_rate else 0.0

    @property
    def lift(self) -> float | None:
        """The confidence over the base rate, if both are known."""
        return self.confidence / self.base_rate if self.confidence is not None and self.base_rate else None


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
    view = view_of(model)
    masses = view.average_masses()
    then_rows, given_rows = known_items(model, consequents), known_items(model, antecedents)
    if len(then_rows) != len(given_rows) and 1 not in (len(then_rows), len(given_rows)):
        raise InputError(
            f"conditional needs as many consequents as antecedents, not {len(then_rows)} and {len(given_rows)}."
        )
    then_rows, given_rows = torch.broadcast_tensors(then_rows, given_rows)
    probabilities = masses.new_empty(len(then_rows))
    for chunk in chunks(len(then_rows), 3 * masses.nbytes, masses.device):
        then, given = view.item_shares(then_rows[chunk]), view.item_shares(given_rows[chunk])
        # A taste's events are nested, so two items share as many of them as the poorer item has.
        unshared = (given - then).clamp_min(0) @ masses
        probabilities[chunk] = 1 - unshared / (given @ masses).clamp_min(1e-12)
    return probabilities


def mine_rules(model: FactorModel, n: int = 20, *, item: Any = None, min_support: int = 20) -> list[Rule]:
    """The most telling rules of the form "who likes this item likes that one", best first.

    A rule ranks by how closely the two items rise and fall together over the users, a user's general generosity
    aside, by how much users differ on them, and by how well both are known. An item that everyone likes therefore
    scores nothing. The ranking model's rules are its strongest links between well-known items, and the
    sequential model's are its strongest transitions, from the earlier item to the later.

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
    view = view_of(model)
    priors = view.average_scores().tolist()
    if item is not None:
        pairs = view.ranked_pairs(known_items(model, [item]), n, min_support)
    else:
        pairs = _varied(view.ranked_pairs(None, _PARTNERS, min_support), n)
    if item is None and not view.rules_have_direction:  # The rarer like is the surer antecedent.
        pairs = [(given, then) if priors[given] <= priors[then] else (then, given) for given, then in pairs]
    antecedents = [model.item_ids[given] for given, _ in pairs]
    consequents = [model.item_ids[then] for _, then in pairs]
    probabilities = conditional(model, consequents, antecedents).tolist()
    rules = []
    for (given, then), probability in zip(pairs, probabilities, strict=True):
        shares = view.item_shares(model.item_support.new_tensor([given, then]))
        exact = bool((shares[0] <= shares[1]).all())
        rules.append(
            Rule(
                model.item_ids[given],
                model.item_ids[then],
                probability,
                priors[then],
                exact,
                directed=view.rules_have_direction,
            )
        )
    for k, (confidence, base_rate) in enumerate(view.observed(pairs) or ()):
        rules[k] = replace(rules[k], observed=confidence, observed_base_rate=base_rate)
    return rules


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
        The rules with their ``support``, ``confidence`` and ``base_rate``, in the same order. To put the best proven
        first, sort by ``sure_lift``.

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
    sets = [as_ratings_for(model, part) for part in (held_out, known) if part is not None]
    # Users whom the model does not know count too, so they are numbered after its own.
    user_ids = list(dict.fromkeys([*model.user_ids, *(user for ratings in sets for user in ratings.user_ids)]))
    renumbered = replace(model, user_ids=user_ids)
    parts = [(rows_of(renumbered, ratings), likes_in(model, ratings, liked)) for ratings in sets]
    fans = torch.cat([part.users[likes] for part, likes in parts])
    favourites = torch.cat([part.items[likes] for part, likes in parts])
    test, test_likes = parts[0]
    trained = None if model.task.predicts_values else model.rated.transposed(len(model.item_ids))
    threshold = liking_threshold(model, liked)
    least_strength = max(float(model.scale.to_probabilities(model.like.new_tensor([threshold]))) - 1e-6, 1e-9)
    judged = []
    for rule in rules:
        given, then = known_items(model, [rule.antecedent, rule.consequent]).tolist()
        # The antecedent of a directed rule must come first, so it cannot be a held-out one.
        earlier = slice(int(test_likes.sum()) if rule.directed else 0, None)
        is_fan = _marked(fans[earlier][favourites[earlier] == given], len(user_ids))
        likes = _marked(test.users[(test.items == then) & test_likes], len(user_ids))
        if trained is None:
            tested = _marked(test.users[test.items == then], len(user_ids))
        else:
            # A log has no dislikes. Everyone who lacked the consequent is a case, and could have chosen it.
            tested = ~_marked(trained.part(slice(then, then + 1), likes.device).columns, len(user_ids))
            holders = trained.part(slice(given, given + 1), likes.device)
            is_fan[holders.columns[holders.values >= least_strength]] = True
        cases = likes[tested & is_fan]
        judged.append(replace(rule, support=len(cases), confidence=_share(cases), base_rate=_share(likes[tested])))
    return judged


def _marked(users: Tensor, n_users: int) -> Tensor:
    return torch.zeros(n_users, dtype=torch.bool, device=users.device).index_fill_(0, users.long(), True)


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
