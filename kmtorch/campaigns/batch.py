"""Running every method on one batch of trials."""

import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.trials import FAILED, SECONDS, MetricColumns, Trials, joined
from kmtorch.core.errors import InputError, naming
from kmtorch.core.memory import out_of_memory
from kmtorch.core.streams import Streams


class BatchRunner:
    """A method that raises is tried again on halves of the batch, so that only the trials at fault fail."""

    def __init__(self, plan: Plan, device: torch.device, dtype: torch.dtype) -> None:
        self.plan, self.device, self.dtype = plan, device, dtype
        self._binary: set[str] = set()

    def run(self, point: int, ids: range, into: Trials) -> None:
        scenario = self.plan.scenarios[point]
        try:
            case = self._draw(scenario, ids)
        except (RuntimeError, MemoryError) as error:
            if len(ids) == 1 or not out_of_memory(error):
                raise
            case = None
        for label, method in self.plan.methods.items():
            errors: list[str] = []
            with naming(f"method {label}"):
                into.add(point, label, self._attempt(scenario, method, ids, case, errors))
            if errors:
                into.errors.setdefault(label, errors[0])
        into.binary |= self._binary

    def _draw(self, scenario: Scenario, ids: range) -> Any:
        return scenario.draw(Streams(self.plan.seed, torch.arange(ids.start, ids.stop, device=self.device), self.dtype))

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def _attempt(self, scenario: Scenario, method: Method, ids: range, case: Any, errors: list[str]) -> MetricColumns:
        began = self._clock()
        try:
            case = self._draw(scenario, ids) if case is None else case
            began = self._clock()
            output = scenario.run(case, method)
            seconds = self._clock() - began
            scores = {name: torch.as_tensor(values) for name, values in scenario.score(case, output).items()}
            columns = _columns(scores, len(ids))
            self._binary.update(name for name, values in scores.items() if values.dtype == torch.bool)
        except InputError:
            raise
        except Exception as error:
            columns, seconds, reason = {}, self._clock() - began, _described(error)
        else:
            reason = "a metric is not finite"
        if not columns and len(ids) > 1:
            halves = ids[: len(ids) // 2], ids[len(ids) // 2 :]
            return joined([self._attempt(scenario, method, half, None, errors) for half in halves])
        failed = ~np.isfinite(list(columns.values())).all(0) if columns else np.ones(1, bool)
        errors += [f"trial {ids[int(failed.argmax())]}: {reason[:300]}"] * bool(failed.any())
        metrics = {name: np.where(failed, np.nan, column) for name, column in columns.items()}
        return {**metrics, SECONDS: np.full(len(ids), seconds / len(ids)), FAILED: failed.astype(float)}


def _described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}, line {place.lineno}: {error}"


def _columns(scores: dict[str, Any], count: int) -> MetricColumns:
    """One column for a metric (B,), and ``name[1]``, ``name[2]``, ... for a series (B, T)."""
    columns: MetricColumns = {}
    for name, values in scores.items():
        array = values.detach().double().cpu().numpy()
        if array.ndim not in (1, 2) or len(array) != count:
            raise InputError(f"the metric {name} has shape {array.shape}, not one row for each of {count} trials.")
        columns |= {name: array} if array.ndim == 1 else {f"{name}[{k}]": part for k, part in enumerate(array.T, 1)}
    if not columns:
        raise InputError("the scenario returned no metric.")
    return columns
