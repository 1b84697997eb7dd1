"""A campaign's tables, on disk and on the terminal."""

import json
import math
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kmtorch import __version__
from kmtorch.campaigns.results import NO_METRIC, Results, Row
from kmtorch.campaigns.scenario import Metric
from kmtorch.campaigns.trials import FAILED, SECONDS, VERSION, metric_of
from kmtorch.io.files import atomic, write_csv, write_text
from kmtorch.reports.tables import Table, plain

_PACKAGES = ("torch", "lightning", "numpy", "numba", "scipy")


def write_tables(results: Results, folder: Path) -> None:
    """The CSV files, and ``campaign.json``."""
    _write_rows(folder / "results.csv", results.rows)
    _write_rows(folder / "differences.csv", results.differences)
    _write_rows(folder / "times.csv", results.times)
    _write_trials(folder / "trials.csv", results)
    record = {"versions": _versions(), **results.trials.identity}
    write_text(folder / "campaign.json", json.dumps(record, indent=2) + "\n")


def _write_rows(path: Path, rows: list[Row]) -> None:
    header = list(rows[0]) if rows else ["method"]
    with atomic(path, "w") as file:
        write_csv(file, header, (list(row.values()) for row in rows))


def _write_trials(path: Path, results: Results) -> None:
    names = list(dict.fromkeys(row["metric"] for row in results.rows))
    header = [*results.sweep, "method", "trial", "failed", "seconds", *names]
    with atomic(path, "w") as file:
        write_csv(file, header, _trial_rows(results, [SECONDS, *names]))


def _trial_rows(results: Results, names: list[str]) -> Iterator[list[Any]]:
    for index, point in enumerate(results.points):
        for label in results.labels:
            columns = results.trials.columns(index, label)
            for trial, failed in enumerate(columns[FAILED]):
                values = [float(f"{columns[name][trial]:.8g}") if name in columns else None for name in names]
                yield [*point.values(), label, trial, int(failed), *values]


def _versions() -> dict[str, Any]:
    ours = {"format_version": VERSION, "kmtorch": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def shown(row: Row, metric: Metric) -> list[float]:
    """The row's mean, interval and median as displayed."""
    values = [row[name] for name in ("mean", "ci_low", "ci_high", "median")]
    return [_decibels(value) for value in values] if metric.decibels else values


def _decibels(power: float) -> float:
    """NaN stays NaN."""
    return -math.inf if power <= 0 else 10 * math.log10(power)


def summary(results: Results, metrics: Mapping[str, Metric]) -> Table:
    """The headline metric at each point, with times and failures."""
    present = [row["metric"] for row in results.rows]
    headline = next((name for name in metrics if name in present), present[0])
    metric = metrics.get(metric_of(headline), Metric(headline))
    keys = [*results.sweep, "method"]

    def place(row: Row) -> tuple[str, ...]:
        return tuple(repr(row[key]) for key in keys)  # A swept value need not be hashable.

    headline_rows = {place(row): row for row in results.rows if row["metric"] == headline}
    lines = []
    for timing in results.times:
        row = headline_rows.get(place(timing))
        if row is None and not timing["failed"]:
            continue  # The method has no such metric.
        setting = [timing[key] for key in keys]
        lines.append([*setting, *_figures(row, metric), timing["failed"], 1e3 * timing["seconds_per_trial"]])

    title = "Every trial failed" if headline == NO_METRIC else metric.label
    interval = f"{100 * results.confidence:g}% interval"
    header = [*results.sweep, "Method", "Mean", interval, "Median", "Trials", "Failed", "ms each"]
    note = " ".join(f"First failure of {label}: {error}." for label, error in results.trials.errors.items())
    return Table(title, header, lines, note)


def _figures(row: Row | None, metric: Metric) -> list[Any]:
    """The summary's mean, interval, median and count of trials."""
    mean, low, high, median = shown(row, metric) if row else [math.nan] * 4
    return [mean, f"{plain(low)} to {plain(high)}", median, row["trials"] if row else 0]
