import csv
from pathlib import Path

import numpy as np
import pytest
import yaml

import kmtorch
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.cli.presets import presets

SMALL = "scenario.n_tx=4", "scenario.n_rx=4", "campaign.trials=6"


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("kmtorch.campaigns.plots.write_figures", lambda *arguments: None)


def results(folder):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


def marked(preset):
    """The scenarios' own presets run always, and those of the papers' figures with the slow tests."""
    return preset if preset in SCENARIOS else pytest.param(preset, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", [marked(name) for name in presets("experiment") if name != "replay"])
def test_every_preset_runs(command, name, no_figures):
    config = yaml.safe_load(command("simulate", name, "--show-config").out)
    small = {key: value[0] for key, value in config["scenario"].items() if isinstance(value, list)}
    side = 4 if name.startswith("phase_retrieval_") else 8
    sizes = {"n_tx": side, "n_rx": side, "tx_chains": 4, "steps": 2, "probes": 24, "intervals": 2}
    sizes |= {"users": 3, "antennas": 6}
    small |= {key: value for key, value in sizes.items() if key in config["scenario"]}
    words = [f"scenario.{key}={value}" for key, value in small.items()]
    words += [
        f"options.{label}.{key}=2"
        for label in config["methods"]
        for key in ("rounds", "dim")
        if label.startswith("km_")
    ]
    words += [f"options.{label}.rounds=1" for label in config["methods"] if label.startswith("sla")]
    if name == "phase_retrieval_fig3":
        words.append(f"methods=[{','.join(config['options'])}]")
        words += [f"options.{label}.max_iterations=5" for label in config["options"]]
    # The other methods of these presets take seconds at any size, and have tests of their own.
    if name == "phase_retrieval_fig4":
        words += ["methods=[fixed,multi_phaselift]", "options.fixed.group=4"]
    if name == "phase_retrieval_fig13":
        words.append("methods=[sparse]")
    if {"plomp", "plgamp"} <= set(config["methods"]):
        words.append("methods=[perfect_phase]")
    command("simulate", name, "--out", "run", "campaign.trials=2", *words)
    assert {row["failed"] for row in results("run")} == {"0"}


def test_a_method_of_ones_own_and_swept_options(command):
    Path("my_beams.py").write_text(
        "from kmtorch.wireless.alignment import align_beams\n"
        "def sweep(sound, share, **link):\n    return align_beams(sound, method='random', sampling=share, **link)\n"
    )
    words = "scenario.snr_db=3", "methods=[mine]", "options.mine._target_=my_beams.sweep", "options.mine.share=[0.5,1]"
    command("simulate", "alignment", "--out", "run", *SMALL, *words)
    assert {r["method"]: r["mean"] for r in results("run") if r["metric"] == "soundings"} == {
        "mine share=0.5": "8.0",
        "mine share=1": "16.0",
    }
    assert all(any(Path("run").glob(pattern)) for pattern in ("rate.png", "events.out*", "config.yaml"))
    assert "--resume" in command("simulate", "alignment", "--out", "run", status=2).err


def test_a_hydra_sweep(command, no_figures):
    command("simulate", "alignment", "-m", "--out", "sweep", *SMALL, "methods=[oracle]", "seed=1,2")
    assert results("sweep/0")[0]["mean"] != results("sweep/1")[0]["mean"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["alignmnt"], "Did you mean 'alignment'"),
        (["alignment", "scenario.snr=1"], "Did you mean 'snr_db'"),
        (["alignment", "methods=[kmm]"], "Did you mean 'km'"),
        (["alignment", "options.km.dims=1"], "Did you mean 'dim'"),
        (["alignment", "methods=[km]", "options.kmm.dim=1"], "not among the methods"),
        (["alignment", "campaign.trials=0"], "trials must be"),
        (["alignment", "scenario.n_tx=99999"], "from 1 to 1024"),
        (["alignment", "--channels", "none.npz"], "none.npz"),
        (["alignment", "methods=[x]", "options.x._target_=no.such"], "cannot load"),
        (["replay"], "--channels"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(command, words, message):
    assert message in command("simulate", *words, "--out", "run", status=2).err
    assert not Path("run").exists()


@pytest.mark.parametrize(("preset", "degrees"), [("completion", 0), ("completion_fig10", 45)])
def test_only_a_papers_figure_impairs_the_users_channels(command, preset, degrees):
    np.save("site.npy", np.exp(1j * np.random.default_rng(0).normal(size=(3, 32, 128))))
    config = yaml.safe_load(command("simulate", preset, "--channels", "site.npy", "--show-config").out)
    assert config["scenario"]["phase_error"] == degrees


def test_a_rate_of_zero_is_explained(command, no_figures):
    words = "scenario.snr_db=0", "methods=[best_sounded]", "campaign.trials=2"
    assert "took the whole block" in " ".join(command("simulate", "alignment", "--out", "run", *words).out.split())


def test_a_preset_with_legend_texts_runs_with_some_of_its_methods(command, tmp_path):
    words = "methods=[sparser]", "campaign.trials=2", "scenario.n_tx=4", "scenario.n_rx=4", "figure.formats=[svg]"
    command("simulate", "tracking_fig7", "--out", tmp_path / "run", *words)
    assert "Sampling 25\\%" in (tmp_path / "run/results.tex").read_text()


def test_a_run_from_before_a_preset_gained_a_method_is_resumed(command, tmp_path):
    words = "simulate", "completion_fig6", "--out", tmp_path / "run", "scenario.n_tx=16", "scenario.n_rx=12"
    command(*words, "methods=[oracle,gcg_alt,omp]", "campaign.trials=2")
    command(*words, "campaign.trials=3", "--resume")
    assert list(kmtorch.load_campaign(tmp_path / "run").labels) == ["oracle", "gcg_alt", "omp"]


def test_a_label_that_starts_with_a_digit_gets_advice(command):
    refusal = command("simulate", "phase_retrieval", "options.2ace.candidates=2", status=2).err
    advice = refusal.partition("another: ")[2].split()
    config = yaml.safe_load(command("simulate", "phase_retrieval", *advice, "--show-config").out)
    assert config["options"]["mine"] == {"method": "2ace", "candidates": 2}
