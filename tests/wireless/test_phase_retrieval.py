import itertools
import math

import cvxpy
import numpy as np
import pytest
import references
import torch
from cases import channels, nmse_db, probed, streams
from scipy.optimize import linear_sum_assignment

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Method
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.angles import angle_error, music_profile, peak_angles
from kmtorch.wireless.phase_retrieval import METHODS, recover_channel
from kmtorch.wireless.phase_retrieval.admm import Admm, spectral_start
from kmtorch.wireless.phase_retrieval.phaselift import lift
from kmtorch.wireless.phase_retrieval.profiles import PROFILES, reshape_spectrum
from kmtorch.wireless.phase_retrieval.readings import checked_problem
from kmtorch.wireless.phase_retrieval.resolution import group_antennas, group_size
from kmtorch.wireless.phase_retrieval.tracker import ChannelTracker
from kmtorch.wireless.priors.site import POOLED


def problem_for(H, count):
    return checked_problem(*probed(H, count), None, None, 0)[0]


def test_the_operator_and_its_adjoint():
    probes = problem_for(channels("rayleigh", 1, 3, 4), 7).probes
    source = streams(2)
    x = source.complex_normal(1, 12)
    y = source.complex_normal(1, 7)
    samples = torch.einsum("mr,brt,mt->bm", probes.combiners[0].conj(), x.view(2, 3, 4), probes.precoders[0])
    torch.testing.assert_close(probes.forward(x)[:, 0], samples)
    torch.testing.assert_close((probes.forward(x).conj() * y).sum(), (x.conj() * probes.adjoint(y)).sum())
    torch.testing.assert_close(probes.gram, probes.matrix @ probes.matrix.mH)


def test_nuclear_shrinkage_agrees_with_the_svd(backend):
    x = streams(2).complex_normal(1, 24)
    U, values, Vh = torch.linalg.svd(x.view(2, 6, 4), full_matrices=False)
    shrunk = reshape_spectrum(x, (6, 4), torch.zeros(2, 5), torch.full((2,), 2.0))
    torch.testing.assert_close(shrunk.view(2, 6, 4), U * (values - 2).clamp_min(0)[:, None] @ Vh, atol=1e-4, rtol=0)


def test_the_profile_holds_after_projection(backend):
    x = streams(4).complex_normal(1, 256)
    shares = torch.tensor([PROFILES["A2"]] * 4)
    shaped = reshape_spectrum(x, (16, 16), shares)
    running = torch.linalg.svdvals(shaped.view(4, 16, 16)).square().cumsum(1)
    assert (running[:, [1, 2, 3, 7]] / running[:, -1:] >= shares[:, 1:] - 1e-4).all()
    torch.testing.assert_close(reshape_spectrum(shaped, (16, 16), shares), shaped, atol=1e-3, rtol=0)


@pytest.mark.parametrize("count", [24, 50])
@pytest.mark.parametrize("jointly", [True, False])
def test_admm_follows_the_numpy_version(count, jointly, backend):
    problem = problem_for(channels("dominant", 2, 6, 6, dtype=torch.float64), count)
    start = spectral_start(problem, 3)
    shares = torch.tensor([PROFILES["A2"]] * 2, dtype=torch.float64)
    A = problem.probes.matrix[0].numpy()
    inverse = np.linalg.inv(np.eye(36) + A.conj().T @ A)
    profile = [(2, 0.8), (2, 0.9), (3, 0.95), (5, 0.995)]
    expected = references.admm(A, inverse, problem.magnitudes[1].numpy(), start[1].numpy(), 6, profile, jointly, 30)
    candidates, _ = Admm(max_iterations=30).solve(problem, start, shares, jointly)
    np.testing.assert_allclose(candidates[1], expected, atol=1e-6)


def test_two_ace_is_as_accurate_as_the_numpy_version():
    H = channels("dominant", 6, 8, 8)
    f, w, b = probed(H, 150)
    reference = references.TwoAce(f.numpy(), w.numpy())
    expected = nmse_db(torch.tensor(np.stack([reference(row) for row in b.double().numpy()])).cfloat(), H, True)
    assert nmse_db(recover_channel(f, w, b, "2ace").channel, H, True).median() < expected.median() + 1.5 < -15


