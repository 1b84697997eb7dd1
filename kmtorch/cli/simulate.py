"""``kmtorch simulate``."""

import pkgutil
import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kmtorch.cli.config import Config, Configurator, as_yaml, trainer_keys
from kmtorch.cli.main import say
from kmtorch.cli.presets import presets
from kmtorch.cli.run_folder import LEFTOVERS, check_folder, run_files
from kmtorch.cli.runs import launch
from kmtorch.core.errors import InputError, unknown
from kmtorch.io.files import write_text
from kmtorch.runtime.launch import is_first_rank

if TYPE_CHECKING:
    from kmtorch.campaigns.plan import Plan

_RUN = ("trials.safetensors", "results.csv", "config.yaml", "campaign.json", "events.out.tfevents.*")
_TABLES = ("differences.csv", "times.csv", "trials.csv")

CONFIGURATOR = Configurator(
    "simulate", ("experiment", "trainer"), {"trainer": trainer_keys, "scenario": None, "options": None}
)


def run(arguments: Namespace) -> None:
    name, words = arguments.subject, arguments.overrides
    if name is None and not any(word.startswith(("experiment=", "scenario._target_=")) for word in words):
        raise InputError(f"name a scenario or a preset: {', '.join(presets('experiment'))}.")
    if name is not None and name not in presets("experiment"):
        raise unknown("scenario or preset", name, presets("experiment"))
    words = [f"experiment={name}"] * (name is not None) + words
    if arguments.show_config:
        print(as_yaml(_planned(arguments, CONFIGURATOR.compose(words))[1]), end="")
        return
    launch(CONFIGURATOR, arguments, words, _simulate)


def _located(target: Any) -> Any:
    """What a ``_target_`` names. Modules in the current folder are found too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(str(target))
    except Exception as error:  # Importing runs the user's own code.
        raise InputError(f"cannot load the _target_ {target}: {type(error).__name__}: {error}") from error


def _planned(arguments: Namespace, config: Config) -> tuple["Plan", Config]:
    """The plan, and the config with the scenario's defaults spelled out. A list of values is swept."""
    from kmtorch.campaigns.engine import build_scenario
    from kmtorch.campaigns.plan import Plan, combinations
    from kmtorch.campaigns.scenario import Method

    def parted(values: Config) -> tuple[Config, Config]:
        lists = {key: value for key, value in values.items() if isinstance(value, list)}
        return {key: value for key, value in values.items() if key not in lists}, lists

    given = config["scenario"] | ({} if arguments.channels is None else {"channel_file": str(arguments.channels)})
    fixed, sweep = parted(given)
    scenario = build_scenario(_located(fixed.pop("_target_")), fixed | combinations(sweep)[0])
    labels = config["methods"] or [
        *scenario.methods,
        *(key for key in config["options"] if key not in scenario.methods),
    ]
    labels, methods = [str(label) for label in (labels if isinstance(labels, list) else [labels])], {}
    for word in arguments.overrides:
        key = word.lstrip("+").split("=")[0].split(".")
        if key[0] == "options" and key[1:] and key[1] not in labels:
            raise InputError(f"{word}: {key[1]} is not among the methods {labels}. Add it with methods=[...].")
    for label in labels:
        if not isinstance(options := config["options"].get(label, {}), dict):
            raise InputError(f"options.{label} is a section. Set one of its keys, as in options.{label}.NAME=VALUE.")
        fixed, varied = parted(options)
        for choice in combinations(varied):
            chosen = fixed | choice
            target = _located(chosen.pop("_target_")) if "_target_" in chosen else chosen.pop("method", label)
            methods[label + "".join(f" {key}={value}" for key, value in choice.items())] = Method(target, chosen)
    plan = Plan(scenario, methods, sweep, seed=config["seed"], **config["campaign"])
    return plan, config | {"scenario": {"_target_": given["_target_"]} | plan.parameters | sweep, "methods": labels}


def _simulate(arguments: Namespace, config: Config, folder: Path) -> None:
    check_folder(folder, _RUN, arguments.resume, arguments.overwrite)
    plan, resolved = _planned(arguments, config)

    from kmtorch.campaigns.engine import run_campaign
    from kmtorch.campaigns.output import summary

    def claim_folder() -> None:
        figures = [f"{stem}.{suffix}" for stem in (*plan.scenario.metrics, "time") for suffix in ("png", "pdf")]
        for path in run_files(folder, LEFTOVERS + (() if arguments.resume else (*_RUN, *_TABLES, *figures))):
            path.unlink()
        write_text(folder / "config.yaml", as_yaml(resolved))

    results = run_campaign(plan, config["trainer"], folder, arguments.resume, claim_folder)
    if not is_first_rank():
        return
    summary(results, plan.scenario.metrics).show()
    say(f"Wrote results.csv, other tables and figures to {folder}.")
    say(f"See the curves with: tensorboard --logdir {shlex.quote(str(folder))}")
    if all(row["trials"] == 0 for row in results.rows):
        raise InputError("every trial failed.")
