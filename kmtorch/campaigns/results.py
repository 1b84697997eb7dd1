"""Statistics of a campaign's trials."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations as pairs_of
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kmtorch.campaigns.plan import combinations
from kmtorch.campaigns.trials import FAILED, SECONDS, Trials
from kmtorch.io.files import PathLike

Row = dict[str, Any]


def interval(values: NDArray[np.float64], confidence: float, binary: bool = False) -> tuple[float, float, float]:
    """The mean and its interval: Wilson's for a ``binary`` outcome, and else Student's."""
    count = len(values)
    if count < 2:
        return float(values[0]) if count else math.nan, math.nan, math.nan
    mean = float(values.mean())
    if binary:
        extra = special.ndtri((1 + confidence) / 2) ** 2 / count
        centre, half = mean + extra / 2, math.sqrt(extra * mean * (1 - mean) + extra**2 / 4)
        return mean, min(max((centre - half) / (1 + extra), 0), mean), max(min((centre + half) / (1 + extra), 1), mean)
    half = float(special.stdtrit(count - 1, (1 + confidence) / 2) * values.std(ddof=1)) / math.sqrt(count)
    return mean, mean - half, mean + half


@dataclass(frozen=True)
class Results:
    """A campaign's trials, and tables of them as lists of dicts. Failed trials are counted apart."""

    trials: Trials
    confidence: float = 0.95

    @cached_property
    def sweep(self) -> dict[str, list[Any]]:
        return dict(self.trials.identity["sweep"])

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        return combinations(self.sweep)

    @cached_property
    def labels(self) -> list[str]:
        return [entry[0] for entry in self.trials.identity["methods"]]

    def values(self, point: int, label: str) -> dict[str, NDArray[np.float64]]:
        """Each metric of each trial, with NaN for a failed one."""
        return {
            name: column for name, column in self.trials.columns(point, label).items() if name not in (SECONDS, FAILED)
        }

    def _cells(self) -> Iterator[tuple[int, Row, str]]:
        return ((k, point, label) for k, point in enumerate(self.points) for label in self.labels)

    def _statistics(self, values: NDArray[np.float64], binary: bool = False) -> Row:
        good = values[~np.isnan(values)]
        mean, low, high = interval(good, self.confidence, binary)
        median = float(np.median(good)) if len(good) else math.nan
        return {
            "mean": mean,
            "ci_low": low,
            "ci_high": high,
            "trials": len(good),
            "median": median,
            "failed": len(values) - len(good),
        }

    @cached_property
    def rows(self) -> list[Row]:
        """One row for each point, method and metric."""
        rows = []
        for k, point, label in self._cells():
            columns = self.values(k, label) or {"none": np.full(self.trials.done[k], np.nan)}
            rows += [
                {
                    **point,
                    "method": label,
                    "metric": name,
                    **self._statistics(column, name.split("[")[0] in self.trials.binary),
                }
                for name, column in columns.items()
            ]
        return rows

    @cached_property
    def differences(self) -> list[Row]:
        """Each method minus each later one, over the trials in which both succeeded."""
        rows = []
        for k, point in enumerate(self.points):
            for first, second in pairs_of(self.labels, 2):
                ours, theirs = self.values(k, first), self.values(k, second)
                rows += [
                    {
                        **point,
                        "method": first,
                        "minus": second,
                        "metric": name,
                        **self._statistics(ours[name] - theirs[name]),
                    }
                    for name in ours
                    if name in theirs
                ]
        return rows

    @cached_property
    def times(self) -> list[Row]:
        """Each method's seconds per trial: the time of its batches over their size."""
        blocks = ((point, label, self.trials.columns(k, label)) for k, point, label in self._cells())
        return [
            {**point, "method": label, "seconds_per_trial": float(c[SECONDS].mean()), "failed": int(c[FAILED].sum())}
            for point, label, c in blocks
            if len(c[SECONDS])
        ]

    def mean(self, method: str, metric: str, **point: Any) -> float:
        """One mean, at the point with these swept values."""
        found = [
            row["mean"] for row in self.rows if (point | {"method": method, "metric": metric}).items() <= row.items()
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} rows match {method}, {metric} and {point}; the sweep is {self.sweep}.")
        return found[0]


def load_campaign(path: PathLike, confidence: float = 0.95) -> Results:
    """The results in a campaign's folder, finished or not."""
    return Results(Trials.load(path), confidence)
