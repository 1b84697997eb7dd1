"""The wireless CPU kernels, against closed forms and the torch path, on sizes that fill no whole vector."""

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.campaigns import Completion, Pilots
from kmtorch.core.tensors import energy
from kmtorch.wireless import (
    Array,
    SimulatedSound,
    Streams,
    align_beams,
    draw_channels,
    estimate_channel,
    estimate_from_pilots,
    random_beams,
)
from kmtorch.wireless.alignment.adaptive.belief import Marginals
from kmtorch.wireless.alignment.adaptive.planner import Planner
from kmtorch.wireless.alignment.adaptive.sectors import SectorCodebook
from kmtorch.wireless.alignment.link import Link
from kmtorch.wireless.channels import MODELS
from kmtorch.wireless.completion import auto
from kmtorch.wireless.priors.angular_peaks import MirroredSpectra, Spectra


def streams(count, seed=0):
    return Streams(seed, torch.arange(count), torch.float64)


def on_both(call):
    found = call()
    with kmtorch.backend("torch"):
        return found, call()


@pytest.mark.parametrize(
    ("model", "own"), [("multipath", False), ("clustered", False), ("cdl_d", True), ("cdl_d", False)]
)
@pytest.mark.parametrize("subcarriers", [1, 150])
def test_sums_of_rays_follow_the_formula(model, own, subcarriers, backend):
    rx, tx = Array((3, 2)), Array((19,))
    paths = MODELS[model](streams(3), rx, tx)
    delays = paths.delays if own else streams(3).uniform(paths.gains.shape[1])
    frequencies = torch.arange(1, 1 + subcarriers).double() / 7
    gains = paths.gains[..., None] * torch.exp(-2j * np.pi * delays[..., None] * frequencies)
    expected = torch.einsum(
        "blk,blr,blt->brtk", gains, rx.response(paths.arrivals), tx.response(paths.departures).conj()
    )
    torch.testing.assert_close(paths.wideband(rx, tx, delays, frequencies), expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 13, 37), (3, 13, 37)])
def test_the_peaks_of_columns(shape, backend):
    source = streams(1)
    left, right, matrices = (source.complex_normal(*each)[0] for each in ((13, 5), (7, 37), (3, 2, 5, 7)))
    weights = source.uniform(*shape)[0].expand(-1, -1, 37)
    powers = (left @ matrices @ right).abs().square() * weights[:, None]
    expected = *powers.max(2), powers.square().sum(2)
    torch.testing.assert_close(tuple(Spectra(left, right).peaks(matrices, weights)), expected)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 6), (5, 7), (4, 35), (18, 2)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 13, 37)])
def test_the_peaks_of_mirrored_responses(rows, columns, shape, backend):
    source = streams(1)
    left, right = source.complex_normal(13, rows)[0], source.complex_normal(columns, 37)[0]
    left, right = left + left.flip(1).conj(), right + right.flip(0).conj()
    matrices, weights = source.complex_normal(3, 2, rows, columns)[0], source.uniform(*shape)[0].expand(-1, -1, 37)
    powers = (left @ matrices @ right).abs().square() * weights[:, None]
    expected = *powers.max(2), powers.square().sum(2)
    torch.testing.assert_close(tuple(MirroredSpectra(left, right).peaks(matrices, weights)), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_rx": 5, "n_tx": 7, "pilots": 30, "subcarriers": 9, "channel": "cdl_a", "snr_db": 30.0},
        {"n_rx": 1, "n_tx": 67, "pilots": 41, "subcarriers": 1, "channel": "near_field", "snr_db": 30.0},
        {"n_rx": 35, "n_tx": 3, "pilots": 50, "subcarriers": 3, "channel": "near_field", "snr_db": 20.0},
        {"n_rx": 4, "n_tx": 9, "array": "planar", "pilots": 30, "subcarriers": 2, "channel": "multipath"},
    ],
)
def test_pilots_are_fitted_as_on_the_torch_path(settings):
    scenario = Pilots(**settings)
    case, arrays = scenario.draw(streams(3)), {"rx_shape": scenario.rx, "tx_shape": scenario.tx}
    found = on_both(lambda: estimate_from_pilots(*case[1:], 10 ** (-scenario.snr_db / 10), **arrays).channel)
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


def test_every_pair_is_fitted_as_on_the_torch_path():
    H = draw_channels("multipath", streams(3), 9, 18)
    f, w = random_beams(streams(1), 11, 18)[0], random_beams(streams(1, 1), 6, 9)[0]
    Y = w.conj() @ H @ f.T + 0.03 * streams(3, 2).complex_normal(6, 11)
    found = on_both(lambda: estimate_from_pilots(f, w, Y, 1e-3, "nomp", every_pair=True).channel)
    torch.testing.assert_close(*found, atol=1e-6, rtol=0)


