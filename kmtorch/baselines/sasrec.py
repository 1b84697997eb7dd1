"""SASRec, after Kang and McAuley, "Self-attentive sequential recommendation".

It is trained with a full or a sampled softmax, as in Klenitskiy and Vasilev, "Turning dross into gold loss".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding, pad

from kmtorch.baselines.self_attention import Dropout, Network
from kmtorch.core.batching import chunks
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.randomness import derived_seed, generator_for
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.learning.learner import Learner
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.learning.settings import MAX_DIM
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.scorer import Additions
from kmtorch.kolmogorov.serving.rows import liked_events
from kmtorch.kolmogorov.tasks import NEXT_ITEMS
from kmtorch.ratings.table import Events
from kmtorch.ratings.timeline import Timeline, selected
from kmtorch.solvers.sparse import SparseRows

_LENGTH_GROUPS = (4, 8, 16, 32, 64)  # A batch is worked through in groups of like length, to spare the padding.


@dataclass(frozen=True)
class SasrecSettings:
    """``blocks`` with ``heads`` of attention over the last ``length`` items, in ``dim`` dimensions.

    Attributes:
        negatives: How many random items a batch's softmax has beside each right one. With 0, it has all items.
        batch_size: The users in one step of Adam.
    """

    dim: int = 64
    blocks: int = 2
    heads: int = 2
    length: int = 50
    dropout: float = 0.5
    negatives: int = 512
    learning_rate: float = 0.003
    batch_size: int = 256

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 1, MAX_DIM)
        check_integer("blocks", self.blocks, 1, 16)
        check_integer("heads", self.heads, 1, self.dim)
        check_integer("length", self.length, 1, 4096)
        check_number("dropout", self.dropout, 0, 0.95)
        check_integer("negatives", self.negatives)
        check_number("learning_rate", self.learning_rate, 0, 1, positive=True)
        check_integer("batch_size", self.batch_size, 1)
        if self.dim % self.heads:
            raise InputError(f"dim={self.dim} must be a multiple of heads={self.heads}.")


def _sequences(events: Events, n_users: int, like: Tensor) -> SparseRows:
    """Each user's items, oldest first."""
    runs = [run.events for run in Timeline.in_runs(events, n_users)] if len(events.users) else [events]
    users = torch.from_numpy(np.concatenate([run.users for run in runs])).to(like.device)
    items = torch.from_numpy(np.concatenate([run.items for run in runs])).to(like.device)
    return SparseRows.from_entries(users, items, like.new_ones(len(items)), n_users)


def _last(sequences: SparseRows, length: int) -> Tensor:
    """The last ``length`` items of each sequence, padded in front with -1: (B, length)."""
    places = sequences.pointers[1:, None] - torch.arange(length, 0, -1, device=sequences.pointers.device)
    items = pad(sequences.columns, (0, 1))[places.clamp_min(0)]
    return items.masked_fill(places < sequences.pointers[:-1, None], -1)


@dataclass(frozen=True, eq=False, repr=False)
class SasrecModel(Recommender):
    """The ``weights`` of a ``Network`` with these ``sizes``, and each user's ``latest`` items (users, length)."""

    weights: Tensor
    latest: Tensor
    sizes: list[int]

    @cached_property
    def network(self) -> Network:
        return Network(len(self.item_ids), *self.sizes)

    def _scores_after(self, items: Tensor) -> Tensor:
        weights, states = self.network.named(self.weights), []
        for chunk in chunks(len(items), 16 * items.shape[1] * weights["items"][0].nbytes, items.device):
            states.append(self.network.states(weights, items[chunk])[:, -1])
        return torch.cat(states) @ weights["items"].T if states else self.like.new_zeros(0, len(self.item_ids))

    def history_scores(self, histories: SparseRows) -> Tensor:
        return self._scores_after(_last(histories, self.latest.shape[1]))

    def session_scores(self, items: Tensor) -> Tensor:
        return self._scores_after(items[None, -self.latest.shape[1] :])

    def scores(self, user_rows: Tensor, offsets: Tensor) -> Tensor:
        """A user with no known item gets the logarithms of the items' shares of the interactions."""
        items = self.latest[user_rows.clamp_max(len(self.user_ids) - 1)]
        is_cold = (user_rows == len(self.user_ids)) | (items[:, -1] < 0)
        popularity = ((self.item_support + 1) / (self.item_support + 1).sum()).log().to(self.like)
        return torch.where(is_cold[:, None], popularity, self._scores_after(items)) + offsets

    def with_users(self, additions: Additions) -> Self:
        events, length = additions.events(), self.latest.shape[1]
        events = selected(events, np.isin(events.users, additions.users.cpu().numpy()))
        added = _last(_sequences(events, additions.n_users, self.like), length)
        both = torch.cat([pad(self.latest, (0, 0, 0, additions.n_users - len(self.latest)), value=-1), added], 1)
        padding_first = (both >= 0).int().argsort(dim=1, stable=True)
        return replace(self, latest=both.gather(1, padding_first[:, -length:]))

    @classmethod
    def fields_from(cls, stored: storage.Stored) -> dict[str, Any]:
        fields = super().fields_from(stored)
        network, latest = Network(stored.n_items, *fields["sizes"]), fields["latest"]
        storage.require(latest.shape == (stored.n_users, network.length), "its shapes disagree")
        storage.require(latest.dtype == torch.int32 and (latest < stored.n_items).all(), "its index is broken")
        return fields | {"weights": stored.floats("weights", network.size)}


