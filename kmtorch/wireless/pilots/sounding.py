"""From the user's beams and subcarriers to a measurement operator, with as much structure as they have."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_number
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import as_tensor, check_finite, energy, magnitude, phasor, scaled
from kmtorch.solvers.decompositions import qr
from kmtorch.wireless.inputs import MAX_SUBCARRIERS
from kmtorch.wireless.priors.observed import Band
from kmtorch.wireless.priors.sensing import Grid, Pairs
from kmtorch.wireless.priors.spectra import MAX_SAMPLES

MAX_PILOTS = MAX_SAMPLES
_FEWEST_SPARE = 64  # So many samples of noise alone tell its variance.


@dataclass(frozen=True)
class Sounding:
    """Beams of unit size, and their samples.

    Attributes:
        sensing: The beams.
        gain: What they were divided by.
        samples: (B, M, K). A side with more beams than antennas has been reduced to as many, which loses nothing.
        spare_noise: (B,), the power of what that reduction left out, if it was enough to tell the noise.
    """

    sensing: Pairs
    gain: Tensor
    samples: Tensor
    spare_noise: Tensor | None = None

    @classmethod
    def of(cls, precoders: Tensor, combiners: Tensor, samples: Tensor, every_pair: bool) -> "Sounding":
        """For ``samples`` (B, M, K). With ``every_pair`` they run through the precoders for each combiner in turn."""
        f_size, w_size = magnitude(precoders[None]), magnitude(combiners[None])
        f, w = scaled(precoders, 1 / f_size), scaled(combiners.conj(), 1 / w_size)
        if not every_pair and (grid := _as_grid(f, w, samples)) is not None:
            (f, w, samples), every_pair = grid, True
        spare_noise = None
        if every_pair:
            f, w, samples, spare_noise = _reduced(f, w, samples)
            pair_size = (energy(f, 1).mean() * energy(w, 1).mean()).sqrt()
        elif len(f) > MAX_PILOTS:
            raise InputError(
                f"the limit is {MAX_PILOTS:,} pilots, not {len(f):,}, unless each precoder meets each combiner."
            )
        else:
            pair_size = (energy(f, 1) * energy(w, 1)).mean().sqrt()
        if pair_size == 0:
            raise InputError("every pilot has a precoder or a combiner of zeros.")
        sensing = (Grid if every_pair else Pairs)(w[None], scaled(f, 1 / pair_size)[None])
        return cls(sensing, pair_size.double() * f_size * w_size, samples, spare_noise)


def _distinct(beams: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows, and which of them each row is. A checksum finds them, so the caller must verify."""
    steps = torch.arange(1, beams.shape[1] + 1, dtype=torch.float64, device=beams.device)
    checksums, kinds = (beams * phasor(steps.square()) * steps.sqrt()).real.sum(1).unique(return_inverse=True)
    return beams.new_zeros(len(checksums), beams.shape[1]).index_copy_(0, kinds, beams), kinds


def _as_grid(f: Tensor, w: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """The distinct beams and the reordered samples, if each precoder meets each combiner equally often."""
    (precoders, columns), (combiners, rows) = _distinct(f), _distinct(w)
    cells = len(precoders) * len(combiners)
    if len(f) % cells:
        return None
    repeats = len(f) // cells
    places, order = (rows * len(precoders) + columns).sort(stable=True)
    is_full = torch.equal(places, torch.arange(len(f), device=f.device) // repeats)
    if not (is_full and torch.equal(precoders[columns], f) and torch.equal(combiners[rows], w)):
        return None
    return precoders.repeat_interleave(repeats, 0), combiners, samples[:, order]


def _reduced(f: Tensor, w: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """With beams = Q R, the samples times Q^H are those through the beams R, in the same white noise."""
    batch, count, subcarriers = samples.shape
    whole = samples.reshape(batch, len(w), len(f), subcarriers)
    kept, beams, bases = whole, [w, f], {}
    for side in (0, 1):
        if len(beams[side]) > beams[side].shape[1]:
            bases[side], beams[side] = qr(beams[side])
            kept = (kept.movedim(1 + side, 3) @ bases[side].conj()).movedim(3, 1 + side)
    spare = (count - len(beams[0]) * len(beams[1])) * subcarriers
    noise = None
    if spare >= _FEWEST_SPARE:
        fitted = kept
        for side, basis in bases.items():
            fitted = (fitted.movedim(1 + side, 3) @ basis.T).movedim(3, 1 + side)
        noise = energy((whole - fitted).to(torch.complex128), 1, 2, 3) / spare
    return beams[1], beams[0], kept.flatten(1, 2), noise


def sharing_nulls(samples: Tensor) -> list[Tensor]:
    """The members of ``samples`` (B, M, K), in groups with the same nulls. A silent one has the nulls of them all."""
    lit = samples.ne(0).any(1)
    lit = torch.where(lit.any(1, keepdim=True), lit, lit.any(0))
    if bool((lit == lit[:1]).all()):
        return [torch.arange(len(samples), device=samples.device)]
    patterns, kinds = lit.unique(dim=0, return_inverse=True)
    return [(kinds == kind).nonzero()[:, 0] for kind in range(len(patterns))]


def checked_band(frequencies: Any, carrier: float | None, samples: Tensor) -> tuple[Band, Tensor]:
    """The subcarriers that are in use, and their places (K',). One whose samples are all zero is a null."""
    count = samples.shape[2]
    if count > MAX_SUBCARRIERS:
        raise InputError(f"the limit is {MAX_SUBCARRIERS:,} subcarriers, not {count:,}.")
    if frequencies is None:
        if carrier is not None:
            raise InputError("carrier needs frequencies: each subcarrier's distance from it.")
        offsets = torch.arange(count, dtype=torch.float64, device=samples.device)
    else:
        offsets = as_tensor("frequencies", frequencies, samples).double().flatten()
        check_finite("frequencies", offsets)
        if len(offsets.unique()) != count or len(offsets) != count:
            raise InputError(f"frequencies must be {count} distinct numbers, one for each subcarrier of the samples.")
    if carrier is not None:
        check_number("carrier", carrier, positive=True)
        if float(offsets.abs().max()) >= carrier / 2:
            raise InputError("frequencies must be distances from the carrier, and under half of it.")
    lit = samples.ne(0).any(1).any(0)
    used = (lit | ~lit.any()).nonzero()[:, 0]
    return Band.of(offsets[used], carrier), used
