"""The defaults away from the easy cases, beside the named methods and closed forms."""

import argparse
import importlib
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from cases import channels, nmse_db, probed, streams

from kmtorch.campaigns import Pilots
from kmtorch.cli.main import main
from kmtorch.wireless import SimulatedSound, align_beams, estimate_channel, estimate_from_pilots, track_beams
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.channels import Paths


@pytest.fixture
def table(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module("hard_channels")


@pytest.mark.parametrize(
    ("task", "case", "snrs", "trials"),
    [
        ("pilots", ("multipath", 16, 16, 96), (-20, 0, 60), 24),
        ("pilots", ("rayleigh", 8, 8, 48), (-10, 20), 48),
        ("pilots", ("cdl_c", 8, 8, 48), (10,), 24),
        ("pilots", ("rayleigh", 8, 8, 32, 16), (-10, 0), 8),
        ("completion", ("off_grid", 2, 64, 64), (-20, 60), 8),
        ("completion", ("rayleigh", 16, 16, 128), (0,), 8),
        ("completion", ("low_rank", 16, 16, 128), (20,), 8),
        ("alignment", ("on_grid", 16, 16), (-10, 60), 200),
        ("alignment", ("rayleigh", 16, 16), (0,), 400),
    ],
    ids=str,
)
def test_the_default_is_level_with_the_best_named_method(table, task, case, snrs, trials):
    task, case = getattr(table, f"by_{task}"), table.Case(*case)
    H = table.channels(case, streams(trials, 7), argparse.Namespace())
    for snr in snrs:
        figures = task(case, H, streams(trials, 8), 10 ** (-snr / 10))
        assert table.lead(task, figures)[2], (snr, figures)


def test_less_noise_does_no_harm_in_a_wide_band():
    def error(snr):
        H, *pilots = Pilots(n_rx=8, n_tx=8, pilots=32, snr_db=snr).draw(streams(3))
        return nmse_db(estimate_from_pilots(*pilots, 10 ** (-snr / 10)).channel.flatten(2), H.flatten(2)).mean()

    assert error(40) < error(10) < -8


@pytest.mark.parametrize("method", ["auto", "nomp"])
def test_one_path_reaches_the_cramer_rao_bound(method):
    """Four real unknowns take up two of the M complex samples' noise."""
    H = channels("off_grid", 300, 8, 8).sgn()
    f, w, _ = probed(H, 64)
    samples = ((w.conj() @ H) * f).sum(2) + 0.01 * streams(300, 5).complex_normal(64)
    found = estimate_from_pilots(f, w, samples, 1e-4, method)
    assert (found.channel - H).abs().square().mean() == pytest.approx(2e-4 / 64, rel=0.25)
    assert method == "nomp" or found.variance.mean() == pytest.approx(2e-4 / 64, rel=0.25)


def test_the_variance_owns_up_to_a_channel_that_was_not_found():
    H = channels("rayleigh", 20, 8, 8)
    found = estimate_channel(H, streams(20, 1).uniform(8, 8) < 0.7, 1e-4)
    assert found.variance.mean() == pytest.approx((found.channel - H).abs().square().mean().item(), rel=0.3)


def test_spherical_waves_and_squint_against_distances():
    line, one = Array((64,)), Array((1,))
    sine, distance, gain = 0.6, 80.0, torch.ones(1, 1, dtype=torch.complex128)
    direction, nearness = gain.real[..., None] * sine / 2, gain.real[..., None].expand(1, 1, 2) / distance
    paths = Paths(gain, gain.real, direction, 0 * direction, nearness=nearness)
    found = paths.wideband(line, one, 0 * gain.real, gain.real.new_tensor([0, 1]), carrier=10)[0, :, 0]
    places = (np.arange(64) - 31.5) / 2
    ways = np.hypot(distance * sine - places, distance * math.sqrt(1 - sine**2)) - distance
    np.testing.assert_allclose(found, np.exp(-2j * np.pi * np.outer(ways, [1, 1.1])), atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "prior"),
    [({"channel": "near_field", "n_tx": 128, "subcarriers": 1}, 5), ({"channel": "off_grid", "squint": True}, 6)],
)
def test_auto_finds_curvature_and_squint_untold(settings, prior):
    usual = {"n_rx": 1, "n_tx": 64, "pilots": 48, "subcarriers": 16, "snr_db": 30, "carrier": 1e9}
    H, *pilots = Pilots(**usual | settings).draw(streams(5))
    found = estimate_from_pilots(*pilots, 1e-3)
    assert nmse_db(found.channel.flatten(2), H.flatten(2)).median() < -25
    assert found.details["priors"][:, prior].median() > 0.9


def test_a_digital_receiver_may_have_any_number_of_symbols():
    H = channels("rayleigh", 1, 16, 6, dtype=torch.float64)
    X = streams(1, 1, torch.float64).complex_normal(400, 6)[0]
    Y = H @ X.T + 0.1 * streams(1, 2, torch.float64).complex_normal(16, 400)
    found = estimate_from_pilots(X, None, Y, method="least_squares", every_pair=True)
    np.testing.assert_allclose(found.channel[0], Y[0].numpy() @ np.linalg.pinv(X.T.numpy()), atol=1e-9)
    assert found.noise_var.item() == pytest.approx(0.01, rel=0.1)
    listed = estimate_from_pilots(X.repeat(16, 1), torch.eye(16).repeat_interleave(400, 0), Y.flatten(1))
    torch.testing.assert_close(listed.channel, found.channel, atol=0.01, rtol=0)


@pytest.mark.parametrize("names", ["X", "F", "FX"])
def test_the_command_reads_a_digital_receiver(tmp_path, names):
    H = channels("multipath", 1, 8, 16)[0].numpy()
    X = streams(1, 1).complex_normal(16, 24)[0].numpy()
    sent = {"F": 2 * np.eye(16), "X": X / 2} if names == "FX" else {names: X}
    scipy.io.savemat(tmp_path / "lab.mat", {"Y": H @ X, "noise_var": 1e-6} | sent)
    assert main(["estimate", str(tmp_path / "lab.mat")]) == 0
    np.testing.assert_allclose(scipy.io.loadmat(tmp_path / "lab_estimate.mat")["channel"], H, atol=0.01)
    assert main(["estimate", str(tmp_path / "lab.mat"), "--overwrite", "carrier=28e9"]) == 2  # It needs frequencies.


@pytest.mark.parametrize("sizes", [(16, 16), (6, 12)])
def test_each_link_of_a_batch_has_its_own_path_loss(sizes):
    H = channels("on_grid", 40, *sizes).sgn()
    amplitudes = 10 ** -streams(40, 1).uniform(1, 1, low=4, high=7)
    sound = SimulatedSound(amplitudes * H, 1e-16, streams(40))
    link = {"batch": 40, "n_rx": sizes[0], "n_tx": sizes[1], "noise_var": 1e-16}
    first = align_beams(sound, **link)
    for found in (first, track_beams(sound, first, **link)):
        gains = torch.einsum("br,brt,bt->b", found.combiner.conj(), H, found.precoder).abs().square()
        assert gains.tolist() == pytest.approx([math.prod(sizes)] * 40, rel=1e-3)
        assert found.soundings.float().mean() < 20


def test_sequential_halving_keeps_to_its_budget():
    sound = SimulatedSound(channels("rayleigh", 3, 8, 8), 1.0, streams(3))
    found = align_beams(sound, batch=3, n_rx=8, n_tx=8, noise_var=1.0, method="sequential_halving", budget=0.25)
    assert 110 < found.soundings.max() <= 128
