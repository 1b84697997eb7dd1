import numpy as np
import pytest
import scipy.io
import torch
from cases import channels, nmse_db, probed, sampled, streams

from kmtorch.wireless import Array


def test_completion_in_either_format(command):
    H = channels("dominant", 2, 12, 24)
    Y, mask, _ = sampled(H, 0.6, 1e-3)
    np.savez("one.npz", samples=np.where(mask[0], Y[0], np.nan))
    assert "estimated" in command("estimate", "one.npz").err
    assert nmse_db(torch.tensor(np.load("one_estimate.npz")["channel"])[None], H[:1]).item() < -20
    scipy.io.savemat(
        "two.mat", {"Y": Y.permute(1, 2, 0).numpy(), "mask": mask.permute(1, 2, 0).numpy(), "noise_var": 1e-3}
    )
    assert "batch-axis" in command("estimate", "two.mat", status=2).err
    command("estimate", "two.mat", "--batch-axis", "last")
    assert nmse_db(torch.tensor(scipy.io.loadmat("two_estimate.mat")["channel"]).permute(2, 0, 1), H).max() < -20


@pytest.mark.parametrize("kind", ["magnitudes", "dbm", "rssi"])
def test_readings_and_codes(command, kind):
    H = 1e-3 * channels("dominant", 1, 6, 8)
    f, w, b = (part.numpy() for part in probed(H, 160, 1e-6))
    readings = {"magnitudes": b.T, "dbm": 20 * np.log10(b), "rssi": (20 * np.log10(b) + 74) / 0.065}[kind]
    codes = {f"{name}_codes": np.round(np.angle(x) * 2 / np.pi) % 4 for name, x in (("precoder", f), ("combiner", w))}
    scipy.io.savemat("probes.mat", {kind: readings, **codes})
    command("estimate", "probes.mat", *["rssi_slope=0.065", "rssi_offset=-74"] * (kind == "rssi"))
    found = scipy.io.loadmat("probes_estimate.mat")
    assert nmse_db(torch.tensor(found["channel"])[None].cfloat(), H, True).item() < -30
    beams = [1j ** found[f"{name}_codes"][0] for name in ("combiner", "precoder")]
    assert abs(beams[0].conj() @ H[0].numpy() @ beams[1]) ** 2 / 48 > 0.5 * np.linalg.norm(H[0], 2) ** 2


def test_too_few_probes_warn(command):
    f, w, b = probed(channels("dominant", 1, 8, 8), 12)
    np.savez("few.npz", precoders=f, combiners=w, magnitudes=b[0])
    with pytest.warns(UserWarning, match="too few probes"):
        command("estimate", "few.npz")
    assert np.load("few_estimate.npz")["confidence"] < 0.3


def test_multicast_beams(command):
    h = streams(1).complex_normal(5, 4)[0].numpy()
    np.savez("users.npz", channels=h, noise_var=np.arange(1, 6))
    command("estimate", "users.npz", "power=2")
    found = np.load("users_estimate.npz")
    assert (abs(h.conj() @ found["beamformer"]) ** 2 / np.arange(1, 6)).min() == pytest.approx(
        found["min_snr"], rel=1e-4
    )
    assert np.linalg.norm(found["beamformer"]) ** 2 == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": np.eye(2)}, "It needs samples"),
        ({"samples": np.eye(2)}, "no mask"),
        ({"samples": np.ones((2, 2)), "mask": np.ones((3, 2))}, "mask has shape"),
        ({"samples": np.full((2, 2), np.inf)}, "must be finite"),
        ({"magnitudes": np.ones(3), "beams": np.ones((3, 2))}, "no variable precoders"),
        ({"rssi": np.ones(3)}, "rssi_slope"),
        ({"dbm": np.ones(3), "precoder_codes": np.full((3, 2), 7)}, "from 0 to 3"),
    ],
)
def test_bad_files_are_named(command, variables, message):
    np.savez("bad.npz", **variables)
    error = command("estimate", "bad.npz", status=2).err
    assert message in error and "bad.npz" in error


