"""What ``start`` means. With the whole history it is a warm start, and with new rows alone an update."""

import warnings
from typing import Any

import torch
from torch import Tensor

from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.rows import seen_in_training
from kmtorch.ratings.table import Ratings

UPDATING = "These rows lack most of what the starting model has seen, so they are added to it, as update does."


def are_new_rows(start: Recommender, ratings: Ratings) -> bool:
    """Whether the ratings lack most of the pairs that the starting model knows."""
    pairs = len(start.rated.columns)
    if 2 * len(ratings) < pairs:
        return True
    users = start.user_rows(ratings.user_ids).cpu()[torch.from_numpy(ratings.users)]
    items = start.item_rows(ratings.item_ids).cpu()[torch.from_numpy(ratings.items)]
    return 2 * int(seen_in_training(start, users, items).sum()) < pairs


def updated(start: Recommender, ratings: Ratings, item_features: Any, user_features: Any) -> Recommender:
    model = start.update(ratings).to("cpu")
    if item_features is None and user_features is None:
        return model
    return model.with_features(item_features, user_features)


def warn_of_dropped_ids(start: Recommender, ratings: Ratings) -> None:
    """Training knows only the users and the items of its ratings."""
    lost = {
        "users": _dropped(start.rated.pointers.diff(), start.user_rows(ratings.user_ids)),
        "items": _dropped(start.item_support, start.item_rows(ratings.item_ids)),
    }
    if counts := " and ".join(f"{count:,} {side}" for side, count in lost.items() if count > 0):
        warnings.warn(
            f"{counts} of the starting model are not in these ratings, and are dropped. To add new rows to a model, "
            "use update (kmtorch update).",
            stacklevel=3,
        )


def _dropped(support: Tensor, rows: Tensor) -> int:
    """How many with some ``support`` are not among these ``rows``."""
    return int(support.count_nonzero() - support[rows[rows < len(support)]].count_nonzero())
