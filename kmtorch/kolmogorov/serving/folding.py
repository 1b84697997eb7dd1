"""Adding users and items to a trained model from a few ratings each. The model's scorer fits their rows."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch

from kmtorch.kolmogorov.scorer import Additions, RatingRows, Scorer
from kmtorch.kolmogorov.serving.rows import as_ratings_for, rows_of, targets_of
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.table import Events, Ratings
from kmtorch.ratings.timeline import all_events
from kmtorch.solvers.sparse import SparseRows

Model = TypeVar("Model", bound=Scorer)


def fold_in(model: Model, source: Any, update: bool = False) -> Model:
    """New users are fitted to their ratings of known items, and then new items to all their ratings.

    All the ratings count as seen, so ``recommend`` leaves them out. With ``update``, known users move to fit theirs.
    """
    ratings = as_ratings_for(model, source)
    if type(model).with_items is Scorer.with_items:
        ratings = _of_known_items(model, ratings)
    user_ids = model.user_ids + _new(ratings.user_ids, model.user_index)
    item_ids = model.item_ids + _new(ratings.item_ids, model.item_index)
    larger = replace(model, user_ids=user_ids, item_ids=item_ids)
    users, items, _ = rows_of(larger, ratings)
    added = RatingRows(users, items, targets_of(model, ratings))
    additions = _additions(model, added, partial(_events, larger, ratings), len(user_ids), len(item_ids), update)
    model = model.with_users(additions)
    if len(item_ids) > len(model.item_ids):
        model = model.with_items(additions)
    return replace(model, user_ids=user_ids, item_ids=item_ids, rated=additions.rated)


def _new(ids: list[str], known: IdIndex) -> list[str]:
    return [name for name, row in zip(ids, known.rows(ids).tolist(), strict=True) if row < 0]


def _of_known_items(model: Scorer, ratings: Ratings) -> Ratings:
    new = _new(ratings.item_ids, model.item_index)
    if not new:
        return ratings
    warnings.warn(
        f"{type(model).__name__} has no with_items, so {len(new):,} new items are left out (first: {new[0]!r}).",
        stacklevel=4,
    )
    return ratings.select((model.item_index.rows(ratings.item_ids) >= 0)[ratings.items])


def _events(larger: Scorer, ratings: Ratings) -> Events:
    events = all_events(ratings)
    users, items = larger.user_index.rows(ratings.user_ids), larger.item_index.rows(ratings.item_ids)
    return events._replace(users=users[events.users], items=items[events.items])


def _additions(
    model: Scorer, added: RatingRows, events: Callable[[], Events], n_users: int, n_items: int, update: bool
) -> Additions:
    old_users, old_items, seen_only = len(model.user_ids), len(model.item_ids), model.task.seen_only
    values = added.values.to(model.rated.values.dtype)
    users = added.users.long().unique()
    if not update:
        users = users[users >= old_users]
    if not update and model.keeps_values:
        # What a known user adds of known items counts as seen, but moves no score.
        frozen = (added.users < old_users) & (added.items < old_items)
        values = torch.where(frozen, model.rated.at(added.users, added.items, missing=seen_only), values)
    rated = model.rated.merged(added.users, added.items, values, n_users)
    if not model.keeps_values:
        rated = SparseRows.pattern(rated.pointers, rated.columns)
    histories = rated.picked(users)
    histories = histories.kept((histories.columns < old_items) & (histories.values != seen_only))
    return Additions(n_users, n_items, added, events, rated, users, histories)