def test_a_column_is_per_realisation_and_unknown_variables_are_named(command):
    np.savez("users.npz", channels=np.ones((3, 3, 1)), noise_var=[[1], [10], [100]], P=10)
    with pytest.warns(UserWarning, match="variables P are not used"):
        command("estimate", "users.npz")
    assert np.load("users_estimate.npz")["min_snr"].tolist() == pytest.approx([1, 0.1, 0.01])


def test_one_receive_antenna_and_lost_packets(command):
    H = channels("off_grid", 1, 1, 8)
    f, w, b = (part.numpy() for part in probed(H, 64, 1e-6))
    np.savez("lab.npz", precoders=f, dbm=np.where(np.arange(64) % 9 == 0, np.nan, 20 * np.log10(b[0] / abs(w[:, 0]))))
    assert "8 reading(s) lost" in command("estimate", "lab.npz").err
    assert nmse_db(torch.tensor(np.load("lab_estimate.npz")["channel"])[None].cfloat(), H, True).item() < -30


def test_a_matrix_of_samples_through_beams_gives_the_channel(command):
    H = channels("rayleigh", 1, 3, 4)[0].numpy()
    W, F = (streams(1, size).complex_normal(size, size)[0].numpy() for size in H.shape)
    scipy.io.savemat("lab.mat", {"Y": W.conj().T @ H @ F, "W": W, "F": F})
    assert "12 pilots" in command("estimate", "lab.mat", "--method", "least_squares").err
    np.testing.assert_allclose(scipy.io.loadmat("lab_estimate.mat")["channel"], H, atol=1e-3)


def test_square_samples_must_say_whether_they_are_of_every_pair(command):
    Y = np.arange(16).reshape(4, 4) + 1j
    np.savez("lab.npz", Y=Y, precoders=np.eye(4), combiners=np.eye(4))
    assert "every_pair" in command("estimate", "lab.npz", status=2).err
    command("estimate", "lab.npz", "--method", "least_squares", "every_pair=true")
    np.testing.assert_allclose(np.load("lab_estimate.npz")["channel"], Y, atol=1e-4)


def test_the_file_may_describe_its_arrays(command):
    positions = np.random.default_rng(0).uniform(0, 2, (12, 3))
    array = Array.from_positions(positions)
    H = channels("off_grid", 1, array, array)
    Y, mask, _ = sampled(H, 0.4, 1e-3)
    np.savez("lab.npz", samples=Y[0], mask=mask[0], noise_var=1e-3, rx_positions=positions)
    np.save("positions.npy", positions)
    command("estimate", "lab.npz", "tx_shape=positions.npy")
    assert nmse_db(torch.tensor(np.load("lab_estimate.npz")["channel"])[None], H).item() < -12


def test_pilots_may_have_their_batch_last(command):
    H = channels("rayleigh", 3, 2, 4).numpy()
    combiners, precoders = np.repeat(np.eye(2), 4, 0), np.tile(np.eye(4), (2, 1))
    scipy.io.savemat("lab.mat", {"samples": H.reshape(3, 8).T, "precoders": precoders, "combiners": combiners})
    command("estimate", "lab.mat", "--batch-axis", "last", "--method", "least_squares", "noise_var=1e-9")
    np.testing.assert_allclose(scipy.io.loadmat("lab_estimate.mat")["channel"], H.transpose(1, 2, 0), atol=1e-3)


@pytest.mark.parametrize("frequencies", [28e9, np.arange(5.0)])
def test_a_frequency_named_f_is_no_beam(command, frequencies):
    np.savez("lab.npz", samples=channels("off_grid", 1, 4, 8)[0], noise_var=0.01, f=frequencies)
    assert "Completed 1 channel" in command("estimate", "lab.npz", "--method", "gcg_alt").err


def test_every_pair_is_true_or_false(command):
    np.savez("square.npz", Y=np.ones((4, 4)), F=np.eye(4), W=np.eye(4))
    assert "true or false, not 'no'" in command("estimate", "square.npz", "every_pair=no", status=2).err
    command("estimate", "square.npz", "--method", "least_squares", "every_pair=1")
    np.testing.assert_allclose(np.load("square_estimate.npz")["channel"], np.ones((4, 4)), atol=1e-3)
