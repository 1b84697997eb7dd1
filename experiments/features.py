"""Cold start beside LightFM, cmfrec and a cosine over the features; and the lists of one genre's lovers."""

import json
from argparse import Namespace

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import bars, data_file, publish, run, split_1m, timed

import kmtorch
from kmtorch.kolmogorov.content.likeness import weighted
from kmtorch.ratings import Features, read_features, read_tags, split
from kmtorch.reports import Table

AMAZON = {"Beauty": "amazon-sequences/Beauty", "Sports": "amazon-sequences/Sports_and_Outdoors"}
GENRES = "Horror", "Western", "Musical", "Animation", "Film-Noir", "War"
USERS = 4000
# Each peer gets the best of these on the test part, which favours it.
LIGHTFM = [{"identity": identity, "item_alpha": alpha} for identity, alpha in ((0, 0), (0.3, 1e-5), (1, 1e-5))]
CMFREC = [{"lambda_": ridge, "w_item": weight} for ridge, weight in ((15, 3), (15, 30), (35, 10))]


def as_matrix(rows: object, width: int) -> scipy.sparse.csr_matrix:
    arrays = rows.values.numpy(), rows.columns.numpy(), rows.pointers.numpy()
    return scipy.sparse.csr_matrix(arrays, shape=(len(rows), width))


def ndcgs(score: object, train: kmtorch.Ratings, test: kmtorch.Ratings, features: Features) -> list[float]:
    """NDCG@10 among the warm items and among the cold ones. ``score`` gives all items' scores for some users' rows."""
    shape = train.n_users, len(features.ids)
    users, items = pd.Index(train.user_ids).get_indexer(test.user_ids)[test.users], pd.Index(features.ids)
    items = items.get_indexer(test.item_ids)[test.items]
    wanted = scipy.sparse.csr_matrix((np.ones((users >= 0).sum()), (users[users >= 0], items[users >= 0])), shape)
    seen = scipy.sparse.csr_matrix((np.ones(len(train)), (train.users, train.items)), shape)
    discounts, figures = 1 / np.log2(np.arange(10) + 2), []
    for part in (slice(train.n_items), slice(train.n_items, None)):
        rows = np.flatnonzero(wanted[:, part].getnnz(1))[:USERS]
        scores = np.where(seen[rows].toarray() > 0, -np.inf, score(rows))[:, part]
        relevant = wanted[rows][:, part].toarray()
        hits = np.take_along_axis(relevant, torch.from_numpy(scores).topk(10).indices.numpy(), 1)
        figures.append(
            float(np.mean(hits @ discounts / discounts.cumsum()[relevant.sum(1).clip(1, 10).astype(int) - 1]))
        )
    return figures


def lightfm(train: kmtorch.Ratings, table: scipy.sparse.csr_matrix, identity: float, item_alpha: float) -> object:
    """WARP with 64 factors and 20 epochs. Each warm item also has a feature of its own, of weight ``identity``."""
    from lightfm import LightFM

    own = identity * scipy.sparse.eye(table.shape[0], train.n_items)
    table = scipy.sparse.hstack([table, own], "csr", np.float32)
    pairs = scipy.sparse.coo_matrix((np.ones(len(train)), (train.users, train.items)))
    model = LightFM(64, loss="warp", item_alpha=item_alpha, random_state=0)
    model.fit(pairs, item_features=table[: train.n_items], epochs=20, num_threads=torch.get_num_threads())
    biases, factors = model.get_item_representations(table)
    return lambda rows: model.user_embeddings[rows] @ factors.T + biases


