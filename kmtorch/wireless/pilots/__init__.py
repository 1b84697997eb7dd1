"""Estimating a channel from complex samples through any beams, on one subcarrier or many."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.core.tensors import magnitude, scaled
from kmtorch.io.files import PathLike
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.inputs import MAX_SUBCARRIERS as MAX_SUBCARRIERS
from kmtorch.wireless.inputs import as_complex, non_negative
from kmtorch.wireless.learned.prior import Prior, checked_prior
from kmtorch.wireless.pilots import auto, baselines
from kmtorch.wireless.pilots.sounding import MAX_PILOTS as MAX_PILOTS
from kmtorch.wireless.pilots.sounding import Sounding, checked_band, sharing_nulls
from kmtorch.wireless.priors import site
from kmtorch.wireless.priors.mixtures import Learned, project
from kmtorch.wireless.priors.observed import Observed, mean_covariances
from kmtorch.wireless.priors.sensing import Grid
from kmtorch.wireless.priors.spectra import WORKING_SQUARES

__all__ = ["METHODS", "PilotResult", "estimate_from_pilots"]

METHODS: MethodTable[Callable[..., State]] = MethodTable(
    "pilots",
    {
        "auto": auto.auto,
        "least_squares": baselines.least_squares,
        "lmmse": baselines.lmmse,
        "somp": baselines.somp,
        "nomp": baselines.nomp,
        "mixture": baselines.mixture,
        "sample_lmmse": baselines.sample_lmmse,
    },
)

_NOISE_RANGE = (1e-8, 1e6)  # For samples of unit power.


@dataclass(frozen=True)
class PilotResult:
    """What ``estimate_from_pilots`` found for B channels.

    Attributes:
        channel: The estimates (B, Nr, Nt), or (B, Nr, Nt, subcarriers).
        noise_var: The noise's variance (B,), as given, or as ``auto`` estimated it. It is 0 if neither.
        details: What else the method found. ``somp`` and ``nomp`` give their number of ``paths`` (B,). ``auto`` gives
            the weights (B, 8) of its ``priors``: silence, diffuse, delays, spectra, paths, near field, squint and
            the learned one.
        variance: The squared error (B,) that is expected of an entry, from ``auto`` and the learned methods.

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
    variance: Tensor | None = None


