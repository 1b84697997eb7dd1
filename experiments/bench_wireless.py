"""The batched wireless algorithms, beside versions that take one channel at a time."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from common import DEVICE, peak_memory, publish, run, timed
from threadpoolctl import threadpool_limits

import kmtorch
from kmtorch.campaigns import Method
from kmtorch.campaigns.scenarios import Alignment, Completion, MovingChannel, PhaseRetrieval
from kmtorch.core.streams import Streams
from kmtorch.reports.tables import Table
from kmtorch.wireless.multicast import design_beamformer
from kmtorch.wireless.phase_retrieval.tracker import ChannelTracker

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import references


def draw(options: Namespace, scenario: Any, first: int, last: int) -> Any:
    return scenario.draw(Streams(options.seed, torch.arange(first, last, device=DEVICE)))


def batched(options: Namespace, scenario: Any, method: Method, count: int, repeats: int = 3) -> tuple[Any, Any, float]:
    """The case, the output, and the milliseconds per trial."""
    scenario.run(draw(options, scenario, 0, 1), method)
    case = draw(options, scenario, 0, count)
    output, seconds = timed(scenario.run, case, method, repeats=repeats)
    return case, output, 1e3 * seconds / count


def best_of_threads(solve: Any, instances: list[Any]) -> tuple[list[Any], float]:
    """A NumPy loop's results and its milliseconds each, with one BLAS thread or with all, whichever is faster."""
    runs = []
    for limit in (1, None):
        with threadpool_limits(limit, "blas"):
            runs.append((timed(lambda: [solve(*each) for each in instances[:6]], repeats=2)[1], limit))
    with threadpool_limits(min(runs, key=lambda run: run[0])[1], "blas"):
        found, seconds = timed(lambda: [solve(*each) for each in instances])
    return found, 1e3 * seconds / len(instances)


def decibels(errors: Any, average: Any = np.median) -> float:
    return float(10 * np.log10(average(np.asarray(torch.as_tensor(errors).cpu()))))


def alignment(options: Namespace) -> None:
    scenario, rows = Alignment(), []
    for name, method in (("km", Method("km")), ("km, Frank-Wolfe", Method("km", {"simplex": "frank_wolfe"}))):
        together = batched(options, scenario, method, 2000)[2]
        alone = 1e3 * np.mean([timed(scenario.run, draw(options, scenario, k, k + 1), method)[1] for k in range(100)])
        rows.append([name, together, alone, alone / together])
    publish(
        options,
        "alignment",
        Table("2,000 KM alignments", ("Method", "Batched, ms each", "One at a time", "Ratio"), rows),
    )


def engine(options: Namespace) -> None:
    """The scenario's own drawing and scoring count as overhead here, with the engine's."""
    rows = []
    for name, settings in (("alignment", {"trials": 4096}), ("completion", {"trials": 256, "batch_size": 64})):
        with TemporaryDirectory() as folder:
            kmtorch.simulate(name, trials=2, trainer={"accelerator": DEVICE.type})
            began = time.time()
            results, seconds = timed(kmtorch.simulate, name, out=folder, seed=options.seed, **settings)
            loop = Path(folder, "trials.safetensors").stat().st_mtime - began
        own = sum(row["seconds_per_trial"] for row in results.times) * settings["trials"]
        rows.append([name, settings["trials"], own, f"{loop / own - 1:.1%}", seconds - loop])
    header = "Scenario", "Trials", "Methods, s", "Added by the loop", "Final tables and figures, s"
    publish(options, "engine", Table("The engine's overhead", header, rows))


def completion(options: Namespace) -> None:
    scenario, rows = Completion(gain_error=0.2, phase_error=45), []
    for name in ("gcg_alt", "auto", "omp"):
        case, output, each = batched(options, scenario, Method(name), 256)
        rows.append([name, each, decibels(scenario.score(case, output)["nmse"])])
    H, Y, mask = (part.cpu().numpy() for part in case[:3])
    found, each = best_of_threads(
        references.gcg_alt, [(y, m, 0.01) for y, m in zip(Y.astype(complex), mask, strict=True)]
    )
    found = np.stack([estimate for estimate, _ in found])
    rows.append(["gcg_alt in NumPy", each, decibels((abs(found - H) ** 2).sum((1, 2)) / (abs(H) ** 2).sum((1, 2)))])
    rows = [[*row, row[1] / rows[0][1]] for row in rows]
    publish(
        options,
        "completion",
        Table("Completion, 32 x 128", ("Method", "ms each", "Median NMSE, dB", "Time over gcg_alt's"), rows),
    )


def phase_retrieval(options: Namespace) -> None:
    scenario, rows = PhaseRetrieval(), []
    for name in ("2ace", "auto"):
        case, output, each = batched(options, scenario, Method(name), 64, 1)
        rows.append([name, each, decibels(scenario.score(case, output)["nmse"], np.mean)])
    reference = references.TwoAce(case.precoders.cpu().numpy(), case.combiners.cpu().numpy())
    readings = case.samples(case.precoders, case.combiners).abs().double().cpu().numpy()
    found, each = best_of_threads(reference, [(row,) for row in readings])
    errors = scenario.score(case, torch.tensor(np.stack(found)).to(case.channel))["nmse"]
    rows.append(["2ace in NumPy", each, decibels(errors, np.mean)])

    tracker, updates = ChannelTracker(window=3), []
    for site in draw(options, MovingChannel(intervals=10, jump=None), 0, 32)[:10]:
        found, seconds = timed(
            tracker.update, site.precoders, site.combiners, site.samples(site.precoders, site.combiners).abs()
        )
        if bool((found.details["agreement"] >= 0.75).all()):  # No member needed a fresh start.
            updates.append((1e3 * seconds / 32, decibels(scenario.score(site, found)["nmse"], np.mean)))
    rows.append(["an incremental update", *map(float, np.median(updates, 0))])
    rows = [[*row, row[1] / rows[0][1]] for row in rows]
    peak = peak_memory(
        "import kmtorch; kmtorch.simulate('phase_retrieval', '2ace', trials=4, n_tx=32, n_rx=32, probes=2048)"
    )[0]
    note = f"32 x 32 with 2,048 probes peaks at {peak:.2f} GB."
    header = "Method", "ms each", "Mean NMSE, dB", "Time over 2ace's"
    publish(options, "phase_retrieval", Table("Phase retrieval, 16 x 16 with 384 probes", header, rows, note))


def multicast(options: Namespace) -> None:
    rows = []
    for antennas, users in ((25, 100), (25, 500), (100, 50)):
        h = Streams(options.seed, torch.arange(64, device=DEVICE)).complex_normal(users, antennas)
        starts = design_beamformer(h, "lpa_sd", max_iterations=0).beamformer
        pairs = list(zip(h[:12].cdouble().cpu().numpy(), starts.cdouble().cpu().numpy(), strict=False))
        loop = best_of_threads(references.lpa_sd, pairs)[1] / 1e3
        ours = [timed(design_beamformer, h, method)[1] / len(h) for method in ("lpa_sd", "auto")]
        rows.append([antennas, users, 1e3 * loop, *(1e3 * each for each in ours), *(loop / each for each in ours)])
    header = "N", "K", "Loop with HiGHS, ms", "lpa_sd, ms", "auto, ms", "Loop over lpa_sd", "Loop over auto"
    publish(options, "multicast", Table("Multicast, time per channel", header, rows))


if __name__ == "__main__":
    run(__doc__, alignment, engine, completion, phase_retrieval, multicast)
