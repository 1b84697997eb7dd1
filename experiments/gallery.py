"""Every figure and table of the five papers, as docs/gallery.md shows them.

Runs are kept in the output folder, and campaigns go on from there. Remove it to start anew.
"""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import accuracy
import dual_optimisation
from common import run, save_small
from PIL import Image

import kmtorch
from kmtorch.campaigns import Method
from kmtorch.cli.main import main

GALLERY = Path(__file__).parent.parent / "docs/gallery"
WIDEST = 1100  # Pixels.
# The 2ACE paper's methods. It gives the nuclear norm no weight.
AS_PUBLISHED = "methods=[2ace,multi_resolution,nuclear,phaselift,plomp,plgamp,sector_sweep]", "options.nuclear.weight=1"
# For each method of phase retrieval, its main option and the values that are tried.
TUNED = {
    "2ace": ("profile", [None, "A0", "A1", "A2", "rank_one"]),
    "nuclear": ("weight", [2e-5, 2e-4, 2e-3, 2e-2, 1.0]),
    "phaselift": ("weight", [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]),
    "plomp": ("paths", [1, 2, 3, 6, 12, 24]),
    "plgamp": ("iterations", [1, 2, 4, 8, 20, 60]),
}


def campaign(options: Namespace, preset: str, trials: int, *words: str, name: str | None = None) -> Path:
    """Run ``kmtorch simulate PRESET campaign.trials=TRIALS WORDS``, and return its folder."""
    folder = options.out / "gallery" / (name or preset)
    resume = ["--resume"] if (folder / "trials.safetensors").exists() else ["--overwrite"]
    settings = [f"campaign.trials={trials}", f"seed={options.seed}", *words]
    if main(["simulate", preset, "--out", str(folder), *resume, *settings]) != 0:
        raise kmtorch.InputError(f"{preset} did not finish.")
    return folder