def test_phaselift_agrees_with_cvxpy():
    problem = problem_for(channels("rayleigh", 1, 2, 2, dtype=torch.float64), 9)
    A = problem.probes.matrix[0].numpy()
    b = problem.magnitudes[0].numpy()
    W = cvxpy.Variable((4, 4), hermitian=True)
    powers = cvxpy.real(cvxpy.diag(A @ W @ A.conj().T))
    goal = cvxpy.sum_squares(powers - b**2) / 2 + 0.02 / 4 * cvxpy.real(cvxpy.trace(W))
    X = lift(problem, spectral_start(problem, 4), 0.02, 3000)[0].numpy()
    ours = (((abs(X @ A.T) ** 2).sum(0) - b**2) ** 2).sum() / 2 + 0.02 / 4 * (abs(X) ** 2).sum()
    assert ours == pytest.approx(cvxpy.Problem(cvxpy.Minimize(goal), [W >> 0]).solve("CLARABEL"), rel=1e-3)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in POOLED])
def test_enough_probes_are_enough_at_any_scale_shared_or_not(method):
    H = channels("on_grid" if method == "correlation" else "dominant", 3, 4, 5)
    f, w, b = probed(H, 160)
    for beams in ((f, w), (f.expand(3, -1, -1), w)):
        found = recover_channel(1e3 * beams[0], beams[1], 1e-9 * b, method)
        assert nmse_db(found.channel * 1e12, H, True).max() < -13
        assert found.confidence.min() > 0.8


@pytest.mark.parametrize("method", [name for name in METHODS if name not in POOLED])
def test_degenerate_input(method):
    f, w, b = probed(channels("dominant", 2, 4, 4), 20)
    assert recover_channel(f, w, b[:0], method).channel.shape == (0, 4, 4)
    b[0] = 0
    b[1, :3] = 0
    found = recover_channel(f, w, b, method)
    assert found.channel[0].abs().max() == found.confidence[0] == 0
    assert found.channel.isfinite().all() and found.confidence[1] < 0.6
    assert recover_channel(f[:1], w[:1], b[1:, 5:6], method).confidence.tolist() == [0]


@pytest.mark.parametrize(
    ("spoil", "message"), [(-1, r"magnitudes\[0, 3\] is -1"), (math.inf, r"magnitudes\[0, 3\] is inf")]
)
def test_bad_readings_are_named(spoil, message):
    f, w, b = probed(channels("dominant", 1, 4, 4), 20)
    with pytest.raises(InputError, match="must have shape"):
        recover_channel(f[1:], w, b)
    b[0, 3] = spoil
    with pytest.raises(InputError, match=message):
        recover_channel(f, w, b)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"phase_error": 180},
        {"phase_error": 15, "gain_error": 0.1},
        {"channel": "rayleigh", "probes": 256},
        {"array": "planar"},
    ],
    ids=str,
)
def test_auto_is_within_a_decibel_of_two_ace(settings):
    settings = {"n_tx": 8, "n_rx": 8, "probes": 128} | settings
    results = kmtorch.simulate("phase_retrieval", ["auto", "2ace"], trials=8, **settings)
    assert results.mean("auto", "nmse") < 1.26 * results.mean("2ace", "nmse")


def test_confidence_tracks_the_error():
    H = channels("dominant", 4, 8, 8)
    found = [recover_channel(*probed(H, count), "2ace", candidates=8) for count in (48, 80, 120, 200)]
    errors = torch.cat([10 ** (nmse_db(result.channel, H, True) / 20) for result in found])
    agreement = torch.cat([result.details["agreement"] for result in found])
    confidence = torch.cat([result.confidence for result in found])
    assert np.corrcoef(errors, agreement)[0, 1] < -0.8
    assert (confidence <= agreement).all() and errors[confidence >= 0.6].max() < 0.5


def test_the_tracker_notices_a_change_and_recovers():
    H = channels("dominant", 2, 6, 6)
    tracker = ChannelTracker()
    seeds = itertools.count(10, 2)
    for _ in range(3):
        steady = tracker.update(*probed(H, 50, seed=next(seeds)))
    H[1] = channels("dominant", 1, 6, 6, seed=9)[0]
    changed = tracker.update(*probed(H, 50, seed=next(seeds)))
    assert steady.details["trusted"].all() and changed.details["agreement"][1] < 0.5 < changed.details["agreement"][0]
    assert (changed.details["purged"].tolist(), changed.details["probes"].tolist()) == ([False, True], [200, 50])
    for _ in range(2):
        last = tracker.update(*probed(H, 50, seed=next(seeds)))
    assert nmse_db(last.channel, H, True).max() < -15


