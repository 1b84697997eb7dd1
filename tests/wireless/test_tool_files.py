"""Files of paths and rays, against channels that are summed here from the same numbers."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from cases import streams

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Alignment, Multicast, Pilots
from kmtorch.wireless.files.channel_files import read_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
# Links, rx, tx, paths, time steps.
GAINS = (RNG.normal(size=(3, 4, 8, 7, 5)) + 1j * RNG.normal(size=(3, 4, 8, 7, 5))) * 0.6 ** np.arange(7)[:, None]
DELAYS = np.sort(RNG.uniform(0, 2e-7, 7))
BAND = (-2e7, -1e7, 0.0, 1e7)


def unit(matrices):
    return matrices / np.sqrt((abs(matrices) ** 2).mean((-2, -1), keepdims=True))


def cell(items):
    return np.array([*items, None], object)[:-1]


def summed(gains, band=(0,)):
    """In the order of a stack: links, subcarriers, steps."""
    tones = np.exp(-2j * np.pi * np.outer(band, DELAYS))
    return unit(np.einsum("lrtps,kp->lksrt", gains, tones)).reshape(-1, 4, 8)


def without_paths(counts):
    return GAINS * (np.arange(7)[:, None] < np.reshape(counts, (3, 1, 1, 1, 1)))


def nyusim(link, paths=7):
    delays = 1e9 * DELAYS[:paths, None]
    return {"H": cell(GAINS[link, :, :, :paths, 0].transpose(2, 0, 1)), "pathDelays": delays, "HDelays": cell(delays)}


EVERY_STEP = np.tile(DELAYS[:, None], 5)
LAYOUTS = {
    "QuaDRiGa": ({"coeff": GAINS[0], "delay": EVERY_STEP}, GAINS[:1]),
    "a delay for each antenna": ({"c": {"coeff": GAINS[0], "delay": np.tile(EVERY_STEP, (4, 8, 1, 1))}}, GAINS[:1]),
    "one snapshot": ({"coeff": GAINS[0, ..., 0], "delay": DELAYS[:, None]}, GAINS[:1, ..., :1]),
    "links of differing paths": (
        {"c": cell({"coeff": GAINS[k, :, :, :n], "delay": EVERY_STEP[:n]} for k, n in enumerate((7, 2, 4)))},
        without_paths((7, 2, 4)),
    ),
    "pathGains": ({"pathGains": GAINS[0].transpose(3, 2, 1, 0), "info": {"PathDelays": DELAYS}}, GAINS[:1]),
    "pathGains of links": ({"pathGains": GAINS.transpose(4, 3, 2, 1, 0), "PathDelays": DELAYS}, GAINS),
    "NYUSIM": ({"CIR_MIMO": nyusim(0)}, GAINS[:1, ..., :1]),
    "NYUSIM's fields": (
        {"all": {f"CIR_MIMO_{k}": nyusim(k, n) for k, n in enumerate((7, 1, 4))}},
        without_paths((7, 1, 4))[..., :1],
    ),
    "NYUSIM's cells": ({"all": cell(nyusim(k, n) for k, n in enumerate((3, 7, 4)))}, without_paths((3, 7, 4))[..., :1]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_tools_paths_are_summed_and_its_delays_give_subcarriers(tmp_path, name):
    variables, gains = LAYOUTS[name]
    scipy.io.savemat(tmp_path / "h.mat", variables)
    found = read_channels(tmp_path / "h.mat", 4, 8)
    assert found.links == len(gains)
    np.testing.assert_allclose(found.matrices, summed(gains))
    np.testing.assert_allclose(read_channels(tmp_path / "h.mat", 4, 8, frequencies=BAND).matrices, summed(gains, BAND))


def test_a_tools_layout_must_have_the_antennas(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", LAYOUTS["QuaDRiGa"][0])
    with pytest.raises(InputError, match="QuaDRiGa's coeff, it has 4 receive and 8 transmit"):
        read_channels(tmp_path / "h.mat", 8, 4)


def test_delays_under_a_plain_name_show_the_paths(tmp_path):
    np.savez(tmp_path / "h.npz", H=GAINS[0, ..., 0], tau=1e9 * DELAYS)
    with pytest.warns(UserWarning, match="rising delay|nanoseconds") as caught:
        found = read_channels(tmp_path / "h.npz", 4, 8, frequencies=BAND)
    assert len(caught) == 2
    np.testing.assert_allclose(found.matrices, summed(GAINS[:1, ..., :1], BAND))

    np.savez(tmp_path / "h.npz", H=GAINS[0, :, :, 0], delay=[3e-8, 1e-8, 5e-8, 2e-8, 4e-8])  # One for each user.
    assert read_channels(tmp_path / "h.npz", 4, 8).links == 5


def test_a_named_path_axis_settles_where_the_delays_go(tmp_path):
    gains = np.resize(GAINS[..., :1], (7, 4, 8, 7, 1))
    np.savez(tmp_path / "h.npz", H=gains[..., 0], tau=DELAYS)
    found = read_channels(tmp_path / "h.npz", 4, 8, axes=("link", "rx", "tx", "path"), frequencies=BAND)
    np.testing.assert_allclose(found.matrices, summed(gains, BAND))


def test_falling_powers_without_delays_are_doubted(tmp_path):
    np.save(tmp_path / "h.npy", GAINS[0, ..., 0])
    with pytest.warns(UserWarning, match="taken to count links, but its powers fall"):
        read_channels(tmp_path / "h.npy", 4, 8)


@pytest.mark.parametrize("name", ["hest", "H"])
def test_a_resource_grid_is_one_link(tmp_path, name):
    tones = np.exp(-2j * np.pi * 3e4 * np.outer(np.arange(24), DELAYS))
    grid = np.einsum("rtp,kp,s->ksrt", GAINS[0, ..., 0], tones, np.exp(0.01j * np.arange(14)))
    scipy.io.savemat(tmp_path / "h.mat", {name: grid})
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_channels(tmp_path / "h.mat", 4, 8)
    assert (found.links, found.subcarriers, found.steps, len(caught)) == (1, 24, 14, name == "H")


def test_seven_axes_of_sionna_take_the_carrier(tmp_path):
    a, tau = GAINS[None, :, :, None], np.tile(DELAYS - DELAYS[0], (1, 3, 1, 1))
    np.savez(tmp_path / "a.npz", a=a, tau=tau)
    turned = GAINS * np.exp(-2j * np.pi * 28e9 * tau[0, 0, 0])[:, None]
    np.testing.assert_allclose(read_channels(tmp_path / "a.npz", 4, 8, carrier=28e9).matrices, summed(turned))
    np.testing.assert_allclose(read_channels(tmp_path / "a.npz", 4, 8, carrier=0).matrices, summed(GAINS))
    with pytest.warns(UserWarning, match="Sionna 0.19"):
        read_channels(tmp_path / "a.npz", 4, 8)


def deepmimo_channel(rays, band):
    sines = np.sin(np.deg2rad(rays))
    rx, tx = (np.exp(1j * np.pi * np.outer(sines[k] * sines[k + 1], np.arange(n))) for k, n in ((3, 4), (5, 8)))
    gains = 10 ** (rays[2] / 20) * np.exp(1j * np.deg2rad(rays[0]))
    tones = np.exp(-2j * np.pi * np.outer(rays[1] - rays[1].min(), band))
    return np.einsum("p,pr,pt,pk->rtk", gains, rx, tx.conj(), tones)


def save_rays(path, counts, spread=0.0):
    low, high = np.array([[-180, 1e-7, -110, -180, 0, -180, 0, 0], [180, 3e-7, -100, 180, 180, 180, 180, 1]])
    tables = [np.random.default_rng(k).uniform(low, high, (count, 8)).T for k, count in enumerate(counts)]
    for place, table in enumerate(tables):
        table[2] += spread * place
    scipy.io.savemat(path, {"channels": cell({"p": table} for table in tables), "rx_locs": np.ones((len(counts), 5))})
    return [table for table in tables if table.size]


def test_deepmimos_rays(tmp_path):
    tables = save_rays(tmp_path / "BS1.mat", (3, 0, 1, 5))
    scenario = Pilots(n_rx=4, n_tx=8, subcarriers=4, bandwidth=4e7, channel_file=str(tmp_path / "BS1.mat"))
    drawn = scenario.draw(streams(9, dtype=torch.float64)).channel
    assert "3 places. Another 1" in scenario.origin().description
    for channel, place in zip(drawn, scenario.groups(streams(9)), strict=True):
        expected = deepmimo_channel(tables[place], BAND)
        np.testing.assert_allclose(channel, expected / np.sqrt((abs(expected) ** 2).mean()), atol=1e-9)


def test_a_traces_delays_give_subcarriers(tmp_path):
    ray = {name: [[40, 40]] for name in ("AOAAZ", "AOAEL", "AODAZ", "AODEL")}
    (tmp_path / "qd.json").write_text(json.dumps(ray | {"Delay": [[1e-8, 3e-8]], "Gain": [[0, 0]], "Phase": [[0, 0]]}))
    scenario = Pilots(n_rx=2, n_tx=2, subcarriers=4, bandwidth=5e7, carrier=1e9, channel_file=str(tmp_path / "qd.json"))
    powers = scenario.draw(streams(1, dtype=torch.float64)).channel[0, 0, 0].abs().square()
    assert powers.tolist() == pytest.approx([0, 1, 2, 1], abs=1e-6)


def test_a_null_keeps_its_place_and_a_cut_is_told(tmp_path):
    in_use = np.array([0, 1, 1, 1, 0, 1, 1, 0])
    np.save(tmp_path / "h.npy", GAINS[..., 0, :1] * np.exp(0.7j * np.arange(8)) * in_use)
    settings = {"n_rx": 4, "n_tx": 8, "channel_file": str(tmp_path / "h.npy"), "channel_axes": "user_rx_tx_subcarrier"}
    for count, places in ((8, in_use), (6, in_use[1:7])):
        scenario = Pilots(subcarriers=count, **settings)
        case = scenario.draw(streams(3))
        assert scenario.origin() and case.samples.ne(0).all(1).tolist() == [places.tolist()] * 3
        assert case.channel.ne(0).all(1).all(1).tolist() == [places.tolist()] * 3
    with pytest.warns(UserWarning, match="has 6 subcarriers, and only the first 4"):
        Pilots(subcarriers=4, **settings).origin()


def test_a_deepmimo_panel_needs_its_order(tmp_path):
    scipy.io.savemat(
        tmp_path / "h.mat", {"user": cell({"channel": each} for each in GAINS[..., 0, 0])} | {"bs": {"channel": 1}}
    )
    with pytest.warns(UserWarning, match="DeepMIMO numbers a panel"):
        Alignment(n_rx=4, n_tx="4x2", channel_file=str(tmp_path / "h.mat")).origin()


def test_a_blocked_user_is_left_out_of_the_group(tmp_path):
    drops = unit(GAINS[..., 0, 0]).copy()
    drops[1, 2] = 0
    np.save(tmp_path / "h.npy", drops)
    scenario = Multicast(antennas=8, users=4, channel_file=str(tmp_path / "h.npy"))
    with pytest.warns(UserWarning, match="1 user.s. have a channel of zeros"):
        scenario.origin()
    drawn = scenario.draw(streams(3, dtype=torch.float64)).channels[1]
    others = torch.tensor(unit(drops[1])[[0, 1, 3]])
    alone, padded = (kmtorch.wireless.design_beamformer(each[None]).min_snr.item() for each in (others, drawn))
    assert padded == pytest.approx(alone, rel=0.01)


@pytest.mark.parametrize("path_loss", [False, True])
def test_groups_are_drawn_evenly_from_a_pool(tmp_path, path_loss):
    users = unit(GAINS[:, :3, :, 0, 0].reshape(9, 1, 8))[:, 0] * (2.0 ** np.arange(-4, 5))[:, None]
    np.save(tmp_path / "h.npy", 1e-6 * users)
    scenario = Multicast(antennas=8, users=4, pool=True, path_loss=path_loss, channel_file=str(tmp_path / "h.npy"))
    drawn = scenario.draw(streams(900, dtype=torch.float64)).channels.numpy()
    distances = abs(drawn[:, :, None] - (users if path_loss else unit(users[:, None])[:, 0])).max(3)
    chosen = distances.argmin(2)
    assert distances.min(2).max() < 1e-9 and all(len(set(group)) == 4 for group in chosen)
    assert np.bincount(chosen.ravel()).tolist() == pytest.approx([400] * 9, rel=0.15)
    with pytest.raises(InputError, match="9 users, too few"):
        Multicast(antennas=8, users=10, pool=True, channel_file=str(tmp_path / "h.npy")).draw(streams(1))


def test_rays_are_a_pool_with_their_path_loss(tmp_path):
    tables = save_rays(tmp_path / "BS1.mat", (1, 1, 1), spread=20)
    scenario = Multicast(antennas=8, users=3, path_loss=True, channel_file=str(tmp_path / "BS1.mat"))
    powers = scenario.draw(streams(1, dtype=torch.float64)).channels[0].abs().square().mean(1).sort().values
    assert (10 * powers.log10()).tolist() == pytest.approx([table[2, 0] - tables[1][2, 0] for table in tables])


@pytest.mark.parametrize(
    ("variables", "format", "message"),
    [
        ({"H": GAINS[0, 0, :, :, 0].T}, "5", "single antenna, set its count to 1"),
        ({"H": cell([np.ones((4, 8)), np.ones((2, 8))])}, "5", r"number 1 is \(4, 8\), and number 2 is \(2, 8\)"),
        ({"H": GAINS[0, ..., 0, 0]}, "4", "-v4.*-v7"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, variables, format, message):
    scipy.io.savemat(tmp_path / "h.mat", variables, format=format)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "h.mat", 4, 8)
