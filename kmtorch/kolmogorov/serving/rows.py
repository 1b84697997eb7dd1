"""From a rating set to a model's own rows and values."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.ranks import ONE_RANK
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.kolmogorov.scorer import RatingRows, Scorer
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.reading import as_ratings, read_share
from kmtorch.ratings.sharding.parts import names_files
from kmtorch.ratings.table import Events, Ratings
from kmtorch.ratings.timeline import all_events, selected

_BYTES_PER_PAIR = 64
# The reader's options that say what rows mean, and so hold for later files too. ``train`` notes them in ``info``.
LASTING_OPTIONS = ("events", "guests", "missing", "item_separator")


def warn_of_forgotten_options(model: Scorer, options: Mapping[str, Any]) -> None:
    """Warn if the model's own data was read with one of the ``LASTING_OPTIONS`` that these ``options`` lack."""
    for name, value in model.info.get("reading", {}).items():
        if options.get(name) is None:
            warnings.warn(
                f"the model's data was read with {name}={value!r}, but these rows are not. If they come from the same "
                f"source, give the option again: as --{name.replace('_', '-')}, data.{name}, or to read_ratings.",
                stacklevel=1,
            )


def read_for(model: Scorer, source: Any, **options: Any) -> Ratings:
    """To a model that learned from a log, values are counts unless their name says that they are ratings."""
    if names_files(source) or hasattr(source, "columns"):  # Rows typed in Python have no export behind them.
        warn_of_forgotten_options(model, options)
    return read_share(source, ReadOptions(**options, expects_log=model.scale.rating_range is None), ONE_RANK)


def as_ratings_for(model: Scorer, source: Any) -> Ratings:
    """``source`` as a rating set. To a model of stars, ratings that are all 1 are one star, and not a log."""
    ratings = as_ratings(source if isinstance(source, Ratings) else read_for(model, source))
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
    seen = torch.zeros_like(users, dtype=torch.bool)
    for rows, part in model.rated.pieces(users.device, _BYTES_PER_PAIR):
        asked = ((users >= rows.start) & (users < rows.stop)).nonzero()[:, 0]
        if len(asked) == 0:
            continue
        wanted, places = ((users[asked].long() - rows.start) << 32 | items[asked]).unique(return_inverse=True)
        keys = part.owners().long() << 32 | part.columns
        found = torch.searchsorted(wanted, keys).clamp_max_(len(wanted) - 1)
        is_found = torch.zeros_like(wanted, dtype=torch.bool).index_fill_(0, found[wanted[found] == keys], True)
        seen[asked] = is_found[places]
    return seen


def targets_of(model: Scorer, ratings: Ratings) -> Tensor:
    """The ratings on the scale of the inner product (N,). To a model of stars, a log holds only top ratings."""
    return model.scale.targets(ratings, model.like.device)


def liked_events(ratings: Ratings, scale: RatingScale) -> Events:
    """The events of all ranks that have some strength on this scale."""
    events = all_events(ratings)
    if ratings.feedback == "implicit":
        return events
    is_liked = scale.targets(replace(ratings, values=events.values), torch.device("cpu")) > 0
    return selected(events, is_liked.numpy())
