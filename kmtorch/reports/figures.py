"""Figures in one style, made without pyplot and its global state."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from kmtorch.core.errors import unknown
from kmtorch.io.files import atomic

# Okabe and Ito's colours, which readers with colour blindness can tell apart. Markers serve for print.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888", "#882255")
_MARKERS = "os^vDP*Xh<>"
_DASHES = (
    "-",
    (0, (5, 2)),
    (0, (1, 1.3)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (2.5, 2.5)),
    (0, (8, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
)
_NARROWEST_PANEL = 2.2  # Inches.
_FONTS_NAMED = 30
_STYLE: Any = {
    "text.parse_math": False,  # A dollar sign in a user's name for something stays a dollar sign.
    "axes.formatter.use_mathtext": False,
    "font.serif": ["Times New Roman", "Times", "STIXGeneral", "DejaVu Serif"],
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.titlesize": "medium",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.markersize": 5,
    "lines.linewidth": 1.2,
    "legend.handlelength": 3,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse fonts of type 3.
    "ps.fonttype": 42,
}


def line_styles() -> Iterator[dict[str, Any]]:
    """Colour, dashes and marker each tell the curves apart. Hollow markers show through each other."""
    for colour, marker, dashes in zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES)):
        yield {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "none"}


@contextmanager
def figure(
    panels: int = 1,
    width: float | None = None,
    height: float | None = None,
    font: str = "sans-serif",
    font_size: float = 9,
) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure and its axes, up to three to a row. Draw and save inside the block.

    ``width`` is the figure's and ``height`` a row's, in inches.
    """
    columns = min(panels, 3) if panels != 4 else 2
    if width is not None:
        columns = max(min(columns, int(width / _NARROWEST_PANEL)), 1)
    rows = -(-panels // columns)
    size = width or 2.2 + 3.6 * columns, 0.4 + (height or (2.9 if width is None else 2.3)) * rows
    with matplotlib.rc_context(_STYLE | {"font.family": checked_font(font), "font.size": font_size}):
        canvas = Figure(size, layout="constrained")
        yield canvas, [canvas.add_subplot(rows, columns, k + 1) for k in range(panels)]


def checked_font(font: str) -> str:
    try:
        font_manager.findfont(font_manager.FontProperties(family=[str(font)]), fallback_to_default=False)
    except ValueError:
        installed = sorted({each.name for each in font_manager.fontManager.ttflist})
        raise unknown("font", font, ["serif", "sans-serif", *installed[:_FONTS_NAMED]]) from None
    return font


def log_scale(axis: Any) -> None:
    """Plain tick labels on a logarithmic axis, whose own are written in the mathematics that the style turns off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if high < 30 * low and f"{x:e}"[0] in "235" else "")


def save(canvas: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf"), dpi: float = 150) -> None:
    """Write ``stem`` with each suffix, atomically."""
    for suffix in formats:
        with atomic(stem.with_name(f"{stem.name}.{suffix}")) as file:
            canvas.savefig(file, format=suffix, dpi=dpi)


def data_uri(canvas: Figure) -> str:
    """The figure as the source of an HTML image."""
    content = io.BytesIO()
    canvas.savefig(content, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def save_curves(
    stem: Path, panels: Mapping[str, Mapping[str, tuple[Any, Any]]], x_label: str, y_label: str, log: str = ""
) -> None:
    """One panel for each title, with one named curve (x, y) for each entry. ``log`` names the logarithmic axes.

    A name has the same style in every panel, and one legend stands beside them all.
    """
    names = dict.fromkeys(name for curves in panels.values() for name in curves)
    styles = dict(zip(names, line_styles(), strict=False))
    lines = {}
    with figure(len(panels)) as (canvas, axes):
        for panel, (title, curves) in zip(axes, panels.items(), strict=True):
            for name, (x, y) in curves.items():
                (lines[name],) = panel.plot(x, y, markevery=1 + len(x) // 25, **styles[name])
            panel.set(title=title, xlabel=x_label, ylabel=y_label)
            for axis in log:
                log_scale(getattr(panel, f"{axis}axis"))
        canvas.legend(lines.values(), lines, loc="outside right upper")
        save(canvas, stem)
