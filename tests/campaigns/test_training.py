"""Methods that learn in a campaign: what they see, and what a resumed campaign keeps."""

import json
import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from cases import channels

import kmtorch
from kmtorch import InputError
from kmtorch.campaigns import Method, Pilots, load_campaign, per_trial
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.campaigns.splits import Training, split_of
from kmtorch.cli.main import main
from kmtorch.wireless import Streams

pytestmark = pytest.mark.filterwarnings("ignore:The .* trials stand on", "ignore:a moving channel steps")

SIZES = {"n_rx": 2, "n_tx": 4, "pilots": 8, "subcarriers": 1}


class Linear(torch.nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Dropout(dropout), torch.nn.Linear(16, 16))

    def forward(self, precoders, combiners, samples, noise_var):
        return torch.view_as_complex(self.layers(torch.view_as_real(samples).flatten(1)).view(-1, 2, 4, 1, 2))


class OwnSteps(Linear, lightning.LightningModule):
    def training_step(self, case, index):
        return (self(*case[1:], None) - case.channel).abs().square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


class Regression:
    """Least squares from samples to channels."""

    def __init__(self):
        self.cases = []

    def fit(self, case):
        self.cases.append(case)
        self.map = torch.linalg.pinv(case.samples[..., 0]) @ case.channel.flatten(1)

    def __call__(self, precoders, combiners, samples, noise_var):
        return (samples[..., 0] @ self.map).view(-1, 2, 4, 1)


def nmse(results, label="m", point=0):
    return results.values(point, label)["nmse"]


@pytest.fixture
def site(tmp_path):
    np.save(tmp_path / "site.npy", channels("rayleigh", 40, 2, 4).numpy())
    return str(tmp_path / "site.npy")


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_keeps_training_and_trials_apart(tmp_path, name):
    path = tmp_path / "file.npy"
    np.save(
        path, np.random.default_rng(0).uniform(1, 2, (40, 8)) if name == "replay" else channels("rayleigh", 40, 8, 16)
    )
    own = {"replay": {}, "multicast": {"users": 8, "antennas": 16}, "pilots": {"n_rx": 8, "n_tx": 16, "subcarriers": 1}}
    own["completion"] = {"n_rx": 8, "n_tx": 16, "steps": 1}
    scenario = SCENARIOS[name](channel_file=str(path), **own.get(name, {"n_rx": 8, "n_tx": 16}))
    split = split_of(scenario, Training(0.7), 0)

    def seen(case):
        cases = case if isinstance(case, list) else [case]
        field = {"replay": "sweeps", "multicast": "channels"}.get(name, "channel")
        return {row.tobytes() for each in cases for row in getattr(each, field).numpy()}

    trained = seen(split.trained_on.draw(split.streams(0, torch.arange(split.count), torch.float32)))
    trials = split.tested_on.draw(Streams(0, torch.arange(200)))
    assert (len(trained), len(seen(trials)), len(trained & seen(trials))) == (28, 12, 0)
    assert name != "replay" or {row.tobytes() for row in trials.history.numpy()} == trained


def test_drawn_training_has_the_trials_beams_and_other_channels():
    learner = Regression()
    results = kmtorch.simulate(
        "pilots", {"m": learner}, {"snr_db": [0, 40]}, trials=40, batch_size=8, training=300, **SIZES
    )
    trials = Pilots(**SIZES).draw(Streams(0, torch.arange(400)))
    assert [len(case.channel) for case in learner.cases] == [300, 300]
    assert torch.equal(learner.cases[0].precoders, trials.precoders)
    assert (learner.cases[0].channel[:, None] - trials.channel).abs().amax((2, 3, 4)).min() > 0.1
    assert nmse(results, point=1).mean() < 0.2 * nmse(results).mean()


def test_the_split_is_recorded_and_may_be_in_order(tmp_path, site):
    training = {"size": 0.75, "split": "in_order"}
    kmtorch.simulate("pilots", ["lmmse"], trials=4, training=training, channel_file=site, out=tmp_path / "run", **SIZES)
    (record,) = json.loads((tmp_path / "run/split.json").read_text())
    assert (record["training_links"], record["test_links"]) == (list(range(30)), list(range(30, 40)))
    for other in (None, 0.75):
        with pytest.raises(InputError, match=r"training.*cannot be resumed"):
            kmtorch.simulate(
                "pilots", ["lmmse"], training=other, channel_file=site, out=tmp_path / "run", resume=True, **SIZES
            )


