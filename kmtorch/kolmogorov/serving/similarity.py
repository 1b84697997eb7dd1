"""Which items are alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.ratings.ids import id_list
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

if TYPE_CHECKING:
    from kmtorch.kolmogorov.model import FactorModel

# Set by reading the lists of well-known films and games. No figure was tuned.
_GENEROSITY_REMOVED = 0.7  # Of the direction in which all items rise together, for a user who likes everything.
_SHRINKAGE = 3  # Users added to each audience, so that two rare items do not look like twins.


@dataclass(frozen=True)
class Similar:
    """The items most like one item, from a model's ``similar_items``.

    Attributes:
        item: Its id.
        items: The others' ids, the most alike first.
        similarities: For each, from 0 to 1.

    Example:
        >>> import kmtorch
        >>> log = [("ann", "tea"), ("ann", "milk"), ("bo", "tea"), ("bo", "milk"), ("cy", "beer")]
        >>> kmtorch.fit(log).similar_items("tea")[0].items
        ['milk']
    """

    item: str
    items: list[str]
    similarities: list[float]


def known_items(model: Scorer, items: Any) -> Tensor:
    """The rows of these items, none of which may be unknown."""
    rows = model.item_rows(items).long()
    missing = (rows == len(model.item_ids)).nonzero()[:, 0]
    if len(missing):
        raise InputError(f"the model has no item {id_list(items)[int(missing[0])]!r}.")
    return rows


def reliability(model: Scorer) -> Tensor:
    """From 0 for a barely rated item to 1 for a much rated one: (items,). The average item has a half."""
    support = model.item_support.to(model.like)
    return support / (support + support.mean())


def profiles_of(model: "FactorModel") -> Tensor:
    """Vectors (items, T) whose inner products are the items' covariances over the users, generosity mostly aside."""
    users, likes = model.user_factors, model.item_factors
    covariance = torch.cov(users.T.double(), correction=0).reshape(likes.shape[1], -1)
    values, vectors = eigh(covariance)
    profiles = likes @ (vectors * values.clamp_min(0).sqrt()).to(likes)
    generosity = torch.nn.functional.normalize(reliability(model) @ profiles, dim=0)
    return profiles - _GENEROSITY_REMOVED * (profiles @ generosity)[:, None] * generosity


def similar_items(model: Scorer, items: Any, n: int, min_support: int) -> Iterator[Similar]:
    """Two items are alike if the same users choose them: the cosine of their audiences.

    In a model of ratings, that is discounted unless the two predictions also rise and fall together over the users.
    """
    check_integer("n", n, 1)
    check_integer("min_support", min_support)
    like, n_items = model.like, len(model.item_ids)
    rows = torch.arange(n_items, device=like.device) if items is None else known_items(model, items)
    by_user = SparseRows(model.rated.pointers, model.rated.columns, like.new_ones(len(model.rated.columns)))
    by_item = by_user.transposed(n_items)
    scales = (model.item_support.to(like) + _SHRINKAGE).rsqrt()
    usable = scales * (model.item_support >= min_support)
    profiles = model.item_profiles()
    directions = None if profiles is None else normalize(profiles)
    for chunk in chunks(len(rows), 2 * scales.nbytes, like.device):
        part = rows[chunk]
        scores = add_row_products(like.new_zeros(len(part), n_items), by_item, part, by_user)
        scores.mul_(usable).mul_(scales[part, None]).scatter_(1, part[:, None], 0)
        if directions is not None:
            agreement = (directions[part] @ directions.T).add_(1).div_(2)
            scores.mul_(agreement.square_().square_())  # Several times as fast as a fourth power.
        best = scores.topk(min(n, n_items))
        for row, others, values in zip(part.tolist(), best.indices.tolist(), best.values.tolist(), strict=True):
            values = [value for value in values if value > 0]
            yield Similar(model.item_ids[row], [model.item_ids[other] for other in others[: len(values)]], values)
