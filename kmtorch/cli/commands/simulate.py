"""``kmtorch simulate``."""

import re
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from kmtorch.campaigns.style import FORMATS
from kmtorch.cli.config import Config, Configurator, as_yaml, trainer_keys
from kmtorch.cli.importing import importing, located
from kmtorch.cli.main import say
from kmtorch.cli.presets import presets
from kmtorch.cli.runs import launch
from kmtorch.core.errors import InputError, unknown
from kmtorch.io.files import write_text
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.run_folder import LEFTOVERS, check_folder, run_files, tensorboard_advice

if TYPE_CHECKING:
    from kmtorch.campaigns.plan import Plan
    from kmtorch.campaigns.scenario import Method, Scenario

_RUN = ("trials.safetensors", "results.csv", "config.yaml", "campaign.json", "events.out.tfevents.*")
_TABLES = ("differences.csv", "times.csv", "trials.csv", "results.tex")
_IMPAIRMENTS = ("gain_error", "phase_error")

CONFIGURATOR = Configurator(
    "simulate",
    ("experiment", "trainer"),
    {"trainer": trainer_keys, "scenario": None, "options": None, "figure.labels": None, "figure.y_labels": None},
)


def run(arguments: Namespace) -> None:
    words = _words(arguments.subject, arguments.overrides)
    if arguments.show_config:
        _, resolved = _planned(arguments, CONFIGURATOR.compose(words))
        print(as_yaml(resolved), end="")
        return
    launch(CONFIGURATOR, arguments, words, _simulate)


def _words(preset: str | None, overrides: list[str]) -> list[str]:
    """Hydra's overrides, with the one that chooses the ``preset`` first. ``training=0.7`` is short for its size."""
    overrides = [re.sub(r"^training=(?=[\d.,eE+-]+$)", "training.size=", word) for word in overrides]
    if preset is None:
        if not any(word.startswith(("experiment=", "scenario._target_=")) for word in overrides):
            raise InputError(f"name a scenario or a preset: {', '.join(presets('experiment'))}.")
        return list(overrides)
    if preset not in presets("experiment"):
        raise unknown("scenario or preset", preset, presets("experiment"))
    return [f"experiment={preset}", *overrides]


def _planned(arguments: Namespace, config: Config, folder: Path | None = None) -> tuple["Plan", Config]:
    """The plan, and the config with the scenario's defaults spelled out. A list of values is swept."""
    from kmtorch.campaigns.engine import as_resumed, build_scenario
    from kmtorch.campaigns.plan import Plan, combinations
    from kmtorch.campaigns.splits import Training

    given = dict(config["scenario"])
    if arguments.channels is not None:
        given["channel_file"] = str(arguments.channels)
    if given.get("channel_file") is not None:
        given |= _unimpaired(given, arguments, folder)
    fixed, sweep = _fixed_and_swept(given)
    kind = located(fixed.pop("_target_"))
    scenario = build_scenario(kind, fixed | combinations(sweep)[0])

    labels = _labels(config, scenario)
    if arguments.resume and not any(word.lstrip("+").startswith("methods=") for word in arguments.overrides):
        labels = as_resumed(labels, folder)
    _check_options_are_used(arguments.overrides, labels)
    methods: dict[str, Method] = {}
    for label in labels:
        methods |= _variants(label, config["options"].get(label, {}))

    wanted = config["training"]
    is_unset = isinstance(wanted, dict) and wanted["size"] is None and wanted["file"] is None
    training = None if is_unset else Training.of(wanted)
    plan = Plan(scenario, methods, sweep, seed=config["seed"], training=training, **config["campaign"])
    spelled_out = {"_target_": given["_target_"]} | plan.parameters | sweep
    return plan, config | {"scenario": spelled_out, "methods": labels, "figure": _figure(config, labels)}


def _figure(config: Config, labels: list[str]) -> dict[str, Any]:
    """The figure's keys, without the legend texts of a preset's methods that are left out of this run."""
    figure = config["figure"]
    if not isinstance(figure, dict) or not isinstance(figure.get("labels"), dict):
        return figure
    left_out = set(config["options"]) - set(labels)
    return figure | {"labels": {label: text for label, text in figure["labels"].items() if label not in left_out}}


