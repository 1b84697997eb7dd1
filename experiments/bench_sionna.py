"""Beside Sionna, on two jobs that both do: drawing CDL-C channels, and LMMSE estimation of an OFDM channel."""

import math
from argparse import Namespace

import torch
from common import publish, run, timed
from sionna.phy import config, ofdm
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from torch import Tensor

from kmtorch.campaigns import Pilots
from kmtorch.core.tensors import energy
from kmtorch.reports.tables import Table
from kmtorch.wireless import Streams, estimate_from_pilots, learn_prior

_CARRIER = 28e9
_CHANNELS = 1024
_BATCHES = (16, 64, 256)  # Each side gets the size that suits it best.
_NOISE = 0.1


def sionna_cdl(n_rx: int, n_tx: int) -> CDL:
    rx, tx = (AntennaArray(1, size, "single", "V", "omni", _CARRIER) for size in (n_rx, n_tx))
    return CDL("C", Pilots.delay_spread, _CARRIER, rx, tx, "downlink")


def sionna_channels(model: CDL, count: int, subcarriers: int) -> Tensor:
    """(count, Nr, Nt, K)."""
    frequencies = subcarrier_frequencies(subcarriers, Pilots.bandwidth / subcarriers)
    return cir_to_ofdm_channel(frequencies, *model(count, 1, 1.0))[:, 0, :, 0, :, 0]


def fastest(job, count: int = _CHANNELS) -> float:
    """The milliseconds for each member, where ``job`` takes a slice of them."""
    job(slice(0, 2))

    def in_batches(size: int) -> None:
        for first in range(0, count, size):
            job(slice(first, first + size))

    return 1e3 * min(timed(in_batches, size, repeats=3)[1] for size in _BATCHES) / count


def drawing(options: Namespace) -> None:
    rows = []
    for n_rx, n_tx, subcarriers in ((16, 16, 32), (4, 64, 256)):
        model, ids = sionna_cdl(n_rx, n_tx), torch.arange(_CHANNELS)
        scenario = Pilots(n_rx=n_rx, n_tx=n_tx, subcarriers=subcarriers)
        theirs = fastest(lambda part, model=model, ids=ids, k=subcarriers: sionna_channels(model, len(ids[part]), k))
        ours = fastest(lambda part, each=scenario, ids=ids: each.wideband(Streams(options.seed, ids[part])))
        rows.append([f"{n_rx} x {n_tx} x {subcarriers}", ours, theirs, theirs / ours])
    note = "Sionna also models polarisation, element patterns and Doppler, which are at their simplest here."
    header = "Size", "kmtorch, ms each", "Sionna", "Times faster"
    publish(options, "sionna_drawing", Table("Drawing CDL-C on OFDM subcarriers", header, rows, note))


def lmmse(options: Namespace) -> None:
    """One pilot symbol on all 64 subcarriers, heard by 16 antennas. The channels are Sionna's, for both."""
    antennas, subcarriers = 16, 64
    config.seed = options.seed
    model = sionna_cdl(antennas, 1)
    earlier, H = (torch.cat([sionna_channels(model, 256, subcarriers) for _ in range(n)]) for n in (8, 4))
    heard = H + math.sqrt(_NOISE) * Streams(options.seed, torch.arange(len(H))).complex_normal(*H.shape[1:])

    prior, one = learn_prior(earlier, components=1), H.new_ones(1, 1)

    def ours(part: slice) -> Tensor:
        return estimate_from_pilots(
            one, None, heard[part], _NOISE, "sample_lmmse", every_pair=True, prior=prior
        ).channel

    pattern = ofdm.PilotPattern(torch.ones(1, 1, 1, subcarriers), H.new_ones(1, 1, subcarriers))
    grid = ofdm.ResourceGrid(1, subcarriers, Pilots.bandwidth / subcarriers, pilot_pattern=pattern)
    by_subcarrier, by_antenna = earlier.flatten(0, 2), earlier.transpose(1, 3).flatten(0, 2)
    covariances = [each.T @ each.conj() / len(each) for each in (by_subcarrier, by_antenna)]

    def theirs(order: str):
        estimator = ofdm.LMMSEChannelEstimator(grid, one, *covariances, order=order)
        return lambda part: estimator(heard[part, None], torch.tensor(_NOISE))[0].reshape(H[part].shape)

    jobs = {"kmtorch": ours, **{f"Sionna, order {order}": theirs(order) for order in ("t-f", "t-f-s", "t-s-f")}}
    rows = []
    for name, job in jobs.items():
        error = energy(job(slice(0, 256)) - H[:256]).mean() / energy(H[:256]).mean()
        rows.append([name, fastest(job, 256), 10 * math.log10(error)])
    note = "Both know the covariance of 2,048 earlier channels. Sionna filters along one axis at a time."
    publish(options, "sionna_lmmse", Table("LMMSE at 10 dB", ("Estimator", "ms each", "NMSE, dB"), rows, note))


if __name__ == "__main__":
    run(__doc__, drawing, lmmse)
