"""Dislikes, variety, audiences, and updates with new rows alone."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import kmtorch
from kmtorch import InputError, read_ratings
from kmtorch.cli.main import main
from kmtorch.ratings import planted_orders

ORDERS = planted_orders(customers=300, items=60, days=40)
DAYS = pd.DataFrame(ORDERS).assign(day=lambda frame: frame.time // 86_400 - frame.time.min() // 86_400)
EARLY, LATE = (DAYS[rows].drop(columns="day") for rows in (DAYS.day < 30, DAYS.day >= 30))


@pytest.fixture(scope="module")
def lists(picks):
    return kmtorch.fit(picks[0], model="ranking")


@pytest.fixture(scope="module")
def shop():
    return kmtorch.fit(EARLY)


@pytest.mark.parametrize(("like", "dislike"), [(5, 1), (5, 2), (1, 0), (1, -1)])
@pytest.mark.parametrize("name", ["ranking", "sequential", "ease"])
def test_a_dislike_brings_what_a_stranger_gets(picks, lists, name, like, dislike):
    users, items = picks[0].pairs()
    values = np.where(np.arange(len(users)) % 9, like, min(dislike, 1))
    models = [kmtorch.fit(read_ratings({"user": users, "item": items, "rating": values}), model=name), lists]
    club = {f"item{k}" for k in range(0, 80, 4)}

    def from_the_club(model, value):
        rated = read_ratings([("new", "item0", value), ("new", "item4", value)], feedback="explicit")
        return len(club & set(model.fold_in(rated).recommend("new")[0].items))

    assert from_the_club(models[0], like) >= 8
    assert all(from_the_club(model, dislike) <= 5 for model in models)


def test_four_stars_are_no_dislike_in_a_set_without_lower_ones(picks):
    users, items = picks[0].pairs()
    model = kmtorch.fit({"user": users, "item": items, "rating": 4 + np.arange(len(users)) % 2}, model="ranking")
    assert model.rated.values.min() > 0


@pytest.mark.parametrize("name", ["ranking", "sequential", "itemknn"])
def test_a_count_is_added_to_the_earlier_one(name):
    log = [("ann", "tea")] * 30 + [("ann", "jam"), ("bo", "tea"), ("bo", "milk"), ("cy", "jam")]
    grown = kmtorch.fit(log, model=name).fold_in([("ann", "tea"), ("bo", "milk")] * 2, update=True)
    counts = grown.scale.counts_of(grown.rated.to_dense(3))
    found = counts[grown.user_rows(["ann", "bo", "ann"]), grown.item_rows(["tea", "milk", "jam"])]
    assert found.tolist() == pytest.approx([32, 3, 1], rel=1e-3)


def test_variety_orders_by_score_over_a_power_of_popularity(shop):
    support = shop.item_support.float()
    scores = shop.predict("customer3", shop.item_ids) * (1 + support / support.median()) ** -0.7
    best = shop.recommend("customer3", 5, exclude_rated=False, variety=0.7)[0]
    assert best.items == [shop.item_ids[k] for k in scores.topk(5).indices]
    plain, varied = (kmtorch.evaluate(shop, LATE, variety=each) for each in (0, 1))
    assert varied["coverage@10"] >= plain["coverage@10"] and varied["ndcg@10"] != plain["ndcg@10"]
    with pytest.raises(InputError, match="variety"):
        shop.recommend_after(["item1"], variety=2)


def test_audiences_and_similar_users_are_of_the_same_club(lists, picks):
    (audience,), (alike,) = lists.audience("item1", 10), lists.similar_users("user2", 10)
    assert {int(user[4:]) % 4 for user in audience.users} == {1} and {int(user[4:]) % 4 for user in alike.users} == {2}
    expected = lists.predict(audience.users, "item1") * lists.reach[lists.user_rows(audience.users)]
    assert audience.scores == pytest.approx(expected.tolist(), rel=1e-4)
    own, other = (set(picks[0].items_by_user()[user]) for user in ("user2", alike.users[0]))
    assert alike.similarities[0] == pytest.approx(len(own & other) / ((len(own) + 3) * (len(other) + 3)) ** 0.5)
    with pytest.raises(InputError, match="no user 'nobody'"):
        lists.similar_users("nobody")


@pytest.mark.parametrize(("ids", "kind"), [([1, 2, 2], "int64"), (["1", "2", "2"], "text"), ([1.0, 2.0, 2.0], "int64")])
def test_ids_come_back_as_they_were_given(tmp_path, ids, kind):
    kmtorch.fit(pd.DataFrame({"user": ids, "item": ["007", "007", "8"]})).save(tmp_path / "model.safetensors")
    table = kmtorch.load(tmp_path).recommend().to_pandas(original_ids=True)
    assert table.user.tolist() == ([1] if kind == "int64" else ["1"]) and table["item"].tolist() == ["8"]


def test_an_update_counts_as_training_does(shop, backend):
    updated, retrained = shop, kmtorch.fit(DAYS.drop(columns="day"))
    for day in range(30, 40):
        updated = updated.update(DAYS[DAYS.day == day].drop(columns="day"))
    assert updated.last_time == retrained.last_time
    users, items = updated.user_rows(retrained.user_ids), updated.item_rows(retrained.item_ids)
    assert torch.equal(updated.sources.trends[items, -1], retrained.sources.trends[:, -1])
    for column in (lambda model: model.recency.steps, lambda model: model.scale.counts_of(model.rated.values)):
        ours, theirs = (replace(each.rated, values=column(each)).to_dense(len(items)) for each in (updated, retrained))
        torch.testing.assert_close(ours[users][:, items], theirs, atol=0.02, rtol=1e-3)
    torch.testing.assert_close(updated.theta.sum(1), torch.ones(len(users)))


def test_an_update_learns_a_new_item_and_is_not_applied_twice(shop):
    now = int(shop.last_time)
    rows = [(f"customer{k}", item, now + 60 * k + 1) for k in range(1, 60) for item in ("item7", "novelty")]
    updated = shop.update(read_ratings(rows, columns=[0, 1, None, 2]))
    assert "novelty" in updated.recommend_after(["item7"], 3).items
    with pytest.warns(UserWarning, match="118 of the 118 rows are left out"):
        assert updated.update(read_ratings(rows, columns=[0, 1, None, 2])) is updated


def test_an_update_without_times_says_that_it_cannot_tell_old_rows(shop):
    with pytest.warns(UserWarning, match="these rows have none"):
        assert shop.update([("customer1", "item7")]).last_time == shop.last_time


@pytest.mark.parametrize("name", ["sequential", "ranking"])
def test_a_start_with_new_rows_alone_keeps_everyone(name):
    start, today = kmtorch.fit(EARLY, model=name), LATE[:20]
    for model in (kmtorch.fit(today, start=start), kmtorch.train(today, start=start, progress=False).model):
        assert torch.equal(model.user_factors, start.update(today).user_factors)
    with pytest.warns(UserWarning, match="users and .* items of the starting model are not in these ratings"):
        assert len(kmtorch.fit(today, start=start, epochs=1).user_ids) == today.customer.nunique()


def test_the_commands(tmp_path, capsys, shop):
    shop.save(tmp_path / "model.safetensors")
    LATE.to_csv(tmp_path / "today.csv", index=False)
    assert main(["update", str(tmp_path), str(tmp_path / "today.csv")]) == 0
    model = kmtorch.load(tmp_path)
    assert model.last_time == LATE.time.max()
    for words, expected in (
        (["audience", "item3"], model.audience("item3", 2)[0].users),
        (["similar", "--users", "customer3"], model.similar_users("customer3", 2)[0].users),
        (["recommend", "customer3", "--variety", "1"], model.recommend("customer3", 2, variety=1)[0].items),
    ):
        capsys.readouterr()
        assert main([words[0], str(tmp_path), *words[1:], "-n", "2"]) == 0
        assert [line.split(",")[2] for line in capsys.readouterr().out.splitlines()[1:]] == expected


def test_kinds_of_event_on_the_command_line(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("user,item,event\nann,tea,view\nann,jam,buy\nbo,tea,buy\nbo,jam,remove\n")
    words = [str(tmp_path / "log.csv"), "--out", str(tmp_path / "run"), "data.split=none"]
    assert main(["train", *words, "data.events={view:1,buy:5,remove:0}"]) == 0
    assert main(["update", str(tmp_path / "run"), words[0], "--events", "view:1,buy:5,remove:0"]) == 0
    assert capsys.readouterr().err.count("a log of 3 pairs with counts from 1 to 5") == 2


def test_values_without_a_name_are_counts_to_a_model_of_a_log(lists):
    rows = [("new", "item0", 1), ("new", "item4", 9), ("new", "item8", 0)]
    grown = lists.fold_in(rows)
    assert grown.scale.counts_of(grown.rated.values[-2:]).tolist() == pytest.approx([1, 9], rel=1e-3)
    with pytest.warns(UserWarning, match="2 low ratings only count as seen"):
        lists.fold_in(read_ratings(rows))


@pytest.mark.filterwarnings("ignore:.* of the starting model are not in these ratings")
def test_settings_ask_for_training_and_a_device_does_not(shop):
    today, named = LATE[:20], {"start": shop, "model": "sequential", "progress": False}
    assert kmtorch.fit(today, start=shop, trainer={"accelerator": "cpu"}).user_ids == shop.update(today).user_ids
    assert kmtorch.train(today, links=shop.info["model"]["links"], **named).metrics["updated"]
    assert kmtorch.train(today, links=5, **named).model.info["model"]["links"] == 5


def test_a_return_sets_no_trend():
    rows = [("a", "x", 5, 1), ("b", "y", 5, 1), ("c", "y", 1, 1), ("a", "x", -1, 2), ("a", "x", -1, 3)]
    log = pd.DataFrame(rows, columns=["user", "item", "quantity", "timestamp"])
    assert kmtorch.fit(log, model="trending").predict("a", ["x", "y"]).tolist() == [0.5, 1]


def test_items_with_features_alone_leave_the_trending_list_as_it_is():
    items = [*EARLY.item.unique(), *(f"unsold{k}" for k in range(20))]
    features = {"item": items, "shelf": [f"shelf{k % 4}" for k in range(len(items))]}
    runs = (kmtorch.train(EARLY, item_features=each, epochs=1, refit=False) for each in (None, features))
    without, with_them = (run.metrics["val_trending_ndcg@10"] for run in runs)
    assert with_them == pytest.approx(without)


def test_new_rows_without_the_readers_options_of_training_get_a_warning(tmp_path):
    rows = [f"{user},{(user + step) % 9},{'buy' if step else 'view'}" for user in range(12) for step in range(4)]
    file, weights = tmp_path / "log.csv", {"view": 1, "buy": 5}
    file.write_text("\n".join(["user,item,event", *rows]))
    kmtorch.train(file, tmp_path / "run", model="ranking", events=weights, split="none", progress=False)
    model = kmtorch.load(tmp_path / "run")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.update(kmtorch.read_ratings(file, events=weights))
        model.fold_in([("new", "1")])
        assert not caught
        model.update(file)
    assert "was read with events={'view': 1, 'buy': 5}" in str(caught[0].message)
