"""The LightningModule of a campaign. In a step, each rank runs one batch of one point."""

import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import torch

from kmtorch.campaigns.batch import BatchRunner
from kmtorch.campaigns.goals import Goals, check_target_metric
from kmtorch.campaigns.learning.learners import Learners
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.provenance import update_groups
from kmtorch.campaigns.results import Results
from kmtorch.campaigns.scenario import Method
from kmtorch.campaigns.trials import Trials
from kmtorch.core.errors import InputError
from kmtorch.core.ranks import Ranks
from kmtorch.kernels.self_check import agree
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.trainer import dtype_of, ranks_of
from kmtorch.solvers.candidates import CANDIDATES

# The pause between two saves is at least so many seconds, and at least so many times as long as a save takes.
# Round numbers, and not tuned.
_SAVE_EVERY = 1.0
_PAUSE_PER_SAVE = 50
_REPEATED = 8  # The trials by which a learner is known again.


class Step(NamedTuple):
    """The trials from ``start`` to before ``stop`` of one ``point``, for all ranks together.

    Lightning's double-precision plugin rebuilds every sequence in a batch, and cannot rebuild a ``range``.
    """

    point: int
    start: int
    stop: int


class Schedule:
    """The steps still to do, each decided only when the one before it is done.

    Points take turns, unless a method learns: it then holds what it has learned for one point at a time.
    """

    def __init__(self, module: "CampaignModule") -> None:
        self.module = module

    def __len__(self) -> int:
        """An upper bound. Given a length, Lightning fetches no step ahead."""
        return len(self.module.plan.points) * self.module.plan.trials

    def __iter__(self) -> Iterator[Step]:
        module = self.module
        width = module.plan.batch_size * module.trainer.world_size
        while unfinished := module.goals.unfinished():
            for point in unfinished[:1] if module.learners.learning else unfinished:
                if module.interruption.requested(module.trainer):
                    return
                start = module.trials.done[point]
                yield Step(point, start, min(start + width, module.goal(point)))


class CampaignModule(lightning.LightningModule):
    """Adds to ``trials`` until the plan is met, and keeps them in ``file``. Every rank holds all the results."""

    def __init__(
        self,
        plan: Plan,
        trials: Trials,
        file: Path | None,
        interruption: Interruption,
        learners: Learners | None = None,
    ) -> None:
        super().__init__()
        self.plan = plan
        self.trials = trials
        self.file = file
        self.interruption = interruption
        self.learners = learners or Learners(plan, None if file is None else file.parent)
        self._ready: dict[int, Mapping[str, Method]] = {}
        self.goals = Goals(plan, trials)
        self._next_save = 0.0
        self._logged = trials.done.copy()

    def goal(self, point: int) -> int:
        """The trials to reach at a point before the next look at its intervals."""
        return self.goals.goal(point)

    def progress(self) -> tuple[int, int, str]:
        """For the progress bar: the trials done, the most that there will be, and their unit."""
        totals = [self.goals.at_most(point) for point in range(len(self.plan.points))]
        done = sum(min(self.trials.done[point], total) for point, total in enumerate(totals))
        return done, sum(totals), "trials"

    def predict_dataloader(self) -> Schedule:
        return Schedule(self)

    def transfer_batch_to_device(self, batch: Step, device: torch.device, dataloader_idx: int) -> Step:
        return batch

    def on_predict_start(self) -> None:
        agree(CANDIDATES, self.device, ranks_of(self.trainer))

    def predict_step(self, batch: Step, batch_idx: int) -> None:
        ranks = ranks_of(self.trainer)
        ids = range(batch.start, batch.stop)
        own_ids = ids[ranks.share(len(ids))]
        own = Trials(self.trials.identity)
        methods = self._methods(batch.point, ranks)
        if own_ids:
            BatchRunner(self.plan, self.device, dtype_of(self.trainer), methods).run(batch.point, own_ids, own)
        for part in self._gathered(own, ranks):
            self.trials.extend(part)
        if self.learners.learning and batch.point == batch.start == 0:  # The dry run leaves learners out.
            check_target_metric(self.plan, self.trials)
        update_groups(self.plan, self.trials, batch.point)
        if time.monotonic() >= self._next_save:
            self._publish()

    def _methods(self, point: int, ranks: Ranks) -> Mapping[str, Method]:
        if point not in self._ready:
            like = torch.zeros(0, dtype=dtype_of(self.trainer), device=self.device)
            self._ready = {point: self.learners.ready(point, self.trials.done[point] > 0, like, ranks)}
            if self.trials.done[point]:
                self._check_refitted(point)
        return self._ready[point]

    def _check_refitted(self, point: int) -> None:
        """A learner that was fitted or read again must repeat its first trials, or the means would mix two fits."""
        methods = {label: self._ready[point][label] for label in self.learners.with_own_fit()}
        count = min(self.trials.done[point], _REPEATED)
        again = Trials(self.trials.identity)
        if methods:
            BatchRunner(self.plan, self.device, dtype_of(self.trainer), methods).run(point, range(count), again)
        for label in methods:
            before = Results(self.trials).values(point, label)
            for name, values in Results(again).values(point, label).items():
                if name in before and not np.allclose(values, before[name][:count], 1e-3, 1e-6, equal_nan=True):
                    raise InputError(
                        f"read or fitted again, the method {label} gives other results on the trials so far, so the "
                        "campaign cannot be resumed. Make its fit repeatable, or make it a torch.nn.Module that keeps "
                        "all that it learns in parameters and buffers, which are stored."
                    )

    def on_predict_end(self) -> None:
        self._publish()
        if self.interruption.agreed or not self.trainer.is_global_zero:
            return
        if missed := self.goals.missed():
            message = f"{len(missed)} point(s) miss the target width after {self.plan.trials} trials. Add more."
            warnings.warn(message, stacklevel=1)

    def _gathered(self, own: Trials, ranks: Ranks) -> list[Trials]:
        """Every rank's trials of this step, in the order of their ids."""
        if ranks.size == 1:
            return [own]
        content = torch.frombuffer(bytearray(own.to_bytes()), dtype=torch.uint8).to(self.device)
        return [Trials.from_bytes(part.cpu().numpy().tobytes()) for part in ranks.all_gather_list(content)]

    def _publish(self) -> None:
        """Save the trials, and send the running means to TensorBoard."""
        if self.file is None or not self.trainer.is_global_zero:
            return
        began = time.monotonic()
        self.trials.save(self.file)
        for point, done in self.trials.done.items():
            if self.logger is not None and done != self._logged[point]:
                self.logger.log_metrics(self._means(point), done)
                self._logged[point] = done
        ended = time.monotonic()
        self._next_save = ended + max(_SAVE_EVERY, _PAUSE_PER_SAVE * (ended - began))

    def _means(self, point: int) -> dict[str, float]:
        """The means so far, under tags such as ``rate/auto snr_db=0``."""
        results = Results(self.trials)
        place = "".join(f" {name}={value}" for name, value in self.plan.points[point].items())
        means = {}
        for label in self.plan.methods:
            for name, column in results.values(point, label).items():
                if not np.isnan(column).all():
                    means[f"{name}/{label}{place}"] = float(np.nanmean(column))
        return means
