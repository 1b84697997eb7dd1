"""Running every method on one batch of trials."""

import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.campaigns.learning.weights import evaluating, modules_of
from kmtorch.campaigns.one_trial import running
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.trials import FAILED, SECONDS, MetricColumns, Trials, joined
from kmtorch.core.errors import InputError, naming
from kmtorch.core.memory import out_of_memory
from kmtorch.core.streams import Streams

_MAX_REASON = 300  # The characters to keep of an error's message.


@dataclass(frozen=True)
class _Outcome:
    """What one method did on some trials.

    Attributes:
        columns: Its metrics, seconds and failures for each trial.
        error: Why the first of the failed trials failed, if any did.
    """

    columns: MetricColumns
    error: str | None


class BatchRunner:
    """A method that raises is tried again on halves of the batch, so that only the trials at fault fail."""

    def __init__(
        self, plan: Plan, device: torch.device, dtype: torch.dtype, methods: Mapping[str, Method] | None = None
    ) -> None:
        self.plan = plan
        self.methods = plan.methods if methods is None else methods
        self.device = device
        self.dtype = dtype
        self._binary: set[str] = set()

    def run(self, point: int, ids: range, into: Trials) -> None:
        """Run every method on the trials ``ids`` of a point, and add them to ``into``."""
        scenario = self.plan.scenarios[point]
        case = self._shared_case(scenario, ids)
        for label, method in self.methods.items():
            if isinstance(method.target, torch.nn.Module):
                method.target.to(self.device)
            with naming(f"method {label}"), evaluating(modules_of(method)), torch.no_grad():
                outcome = self._attempt(scenario, method, ids, case)
            into.add(point, label, outcome.columns)
            if outcome.error is not None:
                into.errors.setdefault(label, outcome.error)
        into.binary |= self._binary

    def _shared_case(self, scenario: Scenario, ids: range) -> Any:
        """The case for all methods, or None if it does not fit in memory. Each method then draws its own parts."""
        try:
            return self._draw(scenario, ids)
        except (RuntimeError, MemoryError) as error:
            if len(ids) == 1 or not out_of_memory(error):
                raise
            return None

    def _draw(self, scenario: Scenario, ids: range) -> Any:
        members = torch.arange(ids.start, ids.stop, device=self.device)
        return scenario.draw(Streams(self.plan.seed, members, self.dtype))

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def _attempt(self, scenario: Scenario, method: Method, ids: range, case: Any = None) -> _Outcome:
        began = self._clock()
        try:
            if case is None:
                case = self._draw(scenario, ids)
            began = self._clock()
            with running(self.plan.seed, ids):
                output = _with_gradients_if_needed(scenario, case, method)
            seconds = self._clock() - began
            metrics = self._metrics(scenario, case, output, len(ids))
        except InputError:
            raise
        except Exception as error:
            seconds = self._clock() - began
            reason = _described(error)
        else:
            failed = np.asarray(~np.isfinite(list(metrics.values())).all(0))
            return _outcome(ids, metrics, seconds, failed, "a metric is not finite")
        # Retrying must wait until the error has let go of its tensors.
        if len(ids) > 1:
            return self._in_halves(scenario, method, ids)
        return _outcome(ids, {}, seconds, np.ones(1, bool), reason)

    def _in_halves(self, scenario: Scenario, method: Method, ids: range) -> _Outcome:
        middle = len(ids) // 2
        first = self._attempt(scenario, method, ids[:middle])
        second = self._attempt(scenario, method, ids[middle:])
        return _Outcome(joined([first.columns, second.columns]), first.error or second.error)

    def _metrics(self, scenario: Scenario, case: Any, output: Any, count: int) -> MetricColumns:
        scores = {name: torch.as_tensor(values) for name, values in scenario.score(case, output).items()}
        columns = _columns(scores, count)
        self._binary.update(name for name, values in scores.items() if values.dtype == torch.bool)
        return columns


def _with_gradients_if_needed(scenario: Scenario, case: Any, method: Method) -> Any:
    """Gradients are off, to save time and memory, unless the method turns out to call ``backward``."""
    try:
        return scenario.run(case, method)
    except RuntimeError as error:
        if "does not require grad" not in str(error):
            raise
    with torch.enable_grad():
        return scenario.run(case, method)


def _outcome(ids: range, metrics: MetricColumns, seconds: float, failed: np.ndarray, reason: str) -> _Outcome:
    """The trials that ``failed``, for this ``reason``, lose all their metrics."""
    columns = {name: np.where(failed, np.nan, column) for name, column in metrics.items()}
    columns[SECONDS] = np.full(len(ids), seconds / len(ids))
    columns[FAILED] = failed.astype(float)
    if not failed.any():
        return _Outcome(columns, None)
    first = ids[int(failed.argmax())]
    return _Outcome(columns, f"trial {first}: {reason[:_MAX_REASON]}")


def _described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}, line {place.lineno}: {error}"


def _columns(scores: dict[str, Tensor], count: int) -> MetricColumns:
    """One column for a metric (B,), and ``name[1]``, ``name[2]``, ... for a series (B, T)."""
    columns: MetricColumns = {}
    for name, values in scores.items():
        array = values.detach().double().cpu().numpy()
        if array.ndim not in (1, 2) or len(array) != count:
            raise InputError(f"the metric {name} has shape {array.shape}, not one row for each of {count} trials.")
        if array.ndim == 1:
            columns[name] = array
        else:
            columns |= {f"{name}[{step}]": column for step, column in enumerate(array.T, 1)}
    if not columns:
        raise InputError("the scenario returned no metric.")
    return columns
