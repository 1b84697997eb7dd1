"""``kmtorch audience``."""

import sys
from argparse import Namespace

from kmtorch.cli.model_inputs import model_for
from kmtorch.core.checks import check_integer
from kmtorch.io.files import write_csv


def run(arguments: Namespace) -> None:
    check_integer("-n", arguments.n, 1)
    audiences = model_for(arguments).audience(
        arguments.ids or None, arguments.n, exclude_rated=not arguments.include_rated
    )
    rows = (
        (audience.item, rank, user, float(f"{score:.4g}"))
        for audience in audiences
        for rank, (user, score) in enumerate(zip(audience.users, audience.scores, strict=True), 1)
    )
    write_csv(sys.stdout, ("item", "rank", "user", "score"), rows, arguments.raw)
