"""Why a user gets a prediction."""

from dataclasses import dataclass
from typing import Any

from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.relations import as_kolmogorov
from kmtorch.ratings.ids import id_text


@dataclass(frozen=True)
class Reason:
    """One taste's part in a prediction.

    Attributes:
        taste: Its column in the model's factors.
        mass: The user's probability of it.
        share: The share of its events that the item has.
        contribution: What it adds to the prediction, in the ratings' units.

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


@dataclass(frozen=True)
class Explanation:
    """A prediction as an exact sum.

    Attributes:
        user: The user's id.
        item: The item's id.
        prediction: The base plus all the contributions.
        base: The rating of probability 0, raised if the prediction was clipped.
        reasons: A ``Reason`` for each taste that the user has, the largest contribution first.
        known_user: If not, the user is taken to be an average one.
        known_item: Likewise.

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


def explain(model: FactorModel, user: Any, item: Any) -> Explanation:
    """Split a prediction by taste.

    Args:
        model: A Kolmogorov model.
        user: An id.
        item: An id.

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
    user_row = int(as_kolmogorov(model).user_rows([user]))
    item_row = int(model.item_rows([item]))
    masses = model.tables[0][user_row].tolist()
    shares = model.tables[1][item_row].tolist()
    span = model.scale.high - model.scale.zero
    reasons = [Reason(k, mass, shares[k], mass * shares[k] * span) for k, mass in enumerate(masses) if mass > 0]
    reasons.sort(key=lambda reason: (-reason.contribution, -reason.mass))
    total = sum(reason.contribution for reason in reasons)
    base = max(model.scale.zero, model.scale.low - total)
    return Explanation(
        user=id_text(user),
        item=id_text(item),
        prediction=base + total,
        base=base,
        reasons=reasons,
        known_user=user_row < len(model.user_ids),
        known_item=item_row < len(model.item_ids),
    )
