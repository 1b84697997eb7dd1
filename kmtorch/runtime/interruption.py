"""Turning Ctrl-C and SIGTERM into a request to stop at the next safe point."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback

from kmtorch.core.errors import Interrupted
from kmtorch.runtime import requeue
from kmtorch.runtime.trainer import Saver, ranks_of

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Stop(BaseException):
    """Passes through Lightning, which would answer a KeyboardInterrupt by exiting."""


class Interruption(Callback):
    """Holds back the first signal while a loop runs. Outside the loop, or at a second Ctrl-C, it stops at once.

    Slurm's request to requeue always waits until some work has been done, so that the job cannot circle for ever.
    """

    def __init__(self) -> None:
        self._received = self.agreed = 0
        self._holding = False
        self._has_worked = False

    def _note(self, number: int, frame: Any) -> None:
        if not self._holding or self._received == number == signal.SIGINT:
            raise _Stop(number, False)
        self._received = number

    def _listen(self) -> dict[int, Any]:
        """Take the signals, and return the handlers that had them."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in _SIGNALS}

    def _hold(self, *_: Any) -> None:
        self._holding = True
        self._listen()  # Lightning has put a handler of its own in between.

    def _release(self, *_: Any) -> None:
        self._holding = False

    on_train_start = on_predict_start = _hold  # type: ignore[assignment]
    on_predict_end = _release  # type: ignore[assignment]

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):
            raise _Stop(getattr(exception, "signal", signal.SIGINT), False)

    def requested(self, trainer: lightning.Trainer) -> bool:
        """Whether any rank has had a signal. All ranks must ask together, before each piece of work."""
        to_requeue = self._has_worked and requeue.asked.is_set()
        ours = self._received or (to_requeue and requeue.SIGNAL) or 0
        self._has_worked = True
        # A lone rank must not wait for its GPU to learn what it knows already.
        device = trainer.strategy.root_device if trainer.world_size > 1 else "cpu"
        flags = torch.tensor([ours], device=device)
        self.agreed = int(ranks_of(trainer).all_gather(flags, trainer.world_size).max())
        return self.agreed > 0

    def _between_rounds(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not self.requested(trainer):
            return
        saver = trainer.checkpoint_callback
        if isinstance(saver, Saver) and not saver.current:
            saver.wanted = True
        else:
            raise _Stop(self.agreed, saver is not None and trainer.current_epoch > 0)

    def _after_rounds(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._release()
        self._between_rounds(trainer)

    on_train_epoch_start, on_train_end = _between_rounds, _after_rounds  # type: ignore[assignment]

    @contextmanager
    def reported(self, saved: bool) -> Iterator[None]:
        """Raise ``Interrupted`` if the work inside was stopped. ``saved`` is for a loop that ended by itself."""
        handlers = self._listen()
        try:
            with requeue.listening():
                yield
        except _Stop as stop:
            self.agreed, saved = stop.args
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.agreed == requeue.SIGNAL and saved:
            requeue.requeue()
        if self.agreed:
            raise Interrupted(self.agreed, saved)
