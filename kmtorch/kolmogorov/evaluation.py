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
    """Score a model on held-out ratings.

    Args:
        model: Any trained model.
        ratings: A rating set, or anything that ``read_ratings`` takes.
        k: Also score each user's top ``k`` among all the items that they have not rated.
        liked: The lowest rating that makes an item relevant. By default three quarters up the scale.
        min_support: Rank only items with this many training ratings.

    Returns:
        ``rmse`` and ``mae`` in the ratings' own units, and the counts ``ratings``, ``unknown_user_ratings`` and
        ``unknown_item_ratings``. With ``k``, also ``precision@k``, ``recall@k`` and ``ndcg@k``, the same for the most
        rated items with the prefix ``popularity_``, and the count ``ranked_users``.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings, split
        >>> train, test = split(planted_ratings(users=200, items=50, density=0.5).ratings)
        >>> scores = kmtorch.evaluate(kmtorch.fit(train, dim=6), test, k=5)
        >>> scores["rmse"] < float(test.values.std()), scores["ndcg@5"] > scores["popularity_ndcg@5"]
        (True, True)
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
    threshold = liking_threshold(model, liked)
    relevant = values >= threshold
    if not bool(relevant.any()):
        raise InputError(f"no rating reaches {threshold:g}, so there is nothing to rank. Lower liked.")
    fans = torch.from_numpy(ratings.users).to(users.device)[relevant]
    raters, owners, counts = fans.unique(return_inverse=True, return_counts=True)
    rows = model.user_rows(ratings.user_ids)[raters]
    width = len(model.item_ids) + 2  # A list's padding and an unknown item both need a key of their own.
    wanted = owners * width + items[relevant] + 1
    for prefix, popular in (("", False), ("popularity_", True)):
        lists = torch.cat([best for _, best in top_items(model, rows, k, min_support, popular=popular)])
        listed = torch.arange(len(rows), device=rows.device)[:, None] * width + lists + 1
        for name, each in metrics.ranking(torch.isin(listed, wanted), counts, k).items():
            scores[f"{prefix}{name}@{k}"] = float(each.mean())
    return scores | {"ranked_users": len(rows)}