def _unimpaired(scenario: Config, arguments: Namespace, folder: Path | None) -> Config:
    """A preset adds no element errors to the user's channels, except for a paper's figure or a resumed run."""
    chosen = [word for word in arguments.overrides if word.startswith("experiment=")]
    if any("_fig" in name for name in (arguments.subject or "", *chosen)):
        return {}
    typed = {word.lstrip("+").partition("=")[0].removeprefix("scenario.") for word in arguments.overrides}
    saved = folder / "config.yaml" if folder is not None and arguments.resume else None
    resumed = OmegaConf.load(saved) if saved is not None and saved.exists() else OmegaConf.create()
    unasked = [name for name in _IMPAIRMENTS if name not in typed and isinstance(scenario.get(name), int | float)]
    return {name: 0.0 for name in unasked if not OmegaConf.select(resumed, f"scenario.{name}")}


def _settings_line(plan: "Plan") -> str:
    """The scenario's settings that are in effect."""
    settings = {name: value for name, value in (plan.parameters | dict(plan.sweep)).items() if value is not None}
    if "channel_file" in settings:
        settings.pop("channel", None)
    words = " ".join(
        f"{name}={str(value).replace(' ', '') if name in plan.sweep else value}" for name, value in settings.items()
    )
    return f"{type(plan.scenario).__name__}: {words}"


def _fixed_and_swept(values: Config) -> tuple[Config, Config]:
    swept = {key: value for key, value in values.items() if isinstance(value, list)}
    fixed = {key: value for key, value in values.items() if key not in swept}
    return fixed, swept


def _labels(config: Config, scenario: "Scenario") -> list[str]:
    """The methods that are named, or else the scenario's own and all others that have options."""
    named = config["methods"]
    if not named:
        others = [label for label in config["options"] if label not in scenario.methods]
        named = [*scenario.methods, *others]
    elif not isinstance(named, list):
        named = [named]
    return [str(label) for label in named]


def _check_options_are_used(overrides: list[str], labels: list[str]) -> None:
    for word in overrides:
        key = word.lstrip("+").partition("=")[0]
        section, *inner = key.split(".")
        if section == "options" and inner and inner[0] not in labels:
            raise InputError(f"{word}: {inner[0]} is not among the methods {labels}. Add it with methods=[...].")


def _variants(label: str, options: Any) -> dict[str, "Method"]:
    """One method for each combination of the options that are lists, labelled as in ``km dim=4``."""
    from kmtorch.campaigns.one_trial import per_trial
    from kmtorch.campaigns.plan import combinations
    from kmtorch.campaigns.scenario import Method

    if not isinstance(options, dict):
        raise InputError(f"options.{label} is a section. Set one of its keys, as in options.{label}.NAME=VALUE.")
    fixed, swept = _fixed_and_swept(options)
    variants = {}
    for choice in combinations(swept):
        chosen = fixed | choice
        target = located(chosen.pop("_target_")) if "_target_" in chosen else chosen.pop("method", label)
        if chosen.pop("per_trial", False):
            target = per_trial(target)
        suffix = "".join(f" {key}={value}" for key, value in choice.items())
        variants[label + suffix] = Method(target, chosen)
    return variants


def _simulate(arguments: Namespace, config: Config, folder: Path) -> None:
    check_folder(folder, _RUN, arguments.resume, arguments.overwrite)
    with importing():
        from kmtorch.campaigns.engine import run_campaign
        from kmtorch.campaigns.output import summary

    plan, resolved = _planned(arguments, config, folder)

    def claim_folder() -> None:
        stale = list(LEFTOVERS)
        if not arguments.resume:
            figures = [f"{stem}.{suffix}" for stem in (*plan.scenario.metrics, "time") for suffix in FORMATS]
            stale += [*_RUN, *_TABLES, *figures]
        for path in run_files(folder, stale):
            path.unlink()
        write_text(folder / "config.yaml", as_yaml(resolved))
        say(_settings_line(plan))

    results = run_campaign(plan, config["trainer"], folder, arguments.resume, claim_folder, resolved["figure"])
    if not is_first_rank():
        return
    summary(results, plan.scenario.metrics, plan.scenario.zero_note).show()
    say(f"Wrote results.csv, other tables and figures to {folder}.")
    say(tensorboard_advice(folder))
    if all(row["trials"] == 0 for row in results.rows):
        raise InputError("every trial failed.")
