import cvxpy
import numpy as np
import pytest
import references
import torch
from cases import channels, nmse_db, sampled, streams

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Completion, Method
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.hybrid import pe_altmin, spectral_efficiency, water_filled
from kmtorch.wireless.channels import element_errors
from kmtorch.wireless.completion import METHODS, estimate_channel
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.costs import gcg_alt_flops
from kmtorch.wireless.completion.training import Transceiver, selector
from kmtorch.wireless.completion.two_stage import fixed_point_continuation
from kmtorch.wireless.priors.site import POOLED


def test_gcg_alt_follows_the_numpy_version():
    H = channels("multipath", 8, 16, 40, dtype=torch.float64)
    Y, mask, noise_var = sampled(H, 0.6, 0.01)
    found = estimate_channel(Y, mask, noise_var, "gcg_alt")
    expected = [references.gcg_alt(y, m, noise_var) for y, m in zip(Y.numpy(), mask.numpy(), strict=True)]
    assert found.rank.tolist() == [rank for _, rank in expected]
    assert nmse_db(found.channel, torch.tensor(np.stack([estimate for estimate, _ in expected]))).max() < -60


@pytest.mark.parametrize(("method", "options"), [("gcg_alt", {"trace": 2}), ("omp", {"max_paths": 12})])
def test_members_that_stop_at_different_ranks_keep_their_own_results(method, options):
    H = torch.cat([channels(model, 1, 12, 16, dtype=torch.float64) for model in ("rayleigh", "on_grid", "low_rank")])
    Y, mask, noise_var = sampled(H, 0.7, 0.01)
    together = estimate_channel(Y, mask, noise_var, method, **options)
    assert len(together.rank.unique()) > 1
    for member in range(len(H)):
        alone = estimate_channel(Y[member, None], mask[member, None], noise_var, method, **options)
        assert together.rank[member] == alone.rank[0]
        torch.testing.assert_close(together.channel[member], alone.channel[0])
        for name, detail in alone.details.items():
            torch.testing.assert_close(together.details[name][member], detail[0])


@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_real_low_rank_matrices_are_completed(shape):
    M = streams(3).normal(shape[0], 2) @ streams(3, 1).normal(2, shape[1])
    found = estimate_channel(M.masked_fill(streams(3, 2).uniform(*shape) < 0.4, torch.nan), None, 0, "gcg_alt")
    assert found.channel.dtype == torch.float32
    assert nmse_db(found.channel, M).max() < -25


def test_continuation_agrees_with_cvxpy():
    Y, mask, _ = sampled(channels("multipath", 1, 5, 6, dtype=torch.float64), 0.7, 0.01)
    Y = Y.real + 0j
    mask = mask.double()
    X = cvxpy.Variable((5, 6))
    error = cvxpy.sum_squares(cvxpy.multiply(mask[0].numpy(), X) - Y[0].real.numpy())
    cvxpy.Problem(cvxpy.Minimize(error / 2 + 0.2 * cvxpy.normNuc(X))).solve("CLARABEL")
    found = fixed_point_continuation(Y, mask, torch.tensor([0.2]).double(), 1e-8, 5000)["X"][0]
    np.testing.assert_allclose(found, X.value, atol=2e-3)


@pytest.mark.parametrize(("rx", "tx"), [((4,), (6,)), ((2, 3), (2, 2))])
def test_omp_follows_the_kronecker_dictionary(rx, tx):
    sides = Array(rx), Array(tx)
    Y, mask, _ = sampled(channels("rayleigh", 1, rx, tx, dtype=torch.float64), 0.8, 0)
    atoms = np.kron(*(side.response(side.grid(2, Y)).numpy() for side in sides)).T
    np.testing.assert_allclose(
        Dictionary(*sides, 2).analyse(Y).flatten(), atoms.conj().T @ Y.numpy().ravel(), atol=1e-9
    )
    weights = streams(1).complex_normal(atoms.shape[1]).cdouble()
    np.testing.assert_allclose(
        Dictionary(*sides, 2).synthesise(weights).flatten(), atoms @ weights[0].numpy(), atol=1e-9
    )
    A = atoms[mask.numpy().ravel()]
    y = Y[mask].numpy()
    chosen = []
    residual = y
    for _ in range(4):
        chosen.append(np.abs(A.conj().T @ residual).argmax())
        gains = np.linalg.lstsq(A[:, chosen], y)[0]
        residual = y - A[:, chosen] @ gains
    found = estimate_channel(Y, mask, 0, "omp", rx_shape=rx, tx_shape=tx, max_paths=4)
    np.testing.assert_allclose(found.channel.flatten(), atoms[:, chosen] @ gains, atol=1e-8)


