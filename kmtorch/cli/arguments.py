"""The command line's grammar. Nothing heavy is imported here, so that ``--help`` answers at once."""

import argparse
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from kmtorch import __version__
from kmtorch.cli.presets import about, presets

_OVERRIDE = re.compile(r"[+~]{0,2}[A-Za-z_][\w./@]*=|~[A-Za-z_][\w.]*$")
_READER_FLAGS = ("columns", "header", "separator", "encoding", "member")
_RATING_FLAGS = (
    *("decimal", "duplicates", "wide", "missing", "id_column", "feedback", "day_first", "lists"),
    *("baskets", "events", "guests", "item_separator"),
)


def reader_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``read_ratings`` or ``read_pairs`` that were given as flags."""
    values = {name: getattr(arguments, name, None) for name in _READER_FLAGS + _RATING_FLAGS}
    return {name: value for name, value in values.items() if value is not None}


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The words of the form key=value, with numbers, lists, true, false and null read as such."""

    def value(text: str) -> Any:
        for parse in (int, float, lambda word: json.loads(word.lower())):
            with suppress(ValueError):
                return parse(text)
        return text

    return {key: value(text) for key, _, text in (word.partition("=") for word in arguments.overrides)}


def _add_arrays(parser: argparse.ArgumentParser, file: str, out: str, methods: str) -> None:
    parser.add_argument("words", nargs="*", metavar="FILE | key=value", help=f"{file}; then the method's options")
    parser.add_argument("--method", default="auto", metavar="NAME", help=methods)
    parser.add_argument("--out", type=Path, metavar="FILE", help=out)
    parser.add_argument("--overwrite", action="store_true", help="replace the output file")
    parser.add_argument("--batch-axis", choices=("first", "last"), help="where the shapes leave it open")
    parser.add_argument("--seed", type=int, default=0)


def _add_reader(parser: argparse.ArgumentParser, ratings: bool = True) -> None:
    def columns(text: str) -> list[str | int]:
        return [int(name) if name.isdecimal() else name.strip() for name in text.split(",")]

    def events(text: str) -> dict[str, float]:
        pairs = (entry.replace("=", ":").rpartition(":") for entry in text.strip("{}").split(","))
        return {kind.strip(): float(weight) for kind, _, weight in pairs}

    def ids(text: str) -> list[str]:
        entries = text.removeprefix("[").removesuffix("]").split(",")
        return [] if text == "[]" else [entry.strip(" '\"") for entry in entries]

    def marks(text: str) -> str | list[str]:
        """A list needs its brackets, since a mark may have a decimal comma."""
        return ids(text) if text.startswith("[") and text.endswith("]") else text

    switch = argparse.BooleanOptionalAction
    group = parser.add_argument_group("reading the file (detected unless given)")
    group.add_argument(
        "--columns", type=columns, metavar="USER,ITEM" + ",RATING" * ratings, help="names, or positions from 0"
    )
    group.add_argument("--header", action=switch, help="whether the first row holds names")
    group.add_argument("--separator", metavar="TEXT")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--member", metavar="NAME", help="the file within a zip archive, or a workbook's sheet")
    if ratings:
        group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
        group.add_argument("--duplicates", metavar="RULE", help="last, first, mean, sum or error")
        group.add_argument("--feedback", choices=("explicit", "implicit"), help="ratings, or a log with counts")
        group.add_argument("--wide", action="store_true", default=None, help="one row per user, one column per item")
        group.add_argument("--missing", type=marks, metavar="MARK", help="what means not rated, such as 0 or [-1,0]")
        group.add_argument("--day-first", action=switch, help="whether 01/02/2024 is in February")
        group.add_argument("--lists", action=switch, help="whether each line is a user and that user's items")
        group.add_argument("--id-column", action=switch, help="whether a wide file starts with user ids")
        group.add_argument("--baskets", action="store_true", default=None, help="each line lists one basket's items")
        group.add_argument("--events", type=events, metavar="KIND:WEIGHT,...", help="such as view:1,purchase:5")
        group.add_argument("--guests", type=ids, metavar="ID,...", help="the user ids under which guests are saved")
        group.add_argument("--item-separator", metavar="TEXT", help="what stands between several items in a cell")


