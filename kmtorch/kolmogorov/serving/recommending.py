"""Each user's best items, a chunk of users at a time."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import torch
from torch import Tensor

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.kolmogorov.serving.item_lists import ItemLists, visitors_items
from kmtorch.kolmogorov.serving.unknown_ids import warn_of_unknown_ids
from kmtorch.ratings.ids import are_integers, id_list, id_text


@dataclass(frozen=True)
class Recommendation:
    """One user's list, from a model's ``recommend``.

    Attributes:
        user: The user's id. It is empty for a visitor.
        items: Item ids, the best first.
        ratings: The prediction for each: a rating, or for ranking a score. ``scores`` is the same list.
        known: Whether the model knows the user, or any item of the visitor. If not, they get an average user's list.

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

    @property
    def scores(self) -> list[float]:
        """The prediction for each item."""
        return self.ratings


class Recommendations(list[Recommendation]):
    """What ``recommend`` gives: a list with a ``Recommendation`` for each user. Any ``iterable`` of them makes one.

    ``to_arrow`` and ``to_pandas`` give a row for each item listed: user, rank (from 1), item and prediction.
    ``integer_ids`` says which of the columns ``"user"`` and ``"item"`` held integers in training.

    Example:
        >>> import kmtorch
        >>> model = kmtorch.fit([("ann", "tea"), ("ann", "milk"), ("bo", "tea")])
        >>> model.recommend().to_arrow().select(["user", "rank", "item"]).to_pylist()
        [{'user': 'bo', 'rank': 1, 'item': 'milk'}]
    """

    def __init__(self, iterable: Iterable[Recommendation] = (), integer_ids: Collection[str] = ()) -> None:
        super().__init__(iterable)
        self.integer_ids = integer_ids

    def to_arrow(self, *, original_ids: bool = False) -> pa.Table:
        """The table in Arrow's form, which polars and DuckDB take as it is.

        Ids are text. With ``original_ids``, those that were integers come back as integers, ready for a join.
        """

        def ids(side: str, texts: list[str]) -> pa.Array:
            if original_ids and side in self.integer_ids and are_integers(set(texts)):
                return pa.array([int(text.removesuffix(".0")) for text in texts], pa.int64())
            return pa.array(texts, pa.string())

        columns = {
            "user": ids("user", [best.user for best in self for _ in best.items]),
            "rank": pa.array([rank for best in self for rank in range(1, len(best.items) + 1)], pa.int32()),
            "item": ids("item", [item for best in self for item in best.items]),
            "prediction": pa.array([rating for best in self for rating in best.scores], pa.float64()),
        }
        return pa.table(columns)

    def to_pandas(self, *, original_ids: bool = False) -> Any:
        """The table of ``to_arrow`` as a pandas DataFrame."""
        return self.to_arrow(original_ids=original_ids).to_pandas()


def top_items(
    model: Scorer,
    rows: Tensor,
    n: int,
    min_support: int = 1,
    exclude_rated: bool = True,
    popular: bool = False,
    candidates: ItemLists | None = None,
    exclude: ItemLists | None = None,
    variety: float = 0.0,
) -> Iterator[tuple[slice, Tensor]]:
    """For chunks of the user ``rows``: the rows (B, at most n) of their best items, padded with -1.

    Of two items with equal predictions, the more often rated comes first. With ``popular``, nothing else counts.
    """
    check_integer("n", n, 1)
    bonus = _bonus(model, min_support, popular)
    discounts = _discounts(model, variety)
    for chunk in chunks(len(rows), bonus.nbytes, bonus.device):
        part = rows[chunk].long()
        if popular:
            scores = bonus.repeat(len(part), 1)
        elif discounts is None:
            scores = model.scores(part, bonus)
        else:
            scores = _discounted(model.scores(part, torch.zeros_like(bonus)), discounts).add_(bonus)
        if exclude_rated:
            known = (part < len(model.user_ids)).nonzero()[:, 0]
            owner, rated = model.rated.entries(part[known])
            scores[known[owner], rated] = -torch.inf
        yield chunk, _best(scores, n, chunk, candidates, exclude)


