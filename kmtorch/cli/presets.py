"""The presets, from config files and from Python's tables, without importing Hydra."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from kmtorch.training.presets import MODELS, PAPER_SOLVER

CONF = Path(__file__).resolve().parent.parent / "conf"


def built_in() -> dict[str, dict[str, dict[str, Any]]]:
    """The presets that Python has too, as Hydra's configs by group and name. Each applies from the config's root."""
    models: dict[str, dict[str, Any]] = {
        name: {"model": {"name": name, **asdict(settings)}} for name, settings in MODELS.items()
    }
    models["paper"]["defaults"] = [{"override /solver": "paper"}, "_self_"]
    paper_solver = {"solver": {**PAPER_SOLVER, "bqp_options": {}, "simplex_options": {}}}
    return {"model": models, "solver": {"paper": paper_solver}}


def groups() -> list[str]:
    folders = {folder.name for folder in CONF.iterdir() if folder.is_dir() and presets(folder.name)}
    return sorted(folders | built_in().keys())


def presets(group: str) -> list[str]:
    return sorted({*(file.stem for file in (CONF / group).glob("*.yaml")), *built_in().get(group, ())})


def about(group: str, name: str) -> str:
    """The preset's first comment."""
    lines = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8").splitlines()
    return next((line[2:] for line in lines if line.startswith("# ") and "@package" not in line), "")
