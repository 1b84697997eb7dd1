"""A rating set keeps the rows behind its merged pairs, and the splits by time divide those rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kmtorch import InputError, read_ratings
from kmtorch.ratings import rolling_folds, split

RULES = ["sum", "last", "first", "mean"]


@pytest.fixture(params=range(3))
def table(request):
    rng = np.random.default_rng(request.param)
    columns = {
        "user": rng.integers(12, size=150),
        "item": rng.integers(15, size=150),
        "rating": rng.integers(1, 6, 150),
    }
    return pd.DataFrame(columns | {"time": rng.permutation(150)}).astype({"user": str, "item": str})


def events_of(ratings):
    users, items, values, times = ratings.events()
    return [
        (ratings.user_ids[u], ratings.item_ids[i], *rest)
        for u, i, *rest in zip(users, items, values, times, strict=True)
    ]


def same(ratings, table, rule):
    merged = table.groupby(["user", "item"]).rating.agg(rule).to_dict()
    found = dict(zip(zip(*ratings.pairs(), strict=True), ratings.values, strict=True))
    return found == pytest.approx(merged) and events_of(ratings) == list(table.itertuples(index=False))


@pytest.mark.parametrize("rule", RULES)
def test_events_are_the_rows_of_the_source_and_follow_their_pairs(table, rule):
    ratings = read_ratings(table, duplicates=rule)
    assert ratings.duplicates and same(ratings, table, rule)
    assert same(ratings.select(ratings.items % 2 == 0), table[table.item.astype(int) % 2 == 0], rule)
    assert events_of(ratings.select(slice(None))) == events_of(ratings)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method", ["temporal", "leave_last_out"])
def test_a_split_by_time_divides_the_events_and_then_merges(table, method, rule):
    later = table.time >= 120 if method == "temporal" else table.time == table.groupby("user").time.transform("max")
    train, test = split(read_ratings(table, duplicates=rule), method, 0.2)
    assert same(train, table[~later], rule) and same(test, table[later], rule)


def test_a_basket_is_never_cut_in_two():
    log = pd.DataFrame({"user": "ann", "item": list("abcdefghij"), "time": [1, 1, 1, 2, 2, 2, 2, 3, 3, 3]})
    assert [sorted(split(log, "temporal", share)[1].timestamps) for share in (0.1, 0.4)] == [[3, 3, 3]] * 2
    assert len(split(log, "temporal", 0.99)[0]) == 3
    with pytest.raises(InputError, match="same one"):
        split(log.assign(time=5), "temporal")


def test_a_count_of_zero_alone_makes_no_pair():
    log = pd.DataFrame({"user": "ann", "item": list("abab"), "plays": [0, 2, 3, 0], "time": [1, 2, 3, 4]})
    train, test = split(read_ratings(log, feedback="implicit"), "temporal", 0.5)
    assert (train.item_ids, test.item_ids) == (["b"], ["a"])


def test_values_that_were_changed_after_reading_are_never_undone(table):
    ratings = read_ratings(table)
    with pytest.warns(UserWarning, match="changed after reading"):
        train, _ = split(replace(ratings, values=ratings.values + 10), "temporal")
    assert train.values.min() > 10


def test_rolling_folds_train_on_all_before_their_window_and_on_nothing_after(table):
    for fold, (train, test) in enumerate(rolling_folds(read_ratings(table, duplicates="sum"), 3, 0.2)):
        start = 60 + 30 * fold
        assert same(train, table[table.time < start], "sum")
        assert same(test, table[table.time.between(start, start + 29)], "sum")
    with pytest.raises(InputError, match="leave none to train on"):
        rolling_folds(table, 5, 0.2)


def test_a_window_before_an_empty_one_holds_no_trained_event():
    log = {"user": ["ann"] * 4, "item": list("xyzx"), "time": [1, 2, 3, 4]}
    train, test = next(rolling_folds(log, 2, 0.1))
    assert (train.events().timestamps.tolist(), test.events().timestamps.tolist()) == ([1, 2, 3], [4])
