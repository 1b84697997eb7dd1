"""Channels and sweeps as wireless tools save them."""

import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from cases import streams

from kmtorch import InputError
from kmtorch.io.array_files import read_arrays
from kmtorch.wireless import Array
from kmtorch.wireless.files.channel_axes import parse_axes
from kmtorch.wireless.files.channel_files import read_channels
from kmtorch.wireless.files.sweep_files import read_passes

RNG = np.random.default_rng(0)
RAYS = (RNG.normal(size=(12, 4, 8, 5)) + 1j * RNG.normal(size=(12, 4, 8, 5))) * 0.5 ** np.arange(5)
DELAYS = np.sort(RNG.uniform(1e-8, 1e-7, (12, 5)))
H = RAYS.sum(3)
WIDE = np.einsum("urtp,upk->urtk", RAYS, np.exp(-2j * np.pi * DELAYS[..., None] * 1e6 * np.arange(16)))
POWERS = RNG.uniform(1e-8, 1e-5, (20, 6))


def unit(matrices):
    return matrices / np.sqrt((abs(matrices) ** 2).mean((-2, -1), keepdims=True))


def cell(items):
    return np.array([*items, None], object)[:-1]


def save_v73(path, variables):
    """Dicts become structs, and lists cells."""

    def put(group, name, value):
        if isinstance(value, dict):
            entry = group.create_group(name)
            for field, child in value.items():
                put(entry, field, child)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [put(store, f"{id(value)}-{k}", child).ref for k, child in enumerate(value)]
            entry = group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])
        elif isinstance(value, str):
            entry = group.create_dataset(name, data=np.array([ord(letter) for letter in value], np.uint16)[:, None])
            entry.attrs["MATLAB_class"] = np.bytes_("char")
        elif value.size == 0:
            entry = group.create_dataset(name, data=np.zeros(2, np.uint64))
            entry.attrs["MATLAB_empty"] = 1
        else:
            entry = group.create_dataset(name, data=np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag"))
        return entry

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v7(path, variables):
    def converted(value):
        if isinstance(value, dict):
            return {name: converted(child) for name, child in value.items()}
        return cell(map(converted, value)) if isinstance(value, list) else value

    scipy.io.savemat(path, converted(variables))


def deepmimo(channels):
    def station(part):
        return {
            "user": [{"channel": each, "loc": np.ones((1, 3))} for each in part],
            "basestation": [{"channel": np.eye(8)}],
        }

    return {"DeepMIMO_dataset": [station(channels[:5]), station(channels[5:])], "name": "O1"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("save", [save_v7, save_v73])
@pytest.mark.parametrize(
    "variables",
    [
        {"H": H.transpose(1, 2, 0), "note": "text"},
        {"H": list(H)},
        {"run": {"link": {"H": H}, "snr": np.ones((1, 1))}},
        {"trials": [{"H": each} for each in H]},
        {"H_real": H.real + 0j, "H_imag": H.imag + 0j},
        deepmimo(H),
    ],
)
def test_matlabs_containers(tmp_path, save, variables):
    save(tmp_path / "h.mat", variables)
    np.testing.assert_allclose(read_channels(tmp_path / "h.mat", 4, 8).matrices, unit(H))


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_a_time_domain_export_is_summed_over_each_users_own_paths(tmp_path, save):
    counts = [5, 3, 1, 0, 2, 4, 5, 5, 1, 2, 3, 4]
    save(tmp_path / "h.mat", deepmimo([rays[..., :count].squeeze() for rays, count in zip(RAYS, counts, strict=True)]))
    with pytest.warns(UserWarning, match="summed over|1 of 12 channels are zero"):
        found = read_channels(tmp_path / "h.mat", 4, 8)
    expected = [rays[..., :count].sum(2) for rays, count in zip(RAYS, counts, strict=True) if count]
    np.testing.assert_allclose(found.matrices, unit(np.stack(expected)))


def test_two_candidates_need_a_choice(tmp_path):
    save_v7(tmp_path / "h.mat", {"up": {"H": H}, "down": {"H": H.conj()}})
    with pytest.raises(InputError, match=r"up\.H and down\.H.*channel_variable"):
        read_channels(tmp_path / "h.mat", 4, 8)
    np.testing.assert_allclose(read_channels(tmp_path / "h.mat", 4, 8, variable="down.H").matrices, unit(H.conj()))


def test_the_limits_hold_for_hdf5(tmp_path):
    def refused(fill, message):
        with h5py.File(tmp_path / "h.h5", "w") as file:
            fill(file)
        with pytest.raises(InputError, match=message):
            read_arrays(tmp_path / "h.h5")

    def circle(file):
        cells = file.create_dataset("H", (2, 1), h5py.ref_dtype)
        cells[0, 0] = cells[1, 0] = cells.ref

    refused(lambda file: file.create_dataset("H", (10**5, 10**5), float, chunks=True), "unpacks to more")
    refused(lambda file: file.create_group("/".join("a" * 40)), "nested deeper")
    refused(lambda file: file.update(H=h5py.ExternalLink(tmp_path / "other.h5", "H")), "links are not followed")
    refused(lambda file: file.create_dataset("H", (4,), float, external=[(tmp_path / "raw", 0, 32)]), "another file")
    refused(circle, "nested deeper|cells and fields")


def test_the_limits_hold_for_cells(tmp_path):
    nested = {"H": H}
    for _ in range(40):
        nested = {"inner": nested}
    save_v7(tmp_path / "h.mat", nested)
    with pytest.raises(InputError, match="nested deeper"):
        read_arrays(tmp_path / "h.mat")
    save_v7(tmp_path / "h.mat", {"H": [np.ones((1, 1, 30_000)), *[np.ones((1, 1))] * 2000]})
    with pytest.raises(InputError, match="as one array"):
        read_arrays(tmp_path / "h.mat")


def test_a_sparse_matrix_in_hdf5(tmp_path):
    matrix = scipy.sparse.random(5, 4, 0.4, "csc", random_state=0)
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_group("S").update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        file["S"].attrs["MATLAB_sparse"] = 5
    np.testing.assert_array_equal(read_arrays(tmp_path / "s.h5").get("S"), matrix.toarray())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2), (1, 2, 3, 0), (3, 1, 2, 0)])
