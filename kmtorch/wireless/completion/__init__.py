"""Estimating a channel matrix from some of its entries."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.core.tensors import as_tensor, check_finite, magnitude, scaled
from kmtorch.io.files import PathLike
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.completion import auto, by_priors, gcg_alt, omp, self_calibrating, two_stage
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.inputs import as_complex, non_negative
from kmtorch.wireless.learned.prior import Prior, checked_prior
from kmtorch.wireless.priors import site
from kmtorch.wireless.priors.mixtures import Learned

__all__ = ["METHODS", "CompletionResult", "estimate_channel"]

METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "completion",
    {
        "auto": auto.auto,
        "gcg_alt": gcg_alt.gcg_alt,
        "omp": omp.omp,
        "two_stage": two_stage.two_stage,
        "self_calibrating": self_calibrating.self_calibrating,
        "nomp": by_priors.nomp,
        "lmmse": by_priors.lmmse,
        "mixture": by_priors.mixture,
        "sample_lmmse": by_priors.sample_lmmse,
    },
)

# The range of the noise variance that a method sees, for samples of unit power. Chosen on simulated channels.
_LEAST_NOISE = {torch.complex64: 1e-8, torch.complex128: 1e-10}
_MOST_NOISE = 1e6

_WORKING_COPIES = 6  # A member's memory, in copies of its samples. It only sets the size of a chunk.
_GAPS_NAMED = 5


@dataclass(frozen=True)
class CompletionResult:
    """What ``estimate_channel`` found for B channels.

    Attributes:
        channel: The estimates (B, Nr, Nt).
        rank: Each one's rank (B,), or its number of paths or of spectral coefficients.
        noise_var: The noise variance (B,) that was assumed, whether given or estimated.
        details: What else the method found. ``auto`` and ``self_calibrating`` give the elements' complex gains
            ``rx_calibration`` (B, Nr) and ``tx_calibration`` (B, Nt), up to a common factor and a phase ramp. ``auto``
            adds ``low_rank_share`` (B,), the weight of ``gcg_alt`` in its blend, and the weights of the ``priors``
            (B, 8), as in a ``PilotResult``. ``gcg_alt`` gives its ``sweeps`` (B,), and with ``trace`` the objective's
            relative falls ``progress_1`` to ``progress_4`` (B, trace).
        variance: The squared error (B,) that is expected of an entry, from ``auto`` and the learned methods.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, estimate_channel
        >>> H = draw_channels("on_grid", Streams(0, torch.arange(2)), 8, 16)
        >>> found = estimate_channel(H, noise_var=1e-4, method="omp")
        >>> found.channel.shape, found.rank.tolist()
        (torch.Size([2, 8, 16]), [1, 1])
    """

    channel: Tensor
    rank: Tensor
    noise_var: Tensor
    details: State = field(default_factory=dict)
    variance: Tensor | None = None


def estimate_channel(
    samples: Any,
    mask: Any = None,
    noise_var: Any = None,
    method: str = "auto",
    *,
    rx_shape: Any = None,
    tx_shape: Any = None,
    seed: int = 0,
    prior: Prior | PathLike | None = None,
    **options: Any,
) -> CompletionResult:
    """Estimate B channel matrices H from some of their entries: Y = H + noise, wherever there is a sample.

    Args:
        samples: Y (B, Nr, Nt), at any scale. NaN marks a missing entry. Real samples give a real result.
        mask: Which entries were sampled, as (B, Nr, Nt) or (Nr, Nt). None means all that are not NaN.
        noise_var: The noise variance: a number, one for each member (B,), or None to estimate it.
        method: One of these.

            - ``auto``: the blend of the next two that best predicts held-out samples, and of the priors of
              ``estimate_from_pilots``, by their evidence. An array from positions or responses gets the priors alone.
            - ``self_calibrating``: the paths and each element's gain and phase, estimated together.
            - ``gcg_alt``: low-rank completion by Algorithm 1 of Hu, Tong, Xi, Guo and Yu, which assumes no array.
              Options: ``mu`` (the nuclear norm's weight, in noise deviations), ``tolerance`` (the share of energy
              that a rank must add), ``inner_tolerance`` (the share by which a sweep must lower the objective),
              ``max_rank``, and ``trace`` (a fixed number of sweeps for each rank, whose progress is returned).
            - ``omp``: matching pursuit on a grid of directions, for calibrated arrays. Options: ``oversampling`` (of
              the grid), ``threshold`` (a path's least power, over the noise's highest peak) and ``max_paths``.
            - ``two_stage``: low-rank completion, then sparse recovery on the grid. Options: ``mu`` and ``sparsity``
              (the two stages' weights, relative to the noise), and ``oversampling``.
            - ``nomp``: Newtonised OMP, off the grid, for calibrated arrays. Options: ``false_alarms``, ``max_paths``.
            - ``lmmse``: the best linear estimate for independent entries, which leaves the missing ones at zero.
            - ``mixture``: the posterior mean under the ``prior`` alone.
            - ``sample_lmmse``: LMMSE with the covariance of the channels that the ``prior`` was learned from.
        rx_shape: The receive array, as (rows, columns) or an ``Array``. None means a line of Nr elements.
        tx_shape: The transmit array, likewise.
        seed: Decides which samples are held out, to compare models and to estimate the noise.
        prior: The site's, from ``learn_prior``, or its file. ``auto`` weighs it too, and warns if it does not fit.
        options: The method's own options, by name.

    Returns:
        A ``CompletionResult``: the ``channel`` (B, Nr, Nt), its ``rank`` (B,), the ``noise_var`` (B,) that was
        assumed, the method's ``details``, and the ``variance`` (B,) that ``auto`` expects of an entry.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, estimate_channel
        >>> streams = Streams(0, torch.arange(3))
        >>> H = draw_channels("multipath", streams, 16, 32)
        >>> samples = H + 0.1 * streams.complex_normal(16, 32)
        >>> half = streams.uniform(16, 32) < 0.5
        >>> found = estimate_channel(samples, half, noise_var=0.01)
        >>> bool((found.channel - H).norm() < 0.1 * H.norm())
        True
    """
    estimator = METHODS.find(method, options)
    site.check_method(method, prior is not None)
    check_integer("seed", seed)
    given = as_tensor("samples", samples, real=False)
    Y = as_complex("samples", given, "B, Nr, Nt", finite=False)
    seen = _checked_mask(mask, Y) & ~Y.isnan()
    Y = torch.where(seen, Y, 0)
    check_finite("samples", Y)
    prior = checked_prior(prior, Y.shape[1], Y.shape[2])
    learned = None if prior is None else Learned.of(prior, site.POOLED.get(method, False), Y)
    _check_coverage(seen, warn=prior is None)
    rx = Array.of("rx_shape", rx_shape, Y.shape[1])
    tx = Array.of("tx_shape", tx_shape, Y.shape[2])
    in_double = Y.new_empty(0, dtype=torch.complex128)  # A variance can be out of range where its samples are not.
    noise = non_negative("noise_var", 0 if noise_var is None else noise_var, (len(Y),), in_double)

    def solve(Y: Tensor, seen: Tensor, noise: Tensor) -> State:
        weights = seen.to(Y.real.dtype)
        scale = magnitude(Y) * weights.mean((1, 2)).rsqrt()
        unit_samples = scaled(Y, 1 / scale[:, None, None])
        unit_noise = (noise / scale / scale).clamp(_LEAST_NOISE[Y.dtype], _MOST_NOISE).to(scale)
        problem = Problem(unit_samples, weights, unit_noise, rx, tx, seed)
        if noise_var is None:
            problem = replace(problem, noise_var=auto.noise_level(problem))
        found = estimator(replace(problem, learned=learned and learned.over(scale)), **options)
        if "variance" in found:
            found["variance"] = found["variance"] * scale.double().square()
        return found | {
            "channel": scaled(found["channel"], scale[:, None, None]),
            "noise_var": problem.noise_var * scale.double().square(),
        }

    if len(Y) == 0:
        found = {"channel": Y, "rank": noise.long(), "noise_var": noise}
    else:
        bytes_each = _WORKING_COPIES * Y[0].numel() * Y.element_size()
        found = in_chunks(solve, {"Y": Y, "seen": seen, "noise": noise}, bytes_each)
    if prior is not None and "priors" in found:
        site.warn_of_misfit(found["priors"][:, -1])
    channel = found.pop("channel")
    return CompletionResult(
        channel=channel if given.is_complex() else channel.real,
        rank=found.pop("rank"),
        noise_var=found.pop("noise_var"),
        variance=found.pop("variance", None),
        details=found,
    )


def _checked_mask(mask: Any, Y: Tensor) -> Tensor:
    if mask is None:
        return torch.ones_like(Y, dtype=torch.bool)
    marks = as_tensor("mask", mask, Y)
    if marks.shape not in (Y.shape, Y.shape[1:], (1, *Y.shape[1:])):
        raise InputError(f"mask has shape {tuple(marks.shape)}, but samples has {tuple(Y.shape)}.")
    if marks.dtype != torch.bool and bool(((marks != 0) & (marks != 1)).any()):
        raise InputError("mask must hold zeros and ones alone.")
    return marks.bool().expand(Y.shape)


def _check_coverage(seen: Tensor, warn: bool) -> None:
    """Refuse a channel without samples, and perhaps ``warn`` of a row or a column without any."""
    unsampled = (~seen.flatten(1).any(1)).nonzero()
    if len(unsampled):
        raise InputError(f"channel {int(unsampled[0])} has no samples.")
    for name, axis in (("row", 2), ("column", 1)):
        gaps = (~seen.any(axis)).nonzero()
        if len(gaps) == 0 or not warn:
            continue
        places = ", ".join(f"{name} {line} of channel {member}" for member, line in gaps[:_GAPS_NAMED].tolist())
        if len(gaps) > _GAPS_NAMED:
            places += f" and {len(gaps) - _GAPS_NAMED} more"
        warnings.warn(f"no sample in {places}, counting from 0. Only an array model can fill it in.", stacklevel=3)
