"""The model that a command is given, and the files that it reads beside it."""

from argparse import Namespace
from pathlib import Path

from kmtorch.cli.arguments import reader_options
from kmtorch.cli.importing import located
from kmtorch.cli.main import say
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.rows import read_for
from kmtorch.ratings.catalogue.titles import ItemTable, read_item_table
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.training.loading import load


def model_for(arguments: Namespace) -> Recommender:
    """The model in ``MODEL``. The code of a user's own is imported only if ``--model-class`` names it."""
    return load(arguments.model, None if arguments.model_class is None else located(arguments.model_class))


def with_features(model: Recommender, arguments: Namespace) -> Recommender:
    """With the tables in ``--item-features`` and ``--user-features``, if given."""
    if arguments.item_features is None and arguments.user_features is None:
        return model
    return model.with_features(arguments.item_features, arguments.user_features)


def ratings_for(model: Recommender, path: Path, arguments: Namespace | None = None) -> Ratings:
    """The file, with the reader's flags. Without ``arguments``, it is a run's own file of held-out pairs."""
    if arguments is not None:
        return read_for(model, path, **reader_options(arguments))
    return read_ratings(path, feedback="implicit" if model.scale.rating_range is None else None)


def items_for(model: Recommender, arguments: Namespace) -> ItemTable | None:
    """The table in ``--items``, if given."""
    if arguments.items is None:
        return None
    table = read_item_table(arguments.items, arguments.encoding)
    untitled = sum(item not in table.rows for item in model.item_ids)
    if untitled:
        say(f"{untitled:,} of the model's {len(model.item_ids):,} items have no title in {arguments.items}.")
    return table


def titles_for(model: Recommender, arguments: Namespace) -> dict[str, str] | None:
    """The titles in ``--items``, if given."""
    table = items_for(model, arguments)
    return None if table is None else table.titles()