def test_subcarriers_are_told_from_users_in_any_order(tmp_path, order):
    np.save(tmp_path / "h.npy", WIDE.transpose(order))
    names = "_".join(("link", "rx", "tx", "subcarrier")[axis] for axis in order)
    with pytest.warns(UserWarning, match=f"guessed to be {names}"):
        found = read_channels(tmp_path / "h.npy", 4, 8)
    assert (found.links, found.subcarriers) == (12, 16) and "16 subcarriers" in found.description
    drawn = found.draw(streams(192, dtype=torch.float64), Array((4,)), Array((8,)), 1)[0].numpy()
    distances = abs(drawn[:, None] - unit(WIDE.transpose(0, 3, 1, 2)).reshape(-1, 4, 8)).max((2, 3))
    assert distances.min(1).max() < 1e-9
    assert (distances.argmin(1) // 16).tolist() == list(range(12)) * 16
    assert len(set(distances.argmin(1))) == 192


@pytest.mark.parametrize(
    ("array", "names", "warning"),
    [
        (RAYS, "users_rx_tx_paths", "summed over"),
        (np.stack([H.real, H.imag], -1), "user rx tx part", "imaginary"),
        (np.stack([H.real, H.imag])[:, :, None], "complex,batch,rx,tx", "imaginary"),
    ],
)
def test_a_guess_warns_and_names_settle_it(tmp_path, array, names, warning):
    np.save(tmp_path / "h.npy", array)
    with pytest.warns(UserWarning, match=f"{warning}.*channel_axes"):
        np.testing.assert_allclose(read_channels(tmp_path / "h.npy", 4, 8).matrices, unit(H))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(read_channels(tmp_path / "h.npy", 4, 8, axes=parse_axes(names)).matrices, unit(H))


@pytest.mark.parametrize(("array", "warning"), [(WIDE[0], "nearly the same"), (H.real, "imaginary parts been lost")])
def test_doubtful_stacks(tmp_path, array, warning):
    np.save(tmp_path / "h.npy", array)
    with pytest.warns(UserWarning, match=warning):
        read_channels(tmp_path / "h.npy", 4, 8)


@pytest.mark.parametrize(
    ("names", "message"),
    [("user_rx_tx", "names 3 axes"), ("user_tx_rx_path", "named rx have sizes"), ("user_rx_tx_pth", "Did you mean")],
)
def test_wrong_names(tmp_path, names, message):
    np.save(tmp_path / "h.npy", RAYS)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "h.npy", 4, 8, axes=parse_axes(names))


def test_tracking_follows_one_link_in_time(tmp_path):
    np.save(tmp_path / "h.npy", WIDE)
    found = read_channels(tmp_path / "h.npy", 4, 8, axes=parse_axes("user_rx_tx_time"))
    blocks = torch.stack(found.draw(streams(12, dtype=torch.float64), Array((4,)), Array((8,)), 16), 1)
    np.testing.assert_allclose(blocks, unit(WIDE.transpose(0, 3, 1, 2)))