@pytest.mark.parametrize(("chains", "bits"), [(2, 1), (4, 1), (4, 2), (5, 6)])
def test_training_samples_exactly_the_intended_entries(chains, bits):
    H = channels("rayleigh", 2, 9, 12, dtype=torch.float64)
    analog, digital = selector(torch.tensor([7, 0, 4, 2][: chains - 1]), 9, chains, bits, H)
    np.testing.assert_allclose((analog * chains**0.5) ** 2**bits, 1, atol=1e-9)
    np.testing.assert_allclose(analog @ digital, np.eye(9)[:, [7, 0, 4, 2][: chains - 1]], atol=1e-12)
    samples, mask = Transceiver(chains, chains, bits, 2).sample_entries(H, H.new_zeros(2, 12, 2, 9), streams(2))
    assert (mask.sum(1) == 2 * (chains - 1)).all() and mask.any(2).all()
    torch.testing.assert_close(samples, H * mask)


def test_the_calibration_is_recovered():
    errors = [element_errors(streams(4, seed), size, 0.2, 0.7) for seed, size in ((5, 16), (6, 48))]
    H = errors[0][..., None] * channels("dominant", 4, 16, 48) * errors[1].conj()[:, None]
    found = estimate_channel(*sampled(H, 0.6, 1e-3), "self_calibrating")
    assert nmse_db(found.channel, H).median() < -24
    for name, true in zip(("rx_calibration", "tx_calibration"), errors, strict=True):
        ratio = found.details[name] / true  # Second differences remove the common factor and the ramp.
        assert (ratio[:, 2:] * ratio[:, :-2] / ratio[:, 1:-1] ** 2 - 1).abs().mean() < 0.15


@pytest.mark.parametrize(
    "settings",
    [
        {"channel": "on_grid"},
        {"channel": "low_rank"},
        {"gain_error": 0.2, "phase_error": 45},
        {"array": "planar", "n_tx": 64, "n_rx": 16, "steps": 3},
        {"channel_file": "nist-qd/StreetCanyon.json"},
    ],
    ids=str,
)
def test_auto_is_never_clearly_worse(settings, request):
    if "channel_file" in settings:
        settings = {"channel_file": str(request.getfixturevalue("data_folder") / settings["channel_file"])}
    methods = {"auto": "auto", "gcg_alt": "gcg_alt", "omp": Method("omp", {"max_paths": 100})}
    results = kmtorch.simulate("completion", methods, trials=8, **({"n_tx": 64} | settings))
    errors = [results.mean(method, "nmse") for method in methods]
    assert errors[0] < 1.3 * min(errors[1:]) + 1e-4


def test_inductive_completion_is_about_as_good():
    results = kmtorch.simulate(
        "completion", "gcg_alt", {"training": ["entries", "inductive"]}, trials=12, channel="low_rank", steps=6
    )
    inductive = results.mean("gcg_alt", "nmse", training="inductive")
    entries = results.mean("gcg_alt", "nmse", training="entries")
    assert inductive < 2.5 * entries < 0.02


def test_the_noise_level_is_estimated():
    Y, mask, _ = sampled(1e-6 * channels("dominant", 3, 16, 64), 0.5, 1e-14)
    assert (estimate_channel(Y, mask).noise_var / 1e-14).tolist() == pytest.approx([1] * 3, abs=0.35)


def test_hybrid_precoding_comes_near_the_digital_rate():
    H = channels("multipath", 6, 16, 32)
    digital = (1 + torch.linalg.svdvals(H)[:, :2].square() / 2).log2().sum(1)
    rate = spectral_efficiency(H, H, 1.0, 2, (4, 4), 6)
    assert ((rate <= digital + 1e-2) & (rate > 0.93 * digital)).all()
    torch.testing.assert_close(pe_altmin(H[..., :2], 4, 3)[0].abs(), torch.full((6, 16, 4), 0.25))


