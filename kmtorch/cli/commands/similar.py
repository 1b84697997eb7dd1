"""``kmtorch similar``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import model_for, titles_for
from kmtorch.core.checks import check_integer
from kmtorch.io.files import write_csv
from kmtorch.kolmogorov.recommender import Recommender


def run(arguments: Namespace) -> None:
    check_integer("-n", arguments.n, 1)
    check_integer("--min-support", arguments.min_support)
    model = model_for(arguments)
    if arguments.users:
        _write_users(model, arguments)
    else:
        _write_items(model, arguments)


def _write_users(model: Recommender, arguments: Namespace) -> None:
    rows = (
        (alike.user, rank, user, float(f"{similarity:.4g}"))
        for alike in model.similar_users(arguments.ids or None, arguments.n, min_support=arguments.min_support)
        for rank, (user, similarity) in enumerate(zip(alike.users, alike.similarities, strict=True), 1)
    )
    write_csv(sys.stdout, ("user", "rank", "similar", "similarity"), rows, arguments.raw)


def _write_items(model: Recommender, arguments: Namespace) -> None:
    titles = titles_for(model, arguments)
    lists = model.similar_items(arguments.ids or None, arguments.n, min_support=arguments.min_support)

    def rows() -> Iterator[list[Any]]:
        for alike in lists:
            for rank, (item, similarity) in enumerate(zip(alike.items, alike.similarities, strict=True), 1):
                row = [alike.item, rank, item, float(f"{similarity:.4g}")]
                yield row if titles is None else [*row, titles.get(item, "")]

    header = ["item", "rank", "similar", "similarity"]
    write_csv(sys.stdout, header if titles is None else [*header, "title"], rows(), arguments.raw)
    lonely = [alike.item for alike in lists if not alike.items]
    if lonely:
        say(f"{len(lonely):,} item(s) share no user with any that could be listed (first: {lonely[0]!r}).")
