"""A shop's year: a month of nightly updates beside retraining, the cost of variety, and the audiences of items."""

import warnings
from argparse import Namespace
from itertools import pairwise
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import data_file, publish, run, split_1m, timed

import kmtorch
from kmtorch.ratings import split
from kmtorch.reports import Table

FILE = "online-retail/online_retail.csv.gz"
MONTH = "2011-11"  # The constants of the update were tried on October.


def ndcgs(model: kmtorch.Recommender, rows: pd.DataFrame, known: pd.Series) -> np.ndarray:
    """The sums of the known customers' NDCG@10 on new items and with repeats, and the numbers of customers."""
    bought = kmtorch.read_ratings(rows[rows.CustomerID.isin(known) & (rows.Quantity > 0)])
    scores = [kmtorch.evaluate(model, bought, exclude_rated=only_new) for only_new in (True, False)]
    return np.array([[each["ndcg@10"] * each["ranked_users"], each["ranked_users"]] for each in scores])


def nightly(options: Namespace, month: str = MONTH, models: tuple[str, ...] = ("sequential", "ranking")) -> None:
    """Each night's model is scored on the next day. Both jobs start from a DataFrame, and end with a saved model."""
    orders = pd.read_csv(data_file(options, FILE), dtype={"StockCode": str}, parse_dates=["InvoiceDate"])
    orders = orders.dropna(subset="CustomerID")
    dates = orders.InvoiceDate.dt.strftime("%Y-%m-%d")
    days = sorted(day for day in dates.unique() if day.startswith(month))
    rows = []
    for name in models:
        with TemporaryDirectory() as folder:
            file = f"{folder}/model.safetensors"

            def retrain(history: pd.DataFrame, name: str = name, file: str = file) -> kmtorch.Recommender:
                model = kmtorch.fit(history, model=name, seed=options.seed)
                model.save(f"{file}.retrained")
                return model

            def update(today: pd.DataFrame, file: str = file) -> kmtorch.Recommender:
                model = kmtorch.load(file).update(today)
                model.save(file)
                return model

            stale = folded = retrain(orders[dates < days[0]])
            stale.save(file)
            stale.update(orders[dates == days[0]])  # This loads the kernels.
            totals, seconds = 0, np.zeros(2)
            for today, tomorrow in pairwise(days):
                history = orders[dates <= today]
                retrained, retraining = timed(retrain, history)
                updated, updating = timed(update, orders[dates == today])
                folded = folded.fold_in(orders[dates == today], update=True)
                seconds += retraining, updating
                each = retrained, updated, folded, stale
                totals += np.array([ndcgs(model, orders[dates == tomorrow], history.CustomerID) for model in each])
        means = totals[..., 0] / totals[..., 1]
        times = [*(seconds / (len(days) - 1)), None, None]
        for job, figures, time in zip(("fit", "update", "fold_in", "none"), means, times, strict=True):
            rows.append([name, job, *figures, *(figures / means[0]), time])
    header = "Model", "Each night", "New items", "With repeats", "Of retraining", "Of retraining", "Seconds"
    publish(options, "nightly", Table(f"NDCG@10 on the next day, over {month}", header, rows))


def variety(options: Namespace) -> None:
    sets = {
        "Online Retail": (*split(kmtorch.read_ratings(data_file(options, FILE)), "temporal"), "sequential"),
        "ML-1M": (*split_1m(options), "ranking"),
    }
    rows = []
    for name, (train, test, kind) in sets.items():
        model = kmtorch.fit(train, model=kind, seed=options.seed)
        for value in (0, 0.25, 0.5, 0.75, 1):
            scores = kmtorch.evaluate(model, test, variety=value)
            listed = [item for best in model.recommend(variety=value) for item in best.items]
            users = float(model.item_support[model.item_rows(listed)].double().mean())
            rows.append([name, value, scores["ndcg@10"], scores["coverage@10"], users])
    publish(options, "variety", Table("Variety", ("Set", "variety", "NDCG@10", "Coverage", "Users of an item"), rows))


def audiences(options: Namespace, validate: bool = False) -> None:
    """The share of an item's 50 likeliest new buyers who buy it in the last tenth, beside the 50 busiest customers."""
    train, test = split(kmtorch.read_ratings(data_file(options, FILE)), "temporal")
    if validate:
        train, test = split(train, "temporal")
    earlier, later = (set(zip(*part.pairs(), strict=True)) for part in (train, test))
    items = sorted(set(train.item_ids) & set(test.item_ids))[::5]
    busiest = [train.user_ids[user] for user in np.argsort(-np.bincount(train.users))[:500]]
    lists = {"the busiest": [[user for user in busiest if (user, item) not in earlier][:50] for item in items]}
    for name in ("sequential", "ranking"):
        lists[name] = [each.users for each in kmtorch.fit(train, model=name).audience(items, 50)]
    rows = [
        [name, np.mean([(user, item) in later for item, users in zip(items, each, strict=True) for user in users])]
        for name, each in lists.items()
    ]
    publish(options, "audiences", Table("Precision@50 of an item's audience", ("Users", "Precision"), rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The file's guests and returns are reported at every read.
    run(__doc__, nightly, variety, audiences)
