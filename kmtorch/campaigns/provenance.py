"""What a campaign's results stand on: the code that made them, and the channels behind their trials."""

import hashlib
import logging
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import torch

import kmtorch
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.results import Results
from kmtorch.campaigns.trials import Trials
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams

_UNRECORDED = "0.1.0"  # The only release that did not record itself.
_DECIDING_CODE = ("campaigns/scenarios", "core", "kernels", "solvers", "wireless")


@cache
def _code_digest() -> str:
    root = Path(__file__).parent.parent
    files = sorted(file for folder in _DECIDING_CODE for file in (root / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def record_release(trials: Trials, plan: Plan) -> None:
    """Note this kmtorch if it is to add trials, and warn if another has. A digest tells checkouts apart."""
    if all(trials.done[point] >= plan.trials for point in range(len(plan.points))):
        return
    ours = f"{kmtorch.__version__}+{_code_digest()}"
    if trials.done.total() and not trials.releases:
        trials.releases.append(_UNRECORDED)
    if trials.releases and trials.releases[-1] != ours:
        warnings.warn(
            f"the {trials.done.total():,} trials so far were run by kmtorch {trials.releases[-1]}, and this is {ours}. "
            "If a method has changed, the means mix its two versions. Start a new campaign to be sure.",
            stacklevel=1,
        )
    if ours not in trials.releases[-1:]:
        trials.releases.append(ours)


def announce_origins(plan: Plan, trials: Trials) -> None:
    """Say what was found in each file. A guess is logged as a warning, which Python shows unasked."""
    origins = [scenario.origin() for scenario in plan.scenarios]
    for point, origin in enumerate(origins):
        if origin is not None and origin.reordered and trials.done[point] and point not in trials.groups:
            raise InputError(
                "this campaign took each subcarrier and time step of its file as a trial of its own, which made its "
                "intervals wrong. It can be opened, but not resumed. Start a new one."
            )
    for origin in dict.fromkeys(origin for origin in origins if origin is not None):
        logging.getLogger("kmtorch").log(logging.WARNING if origin.guessed else logging.INFO, origin.description)
    for line in dict.fromkeys(map(str, plan.splits)):
        logging.getLogger("kmtorch").info(line)


def update_groups(plan: Plan, trials: Trials, point: int) -> None:
    """Find the groups of the point's trials that have none yet."""
    known = trials.groups.get(point, np.zeros(0, np.int64))
    ids = torch.arange(len(known), trials.done[point], device="cpu")
    groups = plan.scenarios[point].groups(Streams(plan.seed, ids)) if len(ids) else None
    if groups is not None:
        trials.groups[point] = np.concatenate([known, np.asarray(groups, np.int64)])


def reuse_note(results: Results) -> str:
    """What to tell of trials that share their channels. It is empty if none do."""
    counts = [(results.independent(point), results.trials.done[point]) for point in results.trials.groups]
    independent, done = min((pair for pair in counts if pair[0] < pair[1]), default=(0, 0))
    if independent == 1:
        return f"All {done:,} trials stand on one channel or pass of the file, so there is no interval."
    if independent:
        return f"The {done:,} trials stand on {independent:,} independent channels or passes, and so do the intervals."
    return ""
