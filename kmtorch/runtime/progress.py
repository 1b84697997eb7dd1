"""One progress bar for a whole run."""

from typing import Any

from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class RunBar(ProgressBar):
    """Shows the work done and the time left, on standard error.

    The module's ``progress()`` gives the units done, their total and a note.
    """

    def __init__(self, title: str) -> None:
        super().__init__()
        columns = (
            TextColumn(title),
            BarColumn(20),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        self._bar = Progress(
            *columns,
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            refresh_per_second=2,
            speed_estimate_period=600,
        )

    def disable(self) -> None:
        self._bar.disable = True

    def enable(self) -> None:
        self._bar.disable = False

    def _start(self, trainer: Any, module: Any) -> None:
        done, total, _ = module.progress()
        self._task = self._bar.add_task("", total=total, completed=done)
        self._bar.start()

    def _update(self, trainer: Any, module: Any, *_: Any) -> None:
        done, total, note = module.progress()
        self._bar.update(self._task, completed=done, total=total, description=note)

    def _stop(self, *_: Any) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    on_train_start = on_predict_start = _start  # type: ignore[assignment]
    on_train_epoch_end = on_predict_batch_end = _update  # type: ignore[assignment]
    on_train_end = on_predict_end = on_exception = _stop  # type: ignore[assignment]
