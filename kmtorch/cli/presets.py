"""The presets, from their config files, without importing Hydra."""

from pathlib import Path

CONF = Path(__file__).resolve().parent.parent / "conf"


def groups() -> list[str]:
    return sorted(folder.name for folder in CONF.iterdir() if folder.is_dir() and presets(folder.name))


def presets(group: str) -> list[str]:
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


def about(group: str, name: str) -> str:
    """The preset's first comment."""
    lines = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8").splitlines()
    return next((line[2:] for line in lines if line.startswith("# ") and "@package" not in line), "")
