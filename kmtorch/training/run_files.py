"""The files in the folder of a training run."""

import json
import os
from collections.abc import Mapping, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from kmtorch import __version__
from kmtorch.core.errors import InputError
from kmtorch.io.files import write_text
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.storage import FILE_NAME
from kmtorch.ratings.sharding.parts import names_files
from kmtorch.ratings.table import Ratings
from kmtorch.runtime.run_folder import HELD_OUT, LEFTOVERS, check_folder, run_files

METRICS_VERSION = 1

_PROGRESS = ("events.out.tfevents.*", "checkpoints/last.ckpt", "checkpoints/refit.ckpt")
_RUN = (FILE_NAME, "metrics.json", "config.yaml", HELD_OUT, *_PROGRESS)


@dataclass(frozen=True)
class RunFiles:
    """The ``folder`` of a run, which may ``resume`` an earlier one. ``inputs`` are its sources, by their roles."""

    folder: Path
    resume: bool
    inputs: dict[str, Any]

    def check(self, overwrite: bool) -> None:
        check_folder(self.folder, _RUN, self.resume, overwrite)

    def checkpoint(self, stage: str) -> Path:
        return self.folder / "checkpoints" / f"{stage}.ckpt"

    @property
    def _config(self) -> Path:
        return self.folder / "config.yaml"

    def resumed_setting(self, section: str, key: str) -> Any:
        """That setting of the run that is being resumed, or None."""
        if not self.resume or not self._config.exists():
            return None
        try:
            return yaml.safe_load(self._config.read_text(encoding="utf-8"))[section].get(key)
        except (yaml.YAMLError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self._config} is damaged, so the run cannot be resumed without naming {key}."
            ) from error

    def claim(self, config: dict[str, Any]) -> None:
        """Once the settings are known to be good. An earlier model stays until the new one replaces it."""
        for path in run_files(self.folder, LEFTOVERS + (() if self.resume else _PROGRESS)):
            path.unlink()
        if not (self.resume and self._config.exists()):
            self._write_config(config)

    def save_model(self, model: Recommender, held_out: Ratings | None) -> None:
        model.save(self.folder / FILE_NAME)
        if held_out is not None:
            held_out.save(self.folder / HELD_OUT)
        else:
            (self.folder / HELD_OUT).unlink(missing_ok=True)

    def save_record(self, config: dict[str, Any], metrics: dict[str, Any]) -> None:
        self._write_config(config)
        versions = {"format_version": METRICS_VERSION, "kmtorch": __version__}
        write_text(self.folder / "metrics.json", json.dumps(metrics | versions, indent=2) + "\n")

    def _write_config(self, config: dict[str, Any]) -> None:
        header = "".join(
            f"# {role}: {_named(source)!r}\n" for role, source in self.inputs.items() if source is not None
        )
        write_text(self._config, header + yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _named(source: Any) -> str:
    if not names_files(source):
        return f"a {type(source).__name__} in memory"
    return ", ".join(map(os.fspath, source if isinstance(source, list | tuple) else [source]))


def plain(value: Any) -> Any:
    """``value`` as YAML and JSON can hold it. An object, such as a callback, becomes the name of its class."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, Set):
        return plain(sorted(value, key=str))
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or type(value) in (str, int, float, bool) else type(value).__name__
