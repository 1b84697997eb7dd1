"""``kmtorch plot``."""

from argparse import Namespace
from typing import Any

from kmtorch.campaigns.redrawing import plot_campaign
from kmtorch.cli.arguments import method_options
from kmtorch.cli.main import say
from kmtorch.core.errors import InputError

_TEXTS = ("x_label", "font")


def run(arguments: Namespace) -> None:
    if arguments.subject is None:
        raise InputError("name the folder of a campaign.")
    folder = plot_campaign(arguments.subject, arguments.out, **_keys(arguments))
    say(f"Wrote the figures and results.tex to {folder}.")


def _keys(arguments: Namespace) -> dict[str, Any]:
    """The keys are those of ``simulate``, where they start with ``figure.``. Texts are taken as they are typed."""
    values = method_options(arguments)
    keys: dict[str, Any] = {}
    for typed, _, text in (word.partition("=") for word in arguments.overrides):
        name, _, entry = typed.removeprefix("figure.").partition(".")
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            text = text[1:-1]
        if entry:
            keys[name] = {**keys.get(name, {}), entry: text}
        elif name == "formats":
            keys[name] = text.strip("[]").replace(" ", "").split(",")
        elif name in ("path", "out"):
            raise InputError(f"{name} is not a key. Give the campaign as a plain word, and the folder with --out.")
        else:
            keys[name] = text if name in _TEXTS else values[typed]
    return keys
