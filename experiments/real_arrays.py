"""The wireless methods on arrays and channels from outside the project, and how far the confidence can be believed."""

import warnings
from argparse import Namespace
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
import torch
from common import data_file, publish, run
from torch import Tensor

import kmtorch
from kmtorch import wireless
from kmtorch.reports.figures import figure, save
from kmtorch.reports.tables import Table
from kmtorch.wireless import Array, Streams
from kmtorch.wireless.phase_retrieval.probes import aligned

CDL_C = "cdl/cdl_c_16x16.npz"
TALON_SPAN = 75  # Degrees to either side of broadside.


def streams(options: Namespace, name: str, count: int) -> Streams:
    return Streams(options.seed, torch.arange(count)).branch(name)


def talon(options: Namespace, elements: int, count: int) -> tuple[Array, Tensor]:
    """The strongest elements at every second angle, and channels of four paths from the angles in between."""
    table = np.genfromtxt(data_file(options, "talon/array_factor_planar.csv"), delimiter=",", skip_header=1)
    table = table[np.isfinite(table).all(1) & (abs(table[:, 0]) < TALON_SPAN)]
    responses = table[:, 1:].copy().view(complex)
    responses = responses[:, np.sort(np.linalg.norm(responses, axis=0).argsort()[-elements:])]
    hidden = Array.from_responses(responses[1::2])
    channels = wireless.draw_channels("multipath", streams(options, "talon", count), hidden, hidden)
    return Array.from_responses(responses[::2]), channels / channels.abs().square().mean((1, 2), keepdim=True).sqrt()


def probed(options: Namespace, H: Tensor, probes: int, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    shared = streams(options, "beams", 1)
    f, w = (wireless.random_beams(shared, probes, size)[0] for size in (H.shape[2], H.shape[1]))
    samples = ((w.conj() @ H) * f).sum(2) + noise * streams(options, "noise", len(H)).complex_normal(probes)
    return f, w, samples.abs()


def errors(estimate: Tensor, H: Tensor) -> Tensor:
    return ((estimate - H).norm(dim=(1, 2)) / H.norm(dim=(1, 2))).square()


def decibels(value: Any) -> float:
    return round(10 * np.log10(float(value)), 1)


def completion(options: Namespace) -> None:
    array, H = talon(options, 32, 32)
    source = streams(options, "samples", len(H))
    mask = source.permutations(32, 32).mT < 12
    samples = (H + 0.1 * source.complex_normal(32, 32)) * mask
    rows = []
    for method, known in (("auto", array), ("omp", array), ("auto", None), ("gcg_alt", None)):
        found = wireless.estimate_channel(samples, mask, 0.01, method, rx_shape=known, tx_shape=known)
        rows.append([method, known is not None, decibels(errors(found.channel, H).mean())])
    publish(
        options, "talon_completion", Table("Talon, 12 of 32 rows at 20 dB", ("Method", "Array known", "NMSE, dB"), rows)
    )


def recovery(options: Namespace) -> None:
    array, H = talon(options, 16, 24)
    rows = []
    for method, known in (("auto", array), ("2ace", None)):
        rows.append([method])
        for probes in (128, 256):
            readings = probed(options, H, probes, 0.0316)
            found = wireless.recover_channel(*readings, method, rx_shape=known, tx_shape=known)
            rows[-1].append(decibels(errors(aligned(found.channel, H), H).median()))
    publish(options, "talon_recovery", Table("Talon, median NMSE in dB", ("Method", "128 probes", "256"), rows))


def coarse_readings(options: Namespace) -> None:
    """Noise at 10 dB, steps of 1 dB, and a floor 10 dB below the mean."""
    array, measured = talon(options, 16, 64)
    standard = wireless.draw_channels("cdl_c", streams(options, "cdl", 64), 16, 16)
    rows = []
    for name, H, known in (("Talon", measured, array), ("CDL-C", standard, None)):
        best = wireless.beam_gain(H, *wireless.svd_beams(H))
        for probes in (32, 96):
            f, w, magnitudes = probed(options, H, probes, 0.316)
            readings = 10 ** ((20 * magnitudes.log10()).round().clamp_min(-10) / 20)
            rows.append([name, probes])
            for method in ("auto", "correlation"):
                found = wireless.recover_channel(f, w, readings, method, rx_shape=known, tx_shape=known)
                gain = wireless.beam_gain(H, *wireless.svd_beams(found.channel))
                rows[-1].append(-decibels((gain / best).mean()))
    publish(options, "readings", Table("dB lost to the true beams", ("Channel", "Probes", "auto", "correlation"), rows))


def alignment(options: Namespace) -> None:
    array, H = talon(options, 16, 256)
    methods = ["auto", "hierarchical", "exhaustive"]
    rows = []
    with NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, H.numpy())
        cases = {
            "Talon, array known": {"channel_file": file.name, "n_tx": array, "n_rx": array},
            "Talon, array unknown": {"channel_file": file.name},
            "CDL-C": {"channel_file": str(data_file(options, CDL_C))},
            "phase_error=180": {"phase_error": 180},
        }
        for name, settings in cases.items():
            results = kmtorch.simulate("alignment", methods, {"snr_db": [0, 10]}, seed=options.seed, **settings)
            rows.append([name, *(results.mean(each, "rate", snr_db=snr) for each in methods for snr in (0, 10))])
    header = ("Channels", *(f"{method}, {snr} dB" for method in methods for snr in (0, 10)))
    publish(options, "real_alignment", Table("Rate, bit/s/Hz", header, rows))


