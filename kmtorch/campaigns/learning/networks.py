"""Training a user's torch module under Lightning, on a campaign's training draws."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.nn import Module

from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.splits import Split, Training
from kmtorch.core.errors import InputError
from kmtorch.runtime.trainer import build_trainer, tensorboard

_VALIDATION = 0.1


@dataclass
class Cases:
    """The training draws at these ``places``, in batches. Those that are ``shuffled`` differ in each epoch."""

    split: Split
    places: Tensor
    seed: int
    dtype: torch.dtype
    batch_size: int
    shuffled: bool
    epoch: int = 0

    def __len__(self) -> int:
        return math.ceil(len(self.places) / self.batch_size)

    def __iter__(self) -> Iterator[Any]:
        places = (
            self.places[torch.randperm(len(self.places), device=self.places.device)] if self.shuffled else self.places
        )
        epoch = self.epoch
        self.epoch += self.shuffled
        for batch in places.tensor_split(len(self)):
            with torch.no_grad():
                case = self.split.trained_on.draw(self.split.streams(self.seed, batch, self.dtype, epoch))
            yield case


class Supervised(lightning.LightningModule):
    """Lowers the scenario's loss by Adam, and keeps the weights of the best epoch."""

    def __init__(self, method: Method, network: Module, scenario: Scenario, training: Training) -> None:
        super().__init__()
        self.network = network
        self.best: dict[str, Any] | None = None
        self._method = method
        self._scenario = scenario
        self._training = training
        self._least = math.inf

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.network.parameters(), self._training.learning_rate)
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self._training.epochs)]

    def _loss(self, case: Any, name: str) -> Tensor:
        losses = self._scenario.loss(case, self._scenario.run(case, self._method))
        self.log(f"loss/{name}", losses.mean(), on_step=False, on_epoch=True, batch_size=len(losses))
        return losses.mean()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._loss(batch, "training")
        if not loss.requires_grad:
            raise InputError("the module's output has no gradient. Compute it in torch, or give it a method fit(case).")
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._loss(batch, "validation")

    def on_validation_end(self) -> None:
        if (loss := float(self.trainer.callback_metrics["loss/validation"])) < self._least:
            self._least, self.best = loss, copy.deepcopy(self.network.state_dict())


def train_network(
    method: Method, split: Split, training: Training, seed: int, like: Tensor, folder: Path | None
) -> None:
    """Train the method's module in place, on the device of ``like``. Its curves go to the ``folder``."""
    network = method.target
    assert isinstance(network, Module)
    has_own_step = isinstance(network, lightning.LightningModule) and is_overridden("training_step", network)
    module: Any = network if has_own_step else Supervised(method, network, split.trained_on, training)
    places = torch.randperm(split.count, device=like.device)
    held = int(_VALIDATION * split.count) if is_overridden("validation_step", module) else 0
    for_training, for_validation = [
        Cases(split, own, seed, like.dtype, training.batch_size, shuffled) if len(own) else None
        for own, shuffled in ((places[held:], True), (places[:held], False))
    ]
    options = {
        "accelerator": like.device.type,
        "devices": [like.device.index or 0] if like.is_cuda else 1,
        "plugins": [LightningEnvironment()],
        "max_epochs": training.epochs,
        "logger": False if folder is None else tensorboard(folder),
        "enable_progress_bar": False,
    }
    network.train()
    with torch.enable_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no `val_dataloader`|.*but have no logger|.*infer the `batch_size`")
        build_trainer(options, [], None).fit(module, for_training, for_validation)
    if not has_own_step and module.best is not None:
        network.load_state_dict(module.best)
    network.to(like.device)
