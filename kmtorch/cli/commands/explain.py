"""``kmtorch explain``."""

from argparse import Namespace

from kmtorch.cli.main import say
from kmtorch.cli.model_inputs import items_for, model_for, ratings_for
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.io.files import write_text
from kmtorch.kolmogorov.explaining.explanations import explain
from kmtorch.kolmogorov.explaining.rules import Rule, judge_rules, mine_rules
from kmtorch.kolmogorov.explaining.themes import THEMES
from kmtorch.kolmogorov.explaining.views import as_kolmogorov
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.serving.rows import rows_of, seen_in_training
from kmtorch.ratings.table import Ratings
from kmtorch.reports.explanation import Narrator
from kmtorch.reports.tables import Table
from kmtorch.runtime.run_folder import HELD_OUT


def run(arguments: Namespace) -> None:
    check_integer("-n", arguments.n, 1)
    check_integer("--rules", arguments.rules, 1)
    if arguments.html is not None and arguments.html.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report {arguments.html} must end in .html.")
    model = as_kolmogorov(model_for(arguments))
    user, item = arguments.user, arguments.item
    catalogue = items_for(model, arguments)
    narrator = Narrator(model) if catalogue is None else Narrator(model, catalogue.titles(), catalogue.tags())
    known = None if arguments.ratings is None else ratings_for(model, arguments.ratings, arguments)
    tables, rules = [], []
    if user is not None:
        items = [item] if item is not None else model.recommend([user], 1, min_support=arguments.min_support)[0].items
        if not items:
            raise InputError(f"user {user!r} has no unrated item with {arguments.min_support} ratings. Name an --item.")
        why = explain(model, user, items[0], ratings=known)
        tables.append(narrator.because(why))
        if arguments.exact or arguments.html:
            tables.append(narrator.reasons(why))
        if known is None and not model.keeps_values:
            say("The model keeps no ratings, so the user's likes are its estimates. --ratings FILE gives real ones.")
    if user is None or arguments.html:
        rules = _rules(model, arguments, known)
        tables.append(narrator.rules(rules))
    if arguments.html or (user is None and item is None):
        tables[-1:-1] = _overview(narrator, arguments.n, everything=arguments.html is not None)
    if arguments.html:
        write_text(arguments.html, narrator.page(tables, rules, arguments.min_support))
        say(f"Wrote {arguments.html}.")
        return
    for table in tables:
        table.show()


def _overview(narrator: Narrator, items_each: int, everything: bool) -> list[Table]:
    """The tastes, or where they are too many to read, their themes."""
    if narrator.model.item_factors.shape[1] <= THEMES:
        return [narrator.tastes(items_each)]
    themes = narrator.themes(items_each)
    return [themes, narrator.tastes(items_each)] if everything else [themes]


def _rules(model: KolmogorovModel, arguments: Namespace, known: Ratings | None) -> list[Rule]:
    item = arguments.item if arguments.user is None else None
    rules = mine_rules(model, arguments.rules, item=item, min_support=arguments.min_support)
    if arguments.held_out is not None:
        held_out = ratings_for(model, arguments.held_out, arguments)
    elif (arguments.model / HELD_OUT).is_file():
        held_out = ratings_for(model, arguments.model / HELD_OUT)
    else:
        say("To test the rules, give --held-out FILE, or train with data.refit=false.")
        return rules
    if seen := int(seen_in_training(model, *rows_of(model, held_out)[:2]).sum()):
        say(
            f"The model was trained on {seen:,} of the held-out pairs. Unless they are repeats, the figures flatter it."
        )
    return judge_rules(model, rules, held_out, known=known, liked=arguments.liked)
