"""Adding users and items to a trained model from a few ratings each. The model's scorer fits their rows."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from kmtorch.kolmogorov.scorer import Additions, RatingRows, Scorer
from kmtorch.kolmogorov.serving.rows import as_ratings_for, liked_events, rows_of, targets_of
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.inference.dates import in_words
from kmtorch.ratings.splitting.by_time import after
from kmtorch.ratings.table import Events, Ratings
from kmtorch.solvers.sparse import SparseRows

Model = TypeVar("Model", bound=Scorer)


def fold_in(model: Model, source: Any, update: bool = False) -> Model:
    """New users are fitted to their ratings of known items, and then new items to all their ratings.

    All the ratings count as seen, so ``recommend`` leaves them out. With ``update``, known users move to fit theirs.
    """
    return model.folded(_additions(model, as_ratings_for(model, source), update))


def update(model: Model, source: Any) -> Model:
    """Rows that the model may have seen already are left out, so that a job that runs twice does no harm."""
    ratings = as_ratings_for(model, source)
    if model.last_time is not None and ratings.timestamps is None:
        warnings.warn(
            "the model keeps times, but these rows have none. They count as happening at its last event, "
            "and rows that it has seen already count twice.",
            stacklevel=3,
        )
    elif model.last_time is not None:
        later, n_events = after(ratings, model.last_time), len(ratings.events().users)
        if seen := n_events - len(later.events().users):
            warnings.warn(
                f"{seen:,} of the {n_events:,} rows are left out, since the model has seen the events up to "
                f"{in_words(model.last_time)}. fold_in with update=True takes rows of any time.",
                stacklevel=3,
            )
        if len(later) == 0:
            return model
        ratings = later
    return model.updated(_additions(model, ratings, update=True))


def _additions(model: Scorer, ratings: Ratings, update: bool) -> Additions:
    if type(model).with_items is Scorer.with_items:
        ratings = _of_known_items(model, ratings)
    user_ids = model.user_ids + _new(ratings.user_ids, model.user_index)
    item_ids = model.item_ids + _new(ratings.item_ids, model.item_index)
    larger = replace(model, user_ids=user_ids, item_ids=item_ids)
    users, items, _ = rows_of(larger, ratings)
    added = RatingRows(users, items, targets_of(model, ratings))
    if model.scale.rating_range is None and ratings.feedback == "explicit" and not bool(added.values.all()):
        warnings.warn(
            f"the model learned from a log, so {int((added.values == 0).sum()):,} low ratings only count as seen. "
            "If the values are counts, read them with feedback=implicit.",
            stacklevel=4,
        )
    rated, moved = _histories_with(model, added, len(user_ids), update)
    histories = rated.picked(moved)
    histories = histories.kept((histories.columns < len(model.item_ids)) & (histories.values != model.task.seen_only))
    return Additions(user_ids, item_ids, added, partial(_events, larger, ratings), rated, moved, histories)


def _new(ids: list[str], known: IdIndex) -> list[str]:
    return [name for name, row in zip(ids, known.rows(ids).tolist(), strict=True) if row < 0]


def _of_known_items(model: Scorer, ratings: Ratings) -> Ratings:
    new = _new(ratings.item_ids, model.item_index)
    if not new:
        return ratings
    warnings.warn(
        f"{type(model).__name__} has no with_items, so {len(new):,} new items are left out (first: {new[0]!r}).",
        stacklevel=5,
    )
    return ratings.select((model.item_index.rows(ratings.item_ids) >= 0)[ratings.items])


def _events(larger: Scorer, ratings: Ratings) -> Events:
    """A dislike is no event."""
    events = liked_events(ratings, larger.scale)
    users, items = larger.user_index.rows(ratings.user_ids), larger.item_index.rows(ratings.item_ids)
    return events._replace(users=users[events.users], items=items[events.items])


def _histories_with(model: Scorer, added: RatingRows, n_users: int, update: bool) -> tuple[SparseRows, Tensor]:
    """Every user's history with the ``added`` ratings, and the rows of the users who are to be fitted."""
    users = added.users.long().unique()
    known = model.rated.with_rows(n_users).picked(users)
    moves = (known.pointers.diff() == 0) | update  # A user with features alone is as good as new.
    values = added.values.to(model.rated.values.dtype)
    if model.keeps_values:
        places = torch.searchsorted(users, added.users.long())
        earlier = known.at(places, added.items, missing=model.task.seen_only)
        values = torch.where(earlier != model.task.seen_only, model.scale.combined(earlier, values), values)
        # What another user adds of known items counts as seen, but moves no score.
        values = torch.where(moves[places] | (added.items >= len(model.item_ids)), values, earlier)
    rated = model.rated.merged(added.users, added.items, values, n_users)
    if not model.keeps_values:
        rated = SparseRows.pattern(rated.pointers, rated.columns)
    return rated, users[moves]
