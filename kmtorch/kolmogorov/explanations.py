"""Why a user gets a prediction."""

from dataclasses import dataclass
from typing import Any

from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.relations import as_kolmogorov
from kmtorch.ratings.ids import id_text


@dataclass(frozen=True)
class Reason:
    """The user's ``mass`` on a taste, the ``share`` of its events that the item has, and the rating that this adds."""

    taste: int
    mass: float
    share: float
    contribution: float


@dataclass(frozen=True)
class Explanation:
    """``prediction`` is ``base`` plus all the contributions, of which the largest comes first."""

    user: str
    item: str
    prediction: float
    base: float
    reasons: list[Reason]
    known_user: bool
    known_item: bool


def explain(model: FactorModel, user: Any, item: Any) -> Explanation:
    """Split a prediction by taste. The base is the rating of probability 0, raised if the prediction was clipped."""
    row, column = int(as_kolmogorov(model).user_rows([user])), int(model.item_rows([item]))
    span, pairs = (
        model.scale.high - model.scale.zero,
        zip(model.tables[0][row].tolist(), model.tables[1][column].tolist(), strict=True),
    )
    reasons = [Reason(k, mass, share, mass * share * span) for k, (mass, share) in enumerate(pairs) if mass > 0]
    reasons.sort(key=lambda reason: (-reason.contribution, -reason.mass))
    total = sum(reason.contribution for reason in reasons)
    base = max(model.scale.zero, model.scale.low - total)
    known = row < len(model.user_ids), column < len(model.item_ids)
    return Explanation(id_text(user), id_text(item), base + total, base, reasons, *known)
