"""Files of each released format still open. They are never rewritten: a new version adds its own."""

import json
import shutil
from pathlib import Path

import pytest
import scipy.stats
import torch

import kmtorch

STORED = Path(__file__).with_name("stored")


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    from kmtorch.cli.main import main

    assert torch.load(STORED / "checkpoint_v1.ckpt", weights_only=True)["kmtorch"]["version"] == 1
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(STORED / "checkpoint_v1.ckpt", tmp_path / "checkpoints/last.ckpt")
    words = ["train", str(STORED / "ratings.csv"), "model.dim=3", "data.split=none", "--out", str(tmp_path), "--resume"]
    assert main([*words, "trainer.max_epochs=4"]) == 0
    expected = json.loads((STORED / "compact_v1.json").read_text())
    assert kmtorch.load(tmp_path).predict(expected["users"], expected["items"]).tolist() == pytest.approx(
        expected["ratings"]
    )
    assert main([*words, "trainer.max_epochs=6"]) == 0
    assert len(kmtorch.load(tmp_path).info["history"]) == 6


def test_a_checkpoint_of_version_2_resumes(tmp_path):
    from kmtorch.cli.main import main

    assert torch.load(STORED / "checkpoint_v2.ckpt", weights_only=True)["kmtorch"]["version"] == 2
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(STORED / "checkpoint_v2.ckpt", tmp_path / "checkpoints/last.ckpt")
    words = ["train", str(STORED / "ratings.csv"), "model.dim=3", "--out", str(tmp_path), "--resume"]
    assert main([*words, "trainer.max_epochs=6", "seed=1"]) == 2
    assert main([*words, "trainer.max_epochs=6"]) == 0
    assert len(kmtorch.load(tmp_path).info["history"]) == 6


def test_a_checkpoint_of_the_default_model_keeps_its_sixty_rounds(tmp_path):
    from kmtorch.cli.main import main

    (tmp_path / "checkpoints").mkdir()
    shutil.copy(STORED / "checkpoint_default_v1.ckpt", tmp_path / "checkpoints/last.ckpt")
    words = ["train", str(STORED / "ratings.csv"), "model.factors=3", "data.split=none", "--out", str(tmp_path)]
    assert main([*words, "--resume"]) == 0
    model, expected = kmtorch.load(tmp_path), json.loads((STORED / "checkpoint_default_v1.json").read_text())
    assert model.info["epochs"] == 60
    # The posterior mean is the stored one. Its tastes are found anew, and rounded to steps of half a star.
    assert model.predict(expected["users"], expected["items"]).tolist() == pytest.approx(expected["ratings"], abs=0.25)
    assert main([*words, "--resume", "trainer.max_epochs=62", "model.tastes=48"]) == 0


def test_a_campaign_of_version_1_opens_and_goes_on(tmp_path):
    stored = kmtorch.load_campaign(STORED / "campaign_v1")
    assert [row["mean"] for row in stored.rows] == pytest.approx(
        json.loads((STORED / "campaign_v1/means.json").read_text())
    )
    shutil.copy(STORED / "campaign_v1/trials.safetensors", tmp_path)
    settings = ("alignment", ["exhaustive", "oracle"], {"snr_db": [0, 5]})
    resumed, fresh = (
        kmtorch.simulate(*settings, trials=6, n_tx=4, n_rx=4, **more)
        for more in ({"out": tmp_path, "resume": True}, {})
    )
    assert [row["mean"] for row in resumed.rows] == pytest.approx([row["mean"] for row in fresh.rows], rel=1e-5)


def test_a_prior_of_version_1_gives_its_estimate():
    expected = json.loads((STORED / "prior_v1/estimate.json").read_text())
    prior = kmtorch.wireless.Prior.load(STORED / "prior_v1")
    found = kmtorch.wireless.estimate_channel([[[1j, 0], [0, 1]]], [[1, 0], [0, 1]], 0.1, "mixture", prior=prior)
    assert torch.view_as_real(found.channel).flatten().tolist() == pytest.approx(expected, abs=1e-4)


def test_a_campaign_of_version_2_keeps_its_groups():
    stored = kmtorch.load_campaign(STORED / "campaign_v2")
    assert (stored.trials.version, stored.independent(0), stored.trials.done[0]) == (2, 3, 9)
    rates = stored.values(0, "oracle")["rate"][:3]
    assert stored.rows[0]["ci_high"] == pytest.approx(scipy.stats.ttest_1samp(rates, 0).confidence_interval().high)
