"""What users do with any trained model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.kolmogorov.serving import folding
from kmtorch.kolmogorov.serving.audiences import Audience, audiences
from kmtorch.kolmogorov.serving.recommending import Recommendation, Recommendations, after_session, recommendations
from kmtorch.kolmogorov.serving.similarity import Similar, SimilarUsers, similar_items, similar_users
from kmtorch.kolmogorov.serving.unknown_ids import warn_of_unknown_ids
from kmtorch.kolmogorov.tasks import RANKING
from kmtorch.ratings.ids import are_integers, id_list
from kmtorch.ratings.table import Ratings


@dataclass(frozen=True, eq=False, repr=False)
class Recommender(Scorer):
    """A trained model of any kind, from ``fit``, ``train`` or ``load``. It is also the base class for your own.

    Its methods are ``predict``, ``recommend``, ``recommend_after``, ``iter_recommendations``, ``similar_items``,
    ``similar_users``, ``audience``, ``fold_in``, ``update``, ``with_features``, ``to`` and ``save``.
    Its ``task`` is rating prediction or ranking.

    A subclass is a frozen dataclass whose fields are tensors, ``SparseRows`` or plain values, and it writes
    ``history_scores``. A ``Learner`` trains it.

    Attributes:
        kind: ``"km"`` for a Kolmogorov model, and else the model's name.
        user_ids: The users, as text, in the order of their rows.
        item_ids: The items, as text, in the order of their rows.
        scale: Maps a score to a rating between ``scale.low`` and ``scale.high``, and a rating to what the model fits.
        rated: The items that each user had in training, as compressed rows. The values are the strengths of the
            interactions, or the ratings mapped to 0 to 1. A factor model of ratings keeps no values.
        info: The settings of the training, its ``"epochs"``, and each round's figures as ``"history"``.

    Example:
        >>> import kmtorch
        >>> model = kmtorch.fit([("ann", "tea"), ("bo", "tea"), ("bo", "jam")], model="itemknn")
        >>> isinstance(model, kmtorch.Recommender), model.recommend("ann")[0].items
        (True, ['jam'])
    """

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary}>"

    @property
    def summary(self) -> str:
        """One line: the kind and the sizes."""
        return f"{self.kind}, {len(self.user_ids):,} users, {len(self.item_ids):,} items"

    @property
    def for_lists(self) -> bool:
        """Whether the task is ranking, and not rating prediction."""
        return self.task.name == RANKING.name

    def predict(self, users: Any, items: Any) -> Tensor:
        """The rating of each pair of ids, or for ranking its score: (N,).

        An unknown user or item is treated as an average one.

        Args:
            users: N ids, or a single one to pair with all the items.
            items: N ids, or a single one to pair with all the users.
        """
        users, items = id_list(users), id_list(items)
        warn_of_unknown_ids(self.user_index, self.item_index, users, items)
        user_rows, item_rows = self.user_rows(users), self.item_rows(items)
        if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
            raise InputError(f"predict needs as many users as items, not {len(user_rows)} and {len(item_rows)}.")
        return self.predict_rows(*torch.broadcast_tensors(user_rows, item_rows))

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_support: int = 1,
        exclude_rated: bool = True,
        variety: float = 0.0,
    ) -> Recommendations:
        """A list with a ``Recommendation`` for each user. Its ``to_pandas`` and ``to_arrow`` give one table.

        Args:
            users: One id, several, or None for all the model's users.
            n: The most items in a list.
            candidates: List only these items. They are ids for all users; a dict of them by user, or a table of
                (user, item) pairs; or the ``Path`` of a file of either form. A user whom the dict or the table
                does not name gets an empty list.
            exclude: Never list these items, given in the same ways.
            min_support: List only items with this many training ratings.
            exclude_rated: Leave out what the user has rated.
            variety: From 0 to 1, for a model that ranks. Items are ordered by their score over this power of their
                popularity, so that lists hold fewer bestsellers. The scores that are shown stay the model's own.
        """
        lists = recommendations(self, users, n, min_support, exclude_rated, candidates, exclude, variety)
        return Recommendations(lists, self._integer_ids)

    @cached_property
    def _integer_ids(self) -> list[str]:
        sides = {"user": self.user_ids, "item": self.item_ids}
        return [side for side, ids in sides.items() if side not in self.info.get("text_ids", ()) and are_integers(ids)]

    def iter_recommendations(
        self,
        users: Any = None,
        n: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_support: int = 1,
        exclude_rated: bool = True,
        variety: float = 0.0,
    ) -> Iterator[Recommendation]:
        """``recommend``, computed a chunk of users at a time."""
        return recommendations(self, users, n, min_support, exclude_rated, candidates, exclude, variety)

    def recommend_after(
        self,
        items: Any,
        n: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_support: int = 1,
        exclude_rated: bool = True,
        variety: float = 0.0,
    ) -> Recommendation:
        """One ``Recommendation``, for a visitor whom the model has never seen. The model does not change.

        Args:
            items: The ids of what the visitor has chosen, oldest first. A model of ratings takes them as top ratings.
                Unknown ones are ignored, with a warning.
            n: The most items in the list.
            candidates: List only these items.
            exclude: Never list these items.
            min_support: List only items with this many training ratings.
            exclude_rated: Leave out the visitor's own ``items``.
            variety: As in ``recommend``.
        """
        return after_session(self, items, n, min_support, exclude_rated, candidates, exclude, variety)

    def similar_items(self, items: Any = None, n: int = 10, *, min_support: int = 1) -> list[Similar]:
        """A ``Similar`` for each item: the others that the same users choose, and in a model of ratings rate alike.

        Args:
            items: One id, several, or None for all the model's items.
            n: The most items in a list.
            min_support: List only items with this many training ratings.
        """
        return list(similar_items(self, items, n, min_support))

    def similar_users(self, users: Any = None, n: int = 10, *, min_support: int = 1) -> list[SimilarUsers]:
        """A ``SimilarUsers`` for each user: the others who choose the same items, and with ratings also rate alike.

        Args:
            users: One id, several, or None for all the model's users.
            n: The most users in a list.
            min_support: List only users with this many training ratings.
        """
        return list(similar_users(self, users, n, min_support))

    def audience(self, items: Any = None, n: int = 10, *, exclude_rated: bool = True) -> list[Audience]:
        """An ``Audience`` for each item: the users who are most likely to choose it, or to rate it highest.

        Args:
            items: One id, several, or None for all the model's items.
            n: The most users in a list.
            exclude_rated: Leave out the users who have the item already.
        """
        return list(audiences(self, items, n, exclude_rated))

    def fold_in(self, ratings: Ratings | Any, *, update: bool = False) -> Self:
        """A new model that also knows the new users and the new items in ``ratings``, with no retraining.

        Args:
            ratings: A rating set, or anything that ``read_ratings`` takes.
            update: Also let known users' ratings change those users. Otherwise they only count as seen.
                In a log, a pair's new count is added to its earlier one.
        """
        return folding.fold_in(self, ratings, update)

    def update(self, ratings: Ratings | Any) -> Self:
        """A new model that is brought up to date with the new rows alone, as in a nightly job.

        The sequential model also moves its clock, its trends and its transitions, and leaves out the rows that are no
        later than its last event. For other models this is ``fold_in`` with ``update``.

        Args:
            ratings: What has happened since the model was trained or updated: anything that ``read_ratings`` takes.
        """
        return folding.update(self, ratings)

    def with_features(self, item_features: Any = None, user_features: Any = None) -> Self:
        """A new model that also knows these features, and the items and the users that have nothing else.

        Only a Kolmogorov model takes features. If it has some, the rows are added to them, and read as they were.

        Args:
            item_features: A table with an id and then categories, lists, numbers or text: anything that
                ``kmtorch.ratings.read_features`` takes.
            user_features: The same for users.
        """
        raise InputError(f"the model {self.kind!r} takes no features. The models default, ranking and sequential do.")

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, atomically. ``load`` reads it."""
        storage.save(self, path)