def _bonus(model: Scorer, min_support: int, popular: bool = False) -> Tensor:
    """What each item's popularity adds to its score (items,). It rules out the items below ``min_support``."""
    check_integer("min_support", min_support)
    support = model.item_support.to(model.like)
    bonus = support if popular else model.task.tie * support.log1p() / support.max().log1p().clamp_min(1)
    return bonus.masked_fill(support.clamp_min(1) < min_support, -torch.inf)  # Features alone count as one rating.


def _discounts(model: Scorer, variety: float) -> Tensor | None:
    """What each item's score is multiplied by (items,): a power of its popularity. None means 1."""
    check_number("variety", variety, 0, 1)
    if variety == 0:
        return None
    if model.task.predicts_values:
        raise InputError("variety is for a model that ranks. A model of ratings does not favour popular items.")
    support = model.item_support.to(model.like)
    return (1 + support / support.median().clamp_min(1)) ** -variety


def _discounted(scores: Tensor, discounts: Tensor) -> Tensor:
    """A negative score stays as it is, since a discount would raise it."""
    return torch.minimum(scores, scores * discounts)


def _best(scores: Tensor, n: int, chunk: slice, candidates: ItemLists | None, exclude: ItemLists | None) -> Tensor:
    """The columns of the highest ``scores``, which are overwritten."""
    n_items = scores.shape[1]
    if candidates is not None:
        scores.masked_fill_(~candidates.marks(chunk, n_items), -torch.inf)
    if exclude is not None:
        scores.masked_fill_(exclude.marks(chunk, n_items), -torch.inf)
    best = scores.topk(min(n, n_items))
    return best.indices.masked_fill(best.values == -torch.inf, -1)


def after_session(
    model: Scorer,
    items: Any,
    n: int,
    min_support: int,
    exclude_rated: bool,
    candidates: Any,
    exclude: Any,
    variety: float,
) -> Recommendation:
    """The list for a visitor. Nothing here goes through the users or their interactions."""
    check_integer("n", n, 1)
    rows = visitors_items(model, id_list(items))
    if len(rows):
        scores = model.session_scores(rows)
    else:
        scores = model.scores(rows.new_tensor([len(model.user_ids)]).long(), model.like.new_zeros(len(model.item_ids)))
    discounts = _discounts(model, variety)
    ranked = (scores if discounts is None else _discounted(scores, discounts)) + _bonus(model, min_support)
    if exclude_rated:
        ranked[0, rows] = -torch.inf
    allowed = None if candidates is None else ItemLists.of("candidates", candidates, model, None)
    barred = None if exclude is None else ItemLists.of("exclude", exclude, model, None)
    best = _best(ranked, n, slice(0, 1), allowed, barred)[0]
    best = best[best >= 0]
    ids = [model.item_ids[item] for item in best.tolist()]
    return Recommendation("", ids, model.to_predictions(scores[0, best]).tolist(), known=len(rows) > 0)


def recommendations(
    model: Scorer,
    users: Any,
    n: int,
    min_support: int,
    exclude_rated: bool,
    candidates: Any = None,
    exclude: Any = None,
    variety: float = 0.0,
) -> Iterator[Recommendation]:
    names = model.user_ids if users is None else [id_text(user) for user in id_list(users)]
    warn_of_unknown_ids(model.user_index, model.item_index, names, [])
    rows = model.user_rows(names)
    allowed = None if candidates is None else ItemLists.of("candidates", candidates, model, names)
    barred = None if exclude is None else ItemLists.of("exclude", exclude, model, names)
    lists = top_items(model, rows, n, min_support, exclude_rated, candidates=allowed, exclude=barred, variety=variety)
    return (each for chunk, best in lists for each in _named(model, names[chunk], rows[chunk], best))


def _named(model: Scorer, names: list[str], rows: Tensor, best: Tensor) -> Iterator[Recommendation]:
    ratings = model.predict_rows(rows.repeat_interleave(best.shape[1]), best.clamp_min(0).flatten().int())
    for name, row, items, values in zip(
        names, rows.tolist(), best.tolist(), ratings.view(best.shape).tolist(), strict=True
    ):
        ids = [model.item_ids[item] for item in items if item >= 0]
        yield Recommendation(name, ids, values[: len(ids)], row < len(model.user_ids))
