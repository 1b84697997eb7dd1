"""The LightningModule: an epoch is one round of a learner."""

from functools import cached_property
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.heap import release
from kmtorch.kernels.self_check import agree
from kmtorch.kolmogorov.learning.learner import Progress
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.evaluation import likes_in, relevant_in
from kmtorch.kolmogorov.serving.rows import seen_in_training
from kmtorch.kolmogorov.tasks import LIST_LENGTH, NDCG, TASKS
from kmtorch.ratings.timeline import events_digest
from kmtorch.solvers.candidates import CANDIDATES
from kmtorch.training.data import HeldOut, RatingsData
from kmtorch.training.recipe import Recipe

CHECKPOINT_VERSION = 2  # Version 1 knows its data by a fingerprint that only the whole set, in its order, can give.
HEADLINES = tuple(task.headline for task in TASKS.values())  # How the names of the figures on the progress bar end.

_RANKED_USERS = 2000  # Lists are validated after each round on at most this many users.
_HISTOGRAM_EVERY = 10
_HISTOGRAM_ROWS = 2000


class RatingModule(lightning.LightningModule):
    """Trains any recipe. With ``measure`` off, the objective and the training error are not computed.

    ``earlier`` is the progress of the same recipe on a part of the ratings, from which a learner may go on.
    ``stop_after`` ends the run early, without changing the schedule of its rounds. ``prefix`` goes before the
    names of the figures that are logged.
    """

    def __init__(
        self,
        recipe: Recipe,
        epochs: int | None = None,
        measure: bool = True,
        earlier: Progress | None = None,
        stop_after: int | None = None,
        prefix: str = "",
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.recipe, self.learner, self.measure = recipe, recipe.learner(), measure
        self.epochs = epochs or (earlier and self.learner.further_epochs) or self.learner.default_epochs
        self._epochs_are_given = epochs is not None
        self._earlier = earlier
        self._stop_after = stop_after
        self._prefix = prefix
        self.history: list[dict[str, float]] = []
        self._restored: dict[str, Tensor] = {}
        self._stopped = False
        self._repeats: Tensor | None = None  # Which held-out pairs are in the training set too.

    @property
    def last_epoch(self) -> int:
        """How many rounds are run."""
        return min(self._stop_after or self.epochs, self.epochs)

    @property
    def data(self) -> RatingsData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def _described(self, digest: str) -> str:
        """The strengths of interactions depend on whether the values are counts or ratings."""
        if self.learner.uses_events:
            return f"{digest} {self.data.train.feedback} {events_digest(self.data.train)}"
        return digest if self.learner.task.predicts_values else f"{digest} {self.data.train.feedback}"

    @cached_property
    def _digest(self) -> str:
        return self._described(self.data.train.digest())

    def progress(self) -> tuple[int, int | None, str]:
        """The rounds done, their total, and the latest errors."""
        errors = sorted(item for entry in self.history[-1:] for item in entry.items() if item[0].endswith(HEADLINES))
        return len(self.history), self.trainer.max_epochs, "  ".join(f"{name} {value:.4f}" for name, value in errors)

    def configure_optimizers(self) -> None:
        """The learner solves its blocks itself."""

    def on_fit_start(self) -> None:
        agree(CANDIDATES, self.device, self.data.observations.ranks)
        self.learner.initialise(self.data.observations, self.epochs)
        if self._earlier is not None and not self._restored:
            self.learner.go_on_from(self._earlier)
        self._check_precision()
        self.learner.state |= {name: tensor.to(self.device) for name, tensor in self._restored.items()}
        self.trainer.should_stop = self._stopped
        release(self.data.train.total)

    def _check_precision(self) -> None:
        fresh = self.learner.state
        for name, tensor in self._restored.items():
            if name in fresh and tensor.is_floating_point() and tensor.dtype != fresh[name].dtype:
                precision = f"{8 * tensor.element_size()}-true"
                raise InputError(f"the checkpoint was trained in another precision. Set trainer.precision={precision}.")

    def training_step(self, batch: Observations, batch_idx: int) -> None:
        self.learner.seconds.clear()
        before = batch.ranks.exchanged
        self.learner.step(self.current_epoch)
        self.optimizers().step()  # type: ignore[union-attr]  # Does nothing but count the step, as checkpoints need.
        self.history.append({f"seconds/{block}": seconds for block, seconds in self.learner.seconds.items()})
        if batch.ranks.size > 1:
            self.history[-1]["bytes_exchanged"] = float(batch.ranks.exchanged - before)
        if self.measure:
            self._watch(batch)

    def _watch(self, batch: Observations) -> None:
        self._record(self.learner.figures() | self.history[-1])
        self._log_histograms()

    def validation_step(self, batch: HeldOut, batch_idx: int) -> None:
        errors = self.learner.task.errors(lambda: self.learner.predict_rows(batch.users, batch.items), batch.values)
        figures = errors or self._list_figures(batch)
        self._record({f"val_{name}": value for name, value in figures.items()})

    def _list_figures(self, held_out: HeldOut) -> dict[str, float]:
        """Over the users who were trained on and like a held-out item that is new to them. Without any, it is 0."""
        assert self.data.validation is not None
        model = self.learner.snapshot()
        liked = likes_in(model, self.data.validation, None)
        wanted = liked & (held_out.users < len(model.user_ids))
        if self._repeats is None:
            self._repeats = seen_in_training(model, held_out.users, held_out.items)
        wanted &= ~self._repeats
        if not bool(wanted.any()):
            return {NDCG: 0.0}
        return relevant_in(model, self.data.validation, wanted, _RANKED_USERS).scores(model, LIST_LENGTH)

    def _record(self, values: dict[str, float]) -> None:
        """Tell the loggers and the callbacks. The figures need no reducing, and ``self.log`` takes 1 ms for each."""
        if self.history:
            self.history[-1] |= values
        tensors = {name: torch.tensor(value, device="cpu") for name, value in values.items()}
        self.trainer.callback_metrics.update(tensors)
        self.trainer.logged_metrics.update(tensors)
        self.trainer.progress_bar_metrics.update({name: values[name] for name in values if name.endswith(HEADLINES)})
        for logger in self.loggers:
            logger.log_metrics({self._prefix + name: value for name, value in values.items()}, self.current_epoch)

    def _log_histograms(self) -> None:
        due = self.current_epoch % _HISTOGRAM_EVERY == 0 or self.current_epoch + 1 == self.epochs
        if due and not self._prefix and self.trainer.is_global_zero and isinstance(self.logger, TensorBoardLogger):
            for name, rows in self.learner.histograms().items():
                self.logger.experiment.add_histogram(
                    name, rows[:: 1 + len(rows) // _HISTOGRAM_ROWS], self.current_epoch
                )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["kmtorch"] = {
            "version": CHECKPOINT_VERSION,
            "recipe": self.recipe.describe(),
            "data": self._digest,
            "state": self.learner.state,
            "history": self.history,
            "epochs": self.epochs,
            "stopped": self.trainer.should_stop,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["kmtorch"]
        if saved["version"] not in (1, CHECKPOINT_VERSION):
            raise InputError(f"the checkpoint has format version {saved['version']}; upgrade kmtorch to resume it.")
        ours = self._described(self.data.train.fingerprint()) if saved["version"] == 1 else self._digest
        if saved["data"] != ours:
            raise InputError("the checkpoint was trained on other ratings, or on another split of them.")
        if not self.recipe.continues(saved["recipe"]):
            raise InputError(f"the checkpoint was trained with other settings: {saved['recipe']}.")
        former = self.learner.former_epochs
        if former and not self._epochs_are_given and saved.get("epochs", former) == former:
            self.epochs = former
            self.trainer.fit_loop.max_epochs = self.last_epoch
        if len(saved["history"]) > self.epochs:
            raise InputError(f"the checkpoint is at round {len(saved['history'])}, past the {self.epochs} asked for.")
        self._restored, self.history, self._stopped = saved["state"], saved["history"], saved["stopped"]

    def so_far(self) -> Progress:
        """What a run on more ratings can go on from."""
        train = self.data.train
        return Progress(self.learner.state, len(self.history), train.user_ids, train.item_ids)

    @torch.no_grad()
    def export(self) -> Recommender:
        """The trained model, on the CPU, with its recipe and each round's figures in ``info``."""
        if not self.history:
            raise InputError("the trainer's settings allowed no round of training.")
        model = self.learner.finish().to("cpu")
        model.info.update(self.recipe.describe(), epochs=len(self.history), history=self.history)
        if self.data.train.text_ids:
            model.info["text_ids"] = list(self.data.train.text_ids)
        return model
