"""``kmtorch recommend``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import model_for, ratings_for, titles_for, with_features
from kmtorch.core.backend import torch_only
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.io.files import atomic, write_csv, write_parquet
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.ratings.catalogue.id_files import read_item_lists
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.run_folder import check_free

_FEW_USERS = 1000
_VISITOR = "visitor"
_COLUMNS = {"user": "string", "rank": "int32", "item": "string", "prediction": "double"}


def run(arguments: Namespace) -> None:
    few = (arguments.after or 0 < len(arguments.users) <= _FEW_USERS) and arguments.ratings is None
    with torch_only() if few else nullcontext():  # Loading the kernels would take longer than the work.
        _recommend(arguments)


def _recommend(arguments: Namespace) -> None:
    check_integer("-n", arguments.n, 1)
    check_integer("--min-support", arguments.min_support)
    check_number("--variety", arguments.variety, 0, 1)
    if arguments.update and arguments.ratings is None:
        raise InputError("--update needs --ratings FILE.")
    if arguments.after and arguments.users:
        raise InputError("give either users or --after, which lists for a visitor.")
    if arguments.out is not None:
        _check_out(arguments.out, arguments.overwrite)
    model = with_features(model_for(arguments), arguments)
    users = arguments.users or None
    titles = titles_for(model, arguments)
    if arguments.ratings is not None:
        ratings = ratings_for(model, arguments.ratings, arguments)
        model = _folded_in(model, ratings, arguments.update)
        users = users or ratings.user_ids
    candidates = _item_lists(arguments.candidates, arguments)
    if isinstance(candidates, dict):
        users = users or list(candidates)
    filters = arguments.n, candidates, _item_lists(arguments.exclude, arguments)
    options: dict[str, Any] = {"min_support": arguments.min_support, "exclude_rated": not arguments.include_rated}
    options["variety"] = arguments.variety
    if arguments.after:
        lists = iter([replace(model.recommend_after(arguments.after, *filters, **options), user=_VISITOR)])
    else:
        lists = model.iter_recommendations(users, *filters, **options)
    wanted = f"with {arguments.min_support} ratings or more" if candidates is None else "among the candidates"

    def rows() -> Iterator[list[Any]]:
        for best in lists:
            if not best.known:
                say(f"User {best.user!r} is unknown, and gets the list of an average user.")
            if not best.items:
                say(f"User {best.user!r} has no item left {wanted}.")
            for rank, (item, rating) in enumerate(zip(best.items, best.scores, strict=True), 1):
                row = [best.user, rank, item, float(f"{rating:.4g}")]
                yield row if titles is None else [*row, titles.get(item, "")]

    types = _COLUMNS if titles is None else _COLUMNS | {"title": "string"}
    if arguments.out is not None and arguments.out.suffix.lower() == ".parquet":
        write_parquet(arguments.out, types, rows())
    else:
        with nullcontext(sys.stdout) if arguments.out is None else atomic(arguments.out, "w") as file:
            write_csv(file, list(types), rows(), arguments.raw)
    if arguments.out is not None:
        say(f"Wrote {arguments.out}.")


def _check_out(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--out must end in .csv or .parquet, not {out}.")
    check_free(out, overwrite)


def _item_lists(path: Path | None, arguments: Namespace) -> list[str] | dict[str, list[str]] | None:
    return None if path is None else read_item_lists(path, encoding=arguments.encoding)


def _folded_in(model: Recommender, ratings: Ratings, update: bool) -> Recommender:
    grown = model.fold_in(ratings, update=update)
    new_users = len(grown.user_ids) - len(model.user_ids)
    say(f"Folded in {new_users:,} new users and {len(grown.item_ids) - len(model.item_ids):,} new items.")
    known = ratings.n_users - new_users
    if known:
        say(
            f"Updated {known:,} known users."
            if update
            else f"{known:,} known users stay as they are; --update moves them."
        )
    return grown