def lists(options: Namespace) -> None:
    """A fifth of the items are cold, and a fifth of the other pairs are held out."""
    rows = []
    for name, stem in AMAZON.items():
        train, test = split(kmtorch.read_ratings(data_file(options, f"{stem}.txt")), "cold_items", 0.2, options.seed)
        tags = json.loads(data_file(options, f"{stem}_item2attributes.json").read_text())
        kmtorch.fit(train, model="ranking", item_features=tags)  # This loads the kernels.
        features = read_features(tags).for_ids(train.item_ids + sorted(set(tags) - set(train.item_ids)))
        for kind, given in (("ranking", None), ("ranking", tags)):
            model, seconds = timed(kmtorch.fit, train, model=kind, item_features=given, repeats=5)
            columns, zeros = model.item_rows(features.ids), torch.zeros(len(model.item_ids))

            def score(
                users: np.ndarray, model: object = model, columns: object = columns, zeros: object = zeros
            ) -> np.ndarray:
                return torch.nn.functional.pad(model.scores(torch.from_numpy(users), zeros), (0, 1))[:, columns].numpy()

            rows.append([name, kind + ", no features" * (given is None), *ndcgs(score, train, test, features), seconds])
        table = as_matrix(weighted(features), len(features.names))
        profiles = scipy.sparse.csr_matrix((np.ones(len(train)), (train.users, train.items))) @ table[: train.n_items]
        cosines = ndcgs(lambda users, a=profiles, b=table: a[users].toarray() @ b.T, train, test, features)
        rows.append([name, "TF-IDF cosine", *cosines, None])
        fits = [timed(lightfm, train, table, **settings) for settings in LIGHTFM]
        best = np.max([ndcgs(score, train, test, features) for score, _ in fits], 0)
        rows.append([name, "LightFM", *best, min(seconds for _, seconds in fits)])
    publish(options, "cold_lists", Table("NDCG@10", ("Set", "Model", "Warm", "Cold", "Seconds"), rows))
    groups = {
        name: {row[1]: row[3] for row in rows if row[0] == name and "no features" not in row[1]} for name in AMAZON
    }
    bars(options, "cold_start", "NDCG@10 among cold items", groups)


def stars(options: Namespace) -> None:
    """A tenth of ML-1M's films are cold. All have their genres and their year."""
    from cmfrec import CMF

    train, test = split(kmtorch.read_ratings(data_file(options, "ml-1m/ratings.dat")), "cold_items", 0.1, options.seed)
    films = read_features(data_file(options, "ml-1m/movies.dat"), kinds={"title": "ignored"})
    rows = []
    for name, given in (("default, no features", None), ("default", films)):
        model, seconds = timed(kmtorch.fit, train, item_features=given, repeats=5)
        scores = kmtorch.evaluate(model, test, cold_start=True)
        rows.append([name, scores["warm_rmse"], scores["cold_item_rmse"], seconds])

    ids = train.item_ids + sorted(set(test.item_ids) - set(train.item_ids))
    table = films.for_ids(ids).rows.to_dense(len(films.names)).numpy()
    users, items = pd.Index(train.user_ids).get_indexer(test.user_ids), pd.Index(ids).get_indexer(test.item_ids)
    users, items = users[test.users], items[test.items]
    found = []
    for settings in CMFREC:
        peer = CMF(k=32, use_float=True, nthreads=torch.get_num_threads(), verbose=False, **settings)
        pairs = scipy.sparse.coo_matrix((train.values, (train.users, train.items)), (train.n_users, len(ids)))
        seconds = timed(peer.fit, pairs, I=table)[1]
        errors = (peer.predict(users, items).clip(1, 5) - test.values) ** 2
        found.append(
            [*(np.nanmean(errors[part]) ** 0.5 for part in (items < train.n_items, items >= train.n_items)), seconds]
        )
    rows.append(["cmfrec", *np.min(found, 0)])
    publish(options, "cold_stars", Table("RMSE on ML-1M", ("Model", "Warm", "Cold", "Seconds"), rows))


def genres(options: Namespace) -> None:
    """A visitor has the ten most rated films of a genre. The figure is the share of their ten that are of it."""
    (train, test), file = split_1m(options), data_file(options, "ml-1m/movies.dat")
    tags = read_tags(file)
    famous = [train.item_ids[row] for row in np.argsort(-np.bincount(train.items))]
    ranking = kmtorch.fit(train, model="ranking", seed=options.seed)
    models = {"ranking, no niches": ranking.with_side(None), "ranking": ranking}
    models |= {"ranking with features": ranking.with_features(file), "ease": kmtorch.fit(train, model="ease")}
    rows = []
    for name, model in models.items():
        lists = (model.recommend_after([item for item in famous if genre in tags[item]][:10]) for genre in GENRES)
        shares = [
            np.mean([genre in tags[item] for item in best.items]) for genre, best in zip(GENRES, lists, strict=True)
        ]
        rows.append([name, *shares, np.mean(shares), kmtorch.evaluate(model, test)["ndcg@10"]])
    publish(options, "genres", Table("The lists of a genre's lover", ("Model", *GENRES, "Mean", "NDCG@10"), rows))


if __name__ == "__main__":
    run(__doc__, lists, stars, genres)
