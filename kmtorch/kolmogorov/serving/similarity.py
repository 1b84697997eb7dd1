"""Which items are alike, and which users."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.content.likeness import nearest
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.ratings.catalogue.features import Features
from kmtorch.ratings.ids import id_list
from kmtorch.solvers.decompositions import eigh
from kmtorch.solvers.sparse import SparseRows
from kmtorch.solvers.sparse_products import add_row_products

if TYPE_CHECKING:
    from kmtorch.kolmogorov.model import FactorModel

Neighbours = tuple[int, list[int], list[float]]  # A row, the others that are most like it, and how alike they are.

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


@dataclass(frozen=True)
class SimilarUsers:
    """The users most like one user, from a model's ``similar_users``.

    Attributes:
        user: The user's id.
        users: The others' ids, the most alike first.
        similarities: For each, from 0 to 1.

    Example:
        >>> import kmtorch
        >>> log = [("ann", "tea"), ("ann", "milk"), ("bo", "tea"), ("bo", "milk"), ("cy", "beer")]
        >>> kmtorch.fit(log).similar_users("ann")[0].users
        ['bo']
    """

    user: str
    users: list[str]
    similarities: list[float]


def known_items(model: Scorer, items: Any) -> Tensor:
    """The rows of these items, none of which may be unknown."""
    return _known(model.item_rows(items), len(model.item_ids), "item", items)


def _known(rows: Tensor, count: int, side: str, ids: Any) -> Tensor:
    missing = (rows == count).nonzero()[:, 0]
    if len(missing):
        raise InputError(f"the model has no {side} {id_list(ids)[int(missing[0])]!r}.")
    return rows.long()


def reliability(model: Scorer) -> Tensor:
    """From 0 for a barely rated item to 1 for a much rated one: (items,). The average item has a half."""
    support = model.item_support.to(model.like)
    return support / (support + support.mean())


def _covarying(rows: Tensor, others: Tensor) -> Tensor:
    """Vectors whose inner products are the covariances of the ``rows``' predictions over the ``others``."""
    covariance = torch.cov(others.T.double(), correction=0).reshape(rows.shape[1], -1)
    values, vectors = eigh(covariance)
    return rows @ (vectors * values.clamp_min(0).sqrt()).to(rows)


def profiles_of(model: "FactorModel") -> Tensor:
    """Vectors (items, T) whose inner products are the items' covariances over the users, generosity mostly aside."""
    profiles = _covarying(model.item_factors, model.user_factors)
    generosity = normalize(reliability(model) @ profiles, dim=0)
    return profiles - _GENEROSITY_REMOVED * (profiles @ generosity)[:, None] * generosity


def user_profiles_of(model: "FactorModel") -> Tensor:
    """Vectors (users, T) that agree for users whose predictions depart alike from the average user's."""
    return _covarying(model.user_factors - model.user_factors.mean(0), model.item_factors)


def similar_items(model: Scorer, items: Any, n: int, min_support: int) -> Iterator[Similar]:
    """Two items are alike if the same users choose them: the cosine of their audiences.

    In a model of ratings, that is discounted unless the two predictions also rise and fall together over the users.
    """
    n_items = len(model.item_ids)
    rows = torch.arange(n_items, device=model.like.device) if items is None else known_items(model, items)
    by_user = _ones(model.rated, model.like)
    found = _nearest(rows, by_user.transposed(n_items), by_user, model.item_profiles(), n, min_support)
    for row, others, values in _or_by_features(
        found, rows, model.features_of("item"), model.item_support, n, min_support
    ):
        yield Similar(model.item_ids[row], [model.item_ids[other] for other in others], values)


def similar_users(model: Scorer, users: Any, n: int, min_support: int) -> Iterator[SimilarUsers]:
    """Two users are alike if they choose the same items, and in a model of ratings also rate alike."""
    n_users = len(model.user_ids)
    rows = torch.arange(n_users, device=model.like.device)
    if users is not None:
        rows = _known(model.user_rows(users), n_users, "user", users)
    liked = model.rated.kept(model.rated.values != model.task.seen_only) if model.keeps_values else model.rated
    by_user = _ones(liked, model.like)
    by_item = by_user.transposed(len(model.item_ids))
    found = _nearest(rows, by_user, by_item, model.user_profiles(), n, min_support)
    support = model.rated.pointers.diff()
    for row, others, values in _or_by_features(found, rows, model.features_of("user"), support, n, min_support):
        yield SimilarUsers(model.user_ids[row], [model.user_ids[other] for other in others], values)


def _ones(rated: SparseRows, like: Tensor) -> SparseRows:
    return SparseRows(rated.pointers, rated.columns, like.new_ones(len(rated.columns)))


def _or_by_features(
    found: Iterator[Neighbours], rows: Tensor, features: Features | None, support: Tensor, n: int, min_support: int
) -> Iterator[Neighbours]:
    """A row without ratings is compared by the cosine of its ``features``."""
    cold = rows[support[rows] == 0].unique()
    if features is None or len(cold) == 0:
        yield from found
        return
    alike = nearest(features, cold, support.clamp_min(1) * (support.clamp_min(1) >= min_support), n)
    places = {row: k for k, row in enumerate(cold.tolist())}
    for row, others, values in found:
        if row in places:
            part = alike.part(slice(places[row], places[row] + 1), rows.device)
            others, values = part.columns.tolist(), part.values.tolist()
        yield row, others, values


def _nearest(
    rows: Tensor, matrix: SparseRows, transposed: SparseRows, profiles: Tensor | None, n: int, min_support: int
) -> Iterator[Neighbours]:
    """For each of these ``rows`` of a ``matrix`` of ones: the other rows with the highest cosines, and those."""
    check_integer("n", n, 1)
    check_integer("min_support", min_support)
    scales = (matrix.counts + _SHRINKAGE).rsqrt()
    usable = scales * (matrix.counts >= min_support)
    directions = None if profiles is None else normalize(profiles)
    for chunk in chunks(len(rows), 2 * scales.nbytes, scales.device):
        part = rows[chunk]
        scores = add_row_products(scales.new_zeros(len(part), len(matrix)), matrix, part, transposed)
        scores.mul_(usable).mul_(scales[part, None]).scatter_(1, part[:, None], 0)
        if directions is not None:
            agreement = (directions[part] @ directions.T).add_(1).div_(2)
            scores.mul_(agreement.square_().square_())  # Several times as fast as a fourth power.
        best = scores.topk(min(n, len(matrix)))
        for row, others, values in zip(part.tolist(), best.indices.tolist(), best.values.tolist(), strict=True):
            values = [value for value in values if value > 0]
            yield row, others[: len(values)], values