def pilots(options: Namespace) -> None:
    path = str(data_file(options, CDL_C))
    results = kmtorch.simulate("pilots", trials=32, seed=options.seed, channel_file=path)
    rows = [[row["method"], decibels(row["mean"])] for row in results.rows]
    publish(options, "pilots", Table("CDL-C, 96 pilots on 32 subcarriers at 10 dB", ("Method", "NMSE, dB"), rows))


def reliability(options: Namespace) -> None:
    """Each estimate's confidence, against one minus its error on 1,000 new probes without noise."""
    array, measured = talon(options, 10, 12)
    kinds = {"Talon": (measured, array)}
    for name in ("dominant", "clustered", "cdl_c", "low_rank", "rayleigh"):
        kinds[name] = wireless.draw_channels(name, streams(options, name, 12), 10, 10), None
    points: dict[str, list[Tensor]] = {name: [] for name in kinds}
    for name, (H, known) in kinds.items():
        f, w = (wireless.random_beams(streams(options, side, 1), 1000, 10)[0] for side in "fw")
        truth = ((w.conj() @ H) * f).sum(2).abs()
        for probes in (48, 96, 192, 384):
            found = wireless.recover_channel(*probed(options, H, probes, 0.05), rx_shape=known, tx_shape=known)
            misfit = (((w.conj() @ found.channel) * f).sum(2).abs() - truth).norm(dim=1) / truth.norm(dim=1)
            nmse = errors(aligned(found.channel, H), H)
            points[name].append(torch.stack([found.confidence, 1 - misfit, nmse]))
    _plot_reliability(options, {name: torch.cat(parts, 1) for name, parts in points.items()})
    confidence, accuracy, nmse = torch.cat([part for parts in points.values() for part in parts], 1)
    counts = [confidence > accuracy, nmse > 0.5, (nmse > 0.5) & (confidence >= 0.6), confidence >= 0.6]
    header = "Estimates", "Overstated", "Useless", "Useless and trusted", "Trusted"
    publish(options, "reliability", Table("Confidence", header, [[len(nmse), *(int(each.sum()) for each in counts)]]))


def _plot_reliability(options: Namespace, points: dict[str, Tensor]) -> None:
    with figure(2) as (canvas, (bound, error)):
        for (name, (confidence, accuracy, nmse)), marker in zip(points.items(), "os^vDP", strict=True):
            bound.plot(confidence, accuracy, marker, markersize=3, alpha=0.7, label=name)
            error.plot(confidence, 10 * nmse.log10(), marker, markersize=3, alpha=0.7)
        bound.plot([0, 1], [0, 1], "k--", linewidth=0.8)
        bound.set(xlabel="Confidence", ylabel="One minus the error on new probes", title="Above the line, it holds")
        bound.legend(loc="lower right")
        error.axvline(0.6, color="k", linestyle="--", linewidth=0.8)
        error.set(xlabel="Confidence", ylabel="NMSE (dB)", title="Left of the line, an estimate is doubtful")
        save(canvas, options.out / "reliability", ("png",), dpi=90)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*independent channel")
    run(__doc__, completion, recovery, coarse_readings, alignment, pilots, reliability)
