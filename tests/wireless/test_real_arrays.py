"""Arrays that are known by their positions or responses, the standard's channels, and a site's own model."""

import dataclasses

import numpy as np
import pytest
import torch
from cases import channels, nmse_db, probed, sampled, streams

import kmtorch
from kmtorch.campaigns import Method
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.solvers import torch_only
from kmtorch.wireless import (
    Array,
    beam_gain,
    draw_channels,
    estimate_channel,
    learn_site,
    read_array,
    recover_channel,
    svd_beams,
)
from kmtorch.wireless.channels import MODELS
from kmtorch.wireless.channels.cdl_tables import PROFILES

TURNS = np.arange(12) * np.pi / 6
CIRCLE = np.stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS], 1)


@pytest.fixture(scope="module")
def circle():
    return Array.from_positions(CIRCLE)


@pytest.fixture(scope="module")
def talon(data_folder):
    """Twelve elements, as the estimator is told them, and at the directions in between."""
    with pytest.warns(UserWarning, match="have a gap"):
        whole = read_array(data_folder / "talon/array_factor_planar.csv").responses
    strongest = whole[:, whole.abs().mean(0).topk(12).indices]
    return Array.from_responses(strongest[::2]), Array.from_responses(strongest[1::2])


def test_positions_give_the_covariance_of_isotropic_scattering(circle):
    responses = circle.responses.numpy()
    distances = np.linalg.norm(CIRCLE[:, None] - CIRCLE, axis=2)
    np.testing.assert_allclose(responses.T @ responses.conj() / len(responses), np.sinc(2 * distances), atol=0.01)


def test_two_polarisations_are_estimated_together():
    array = Array.from_positions(CIRCLE[::2], polarisations=2)
    H = channels("multipath", 200, array, array)
    blocks = H.abs().square().unflatten(2, (2, 6)).unflatten(1, (2, 6)).mean((0, 2, 4))
    torch.testing.assert_close(blocks, torch.ones(2, 2), atol=0.4, rtol=0)
    found = estimate_channel(*sampled(H[:6], 0.7, 1e-3), rx_shape=array, tx_shape=array)
    assert nmse_db(found.channel, H[:6]).median() < -12


def test_every_form_of_file_gives_the_same_array(tmp_path, circle):
    np.savez(tmp_path / "a.npz", positions=CIRCLE)
    np.savetxt(tmp_path / "a.csv", CIRCLE[:, ::-1], delimiter=",", header="z,y,x", comments="")
    assert read_array(tmp_path / "a.npz") == read_array(tmp_path / "a.csv") == circle
    responses = circle.responses[::16].numpy()
    np.save(tmp_path / "b.npy", 1e-6 * responses)
    np.savetxt(tmp_path / "b.csv", np.column_stack([np.arange(64), responses.copy().view(float)]), delimiter=",")
    for name in ("b.npy", "b.csv"):
        np.testing.assert_allclose(read_array(tmp_path / name).responses, responses, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "value", "message"),
    [
        (Array.from_positions, CIRCLE * 0.005, "in wavelengths"),
        (Array.from_positions, CIRCLE[:, :2], "shape"),
        (Array.from_responses, np.zeros((5, 4), complex), "not zero"),
        (Array.from_responses, np.full((5, 4), np.nan), "finite"),
    ],
)
def test_a_wrong_description_is_refused(make, value, message):
    with pytest.raises(kmtorch.InputError, match=message):
        make(value)


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - {"replay"}))
def test_every_scenario_takes_a_file_and_stays_on_its_device(name, tmp_path):
    np.save(path := tmp_path / "circle.npy", CIRCLE[:8])
    sizes = dict.fromkeys(["n_tx", "n_rx", "antennas"], str(path))
    sizes |= {"tx_chains": 2, "steps": 2, "probes": 30, "intervals": 2, "users": 4, "pilots": 12, "subcarriers": 3}
    kind = SCENARIOS[name]
    scenario = kind(**{field.name: sizes[field.name] for field in dataclasses.fields(kind) if field.name in sizes})
    source = streams(2)
    with torch.device("meta"), torch_only():
        case = scenario.draw(source)
        scores = [scenario.score(case, scenario.run(case, Method(method))) for method in scenario.methods[:3]]
    assert all(value.isfinite().all() for each in scores for value in each.values())