def test_a_separate_file_must_be_separate(tmp_path, site):
    learner, other = Regression(), tmp_path / "other.npy"
    np.save(other, channels("rayleigh", 25, 2, 4, seed=1).numpy())
    kmtorch.simulate("pilots", {"m": learner}, trials=4, training=other, channel_file=site, **SIZES)
    assert len(learner.cases[0].channel) == 25
    np.save(other, np.load(site)[5:25].astype(complex))
    with pytest.raises(InputError, match=r"channel.s. of the training file .* are also among"):
        kmtorch.simulate("pilots", {"m": learner}, trials=4, training=other, channel_file=site, **SIZES)


@pytest.mark.parametrize("kind", [Linear, OwnSteps])
def test_a_module_reaches_least_squares_and_is_not_trained_again(tmp_path, kind):
    training = {"size": 1000, "epochs": 20, "learning_rate": 0.03}

    def run(network, trials):
        methods = {"m": network, "best": Regression()}
        return kmtorch.simulate("pilots", methods, trials=trials, training=training, out=tmp_path, resume=True, **SIZES)

    first, second = kind(), kind()
    results = run(first, 64)
    assert nmse(results).mean() == pytest.approx(nmse(results, "best").mean(), rel=0.15)
    curves = list(tmp_path.glob("learned/*/events.*"))
    assert len(nmse(run(second, 96))) == 96 and list(tmp_path.glob("learned/*/events.*")) == curves
    assert torch.equal(first.layers[1].weight, second.layers[1].weight) and (curves or kind is OwnSteps)
    next(tmp_path.glob("learned/*.safetensors")).unlink()
    with pytest.raises(InputError, match="is missing, and the trials so far"):
        run(second, 128)


@pytest.mark.parametrize("wrap", [lambda network: network, lambda network: lambda *seen: network(*seen)])
def test_a_module_is_evaluated_and_known_by_its_weights(tmp_path, wrap):
    network = Linear(0.5)
    runs = [kmtorch.simulate("pilots", {"m": wrap(network)}, trials=8, batch_size=size, **SIZES) for size in (2, 8)]
    np.testing.assert_allclose(*map(nmse, runs), rtol=1e-4)
    assert network.training
    for trials in (4, 8):
        kmtorch.simulate("pilots", {"m": wrap(network)}, trials=trials, out=tmp_path, resume=True, **SIZES)
    with pytest.raises(InputError, match="other weights"):
        kmtorch.simulate("pilots", {"m": wrap(Linear(0.5))}, trials=12, out=tmp_path, resume=True, **SIZES)


def test_a_fit_that_does_not_repeat_is_not_resumed(tmp_path):
    class Drifting(Regression):
        gain = 1

        def __call__(self, *seen):
            return self.gain * super().__call__(*seen)

    settings = {"training": 50, "out": tmp_path, "resume": True, **SIZES}
    kmtorch.simulate("pilots", {"m": Drifting()}, trials=4, **settings)
    Drifting.gain = 0.5
    with pytest.raises(InputError, match="fitted again"):
        kmtorch.simulate("pilots", {"m": Drifting()}, trials=8, **settings)
    assert len(nmse(load_campaign(tmp_path))) == 4


@pytest.mark.parametrize("lazy", [False, True])
def test_a_module_forgets_what_an_earlier_campaign_taught_it(site, lazy):
    def network():
        torch.manual_seed(0)
        built = Linear()
        built.layers[1] = torch.nn.LazyLinear(16) if lazy else built.layers[1]
        return built

    def run(module, share, **more):
        training = {"size": share, "epochs": 3, "learning_rate": 0.1 if share > 0.5 else 1e-4}
        return nmse(
            kmtorch.simulate("pilots", {"m": module}, trials=8, training=training, channel_file=site, **SIZES, **more)
        )

    used = network()
    run(used, 0.8, trainer={"precision": "64-true"})
    assert used.layers[1].weight.abs().max() > 0.3
    again = run(used, 0.2)
    assert used.layers[1].weight.abs().max() < 0.26  # They start within 1/4.
    assert lazy or again.mean() == pytest.approx(run(network(), 0.2).mean(), rel=1e-5)


