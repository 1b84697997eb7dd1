"""What sets one kind of model apart: its scores, its folding in, and its tensors for the file.

Recommending, evaluating and saving know a model only as a ``Scorer``. Users and items are rows here, and an unknown
one has the row after the last.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from kmtorch.core.batching import chunks
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.kolmogorov.tasks import Task, task_of
from kmtorch.ratings.catalogue.features import Features
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.table import Events
from kmtorch.solvers.sparse import SparseRows


class RatingRows(NamedTuple):
    """For each rating (N,): the model's rows of its user and its item, and its value."""

    users: Tensor
    items: Tensor
    values: Tensor


@dataclass(frozen=True)
class Additions:
    """What is being folded in. New users and items have the rows after the known ones.

    Attributes:
        user_ids: The users, with the new ones. There are ``n_users``.
        item_ids: The items, with the new ones. There are ``n_items``.
        ratings: The added ratings, with their values on the scale that the model fits.
        events: Gives the rows of their source, with their times, and with the model's rows as users and items.
        rated: Every user's history, with the added ratings.
        users: The rows of the users to fit: the new ones, and on request the known ones who have added ratings.
        histories: The histories of those users, over the items that the model knows already.
    """

    user_ids: list[str]
    item_ids: list[str]
    ratings: RatingRows
    events: Callable[[], Events]
    rated: SparseRows
    users: Tensor
    histories: SparseRows

    @property
    def n_users(self) -> int:
        return len(self.user_ids)

    @property
    def n_items(self) -> int:
        return len(self.item_ids)


