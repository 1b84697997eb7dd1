import json
import math

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
from cases import channels, streams

from kmtorch import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless import draw_channels
from kmtorch.wireless.arrays import Array, quantise_phases, sector_beams
from kmtorch.wireless.channels import MODELS, on_grid
from kmtorch.wireless.files.channel_files import read_channels


def test_streams_are_independent_and_follow_their_laws():
    source = streams(4000)
    draws = torch.cat([source.normal(3), source.normal(2), source.branch("b").normal(2), streams(4000, 1).normal(1)], 1)
    assert (draws.T.corrcoef() - torch.eye(8)).abs().max() < 0.06
    assert abs(np.corrcoef(draws[1:, 0], draws[:-1, 0])[0, 1]) < 0.06
    assert scipy.stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    assert scipy.stats.kstest(source.complex_normal(4).abs().square().flatten(), "expon").pvalue > 0.01
    assert torch.equal(Streams(0, torch.tensor([7, 3])).uniform(5), streams(8).uniform(5)[[7, 3]])


@pytest.mark.parametrize("shape", [(8,), (2, 4)])
@pytest.mark.parametrize("model", MODELS)
def test_entries_have_unit_mean_power(model, shape):
    assert channels(model, 3000, shape, 4).abs().square().mean().item() == pytest.approx(1, abs=0.06)


def test_codebooks():
    book = Array((2, 3)).codebook(torch.zeros(()).double())
    np.testing.assert_allclose(book, np.kron(*(np.fft.ifft(np.eye(n), norm="ortho") for n in (2, 3))), atol=1e-12)
    gains = (Array((16,)).codebook(book).conj() @ sector_beams(16, torch.tensor(14.0).double(), 4)).abs().square()
    np.testing.assert_allclose(gains, 0.25 * np.isin(np.arange(16), [14, 15, 0, 1]), atol=1e-12)
    np.testing.assert_allclose((quantise_phases(book, 2) * 6**0.5) ** 4, 1, atol=1e-9)
    assert Array((4,)).neighbours(book)[0].tolist() == [True, True, False, True]


def test_evolution_follows_its_parameters():
    side, source = Array((8,)), streams(20_000)
    before = on_grid(source, side, side)
    after = before.evolved(source, side, side, 0.9, 0.2)
    assert (before.gains.conj() * after.gains).mean().real.item() == pytest.approx(0.9, abs=0.02)
    moves = (8 * torch.cat([after.arrivals - before.arrivals, after.departures - before.departures], 2)[:, 0]).round()
    shares = moves.unique(dim=0, return_counts=True)[1] / 20_000
    assert shares.tolist() == pytest.approx([0.025] * 4 + [0.8] + [0.025] * 4, abs=0.008)


def test_array_files_in_the_layouts_of_other_tools(tmp_path):
    H = channels("dominant", 5, 4, 8, dtype=torch.float64).numpy()
    np.save(tmp_path / "deepmimo.npy", H[..., None])
    scipy.io.savemat(tmp_path / "matlab.mat", {"whatever": 1e-7 * H.transpose(1, 2, 0)})
    np.savez(tmp_path / "sionna.npz", a=np.stack([H / 4, 3 * H / 4], -1)[:, None, :, None, :, :, None], tau=np.zeros(2))
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(
            read_channels(path, 4, 8).matrices, H / np.sqrt((abs(H) ** 2).mean((1, 2), keepdims=True))
        )
    np.save(tmp_path / "cube.npy", np.ones((4, 4, 4)))
    with pytest.raises(InputError, match="channel_axes"):
        read_channels(tmp_path / "cube.npy", 4, 4)
    assert len(read_channels(tmp_path / "cube.npy", 4, 4, axes=(0, 1))) == 4


def test_a_ray_trace_by_hand(tmp_path):
    ray = {"Delay": [[0, 1 / 240e9]], "Gain": [[-80, -100]], "Phase": [[0, math.pi]]}
    ray |= {name: [[90, 90]] for name in ("AOAAZ", "AOAEL", "AODAZ", "AODEL")}
    (tmp_path / "qd.json").write_text(json.dumps(ray) + "\n")
    np.testing.assert_allclose(read_channels(tmp_path / "qd.json", 2, 2).gains, [[1, 0.1j]], atol=1e-9)
    (tmp_path / "qd.json").write_text(json.dumps(ray) + '\n{"Delay": [[1]]}')
    with pytest.raises(InputError, match="line 2: the link has no Gain"):
        read_channels(tmp_path / "qd.json", 2, 2)


def test_real_ray_traces(data_folder):
    side = Array((4, 2))
    first, second = read_channels(data_folder / "nist-qd/L-Room.json", 8, 8).draw(streams(50), side, side, 2)
    torch.testing.assert_close(first.abs().square().mean((1, 2)), torch.ones(50))
    assert (first.conj() * second).mean((1, 2)).abs().median() > 0.8


def test_a_count_in_place_of_streams_is_explained():
    with pytest.raises(InputError, match=r"Streams\(seed, torch.arange\(B\)\)"):
        draw_channels("cdl_c", 8, 4, 4)
