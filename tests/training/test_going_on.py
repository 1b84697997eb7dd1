"""Going on from a checkpoint or a model, with settings that differ."""

import pytest

import kmtorch
from kmtorch.ratings import planted_ratings
from kmtorch.training.fitting import fit_recipe
from kmtorch.training.recipe import Recipe

RATINGS = planted_ratings(users=40, items=20).ratings


@pytest.mark.parametrize("name", ["default", "ranking", "compact", "mf"])
def test_another_precision_is_refused(name, tmp_path):
    recipe, checkpoint = Recipe.build(name, {}, {}, 0), tmp_path / "last.ckpt"
    fit_recipe(recipe, RATINGS, None, options={}, checkpoint=checkpoint, stop_after=1)
    with pytest.raises(kmtorch.InputError, match="precision=32-true"):
        fit_recipe(recipe, RATINGS, None, options={"precision": "64-true"}, checkpoint=checkpoint, resume=True)


def test_an_early_stop_holds_for_a_checkpoint_of_the_former_length(tmp_path):
    recipe, checkpoint = Recipe.build("default", {"tastes": 2}, {}, 0), tmp_path / "last.ckpt"
    fit_recipe(recipe, RATINGS, None, options={"max_epochs": 60}, checkpoint=checkpoint, stop_after=2)
    model = fit_recipe(recipe, RATINGS, None, options={}, checkpoint=checkpoint, resume=True, stop_after=5)
    assert model.info["epochs"] == 5


def test_a_warm_start_says_that_it_keeps_its_tastes():
    start = kmtorch.fit(RATINGS, tastes=4, epochs=2)
    with pytest.warns(UserWarning, match="tastes=48 is ignored"):
        assert kmtorch.fit(RATINGS, start=start, tastes=48, epochs=2).n_tastes == start.n_tastes
