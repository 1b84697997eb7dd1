"""Each user's best items, a chunk of users at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.kolmogorov.factors import Factors
from kmtorch.ratings.ids import id_list, id_text


@dataclass(frozen=True)
class Recommendation:
    """One user's list, from a model's ``recommend``.

    Attributes:
        user: The user's id.
        items: Item ids, the best first.
        ratings: The prediction for each.
        known: If not, the user is taken to be an average one.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4)
        >>> (best,) = model.recommend("user1", 3)
        >>> best.user, len(best.items), best.known
        ('user1', 3, True)
    """

    user: str
    items: list[str]
    ratings: list[float]
    known: bool


def top_items(
    model: Factors, rows: Tensor, n: int, min_support: int = 1, exclude_rated: bool = True, popular: bool = False
) -> Iterator[tuple[slice, Tensor]]:
    """For chunks of the user ``rows``: the rows (B, at most n) of their best items, padded with -1.

    Of two items with equal predictions, the more often rated comes first. With ``popular``, nothing else counts.
    """
    check_integer("n", n, 1)
    check_integer("min_support", min_support)
    users, items, support = model.tables[0], model.item_factors, model.item_support.to(model.item_factors)
    bonus = support if popular else 1e-5 * support.log1p() / support.max().log1p().clamp_min(1)
    bonus = bonus.masked_fill(support < min_support, -torch.inf)
    for chunk in chunks(len(rows), len(items) * items.element_size(), items.device):
        part = rows[chunk].long()
        scores = bonus.repeat(len(part), 1) if popular else torch.addmm(bonus, users[part], items.T)
        if exclude_rated:
            known = (part < len(model.user_ids)).nonzero()[:, 0]
            owner, rated = model.rated.entries(part[known])
            scores[known[owner], rated] = -torch.inf
        best = scores.topk(min(n, len(items)))
        yield chunk, best.indices.masked_fill(best.values == -torch.inf, -1)


def recommendations(
    model: Factors, users: Any, n: int, min_support: int, exclude_rated: bool
) -> Iterator[Recommendation]:
    names = model.user_ids if users is None else [id_text(user) for user in id_list(users)]
    rows = model.user_rows(names)
    for chunk, best in top_items(model, rows, n, min_support, exclude_rated):
        pairs = rows[chunk].repeat_interleave(best.shape[1]), best.clamp_min(0).flatten().int()
        ratings = model.predict_rows(*pairs).view(best.shape)
        for name, row, items, values in zip(
            names[chunk], rows[chunk].tolist(), best.tolist(), ratings.tolist(), strict=True
        ):
            ids = [model.item_ids[item] for item in items if item >= 0]
            yield Recommendation(name, ids, values[: len(ids)], row < len(model.user_ids))