@dataclass(frozen=True, eq=False, repr=False)
class Scorer(ABC):
    """The part of a ``Recommender`` that a new model writes. That class describes the fields."""

    kind: str
    user_ids: list[str]
    item_ids: list[str]
    scale: RatingScale
    rated: SparseRows
    info: dict[str, Any] = field(default_factory=dict, kw_only=True)

    keeps_values: ClassVar[bool] = True  # Whether ``rated`` has values, or only says who rated what.
    takes_features: ClassVar[bool] = False
    format_version: ClassVar[int] = storage.VERSION_FOR_ANY_CLASS

    @property
    def task(self) -> Task:
        """Rating prediction or ranking."""
        return task_of(self.scale)

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and precision."""
        return self.rated.values

    @cached_property
    def user_index(self) -> IdIndex:
        return IdIndex(self.user_ids)

    @cached_property
    def item_index(self) -> IdIndex:
        return IdIndex(self.item_ids)

    @cached_property
    def item_support(self) -> Tensor:
        """How many training ratings each item has: (items,)."""
        return self.rated.columns.bincount(minlength=len(self.item_ids))

    def user_rows(self, users: Any) -> Tensor:
        """Each user's row."""
        return torch.from_numpy(self.user_index.rows(users, len(self.user_ids))).to(self.like.device)

    def item_rows(self, items: Any) -> Tensor:
        """Each item's row."""
        return torch.from_numpy(self.item_index.rows(items, len(self.item_ids))).to(self.like.device)

    # Scores

    @abstractmethod
    def history_scores(self, histories: SparseRows) -> Tensor:
        """A score (B, items) of every item, for B ``histories`` whose columns are items."""

    def session_scores(self, items: Tensor) -> Tensor:
        """A score (1, items) of every item, for a visitor who has chosen these known ``items`` (N,), oldest first."""
        counts = Counter(reversed(items.tolist()))
        columns = items.new_tensor(list(counts)[::-1])
        values = self.scale.of_choices(self.like.new_tensor(list(counts.values())[::-1]))
        return self.history_scores(SparseRows(self.rated.pointers.new_tensor([0, len(columns)]), columns, values))

    def to_predictions(self, scores: Tensor) -> Tensor:
        """From scores to what users are shown: ratings, or for ranking the scores themselves."""
        return self.scale.to_ratings(scores) if self.task.predicts_values else scores

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        """A score (B, items) of every item for these ``user_rows`` (B,), plus ``offsets`` (items,)."""
        known_rows = user_rows.clamp_max(len(self.user_ids) - 1)
        histories = self.rated.picked(known_rows)
        scores = self.history_scores(histories.kept(histories.values != self.task.seen_only)) + offsets
        is_unknown = user_rows != known_rows
        if bool(is_unknown.any()):
            scores[is_unknown] = self._cold_start_scores + offsets
        return scores

    @cached_property
    def cold_start_weights(self) -> Tensor:
        """An unknown user is a mean of the known ones (users,). It favours the rarely seen, whom newcomers resemble."""
        return 1 / self.rated.pointers.diff().clamp_min(1).to(self.like)

    @cached_property
    def _cold_start_scores(self) -> Tensor:
        weights = self.cold_start_weights / self.cold_start_weights.sum()
        mean = self.rated.column_sums(weights, len(self.item_ids))
        if self.task.predicts_values:  # An item that a user has not rated has no rating of 0.
            raters = replace(self.rated, values=torch.ones_like(self.rated.values))
            mean /= raters.column_sums(weights, len(self.item_ids)).clamp_min(1e-30)
        items = torch.arange(len(mean), dtype=torch.int32, device=mean.device)
        return self.history_scores(SparseRows(self.rated.pointers.new_tensor([0, len(mean)]), items, mean))

    def predict_rows(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """``predict`` for the results of ``user_rows`` and ``item_rows``."""
        no_offsets = self.like.new_zeros(len(self.item_ids))

        def with_average_item(rows: Tensor) -> Tensor:
            scores = self.scores(rows, no_offsets)
            return torch.cat([scores, scores.mean(1, keepdim=True)], 1)

        return self.to_predictions(self.paired(with_average_item, user_rows, item_rows))

    def paired(self, scores_of: Callable[[Tensor], Tensor], user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """The score (N,) of each pair, from a function that scores all items for some users. A missing column is 0."""
        users, places, counts = user_rows.unique(return_inverse=True, return_counts=True)
        order = places.argsort()
        ends = [0, *counts.cumsum(0).tolist()]
        out = self.like.new_zeros(len(user_rows))
        for chunk in chunks(len(users), len(self.item_ids) * out.element_size(), out.device):
            scores = scores_of(users[chunk].long())
            pairs = order[ends[chunk.start] : ends[chunk.stop]]
            pairs = pairs[item_rows[pairs] < scores.shape[1]]
            out[pairs] = scores[places[pairs] - chunk.start, item_rows[pairs]]
        return out

    def audience_scores(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """Scores (B, I) of these known items for these known users, on a scale that is the same for all users."""
        return self.scores(user_rows, self.like.new_zeros(len(self.item_ids)))[:, item_rows]

    def features_of(self, side: str) -> Features | None:
        """The features of the ``"item"``s or of the ``"user"``s, with a row for each, if the model has any."""
        return None

    def as_trained(self) -> Self:
        """This model as a warm start needs it."""
        return self

    def user_profiles(self) -> Tensor | None:
        """Vectors (users, K) that must agree for two users to be similar. With None, common items are enough."""
        return None

    def item_profiles(self) -> Tensor | None:
        """Vectors (items, K) that must agree for two items to be similar. With None, a common audience is enough."""
        return None

    # Folding in

    def with_users(self, additions: Additions) -> Self:
        """This model with its fields fitted to ``additions.users``. Scores that follow from histories need nothing."""
        return self

    def with_items(self, additions: Additions) -> Self:
        """This model with its fields grown to ``additions.n_items``. Without this method, new items are left out."""
        raise NotImplementedError

    def folded(self, additions: Additions) -> Self:
        """This model with the ``additions``: first the users, and then the items."""
        model = self.with_users(additions)
        if additions.n_items > len(self.item_ids):
            model = model.with_items(additions)
        return replace(model, user_ids=additions.user_ids, item_ids=additions.item_ids, rated=additions.rated)

    def updated(self, additions: Additions) -> Self:
        """Like ``folded``, but the scores of all users may change."""
        return self.folded(additions)

    @property
    def last_time(self) -> float | None:
        """The time of the latest event that the model has seen, if it keeps times."""
        return None

    # The file and the device

    def _own_fields(self) -> dict[str, Any]:
        common = {each.name for each in fields(Scorer)}
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name not in common}

    @property
    def file_version(self) -> int:
        """The lowest version of the format that can hold this model."""
        return self.format_version

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors for the model's file, and values that JSON can hold. By default, the fields of the subclass."""
        tensors, plain = {}, {}
        for name, value in self._own_fields().items():
            if isinstance(value, Tensor):
                tensors[name] = value
            elif isinstance(value, SparseRows):
                tensors |= storage.sparse_tensors(name, value)
            else:
                plain[name] = value
        return tensors, {"fields": plain}

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        """The fields of the subclass, from what ``stored`` wrote."""
        common = {each.name for each in fields(Scorer)}
        found = dict(stored.description["fields"])
        for name in (each.name for each in fields(cls) if each.name not in common and each.name not in found):
            pointers = stored.tensors.get(f"{name}_pointers")
            found[name] = stored.tensors[name] if pointers is None else stored.sparse(name, len(pointers) - 1)
        return found

    def to(self, device: torch.device | str) -> Self:
        """This model on another device."""
        device = self.like.new_empty(0).to(device).device  # "cuda" gets its index.
        moved = {name: value.to(device) for name, value in self._own_fields().items() if hasattr(value, "to")}
        return replace(self, rated=self.rated.to(device), **moved)


def grown(rows: Tensor, count: int) -> Tensor:
    """``rows``, with zeros up to ``count`` of them."""
    return pad(rows, (0, 0) * (rows.dim() - 1) + (0, count - len(rows)))
