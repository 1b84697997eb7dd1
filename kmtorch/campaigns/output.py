"""A campaign's tables, on disk and on the terminal."""

import json
import math
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kmtorch import __version__
from kmtorch.campaigns.results import Results, Row
from kmtorch.campaigns.scenario import Metric
from kmtorch.campaigns.trials import FAILED, SECONDS, VERSION
from kmtorch.io.files import atomic, write_csv, write_text
from kmtorch.reports.tables import Table, plain


def write_tables(results: Results, folder: Path) -> None:
    tables = {"results": results.rows, "differences": results.differences, "times": results.times}
    for name, rows in tables.items():
        with atomic(folder / f"{name}.csv", "w") as file:
            write_csv(file, list(rows[0]) if rows else ["method"], (list(row.values()) for row in rows))
    names = list(dict.fromkeys(row["metric"] for row in results.rows))
    with atomic(folder / "trials.csv", "w") as file:
        write_csv(file, [*results.sweep, "method", "trial", "failed", "seconds", *names], _trial_rows(results, names))
    packages = {name: version(name) for name in ("torch", "lightning", "numpy", "numba", "scipy")}
    record = {"format_version": VERSION, "kmtorch": __version__, "python": platform.python_version(), **packages}
    write_text(folder / "campaign.json", json.dumps({"versions": record, **results.trials.identity}, indent=2) + "\n")


def _trial_rows(results: Results, names: list[str]) -> Iterator[list[Any]]:
    for k, point in enumerate(results.points):
        for label in results.labels:
            columns = results.trials.columns(k, label)
            for trial, failed in enumerate(columns[FAILED]):
                values = (float(f"{columns[n][trial]:.8g}") if n in columns else None for n in (SECONDS, *names))
                yield [*point.values(), label, trial, int(failed), *values]


def shown(row: Row, metric: Metric) -> list[float]:
    """The row's mean, interval and median as displayed."""
    values = [row[name] for name in ("mean", "ci_low", "ci_high", "median")]
    if not metric.decibels:
        return values
    return [10 * math.log10(value) if value > 0 else -math.inf if value <= 0 else value for value in values]


def summary(results: Results, metrics: Mapping[str, Metric]) -> Table:
    """The headline metric at each point, with times and failures."""
    present = [row["metric"] for row in results.rows]
    name = next((name for name in metrics if name in present), present[0])
    metric, rows = metrics.get(name.split("[")[0], Metric(name)), []
    found = {
        (*(repr(row[key]) for key in results.sweep), row["method"]): row
        for row in results.rows
        if row["metric"] == name
    }
    for timing in results.times:
        row = found.get((*(repr(timing[key]) for key in results.sweep), timing["method"]))
        if row is None and not timing["failed"]:
            continue  # The method has no such metric.
        mean, low, high, median = shown(row, metric) if row else [math.nan] * 4
        place = [timing[key] for key in (*results.sweep, "method")]
        figures = [mean, f"{plain(low)} to {plain(high)}", median, row["trials"] if row else 0]
        rows.append([*place, *figures, timing["failed"], 1e3 * timing["seconds_per_trial"]])
    header = [
        *results.sweep,
        "Method",
        "Mean",
        f"{100 * results.confidence:g}% interval",
        "Median",
        "Trials",
        "Failed",
        "ms each",
    ]
    note = " ".join(f"First failure of {label}: {error}." for label, error in results.trials.errors.items())
    return Table("Every trial failed" if name == "none" else metric.label, header, rows, note)