def test_being_told_the_talon_helps_completion_and_recovery(talon):
    told = {"rx_shape": talon[0], "tx_shape": talon[0]}
    H = channels("multipath", 8, talon[1], talon[1])
    samples = sampled(H, 0.45, 1e-3)
    errors = [nmse_db(estimate_channel(*samples, **arrays).channel, H).median() for arrays in (told, {})]
    assert errors[0] < errors[1] - 4
    assert nmse_db(recover_channel(*probed(H, 120), **told).channel, H, True).median() < -14


def test_alignment_builds_its_beams_for_the_array(circle):
    results = kmtorch.simulate("alignment", ["auto", "exhaustive"], trials=48, n_tx=circle, n_rx=circle, snr_db=10)
    assert results.mean("auto", "rate") > 1.1 * results.mean("exhaustive", "rate")
    codebooks = (array.codebook(circle.responses) for array in (circle, Array((12,))))
    fitted, fourier = ((circle.responses @ beams.mH).abs().square().amax(1).mean() for beams in codebooks)
    assert fitted > 1.2 * fourier


@pytest.mark.parametrize("snr_db", [0, 10])
def test_alignment_notices_an_array_that_is_not_calibrated(snr_db):
    methods = ["auto", "hierarchical", "exhaustive"]
    results = kmtorch.simulate("alignment", methods, trials=96, phase_error=180, snr_db=snr_db)
    ours, *others = (results.mean(method, "rate") for method in methods)
    assert ours > max(others)


def test_useless_estimates_are_not_trusted():
    H = channels("low_rank", 32, 8, 8)
    found = recover_channel(*probed(H, 48))
    useless = nmse_db(found.channel, H, True) > -3
    assert useless.sum() > 16 and found.confidence[useless].max() < 0.6


def test_what_no_probe_sees_is_left_at_zero():
    H = channels("multipath", 3, 8, 8)
    f, w = (beams.repeat_interleave(2, 1) for beams in probed(H[:, :4, :4], 128)[:2])
    found = recover_channel(f, w, ((w.conj() @ H) * f).sum(2).abs()).channel
    seen = H.view(3, 4, 2, 4, 2).mean((2, 4)).repeat_interleave(2, 1).repeat_interleave(2, 2)
    assert nmse_db(found, seen, True).max() < -20


@pytest.mark.parametrize("probes", [16, 40])
def test_coarse_readings_choose_a_beam_as_well_as_correlation(probes):
    H = channels("multipath", 48, 8, 8)
    f, w, magnitudes = probed(H, probes, noise=0.3)
    readings = 10 ** ((20 * magnitudes.log10()).round().clamp_min(-10) / 20)
    estimates = [recover_channel(f, w, readings, method).channel for method in ("auto", "correlation")]
    ours, theirs = (beam_gain(H, *svd_beams(estimate)).mean() for estimate in estimates)
    assert ours >= theirs


def test_the_noise_of_a_small_rich_channel_is_estimated():
    samples, mask, _ = sampled(channels("cdl_c", 8, 16, 16), 0.6, 0.01)
    assert 0.004 < estimate_channel(samples, mask, None).noise_var.median() < 0.03


@pytest.mark.parametrize("name", PROFILES)
def test_a_delay_line_has_unit_power_and_unit_delay_spread(name):
    table = np.array(PROFILES[name].clusters)
    variance = np.cov(table[:, 0], aweights=10 ** (table[:, 1] / 10), bias=True)
    assert np.sqrt(variance) == pytest.approx(1, abs=0.01)
    assert draw_channels(name, streams(400), 4, 4).abs().square().mean() == pytest.approx(1, abs=0.1)


@dataclasses.dataclass(frozen=True)
class Directive(Array):
    """A line of the elements of the standard's Table 7.3-1, as the file has them. A second frequency holds the gain."""

    facing: float

    def frequencies(self, azimuth, zenith):
        off_axis = (azimuth.rad2deg() - self.facing + 180) % 360 - 180
        loss = (12 * (off_axis / 65) ** 2 + 12 * ((zenith.rad2deg() - 90) / 65) ** 2).clamp_max(30)
        frequencies = super().frequencies(azimuth - np.radians(self.facing), zenith)
        return torch.cat([frequencies, 10 ** (-loss[..., None] / 20)], -1)

    def response(self, frequencies):
        return super().response(frequencies[..., :1]) * frequencies[..., 1:]


