import numpy as np
import pytest
import torch
from cases import channels, probed, streams

import kmtorch
from kmtorch.campaigns import Pilots, per_trial
from kmtorch.wireless import estimate_from_pilots
from kmtorch.wireless.pilots import METHODS
from kmtorch.wireless.pilots.layouts import arrange_pilots
from kmtorch.wireless.priors.site import POOLED


def sounded(H, count, noise=0.0):
    f, w, _ = probed(H, count)
    return f, w, ((w.conj() @ H) * f).sum(2) + noise * streams(len(H), 5, H.real.dtype).complex_normal(count)


def operator(f, w):
    return (w.conj()[:, :, None] * f[:, None]).flatten(1).numpy()


@pytest.mark.parametrize("count", [7, 30])
def test_least_squares_is_the_pseudoinverse(count):
    f, w, y = sounded(channels("rayleigh", 2, 3, 4, dtype=torch.float64), count, 0.1)
    found = estimate_from_pilots(f, w, y, method="least_squares").channel
    np.testing.assert_allclose(found.flatten(1), y.numpy() @ np.linalg.pinv(operator(f, w)).T, atol=1e-8)


def test_lmmse_is_the_closed_form():
    f, w, y = sounded(channels("rayleigh", 1, 3, 4, dtype=torch.float64), 9, 0.3)
    A, power = operator(f, w), float(y.abs().square().mean()) - 0.09
    expected = power * A.conj().T @ np.linalg.solve(power * A @ A.conj().T + 0.09 * np.eye(9), y[0].numpy())
    np.testing.assert_allclose(estimate_from_pilots(f, w, y, 0.09, "lmmse").channel.flatten(), expected, atol=1e-6)


def test_matching_pursuit_finds_a_path_on_its_grid():
    H = channels("on_grid", 3, 8, 8)
    found = estimate_from_pilots(*sounded(H, 24), 1e-6, "somp")
    torch.testing.assert_close(found.channel, H, atol=1e-3, rtol=0)
    assert found.details["paths"].tolist() == [1, 1, 1]


@pytest.mark.parametrize("method", [name for name in METHODS if name not in POOLED])
def test_no_unit_matters(method):
    f, w, y = sounded(channels("multipath", 2, 4, 4), 12, 0.1)
    plain = estimate_from_pilots(f, w, y, 0.01, method).channel
    tiny = estimate_from_pilots(1e3 * f, w, 1e-9 * y, 1e-20, method).channel
    torch.testing.assert_close(1e12 * tiny, plain, atol=2e-3, rtol=0)
    assert estimate_from_pilots(f, w, y[:0], 0.01, method).channel.shape == (0, 4, 4)


def test_auto_gains_from_the_subcarriers_and_finds_the_noise():
    scenario = Pilots(n_tx=8, n_rx=8, pilots=40, subcarriers=16)
    H, f, w, y = scenario.draw(streams(6))
    together = estimate_from_pilots(f, w, y)
    apart = estimate_from_pilots(f, w, y.mT.flatten(0, 1), 0.1).channel.unflatten(0, (6, 16)).movedim(1, 3)
    greedy = estimate_from_pilots(f, w, y, 0.1, "somp").channel
    assert (together.channel - H).norm() < 0.85 * min((apart - H).norm(), (greedy - H).norm())
    assert together.noise_var.median() == pytest.approx(0.1, rel=0.4)


def test_a_method_for_one_trial_and_a_files_own_subcarriers(tmp_path):
    H = channels("rayleigh", 3, 2, 4)[..., None] * torch.arange(1, 6)
    np.save(tmp_path / "H.npy", H.numpy())
    settings = {"n_rx": 2, "n_tx": 4, "pilots": 30, "subcarriers": 5, "snr_db": 80}
    settings |= {"channel_file": str(tmp_path / "H.npy"), "channel_axes": "user_rx_tx_subcarrier"}
    drawn = Pilots(**settings).draw(streams(3)).channel
    torch.testing.assert_close(drawn, H / H.abs().square().mean((1, 2, 3), keepdim=True).sqrt())

    def inverse(precoders, combiners, samples, noise_var):
        A = operator(torch.tensor(precoders), torch.tensor(combiners))
        return (np.linalg.pinv(A) @ samples).reshape(2, 4, -1)

    assert kmtorch.simulate("pilots", [per_trial(inverse)], trials=3, **settings).mean("inverse", "nmse") < 1e-6
    with pytest.raises(kmtorch.InputError, match="has 5 subcarrier"):
        kmtorch.simulate("pilots", trials=3, **settings | {"subcarriers": 6})


@pytest.mark.parametrize(
    ("beams", "shape", "arranged"),
    [
        ((6, 6), (6,), (1, 6)),
        ((6, 6), (2, 6), (2, 6)),
        ((6, 6), (6, 9), (1, 6, 9)),
        ((6, 5), (2, 5, 6, 9), (2, 5, 6, 9)),
    ],
)
def test_the_samples_axes_are_told_by_their_sizes(beams, shape, arranged):
    precoders, combiners = (np.ones((count, 3)) for count in beams)
    assert arrange_pilots(precoders, combiners, np.ones(shape), None).samples.shape == arranged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": np.ones((1, 5))}, "4 precoders, 4 combiners and 5 samples"),
        ({"samples": np.full((1, 4), np.nan)}, "finite"),
        ({"precoders": np.zeros((4, 4))}, "zeros"),
        ({"method": "lmmse"}, "needs noise_var"),
        ({"rx_shape": (2, 3)}, "4 antennas"),
        ({"samples": np.ones((1, 4, 1025))}, "1,024 subcarriers"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(kmtorch.InputError, match=message):
        estimate_from_pilots(**{"precoders": np.eye(4), "combiners": np.eye(4), "samples": np.ones((1, 4))} | changes)


@pytest.mark.parametrize(("method", "noise_var"), [("auto", None), ("somp", 0.1)])
def test_each_member_has_its_own_null_subcarriers(method, noise_var):
    _, f, w, samples = Pilots(n_tx=8, n_rx=4, pilots=24, subcarriers=8).draw(streams(3))
    samples[1, :, :4] = 0
    together = estimate_from_pilots(f, w, samples, noise_var, method)
    assert not together.channel[1, ..., :4].any()
    for member in range(3):
        alone = estimate_from_pilots(f, w, samples[member, None], noise_var, method)
        assert (together.channel[member] - alone.channel[0]).norm() < 1e-2 * alone.channel.norm()
        assert torch.allclose(together.noise_var[member], alone.noise_var[0], rtol=1e-2)
