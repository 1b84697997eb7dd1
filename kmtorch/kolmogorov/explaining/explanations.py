"""Why a user gets a prediction."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.explaining.causes import Cause
from kmtorch.kolmogorov.explaining.shared_tastes import SharedTastes
from kmtorch.kolmogorov.explaining.views import view_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.serving.similarity import reliability
from kmtorch.ratings.catalogue.features import Features
from kmtorch.ratings.ids import id_text

_NEGLIGIBLE = 0.05
_NAMED = 3
_FAVOURED = 0.1  # The share of the items that a taste may be said to favour.
# What a larger share of the items has is no reason. Nor is a number, since two can share a quantile and lie far apart.
_MOST_HOLDERS = {"category": 0.5, "list": 0.5, "flag": 0.5, "text": 0.02}


@dataclass(frozen=True)
class Reason:
    """One taste's part in a prediction.

    Attributes:
        taste: Its place among the model's tastes.
        mass: The user's probability of it.
        share: The share of its events that the item has.
        contribution: What it adds to the prediction, in the ratings' units.
        item: In the ranking model, the item whose own taste this is. None for a taste that all users share.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> reason = explain(model, "user1", "item2").reasons[0]
        >>> abs(reason.contribution - 4 * reason.mass * reason.share) < 1e-9
        True
    """

    taste: int
    mass: float
    share: float
    contribution: float
    item: str | None = None


@dataclass(frozen=True)
class Because:
    """One of the user's own items, as a reason for another.

    Attributes:
        item: Its id.
        contribution: How much having it, or liking it more than the average user does, adds to the prediction.
        features: Those that the two items have in common, the rarest first.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> log = [("ann", "tea"), ("ann", "milk"), ("bo", "tea"), ("bo", "beer"), ("cy", "beer")]
        >>> explain(kmtorch.fit(log), "bo", "milk").because[0].item
        'tea'
    """

    item: str
    contribution: float
    features: tuple[str, ...] = ()


@dataclass(frozen=True)
class Difference:
    """A taste that is stronger in this user than in the average one, and that likes this item in particular.

    Attributes:
        taste: Its column in the model's factors.
        mass: The user's probability of it.
        average_mass: The average user's.
        contribution: How much the difference adds to the prediction.
        items: The few of the user's own items that the user likes and this taste favours most.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> why = explain(model, "user1", model.recommend("user1", 1)[0].items[0])
        >>> all(each.mass > each.average_mass for each in why.differences)
        True
    """

    taste: int
    mass: float
    average_mass: float
    contribution: float
    items: tuple[str, ...] = ()


@dataclass(frozen=True)
class Explanation:
    """Why a user gets a prediction: in a few reasons, and as an exact sum.

    Attributes:
        user: The user's id.
        item: The item's id.
        prediction: The base plus all the contributions.
        base: The rating of probability 0, raised if the prediction was clipped.
        reasons: A ``Reason`` for each taste that the user has, the largest contribution first.
        known_user: If not, the user is taken to be an average one.
        known_item: Likewise.
        because: The few of the user's own items that raise the prediction most, the strongest first.
        differences: The few shared tastes that raise it most by being stronger in this user than in the average one.
        average: The average user's prediction for this item.
        generosity: In a model of ratings, what the user adds to any item of this quality. It is no part of the
            ``differences``, since a taste for everything explains nothing.
        causes: In the sequential model, the strongest reasons that have to do with time, each a ``Cause``.
        is_unsupported: Whether the score is next to nothing. There are then no items, tastes or causes to name.
        user_features: For a user without ratings, the features that placed them.
        item_features: The same for the item.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> explain(model, "nobody", "item2").known_user
        False
    """

    user: str
    item: str
    prediction: float
    base: float
    reasons: list[Reason]
    known_user: bool
    known_item: bool
    because: list[Because] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)
    average: float | None = None
    generosity: float = 0.0
    causes: list[Cause] = field(default_factory=list)
    is_unsupported: bool = False
    user_features: list[str] = field(default_factory=list)
    item_features: list[str] = field(default_factory=list)


def explain(model: FactorModel, user: Any, item: Any, n: int = 5, *, ratings: Any = None) -> Explanation:
    """Say why a user gets a prediction: which of their items raise it, which of their tastes, and the exact sum.

    Args:
        model: A Kolmogorov model.
        user: An id.
        item: An id.
        n: The most items, and the most tastes, to name.
        ratings: For a model of ratings, a set with this user's. The model does not keep them, and without them its
            own predictions stand in.

    Returns:
        An ``Explanation``.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=200, items=30, density=0.5).ratings, dim=6)
        >>> why = explain(model, "user1", "item2")
        >>> abs(why.prediction - model.predict("user1", "item2").item()) < 1e-5
        True
    """
    check_integer("n", n, 1)
    view = view_of(model)
    user_row = int(model.user_rows([user]))
    item_row = model.item_rows([item])
    masses = view.user_masses(user_row)
    shares = view.item_shares(item_row)[0]
    averages = view.average_masses()
    reasons = _exact_sum(view, masses, shares)
    total = sum(reason.contribution for reason in reasons)
    base = max(model.scale.zero, model.scale.low - total)
    known_user = user_row < len(model.user_ids)
    shared = model.item_factors.shape[1]
    span = model.scale.high - model.scale.zero
    particular = shares[:shared]
    if int(item_row) < len(model.item_ids):
        particular = view.profiles()[int(item_row)]
    generosity = span * float((masses - averages)[:shared] @ (shares[:shared] - particular))
    why = Explanation(
        user=id_text(user),
        item=id_text(item),
        prediction=base + total,
        base=base,
        reasons=reasons,
        known_user=known_user,
        known_item=int(item_row) < len(model.item_ids),
        average=float(model.scale.to_ratings(averages @ shares)),
        generosity=generosity,
        is_unsupported=view.is_unsupported(user_row, total),
        user_features=_placed_by(model.features_of("user"), user_row, model.rated.pointers.diff()),
        item_features=_placed_by(model.features_of("item"), int(item_row), model.item_support),
    )
    if why.is_unsupported:
        return why
    causes = view.causes(user_row, int(item_row), masses * shares)
    amounts = masses.new_tensor([cause.contribution for cause in causes])
    why = replace(why, causes=[causes[k] for k in _leading(amounts, n)])
    if not known_user:
        return why

    own = model.rated.part(slice(user_row, user_row + 1), masses.device).columns.long()
    contributions = view.item_contributions(user_row, own, shares, ratings) * (own != item_row)
    because = [
        Because(model.item_ids[int(own[k])], float(contributions[k]), _in_common(model, int(own[k]), int(item_row)))
        for k in _leading(contributions, n)
    ]
    least = _NEGLIGIBLE * max([0, *amounts.tolist(), *(each.contribution for each in because)])
    differences = _differences(masses[:shared], averages[:shared], span * particular, n)
    differences = [each for each in differences if each.taste < view.personal_tastes() and each.contribution > least]
    liked = own[(view.own_likes(user_row, own, ratings) > 0) & (own != item_row)]
    differences = [replace(each, items=_favoured(view, each.taste, liked)) for each in differences]
    return replace(why, because=because, differences=differences)


def _placed_by(features: Features | None, row: int, support: Tensor) -> list[str]:
    return [] if features is None or row == len(support) or bool(support[row]) else features.labels_of(row)


def _in_common(model: FactorModel, first: int, second: int) -> tuple[str, ...]:
    """The features of both items, but for those that most items have."""
    features = model.features_of("item")
    if features is None or second == len(model.item_ids):
        return ()
    holders = features.rows.columns.bincount(minlength=len(features.names))
    common = sorted((int(holders[k]), k) for k in set(features.of_row(first)) & set(features.of_row(second)))
    most = [_MOST_HOLDERS.get(column.kind, 0) * (len(features.ids) + 100) for column in features.columns]
    telling = [k for count, k in common if count <= most[features.names[k][0]]]
    return tuple(map(features.label, telling[:_NAMED]))


def _favoured(view: SharedTastes, taste: int, items: Tensor) -> tuple[str, ...]:
    """The few of these ``items`` that the taste likes most, if they are among those that it favours at all."""
    profile = view.profiles()[:, taste] * reliability(view.model)
    scores = profile[items] * (profile[items] >= profile.quantile(1 - _FAVOURED))
    return tuple(view.model.item_ids[int(items[k])] for k in _leading(scores, _NAMED))


def _exact_sum(view: SharedTastes, masses: Tensor, shares: Tensor) -> list[Reason]:
    model = view.model
    span = model.scale.high - model.scale.zero
    held = masses.nonzero()[:, 0]
    reasons = []
    for taste, mass, share in zip(held.tolist(), masses[held].tolist(), shares[held].tolist(), strict=True):
        owner = view.owner_of(taste)
        reasons.append(
            Reason(taste, mass, share, mass * share * span, None if owner is None else model.item_ids[owner])
        )
    return sorted(reasons, key=lambda reason: (-reason.contribution, -reason.mass))


def _differences(masses: Tensor, averages: Tensor, worth: Tensor, n: int) -> list[Difference]:
    """Mass that a user has more of comes from other tastes, so a taste counts by its ``worth`` beyond theirs."""
    contributions = (masses - averages).clamp_min(0) * (worth - averages @ worth)
    leading = _leading(contributions, n)
    return [Difference(k, float(masses[k]), float(averages[k]), float(contributions[k])) for k in leading]


def _leading(contributions: Tensor, n: int) -> list[int]:
    """The places of up to ``n`` positive contributions, the largest first. Those far below it say nothing more."""
    best = contributions.topk(min(n, len(contributions)))
    return best.indices[best.values > (_NEGLIGIBLE * best.values[:1]).clamp_min(0)].tolist()
