"""``kmtorch recommend``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from kmtorch.cli.arguments import reader_options
from kmtorch.cli.main import say
from kmtorch.core.checks import check_integer
from kmtorch.io.files import write_csv
from kmtorch.kolmogorov.model import load
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.titles import read_titles


def run(arguments: Namespace) -> None:
    check_integer("-n", arguments.n, 1)
    check_integer("--min-support", arguments.min_support)
    model, users = load(arguments.model), arguments.users or None
    titles = None if arguments.items is None else read_titles(arguments.items, encoding=arguments.encoding)
    if titles is not None and (untitled := sum(item not in titles for item in model.item_ids)):
        say(f"{untitled:,} of the model's {len(model.item_ids):,} items have no title in {arguments.items}.")
    if arguments.ratings is not None:
        ratings = read_ratings(arguments.ratings, **reader_options(arguments))
        old, model, users = model, model.fold_in(ratings), users or ratings.user_ids
        say(
            f"Folded in {len(model.user_ids) - len(old.user_ids):,} new users "
            f"and {len(model.item_ids) - len(old.item_ids):,} new items."
        )
    lists = model.iter_recommendations(
        users, arguments.n, min_support=arguments.min_support, exclude_rated=not arguments.include_rated
    )

    def rows() -> Iterator[list[Any]]:
        for best in lists:
            if not best.known:
                say(f"User {best.user!r} is unknown, and gets the list of an average user.")
            if not best.items:
                say(f"User {best.user!r} has no item left with {arguments.min_support} ratings or more.")
            for rank, (item, rating) in enumerate(zip(best.items, best.ratings, strict=True), 1):
                yield [
                    best.user,
                    rank,
                    item,
                    float(f"{rating:.4g}"),
                    *([] if titles is None else [titles.get(item, "")]),
                ]

    write_csv(
        sys.stdout, ["user", "rank", "item", "prediction"] + ["title"] * (titles is not None), rows(), arguments.raw
    )
