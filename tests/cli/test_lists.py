import csv
import json
from pathlib import Path

import pandas as pd
import pytest

import kmtorch


def table(printed):
    return list(csv.DictReader(printed.out.splitlines()))


@pytest.fixture
def trained(command, picks):
    Path("log.csv").write_text("user,item\n" + "".join(f"{u},{i}\n" for u, i in zip(*picks[0].pairs(), strict=True)))
    return command("train", "log.csv", "--out", "run", "data.refit=false")


def test_a_log_gets_the_ranking_model_and_ranking_figures(command, trained):
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert "model=ranking" in trained.err and f"NDCG@10 {metrics['val_ndcg@10']:.4f}" in trained.err
    assert "val_rmse" not in metrics and "name: ranking" in Path("run/config.yaml").read_text()
    assert json.loads(command("evaluate", "run", "run/held_out.csv").out)["ndcg@10"] == metrics["val_ndcg@10"]
    command("train", "log.csv", "--out", "run", "data.refit=false", "--resume", "trainer.max_epochs=9")
    command("train", "log.csv", "--out", "more", "--start", "run", "trainer.max_epochs=1")
    assert kmtorch.load("run").info["epochs"] == 9 and kmtorch.load("more").for_lists


def test_a_model_of_ratings_prints_its_ndcg_and_points_to_the_ranking_model(command):
    printed = command("train", "--out", "run", "model.dim=3", "trainer.max_epochs=2").err
    assert "popularity gives" in printed and "model=ranking" in printed


def test_candidates_exclusions_and_updates_come_from_files(command, trained):
    Path("stock.txt").write_text("item1\nitem2\nitem3\n")
    Path("barred.csv").write_text("user,item\nuser1,item1\n")
    words = ("recommend", "run", "user1", "user2", "--include-rated", "--candidates", "stock.txt")
    listed = table(command(*words, "--exclude", "barred.csv"))
    assert sorted((row["user"][4:], row["item"][4:]) for row in listed) == list(zip("11222", "23123", strict=True))
    Path("news.csv").write_text("".join(f"user1,item{k}\n" for k in range(6, 80, 4)))
    before, after = (command(*words, "--ratings", "news.csv", *flag) for flag in ((), ("--update",)))
    assert "--update moves them" in before.err and (table(before)[0]["item"], table(after)[0]["item"]) == (
        "item1",
        "item2",
    )
    assert "needs --ratings" in command("recommend", "run", "--update", status=2).err


def test_similar_items_are_of_the_same_club(command, trained):
    assert {int(row["similar"][4:]) % 4 for row in table(command("similar", "run", "item1", "-n", "5"))} == {1}
    assert "no item 'zz'" in command("similar", "run", "zz", status=2).err


def test_explanations_are_short_unless_the_exact_sum_is_asked_for(command, trained):
    short, exact = (command("explain", "run", "--user", "user1", *flag).out for flag in ((), ("--exact",)))
    assert "The user chose item" in short and "exact sum" not in short and "exact sum" in exact
    command("explain", "run", "--html", "report.html")
    assert "also chooses" in Path("report.html").read_text()


def test_lists_stream_to_csv_and_parquet(command, trained):
    printed = command("recommend", "run", "-n", 2).out
    for name in ("all.csv", "all.parquet"):
        command("recommend", "run", "-n", 2, "--out", name)
    assert Path("all.csv").read_text() == printed == pd.read_parquet("all.parquet").to_csv(index=False)
    assert "--overwrite" in command("recommend", "run", "--out", "all.csv", status=2).err
    assert ".parquet" in command("recommend", "run", "--out", "all.xlsx", status=2).err
