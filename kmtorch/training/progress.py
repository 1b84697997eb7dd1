"""One progress bar for a whole run, since an epoch is a single step."""

from typing import Any

import lightning
from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class RoundsBar(ProgressBar):
    """Shows the rounds done, the time left and the errors, on standard error."""

    def __init__(self, title: str) -> None:
        super().__init__()
        columns = (
            TextColumn(title),
            BarColumn(20),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        self._bar = Progress(
            *columns, TextColumn("{task.description}"), console=Console(stderr=True), refresh_per_second=4
        )

    def disable(self) -> None:
        self._bar.disable = True

    def enable(self) -> None:
        self._bar.disable = False

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._task = self._bar.add_task("", total=trainer.max_epochs, completed=trainer.current_epoch)
        self._bar.start()

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        figures = "  ".join(f"{name} {value:.4f}" for name, value in sorted(trainer.progress_bar_metrics.items()))
        self._bar.update(self._task, completed=trainer.current_epoch + 1, description=figures)

    def on_train_end(self, *_: Any) -> None:
        self._bar.stop()

    def on_exception(self, *_: Any) -> None:
        self._bar.stop()
