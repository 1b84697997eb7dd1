"""Scoring a model on held-out ratings."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.kolmogorov.serving.item_lists import ItemLists
from kmtorch.kolmogorov.serving.recommending import top_items
from kmtorch.kolmogorov.serving.rows import as_ratings_for, rows_of, seen_in_training
from kmtorch.kolmogorov.serving.unknown_ids import warn_of_unknown_ids
from kmtorch.ratings import metrics
from kmtorch.ratings.table import Ratings


def liking_threshold(model: Scorer, liked: float | None) -> float:
    """The lowest rating that counts as liking: by default three quarters up the scale, so 4 on a scale of 1 to 5.

    To a model that learned from a log, every interaction is a like.
    """
    low, high = model.scale.rating_range or (-math.inf, math.inf)
    if liked is None:
        return low + 0.75 * (high - low) if math.isfinite(low) else low
    check_number("liked", liked, low, high)
    return liked


def likes_in(model: Scorer, ratings: Ratings, liked: float | None) -> Tensor:
    """Whether each rating (N,) is a like. Unless ``liked`` is given, every interaction of a log is one."""
    values = torch.from_numpy(ratings.values).to(model.like.device, torch.float64)
    if ratings.feedback == "implicit" and liked is None:
        return torch.ones_like(values, dtype=torch.bool)
    return values >= liking_threshold(model, liked)


@dataclass(frozen=True)
class Relevant:
    """What R users went on to like: the ``items`` (N,) of the users at the places ``owners`` (N,) in ``rows`` (R,)."""

    rows: Tensor
    owners: Tensor
    items: Tensor

    def figures(self, model: Scorer, k: int, **options: Any) -> tuple[dict[str, Tensor], float]:
        """Each user's figures (R,) for their top ``k``, and the share of all items that are in some list."""
        lists = torch.cat([best for _, best in top_items(model, self.rows, k, **options)])
        width = len(model.item_ids) + 2  # A list's padding and an unknown item both need a key of their own.
        listed = torch.arange(len(self.rows), device=lists.device)[:, None] * width + lists + 1
        hits = torch.isin(listed, self.owners * width + self.items + 1)
        return metrics.ranking(hits, self.owners.bincount(), k), len(lists[lists >= 0].unique()) / len(model.item_ids)

    def scores(self, model: Scorer, k: int, *, intervals: bool = False, **options: Any) -> dict[str, float]:
        """The means of ``figures``, and the coverage."""
        per_user, coverage = self.figures(model, k, **options)
        scores = {f"{name}@{k}": float(each.mean()) for name, each in per_user.items()} | {f"coverage@{k}": coverage}
        for name, each in per_user.items() if intervals else ():
            scores[f"{name}@{k}_low"], scores[f"{name}@{k}_high"] = metrics.interval(each)
        return scores


def relevant_in(model: Scorer, ratings: Ratings, wanted: Tensor, max_users: int | None) -> Relevant:
    """The ratings whose ``wanted`` flags (N,) are set, of at most ``max_users`` users."""
    places = wanted.nonzero()[:, 0]
    raters = torch.from_numpy(ratings.users).to(places.device)
    places = places[sampled_users(raters[places], max_users)]
    fans, owners = raters[places].unique(return_inverse=True)
    items = model.item_rows(ratings.item_ids)[torch.from_numpy(ratings.items).to(places.device)[places]]
    return Relevant(model.user_rows(ratings.user_ids)[fans], owners, items)