def test_the_tracker_keeps_its_own_copy_of_the_readings_and_forgets_a_refused_interval(monkeypatch):
    H = channels("off_grid", 1, 4, 4)
    tracker, buffer = ChannelTracker("sparse"), torch.empty(1, 40)
    for seed in (10, 12, 14):
        f, w, b = probed(H, 40, seed=seed)
        found = tracker.update(f, w, buffer.copy_(b))
    assert nmse_db(found.channel, H, True) < -30
    monkeypatch.setattr("kmtorch.wireless.phase_retrieval.readings.MAX_PROBES", 170)
    with pytest.raises(InputError, match="limits"):
        tracker.update(*probed(H, 60, seed=16))
    assert tracker.update(*probed(H, 40, seed=18)).details["probes"].tolist() == [160]


def test_a_tracker_that_trusts_everything_still_makes_a_first_estimate():
    H = channels("off_grid", 1, 4, 4)
    assert nmse_db(ChannelTracker(threshold=0).update(*probed(H, 80)).channel, H, True) < -15


def test_grouping_pairs_antennas_of_like_phase():
    offsets = torch.tensor([[0.1, 0.8, 0.8 + math.pi, 0.1 - math.pi / 2]])
    weights = group_antennas(offsets, 2)[0]
    assert (weights.mH @ torch.polar(torch.ones(4), offsets[0])).abs().square().tolist() == pytest.approx([2, 2])
    assert [group_size(budget, 32, 32) for budget in (24, 96, 384, 1536)] == [8, 4, 2, 1]


def test_grouping_helps_on_a_small_budget():
    methods = {"grouped": "multi_resolution", "whole": Method("multi_resolution", {"group": 1})}
    results = kmtorch.simulate("phase_retrieval", methods, trials=8, probes=64, phase_error=180)
    assert results.mean("grouped", "gain_db") > results.mean("whole", "gain_db") + 3


def test_music_finds_the_departures():
    angles = torch.tensor([[-40.0, 5, 30]])
    side = Array((16,))
    H = streams(1).complex_normal(16, 3) @ side.response(angles.deg2rad().sin()[..., None] / 2).conj()
    assert angle_error(peak_angles(music_profile(H)), angles).item() == 0
    found, true = streams(1).uniform(2, 3).unbind(1)
    costs = (found.T - true).abs().numpy()
    assert angle_error(found, true).item() == pytest.approx(costs[linear_sum_assignment(costs)].sum())


def test_repeated_or_blind_probes_earn_no_confidence():
    H = channels("rayleigh", 2, 6, 6)
    f, w, b = probed(H, 30)
    assert recover_channel(f.repeat(8, 1), w.repeat(8, 1), b.repeat(1, 8), "2ace").confidence.max() < 0.7
    tracker = ChannelTracker()
    assert not any(tracker.update(f, w, b).details["trusted"].any() for _ in range(3))
    f = probed(H, 100)[0]
    w = w[:1].expand(100, -1)
    assert recover_channel(f, w, ((w.conj() @ H) * f).sum(2).abs(), "2ace").confidence.max() < 0.2


def test_one_receive_antenna():
    H = channels("rayleigh", 3, 1, 16)
    assert nmse_db(recover_channel(*probed(H, 47, 0), "2ace").channel, H, True).median() < -30


@pytest.mark.parametrize("method", ["sparse", "2ace", "phaselift", "plomp"])
def test_a_lost_packet_is_left_out(method):
    H = channels("off_grid", 2, 2, 4)
    f, w, b = probed(H, 96, 1e-8)
    b[0, ::5] = b[1, 1::4] = math.nan
    assert nmse_db(recover_channel(f, w, b, method).channel, H, True).max() < (-8 if method == "plomp" else -20)
    assert ChannelTracker().update(f, w, b).details["probes"].tolist() == [76, 72]