def test_cdl_c_has_the_statistics_of_sionnas(data_folder):
    theirs = torch.tensor(np.load(data_folder / "cdl/cdl_c_16x16.npz")["a"][:, 0, :, 0, :, :, 0].sum(3))
    arrays = Directive((16,), facing=180), Directive((16,), facing=0)
    ours = MODELS["cdl_c"](streams(512), *arrays).channel(*arrays)

    def statistics(H):
        H = H / H.abs().square().mean().sqrt()
        by_lag = [
            (H.narrow(side, lag, 16 - lag) * H.narrow(side, 0, 16 - lag).conj()).mean().abs()
            for side in (1, 2)
            for lag in range(1, 8)
        ]
        return torch.cat([torch.stack(by_lag), torch.linalg.svdvals(H).square().mean(0) / 256])

    delays = np.load(data_folder / "cdl/cdl_c_16x16.npz")["tau"][0, 0, 0] / 30e-9
    np.testing.assert_allclose(sorted(row[0] for row in PROFILES["cdl_c"].clusters), np.sort(delays), atol=1e-4)
    torch.testing.assert_close(statistics(ours), statistics(theirs).float(), atol=0.08, rtol=0)


def test_a_sites_model_is_an_exact_kolmogorov_model():
    site = learn_site(streams(1).uniform(60, 12)[0] ** 4 + 1e-3, states=9)
    theta = site.theta(site.patterns, torch.arange(12).expand(9, -1) % 3 == 0)
    assert theta.min() >= 0 and set(site.psi.unique().tolist()) == {0, 1}
    torch.testing.assert_close(theta.sum(1), torch.ones(9))
    torch.testing.assert_close(theta @ site.psi.T, theta.view(9, 9, -1).sum(2) @ site.goodness)
    assert theta.view(9, 9, -1).sum(2).argmax(1).tolist() == list(range(9))
    contained = (site.psi[:, None] <= site.psi).all(2) & site.psi.any(1)[:, None]
    assert torch.equal(site.implications(), contained.fill_diagonal_(False))


def test_the_sites_model_beats_its_relaxation_on_measured_sweeps(data_folder, tmp_path):
    path = data_folder / "deepsense6g/scenario6_unit1_pwr_60ghz_1-915.npy"
    with pytest.warns(UserWarning):
        results = kmtorch.simulate("replay", ["km_posterior", "nnm"], channel_file=str(path), out=tmp_path)
    assert results.mean("km_posterior", "power_lost") < results.mean("nnm", "power_lost")
    assert (tmp_path / "site.png").exists()


def test_a_campaign_resumes_without_methods_that_it_never_had(tmp_path):
    settings = {"n_tx": 2, "n_rx": 2, "pilots": 4, "subcarriers": 1, "out": tmp_path}
    kmtorch.simulate("pilots", ["somp", "lmmse"], trials=2, **settings)
    rows = kmtorch.simulate("pilots", trials=4, resume=True, **settings).rows
    assert {(row["method"], row["trials"]) for row in rows} == {("somp", 4), ("lmmse", 4)}


def test_dominant_paths_on_a_told_array_lie_about_broadside():
    array = Array.from_responses(np.exp(1j * np.pi * np.linspace(-0.995, 0.995, 200)[:, None] * np.arange(8)))
    paths = MODELS["dominant"](streams(200), array, array)
    sines = array.response(paths.arrivals)[..., 1].angle() / np.pi
    assert abs(sines.mean()) < 0.05
    assert (sines.abs() < 0.1).float().mean() > 0.05
    assert sines.abs().max() < np.sin(np.radians(60)) + 0.01


def test_a_members_pursuit_is_limited_by_its_own_samples(circle):
    H = draw_channels("cdl_c", streams(2), 6, circle)
    mask = torch.ones_like(H, dtype=torch.bool)
    mask[0] = (torch.arange(6)[:, None] + torch.arange(12)) % 3 == 0
    together = estimate_channel(H, mask, 1e-6, "omp", tx_shape=circle)
    alone = estimate_channel(H[:1], mask[:1], 1e-6, "omp", tx_shape=circle)
    assert together.rank.tolist() == [24 // 4, 72 // 4]
    assert torch.allclose(together.channel[:1], alone.channel, atol=1e-3)