def hang(name: str, folder: Path, *stems: str, columns: int = 2) -> None:
    """Put some figures of the ``folder`` into the gallery, as one image."""
    images = [Image.open(folder / f"{stem}.png") for stem in stems]
    columns = min(columns, len(images))
    rows = -(-len(images) // columns)
    width = max(image.width for image in images)
    height = max(image.height for image in images)
    sheet = Image.new("RGB", (columns * width, rows * height), "white")
    for index, image in enumerate(images):
        sheet.paste(image, (index % columns * width, index // columns * height))
    save_small(sheet, GALLERY / f"{name}.png", min(WIDEST, sheet.width * 2 // 3))


def dual(options: Namespace) -> None:
    for part in ("convergence", "gamma", "phases", "solvers", "ritz"):
        getattr(dual_optimisation, part)(options)
    accuracy.table_5(options)
    accuracy.rules(options)
    for name in ("dual_figures_1_2", "dual_figure_3", "dual_figures_4_5_7", "dual_figure_6", "dual_figure_8"):
        hang(name, options.out, name)


def alignment(options: Namespace) -> None:
    hang("alignment_4", campaign(options, "alignment_fig4", 100), "train_rmse", "test_rmse")
    hang("alignment_5", campaign(options, "alignment_fig5", 500), "paper_rate", "rate", columns=1)


def tracking(options: Namespace) -> None:
    hang("tracking_6", campaign(options, "tracking_fig6", 500), "paper_rate_by_block")
    hang("tracking_7", campaign(options, "tracking_fig7", 1000), "paper_rate_by_block")


def completion(options: Namespace) -> None:
    for figure in (2, 3, 4, 5, 14):
        hang(f"completion_{figure}", campaign(options, f"completion_fig{figure}", 64), "nmse")
    for figure in (9, 10, 11, 13):
        folder = campaign(options, f"completion_fig{figure}", 64, "scenario.data_power=[equal,water_filling]")
        hang(f"completion_{figure}", folder, "rate")
    for figure in (8, 12):
        hang(f"completion_{figure}", campaign(options, f"completion_fig{figure}", 16), "flops_by_rank")
    # Our OMP takes so many paths that it would crowd the others into a corner.
    ranks = campaign(options, "completion_fig6", 256, "methods=[oracle,gcg_alt,beam_omp]")
    hang("completion_6", ranks, "rank_distribution")
    hang("completion_7", campaign(options, "completion_fig7", 64), *(f"progress_{rank}" for rank in (1, 2, 3, 4)))


def phase_retrieval(options: Namespace) -> None:
    hang("phase_retrieval_1", campaign(options, "phase_retrieval_fig1", 256), "spectrum")
    hang("phase_retrieval_3", campaign(options, "phase_retrieval_fig3", 32), "nmse")
    # These two presets have the trials of Figures 5 and 12, and of 6 and 11, too.
    paths = campaign(options, "phase_retrieval_fig8", 16, *AS_PUBLISHED)
    hang("phase_retrieval_5_8", paths, "nmse", "gain_db")
    hang("phase_retrieval_12", paths, "angle_error")
    rich = campaign(options, "phase_retrieval_fig9", 32, *AS_PUBLISHED)
    hang("phase_retrieval_6_9", rich, "nmse", "gain_db")
    hang("phase_retrieval_11", rich, "music_error", "angle_error")
    hang("phase_retrieval_13", campaign(options, "phase_retrieval_fig13", 16), "reading_error", "trusted")


def best_value(options: Namespace, method: str, channel: str) -> Any:
    """The value of the method's option with the least NMSE, in dB over three sizes, on trials of another seed."""
    option, values = TUNED[method]
    sizes = [256, 384, 512]
    variants = {str(value): Method(method, {option: value}) for value in values}
    settings = {"trials": 8, "seed": options.seed + 1, "channel": channel}
    results = kmtorch.simulate("phase_retrieval", variants, {"probes": sizes}, **settings)
    return min(values, key=lambda value: math.prod(results.mean(str(value), "nmse", probes=size) for size in sizes))


def tuned(options: Namespace) -> None:
    """2ACE's Figures 5 and 6 again, with every method tuned alike, and with ``auto``."""
    folders = []
    for figure, channel, trials in ((5, "dominant", 16), (6, "clustered", 32)):
        # A key cannot start with a digit, so 2ACE has another label.
        words = ["methods=[two_ace,nuclear,phaselift,plomp,plgamp,auto]", "options.two_ace.method=2ace"]
        words.append("figure.labels.two_ace=2ACE")
        for method, (option, _) in TUNED.items():
            label = method.replace("2ace", "two_ace")
            words.append(f"options.{label}.{option}={json.dumps(best_value(options, method, channel))}")
        print(channel, *words)
        folders.append(campaign(options, f"phase_retrieval_fig{figure}", trials, *words).name)
    hang("phase_retrieval_tuned", options.out / "gallery", *(f"{folder}/nmse" for folder in folders))


def large_arrays(options: Namespace) -> None:
    """The panels (b) of 2ACE's Figures 5, 6, 8 and 9."""
    sizes = "scenario.n_tx=32", "scenario.n_rx=32", "scenario.probes=[256,1024,2048]"
    for name, figure in (("5_8", 8), ("6_9", 9)):
        preset = f"phase_retrieval_fig{figure}"
        folder = campaign(options, preset, 8, *sizes, *AS_PUBLISHED, name=f"{preset}_32")
        hang(f"phase_retrieval_{name}_b", folder, "nmse", "gain_db")


def resolutions(options: Namespace) -> None:
    hang("phase_retrieval_4", campaign(options, "phase_retrieval_fig4", 12), "nmse", "gain_db")


def times(options: Namespace) -> None:
    """The two tables of times. Like ``dual`` and ``multicast``, they need an idle machine."""
    campaign(options, "alignment_table1", 16)
    campaign(options, "alignment_table1", 8, "scenario.n_tx=64", name="alignment_table1_64")
    campaign(options, "phase_retrieval_table1", 8)


def multicast(options: Namespace) -> None:
    for figure in (1, 2):
        hang(f"multicast_{figure}", campaign(options, f"multicast_fig{figure}", 12), "min_snr", "time")


if __name__ == "__main__":
    of_2ace = phase_retrieval, tuned, large_arrays, resolutions
    run(__doc__, dual, alignment, tracking, completion, *of_2ace, times, multicast)
