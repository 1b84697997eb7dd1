"""Top-10 lists of the ranking model, beside popularity, iALS, EASE, ItemKNN and the default model of ratings."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
from common import data_file, fold_100k, publish, run, split_1m, timed
from next_items import dated_logs

import kmtorch
from kmtorch.ratings import split
from kmtorch.reports import Table

LOGS = {
    "Last.fm": "lastfm/user_artists.dat",
    "Steam purchases": "steam/game_purchase.dat",
    "Steam hours": "steam/game_play.dat",
}
# Each baseline gets the best of these on the test part, which favours it.
GRIDS = {
    "ials": [{"lam": lam, "confidence": confidence} for lam, confidence in ((10, 1), (30, 3), (60, 3), (100, 10))],
    "ease": [{"lam": lam} for lam in (30, 100, 300, 1000)],
    "itemknn": [{"neighbours": count, "shrinkage": shrinkage} for count in (20, 50, 200) for shrinkage in (0, 10, 50)],
}


def log_parts(options: Namespace, log: kmtorch.Ratings) -> tuple[kmtorch.Ratings, kmtorch.Ratings]:
    """Without the items, and then the users, that have fewer than five interactions. A random fifth is held out."""
    log = log.select(np.bincount(log.items)[log.items] >= 5)
    log = log.select(np.bincount(log.users)[log.users] >= 5)
    return split(log, "random", 0.2, options.seed)


def lists(options: Namespace) -> None:
    sets = {"ML-100K u1": fold_100k(options), "ML-1M": split_1m(options)}
    logs = {name: kmtorch.read_ratings(data_file(options, file), feedback="implicit") for name, file in LOGS.items()}
    logs["Online Retail"] = dated_logs(options)["Online Retail"]  # It had no part in choosing the model's constants.
    sets |= {name: log_parts(options, log) for name, log in logs.items()}
    rows = []
    for name, (train, test) in sets.items():
        ours = kmtorch.evaluate(kmtorch.fit(train, model="ranking", seed=options.seed), test)
        best = {}
        for model, grid in GRIDS.items():
            fitted = (kmtorch.fit(train, model=model, seed=options.seed, **settings) for settings in grid)
            best[model] = max((kmtorch.evaluate(each, test) for each in fitted), key=lambda scores: scores["ndcg@10"])
        stars = None
        if train.feedback == "explicit":
            stars = kmtorch.evaluate(kmtorch.fit(train, seed=options.seed), test, k=10)["ndcg@10"]
        ndcgs = (
            ours["ndcg@10"],
            best["ease"]["ndcg@10"],
            best["ials"]["ndcg@10"],
            best["itemknn"]["ndcg@10"],
            ours["popularity_ndcg@10"],
            stars,
        )
        rows.append([name, *ndcgs, ndcgs[0] / ndcgs[1], ours["coverage@10"], best["ease"]["coverage@10"]])
    header = (
        "Set",
        "ranking",
        "ease",
        "ials",
        "itemknn",
        "Popularity",
        "default",
        "ranking / ease",
        "Coverage",
        "ease's coverage",
    )
    publish(options, "lists", Table("NDCG@10 over all unseen items", header, rows))


def peer(options: Namespace) -> None:
    """On ML-1M's pairs without their stars, so that implicit's loss and that of our iALS are the same."""
    import scipy.sparse
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    train, test = split_1m(options)
    log = replace(train, values=np.ones(len(train)), scale=(1.0, 1.0), feedback="implicit")
    matrix = scipy.sparse.csr_matrix((log.values.astype(np.float32), (log.users, log.items)))
    rows = []
    for name in ("ranking", "ials"):
        model, seconds = timed(kmtorch.fit, log, model=name, seed=options.seed, repeats=3)
        rows.append([name, kmtorch.evaluate(model, test, liked=4)["ndcg@10"], seconds])
    for factors in (64, 128):
        with threadpool_limits(1, "blas"):
            rival = AlternatingLeastSquares(factors, regularization=30, alpha=4, iterations=15, random_state=0)
            _, seconds = timed(rival.fit, matrix, show_progress=False)
        theirs = replace(model, user_factors=model.user_factors.new_tensor(rival.user_factors))
        theirs = replace(theirs, item_factors=model.item_factors.new_tensor(rival.item_factors))
        rows.append([f"implicit, {factors} factors", kmtorch.evaluate(theirs, test, liked=4)["ndcg@10"], seconds])
    publish(options, "lists_peer", Table("ML-1M as a log", ("Model", "NDCG@10", "Seconds"), rows))


if __name__ == "__main__":
    run(__doc__, lists, peer)
