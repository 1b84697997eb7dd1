"""Composing a config with Hydra, for one run or a sweep, with errors that name the valid keys."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kmtorch.cli.presets import CONF, presets
from kmtorch.core.errors import InputError, unknown

Config = dict[str, Any]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error).split("Config search path")[0].split("\nSee https")[0].strip()
        override = getattr(error, "override", None)
        hint = f" in {override!r}. Put text in quotes, as in \"key='a,b'\"" if override else ""
        raise InputError(f"bad setting{hint}: {text or error.__cause__}") from error


def trainer_keys() -> list[str]:
    """The keywords of Lightning's trainer that a config can hold."""
    from kmtorch.runtime import trainer

    return [key for key in trainer.trainer_keys() if key not in ("callbacks", "plugins", "logger")]


def model_keys() -> list[str]:
    """The settings of all model presets, and the key that names a user's own learner."""
    sections = (OmegaConf.load(CONF / "model" / f"{name}.yaml") for name in presets("model"))
    keys = {str(key) for section in sections for key in section}
    return sorted(keys - {"defaults", "model"} | {"_target_"})


def as_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(config)


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True))


@dataclass(frozen=True)
class Configurator:
    """The config ``name``, with its ``groups`` of presets.

    ``open_sections`` take keys that no file lists. Each names a function that gives the valid ones, or None if they
    are checked later.
    """

    name: str
    groups: tuple[str, ...]
    open_sections: Mapping[str, Callable[[], list[str]] | None] = field(default_factory=dict)

    def compose(self, words: list[str]) -> Config:
        """The config of a single run."""
        with _explained():
            for override in self._parsed(words):
                if override.is_sweep_override():
                    raise InputError(
                        f"{override.input_line} has several values. Add -m to sweep, or write a list as [a,b]."
                    )
            return _plain(self._hydra(self._checked(words)))

    def sweep(self, words: list[str], folder: Path, task: Callable[[Config, Path, list[str]], Any]) -> None:
        """Run ``task(config, folder, overrides)`` for each job of a Hydra sweep. Launchers work as usual."""

        def job(config: DictConfig) -> Any:
            return task(
                _plain(config), Path(HydraConfig.get().runtime.output_dir), list(HydraConfig.get().overrides.task)
            )

        settings = ["hydra.sweep.dir=${oc.env:KMTORCH_SWEEP}", "hydra.job.chdir=false", "hydra/job_logging=none"]
        environment = {"KMTORCH_SWEEP": str(folder.resolve()), "HYDRA_FULL_ERROR": "1"}
        with _explained():
            command = ["kmtorch", "--multirun", *settings, *self._checked(words)]
            with mock.patch.object(sys, "argv", command), mock.patch.dict(os.environ, environment):
                hydra.main(str(CONF), self.name, version_base="1.3")(job)()

    def _parsed(self, words: list[str]) -> list[Override]:
        for word in words:
            if found := re.match(r"\+*options\.(\d\w*)\.(.*)", word):
                advice = f"methods=[mine] options.mine.method={found[1]} options.mine.{found[2]}"
                raise InputError(f"{word}: in a key, a label cannot start with a digit. Give it another: {advice}")
        return OverridesParser.create().parse_overrides(words)

    def _hydra(self, words: list[str]) -> DictConfig:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose(self.name, words)

    def _checked(self, words: list[str]) -> list[str]:
        """The overrides, with the marks that Hydra needs on keys of open sections."""
        if not words:
            return []
        overrides, choices = self._parsed(words), []
        for override in (o for o in overrides if o.key_or_group in self.groups and not o.is_delete()):
            group = override.key_or_group
            names = _values(override) or presets(group)
            for name in names:
                if name not in presets(group):
                    raise unknown(f"{group} preset", name, presets(group))
            choices.append(f"{group}={names[0]}")
        config = cast(Config, OmegaConf.to_container(self._hydra(choices)))
        return [self._checked_key(override, config) for override in overrides]

    def _checked_key(self, override: Override, config: Config) -> str:
        key, word = override.key_or_group, override.input_line or ""
        if override.is_hydra_override():
            return word
        if override.is_delete():
            raise InputError(f"{word}: keys cannot be removed. Set the key to null or to another value.")
        if key in self.groups:
            return word.lstrip("+")
        node: Any = config
        parts = key.split(".")
        for depth, part in enumerate(parts):
            section = ".".join(parts[:depth])
            if section in self.open_sections:
                valid = self.open_sections[section]
                listed = isinstance(node, dict) and part in node  # Asking ``valid`` may import Lightning.
                if valid is not None and not listed and part not in valid():
                    raise unknown("key", key, [f"{section}.{name}" for name in valid()])
                if valid is not None and listed and depth + 1 < len(parts) and not isinstance(node[part], dict):
                    raise InputError(f"unknown key {key!r}: {section}.{part} is a single value.")
                return "++" + word.lstrip("+")
            if not isinstance(node, dict):
                raise InputError(f"unknown key {key!r}: {section} is a single value.")
            if part not in node:
                siblings = [f"{section}.{name}".lstrip(".") for name in node]
                elsewhere = [name for name in _keys(config) if name.endswith(f".{part}") and name not in siblings]
                raise unknown("key", key, elsewhere + siblings)
            node = node[part]
        if isinstance(node, dict) and not all(value.startswith("{") for value in _values(override)):
            raise InputError(f"{key} is a section. Set one of its keys: {', '.join(_keys(node, key + '.'))}.")
        return word.lstrip("+")


def _values(override: Override) -> list[str]:
    """The values that an override spells out. A glob or an interval spells out none."""
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    return list(override.sweep_string_iterator()) if override.is_choice_sweep() else []


def _keys(config: Config, prefix: str = "") -> Iterator[str]:
    for name, value in config.items():
        yield from _keys(value, f"{prefix}{name}.") if isinstance(value, dict) and value else [prefix + name]
