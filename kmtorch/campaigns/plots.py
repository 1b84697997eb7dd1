"""A figure for each metric of a campaign, with interval bands."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kmtorch.campaigns.output import shown
from kmtorch.campaigns.results import Results, Row
from kmtorch.campaigns.scenario import Metric
from kmtorch.reports.figures import figure, line_styles, log_scale, save
from kmtorch.reports.tables import plain

_MAX_PANELS = 12
_AXES = {"snr_db": "SNR (dB)", "pnr_db": "Pilot-to-noise ratio (dB)", "users": "Users K", "antennas": "Antennas N"}


def write_figures(results: Results, metrics: Mapping[str, Metric], folder: Path) -> None:
    """The x axis is a series' own, or the first swept parameter. Other swept parameters make panels."""
    by_metric = defaultdict(list)
    for row in results.rows:
        name, _, step = row["metric"].partition("[")
        by_metric[name].append(row | ({"_step": int(step[:-1])} if step[:-1].isdecimal() else {}))
    by_metric.pop("none", None)
    for name, rows in by_metric.items():
        metric, stem = metrics.get(name, Metric(name)), folder / re.sub(r"[^\w-]", "_", name)
        _draw(results, rows, metric, stem)
        if metric.histogram:
            _draw_distribution(results, name, metric, stem.with_name(f"{stem.name}_distribution"))
    times = [
        row | dict.fromkeys(("mean", "ci_low", "ci_high", "median"), 1e3 * row["seconds_per_trial"])
        for row in results.times
    ]
    _draw(results, times, Metric("Time per trial (ms)"), folder / "time", logarithmic=True)


def _draw(results: Results, rows: list[Row], metric: Metric, stem: Path, logarithmic: bool = False) -> None:
    along = "_step" if "_step" in rows[0] else next(iter(results.sweep), "method")
    panels: defaultdict[str, defaultdict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        title = ", ".join(f"{key} = {plain(row[key])}" for key in results.sweep if key != along)
        panels[title][row["method"]].append(row)
    styles, numeric = (
        dict(zip(results.labels, line_styles(), strict=False)),
        all(type(row[along]) in (int, float) for row in rows),
    )
    titles = list(panels)
    for page, first in enumerate(range(0, len(titles), _MAX_PANELS), 1):
        with figure(len(titles[first : first + _MAX_PANELS])) as (canvas, axes):
            handles: dict[str, Any] = {}
            for panel, title in zip(axes, titles[first:], strict=False):
                for label, curve in panels[title].items():
                    curve = sorted(curve, key=lambda row: row[along]) if numeric else curve
                    x = [row[along] if numeric else str(row[along]) for row in curve]
                    handles[label] = _curve(panel, x, np.array([shown(row, metric) for row in curve]), styles[label])
                name = metric.axis if along == "_step" else _AXES.get(along, along.replace("_", " ").capitalize())
                panel.set(title=title, xlabel=name, ylabel=metric.label)
                if not numeric:
                    panel.tick_params("x", rotation=30)
                elif all(type(row[along]) is int for row in rows):
                    panel.xaxis.get_major_locator().set_params(integer=True)
                if logarithmic:
                    log_scale(panel.yaxis)
            _legend(canvas, handles)
            save(canvas, stem if page == 1 else stem.with_name(f"{stem.name}_{page}"))


def _curve(panel: Any, x: list[Any], values: np.ndarray, style: dict[str, str]) -> Any:
    mean, low, high, _ = values.T
    low = np.where(np.isneginf(low), mean - 10, low)  # In dB, an interval that reaches 0 has no lower end to draw.
    if len(x) == 1 or isinstance(x[0], str):
        panel.vlines(x, low, high, color=style["color"])
        return panel.plot(x, mean, linestyle="none", **style)[0]
    panel.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    return panel.plot(x, mean, **style)[0]


def _legend(canvas: Any, handles: dict[str, Any]) -> None:
    # Matplotlib hides a label that starts with an underscore.
    canvas.legend(handles.values(), [f" {plain(label)}" for label in handles], loc="outside right center")


def _draw_distribution(results: Results, name: str, metric: Metric, stem: Path) -> None:
    with figure() as (canvas, (panel,)):
        handles = {}
        for label, style in zip(results.labels, line_styles(), strict=False):
            values = np.concatenate([results.values(k, label).get(name, []) for k in range(len(results.points))])
            levels, counts = np.unique(values[~np.isnan(values)].round(), return_counts=True)
            handles[label] = panel.plot(levels, counts / max(counts.sum(), 1), **style)[0]
        panel.set(xlabel=metric.label, ylabel="Share of all trials")
        _legend(canvas, handles)
        save(canvas, stem)
