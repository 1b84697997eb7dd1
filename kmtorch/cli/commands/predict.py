"""``kmtorch predict``."""

import sys
from argparse import Namespace

from kmtorch.cli.arguments import reader_options
from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import model_for
from kmtorch.io.files import write_csv
from kmtorch.kolmogorov.serving.unknown_ids import warn_of_unknown_ids
from kmtorch.ratings.reading import read_pairs


def run(arguments: Namespace) -> None:
    model = model_for(arguments)
    users, items = read_pairs(arguments.pairs, **reader_options(arguments))
    warn_of_unknown_ids(model.user_index, model.item_index, users, items)
    user_rows, item_rows = model.user_rows(users), model.item_rows(items)
    predictions = (float(f"{value:.6g}") for value in model.predict_rows(user_rows, item_rows).tolist())
    write_csv(sys.stdout, ("user", "item", "prediction"), zip(users, items, predictions, strict=True), arguments.raw)
    for side, ids, unknown in (
        ("user", users, user_rows == len(model.user_ids)),
        ("item", items, item_rows == len(model.item_ids)),
    ):
        if unknown.any():
            first = ids[int(unknown.nonzero()[0])]
            say(
                f"{int(unknown.sum()):,} of {len(ids):,} pairs have an unknown {side} (first: {first!r}), "
                "taken to be an average one."
            )
