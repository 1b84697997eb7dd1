"""Every model keeps the contract, and learns what its task asks of it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.ratings import planted_ratings, split
from kmtorch.testing import ModelContract
from kmtorch.training.table import MODELS

RATING_MODELS = [name for name, row in MODELS.items() if row.task.name == "rating"]
# The others serve one list to all, or learn from the order alone. test_next_items.py has them.
LIST_MODELS = ["ranking", "sequential", "ials", "ease", "itemknn"]

for each in MODELS:
    attributes = {"model": each, "settings": {"epochs": min(2, MODELS[each].learner.default_epochs)}}
    globals()[f"Test_{each}"] = type(f"Test_{each}", (ModelContract,), attributes)


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


def only_for_ratings(test):
    return pytest.mark.parametrize("name", RATING_MODELS, indirect=True)(test)


def only_for_lists(test):
    return pytest.mark.parametrize("name", LIST_MODELS, indirect=True)(test)


@pytest.fixture(scope="module")
def model(name, small):
    return kmtorch.fit(small[0], epochs=8, model=name)


@pytest.mark.parametrize("name", [*RATING_MODELS, "ranking", "sequential", "ials", "ease"], indirect=True)
def test_predictions_for_unknown_ids_stay_on_the_scale(model):
    predicted = model.predict(["nobody", "user1", "nobody"], ["item1", "nothing", "nothing"])
    lowest, highest = (0, 1) if model.for_lists else (1, 5)
    assert ((predicted >= lowest) & (predicted <= highest)).all()


@only_for_ratings
def test_it_beats_the_mean(model, small):
    assert kmtorch.evaluate(model, small[1])["rmse"] < 0.85 * small[1].values.std()


@only_for_ratings
@pytest.mark.parametrize("ratings", [(["a"], ["b"], [4]), (list("aabbc"), list("xyxzy"), [3] * 5)])
def test_one_rating_and_constant_ratings(name, ratings):
    predicted = kmtorch.fit(ratings, epochs=3, model=name).predict(["a", "new"], [ratings[1][0], "new"])
    assert predicted.tolist() == pytest.approx([ratings[2][0]] * 2)


@only_for_ratings
@pytest.mark.parametrize("side", ["users", "items"])
def test_folding_in_beats_the_fallback_and_changes_nothing_else(name, side):
    planted = planted_ratings(users=150, items=80, dim=4, density=0.6, noise=0.2).ratings
    generosity = np.linspace(-1, 1, 5)[planted.users % 5]  # So that biases alone have something to learn too.
    train, test = split(replace(planted, values=planted.values + generosity, scale=(0, 6)), "per_user", 0.3)
    new = getattr(train, side) < 25
    old = kmtorch.fit(train.select(~new), epochs=8, model=name)
    grown, theirs = old.fold_in(train.select(new)), test.select(getattr(test, side) < 25)
    before, after = kmtorch.evaluate(old, theirs), kmtorch.evaluate(grown, theirs)
    assert after["unknown_user_ratings"] == after["unknown_item_ratings"] == 0
    assert after["rmse"] < 0.9 * before["rmse"]
    assert torch.equal(grown.predict(*train.select(~new).pairs()), old.predict(*train.select(~new).pairs()))
    if grown.kind == "km":
        torch.testing.assert_close(grown.theta @ grown.psi.T, grown.user_factors @ grown.item_factors.T)


@only_for_ratings
def test_a_warm_start_keeps_what_was_learned(name, model, small):
    again = kmtorch.fit(small[0], epochs=2, model=name, start=model)
    assert kmtorch.evaluate(again, small[1])["rmse"] < kmtorch.evaluate(model, small[1])["rmse"] + 0.06


@only_for_ratings
def test_a_known_user_moves_only_on_request(name, small):
    train = small[0]
    planted = replace(train, values=train.values + np.linspace(-1, 1, 5)[train.users % 5], scale=(0, 6))
    later = (planted.users < 30) & (planted.items >= 6)
    old = kmtorch.fit(planted.select(~later), epochs=8, model=name)
    news, test = split(planted.select(later), "per_user", 0.3)
    assert torch.equal(old.fold_in(news).user_factors[: len(old.user_ids)], old.user_factors)
    updated = old.fold_in(news, update=True)
    assert kmtorch.evaluate(updated, test)["rmse"] < 0.95 * kmtorch.evaluate(old.fold_in(news), test)["rmse"]
    others = old.user_rows([user for user in old.user_ids if user not in news.user_ids])
    assert torch.equal(updated.user_factors[others], old.user_factors[others])


def ndcg(model, held_out):
    return kmtorch.evaluate(model, held_out)["ndcg@10"]


@only_for_lists
def test_lists_beat_popularity_and_a_warm_start_keeps_them(name, picks):
    model = kmtorch.fit(picks[0], model=name)
    scores = kmtorch.evaluate(model, picks[1])
    assert scores["ndcg@10"] > 3 * scores["popularity_ndcg@10"] and "rmse" not in scores
    assert ndcg(kmtorch.fit(picks[0], epochs=1, model=name, start=model), picks[1]) > 0.95 * scores["ndcg@10"]


@only_for_lists
@pytest.mark.parametrize("log", [[("a", "x")], [("a", "x"), ("b", "y")], [("a", "x"), ("a", "y"), ("b", "x")]])
def test_the_smallest_logs(name, log):
    model = kmtorch.fit(log, model=name).fold_in([("new", "x"), ("new", "z"), ("stranger", "w")])
    assert model.predict(["a", "new", "stranger", "nobody"], "x").isfinite().all()
    assert set(model.recommend("new")[0].items) == set(model.item_ids) - {"x", "z"}


@only_for_lists
@pytest.mark.parametrize("side", ["users", "items"])
def test_newcomers_to_lists_are_served_and_change_nothing_else(name, picks, side):
    train, test = picks
    ids = getattr(train, f"{side[:-1]}_ids")[:12]
    new, theirs = (np.isin(part.pairs()[side == "items"], ids) for part in picks)
    old = kmtorch.fit(train.select(~new), model=name)
    grown, everything = old.fold_in(train.select(new)), kmtorch.fit(train, model=name)
    assert ndcg(grown, test.select(theirs)) > 0.5 * ndcg(everything, test.select(theirs))
    assert ndcg(grown, test.select(theirs)) > 2 * ndcg(old, test.select(theirs))
    torch.testing.assert_close(grown.predict(*train.select(~new).pairs()), old.predict(*train.select(~new).pairs()))


@only_for_lists
def test_new_picks_move_a_known_user_only_on_request(name, picks):
    model = kmtorch.fit(picks[0], model=name)
    other_club = [f"item{k}" for k in range(2, 80, 4)]
    news = [("user1", item) for item in other_club[:15]]
    kept, moved = model.fold_in(news), model.fold_in(news, update=True)
    torch.testing.assert_close(kept.predict("user1", model.item_ids), model.predict("user1", model.item_ids))
    assert not set(kept.recommend("user1", 80)[0].items) & set(other_club[:15])
    assert moved.predict("user1", other_club[15:]).mean() > 2 * model.predict("user1", other_club[15:]).mean()
    assert torch.equal(moved.predict("user2", model.item_ids), model.predict("user2", model.item_ids))
