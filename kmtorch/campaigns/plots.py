"""A figure for each metric of a campaign, with interval bands."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kmtorch.campaigns.output import shown
from kmtorch.campaigns.results import NO_METRIC, Results, Row
from kmtorch.campaigns.scenario import Metric
from kmtorch.reports.figures import figure, line_styles, log_scale, save
from kmtorch.reports.tables import plain

_MAX_PANELS = 12  # On one page.
_OPEN_BAND_DB = 10  # In dB, an interval that reaches 0 has no lower end. It is drawn to this far below the mean.
_AXES = {"snr_db": "SNR (dB)", "pnr_db": "Pilot-to-noise ratio (dB)", "users": "Users K", "antennas": "Antennas N"}
_STEP = "_step"  # The key under which a row of a series has its place in it.

# A curve's colour and marker, as keywords of Matplotlib's ``plot``.
_Style = dict[str, Any]
# The rows of one panel, for each method.
_Curves = dict[str, list[Row]]


@dataclass(frozen=True)
class _Abscissa:
    """The x axis of a figure.

    Attributes:
        key: Where a row has its value.
        label: The text on the axis.
        numeric: Whether all values are numbers. Otherwise they are drawn as categories.
        whole: Whether all values are whole numbers.
    """

    key: str
    label: str
    numeric: bool
    whole: bool


def write_figures(results: Results, metrics: Mapping[str, Metric], folder: Path) -> None:
    """The x axis is a series' own, or the first swept parameter. Other swept parameters make panels."""
    for name, rows in _rows_by_metric(results).items():
        metric = metrics.get(name, Metric(name))
        stem = re.sub(r"[^\w-]", "_", name)
        _draw(results, rows, metric, folder / stem)
        if metric.histogram:
            _draw_distribution(results, name, metric, folder / f"{stem}_distribution")
    _draw(results, _time_rows(results), Metric("Time per trial (ms)"), folder / "time", logarithmic=True)


def _rows_by_metric(results: Results) -> dict[str, list[Row]]:
    by_metric = defaultdict(list)
    for row in results.rows:
        name, _, rest = row["metric"].partition("[")
        step = rest[:-1]
        if name != NO_METRIC:
            by_metric[name].append(row | {_STEP: int(step)} if step.isdecimal() else row)
    return by_metric


def _time_rows(results: Results) -> list[Row]:
    """The milliseconds per trial, as a metric whose intervals have no width."""
    statistics = ("mean", "ci_low", "ci_high", "median")
    return [row | dict.fromkeys(statistics, 1e3 * row["seconds_per_trial"]) for row in results.times]


def _draw(results: Results, rows: list[Row], metric: Metric, stem: Path, logarithmic: bool = False) -> None:
    abscissa = _abscissa(results, rows, metric)
    panels = _panels(rows, [key for key in results.sweep if key != abscissa.key])
    styles = _styles(results)
    for page, first in enumerate(range(0, len(panels), _MAX_PANELS), 1):
        titles = list(panels)[first : first + _MAX_PANELS]
        with figure(len(titles)) as (canvas, axes):
            handles = {}
            for panel, title in zip(axes, titles, strict=True):
                for label, curve in panels[title].items():
                    handles[label] = _draw_curve(panel, curve, abscissa, metric, styles[label])
                panel.set(title=title, xlabel=abscissa.label, ylabel=metric.label)
                _set_ticks(panel, abscissa, logarithmic)
            _legend(canvas, handles)
            save(canvas, stem if page == 1 else stem.with_name(f"{stem.name}_{page}"))


def _abscissa(results: Results, rows: list[Row], metric: Metric) -> _Abscissa:
    if _STEP in rows[0]:
        key = _STEP
        label = metric.axis
    else:
        key = next(iter(results.sweep), "method")
        label = _AXES.get(key, key.replace("_", " ").capitalize())
    types = {type(row[key]) for row in rows}
    return _Abscissa(key, label, numeric=types <= {int, float}, whole=types == {int})


def _panels(rows: list[Row], keys: list[str]) -> dict[str, _Curves]:
    """The rows under the titles of their panels, which give the values of these ``keys``."""
    panels: dict[str, _Curves] = {}
    for row in rows:
        title = ", ".join(f"{key} = {plain(row[key])}" for key in keys)
        curves = panels.setdefault(title, {})
        curves.setdefault(row["method"], []).append(row)
    return panels


def _styles(results: Results) -> dict[str, _Style]:
    return dict(zip(results.labels, line_styles(), strict=False))


def _draw_curve(panel: Axes, rows: list[Row], abscissa: _Abscissa, metric: Metric, style: _Style) -> Line2D:
    """A line in a band, or for categories and for a single point, markers on bars."""
    if abscissa.numeric:
        rows = sorted(rows, key=lambda row: row[abscissa.key])
        x = [row[abscissa.key] for row in rows]
    else:
        x = [str(row[abscissa.key]) for row in rows]
    mean, low, high, _median = np.array([shown(row, metric) for row in rows]).T
    low = np.where(np.isneginf(low), mean - _OPEN_BAND_DB, low)
    if len(x) == 1 or not abscissa.numeric:
        panel.vlines(x, low, high, color=style["color"])
        return panel.plot(x, mean, linestyle="none", **style)[0]
    panel.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    return panel.plot(x, mean, **style)[0]


def _set_ticks(panel: Axes, abscissa: _Abscissa, logarithmic: bool) -> None:
    if not abscissa.numeric:
        panel.tick_params("x", rotation=30)
    elif abscissa.whole:
        panel.locator_params("x", integer=True)
    if logarithmic:
        log_scale(panel.yaxis)


def _legend(canvas: Figure, handles: dict[str, Line2D]) -> None:
    labels = [f" {plain(label)}" for label in handles]  # Matplotlib hides a label that starts with an underscore.
    canvas.legend(handles.values(), labels, loc="outside right center")


def _draw_distribution(results: Results, name: str, metric: Metric, stem: Path) -> None:
    """How often each whole value comes up, over all points."""
    with figure() as (canvas, (panel,)):
        handles = {}
        for label, style in _styles(results).items():
            by_point = [results.values(point, label) for point in range(len(results.points))]
            values = np.concatenate([columns.get(name, np.zeros(0)) for columns in by_point])
            levels, counts = np.unique(values[~np.isnan(values)].round(), return_counts=True)
            handles[label] = panel.plot(levels, counts / max(counts.sum(), 1), **style)[0]
        panel.set(xlabel=metric.label, ylabel="Share of all trials")
        _legend(canvas, handles)
        save(canvas, stem)