def estimate_from_pilots(
    precoders: Any,
    combiners: Any,
    samples: Any,
    noise_var: Any = None,
    method: str = "auto",
    *,
    rx_shape: Any = None,
    tx_shape: Any = None,
    every_pair: bool = False,
    frequencies: Any = None,
    carrier: float | None = None,
    prior: Prior | PathLike | None = None,
    **options: Any,
) -> PilotResult:
    """Estimate B channels H from the complex samples y_m = w_m^H H f_m + noise of M pilots.

    Args:
        precoders: The beams f (M, Nt), which the batch and the subcarriers share.
        combiners: The beams w (M, Nr). None is one antenna, or with ``every_pair`` a digital receiver.
        samples: (B, M), or (B, M, subcarriers), at any scale. A subcarrier with only zeros is a null, and stays zero.
        noise_var: The variance of the noise in a sample: a number, or (B,). With None, ``auto`` estimates it.
        method: One of these.

            - ``auto``: the estimates under several priors, averaged by the evidence for each. They are: no signal,
              paths from anywhere, learned spectra of direction and delay, and a few plane, spherical or squinting
              paths.
            - ``least_squares``: the fit of least norm, on each subcarrier.
            - ``lmmse``: the best linear estimate for paths from anywhere, on each subcarrier.
            - ``somp``: simultaneous orthogonal matching pursuit on a grid of directions. Option: ``max_paths``.
            - ``nomp``: Newtonised OMP, off the grid, in direction and delay. Options: ``false_alarms``, ``max_paths``.
            - ``mixture``: the posterior mean under the ``prior`` alone.
            - ``sample_lmmse``: LMMSE with the covariance of the channels that the ``prior`` was learned from.
        rx_shape: The receive array: (rows, columns) or an ``Array``. None is a line.
        tx_shape: The transmit array, likewise.
        every_pair: The samples are Y = W^H H F: (B, combiners, precoders), or with subcarriers last. A digital receiver
            has the combiners None. A list of pilots that has this structure is found by itself.
        frequencies: Each subcarrier's distance from the carrier, in any unit. None means evenly spaced.
        carrier: In that unit. With it, ``auto`` and ``nomp`` know the beam squint of arrays spaced for this carrier.
        prior: The site's, from ``learn_prior``, or its file. ``auto`` weighs it too, and warns if it does not fit.
        options: The method's own options.

    Returns:
        A ``PilotResult``: the ``channel`` (B, Nr, Nt) or (B, Nr, Nt, subcarriers), the ``noise_var``,
        ``details`` and the posterior ``variance``.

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
    site.check_method(method, prior is not None)
    shapes = ("B, Mr, Mt", "B, Mr, Mt, K") if every_pair else ("B, M", "B, M, K")
    given = as_complex("samples", samples, *shapes)
    is_wideband = given.dim() == 3 + every_pair
    Y = given if is_wideband else given[..., None]
    if combiners is None:
        combiners = torch.eye(Y.shape[1], dtype=Y.dtype, device=Y.device) if every_pair else Y.new_ones(Y.shape[1], 1)
    f = as_complex("precoders", precoders, "M, Nt", like=Y)
    w = as_complex("combiners", combiners, "M, Nr", like=Y)
    _check_sizes(f, w, Y.shape[1:-1])
    rx, tx = Array.of("rx_shape", rx_shape, w.shape[1]), Array.of("tx_shape", tx_shape, f.shape[1])
    in_double = Y.new_empty(0, dtype=torch.complex128)  # A variance can be out of range where its samples are not.
    noise = non_negative("noise_var", 0 if noise_var is None else noise_var, (len(Y),), in_double)
    prior = checked_prior(prior, rx.size, tx.size, Y.shape[-1])

    def estimated(Y: Tensor, noise: Tensor) -> State:
        """For members that have the same null subcarriers."""
        band, used = checked_band(frequencies, carrier, Y)
        sounding = Sounding.of(f, w, Y[..., used], every_pair)
        noise_is_known = noise_var is not None
        if not noise_is_known and sounding.spare_noise is not None:
            noise, noise_is_known = sounding.spare_noise, True
        basis = sounding.sensing.eigenbasis(*mean_covariances(rx, tx, in_double))
        learned = None
        if prior is not None:
            learned = Learned.of(prior, site.POOLED.get(method, False), Y, used)
            learned = replace(learned, projection=project(learned.mixture, sounding.sensing, rx.size, tx.size))

        def solve(Y: Tensor, noise: Tensor) -> State:
            scale = magnitude(Y)
            unit_noise = (noise / scale / scale).clamp(*_NOISE_RANGE).to(scale)
            unit_samples = scaled(Y, 1 / scale[:, None, None])
            count = torch.full_like(scale, Y[0].numel())
            observed = Observed(unit_samples, unit_noise, noise_is_known, count, sounding.sensing, basis, rx, tx, band)
            found = estimator(replace(observed, learned=learned and learned.over(scale / sounding.gain)), **options)
            level = found.pop("noise_var", None)
            found["noise_var"] = noise if level is None or noise_is_known else level * scale.double().square()
            found["channel"] = scaled(found["channel"], (scale / sounding.gain)[:, None, None, None])
            if "variance" in found:
                found["variance"] = found["variance"] * (scale / sounding.gain).square()
            return found

        found = {"channel": Y.new_zeros(0, rx.size, tx.size, len(used)), "noise_var": noise}
        if len(Y):
            found = in_chunks(solve, {"Y": sounding.samples, "noise": noise}, _working_bytes(sounding, rx, tx))
        if len(used) < Y.shape[2]:
            whole = found["channel"].new_zeros(len(Y), rx.size, tx.size, Y.shape[2])
            found["channel"] = whole.index_copy_(3, used, found["channel"])
        return found

    found = _by_nulls(estimated, Y.flatten(1, -2), noise)
    if prior is not None and "priors" in found:
        site.warn_of_misfit(found["priors"][:, -1])
    channel, noise, variance = found.pop("channel"), found.pop("noise_var"), found.pop("variance", None)
    return PilotResult(channel if is_wideband else channel[..., 0], noise, found, variance)


def _by_nulls(estimated: Callable[[Tensor, Tensor], State], samples: Tensor, noise: Tensor) -> State:
    """Members with other null subcarriers are ``estimated`` apart, lest a null be taken for a channel of zero."""
    groups = sharing_nulls(samples)
    if len(groups) == 1:
        return estimated(samples, noise)
    parts = [estimated(samples[rows], noise[rows]) for rows in groups]
    order = torch.cat(groups).argsort()
    return {name: torch.cat([part[name] for part in parts])[order] for name in parts[0]}


def _check_sizes(precoders: Tensor, combiners: Tensor, pilots: tuple[int, ...]) -> None:
    """``pilots`` are the samples' axes between the batch and the subcarriers."""
    if (len(combiners), len(precoders)) != (pilots[0], pilots[-1]):
        count = " x ".join(map(str, pilots))
        counts = f"{len(precoders)} precoders, {len(combiners)} combiners and {count} samples of each channel"
        raise InputError(f"each pilot needs a beam on each side and a sample, but there are {counts}.")


def _working_bytes(sounding: Sounding, rx: Array, tx: Array) -> int:
    """About what one member needs."""
    _, pilots, subcarriers = sounding.samples.shape
    sides = [beams.shape[1] for beams in (sounding.sensing.rx_beams, sounding.sensing.tx_beams)]
    squares = sum(side**2 for side in sides) + pilots * subcarriers if isinstance(sounding.sensing, Grid) else pilots**2
    of_atoms = 16 * subcarriers * len(rx.atoms(sounding.samples)) * len(tx.atoms(sounding.samples))
    return WORKING_SQUARES * (squares + subcarriers**2) + of_atoms
