"""The DataModule: all training ratings are one batch, and so are the held-out ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor

from kmtorch.core.heap import release
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.scales import RatingScale
from kmtorch.ratings.ids import IdIndex
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.trainer import dtype_of, ranks_of


@dataclass
class HeldOut:
    """Ratings with their rows among the training ids. An unknown id has the row after the last."""

    users: Tensor
    items: Tensor
    values: Tensor


class Batches:
    """A loader of ready batches. Lightning would take a plain list for a list of loaders."""

    def __init__(self, *batches: Any) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches)

    def __len__(self) -> int:
        return len(self._batches)


class RatingsData(lightning.LightningDataModule):
    """Puts the ratings on the trainer's device once, in its precision."""

    observations: Observations

    def __init__(
        self,
        train: Ratings,
        validation: Ratings | None = None,
        anchor: str = "lowest",
        *,
        scale: RatingScale | None = None,
    ) -> None:
        super().__init__()
        self.train, self.validation = train, validation
        self.scale = scale or RatingScale.of(train, anchor)
        self.held_out: list[HeldOut] = []

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        dtype = dtype_of(self.trainer)
        release(self.train.total)
        self.observations = Observations(self.train, self.scale, device, dtype, ranks_of(self.trainer))
        if (held := self.validation) is not None:
            users = IdIndex(self.train.user_ids).rows(held.user_ids, self.train.n_users)[held.users]
            items = IdIndex(self.train.item_ids).rows(held.item_ids, self.train.n_items)[held.items]
            self.held_out = [HeldOut(*(torch.from_numpy(column).to(device) for column in (users, items, held.values)))]

    def train_dataloader(self) -> Batches:
        return Batches(self.observations)

    def val_dataloader(self) -> Batches:
        return Batches(*self.held_out)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch
