"""Held-out error of every model, and Tables V and VI and Figure 8 of the paper on dual optimisation."""

from argparse import Namespace

import numpy as np
import torch
from common import data_file, fold_100k, publish, run, split_1m, timed

import kmtorch
from kmtorch.kolmogorov.explaining.relations import influence
from kmtorch.kolmogorov.explaining.rules import judge_rules, mine_rules, pooled
from kmtorch.ratings.splitting.splits import split
from kmtorch.reports.figures import save_curves
from kmtorch.reports.tables import Table

# The paper's (lambda, mu) for each D.
PUBLISHED = {
    "ML-100K": {4: (10, 0), 8: (30, 0), 16: (40, 0), 24: (60, 0)},
    "ML-1M": {4: (0, 2), 8: (10, 1.5), 16: (20, 1.5), 24: (30, 2)},
}


def rmse(parts: tuple[kmtorch.Ratings, kmtorch.Ratings], options: Namespace, **settings: object) -> float:
    return kmtorch.evaluate(kmtorch.fit(parts[0], seed=options.seed, **settings), parts[1])["rmse"]


def models(options: Namespace) -> None:
    """Every preset, with one setting for all five data sets."""
    sets = {"ML-100K, five folds": [fold_100k(options, k) for k in range(1, 6)], "ML-1M": [split_1m(options)]}
    for name, file, reading in (
        ("ml-latest-small", "ml-latest-small/ratings.csv", {}),
        ("MovieTweetings", "movietweetings-100k/ratings.dat", {}),
        ("Jester", "jester/jester-first-3000.csv", {"wide": True, "missing": 99}),
    ):
        sets[name] = [split(kmtorch.read_ratings(data_file(options, file), **reading), "random", 0.2, options.seed)]
    rows = [
        [name, *(float(np.mean([rmse(parts, options, model=name) for parts in folds])) for folds in sets.values())]
        for name in ("default", "compact", "nnm", "mf", "svdpp", "biases")
    ]
    publish(options, "accuracy", Table("Held-out RMSE, in each set's own units", ("Model", *sets), rows))


def peers(options: Namespace) -> None:
    """Our baselines beside Surprise's."""
    import pandas
    import surprise

    rows = []
    for name, (train, test) in {"ML-100K u1": fold_100k(options), "ML-1M": split_1m(options)}.items():
        frame = pandas.DataFrame(dict(zip("uir", (*train.pairs(), train.values), strict=True)))
        trainset = surprise.Dataset.load_from_df(frame, surprise.Reader()).build_full_trainset()
        tuned = surprise.SVD(n_epochs=40, lr_all=0.01, reg_all=0.06 if name == "ML-1M" else 0.1, random_state=0)
        rivals = {"biases": surprise.BaselineOnly(verbose=False), "mf": tuned, "default": None}
        rivals |= {"svdpp": surprise.SVDpp(random_state=0)} if options.full or name != "ML-1M" else {}
        for ours, rival in rivals.items():
            model, seconds = timed(kmtorch.fit, train, seed=options.seed, model=ours, repeats=2)
            row = [name, ours, kmtorch.evaluate(model, test)["rmse"], seconds, None, None]
            if rival is not None:
                row[5] = timed(rival.fit, trainset)[1]
                predicted = np.array([rival.predict(*pair).est for pair in zip(*test.pairs(), strict=True)])
                row[4] = float(np.sqrt(np.mean((predicted - test.values) ** 2)))
            rows.append(row)
    header = "Set", "Model", "RMSE", "Seconds", "Surprise's RMSE", "Surprise's seconds"
    publish(options, "peers", Table("Beside Surprise", header, rows))


def table_5(options: Namespace) -> None:
    sets = {"ML-100K": fold_100k(options), "ML-1M": split_1m(options)}
    for name, parts in sets.items():
        dims, rows = list(PUBLISHED[name]), []
        for label in ("enhanced_gd", "lanczos_gd", "default", "nnm", "mf", "svdpp"):
            rows.append([label])
            for dim in dims:
                lam, mu = PUBLISHED[name][dim]
                paper = {"model": "paper", "solver": label, "lam": lam, "mu": mu, "epochs": 20 if options.full else 10}
                stars = rmse(parts, options, dim=dim, **(paper if label.endswith("gd") else {"model": label}))
                rows[-1].append(f"{stars:.4f} ({stars / (4 if label in ('mf', 'svdpp') else 5):.4f})")
        note = "In brackets, the paper's normalisation: over 4 for mf and svdpp, and over 5 for the rest."
        header = "Model", *(f"D={dim}" for dim in dims)
        publish(options, f"dual_table_5_{name}", Table(f"Table V: RMSE in stars, {name}", header, rows, note))


def error_against_dim(options: Namespace) -> None:
    panels = {}
    for name, parts in {"ML-100K u1": fold_100k(options), "ML-1M": split_1m(options)}.items():
        dims, tastes = [2, 4, 8, 16, 32, 64], [6, 12, 24, 48, 128]
        panels[name] = {
            "dim=D": (dims, [rmse(parts, options, dim=dim) for dim in dims]),
            "default, tastes=D/8": ([8 * t for t in tastes], [rmse(parts, options, tastes=t) for t in tastes]),
            **{model: ([2, 1024], [rmse(parts, options, model=model)] * 2) for model in ("biases", "mf")},
        }
    save_curves(options.out / "error_against_dim", panels, "Events D", "Held-out RMSE, stars", log="x")


def rules(options: Namespace) -> None:
    """Figure 8 and Table VI, and the graded rules on held-out ratings."""
    train, test = fold_100k(options)
    fitted = {
        name: kmtorch.fit(train, 8, 10, options.seed, model="paper", solver=name) for name in ("sdr", "enhanced_gd")
    }
    curves = {name: (range(train.n_items), influence(model).sort().values) for name, model in fitted.items()}
    save_curves(options.out / "dual_figure_8", {"ML-100K, D=8": curves}, "Items, sorted", "Influence score")

    # The paper's test: how often the raters of an item with influence 1 give other items 3 stars or more.
    likes, rows = train.values >= 3, []
    for item in torch.nonzero(influence(fitted["enhanced_gd"]) == 1)[:, 0].tolist():
        theirs = np.isin(train.users, train.users[train.items == item])
        share, base = (f"{part.mean():.1%}" for part in (likes[theirs], likes))
        rows.append([train.item_ids[item], int((train.items == item).sum()), int(theirs.sum()), share, base])
    header = "Item with influence 1", "Its raters", "Their ratings", "Accuracy", "Base rate"
    publish(options, "dual_table_6", Table("Table VI", header, rows))

    rows = []
    for name, (train, test) in {"ML-100K u1": fold_100k(options), "ML-1M": split_1m(options)}.items():
        for preset in ("default", "compact"):
            model = kmtorch.fit(train, seed=options.seed, model=preset)
            support, confidence, base = pooled(judge_rules(model, mine_rules(model, 100), test, known=train))
            rows.append([name, preset, support, confidence, base, confidence / base])
    header = "Set", "Model", "Support", "Confidence", "Base rate", "Lift"
    publish(options, "rules", Table("The top 100 rules on held-out ratings; a like is 4 stars or more", header, rows))


if __name__ == "__main__":
    run(__doc__, models, peers, table_5, error_against_dim, rules)
