"""For an item, the users who are most likely to choose it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.kolmogorov.serving.similarity import known_items

_ITEMS_AT_ONCE = 64


@dataclass(frozen=True)
class Audience:
    """The users who are most likely to choose one item, from a model's ``audience``.

    Attributes:
        item: Its id.
        users: Their ids, the likeliest first.
        scores: For each: the predicted rating, or for ranking a score that only orders the users.

    Example:
        >>> import kmtorch
        >>> log = [("ann", "tea"), ("ann", "milk"), ("bo", "tea"), ("cy", "beer")]
        >>> kmtorch.fit(log).audience("milk", 1)[0].users
        ['bo']
    """

    item: str
    users: list[str]
    scores: list[float]


def audiences(model: Scorer, items: Any, n: int, exclude_rated: bool) -> Iterator[Audience]:
    check_integer("n", n, 1)
    device = model.like.device
    rows = torch.arange(len(model.item_ids), device=device) if items is None else known_items(model, items)
    for part in rows.split(_ITEMS_AT_ONCE) if len(rows) else ():
        users, scores = _best_users(model, part, n, exclude_rated)
        shown = model.scale.to_ratings(scores) if model.task.predicts_values else scores
        counts = (scores > -torch.inf).sum(1).tolist()
        for item, best, values, count in zip(part.tolist(), users.tolist(), shown.tolist(), counts, strict=True):
            yield Audience(model.item_ids[item], [model.user_ids[user] for user in best[:count]], values[:count])


def _best_users(model: Scorer, items: Tensor, n: int, exclude_rated: bool) -> tuple[Tensor, Tensor]:
    """The rows (I, at most n) of the best users for these ``items`` (I,), and their scores."""
    best, best_scores = items.new_zeros(len(items), 0), model.like.new_zeros(len(items), 0)
    for chunk in chunks(len(model.user_ids), len(model.item_ids) * model.like.element_size(), items.device):
        users = torch.arange(chunk.start, chunk.stop, device=items.device)
        scores = model.audience_scores(users, items)
        if exclude_rated:
            owners, rated = model.rated.entries(users)
            is_asked = torch.isin(rated, items)
            entries, columns = (rated[is_asked, None] == items).nonzero().T
            scores[owners[is_asked][entries], columns] = -torch.inf
        scores = torch.cat([best_scores, scores.T], 1)
        best_scores, places = scores.topk(min(n, scores.shape[1]))
        best = torch.cat([best, users.expand(len(items), -1)], 1).gather(1, places)
    return best, best_scores