@pytest.mark.parametrize("water_filling", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_an_estimate_of_low_rank_does_not_beat_the_channel_itself(rank, water_filling):
    H = channels("dominant", 16, 16, 32)
    U, values, Vh = torch.linalg.svd(H)
    estimate = U[..., :rank] * values[:, None, :rank] @ Vh[:, :rank]
    known, guessed = (spectral_efficiency(H, each, 0.01, 4, (4, 8), 6, water_filling) for each in (H, estimate))
    assert guessed.mean() <= 1.01 * known.mean()
    if not water_filling:
        assert (guessed <= (1 + 0.01 * values[:, :4].square() / 4).log2().sum(1) + 1e-3).all()


def test_water_filling_agrees_with_cvxpy():
    gains = torch.tensor([[9.0, 2.0, 1.5, 0.1], [0.2, 0.1, 0.0, 0.0], [50.0, 40.0, 30.0, 20.0]])
    for found, row in zip(water_filled(gains), gains.numpy(), strict=True):
        shares = cvxpy.Variable(4, nonneg=True)
        rate = cvxpy.sum(cvxpy.log(1 + cvxpy.multiply(row, shares)))
        cvxpy.Problem(cvxpy.Maximize(rate), [cvxpy.sum(shares) == 1]).solve("CLARABEL")
        np.testing.assert_allclose(found, shares.value, atol=1e-3)


def test_the_papers_training_beams_are_orthonormal_phases_with_white_noise():
    H = channels("multipath", 64, 8, 16)
    beams, samples = Transceiver(2, 2, 12, 3).sample_beams(H, torch.full((64, 8), 0.5), streams(64))
    for matrix, count in ((beams.rx_beams[0], 6), (beams.tx_beams[0], 16)):
        torch.testing.assert_close((matrix @ matrix.mH).abs(), torch.eye(count), atol=2e-3, rtol=0)
        assert matrix.abs().std() < 1e-6
    noise = samples - (beams.rx_beams @ H @ beams.tx_beams.mT).flatten(1)
    assert noise.abs().square().mean().item() == pytest.approx(0.25, rel=0.05)


def test_the_papers_omp_finds_a_path_on_the_grid_whatever_the_batch():
    settings = {"trials": 8, "n_tx": 16, "n_rx": 8, "tx_chains": 4, "steps": 1, "channel": "on_grid"}
    whole, split = (kmtorch.simulate("completion", "beam_omp", batch_size=size, **settings) for size in (8, 3))
    assert whole.mean("beam_omp", "rank") == 2  # The path, and the one that shows that nothing is left.
    assert whole.mean("beam_omp", "nmse") == pytest.approx(split.mean("beam_omp", "nmse"), rel=1e-3)
    assert whole.mean("beam_omp", "nmse") < 0.02


def test_the_papers_omp_takes_a_case_that_a_user_has_changed():
    scenario = Completion(n_tx=16, n_rx=8, tx_chains=4, steps=1)
    case = scenario.draw(streams(4))
    changed = case._replace(samples=2 * case.samples)
    assert torch.equal(changed.samples, 2 * case.samples)
    assert torch.equal(*(scenario.run(each, Method("beam_omp")).estimate for each in (case, changed)))


def test_the_flop_total_sums_the_table_rows():
    rows = sum(
        2 * sum((8 * k * k * 0.5 * a + 4 * k**3 + 16 * k * k + 8 * k * 0.5 * a) * b for a, b in ((8, 32), (32, 8)))
        for k in (1, 2, 3)
    )
    assert gcg_alt_flops(torch.tensor(3.0), 2, 0.5, 8, 32).item() == pytest.approx(rows + 8 * 3 * 46 * 256)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in POOLED])
def test_degenerate_input(method):
    assert estimate_channel(torch.zeros(0, 2, 3), None, 1, method).channel.shape == (0, 2, 3)
    assert estimate_channel(torch.zeros(1, 2, 3), None, 0, method).channel.abs().max() == 0
    single = estimate_channel([[[2j]]], None, 0, method).channel.item()
    assert single == pytest.approx(0 if method == "self_calibrating" else 2j, abs=0.05)  # One sample shows no path.
    with pytest.warns(UserWarning, match="row 1 of channel 0"):
        assert estimate_channel([[[1, 2], [np.nan, np.nan]]], None, 0.1, method).channel.isfinite().all()
    with pytest.raises(InputError, match=r"samples\[0, 0, 1\] is"):
        estimate_channel([[[1, np.inf]]], None, 0.1, method)
