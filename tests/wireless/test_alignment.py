import inspect
from types import SimpleNamespace

import pytest
import torch
from cases import channels, streams

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Method
from kmtorch.kolmogorov.learning.blocks import SolverSettings
from kmtorch.kolmogorov.learning.small_models import fit_many
from kmtorch.solvers.bqp import METHODS as SOLVERS
from kmtorch.wireless.alignment import METHODS, SimulatedSound, align_beams, track_beams
from kmtorch.wireless.alignment.kolmogorov import next_pattern
from kmtorch.wireless.arrays import Array


def aligned(H, method, rx, tx, noise_var=1e-3, **options):
    sound = SimulatedSound(H, noise_var, streams(len(H)))
    result = align_beams(sound, batch=len(H), n_tx=tx, n_rx=rx, noise_var=noise_var, method=method, **options)
    assert torch.equal(result.soundings, sound.slots)
    return result, torch.einsum("br,brt,bt->b", result.combiner.conj(), H, result.precoder).abs().square()


@pytest.mark.parametrize(("rx", "tx"), [(8, 6), ((2, 3), (4, 2)), (1, 32)], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_a_clear_path_on_the_grid_is_found(method, rx, tx):
    H = channels("on_grid", 20, rx, tx).sgn()
    options = {} if method in ("auto", "exhaustive", "hierarchical") else {"sampling": 1.0}
    options = {"candidates": H[0].numel()} if method == "sequential_halving" else options
    assert aligned(H, method, rx, tx, **options)[1].tolist() == pytest.approx([H[0].numel()] * 20, rel=1e-3)


@pytest.mark.parametrize("method", ["km", "nnm"])
def test_the_model_alone_finds_a_clear_path(method):
    """Measured powers break ties, and would hide a model that predicts the same for every pair."""
    H = channels("on_grid", 20, 8, 6).sgn()
    result, gains = aligned(H, method, 8, 6, sampling=1.0, break_ties=False)
    assert gains.tolist() == pytest.approx([48] * 20, rel=1e-3)
    assert (result.details["predicted"] - result.details["observed"]).abs().max() < 0.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_km_takes_any_solver(solver):
    H = channels("off_grid", 3, 8, 8)
    result, _ = aligned(H, "km", 8, 8, 1.0, solver=solver, dim=4, rounds=6, sampling=0.5, threshold_db=3)
    found = result.details
    assert found["mask"].any(1).all() and found["mask"].any(2).all()
    assert result.soundings.tolist() == [32 * 8] * 3
    observed = found["observed"][found["mask"]]
    predicted = found["predicted"][found["mask"]]
    share_unexplained = (predicted - observed).square().mean() / observed.var(correction=0)  # A constant leaves 1.
    assert share_unexplained < (0.85 if solver == "lanczos_gd" else 0.6)  # Lanczos suffers from so few ratings.


def test_models_in_a_batch_are_independent():
    targets = streams(5).uniform(6, 7).double()
    mask = streams(5, 1).uniform(6, 7) < 0.7
    together = fit_many(targets, mask, 3, 5, SolverSettings(), 0)
    alone = fit_many(targets[[3]], mask[[3]], 3, 5, SolverSettings(), 0)
    torch.testing.assert_close((together[0] @ together[1].mT)[3], (alone[0] @ alone[1].mT)[0])
    errors = (together[0] @ together[1].mT - targets).square()
    assert errors[mask].mean() < 0.6 * targets[mask].var()


def test_a_good_beam_implies_those_with_more_events():
    psi = torch.tensor([[[1.0, 1, 0], [1, 1, 1], [1, 0, 0], [0, 1, 1]]])
    previous = {
        "psi": psi,
        "mask": torch.ones(1, 1, 4).bool(),
        "observed": torch.tensor([[[1.0, 0, 0, 0]]]),
        "pair": None,
    }
    link = SimpleNamespace(around=lambda pair: torch.zeros(1, 4).bool())
    assert next_pattern(link, previous, 0.75).tolist() == [[True, True, False, False]]


def test_phase_shifters_alone():
    H = channels("off_grid", 50, 8, 8)
    inner = SimulatedSound(H, 0.01, streams(50))
    precoders = []

    def sound(f, w):
        precoders.append(f)
        return inner(f, w)

    result = align_beams(sound, batch=50, n_tx=8, n_rx=8, noise_var=0.01, phase_bits=3)
    assert set((torch.cat(precoders, 1).abs().square() * 8).round(decimals=3).unique().tolist()) <= {0, 1}
    book = Array((8,)).codebook(H)
    assert (result.details["pair"] == (book @ H.mT @ book.mH).abs().flatten(1).argmax(1)).float().mean() > 0.6


@pytest.mark.parametrize("channel", ["off_grid", "multipath"])
def test_auto_beats_the_baselines(channel, backend):
    results = kmtorch.simulate(
        "alignment", ["auto", "exhaustive", "hierarchical", "oracle"], trials=96, channel=channel, snr_db=-3
    )
    rates = [results.mean(method, "rate") for method in results.labels]
    assert max(rates[1:3]) + 0.7 < rates[0] < rates[3]


def test_the_oracle_has_its_closed_form():
    """On the grid, E log2(1 + 64 X) for exponential X is exp(1/64) E1(1/64) / log 2 = 5.2716."""
    results = kmtorch.simulate(
        "alignment", "oracle", trials=40_000, batch_size=10_000, n_tx=8, n_rx=8, channel="on_grid"
    )
    assert results.mean("oracle", "rate") == pytest.approx(5.2716, abs=0.03)


@pytest.mark.parametrize(("block_length", "noise_var"), [(16, 0.01), (16, 1.0), (30, 0.01), (30, 1.0)])
def test_auto_leaves_a_short_block_a_slot_for_data(block_length, noise_var):
    result, _ = aligned(channels("cdl_c", 60, 16, 16), "auto", 16, 16, noise_var, block_length=block_length)
    assert result.soundings.max() < block_length


def test_tracking_saves_soundings():
    results = kmtorch.simulate("tracking", trials=48, n_tx=8, n_rx=8, blocks=4, snr_db=0, block_length=128)
    assert results.mean("auto", "soundings") < 0.7 * results.mean("realign", "soundings")
    assert results.mean("auto", "rate") > max(results.mean(name, "rate") for name in ("realign", "km", "nnm"))


def test_neighbours_can_start_from_the_pair_that_km_finds():
    methods = {"km": Method("km", {"sampling": 0.5}), "neighbours": Method("neighbours", {"km_sampling": 0.5})}
    results = kmtorch.simulate("tracking", methods, trials=400, n_tx=4, n_rx=4, blocks=2, channel="on_grid", snr_db=10)
    first_blocks = [results.mean(name, "paper_rate_by_block[1]") for name in methods]
    assert first_blocks[0] == pytest.approx(first_blocks[1])


def test_replaying_measured_sweeps(data_folder):
    path = next((data_folder / "deepsense6g").glob("scenario6*pwr*"))
    results = kmtorch.simulate("replay", sweep={"budget": [8, 64]}, trials=100, channel_file=str(path))
    assert [results.mean(method, "power_lost", budget=64) for method in results.labels] == [0] * 7
    assert results.mean("auto", "power_lost", budget=8) < results.mean("uniform", "power_lost", budget=8)


def test_a_wrong_sound_is_named():
    with pytest.raises(InputError, match=r"shape \(2, 16\)"):
        align_beams(lambda f, w: torch.ones(2), batch=2, n_tx=4, n_rx=4, noise_var=1, method="exhaustive")


def test_the_readings_may_have_any_unit():
    H = channels("on_grid", 20, 8, 8).sgn()
    assert aligned(1e-4 * H, "auto", 8, 8, 1e-10, mean_power=1e-8)[1].tolist() == pytest.approx([64e-8] * 20, rel=1e-3)


@pytest.mark.parametrize("function", [align_beams, track_beams])
def test_the_options_of_every_method_are_in_the_signature(function):
    assert {"seed", "phase_bits", "device", "dtype"} <= set(inspect.signature(function).parameters)


def test_nnm_has_the_options_of_km_without_the_solvers():
    assert METHODS.options("nnm") | {"solver": "auto", "simplex": "auto"} == METHODS.options("km")
    with pytest.raises(InputError, match="option of nnm"):
        aligned(channels("on_grid", 2, 4, 4), "nnm", 4, 4, solver="dmo")


def test_tracking_goes_on_in_another_precision_but_not_on_another_array():
    H = channels("on_grid", 4, 4, 16).sgn()
    sound = SimulatedSound(H, 0.01, streams(4))
    link = {"batch": 4, "n_rx": 4, "n_tx": 16, "noise_var": 0.01}
    first = track_beams(sound, None, **link)
    second = track_beams(sound, first, **link, dtype=torch.float64)
    assert torch.equal(second.details["pair"], first.details["pair"])
    assert second.details["belief"].dtype == torch.float64
    with pytest.raises(InputError, match="same arrays"):
        track_beams(sound, first, **link | {"n_tx": (4, 4)})
