"""Estimating a channel from complex samples through any beams, on one subcarrier or many."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.core.tensors import energy, magnitude, scaled
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import as_complex, non_negative
from kmtorch.wireless.pilots import auto, baselines
from kmtorch.wireless.pilots.problem import Problem
from kmtorch.wireless.priors.spectra import MAX_SAMPLES, WORKING_SQUARES

__all__ = ["METHODS", "PilotResult", "estimate_from_pilots"]

METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "pilots",
    {"auto": auto.auto, "least_squares": baselines.least_squares, "lmmse": baselines.lmmse, "somp": baselines.somp},
)

MAX_PILOTS = MAX_SAMPLES
MAX_SUBCARRIERS = 1024
_NOISE_RANGE = (1e-8, 1e6)  # For samples of unit power.


@dataclass(frozen=True)
class PilotResult:
    """What ``estimate_from_pilots`` found for B channels.

    Attributes:
        channel: The estimates (B, Nr, Nt), or (B, Nr, Nt, subcarriers).
        noise_var: The noise's variance (B,), as given, or as ``auto`` estimated it. It is 0 if neither.
        details: What else the method found: ``somp`` gives its number of ``paths`` (B,).

    Example:
        >>> import torch
        >>> from kmtorch.wireless import estimate_from_pilots
        >>> beams = torch.eye(2)
        >>> estimate_from_pilots(beams, beams, [[3.0, 4.0]], 0, "least_squares").channel.real.round().tolist()
        [[[3.0, 0.0], [0.0, 4.0]]]
    """

    channel: Tensor
    noise_var: Tensor
    details: State = field(default_factory=dict)


def estimate_from_pilots(
    precoders: Any,
    combiners: Any,
    samples: Any,
    noise_var: Any = None,
    method: str = "auto",
    *,
    rx_shape: Any = None,
    tx_shape: Any = None,
    **options: Any,
) -> PilotResult:
    """Estimate B channels H from the complex samples y_m = w_m^H H f_m + noise of M pilots.

    Args:
        precoders: The beams f (M, Nt), which the batch and the subcarriers share.
        combiners: The beams w (M, Nr).
        samples: (B, M), or (B, M, subcarriers) for evenly spaced subcarriers. They may have any scale.
        noise_var: The variance of the noise in a sample: a number, or (B,). With None, ``auto`` estimates it.
        method: One of these.

            - ``auto``: a Gaussian prior whose spectra are learned from the samples. All subcarriers share the
              directions, and all pilots the delays.
            - ``least_squares``: the fit of least norm, on each subcarrier.
            - ``lmmse``: the best linear estimate for paths from anywhere, on each subcarrier.
            - ``somp``: simultaneous orthogonal matching pursuit on a grid of directions. Option: ``max_paths``.
        rx_shape: The receive array: (rows, columns) or an ``Array``. None is a line.
        tx_shape: The transmit array, likewise.
        options: The method's own options.

    Returns:
        A ``PilotResult``: the ``channel`` (B, Nr, Nt) or (B, Nr, Nt, subcarriers), the ``noise_var`` and ``details``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, estimate_from_pilots, random_beams
        >>> H = draw_channels("off_grid", Streams(0, torch.arange(2)), 8, 8)
        >>> shared = Streams(1, torch.arange(1))
        >>> f, w = random_beams(shared, 24, 8)[0], random_beams(shared, 24, 8)[0]
        >>> found = estimate_from_pilots(f, w, ((w.conj() @ H) * f).sum(2), 1e-4)
        >>> bool((found.channel - H).norm() < 0.2 * H.norm())
        True
    """
    estimator = METHODS.find(method, options)
    given = as_complex("samples", samples, "B, M", "B, M, K")
    Y = given if given.dim() == 3 else given[..., None]
    f = as_complex("precoders", precoders, "M, Nt", like=Y)
    w = as_complex("combiners", combiners, "M, Nr", like=Y)
    _check_sizes(f, w, Y)
    rx, tx = Array.of("rx_shape", rx_shape, w.shape[1]), Array.of("tx_shape", tx_shape, f.shape[1])
    noise = non_negative(
        "noise_var", 0 if noise_var is None else noise_var, (len(Y),), Y.new_empty(0).to(torch.complex128)
    )

    f_size, w_size = magnitude(f[None]), magnitude(w[None])
    f, w = scaled(f, 1 / f_size), scaled(w, 1 / w_size)
    pair_size = (energy(f, 1) * energy(w, 1)).mean().sqrt()
    if pair_size == 0:
        raise InputError("every pilot has a precoder or a combiner of zeros.")

    def solve(Y: Tensor, noise: Tensor) -> State:
        scale = magnitude(Y)
        unit_noise = (noise / scale / scale).clamp(*_NOISE_RANGE).to(scale)
        unit_samples = scaled(Y, 1 / scale[:, None, None])
        problem = Problem(
            scaled(f, 1 / pair_size)[None], w[None], unit_samples, unit_noise, noise_var is not None, rx, tx
        )
        found = estimator(problem, **options)
        learned = found.pop("noise_var", None)
        found["noise_var"] = noise if learned is None or noise_var is not None else learned * scale.double().square()
        found["channel"] = scaled(found["channel"], (scale / pair_size / f_size / w_size)[:, None, None, None])
        return found

    _, pilots, subcarriers = Y.shape
    if len(Y) == 0:
        found = {"channel": Y.new_zeros(0, rx.size, tx.size, subcarriers), "noise_var": noise}
    else:
        of_atoms = 16 * subcarriers * len(rx.atoms(Y)) * (pilots + len(tx.atoms(Y)))
        found = in_chunks(solve, {"Y": Y, "noise": noise}, WORKING_SQUARES * (pilots**2 + subcarriers**2) + of_atoms)
    channel = found.pop("channel")
    return PilotResult(channel if given.dim() == 3 else channel[..., 0], found.pop("noise_var"), found)


def _check_sizes(precoders: Tensor, combiners: Tensor, samples: Tensor) -> None:
    _, pilots, subcarriers = samples.shape
    if not len(precoders) == len(combiners) == pilots:
        counts = f"{len(precoders)} precoders, {len(combiners)} combiners and {pilots} samples of each channel"
        raise InputError(f"each pilot needs a beam on each side and a sample, but there are {counts}.")
    if pilots > MAX_PILOTS or subcarriers > MAX_SUBCARRIERS:
        limits = f"{MAX_PILOTS:,} pilots and {MAX_SUBCARRIERS:,} subcarriers"
        raise InputError(f"the limits are {limits}; this is {pilots:,} and {subcarriers:,}.")
