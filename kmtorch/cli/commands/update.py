"""``kmtorch update``."""

from argparse import Namespace

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import model_for, ratings_for, with_features
from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.storage import file_of
from kmtorch.runtime.run_folder import check_free


def run(arguments: Namespace) -> None:
    if arguments.out is not None:
        check_free(arguments.out, arguments.overwrite)
    if arguments.ratings is None and arguments.item_features is None and arguments.user_features is None:
        raise InputError("give a file of new rows, or of features.")
    updated = model = model_for(arguments)
    if arguments.ratings is not None:
        ratings = ratings_for(model, arguments.ratings, arguments)
        say(f"Read {ratings.summary}")
        updated = model.update(ratings)
    updated = with_features(updated, arguments)
    out = arguments.out or file_of(arguments.model)
    updated.save(out)
    users, items = len(updated.user_ids) - len(model.user_ids), len(updated.item_ids) - len(model.item_ids)
    say(f"Saved {out} ({updated.summary}), with {users:,} new users and {items:,} new items.")
