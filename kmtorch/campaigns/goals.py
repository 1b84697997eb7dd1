"""How many trials each point of a campaign needs."""

import numpy as np

from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.results import Results
from kmtorch.campaigns.trials import Trials, metric_of
from kmtorch.core.errors import unknown

# The trials before the first look at a point's intervals. A round number, and not tuned.
_FIRST_LOOK = 64


def check_target_metric(plan: Plan, trials: Trials) -> None:
    """Some method must have scored it in these ``trials`` of the first point."""
    results = Results(trials)
    metrics = dict.fromkeys(metric_of(name) for label in plan.methods for name in results.values(0, label))
    if metrics and plan.target_metric not in (None, *metrics):
        raise unknown("target_metric", plan.target_metric, metrics)


class Goals:
    """With a target width, a point stops at the first look that finds its intervals narrow enough.

    Looks come at fixed counts of trials, each half as large again as the last. Where a point stops therefore depends
    neither on the batch size nor on interruptions.
    """

    def __init__(self, plan: Plan, trials: Trials) -> None:
        self._plan = plan
        self._trials = trials
        self._points = range(len(plan.points))
        self._looks = dict.fromkeys(self._points, _FIRST_LOOK)
        self._settled: set[int] = set()

    def goal(self, point: int) -> int:
        """The trials to reach before the next look at the intervals."""
        if self._plan.target_width is None:
            return self._plan.trials
        while point not in self._settled and self._looks[point] <= self._trials.done[point]:
            if self._narrow_enough(point, self._looks[point]):
                self._settled.add(point)
            else:
                self._looks[point] += self._looks[point] // 2
        return min(self._looks[point], self._plan.trials)

    def unfinished(self) -> list[int]:
        """The points that need more trials."""
        return [point for point in self._points if self.goal(point) > self._trials.done[point]]

    def at_most(self, point: int) -> int:
        """The most trials that the point may still come to."""
        return self._looks[point] if point in self._settled else self._plan.trials

    def missed(self) -> list[int]:
        """The points whose intervals, over all their trials, are wider than the target."""
        return [point for point in self._points if not self._narrow_enough(point, self._trials.done[point])]

    def _narrow_enough(self, point: int, count: int) -> bool:
        """Whether the first ``count`` trials meet the target, for every method and every step of a series."""
        if self._plan.target_width is None:
            return True
        results = Results(self._trials, self._plan.confidence)
        columns = [entry for label in self._plan.methods for entry in results.values(point, label).items()]
        target = self._target_metric([metric_of(name) for name, _ in columns])
        for name, column in columns:
            if metric_of(name) != target:
                continue
            bounds = results.interval(point, column[:count], target in self._trials.binary)
            width = bounds.high - bounds.low
            if np.isnan(width) or width > self._plan.target_width:
                return False
        return True

    def _target_metric(self, scored: list[str]) -> str | None:
        """The one asked for, or the scenario's headline, or else the first that was ``scored``."""
        candidates = [*self._plan.scenario.metrics, *scored]
        return self._plan.target_metric or next(iter(candidates), None)
