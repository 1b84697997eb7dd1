import logging
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kmtorch
from kmtorch import InputError
from kmtorch.training.fitting import fit_recipe
from kmtorch.training.recipe import Recipe
from kmtorch.training.table import MODELS


class Crash(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 3:
            raise MemoryError


def test_fit_is_silent_and_leaves_no_trace(small, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    kmtorch.fit(small[0], dim=3, epochs=4)  # Compiling the kernels is logged.
    state = torch.get_rng_state()
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.INFO):
        warnings.simplefilter("always")
        model = kmtorch.fit(small[0], dim=3, epochs=4)
    assert (model.info["epochs"], model.dim) == (4, 3)
    assert capfd.readouterr() == ("", "")
    assert [str(warning.message) for warning in caught] == []
    assert not list(tmp_path.iterdir())
    assert torch.equal(state, torch.get_rng_state())


def test_the_seed_decides_the_model(small):
    first, again, other = (kmtorch.fit(small[0], 6, 3, seed).theta for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_tensorboard_gets_curves_histograms_and_hyperparameters(small, tmp_path):
    model = kmtorch.fit(small[0], 4, 7, validation=small[1], log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("objective", "train_rmse", "val_rmse", "seconds/users", "seconds/items"):
        assert [event.step for event in events.Scalars(tag)] == list(range(7))
    assert events.Scalars("val_rmse")[-1].value == pytest.approx(kmtorch.evaluate(model, small[1])["rmse"])
    assert set(events.Tags()["histograms"]) == {"user_factors", "item_factors"}
    assert b"model/dim" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_early_stopping(small):
    model = kmtorch.fit(small[0], 4, 500, validation=small[1], patience=3, relaxed=0.02)
    curve = [row["val_rmse"] for row in model.info["history"]]
    assert len(curve) < 100
    assert min(curve[-3:]) >= min(curve[:-3]) - 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_a_resumed_run_ends_like_an_unbroken_one(timed, tmp_path, name, monkeypatch):
    monkeypatch.setattr("kmtorch.runtime.trainer.PAUSE_PER_SAVE", 0)
    recipe, checkpoint = Recipe.build(name, {}, None, 0), tmp_path / "last.ckpt"
    unbroken = fit_recipe(recipe, *timed, {"max_epochs": 6})
    with pytest.raises(MemoryError):
        fit_recipe(recipe, *timed, {"max_epochs": 6, "callbacks": [Crash()]}, checkpoint=checkpoint)
    assert len(torch.load(checkpoint, weights_only=True)["kmtorch"]["history"]) == 3
    for _ in range(2):  # The second time, no round is left.
        resumed = fit_recipe(recipe, *timed, {"max_epochs": 6}, checkpoint=checkpoint, resume=True)
        torch.testing.assert_close(resumed.stored()[0], unbroken.stored()[0], atol=0, rtol=0)
        assert torch.equal(resumed.predict(*timed[1].pairs()), unbroken.predict(*timed[1].pairs()))
        assert resumed.info["epochs"] == 6


def test_a_checkpoint_of_another_run_is_refused(small, tmp_path):
    def resume(ratings, dim):
        recipe = Recipe.build("default", {"dim": dim}, None, 0)
        fit_recipe(recipe, ratings, None, {"max_epochs": 2}, checkpoint=tmp_path / "last.ckpt", resume=True)

    resume(small[0], 3)
    with pytest.raises(InputError, match="other ratings"):
        resume(small[1], 3)
    with pytest.raises(InputError, match="other settings"):
        resume(small[0], 4)
    torch.save({"kmtorch": Callback()}, tmp_path / "last.ckpt")  # An object, which only unpickling could restore.
    with pytest.raises(InputError, match="not a kmtorch checkpoint"):
        resume(small[0], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 0}, "dim must be a whole number from 1 to 256"),
        ({"epochs": 2.5}, "epochs must be a whole number"),
        ({"dim": 4, "lamda": 1}, "Did you mean 'lam'"),
        ({"lam": 1}, "no effect without dim"),
        ({"solver": "exhaustive"}, "give a Kolmogorov model a dim"),
        ({"dim": 40, "solver": "exhaustive"}, "up to 30"),
        ({"model": "svd"}, "svdpp"),
        ({"patience": 2}, "validation"),
        ({"trainer": {"precision": "bf16-true"}}, "32-true"),
    ],
)
def test_bad_settings_are_named(small, options, message):
    with pytest.raises(InputError, match=message):
        kmtorch.fit(small[0], **options)


def test_slow_saves_are_rare_but_the_first_and_the_last_are_made(small, tmp_path, monkeypatch):
    monkeypatch.setattr("kmtorch.runtime.trainer.PAUSE_PER_SAVE", 1e9)
    recipe, checkpoint = Recipe.build("default", {}, None, 0), tmp_path / "last.ckpt"
    with pytest.raises(MemoryError):
        fit_recipe(recipe, *small, {"max_epochs": 6, "callbacks": [Crash()]}, checkpoint=checkpoint)
    assert len(torch.load(checkpoint, weights_only=True)["kmtorch"]["history"]) == 1
    resumed = fit_recipe(recipe, *small, {"max_epochs": 6}, checkpoint=checkpoint, resume=True)
    assert len(torch.load(checkpoint, weights_only=True)["kmtorch"]["history"]) == 6
    assert torch.equal(resumed.user_factors, fit_recipe(recipe, *small, {"max_epochs": 6}).user_factors)


def test_a_refit_that_goes_on_is_as_good_as_a_fresh_one_and_resumes(small, tmp_path):
    recipe, checkpoint, progress = Recipe.build("default", {}, None, 0), tmp_path / "refit.ckpt", []
    ratings, test = small
    part = ratings.select((np.arange(len(ratings)) % 5 > 0) & (ratings.users > 0))  # One user is new to the refit.
    validated = fit_recipe(recipe, part, None, {}, on_done=progress.append)
    refit = fit_recipe(recipe, ratings, None, {}, earlier=progress[0])
    fresh = fit_recipe(recipe, ratings, None, {})
    before, after, afresh = (kmtorch.evaluate(model, test)["rmse"] for model in (validated, refit, fresh))
    assert refit.info["epochs"] < fresh.info["epochs"]
    assert after < before and after < 1.02 * afresh

    with pytest.raises(MemoryError):
        fit_recipe(recipe, ratings, None, {"callbacks": [Crash()]}, earlier=progress[0], checkpoint=checkpoint)
    resumed = fit_recipe(recipe, ratings, None, {}, earlier=progress[0], checkpoint=checkpoint, resume=True)
    assert torch.equal(resumed.user_factors, refit.user_factors)


def test_the_training_error_of_a_large_set_comes_from_whole_users(small, monkeypatch):
    monkeypatch.setattr("kmtorch.kolmogorov.learning.observations._SAMPLE", 900)
    monkeypatch.setattr("kmtorch.kolmogorov.learning.observations._SAMPLE_USERS", 10)
    model = kmtorch.fit(small[0], dim=3, epochs=5, validation=small[1])
    every_third = small[0].select(small[0].users % 3 == 0)
    assert model.info["history"][-1]["train_rmse"] == pytest.approx(kmtorch.evaluate(model, every_third)["rmse"], 1e-4)
