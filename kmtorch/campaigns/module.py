"""The LightningModule of a campaign. In a step, each rank runs one batch of one point."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import lightning
import numpy as np
import torch

from kmtorch.campaigns.batch import BatchRunner
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.results import Results, interval
from kmtorch.campaigns.trials import Trials
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.trainer import ranks_of

_FIRST_LOOK = 64
_SAVE_EVERY = 1.0  # Seconds, or longer if saving would take over a fiftieth of the time.


class Schedule:
    """The steps still to do, each decided only when the one before it is done. Points take turns."""

    def __init__(self, module: "CampaignModule") -> None:
        self.module = module

    def __len__(self) -> int:
        """An upper bound. Given a length, Lightning fetches no step ahead."""
        return len(self.module.plan.points) * self.module.plan.trials

    def __iter__(self) -> Iterator[tuple[int, range]]:
        module, width = self.module, self.module.plan.batch_size * self.module.trainer.world_size
        while unfinished := [k for k in range(len(module.plan.points)) if module.goal(k) > module.trials.done[k]]:
            for point in unfinished:
                if module.interruption.requested(module.trainer):
                    return
                yield point, range(module.trials.done[point], module.goal(point))[:width]


class CampaignModule(lightning.LightningModule):
    """Adds to ``trials`` until the plan is met, and keeps them in ``file``. Every rank holds all the results."""

    def __init__(self, plan: Plan, trials: Trials, file: Path | None, interruption: Interruption) -> None:
        super().__init__()
        self.plan, self.trials, self.file, self.interruption = plan, trials, file, interruption
        self._next_save, self._looks = 0.0, dict.fromkeys(range(len(plan.points)), _FIRST_LOOK)
        self._logged = dict(trials.done)
        self._settled: set[int] = set()

    def goal(self, point: int) -> int:
        """The trials to reach before the next look at the intervals. Looks come at fixed counts of trials."""
        if self.plan.target_width is None:
            return self.plan.trials
        while point not in self._settled and self._looks[point] <= self.trials.done[point]:
            if self._narrow_enough(point, self._looks[point]):
                self._settled.add(point)
            else:
                self._looks[point] += self._looks[point] // 2
        return min(self._looks[point], self.plan.trials)

    def _narrow_enough(self, point: int, count: int) -> bool:
        blocks = [Results(self.trials).values(point, label) for label in self.plan.methods]
        names = list(dict.fromkeys(name.split("[")[0] for block in blocks for name in block))
        wanted = self.plan.target_metric or next(iter([*self.plan.scenario.metrics, *names]), None)
        columns = [c[:count] for block in blocks for name, c in block.items() if name.split("[")[0] == wanted]
        bounds = [
            interval(column[~np.isnan(column)], self.plan.confidence, wanted in self.trials.binary)
            for column in columns
        ]
        return all(high - low <= (self.plan.target_width or 0) for _, low, high in bounds)

    def progress(self) -> tuple[int, int, str]:
        totals = [self._looks[k] if k in self._settled else self.plan.trials for k in self._looks]
        return sum(min(self.trials.done[k], total) for k, total in enumerate(totals)), sum(totals), "trials"

    def predict_dataloader(self) -> Schedule:
        return Schedule(self)

    def transfer_batch_to_device(self, batch: object, device: torch.device, dataloader_idx: int) -> object:
        return batch

    def predict_step(self, batch: tuple[int, range], batch_idx: int) -> None:
        (point, ids), ranks, new = batch, ranks_of(self.trainer), Trials(self.trials.identity)
        dtype = torch.float64 if self.trainer.precision == "64-true" else torch.float32
        if own := ids[ranks.share(len(ids))]:
            BatchRunner(self.plan, self.device, dtype).run(point, own, new)
        if ranks.size == 1:
            self.trials.extend(new)
        else:
            for part in ranks.gathered(torch.frombuffer(bytearray(new.to_bytes()), dtype=torch.uint8).to(self.device)):
                self.trials.extend(Trials.from_bytes(part.cpu().numpy().tobytes()))
        if time.monotonic() >= self._next_save:
            self._publish()

    def on_predict_end(self) -> None:
        self._publish()
        if self.plan.target_width is not None and not self.interruption.agreed and self.trainer.is_global_zero:
            wide = [k for k in self._looks if not self._narrow_enough(k, self.trials.done[k])]
            if wide:
                warnings.warn(
                    f"{len(wide)} point(s) miss the target width after {self.plan.trials} trials. Add more.",
                    stacklevel=1,
                )

    def _publish(self) -> None:
        """Save the trials, and send the running means to TensorBoard."""
        began, results = time.monotonic(), Results(self.trials)
        if self.file is None or not self.trainer.is_global_zero:
            return
        self.trials.save(self.file)
        for k, point in enumerate(self.plan.points):
            if self.logger is not None and self._logged.get(k, 0) != self.trials.done[k]:
                place, self._logged[k] = (
                    "".join(f" {name}={value}" for name, value in point.items()),
                    self.trials.done[k],
                )
                means = {
                    f"{name}/{label}{place}": float(np.nanmean(column))
                    for label in self.plan.methods
                    for name, column in results.values(k, label).items()
                    if not np.isnan(column).all()
                }
                self.logger.log_metrics(means, self.trials.done[k])
        self._next_save = time.monotonic() + max(_SAVE_EVERY, 50 * (time.monotonic() - began))