def sampled_users(users: Tensor, most: int | None) -> Tensor:
    """Whether each of the ``users`` (N,) is among at most ``most`` distinct ones, evenly spaced."""
    present = users.bincount() > 0
    stride = max(1, -(-int(present.sum()) // (most or len(users) + 1)))
    return ((present.cumsum(0) - 1) % stride == 0).index_select(0, users)


def by_warmth(
    model: Scorer, ratings: Ratings, k: int | None, liked: float | None, max_users: int | None
) -> dict[str, float]:
    """The figures of the pairs whose user and item have training ratings, and of those of which one has none."""
    users, items, values = rows_of(model, ratings)
    is_warm_item = pad(model.item_support, (0, 1)) > 0
    warm_users, warm_items = (pad(model.rated.pointers.diff(), (0, 1)) > 0)[users], is_warm_item[items]
    parts = {
        "warm": (warm_users & warm_items, is_warm_item),
        "cold_item": (warm_users & ~warm_items, ~is_warm_item),
        "cold_user": (~warm_users & warm_items, is_warm_item),
    }
    wanted = likes_in(model, ratings, liked) & ~seen_in_training(model, users, items)
    scores: dict[str, float] = {}
    for name, (rows, candidates) in parts.items():
        figures: dict[str, float] = {"ratings": int(rows.sum())}
        if figures["ratings"]:
            figures |= model.task.errors(partial(model.predict_rows, users[rows], items[rows]), values[rows])
        if k is not None and bool((rows & wanted).any()):
            relevant = relevant_in(model, ratings, rows & wanted, max_users)
            listed = ItemLists.for_everyone(candidates[:-1].nonzero()[:, 0])
            figures[f"ndcg@{k}"] = relevant.scores(model, k, candidates=listed)[f"ndcg@{k}"]
        scores |= {f"{name}_{figure}": value for figure, value in figures.items()}
    return scores


def evaluate(
    model: Scorer,
    ratings: Ratings | Any,
    *,
    k: int | None = None,
    liked: float | None = None,
    min_support: int = 1,
    max_users: int | None = None,
    exclude_rated: bool = True,
    variety: float = 0.0,
    cold_start: bool = False,
) -> dict[str, float]:
    """Score a model on held-out ratings.

    Args:
        model: Any trained model.
        ratings: A rating set, or anything that ``read_ratings`` takes.
        k: Also score each user's top ``k`` among all items. For ranking it is 10 by default.
        liked: The lowest rating that makes an item relevant. By default three quarters up the scale, and in a log
            every interaction.
        min_support: Rank only items with this many training ratings.
        max_users: Score the lists of at most this many users, evenly spaced.
        exclude_rated: Score only items that are new to the user: the training items are neither listed nor relevant.
            With False, repeats count too.
        variety: Score the lists that ``recommend`` gives with this setting.
        cold_start: Also give the RMSE or the NDCG apart for ``warm_`` pairs, ``cold_item_`` pairs and ``cold_user_``
            pairs, with their counts. Cold means without training ratings. Cold items are ranked among themselves.

    Returns:
        The counts ``ratings``, ``unknown_user_ratings`` and ``unknown_item_ratings``. For a model of ratings, ``rmse``
        and ``mae`` in their own units. With ``k``: ``precision@k``, ``recall@k``, ``ndcg@k``, ``map@k``, ``mrr@k`` and
        ``hit_rate@k``, each with a 95% interval over users as in ``ndcg@k_low`` and ``ndcg@k_high``; ``coverage@k``,
        the share of all items that are in some list; the figures of the most rated items, with the prefix
        ``popularity_``; and the counts ``ranked_users`` and ``repeat_ratings``, the pairs that training had too.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings, split
        >>> train, test = split(planted_ratings(users=200, items=50, density=0.5).ratings)
        >>> scores = kmtorch.evaluate(kmtorch.fit(train, dim=6), test, k=5)
        >>> scores["rmse"] < float(test.values.std()), scores["ndcg@5"] > scores["popularity_ndcg@5"]
        (True, True)
    """
    ratings = as_ratings_for(model, ratings)
    warn_of_unknown_ids(model.user_index, model.item_index, ratings.user_ids, ratings.item_ids)
    users, items, values = rows_of(model, ratings)
    scores = model.task.errors(lambda: model.predict_rows(users, items), values)
    scores["ratings"] = len(ratings)
    scores["unknown_user_ratings"] = int((users == len(model.user_ids)).sum())
    scores["unknown_item_ratings"] = int((items == len(model.item_ids)).sum())
    k = model.task.list_length if k is None else k
    if cold_start:
        scores |= by_warmth(model, ratings, k, liked, max_users)
    if k is None:
        return scores
    check_integer("k", k, 1)
    check_integer("max_users", 1 if max_users is None else max_users, 1)
    likes = likes_in(model, ratings, liked)
    if not bool(likes.any()):
        threshold = liking_threshold(model, liked)
        raise InputError(f"no rating reaches {threshold:g}, so there is nothing to rank. Lower liked.")
    repeats = seen_in_training(model, users, items)
    scores["repeat_ratings"] = int(repeats.sum())
    if exclude_rated and bool((likes & ~repeats).any()):
        likes &= ~repeats
    elif exclude_rated:
        warnings.warn(
            "the model was trained on every pair that is liked, so no list has one. Set exclude_rated=False.",
            stacklevel=2,
        )
    relevant = relevant_in(model, ratings, likes, max_users)
    options: dict[str, Any] = {"min_support": min_support, "exclude_rated": exclude_rated}
    scores |= relevant.scores(model, k, intervals=True, variety=variety, **options)
    popularity = relevant.scores(model, k, popular=True, **options)
    scores |= {f"popularity_{name}": value for name, value in popularity.items()}
    return scores | {"ranked_users": len(relevant.rows)}