def _add_features(parser: argparse.ArgumentParser) -> None:
    for side in ("item", "user"):
        about = f"a table with each {side}'s id, and then categories, lists, numbers or text"
        parser.add_argument(f"--{side}-features", type=Path, metavar="FILE", help=about)


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: a new one under runs/)")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on with the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over values such as key=4,8,16")
    parser.add_argument("--show-config", action="store_true", help="print all the keys and their values, and stop")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    top = argparse.ArgumentParser(prog="kmtorch", description="Kolmogorov models and batched optimisation on PyTorch.")
    top.add_argument("--version", action="version", version=f"kmtorch {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, model: bool = True, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        parser = commands.add_parser(name, help=summary, description=summary, epilog=epilog, formatter_class=layout)
        if model:
            parser.add_argument("model", type=Path, metavar="MODEL", help="a model file, or a run's folder")
            parser.add_argument("--model-class", metavar="NAME", help="for a model of your own: its class, to import")
        return parser

    listing = "\n".join(f"  {group}= {' '.join(presets(group))}" for group in ("data", "model", "solver", "trainer"))
    example = "example:\n  kmtorch train ratings.csv --out runs/first model.dim=16 trainer.max_epochs=20 seed=1"
    train = command(
        "train",
        "Train a model on ratings, or on a log of clicks, purchases or plays.",
        model=False,
        epilog=f"presets:\n{listing}\n\n{example}",
    )
    train.add_argument(
        "words",
        nargs="*",
        metavar="RATINGS | key=value",
        help="files, a folder, or ml-100k, ml-1m, ml-latest-small or ml-25m (default: synthetic); then settings",
    )
    _add_run(train)
    train.add_argument(
        "--validation", type=Path, metavar="FILE", help="validate on these ratings, and split nothing off"
    )
    train.add_argument("--start", type=Path, metavar="MODEL", help="go on from a saved model")
    _add_features(train)

    raw = "write ids such as =A1 as they are, without the apostrophe that stops a spreadsheet from running them"
    predict = command("predict", "Predict the rating of each pair in a file, as CSV.")
    predict.add_argument("pairs", type=Path, metavar="PAIRS", help="a file with a user and an item column")
    predict.add_argument("--raw", action="store_true", help=raw)
    _add_reader(predict, ratings=False)

    liked = "the lowest rating that counts as liking (default: three quarters up the scale)"
    variety = "from 0 to 1: list fewer bestsellers (default: 0)"
    evaluate = command("evaluate", "Score a model on held-out ratings, as JSON.")
    evaluate.add_argument("ratings", type=Path, metavar="RATINGS")
    evaluate.add_argument(
        "-k", type=int, help="score each user's top K, beside the most popular (default for lists: 10)"
    )
    evaluate.add_argument("--liked", type=float, metavar="RATING", help=liked)
    evaluate.add_argument("--min-support", type=int, default=1, metavar="N", help="rank only items with N ratings")
    evaluate.add_argument("--include-rated", action="store_true", help="let repeats be listed, and count as hits")
    evaluate.add_argument("--variety", type=float, default=0.0, metavar="V", help=variety)
    evaluate.add_argument("--cold-start", action="store_true", help="also score warm and cold items and users apart")
    _add_reader(evaluate)

    titles = "a file of item titles, such as movies.csv, movies.dat or u.item"
    recommend = command("recommend", "List the best unrated items for users, as CSV.")
    recommend.add_argument("users", nargs="*", metavar="USER", help="default: all users, or those of --ratings")
    recommend.add_argument(
        "--after", nargs="+", metavar="ITEM", help="list for a visitor with these items, oldest first"
    )
    recommend.add_argument("-n", type=int, default=10, help="items per user (default: 10)")
    recommend.add_argument("--min-support", type=int, default=1, metavar="N", help="only items with N ratings")
    recommend.add_argument("--include-rated", action="store_true", help="also list what the user has rated")
    recommend.add_argument("--variety", type=float, default=0.0, metavar="V", help=variety)
    recommend.add_argument("--items", type=Path, metavar="FILE", help=titles)
    recommend.add_argument("--ratings", type=Path, metavar="FILE", help="fold in the new users and items of this file")
    recommend.add_argument("--update", action="store_true", help="let --ratings change known users too")
    lists = "ids, one on each line; or user,item pairs"
    recommend.add_argument("--candidates", type=Path, metavar="FILE", help=f"list only these items: {lists}")
    recommend.add_argument("--exclude", type=Path, metavar="FILE", help=f"never list these items: {lists}")
    recommend.add_argument("--raw", action="store_true", help=raw)
    recommend.add_argument("--out", type=Path, metavar="FILE", help="write to this .csv or .parquet file")
    recommend.add_argument("--overwrite", action="store_true", help="replace that file")
    _add_features(recommend)
    _add_reader(recommend)

    similar = command("similar", "List the items most like some items, or the users most like some users, as CSV.")
    similar.add_argument("ids", nargs="*", metavar="ID", help="default: all")
    similar.add_argument("--users", action="store_true", help="the ids are those of users")
    similar.add_argument("-n", type=int, default=10, help="items for each (default: 10)")
    similar.add_argument("--min-support", type=int, default=1, metavar="N", help="only items with N ratings")
    similar.add_argument("--items", type=Path, metavar="FILE", help=titles)
    similar.add_argument("--encoding", metavar="NAME", help="that of the titles")
    similar.add_argument("--raw", action="store_true", help=raw)

    audience = command("audience", "List the users who are most likely to choose some items, as CSV.")
    audience.add_argument("ids", nargs="*", metavar="ITEM", help="default: all items")
    audience.add_argument("-n", type=int, default=10, help="users for each (default: 10)")
    audience.add_argument("--include-rated", action="store_true", help="also list the users who have the item")
    audience.add_argument("--raw", action="store_true", help=raw)

    update = command("update", "Bring a model up to date with new rows alone, as in a nightly job.")
    update.add_argument(
        "ratings", type=Path, nargs="?", metavar="ROWS", help="what has happened since the model was saved"
    )
    update.add_argument("--out", type=Path, metavar="FILE", help="default: replace the model")
    update.add_argument("--overwrite", action="store_true", help="replace that file")
    _add_features(update)
    _add_reader(update)

    explain = command("explain", "Show what a model's events stand for, its rules, or the reasons for a prediction.")
    explain.add_argument("--items", type=Path, metavar="FILE", help=titles)
    explain.add_argument("--user", metavar="ID", help="explain this user's prediction for --item, or their best item")
    explain.add_argument("--item", metavar="ID", help="without --user, list the rules that start from this item")
    explain.add_argument("--exact", action="store_true", help="with --user, also give the prediction as an exact sum")
    explain.add_argument("--html", type=Path, metavar="FILE", help="write one self-contained report instead")
    explain.add_argument("-n", type=int, default=6, help="typical items per event (default: 6)")
    explain.add_argument("--rules", type=int, default=20, metavar="N", help="how many rules (default: 20)")
    explain.add_argument("--min-support", type=int, default=20, metavar="N", help="only items with N ratings")
    explain.add_argument("--held-out", type=Path, metavar="FILE", help="ratings to test the rules on")
    explain.add_argument(
        "--ratings", type=Path, metavar="FILE", help="the training ratings, for sharper reasons and more cases of rules"
    )
    explain.add_argument("--liked", type=float, metavar="RATING", help=liked)
    _add_reader(explain)

    listing = "\n".join(f"  {name:<24}{about('experiment', name)}" for name in presets("experiment"))
    example = "example:\n  kmtorch simulate alignment scenario.snr_db=[-5,5] methods=[auto,km] options.km.dim=4"
    simulate = command("simulate", "Run a Monte-Carlo campaign.", model=False, epilog=f"names:\n{listing}\n\n{example}")
    simulate.add_argument("words", nargs="*", metavar="NAME | key=value", help="a scenario or a preset; then settings")
    _add_run(simulate)
    simulate.add_argument(
        "--channels", type=Path, metavar="FILE", help="channels in .npy, .npz or .mat, a Q-D trace, or sweeps in CSV"
    )

    keys = """keys:
  preset=ieee                    one column of a paper
  width=3.5 height=2.2           in inches; the height is that of one row of panels
  font=serif font_size=8 legend=top dpi=600 formats=pdf,svg confidence=0.99
  labels.METHOD=TEXT x_label=TEXT y_labels.METRIC=TEXT"""
    plot = command("plot", "Draw a campaign's figures and LaTeX tables again.", model=False, epilog=keys)
    plot.add_argument("words", nargs="*", metavar="DIR | key=value", help="the campaign's folder; then changes")
    plot.add_argument("--out", type=Path, metavar="DIR", help="default: the campaign's folder")

    solve = command("solve", "Minimise x'Sx - 2v'x over binary x, as CSV.", model=False)
    _add_arrays(
        solve,
        "a Biq Mac sparse file, or S and v in .npz or .mat",
        "write .npz or .mat instead",
        ", ".join(name for name in presets("solver") if name != "paper"),
    )
    solve.add_argument("--bound", action="store_true", help="also give a bound, and say if x is proved optimal")
    solve.add_argument("--maximise", action="store_true")

    variables = """what the file holds decides the task:
  samples, and mask or NaN       complete the channel; optional: noise_var
  samples and beams              estimate from complex pilots: precoders and combiners, or F and W for
                                 Y = W^H H F, or X for Y = H X; optional: noise_var, every_pair
  magnitudes, dbm or rssi        recover the channel, with NaN for a lost packet; needs precoders or precoder_codes,
                                 and combiners or combiner_codes unless the receiver has one antenna; with rssi,
                                 also rssi_slope and rssi_offset
  channels (users x antennas)    design a multicast beam; optional: noise_var, power, error_bound, protected,
                                 interference_limit, protected_error_bound

Arrays are lines, unless there is rx_shape, rx_positions or rx_responses, and likewise for tx.
A number such as noise_var can also be given as noise_var=0.01, and prior=FOLDER adds what kmtorch learn has found."""
    estimate = command("estimate", "Estimate channels from your measurements, or design beams.", False, variables)
    _add_arrays(estimate, ".npz or .mat", "default: FILE_estimate, in the same format", "a method of that task")

    settings = """FILE holds channels, as for simulate --channels, or pilots, as for estimate. Settings:
  n_rx, n_tx                     the arrays of a file of channels; required there
  subcarriers, bandwidth         for a wideband prior (default: one subcarrier)
  channel_axes, channel_variable, carrier, element_order
                                 how to read that file
  components                     their number, if it is not to be chosen
  trainer.NAME                   a keyword of Lightning's Trainer, such as trainer.devices=2"""
    learn = command("learn", "Learn a site's channels, as a prior for the estimators.", False, settings)
    learn.add_argument("words", nargs="*", metavar="FILE | key=value", help="the site's channels; then settings")
    learn.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: FILE_prior)")
    again = learn.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on with the run in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    learn.add_argument("--batch-axis", choices=("first", "last"), help="for pilots, where the shapes leave it open")
    learn.add_argument("--seed", type=int, default=0)

    methods = command("methods", "List the solvers and the wireless methods, with their options.", model=False)
    methods.add_argument("family", nargs="?", metavar="FAMILY", help="such as bqp or completion (default: all)")

    doctor = command("doctor", "Show versions, devices, kernels and caches, and check the GPU's kernels.", model=False)
    doctor.add_argument("--benchmark", action="store_true", help="also time training and each scenario on each backend")

    compile_ = command("compile", "Compile all CPU kernels now, as for a container image.", model=False)
    compile_.add_argument("--precision", choices=("32", "64", "both"), default="32", help="default: 32")
    return top, dict(commands.choices)


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Flags and plain words may come in any order."""
    top, commands = _parsers()
    if not words or words[0] not in commands:
        top.parse_args(words or ["--help"])
    parser = commands[words[0]]
    arguments = parser.parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
    if "words" in arguments:
        # A path may hold an equals sign, so a word that names a file is never a setting.
        arguments.overrides = [word for word in arguments.words if _OVERRIDE.match(word) and not _is_file(word)]
        plain = [word for word in arguments.words if word not in arguments.overrides]
        several_files = words[0] == "train" and all(map(_is_file, plain))  # A shell has expanded a glob.
        if len(plain) > 1 and not several_files:
            parser.error(f"expected one name and then settings of the form key=value, but got {plain}")
        arguments.subjects = plain
        arguments.subject = plain[0] if plain else None
    return arguments


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:
        return False
