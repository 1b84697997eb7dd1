"""``kmtorch evaluate``."""

import json
from argparse import Namespace

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import ratings_for
from kmtorch.kolmogorov.evaluation import evaluate
from kmtorch.kolmogorov.factors import rows_of, seen_in_training
from kmtorch.kolmogorov.model import load


def run(arguments: Namespace) -> None:
    model = load(arguments.model)
    ratings = ratings_for(model, arguments.ratings, arguments)
    say(f"Read {ratings.summary}")
    scores = evaluate(model, ratings, k=arguments.k, liked=arguments.liked, min_support=arguments.min_support)
    print(json.dumps(scores, indent=2))
    if seen := int(seen_in_training(model, *rows_of(model, ratings)[:2]).sum()):
        say(f"The model was trained on {seen:,} of these pairs, so these are not held-out figures.")
