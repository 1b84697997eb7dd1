"""Each wireless default beside the best named method, over kinds of channel, sizes and SNRs from -20 to 60 dB.

A cell gives the default's figure, and in brackets its lead over the best named method there: in dB of NMSE, or in
percent of the rate. A star marks a cell in which it is behind by more than 0.5 dB, or 3%. The defaults' constants were
chosen with other seeds than 1.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from common import publish, run
from torch import Tensor

from kmtorch.campaigns import Pilots
from kmtorch.core.tensors import energy
from kmtorch.reports.tables import Table
from kmtorch.wireless import SimulatedSound, Streams, align_beams, estimate_channel, estimate_from_pilots, random_beams

SNRS = (-20, -10, 0, 10, 20, 40, 60)
KINDS = ("off_grid", "multipath", "clustered", "cdl_c", "low_rank", "rayleigh", "deepmimo")
_RAYS = "deepmimo/BS1_UE_0-6320.mat"
_BLOCK = 512


class Case(NamedTuple):
    """``samples`` is the number of pilots, or of sampled entries. ``squint`` is the band over the carrier."""

    kind: str
    n_rx: int
    n_tx: int
    samples: int = 1
    subcarriers: int = 1
    squint: float = 0


def channels(case: Case, streams: Streams, options: argparse.Namespace) -> Tensor:
    """(B, Nr, Nt, K), each of unit mean power, so that the SNR is every channel's own."""
    source = {"channel_file": str(options.data / _RAYS)} if case.kind == "deepmimo" else {"channel": case.kind}
    band = {"squint": True, "carrier": Pilots.bandwidth / case.squint} if case.squint else {}
    scenario = Pilots(n_rx=case.n_rx, n_tx=case.n_tx, pilots=1, subcarriers=case.subcarriers, **source, **band)
    drawn = scenario.draw(streams).channel
    return drawn / energy(drawn).mean((1, 2, 3), keepdim=True).sqrt()


def nmse(estimate: Tensor, channel: Tensor) -> float:
    return 10 * math.log10(energy(estimate - channel).mean())


def by_pilots(case: Case, H: Tensor, streams: Streams, noise_var: float) -> dict[str, float]:
    shared = Streams.shared(streams.seed, H)
    f, w = (random_beams(shared, case.samples, size)[0] for size in (case.n_tx, case.n_rx))
    samples = torch.einsum("mr,brtk,mt->bmk", w.conj(), H, f)
    samples = samples + noise_var**0.5 * streams.complex_normal(*samples.shape[1:])
    band = {"frequencies": torch.arange(case.subcarriers) - case.subcarriers // 2}
    band = band | {"carrier": case.subcarriers / case.squint} if case.squint else {}
    methods = ("auto", "nomp", "somp", "lmmse", "least_squares")
    return {name: nmse(estimate_from_pilots(f, w, samples, noise_var, name, **band).channel, H) for name in methods}


def by_completion(case: Case, H: Tensor, streams: Streams, noise_var: float) -> dict[str, float]:
    H = H[..., 0]
    mask = (streams.permutations(H[0].numel()) < case.samples).view_as(H)
    samples = H + noise_var**0.5 * streams.complex_normal(*H.shape[1:])
    methods = ("auto", "nomp", "omp", "lmmse", "gcg_alt", "two_stage", "self_calibrating")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no sample in")  # With two rows, some columns have none.
        return {name: nmse(estimate_channel(samples, mask, noise_var, name).channel, H) for name in methods}


def by_alignment(case: Case, H: Tensor, streams: Streams, noise_var: float) -> dict[str, float]:
    def rate(method: str) -> float:
        sound = SimulatedSound(H[..., 0], noise_var, streams)
        link = {"batch": len(H), "n_rx": case.n_rx, "n_tx": case.n_tx, "block_length": _BLOCK}
        found = align_beams(sound, noise_var=noise_var, method=method, **link)
        gains = energy(torch.einsum("br,brt,bt->b", found.combiner.conj(), H[..., 0], found.precoder))
        return float(((1 - found.soundings / _BLOCK).clamp_min(0) * (1 + gains / noise_var).log2()).mean())

    return {name: rate(name) for name in ("auto", "sequential_halving", "hierarchical", "random", "exhaustive")}


Task = Callable[[Case, Tensor, Streams, float], dict[str, float]]


def lead(task: Task, figures: dict[str, float]) -> tuple[float, str, bool]:
    """The default's lead over the best other method, that method, and whether the lead is within the bar."""
    others = {name: figure for name, figure in figures.items() if name != "auto"}
    if task is by_alignment:
        best = max(others, key=others.__getitem__)
        ahead = 100 * (figures["auto"] / others[best] - 1)
        return ahead, best, ahead >= -3
    best = min(others, key=others.__getitem__)
    ahead = others[best] - figures["auto"]
    return ahead, best, ahead >= -0.5


def table(options: argparse.Namespace, title: str, task: Task, cases: Iterable[Case], trials: int) -> None:
    rows, held = [], []
    for case in cases:
        if case.kind == "deepmimo" and not (options.data and (options.data / _RAYS).exists()):
            continue
        count = max(trials // min(case.subcarriers, 4), 1) * (4 if options.full else 1)
        streams = Streams(options.seed, torch.arange(count))
        H = channels(case, streams, options)
        cells = []
        for snr in SNRS:
            figures = task(case, H, streams.branch("noise"), 10 ** (-snr / 10))
            ahead, best, holds = lead(task, figures)
            figure = f"{figures['auto']:.{2 if task is by_alignment else 1}f}"
            cells.append(f"{figure} ({ahead:+.1f})" if holds else f"{figure} ({ahead:+.1f}, {best}) *")
            held.append(holds)
        size = f"{case.n_rx} x {case.n_tx}" + (f" x {case.subcarriers}" if case.subcarriers > 1 else "")
        size += "" if task is by_alignment else f", {case.samples}"
        rows.append([case.kind + (", squint" if case.squint else ""), size, *cells])
    header = ["Channel", "Size" if task is by_alignment else "Size, samples", *(f"{snr} dB" for snr in SNRS)]
    note = f"{sum(held)} of {len(held)} cells hold."
    publish(options, f"hard_{task.__name__.removeprefix('by_')}", Table(title, header, rows, note))


def pilots(options: argparse.Namespace) -> None:
    cases = [Case(kind, *size) for size in ((16, 16, 96), (8, 8, 48), (1, 64, 32)) for kind in KINDS]
    cases += [Case("near_field", 1, 256, 64)]
    cases += [Case(kind, 8, 8, 32, 32) for kind in ("multipath", "cdl_c", "rayleigh", "deepmimo")]
    cases += [Case("multipath", 1, 64, 24, 32, 0.1)]
    table(options, "Pilots: NMSE in dB", by_pilots, cases, 96)


def completion(options: argparse.Namespace) -> None:
    cases = [Case(kind, *size) for size in ((16, 16, 128), (2, 64, 64), (32, 64, 640)) for kind in KINDS]
    table(options, "Completion: NMSE in dB", by_completion, cases, 32)


def alignment(options: argparse.Namespace) -> None:
    cases = [Case(kind, *size) for size in ((16, 16), (4, 32)) for kind in KINDS]
    table(options, "Alignment: rate in bit/s/Hz", by_alignment, cases, 500)


if __name__ == "__main__":
    run(__doc__, pilots, completion, alignment)