class Sasrec(Learner):
    """A round is one pass of Adam over the users. Ranks do not share the work: each does all of it."""

    model_class = SasrecModel
    task = NEXT_ITEMS
    uses_events = True
    default_epochs = 50

    settings: SasrecSettings
    start: SasrecModel | None

    @classmethod
    def sizes_of(cls, start: SasrecModel) -> dict[str, Any]:
        return dict(zip(("dim", "blocks", "heads", "length"), start.sizes, strict=True))

    def initialise(self, data: Observations, epochs: int) -> None:
        self.data, settings, like = data, self.settings, data.like
        self._sizes = [settings.dim, settings.blocks, settings.heads, settings.length]
        self._network = Network(data.n_items, *self._sizes)
        events = liked_events(data.ratings, data.scale)
        self._latest = _last(_sequences(events, data.n_users, like), settings.length + 1)
        weights = self._network.first_weights(generator_for(self.seed), like)
        if self.start is not None:
            self._take_over(self.start, self._network.named(weights))
        self.state = {"weights": weights, "exp_avg": torch.zeros_like(weights), "exp_avg_sq": torch.zeros_like(weights)}
        self.state |= {"step": like.new_zeros((), dtype=torch.float32), "loss": torch.zeros_like(like)}

    def _take_over(self, start: SasrecModel, ours: dict[str, Tensor]) -> None:
        theirs = start.network.named(start.weights.to(self.data.like))
        rows = start.item_rows(self.data.ratings.item_ids).to(self.data.like.device)
        known = rows < len(start.item_ids)
        ours["items"][known] = theirs.pop("items")[rows[known]]
        for name, part in theirs.items():
            ours[name].copy_(part)

    def step(self, index: int) -> None:
        state, device = self.state, self.data.like.device
        generator = torch.Generator(device).manual_seed(derived_seed(self.seed, index))
        weights = state["weights"].detach().requires_grad_()  # The same memory, as a leaf.
        adam = torch.optim.Adam([weights], self.settings.learning_rate, betas=(0.9, 0.98), fused=True)
        adam.state[weights] = {name: state[name] for name in ("step", "exp_avg", "exp_avg_sq")}
        sequences = self._latest[self._latest[:, -2] >= 0]
        order = torch.randperm(len(sequences), generator=generator, device=device)
        losses = [torch.zeros_like(state["loss"])]
        with self.timed("network"), torch.enable_grad():
            for batch in sequences[order].split(self.settings.batch_size) if len(order) else ():
                loss = self._loss(self._network.named(weights), batch.long(), generator)
                (weights.grad,) = torch.autograd.grad(loss, weights)
                adam.step()
                losses.append(loss.detach())
        state["loss"] = torch.stack(losses).sum() / max(len(losses) - 1, 1)

    def _loss(self, weights: dict[str, Tensor], batch: Tensor, generator: torch.Generator) -> Tensor:
        """The mean cross-entropy of each item of the ``batch`` (B, length + 1), given the items before it."""
        dropout, lengths = Dropout(self.settings.dropout, generator), (batch >= 0).sum(1) - 1
        groups = torch.bucketize(lengths, lengths.new_tensor(_LENGTH_GROUPS))
        found, wanted = [], []
        for group in groups.unique().tolist():
            rows = batch[groups == group, -int(lengths[groups == group].max()) - 1 :]
            is_real = rows[:, :-1] >= 0
            found.append(self._network.states(weights, rows[:, :-1], dropout)[is_real])
            wanted.append(rows[:, 1:][is_real])
        states, targets, table = torch.cat(found), torch.cat(wanted), weights["items"]
        if not 0 < self.settings.negatives < len(table):
            return cross_entropy(states @ table.T, targets)
        negatives = torch.randint(len(table), (self.settings.negatives,), generator=generator, device=table.device)
        right = (states * embedding(targets, table)).sum(1)
        return (torch.logaddexp(right, (states @ embedding(negatives, table).T).logsumexp(1)) - right).mean()

    def figures(self) -> dict[str, float]:
        return {"objective": float(self.state["loss"])}

    def finish(self) -> SasrecModel:
        weights = self.state["weights"].clone()
        if not bool(weights.isfinite().all()):
            raise InputError("training diverged. Lower learning_rate.")
        return SasrecModel(**self.common_fields(), weights=weights, latest=self._latest[:, 1:], sizes=self._sizes)
