"""Reading in pieces and on several ranks gives what one reader gives for the whole file."""

import gzip
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kmtorch import InputError, read_ratings
from kmtorch.core.ranks import ONE_RANK, Ranks
from kmtorch.kolmogorov.scales import StrengthScale
from kmtorch.ratings.options import ReadOptions
from kmtorch.ratings.reading import read_share
from kmtorch.ratings.splitting import splits
from kmtorch.ratings.splitting.division import Division, without_times

ROWS = 1500


class Threads(Ranks):
    def __init__(self, index, board, barrier):
        self.index, self.size, self._board, self._barrier = index, len(board), board, barrier

    def _everyones(self, value):
        self._board[self.index] = value
        self._barrier.wait()
        values = list(self._board)
        self._barrier.wait()
        return values

    def all_reduce(self, array):
        return sum(self._everyones(array.copy()))

    def all_gather(self, array):
        return np.concatenate(self._everyones(array.copy()))

    def all_to_all(self, array, receivers):
        return np.concatenate([part[to == self.index] for part, to in self._everyones((array, receivers))])


def on_ranks(size, work):
    board, barrier = [None] * size, threading.Barrier(size, timeout=20)
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(lambda index: work(Threads(index, board, barrier) if size > 1 else ONE_RANK), range(size)))