def test_what_would_leak_or_mislead_is_told(tmp_path, site):
    np.save(tmp_path / "twice.npy", np.concatenate([np.load(site), 1.5j * np.load(site)]))
    with pytest.warns(UserWarning, match="repeats its channels"):
        split_of(Pilots(channel_file=str(tmp_path / "twice.npy"), **SIZES), Training(0.5), 0)
    with pytest.warns(UserWarning, match="leaves gaps"):
        kmtorch.simulate("tracking", ["oracle"], trials=2, training=0.5, channel_file=site, n_rx=2, n_tx=4)

    powers = np.random.default_rng(0).uniform(1, 2, (80, 8))
    np.save(tmp_path / "sweeps.npy", powers[:40])
    for history, message in ((1e3 * powers[:40], "also among"), (powers[40:, :4], "has 4 beams, and the trials 8")):
        np.save(tmp_path / "history.npy", history)
        with pytest.raises(InputError, match=message):
            kmtorch.simulate("replay", channel_file=str(tmp_path / "sweeps.npy"), training=tmp_path / "history.npy")


def test_a_receivers_antennas_stay_on_one_side_of_a_pool(site):
    scenario = SCENARIOS["multicast"](antennas=4, users=2, pool=True, channel_file=site, channel_axes="user_rx_tx")
    split = split_of(scenario, Training(0.7), 0)
    drawn = split.tested_on.draw(Streams(0, torch.arange(99))).channels.flatten(0, 1)
    rows = torch.tensor(np.load(site)).flatten(0, 1)
    owners = (drawn.conj() @ (rows / rows.norm(dim=1, keepdim=True)).T).abs().argmax(1) // 2
    assert owners.unique().tolist() == split.record()["test_links"] and len(owners.unique()) == 12


def test_without_training_a_tracker_may_be_a_class_that_has_fit():
    class Tracker:
        def fit(self):
            raise AssertionError

        def update(self, precoders, combiners, magnitudes):
            return np.zeros((2, 4))

    with pytest.warns(UserWarning, match="is not trained"):
        results = kmtorch.simulate("moving_channel", {"m": per_trial(Tracker)}, trials=2, n_rx=2, n_tx=4, intervals=2)
    assert results.mean("m", "nmse") == pytest.approx(1)


def test_two_methods_may_not_train_the_same_weights():
    first, second = Linear(), Linear()
    second.layers = first.layers
    for other in (first, second):
        with pytest.raises(InputError, match="a and b share weights"):
            kmtorch.simulate("pilots", {"a": first, "b": other}, trials=2, training=20, **SIZES)


def test_a_module_that_learns_outside_its_weights_is_not_resumed(tmp_path):
    class Unstored(Regression, torch.nn.Module):
        def __init__(self):
            torch.nn.Module.__init__(self)
            self.cases, self.map = [], torch.zeros(8, 8, dtype=torch.complex64)

    class Stored(Unstored):
        def __init__(self):
            super().__init__()
            self.register_buffer("map", vars(self).pop("map"))

    def run(kind, trials):
        settings = {"training": 50, "out": tmp_path / kind.__name__, "resume": True, **SIZES}
        return nmse(kmtorch.simulate("pilots", {"m": kind()}, trials=trials, **settings))

    assert max(run(Stored, 4).mean(), run(Stored, 8)[4:].mean(), run(Unstored, 4).mean()) < 0.7
    with pytest.raises(InputError, match="parameters and buffers"):
        run(Unstored, 8)


def test_a_learner_may_have_an_attribute_called_function():
    learner = Regression()
    learner.function = abs
    assert nmse(kmtorch.simulate("pilots", {"m": learner}, trials=8, training=50, **SIZES)).mean() < 0.7


def test_the_target_metric_is_checked_against_the_learners_too():
    sizes = {"n_rx": 4, "n_tx": 8, "rx_chains": 2, "tx_chains": 2, "steps": 2}
    settings = {"trials": 4, "training": 40, "target_width": 10, **sizes}
    kmtorch.simulate("completion", ["oracle", "sample_lmmse"], target_metric="nmse", **settings)
    with pytest.raises(InputError, match="unknown target_metric"):
        kmtorch.simulate("completion", ["sample_lmmse"], target_metric="nsme", **settings)


