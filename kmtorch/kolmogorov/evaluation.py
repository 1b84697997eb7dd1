"""Scoring a model on held-out ratings."""

from typing import Any

import torch

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.factors import rows_of
from kmtorch.kolmogorov.model import FactorModel
from kmtorch.kolmogorov.recommending import top_items
from kmtorch.ratings import metrics
from kmtorch.ratings.reading import as_ratings
from kmtorch.ratings.table import Ratings


def liking_threshold(model: FactorModel, liked: float | None) -> float:
    """The lowest rating that counts as liking: by default three quarters up the scale, so 4 on a scale of 1 to 5."""
    if liked is None:
        return model.scale.low + 0.75 * (model.scale.high - model.scale.low)
    check_number("liked", liked, model.scale.low, model.scale.high)
    return liked


def evaluate(
    model: FactorModel,
    ratings: Ratings | Any,
    *,
    k: int | None = None,
    liked: float | None = None,
    min_support: int = 1,
) -> dict[str, float]:
    """RMSE and MAE over all ``ratings``, in their own units, and counts of those with an unknown user or item.

    With ``k``, also precision, recall and NDCG of each user's top ``k`` among all the items that they have not rated,
    beside those of the most-rated items. An item is relevant if its rating is at least ``liked``.
    """
    ratings = as_ratings(ratings)
    users, items, values = rows_of(model, ratings)
    scores = metrics.errors(model.predict_rows(users, items), values)
    scores["ratings"] = len(ratings)
    scores["unknown_user_ratings"] = int((users == len(model.user_ids)).sum())
    scores["unknown_item_ratings"] = int((items == len(model.item_ids)).sum())
    if k is None:
        return scores
    check_integer("k", k, 1)
    relevant = values >= liking_threshold(model, liked)
    if not bool(relevant.any()):
        raise InputError(
            f"no rating reaches {liking_threshold(model, liked):g}, so there is nothing to rank. Lower liked."
        )
    raters, owner, counts = (
        torch.from_numpy(ratings.users).to(users.device)[relevant].unique(return_inverse=True, return_counts=True)
    )
    width = len(model.item_ids) + 2
    keys = (owner * width + items[relevant] + 1).sort().values
    rows = model.user_rows(ratings.user_ids)[raters]
    for prefix, popular in (("", False), ("popularity_", True)):
        lists = torch.cat([best for _, best in top_items(model, rows, k, min_support, popular=popular)])
        hits = torch.isin(torch.arange(len(rows), device=rows.device)[:, None] * width + lists + 1, keys)
        scores |= {f"{prefix}{name}@{k}": float(each.mean()) for name, each in metrics.ranking(hits, counts, k).items()}
    return scores | {"ranked_users": len(rows)}
