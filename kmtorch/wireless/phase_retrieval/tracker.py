"""Following a moving channel, one interval of probes at a time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import scaled
from kmtorch.released.retired import method_from
from kmtorch.wireless.phase_retrieval import METHODS, RecoveryResult
from kmtorch.wireless.phase_retrieval.probes import Probes
from kmtorch.wireless.phase_retrieval.readings import checked_problem, checked_readings
from kmtorch.wireless.phase_retrieval.two_ace import incremental


class ChannelTracker:
    """Keeps up to ``window`` intervals of probes, and for each member an estimate.

    New probes first test the estimate. If its confidence on them reaches ``threshold``, it is moved a little to fit
    them. If a trusted estimate fails clearly, the channel has changed, and older probes are purged. Until a member is
    trusted again, it is estimated afresh by ``method`` from the probes that remain. Methods other than
    2ace always estimate afresh.
    """

    def __init__(
        self,
        method: str = "2ace",
        *,
        window: int = 6,
        threshold: float = 0.75,
        rx_shape: Any = None,
        tx_shape: Any = None,
        seed: int = 0,
    ) -> None:
        check_integer("window", window, 1)
        check_number("threshold", threshold, 0, 1)
        self._estimator = method_from("phase retrieval", METHODS, method, ())
        self._incremental = method == "2ace"
        self._window, self._threshold, self._settings = window, threshold, (rx_shape, tx_shape, seed)
        self._intervals: list[tuple[Tensor, ...]] = []
        self._last: RecoveryResult | None = None

    def update(self, precoders: Any, combiners: Any, magnitudes: Any) -> RecoveryResult:
        """Take an interval, shaped as for ``recover_channel``.

        The details hold the old estimate's confidence on these probes, ``agreement``; who is ``trusted`` and who was
        ``purged``; and the number of ``probes`` in use.
        """
        f, w, b = checked_readings(precoders, combiners, magnitudes)
        shape, last = (len(b), w.shape[2], f.shape[2]), self._last
        if last is not None and last.channel.shape != shape:
            raise InputError(f"the tracker follows channels of shape {tuple(last.channel.shape)}, not {shape}.")
        x = f.new_zeros(len(b), shape[1] * shape[2]) if last is None else last.channel.flatten(1)
        newest, scale = checked_problem(f, w, b, *self._settings)
        if last is not None:  # Probes that were fitted before can show a change, but cannot earn trust.
            known = torch.stack([Probes(f, w).repeats(Probes(*old[:2])).expand_as(b) for old in self._intervals]).any(0)
            newest = replace(newest, weights=newest.weights * (last.details["trusted"][:, None] | ~known))
        confidence = 1 - newest.misfit(scaled(x, 1 / scale.clamp_min(1e-30)[:, None]))
        holds, agreement = confidence >= self._threshold, confidence.clamp(0, 1)
        purged = (
            torch.zeros_like(holds) if last is None else last.details["trusted"] & (confidence < 0.8 * self._threshold)
        )
        older = [(*interval[:3], interval[3] * ~purged[:, None]) for interval in self._intervals]
        self._intervals = [*older, (f, w, b, torch.ones_like(b))][-self._window :]
        count = max(len(interval[0]) for interval in self._intervals)
        beams = (torch.cat([interval[k].expand(count, -1, -1) for interval in self._intervals], 1) for k in (0, 1))
        readings, weights = (torch.cat([interval[k] for interval in self._intervals], 1) for k in (2, 3))
        problem, scale = checked_problem(next(beams), next(beams), readings, *self._settings, weights)
        x = scaled(x, 1 / scale.clamp_min(1e-30)[:, None])
        holds = holds & self._incremental
        if len(rows := holds.nonzero()[:, 0]):
            x[rows] = incremental(problem.select(rows), x[rows])
        if len(rows := (~holds).nonzero()[:, 0]):
            found = self._estimator(problem.select(rows))
            x[rows], confidence[rows] = found["x"], found["confidence"] * problem.probes.select(rows).evidence
        details = {
            "trusted": confidence >= self._threshold,
            "purged": purged,
            "agreement": agreement,
            "probes": weights.sum(1).long(),
        }
        self._last = RecoveryResult(scaled(x, scale[:, None]).view(shape), confidence.clamp(0, 1), details)
        return self._last