def rows_of(*shares):
    rows = []
    for share in shares:
        times = [None] * len(share) if share.timestamps is None else share.timestamps
        rows += zip(*share.pairs(), share.values, times, strict=True)
    return sorted(rows)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {
        "user": rng.zipf(1.3, ROWS) % 90,
        "item": [f"film {k}" for k in rng.integers(60, size=ROWS)],
        "rating": rng.integers(1, 11, ROWS) / 2,
        "time": 1_500_000_000 + 86_400 * rng.integers(40, size=ROWS),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def in_pieces(monkeypatch):
    def shrink():
        monkeypatch.setattr("kmtorch.io.pieces.PIECE", 4000)
        monkeypatch.setattr("kmtorch.ratings.formats.tables._PARQUET_ROWS", 150)
        monkeypatch.setattr("kmtorch.ratings.sharding.collecting._FEWEST_TO_MERGE", 100)
        monkeypatch.setattr("kmtorch.ratings.ordering.RUN", 200)

    return shrink


def saved(table, form, path):
    if form == "parquet":
        table.to_parquet(path, row_group_size=400)
    elif form == "parts":
        path.mkdir()
        for k in range(5):
            table[300 * k : 300 * k + 300].iloc[:, :: (-1) ** k].to_csv(path / f"part-{k}.csv", index=False)
    elif form == "netflix":
        days = table.assign(time=pd.to_datetime(table.time, unit="s"), item=table.item.str[5:])
        lines = {
            item: rows.drop(columns="item").to_csv(header=False, index=False) for item, rows in days.groupby("item")
        }
        path.write_text("".join(f"{item}:\n{text}" for item, text in lines.items()))
    elif form == "reviews":
        table.assign(review='Good, "they" say,\n1,2,3,4,5\r\nno').to_csv(path, index=False)
    elif form == "european":
        days = (
            pd.to_datetime(table.time, unit="s").sort_values(key=lambda each: each.dt.day).dt.strftime("%d/%m/%Y %H:%M")
        )
        european = table.assign(time=days.to_numpy(), item=[*table.item[:-1], "Am\xe9lie"])
        european.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n")
    elif form == "json":
        table.to_json(path, orient="records", lines=True)
    else:
        text = table.to_csv(index=False).encode()
        path.write_bytes(gzip.compress(text) if form == "gzip" else text)
    return path


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("form", ["csv", "gzip", "parquet", "parts", "netflix", "reviews", "european", "json"])
def test_pieces_and_peers_change_nothing(table, form, size, in_pieces, tmp_path):
    path = saved(table, form, tmp_path / "ratings")
    whole = read_ratings(path)
    in_pieces()
    shares = on_ranks(size, lambda ranks: read_share(path, ReadOptions(), ranks))
    assert rows_of(*shares) == rows_of(whole) and len(whole) + whole.duplicates == ROWS
    assert {share.summary for share in shares} == {whole.summary}
    assert sum(share.elsewhere for share in shares) == (size - 1) * len(whole) and all(map(len, shares))


@pytest.mark.parametrize("rule", ["first", "mean", "sum"])
def test_duplicates_follow_the_files_order_on_any_ranks(table, rule, in_pieces, tmp_path):
    path = saved(table, "csv", tmp_path / "ratings.csv")
    in_pieces()
    shares = on_ranks(4, lambda ranks: read_share(path, ReadOptions(duplicates=rule, missing=2), ranks))
    expected = table[table.rating != 2].astype({"user": str}).groupby(["user", "item"]).rating.agg(rule)
    assert {row[:2]: row[2] for row in rows_of(*shares)} == pytest.approx(expected.to_dict())


@pytest.mark.parametrize("method", splits.METHODS)
def test_a_split_does_not_depend_on_the_peers_and_can_be_undone(table, method, in_pieces, tmp_path):
    path = saved(table, "csv", tmp_path / "ratings.csv")
    whole = read_ratings(path, feedback="implicit")
    part, held_out = splits.split(whole, method, 0.3, seed=4)
    in_pieces()

    def divide(ranks):
        share = read_share(path, ReadOptions(feedback="implicit"), ranks)
        divided = Division.of(without_times(share), splits.held_by(method, share, 0.3, 4), keep_events=False)
        assert [row[:3] for row in rows_of(divided.held_out)] == [row[:3] for row in rows_of(held_out)]
        found = divided.train.digest(), StrengthScale.of(divided.train).typical
        assert divided.whole().fingerprint() == share.fingerprint()
        return found

    assert set(on_ranks(3, divide)) == {(part.digest(), np.median(part.values))}


def test_splits_are_those_of_one_permutation_of_the_sorted_pairs(table, in_pieces):
    in_pieces()
    ratings = read_ratings(table)
    ranks = np.empty(len(ratings), int)
    ranks[np.lexsort((ratings.items, ratings.users))] = np.random.default_rng(7).permutation(len(ratings))
    count = round(0.2 * len(ratings))
    assert np.array_equal(splits.held_by("random", ratings, 0.2, 7).pairs, ranks < count)
    assert np.array_equal(splits.held_in_fold(ratings, 3, 1, 7), ranks % 3 == 1)
    latest = np.lexsort((ranks, -ratings.timestamps))[:count]
    once = replace(ratings, repeats=None)
    assert set(np.flatnonzero(splits.held_by("temporal", once, 0.2, 7).pairs)) == set(latest)


def test_the_digest_notices_any_change(table):
    table = table.drop_duplicates(["user", "item"])
    others = table.assign(rating=np.roll(table.rating, 1)), table[1:], table.assign(user=table.user + 1)
    assert read_ratings(table[::-1]).digest() == read_ratings(table).digest()
    assert len({read_ratings(each).digest() for each in (table, *others)}) == 4


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        (b"7,film 3,five,1500000000", {}, "line 1301: the rating 'five'"),
        (b"7,film 3", {}, "line 1301: expected 4 fields"),
        (b",film 3,4,1500000000", {"missing": 2}, "line 1301: the user id is missing"),
        (b"7,film 3,9,1500000000", {"scale": (0, 5)}, "line 1301: the rating 9 is outside"),
        (b'7,film 3,"1,234",1500000000', {}, "line 1301: the rating '1,234' could hold"),
        (b"7,film\0,4,1500000000", {}, "line 1301: a zero byte"),
        (b"7,caf\xe9,4,1500000000", {}, "partly UTF-8"),
        (b"0,caf\xc3\xa9,4,1500000000", {"duplicates": "error"}, "line 1301: user '0' already rated .* line 2"),
    ],
)
def test_a_bad_row_stops_every_peer_with_its_line(table, size, line, options, message, in_pieces, tmp_path):
    lines = table.assign(user=range(ROWS), item=["caf\xe9", *table.item[1:]]).to_csv(index=False).encode().splitlines()
    lines[1300] = line
    (path := tmp_path / "ratings.csv").write_bytes(b"\n".join(lines))
    in_pieces()

    def refused(ranks):
        with pytest.raises(InputError, match=message) as caught:
            read_share(path, ReadOptions(**options), ranks)
        return str(caught.value)

    assert len(set(on_ranks(size, refused))) == 1


def test_more_peers_than_users(tmp_path):
    (path := tmp_path / "ratings.csv").write_text("ann,tea,4\nann,milk,2\n")
    assert len(rows_of(*on_ranks(3, lambda ranks: read_share(path, ReadOptions(), ranks)))) == 2


def test_only_what_is_read_whole_has_a_limit_and_progress_is_told(table, in_pieces, monkeypatch, tmp_path, caplog):
    plain, packed = (saved(table, form, tmp_path / form) for form in ("csv", "gzip"))
    table.to_csv(tmp_path / "wide_characters", encoding="utf-16")
    in_pieces()
    monkeypatch.setattr("kmtorch.io.sources.MAX_BYTES", 20_000)
    monkeypatch.setattr("kmtorch.ratings.sharding.rows.PROGRESS_EVERY", -1)
    with caplog.at_level(logging.INFO, "kmtorch"):
        assert read_ratings(plain).n_items == 60
    assert caplog.messages[-1].endswith("1,500 rows so far.")
    for path in (packed, tmp_path / "wide_characters"):
        with pytest.raises(InputError, match="limit"):
            read_ratings(path)
