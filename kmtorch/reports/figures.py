"""Figures in one style, made without pyplot and its global state."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from kmtorch.io.files import atomic

# Okabe and Ito's colours, which readers with colour blindness can tell apart. Markers serve for print.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888", "#882255")
_MARKERS = "os^vDP*Xh<>"
_STYLE: Any = {
    "text.parse_math": False,  # A dollar sign in a user's name for something stays a dollar sign.
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.markersize": 4,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def line_styles() -> Iterator[dict[str, str]]:
    return ({"color": colour, "marker": marker} for colour, marker in zip(cycle(_COLOURS), cycle(_MARKERS)))


@contextmanager
def figure(panels: int = 1) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure and its axes, three to a row. Draw and save inside the block."""
    columns = min(panels, 3) if panels != 4 else 2
    rows = -(-panels // columns)
    with matplotlib.rc_context(_STYLE):
        canvas = Figure((1.6 + 3.6 * columns, 0.4 + 2.9 * rows), layout="constrained")
        yield canvas, [canvas.add_subplot(rows, columns, k + 1) for k in range(panels)]


def log_scale(axis: Any) -> None:
    """Plain tick labels on a logarithmic axis, whose own are written in the mathematics that the style turns off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if high < 30 * low and f"{x:e}"[0] in "235" else "")


def save(canvas: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write ``stem`` with each suffix, atomically."""
    for suffix in formats:
        with atomic(stem.with_name(f"{stem.name}.{suffix}")) as file:
            canvas.savefig(file, format=suffix, dpi=150)


def data_uri(canvas: Figure) -> str:
    """The figure as the source of an HTML image."""
    content = io.BytesIO()
    canvas.savefig(content, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def save_curves(
    stem: Path, panels: Mapping[str, Mapping[str, tuple[Any, Any]]], x_label: str, y_label: str, log: str = ""
) -> None:
    """One panel for each title, with one named curve (x, y) for each entry. ``log`` names the logarithmic axes."""
    with figure(len(panels)) as (canvas, axes):
        for panel, (title, curves) in zip(axes, panels.items(), strict=True):
            for (name, (x, y)), style in zip(curves.items(), line_styles(), strict=False):
                panel.plot(x, y, label=name, markevery=1 + len(x) // 25, **style)
            panel.set(title=title, xlabel=x_label, ylabel=y_label)
            panel.legend()
            for name in log:
                log_scale(getattr(panel, f"{name}axis"))
        save(canvas, stem)
