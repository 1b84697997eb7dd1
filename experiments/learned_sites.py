"""Priors that are learned from a site, beside the default without one, a learned LMMSE and a small network."""

import warnings
from argparse import Namespace
from typing import Any

import torch
from common import data_file, peak_memory, publish, run
from torch import Tensor, nn

import kmtorch
from kmtorch.campaigns import Method, Pilots, Training
from kmtorch.campaigns.splits import split_of
from kmtorch.reports.tables import Table
from kmtorch.wireless import Streams, estimate_from_pilots, learn_prior

_CITY = "deepmimo/BS1_UE_0-6320.mat"
_ARRAYS = {"n_rx": 4, "n_tx": 16}
_SPLITS = {"random": "At random", "in_order": "By area"}
_LEARNED = ["auto", "sample_lmmse", "mixture", "learned_auto"]


class Network(nn.Module):
    """Two hidden layers, from the samples to the channel. A common phase of both is taken out first."""

    def __init__(self, pilots: int, width: int = 512) -> None:
        super().__init__()
        hidden = nn.Linear(2 * pilots, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 2 * _ARRAYS["n_rx"] * _ARRAYS["n_tx"]))

    def forward(self, precoders: Tensor, combiners: Tensor, samples: Tensor, noise_var: float) -> Tensor:
        phase = samples.take_along_dim(samples.abs().argmax(1, keepdim=True), 1).sgn()
        parts = self.layers(torch.view_as_real(samples / phase).flatten(1))
        return torch.view_as_complex(parts.view(len(parts), *_ARRAYS.values(), 1, 2)) * phase[..., None]


def decibels(power: float) -> float:
    return round(10 * torch.tensor(power).log10().item(), 1)


def campaign(options: Namespace, name: str, methods: Any, split: str, trials: int = 1000, **settings: Any) -> Any:
    training = Training(0.7, split=split, epochs=100, learning_rate=3e-3)
    settings = {"channel_file": str(data_file(options, _CITY)), **_ARRAYS} | settings
    with warnings.catch_warnings(action="ignore"):  # That trials share channels.
        return kmtorch.simulate(name, methods, trials=trials, seed=options.seed, training=training, **settings)


def city(options: Namespace) -> None:
    rows = []
    for split, words in _SPLITS.items():
        for pilots, snr in ((12, 10), (24, 0)):
            methods = {name: name for name in _LEARNED} | {"network": Method(Network, {"pilots": pilots})}
            results = campaign(options, "pilots", methods, split, pilots=pilots, snr_db=snr, subcarriers=1)
            rows.append([f"{pilots} pilots at {snr} dB", words, *(decibels(results.mean(m, "nmse")) for m in methods)])
        results = campaign(options, "completion", _LEARNED, split, rx_chains=2, tx_chains=2, steps=1, pnr_db=10)
        rows.append(
            [
                "A quarter of the entries, on a lattice, at 10 dB",
                words,
                *(decibels(results.mean(m, "nmse")) for m in _LEARNED),
                None,
            ]
        )
    publish(options, "learned_city", Table("NMSE in dB", ["Samples", "Split", *_LEARNED, "Network"], rows))


def powers(options: Namespace) -> None:
    rows, methods = [], ["auto", "learned_auto"]
    for split, words in _SPLITS.items():
        for probes in (16, 32):
            results = campaign(options, "phase_retrieval", methods, split, 256, probes=probes)
            rows.append(
                [f"NMSE from {probes} magnitudes", words, *(decibels(results.mean(m, "nmse")) for m in methods)]
            )
        for snr in (-10, 0):
            results = campaign(options, "alignment", methods, split, snr_db=snr)
            rows.append([f"Rate at {snr} dB", words, *(round(results.mean(m, "rate"), 2) for m in methods)])
    publish(options, "learned_powers", Table("From powers alone", ["Figure", "Split", *methods], rows))


def clusters(options: Namespace) -> None:
    path, methods = str(data_file(options, "cdl/cdl_c_16x16.npz")), ["somp", "nomp", *_LEARNED]
    results = kmtorch.simulate("pilots", methods, trials=16, seed=options.seed, training=48, channel_file=path)
    row = [decibels(results.mean(name, "nmse")) for name in methods]
    publish(options, "learned_clusters", Table("Sionna's CDL-C, after 48 links: NMSE in dB", methods, [row]))


def noisy(options: Namespace) -> None:
    """The site is heard through 24 pilots at 10 dB, and the test is from 12 others."""
    settings = {"channel_file": str(data_file(options, _CITY)), "subcarriers": 1, **_ARRAYS}
    history = split_of(Pilots(pilots=24, **settings), Training(0.7), options.seed)
    heard = history.trained_on.draw(history.streams(options.seed + 1, torch.arange(history.count), torch.float32))
    tested_on = split_of(Pilots(pilots=12, **settings), Training(0.7), options.seed).tested_on
    H, *pilots = tested_on.draw(Streams(options.seed, torch.arange(1000)))
    priors = {
        "No prior": None,
        "From pilots": learn_prior(pilots=(*heard[1:], 0.1)),
        "From channels": learn_prior(heard[0]),
    }
    errors = [
        (estimate_from_pilots(*pilots, 0.1, prior=each).channel - H).abs().square().mean() for each in priors.values()
    ]
    publish(options, "learned_noisy", Table("NMSE in dB", list(priors), [[decibels(float(each)) for each in errors]]))


_AT_SCALE = """
import sys, time, torch
from kmtorch.wireless import Streams, draw_channels, estimate_from_pilots, learn_prior, random_beams
count, n_rx, n_tx = map(int, sys.argv[1:])
H = torch.empty(count, n_rx, n_tx, dtype=torch.complex64)
for ids in torch.arange(count).split(2**21 // (n_rx * n_tx)):
    H[ids] = draw_channels("dominant", Streams(0, ids), n_rx, n_tx)
began = time.perf_counter()
prior = learn_prior(H)
print(f"{time.perf_counter() - began:.0f}|{prior.learned_from['structure']}")
f, w = (random_beams(Streams(1, torch.arange(1)), 128, size)[0] for size in (n_tx, n_rx))
estimate_from_pilots(f, w, ((w.conj() @ H[:16]) * f).sum(2), 0.01, "mixture", prior=prior)
"""


def scale(options: Namespace) -> None:
    rows = []
    for count, n_rx, n_tx in ((30, 4, 16), (1_000_000, 4, 16), (2000, 64, 256)):
        peak, printed = peak_memory(_AT_SCALE, count, n_rx, n_tx)
        rows.append([f"{count:,} of {n_rx} x {n_tx}", *printed.strip().split("|"), round(peak, 1)])
    publish(options, "learned_scale", Table("Learning", ["Channels", "Seconds", "Chosen", "Peak GB"], rows))


if __name__ == "__main__":
    run(__doc__, city, powers, clusters, noisy, scale)
