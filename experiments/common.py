"""What the experiments share: their arguments, the data, timing and output."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

import kmtorch
from kmtorch.io.files import atomic, write_text
from kmtorch.reports.figures import figure, save
from kmtorch.reports.tables import Table

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def run(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    names = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(names))
    parser.add_argument("--full", action="store_true", help="the papers' sizes, in place of the quick ones")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=os.environ.get("KMTORCH_DATA"), help="default: $KMTORCH_DATA")
    parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(names)}")
    try:
        for name in options.parts or names:
            names[name](options)
    except kmtorch.InputError as error:
        parser.exit(2, f"{error}\n")


def data_file(options: argparse.Namespace, name: str) -> Path:
    if options.data is None or not (options.data / name).exists():
        raise kmtorch.InputError(f"this part needs {name} in the folder given by --data or KMTORCH_DATA.")
    return options.data / name


def fold_100k(options: argparse.Namespace, k: int = 1) -> tuple[kmtorch.Ratings, kmtorch.Ratings]:
    """One of ML-100K's published 80/20 folds."""
    train, test = (kmtorch.read_ratings(data_file(options, f"ml-100k/u{k}.{part}")) for part in ("base", "test"))
    return train, test


def split_1m(options: argparse.Namespace) -> tuple[kmtorch.Ratings, kmtorch.Ratings]:
    """ML-1M with every fifth row held out."""
    ratings = kmtorch.read_ratings(data_file(options, "ml-1m/ratings.dat"))
    held = np.arange(len(ratings)) % 5 == 4
    return ratings.select(~held), ratings.select(held)


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 1, **keywords: Any) -> tuple[Any, float]:
    """The function's result, and its median time in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **keywords)
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return result, statistics.median(times)


def peak_memory(code: str, *arguments: Any) -> tuple[float, str]:
    """Run Python ``code`` in a new process, on Linux: its peak memory in GB, and what it printed."""
    code += "\nprint(open('/proc/self/status').read())"
    printed, status = subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)], text=True).split(
        "Name:"
    )
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9, printed


def publish(options: argparse.Namespace, name: str, table: Table) -> None:
    """Print the table as Markdown, and keep it in the output folder."""
    print(table.markdown(), flush=True)
    write_text(options.out / f"{name}.md", table.markdown())


def bars(options: argparse.Namespace, name: str, label: str, groups: dict[str, dict[str, float]]) -> None:
    """A picture for the manual: for each set, a bar for each method."""
    methods = list(next(iter(groups.values())))
    with figure(1, 7) as (canvas, (axis,)):
        for k, method in enumerate(methods):
            places = np.arange(len(groups)) + (k - (len(methods) - 1) / 2) * 0.8 / len(methods)
            axis.bar(places, [each[method] for each in groups.values()], 0.8 / len(methods), label=method)
        axis.set(xticks=range(len(groups)), xticklabels=list(groups), ylabel=label)
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        canvas.set_figheight(2.7)
        save(canvas, options.out / name, ("png",))
    path = options.out / f"{name}.png"
    save_small(Image.open(path), path, 900)


def save_small(image: Image.Image, path: Path, widest: int) -> None:
    """A PNG of few colours and at most so many pixels across, to keep in the repository."""
    image = image.convert("RGB")
    image.thumbnail((widest, image.height), Image.Resampling.LANCZOS)
    with atomic(path) as file:
        image.quantize(128, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