@pytest.mark.parametrize("shape", [(9, 14), (30, 45)])
def test_entries_are_fitted_as_on_the_torch_path(shape):
    H = draw_channels("clustered", streams(3), *shape)
    mask = streams(3, 1).uniform(*shape) < 0.6
    samples = H + 0.03 * streams(3, 2).complex_normal(*shape)
    found = on_both(lambda: estimate_channel(samples, mask, 1e-3, "nomp").channel)
    torch.testing.assert_close(*found, atol=1e-6, rtol=0)


def test_members_that_paths_settle_skip_the_blend_and_leave_the_others_as_they_are(monkeypatch):
    kinds = [{"channel": "multipath"}, {"gain_error": 0.2, "phase_error": 45}, {"channel": "low_rank"}]
    cases = [Completion(n_tx=64, **kind).draw(Streams(0, torch.arange(1))) for kind in (*kinds, kinds[0])]
    H, samples, mask = (torch.cat([case[k] for case in cases]) for k in range(3))
    alone = torch.cat([estimate_channel(case.samples, case.mask, 0.01).channel for case in cases])
    blended, sizes = auto._blended, []
    monkeypatch.setattr(
        auto, "_blended", lambda problem, early: sizes.append(len(problem.mask)) or blended(problem, early)
    )
    together = estimate_channel(samples, mask, 0.01).channel
    assert sizes == [2]
    assert (energy(together - alone, 1, 2) < 1e-4 * energy(H, 1, 2)).all()
    assert (energy(together - H, 1, 2) < torch.tensor([1e-3, 0.02, 0.03, 1e-3]) * energy(H, 1, 2)).all()


@pytest.mark.parametrize(("n_rx", "n_tx"), [(1, 5), (3, 19), ((2, 3), 4)])
def test_a_simulated_link_is_sounded_as_any_other(n_rx, n_tx):
    H = draw_channels("multipath", streams(12), n_rx, n_tx)
    direct, hidden = (SimulatedSound(H, 2.0, streams(12, 1)) for _ in range(2))
    link = {"batch": 12, "n_rx": n_rx, "n_tx": n_tx, "noise_var": 2.0, "dtype": torch.float64}
    found, expected = align_beams(direct, **link), align_beams(lambda f, w: hidden(f, w), **link)
    assert torch.equal(found.precoder, expected.precoder) and torch.equal(found.combiner, expected.combiner)
    assert found.soundings.tolist() == direct.slots.tolist() == hidden.slots.tolist()


@pytest.mark.parametrize(("n_rx", "n_tx"), [(1, 5), (3, 19), (16, 16)])
def test_the_plan_is_that_of_the_torch_path(n_rx, n_tx):
    source = streams(40)
    link = Link(None, Array((n_tx,)), Array((n_rx,)), torch.ones(40).double(), 128, None, 0)
    tx, rx = (
        SectorCodebook.of(array, link, book) for array, book in zip((link.tx, link.rx), link.codebooks, strict=True)
    )
    sharpness = torch.logspace(0, 1.3, 40).double()[:, None]
    belief = (sharpness * source.normal(8 * 4 * n_tx * n_rx)).softmax(1).view(40, 8, 2 * n_tx, 2 * n_rx)
    planner, rows = Planner(tx, rx, source.normal(8).exp(), 128), torch.arange(39, -1, -1)
    found, expected = on_both(lambda: planner.plan(Marginals.of(belief), rows, 10))
    assert torch.equal(found.pair, expected.pair) and torch.equal(found.stop, expected.stop)
    assert 0 < found.stop.sum() < 40
    assert torch.equal(found.sectors[~found.stop], expected.sectors[~found.stop])


@pytest.mark.parametrize(("model", "noise_var"), [("rayleigh", 2.0), ("rayleigh", 0.1), ("cdl_c", 3.0)])
def test_a_whole_search_is_that_of_the_torch_path(model, noise_var):
    H = draw_channels(model, streams(40), 6, 11)
    link = {"batch": 40, "n_rx": 6, "n_tx": 11, "noise_var": noise_var, "dtype": torch.float64}
    found, expected = on_both(lambda: align_beams(SimulatedSound(H, noise_var, streams(40, 1)), **link))
    # The kernel's exponential is approximate, so a close choice may go the other way.
    is_same = (found.soundings == expected.soundings) & (found.details["misfit"] == expected.details["misfit"])
    is_same &= (found.precoder == expected.precoder).all(1) & (found.combiner == expected.combiner).all(1)
    assert is_same.sum() >= 36
    assert 0 < found.details["misfit"].sum() < 40


def test_many_numbers_are_those_that_few_members_get():
    assert torch.equal(streams(70).complex_normal(5000)[:3], streams(3).complex_normal(5000))
