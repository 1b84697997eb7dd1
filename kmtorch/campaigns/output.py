"""A campaign's tables, on disk and on the terminal."""

import json
import math
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kmtorch import __version__
from kmtorch.campaigns.learning.learners import FOLDER
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.provenance import reuse_note
from kmtorch.campaigns.results import NO_METRIC, Results, Row
from kmtorch.campaigns.scenario import Metric
from kmtorch.campaigns.style import FigureStyle, parameter_name
from kmtorch.campaigns.trials import FAILED, SECONDS, metric_of
from kmtorch.io.files import atomic, write_csv, write_text
from kmtorch.reports.tables import Table, plain

_PACKAGES = ("torch", "lightning", "numpy", "numba", "scipy")


def write_tables(results: Results, folder: Path) -> None:
    """The CSV files, and ``campaign.json``."""
    _write_rows(folder / "results.csv", results.rows)
    _write_rows(folder / "differences.csv", results.differences)
    _write_rows(folder / "times.csv", results.times)
    _write_trials(folder / "trials.csv", results)
    record = {"versions": _versions(results), **results.trials.identity}
    write_text(folder / "campaign.json", json.dumps(record, indent=2) + "\n")


def write_split(plan: Plan, folder: Path, is_new: bool) -> None:
    """``split.json``, with each distinct split and its points. A new campaign must not find another's learning."""
    if is_new:
        for stale in (*folder.glob(f"{FOLDER}/*.safetensors"), *folder.glob(f"{FOLDER}/*/events.out.tfevents.*")):
            stale.unlink()
        (folder / "split.json").unlink(missing_ok=True)
    points: dict[str, list[int]] = {}
    for point, split in enumerate(plan.splits):
        points.setdefault(json.dumps(split.record()), []).append(point)
    if points:
        records = [{"points": own, **json.loads(record)} for record, own in points.items()]
        write_text(folder / "split.json", json.dumps(records) + "\n")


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


def _versions(results: Results) -> dict[str, Any]:
    ours = {"format_version": results.trials.version, "kmtorch": __version__, "python": platform.python_version()}
    ours["trials_run_by"] = results.trials.releases
    return ours | {name: version(name) for name in _PACKAGES}


def shown(row: Row, metric: Metric) -> list[float]:
    """The row's mean, interval and median as displayed."""
    values = [row[name] for name in ("mean", "ci_low", "ci_high", "median")]
    return [_decibels(value) for value in values] if metric.decibels else values


def _decibels(power: float) -> float:
    """NaN stays NaN."""
    return -math.inf if power <= 0 else 10 * math.log10(power)


def summary(results: Results, metrics: Mapping[str, Metric], zero_note: str = "") -> Table:
    """The headline metric at each point, with times and failures. ``zero_note`` explains a mean of 0."""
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
    failures = [f"First failure of {label}: {error}." for label, error in results.trials.errors.items()]
    zeros = zero_note if any(row["mean"] == 0 for row in headline_rows.values()) else ""
    return Table(title, header, lines, " ".join(filter(None, [*failures, reuse_note(results), zeros])))


def _figures(row: Row | None, metric: Metric) -> list[Any]:
    """The summary's mean, interval, median and count of trials."""
    mean, low, high, median = shown(row, metric) if row else [math.nan] * 4
    return [mean, f"{plain(low)} to {plain(high)}", median, row["trials"] if row else 0]


def write_latex(results: Results, metrics: Mapping[str, Metric], folder: Path, style: FigureStyle) -> None:
    """``results.tex``: a table for each metric that is not a series, with a column for each method."""
    tables = []
    for name in dict.fromkeys(row["metric"] for row in results.rows):
        if name != NO_METRIC and name == metric_of(name):
            tables.append(_by_method(results, name, metrics.get(name, Metric(name)), style).latex())
    write_text(folder / "results.tex", "\n".join(tables))


def _by_method(results: Results, name: str, metric: Metric, style: FigureStyle) -> Table:
    cells: dict[str, dict[str, str]] = {repr(point): {} for point in results.points}
    for row in results.rows:
        if row["metric"] == name and row["trials"]:
            point = {key: row[key] for key in results.sweep}
            cells[repr(point)][row["method"]] = _with_interval(*shown(row, metric)[:3])
    labels = [label for label in results.labels if any(label in each for each in cells.values())]
    rows = [[*point.values(), *map(cells[repr(point)].get, labels)] for point in results.points]
    header = [*map(parameter_name, results.sweep), *map(style.name_of, labels)]
    note = f"Means with their {100 * results.confidence:g}% intervals. {reuse_note(results)}".strip()
    return Table(str(style.y_labels.get(name, metric.label)), header, rows, note)


def _with_interval(mean: float, low: float, high: float) -> str:
    """To the second digit of the interval's width."""
    width = high - low
    if not (math.isfinite(width) and width > 0):
        return plain(mean) if math.isnan(width) or width == 0 else f"{plain(mean)} (at most {plain(high)})"
    digits = min(max(1 - math.floor(math.log10(width)), 0), 8)
    return f"{mean:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"
