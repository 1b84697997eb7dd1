"""What users do next: the sequential model beside the ranking model, the simple lists and SASRec."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd
from common import bars, data_file, publish, run, timed

import kmtorch
from kmtorch.ratings import split
from kmtorch.reports import Table

AMAZON = {"Beauty": "amazon-sequences/Beauty.txt", "Sports": "amazon-sequences/Sports_and_Outdoors.txt"}


def next_item(options: Namespace, file: str, model: str) -> tuple[float, float]:
    """NDCG@10 of each user's last item given all before it, after training without the last two; and the fit's time."""
    histories = {user: items for user, *items in map(str.split, data_file(options, file).read_text().splitlines())}
    log = kmtorch.read_ratings([(user, item) for user, items in histories.items() for item in items[:-2]])
    kmtorch.fit(log.select(log.users < 300), model=model, epochs=1)  # This loads the kernels.
    fitted, seconds = timed(kmtorch.fit, log, model=model, seed=options.seed)
    known = set(fitted.item_ids)
    fitted = fitted.fold_in([(user, items[-2]) for user, items in histories.items() if items[-2] in known], update=True)
    return kmtorch.evaluate(fitted, [(user, items[-1]) for user, items in histories.items()])["ndcg@10"], seconds


def sequences(options: Namespace) -> None:
    models = "sequential", "ranking", "popularity"
    rows = [[name, model, *next_item(options, file, model)] for name, file in AMAZON.items() for model in models]
    publish(options, "next_item", Table("The next item", ("Set", "Model", "NDCG@10", "Seconds"), rows))


def sasrec(options: Namespace) -> None:
    rows = [[model, *next_item(options, AMAZON["Beauty"], model)] for model in ("sequential", "sasrec")]
    publish(options, "sasrec", Table("The next item on Beauty", ("Model", "NDCG@10", "Seconds"), rows))


def dated_logs(options: Namespace) -> dict[str, kmtorch.Ratings]:
    """The ratings count as interactions. Of the shop, only purchases by known customers do."""
    files = {
        "MovieTweetings": "movietweetings-100k/ratings.dat",
        "ML-100K": "ml-100k/u.data",
        "ml-latest-small": "ml-latest-small/ratings.csv",
    }
    logs = {
        name: kmtorch.read_ratings(data_file(options, file), columns=[0, 1, None, 3]) for name, file in files.items()
    }
    rows = pd.read_csv(data_file(options, "online-retail/online_retail.csv.gz"), dtype={"StockCode": str})
    rows = rows.dropna(subset="CustomerID").query("Quantity > 0")[["CustomerID", "StockCode", "InvoiceDate"]]
    return logs | {"Online Retail": kmtorch.read_ratings(rows.drop_duplicates(), columns=[0, 1, None, 2])}


def future(options: Namespace) -> None:
    """On the last tenth of the events, for the users who have earlier ones."""
    rows = []
    models = "sequential", "ranking", "trending", "popularity", "favourites"
    for name, log in dated_logs(options).items():
        train, test = split(log, "temporal", 0.1)
        test = replace(test, repeats=None).select(np.isin(test.user_ids, train.user_ids)[test.users])
        fitted = [kmtorch.fit(train, model=model, seed=options.seed) for model in models]
        for only_new in (True, False) if log.duplicates else (True,):
            scores = [kmtorch.evaluate(each, test, exclude_rated=only_new) for each in fitted]
            interval = f"{scores[0]['ndcg@10_low']:.3f} to {scores[0]['ndcg@10_high']:.3f}"
            label = name if only_new else f"{name}, with repeats"
            rows.append([label, scores[0]["ranked_users"], interval, *(each["ndcg@10"] for each in scores)])
    publish(options, "future", Table("NDCG@10 on the last tenth", ("Set", "Users", "Interval", *models), rows))
    groups = {row[0]: dict(zip(models[:4], row[3:7], strict=True)) for row in rows if "repeats" not in row[0]}
    bars(options, "future", "NDCG@10 on new items", groups)


def visitors(options: Namespace) -> None:
    """Milliseconds for one list on ML-1M, and on a tenth of its users."""
    ratings, rows = kmtorch.read_ratings(data_file(options, "ml-1m/ratings.dat")), []
    history = ratings.item_ids[:200:10]
    for name in ("sequential", "ranking", "default"):
        small, large = (kmtorch.fit(part, model=name) for part in (ratings.select(ratings.users % 10 == 0), ratings))
        known = [item for item in history if item in small.item_ids]
        calls = (small.recommend_after, known), (large.recommend_after, known), (large.recommend, "1")
        rows.append([name, *(1000 * timed(*call, repeats=200)[1] for call in calls)])
    header = "Model", "A visitor, 100,000 ratings", "A visitor, a million", "A known user"
    publish(options, "visitors", Table("Milliseconds for one list", header, rows))


if __name__ == "__main__":
    run(__doc__, sequences, future, visitors, sasrec)
