"""The model that a command is given, and the files that it reads beside it."""

from argparse import Namespace
from pathlib import Path

from kmtorch.cli.arguments import reader_options
from kmtorch.cli.importing import located
from kmtorch.cli.main import say
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.ratings.catalogue.titles import ItemTable, read_item_table
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.training.loading import load


def model_for(arguments: Namespace) -> Recommender:
    """The model in ``MODEL``. The code of a user's own is imported only if ``--model-class`` names it."""
    return load(arguments.model, None if arguments.model_class is None else located(arguments.model_class))


def ratings_for(model: Recommender, path: Path, arguments: Namespace | None = None) -> Ratings:
    """The file, with the reader's flags if given. To a model that learned from a log, it is a log too."""
    options = {} if arguments is None else reader_options(arguments)
    if model.scale.rating_range is None:
        options.setdefault("feedback", "implicit")
    return read_ratings(path, **options)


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
