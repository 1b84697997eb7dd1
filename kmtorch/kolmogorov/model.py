"""Trained models, and what users do with them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov import folding, storage
from kmtorch.kolmogorov.factors import Factors
from kmtorch.kolmogorov.recommending import Recommendation, Recommendations, recommendations
from kmtorch.kolmogorov.similarity import Similar, similar_items
from kmtorch.ratings.table import Ratings

MAX_DENSE = 2**30  # The most entries of a ranking model's theta or psi.


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel(Factors):
    """A model that predicts by the inner product of a user's row and an item's row. ``fit`` and ``load`` make one.

    Its methods are ``predict``, ``recommend``, ``iter_recommendations``, ``similar_items``, ``fold_in``, ``to`` and
    ``save``. ``for_lists`` says whether it predicts what users pick, as a score from 0 to 1, or else their ratings.

    Attributes:
        kind: ``"km"`` for a Kolmogorov model, and else the baseline's name.
        user_ids: The users, as text, in the order of their rows.
        item_ids: The items, likewise.
        user_factors: (users, K).
        item_factors: (items, K).
        scale: Maps an inner product to a rating between ``scale.low`` and ``scale.high``.
        rated: The items that each user rated in training, as compressed rows. A model for lists keeps the
            strength of each pick there, and any other model no ratings at all.
        noise: The estimated variance of an unseen rating around its prediction, on the scale of the inner product.
        info: The settings of the training, its ``"epochs"``, and each round's figures as ``"history"``.
        links: In the ranking model and EASE, what each item adds to the scores of others. Otherwise None.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, model="mf", dim=4)
        >>> model.predict("user1", ["item1", "item2"]).shape
        torch.Size([2])
    """

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary}>"

    @property
    def dim(self) -> int:
        """The number of factors, K."""
        return self.item_factors.shape[1]

    @property
    def summary(self) -> str:
        """One line: the kind and the sizes."""
        return f"{self.kind}, D={self.dim}, {len(self.user_ids):,} users, {len(self.item_ids):,} items"

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_support: int = 1,
        exclude_rated: bool = True,
    ) -> Recommendations:
        """A list with a ``Recommendation`` for each user. Its ``to_pandas`` and ``to_arrow`` give one table.

        Args:
            users: One id, several, or None for all the model's users.
            n: The most items in a list.
            candidates: List only these items. They are ids for all users; a dict of them by user, or a table of
                (user, item) pairs; or the ``Path`` of a file of either form. A user left out has no candidates.
            exclude: Never list these items, given in the same ways.
            min_support: List only items with this many training ratings.
            exclude_rated: Leave out what the user has rated.
        """
        return Recommendations(recommendations(self, users, n, min_support, exclude_rated, candidates, exclude))

    def iter_recommendations(
        self,
        users: Any = None,
        n: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_support: int = 1,
        exclude_rated: bool = True,
    ) -> Iterator[Recommendation]:
        """``recommend``, computed a chunk of users at a time."""
        return recommendations(self, users, n, min_support, exclude_rated, candidates, exclude)

    def similar_items(self, items: Any = None, n: int = 10, *, min_support: int = 1) -> list[Similar]:
        """A ``Similar`` for each item: the others that the same users choose, and in a model of ratings rate alike.

        Args:
            items: One id, several, or None for all the model's items.
            n: The most items in a list.
            min_support: List only items with this many training ratings.
        """
        return list(similar_items(self, items, n, min_support))

    def fold_in(self, ratings: Ratings | Any, *, update: bool = False) -> Self:
        """A new model that also knows the new users and the new items in ``ratings``, with no retraining.

        Args:
            ratings: A rating set, or anything that ``read_ratings`` takes.
            update: Also let known users' ratings change those users. Otherwise they only count as seen.
        """
        return folding.fold_in(self, ratings, update)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically. ``load`` reads it."""
        storage.save(self, path)


@dataclass(frozen=True, eq=False, repr=False)
class KolmogorovModel(FactorModel):
    """P(user likes item) = theta . psi, with ``theta`` (users, D) on the simplex and ``psi`` (items, D) binary.

    The events come in groups, called tastes. A taste's events are nested and equally likely, so ``user_factors`` holds
    each user's mass on a taste, and ``item_factors`` the share of its events that an item has. Their inner product
    equals theta . psi. In the ranking model each item also has a taste of its own, which ``links`` holds sparsely, and
    which theta and psi list after the others. The other fields and the methods are those of ``FactorModel``.

    Attributes:
        levels: The events in a taste. With one, a taste is an event, and the factors are theta and psi themselves.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4)
        >>> model.theta.shape, model.psi.unique().tolist()
        (torch.Size([50, 4]), [0.0, 1.0])
    """

    levels: int = 1

    @property
    def item_levels(self) -> int:
        return self.levels

    @property
    def n_tastes(self) -> int:
        """The number of groups of events."""
        return self.item_factors.shape[1] + (0 if self.links is None else len(self.item_ids))

    @property
    def dim(self) -> int:
        """The number of events, D."""
        return self.n_tastes * self.levels

    @property
    def summary(self) -> str:
        if self.links is not None:
            sizes = f"{len(self.user_ids):,} users, {len(self.item_ids):,} items"
            return (
                f"km, {sizes}, {self.item_factors.shape[1]} shared tastes and {len(self.links.shares.columns):,} links"
            )
        if self.levels == 1:
            return super().summary
        return f"{super().summary}, {self.n_tastes} tastes of {self.levels} events"

    @cached_property
    def theta(self) -> Tensor:
        """Each user's probability of each event: (users, D)."""
        masses = self.user_factors
        if self.links is not None:
            self._check_dense("theta", len(masses))
            own = masses.new_zeros(len(masses), len(self.item_ids))
            own[self.rated.owners(), self.rated.columns] = self.rated.values
            masses = torch.cat([masses, own * self.links.scales / self.links.totals[:, None]], 1)
        return (masses / self.levels).repeat_interleave(self.levels, 1)

    @cached_property
    def psi(self) -> Tensor:
        """Each item's events, as zeros and ones: (items, D)."""
        shares = self.item_factors
        if self.links is not None:
            self._check_dense("psi", len(shares))
            shares = torch.cat([shares, self.links.shares_of(torch.arange(len(shares), device=shares.device))], 1)
        return events_of(shares, self.levels).to(shares.dtype)

    def _check_dense(self, name: str, rows: int) -> None:
        if rows * self.dim > MAX_DENSE:
            raise InputError(
                f"{name} would have {rows:,} x {self.dim:,} entries, and the limit is {MAX_DENSE:,}. "
                "user_factors, item_factors and links hold the same model compactly."
            )


def events_of(shares: Tensor, levels: int) -> Tensor:
    """From items' ``shares`` (items, T) of each taste to whether they have each event: (items, T * ``levels``)."""
    thresholds = (torch.arange(levels, device=shares.device) + 0.5) / levels
    return (shares[:, :, None] > thresholds).flatten(1)


def load(path: PathLike) -> FactorModel:
    """Read a saved model. Nothing is unpickled, and a damaged file is refused.

    Args:
        path: A model file, or the folder of a training run.

    Returns:
        A ``KolmogorovModel``, or for a baseline a ``FactorModel``, on the CPU.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4).save("model.safetensors")
        >>> kmtorch.load("model.safetensors")
        <KolmogorovModel: km, D=4, 50 users, 20 items>
    """
    fields = storage.read_fields(path)
    return KolmogorovModel(**fields) if "levels" in fields else FactorModel(**fields)