def test_sionnas_paths_get_the_carriers_phase(tmp_path):
    path, a, tau = tmp_path / "rt.npz", RAYS[:, :, None], DELAYS[:, None]
    turned = (RAYS * np.exp(-2j * np.pi * 28e9 * DELAYS)[:, None, None]).sum(3)
    np.savez(path, a=(a.real, a.imag), tau=tau)
    np.testing.assert_allclose(read_channels(path, 4, 8, carrier=28e9).matrices, unit(turned), atol=1e-9)
    with pytest.warns(UserWarning, match="Set carrier"):
        assert "without the carrier" in read_channels(path, 4, 8).description
    np.savez(path, a=a, tau=np.broadcast_to(tau[:, None, :, None], a.shape), frequency=28e9)
    np.testing.assert_allclose(read_channels(path, 4, 8).matrices, unit(turned), atol=1e-9)
    np.savez(path, a=a, tau=np.broadcast_to(tau[:, None, :, None], a.shape))
    with pytest.raises(InputError, match="synthetic array"):
        read_channels(path, 4, 8)
    np.savez(path, a=a[..., None], tau=tau - tau[..., :1])
    with pytest.warns(UserWarning, match="carrier is not used"):
        np.testing.assert_allclose(read_channels(path, 4, 8, carrier=28e9).matrices, unit(H))


def test_sionnas_receivers_can_be_the_users_of_a_multicast(tmp_path):
    np.savez(tmp_path / "phy.npz", a=RAYS[:, :, None, None, :, :, None], tau=np.zeros((12, 4, 1, 5)))
    np.testing.assert_allclose(read_channels(tmp_path / "phy.npz", 4, 8).matrices, unit(H))


def test_sionnas_planes_are_numbered_by_columns():
    """Element i + 2 j of its 2 x 4 array is in row i, from the top, and in column j."""
    row, column = np.arange(8) % 2, np.arange(8) // 2
    response = np.exp(2j * np.pi * (0.25 * column - 0.5 * row))
    gains = [
        abs(Array((2, 4)).numbered(order).codebook(torch.ones(()).double()).numpy().conj() @ response).max() ** 2
        for order in ("columns", "rows")
    ]
    assert gains[0] == pytest.approx(8) and gains[1] < 7


def test_a_trace_with_lower_case_keys(tmp_path):
    ray = {name: [[10, 20]] for name in ("delay", "gain", "phase", "aoaAz", "aoael", "aod_az", "aodel")}
    (tmp_path / "qd.json").write_text(json.dumps(ray))
    assert read_channels(tmp_path / "qd.json", 2, 2).gains.abs()[0].tolist() == pytest.approx([1, 10**-0.5])


def frame(values, name="beam_{}"):
    return pd.DataFrame(values, columns=[name.format(k) for k in range(6)])


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, POWERS),
        lambda path: np.savetxt(path, 10 * np.log10(POWERS), delimiter=",", header="made by a lab"),
        lambda path: pd.DataFrame(POWERS).to_csv(path),
        lambda path: frame(POWERS).assign(time=range(20), lat=1.5, site="A").to_csv(path, index=False),
        lambda path: frame(10 * np.log10(POWERS)).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    ],
)
def test_sweeps_in_text(tmp_path, write):
    write(tmp_path / "sweeps.csv")
    np.testing.assert_allclose(read_passes(tmp_path / "sweeps.csv").powers, POWERS)


def test_sweeps_in_decibels_with_passes_and_lost_packets(tmp_path):
    levels = 10 * np.log10(POWERS) + 100
    levels[3, 2] = levels[7] = np.nan
    frame(levels, "b{} (dB)").assign(seq_index=np.arange(20) // 5).to_csv(tmp_path / "sweeps.csv", index=False)
    with pytest.warns(UserWarning, match="7 readings are missing"):
        found = read_passes(tmp_path / "sweeps.csv")
    assert found.passes.bincount().tolist() == [5, 4, 5, 5]
    assert found.powers[3, 2] == pytest.approx(1e10 * np.delete(POWERS[3], 2).min())
    np.save(tmp_path / "snr.npy", levels[8:])
    np.testing.assert_allclose(read_passes(tmp_path / "snr.npy", "db").powers, 1e10 * POWERS[8:])
    (tmp_path / "sweeps.csv").write_text("1,2\n" * 5 + "3,4\n" * 9 + "3,x\n")
    with pytest.raises(InputError, match="column 2: 'x'"):
        read_passes(tmp_path / "sweeps.csv")


@pytest.mark.parametrize("paths", [0, 1])
def test_paths_are_summed_in_the_shape_of_a_resource_grid(tmp_path, paths):
    rng = np.random.default_rng(0)
    rays = rng.normal(size=(1, 14, 4, 8, 2)) @ [1, 1j] + 0.01 * rng.normal(size=(12, 14, 4, 8))
    delays = np.sort(rng.uniform(1e-8, 1e-7, (12, 14)), paths)
    np.savez(tmp_path / "h.npz", H=rays, tau=delays)
    with pytest.warns(UserWarning, match=f"Axis {paths} is summed over"):
        found = read_channels(tmp_path / "h.npz", 4, 8)
    assert found.links == rays.shape[1 - paths]
    np.testing.assert_allclose(found.matrices, unit(rays.sum(paths)))
