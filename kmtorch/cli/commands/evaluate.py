"""``kmtorch evaluate``."""

import json
from argparse import Namespace

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import model_for, ratings_for
from kmtorch.kolmogorov.serving.evaluation import evaluate
from kmtorch.kolmogorov.serving.rows import rows_of, seen_in_training


def run(arguments: Namespace) -> None:
    model = model_for(arguments)
    ratings = ratings_for(model, arguments.ratings, arguments)
    say(f"Read {ratings.summary}")
    scores = evaluate(
        model,
        ratings,
        k=arguments.k,
        liked=arguments.liked,
        min_support=arguments.min_support,
        exclude_rated=not arguments.include_rated,
        variety=arguments.variety,
        cold_start=arguments.cold_start,
    )
    print(json.dumps(scores, indent=2))
    if seen := int(seen_in_training(model, *rows_of(model, ratings)[:2]).sum()):
        say(f"The model was trained on {seen:,} of these pairs. Unless they are repeats, they are not held-out.")