def test_channels_that_begin_with_a_zero_are_told_apart(tmp_path):
    for seed in (0, 1):
        groups = channels("rayleigh", 20, 3, 4, seed=seed).numpy()
        groups[2, 0] = 0
        np.save(tmp_path / f"{seed}.npy", groups)
    scenario = SCENARIOS["multicast"](antennas=4, users=3, channel_file=str(tmp_path / "0.npy"))
    assert split_of(scenario, Training(file=str(tmp_path / "1.npy")), 0).count == 20


def test_a_method_may_call_backward():
    def descent(precoders, combiners, samples, noise_var):
        H = torch.zeros(len(samples), 2, 4, dtype=samples.dtype, requires_grad=True)
        (((combiners.conj() @ H) * precoders).sum(2) - samples[..., 0]).abs().square().sum().backward()
        return (H - 0.2 * H.grad)[..., None]

    assert nmse(kmtorch.simulate("pilots", {"m": descent}, trials=16, **SIZES)).mean() < 0.8


@pytest.mark.parametrize(
    ("name", "sizes", "metric"),
    [
        ("pilots", {"pilots": 12, "subcarriers": 4}, "nmse"),
        ("completion", {"rx_chains": 2, "tx_chains": 2, "steps": 2}, "nmse"),
        ("phase_retrieval", {"probes": 24}, "nmse"),
        ("alignment", {}, "soundings"),
    ],
)
@pytest.mark.filterwarnings("ignore:no sample in")
def test_auto_gains_from_training(name, sizes, metric):
    settings = {"n_rx": 4, "n_tx": 8, "channel": "cdl_d", **sizes}
    results = kmtorch.simulate(name, ["auto", "learned_auto"], trials=32, training=200, **settings)
    assert results.mean("learned_auto", metric) < results.mean("auto", metric)


def test_mistakes_are_named(site):
    for settings, message in (
        ({"training": 0.5}, "number of channels to draw"),
        ({"training": 40, "channel_file": site}, "leaves none on one side"),
        ({"training": {"size": 9, "epoch": 2}}, "Did you mean 'epochs'"),
        ({}, "learns a prior. Set training"),
    ):
        with pytest.raises(InputError, match=message):
            kmtorch.simulate("pilots", ["mixture"], trials=2, **settings, **SIZES)
    with pytest.raises(InputError, match="Alignment has no loss"):
        kmtorch.simulate("alignment", {"m": Method(Chooser)}, trials=2, training=20, n_rx=2, n_tx=2)
    with pytest.warns(UserWarning, match="is not trained"):
        kmtorch.simulate("pilots", {"m": Method(Linear)}, trials=2, **SIZES)


class Chooser(Linear):
    def forward(self, sound, **link):
        return kmtorch.wireless.align_beams(sound, **link)


def command(folder, *more):
    sizes = [f"scenario.{name}={value}" for name, value in SIZES.items()]
    network = ["options.net._target_=test_training.Linear", "options.net.dropout=0.01", "training.learning_rate=0.03"]
    words = ["methods=[net,mixture]", "training=600", "campaign.trials=32", "scenario.snr_db=10"]
    return ["simulate", "pilots", f"--out={folder}", *sizes, *network, *words, *more]


def test_the_command_builds_and_trains_a_class(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    assert main(command(tmp_path)) == 0
    results = load_campaign(tmp_path)
    assert results.mean("net", "nmse") == pytest.approx(results.mean("mixture", "nmse"), rel=0.25)


@pytest.mark.slow
def test_two_ranks_share_one_network(tmp_path):
    paths = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    for devices in (1, 2):
        words = command(tmp_path / str(devices), f"trainer.devices={devices}", "trainer.accelerator=cpu")
        subprocess.run([sys.executable, "-m", "kmtorch", *words], check=True, env=os.environ | {"PYTHONPATH": paths})
    for label in ("net", "mixture"):
        np.testing.assert_allclose(*(nmse(load_campaign(tmp_path / each), label) for each in "12"), rtol=0.01)
