"""What each taste stands for."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.relations import as_kolmogorov
from kmtorch.kolmogorov.rules import reliability


@dataclass(frozen=True)
class Taste:
    """Column ``index`` of the factors: one event, or in the default model one group of nested events.

    ``mass`` is its probability for the average user, and ``breadth`` the chance that it likes an item. It ``likes``
    and ``dislikes`` these items much more than the other tastes do.
    """

    index: int
    mass: float
    breadth: float
    likes: list[str]
    dislikes: list[str]


def describe_tastes(model: FactorModel, n: int = 6) -> list[Taste]:
    """Every taste, the heaviest first, with up to ``n`` typical items on each side."""
    check_integer("n", n, 1)
    masses, likes, trust = as_kolmogorov(model).user_factors.mean(0), model.item_factors, reliability(model)
    breadths = trust @ likes / trust.sum()
    # Every generous taste likes poor items more than the others do, so that trend is taken out.
    weights = trust[:, None].square()
    excess, quality = (_centred(part, weights) for part in (likes, (likes @ masses)[:, None]))
    trend = (weights * quality * excess).sum(0) / (weights * quality.square()).sum().clamp_min(1e-9)
    excess = excess - trend * quality
    # Among the many items that a binary event treats alike, those that its own users choose to rate tell the most.
    audiences = _centred(model.item_audiences(), weights)
    audiences = (audiences / (weights * audiences.square()).sum(0).div(weights.sum()).sqrt().clamp_min(1e-9)).sigmoid()
    sides = []
    for scores in (
        excess * weights * audiences.square() * (likes > 0.5),
        -excess * weights * (1 - audiences) * (likes < 0.5),
    ):
        best = scores.T.topk(min(n, len(likes)))
        rows = zip(best.indices.tolist(), best.values.tolist(), strict=True)
        sides.append([[model.item_ids[i] for i, score in zip(*row, strict=True) if score > 1e-6] for row in rows])
    order = masses.argsort(descending=True, stable=True).tolist()
    return [Taste(k, float(masses[k]), float(breadths[k]), sides[0][k], sides[1][k]) for k in order]


def _centred(columns: Tensor, weights: Tensor) -> Tensor:
    return columns - (weights * columns).sum(0) / weights.sum()
