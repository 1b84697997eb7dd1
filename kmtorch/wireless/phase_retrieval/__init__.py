"""Recovering a channel from the magnitudes of its samples alone.

The paper behind this family is Song, Ge, Qiu and Zhang: "2ACE: Spectral Profile-driven Multi-resolutional Compressive
Sensing for mmWave Channel Estimation" (MobiHoc 2023).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.methods import MethodTable
from kmtorch.core.tensors import scaled
from kmtorch.io.files import PathLike
from kmtorch.wireless.learned.prior import Prior, checked_prior
from kmtorch.wireless.phase_retrieval import auto, correlation, phaselift, sparse, two_ace, two_step
from kmtorch.wireless.phase_retrieval.confidence import calibrated
from kmtorch.wireless.phase_retrieval.probes import Problem
from kmtorch.wireless.phase_retrieval.readings import Layout, Numbers, checked_problem
from kmtorch.wireless.priors import site

__all__ = ["METHODS", "RecoveryResult", "recover_channel"]

# A method takes a Problem. It returns flat channels "x" (B, n), their "confidence" (B,), and any details.
METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "phase retrieval",
    {
        "2ace": two_ace.two_ace,
        "auto": auto.auto,
        "sparse": sparse.sparse,
        "nuclear": two_ace.nuclear,
        "phaselift": phaselift.phaselift,
        "plomp": two_step.plomp,
        "plgamp": two_step.plgamp,
        "correlation": correlation.correlation,
        "mixture": auto.mixture,
    },
)

_WORKING_PER_STATE = 4
_WORKING_VECTORS = 60  # A rough allowance, for sizing chunks: the channels and sample vectors that a member holds.


@dataclass(frozen=True)
class RecoveryResult:
    """Channels that were recovered from magnitudes, and how far to believe them.

    Attributes:
        channel: The estimates (B, Nr, Nt), each up to a global phase. What no beam sees of H is left at zero.
        confidence: From 0 to 1 (B,): one minus an upper bound on the relative error of the magnitudes, from held-out
            probes. A blind guess has 0, and below 0.6 an estimate is doubtful. It is scaled down if the probes are very
            few, or if the beams do not span an array.
        details: More tensors (B,), by name. ``agreement`` is one minus that error as it was found, which is the 2ACE
            paper's confidence. ``2ace`` and ``nuclear`` give their ``iterations``. With uniform arrays, ``sparse`` and
            ``auto`` give the number of ``paths``, and ``auto`` the ``sparse_share`` of its estimate. For a tracker's,
            see ``ChannelTracker.update``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import RecoveryResult, Streams, draw_channels, random_beams, recover_channel
        >>> streams = Streams(0, torch.arange(2))
        >>> H = draw_channels("off_grid", streams, 4, 8)
        >>> f, w = random_beams(streams, 64, 8), random_beams(streams, 64, 4)
        >>> found = recover_channel(f, w, ((w.conj() @ H) * f).sum(2).abs())
        >>> isinstance(found, RecoveryResult), found.channel.shape, sorted(found.details)
        (True, torch.Size([2, 4, 8]), ['agreement', 'paths', 'sparse_share'])
    """

    channel: Tensor
    confidence: Tensor
    details: State = field(default_factory=dict)


def recover_channel(
    precoders: Numbers,
    combiners: Numbers | None,
    magnitudes: Numbers,
    method: str = "auto",
    *,
    rx_shape: Layout = None,
    tx_shape: Layout = None,
    seed: int = 0,
    prior: Prior | PathLike | None = None,
    **options: Any,
) -> RecoveryResult:
    """Find each channel H (Nr, Nt), up to a global phase, from M readings b_m = |w_m^H H f_m|.

    Args:
        precoders: The beams f: (M, Nt) if the batch shares them, or (B, M, Nt).
        combiners: The beams w: (M, Nr) or (B, M, Nr). None stands for a receiver with one antenna.
        magnitudes: The readings b (B, M), as amplitudes and not as powers, at any scale. NaN marks a lost packet.
        method: One of these, each with its options.

            - ``auto``: ``sparse``, and where that is in doubt ``2ace`` too. Held-out probes weigh the two. An
              estimate that stays in doubt leans towards a safe single path. With an array from positions or
              responses, this and ``sparse`` learn the power over those responses.
            - ``correlation``: the one path whose expected magnitudes correlate best with the readings.
            - ``sparse``: greedy paths, refined off the grid. It needs calibrated uniform arrays. ``max_paths``, the
              number of ``starts``, and the grid's ``oversampling``.
            - ``2ace``: ADMM under a spectral profile. It needs no model of the arrays. The number of ``candidates``,
              the ``profile`` (A0, A1, A2 or rank_one; by default it follows M), ``max_iterations``, and the switches
              ``spectral`` (for the start), ``adapt_mu`` and ``final_refinement``.
            - ``nuclear``: ``2ace`` with the nuclear norm in place of the profile. ``candidates``, and the norm's
              ``weight``.
            - ``phaselift``: the convex relaxation. The trace's ``weight``, and ``max_iterations``.
            - ``plomp``: PhaseLift's phases, then matching pursuit. ``paths``.
            - ``plgamp``: PhaseLift's phases, then message passing. ``iterations``.
            - ``mixture``: the mean under the ``prior`` alone.
        rx_shape: The receive array: (rows, columns) or an ``Array``. None is a line.
        tx_shape: The transmit array, likewise.
        seed: Decides which probes are held out, and the random starts.
        prior: The site's, from ``learn_prior``, or its file. ``auto`` weighs its estimate by the held-out probes,
            reports the ``learned_share``, and warns if the prior does not fit.
        options: The options of the method.

    Returns:
        A ``RecoveryResult``: the ``channel`` (B, Nr, Nt), its ``confidence`` (B,) and the method's ``details``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, random_beams, recover_channel
        >>> streams = Streams(0, torch.arange(2))
        >>> H = draw_channels("off_grid", streams, 4, 8)
        >>> f, w = random_beams(streams, 64, 8), random_beams(streams, 64, 4)
        >>> magnitudes = ((w.conj() @ H) * f).sum(2).abs()
        >>> found = recover_channel(f, w, magnitudes)
        >>> (found.confidence > 0.9).tolist()
        [True, True]
        >>> torch.allclose(found.channel.abs(), H.abs(), atol=0.01)
        True
    """
    estimator = METHODS.find(method, options)
    problem, scale = checked_problem(precoders, combiners, magnitudes, rx_shape, tx_shape, seed)
    probes = problem.probes
    site.check_method(method, prior is not None)
    if (prior := checked_prior(prior, *probes.shape)) is not None:
        problem = replace(problem, site=prior.states.to(probes.precoders))
    if len(scale) == 0:
        return RecoveryResult(probes.precoders.new_zeros(0, *probes.shape), scale)

    def solve(rows: Tensor) -> State:
        return estimator(problem.select(rows), **options)

    members = torch.arange(len(scale), device=scale.device)
    found = in_chunks(solve, {"rows": members}, _bytes_per_member(problem))
    if "learned_share" in found:
        site.warn_of_misfit(found["learned_share"])
    agreement = found.pop("confidence").clamp(0, 1)
    confidence = calibrated(agreement, problem.split()[1].weights.sum(1)) * probes.evidence
    channel = probes.visible(scaled(found.pop("x"), scale[:, None]).view(-1, *probes.shape))
    found["agreement"] = agreement
    return RecoveryResult(channel, confidence, details=found)


def _bytes_per_member(problem: Problem) -> int:
    probes = problem.probes
    entries = _WORKING_VECTORS * (len(probes) + problem.unknowns)
    if problem.site is not None:
        entries += len(problem.site) * (_WORKING_PER_STATE * len(probes) + 2 * problem.unknowns)
    if not probes.shared:
        entries += 2 * len(probes) * problem.unknowns  # Its own A, and the conjugate.
    return entries * probes.precoders.element_size()
