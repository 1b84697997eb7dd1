"""The wireless defaults' time for a trial, and how near a round of a large fit comes to the machine's peak."""

from argparse import Namespace

import numpy as np
import torch
from common import publish, run, timed

import kmtorch
from kmtorch.reports.tables import Table
from kmtorch.solvers.shared.shared_steps import relaxed_steps

_TRIALS = 1024


def campaigns(options: Namespace) -> None:
    rows = []
    for name in ("alignment", "pilots", "completion", "phase_retrieval"):
        kmtorch.simulate(name, ["auto"], trials=4)
        seconds = timed(kmtorch.simulate, name, ["auto"], trials=_TRIALS, seed=options.seed)[1]
        rows.append([name, 1e3 * seconds / _TRIALS])
    publish(options, "campaigns", Table("A campaign of auto, drawing included", ("Scenario", "ms a trial"), rows))


def long_tailed(users: int, items: int, count: int, seed: int) -> kmtorch.Ratings:
    rng = np.random.default_rng(seed)
    rows, columns = ((size * rng.random(count) ** power).astype(int) for size, power in ((users, 1.5), (items, 3)))
    pairs = np.unique(rows * items + columns)
    return kmtorch.read_ratings((pairs // items, pairs % items, rng.integers(1, 6, len(pairs))))


def peak_flops() -> float:
    """The better of torch's matrix product and our own, since torch's does not use AVX-512 on every processor."""
    square, rows = torch.randn(2048, 2048), torch.randn(48_000, 64)
    by_torch = 2 * len(square) ** 3 / min(timed(torch.mm, square, square)[1] for _ in range(7))
    seconds = min(timed(relaxed_steps, torch.eye(64) / 2, rows, rows, 0.5, 200)[1] for _ in range(7))
    return max(by_torch, 2 * rows.numel() * 64 * 200 / seconds)


def peak_bandwidth() -> float:
    """Of a sum over 16 MB, which like the links lies in the last-level cache."""
    numbers = torch.ones(2**22)
    return numbers.nbytes / min(timed(numbers.sum)[1] for _ in range(50))


def rounds(options: Namespace) -> None:
    ratings = long_tailed(60_000, 20_000, 5_000_000, options.seed)
    count, sides = len(ratings), ratings.n_users + ratings.n_items
    flops, bandwidth = peak_flops(), peak_bandwidth()

    def gram_flops(dim: int) -> float:
        """Each rating enters two Gram matrices, each a triangle and a row of moments."""
        return 2 * count * dim * (dim + 3)

    # For each interaction, the links' step reads the 64 links twice, 8 bytes each, and writes 4 bytes to each.
    parts = {
        "default": [("a round", ("",), gram_flops(24) + sides * (24**3 / 3 + 3 * 24**2), flops, "GFLOP/s")],
        "ranking": [
            ("the tastes", ("users", "items"), gram_flops(32) + sides * 8 * 32**2, flops, "GFLOP/s"),
            ("the links", ("links",), count * 64 * 20, bandwidth, "GB/s"),
        ],
    }
    rows = []
    for name, steps in parts.items():
        kmtorch.fit(long_tailed(2000, 1000, 300_000, 0), model=name)
        model, whole = timed(kmtorch.fit, ratings, model=name)
        for label, endings, work, peak, unit in steps:
            seconds = np.median(
                [
                    sum(value for key, value in each.items() if key.startswith("seconds") and key.endswith(endings))
                    for each in model.info["history"]
                ]
            )
            speeds = f"{work / seconds / 1e9:.0f} {unit}", f"{peak / 1e9:.0f} {unit}", f"{work / seconds / peak:.0%}"
            rows.append([name, whole, label, 1e3 * seconds, *speeds])
    header = "Model", "Fit, s", "Part", "ms a round", "Its speed", "The peak", "Share"
    publish(options, "rounds", Table(f"{count:,} ratings", header, rows))


if __name__ == "__main__":
    run(__doc__, campaigns, rounds)
