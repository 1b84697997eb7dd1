"""From a rating set to a model's own rows and values."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.kolmogorov.scorer import RatingRows, Scorer
from kmtorch.ratings.reading import as_ratings
from kmtorch.ratings.table import Ratings


def as_ratings_for(model: Scorer, source: Any) -> Ratings:
    """``source`` as a rating set. To a model of stars, ratings that are all 1 are one star, and not a log."""
    ratings = as_ratings(source)
    stars = model.scale.rating_range
    if not ratings.only_ones or stars is None or stars[0] == stars[1]:
        return ratings
    warnings.warn(
        "every value is 1, and is taken as that rating. If this is a log, read it with feedback=implicit.",
        stacklevel=1,
    )
    return replace(ratings, feedback="explicit", only_ones=False)


def rows_of(model: Scorer, ratings: Ratings) -> RatingRows:
    """The ratings in the model's terms, on its device. An unknown id has the row after the last."""
    model.scale.warn_if_unsuited(ratings)
    device = model.like.device
    users = model.user_rows(ratings.user_ids).index_select(0, torch.from_numpy(ratings.users).to(device))
    items = model.item_rows(ratings.item_ids).index_select(0, torch.from_numpy(ratings.items).to(device))
    return RatingRows(users, items, torch.from_numpy(ratings.values).to(device))


def seen_in_training(model: Scorer, users: Tensor, items: Tensor) -> Tensor:
    """Whether the model was trained on each pair of rows."""
    if len(users) == 0:
        return torch.zeros_like(users, dtype=torch.bool)
    wanted, places = (users.long() << 32 | items).unique(return_inverse=True)
    seen = torch.zeros_like(wanted, dtype=torch.bool)
    for rows, part in model.rated.pieces(users.device):
        keys = (part.owners().long() + rows.start) << 32 | part.columns
        found = torch.searchsorted(wanted, keys).clamp_max_(len(wanted) - 1)
        seen[found[wanted[found] == keys]] = True
    return seen[places]


def targets_of(model: Scorer, ratings: Ratings) -> Tensor:
    """The ratings on the scale of the inner product (N,). To a model of stars, a log holds only top ratings."""
    values = torch.from_numpy(ratings.values).to(model.like.device)
    if ratings.feedback == "implicit" and model.scale.takes_as_top(ratings):
        return torch.ones_like(values)
    return model.scale.to_probabilities(values)
