"""Every trial's metrics, and their file: safetensors, with a format version. docs/campaigns.md describes it."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike, atomic, digest

FORMAT = "kmtorch-campaign"
VERSION = 1
FILE_NAME = "trials.safetensors"
SECONDS, FAILED = "_seconds", "_failed"

MetricColumns = dict[str, NDArray[np.float64]]


def joined(parts: list[MetricColumns]) -> MetricColumns:
    """The parts one after another. A metric that a part lacks is NaN there."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate([part[name] if name in part else np.full(len(part[FAILED]), np.nan) for part in parts])
        for name in names
    }


class Trials:
    """For each point and method, columns with one entry for each trial.

    ``errors`` keeps each method's first failure, and ``binary`` names the metrics that are true or false.
    """

    def __init__(self, identity: dict[str, Any]) -> None:
        self.identity = identity
        self.errors: dict[str, str] = {}
        self.binary: set[str] = set()
        self.done: defaultdict[int, int] = defaultdict(int)
        self._parts: defaultdict[tuple[int, str], list[MetricColumns]] = defaultdict(list)

    def add(self, point: int, label: str, columns: MetricColumns) -> None:
        self._parts[point, label].append(columns)
        if label == self.identity["methods"][0][0]:
            self.done[point] += len(columns[FAILED])

    def columns(self, point: int, label: str) -> MetricColumns:
        parts = self._parts[point, label]
        if len(parts) > 1:
            parts[:] = [joined(parts)]
        return parts[0] if parts else {SECONDS: np.zeros(0), FAILED: np.zeros(0)}

    def extend(self, other: "Trials") -> None:
        for key in other._parts:
            self.add(*key, other.columns(*key))
        self.errors = other.errors | self.errors
        self.binary |= other.binary

    def to_bytes(self) -> bytes:
        blocks = [(key, self.columns(*key)) for key, parts in self._parts.items() if parts]
        description = {
            "identity": self.identity,
            "errors": self.errors,
            "binary": sorted(self.binary),
            "blocks": [[*key, list(c)] for key, c in blocks],
        }
        tensors: dict[str, Any] = {str(k): np.stack(list(columns.values())) for k, (_, columns) in enumerate(blocks)}
        tensors["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
        return safetensors.numpy.save(tensors, {"format": FORMAT, "version": str(VERSION), "sha256": digest(tensors)})

    @classmethod
    def from_bytes(cls, content: bytes) -> "Trials":
        tensors = safetensors.numpy.load(content)
        description = json.loads(tensors["description"].tobytes())
        trials = cls(description["identity"])
        trials.errors, trials.binary = description["errors"], set(description["binary"])
        for k, (point, label, names) in enumerate(description["blocks"]):
            trials.add(point, label, dict(zip(names, tensors[str(k)], strict=True)))
        return trials

    def save(self, path: Path) -> None:
        with atomic(path) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: PathLike) -> "Trials":
        """From the file, or from its campaign's folder."""
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        try:
            with safetensors.safe_open(file, "numpy") as stored:
                header = stored.metadata() or {}
            if header["format"] == FORMAT and header["version"] != str(VERSION):
                raise InputError(
                    f"{file} has format version {header['version']}, and this kmtorch reads {VERSION}. Upgrade kmtorch."
                )
            content = file.read_bytes()
            if digest(safetensors.numpy.load(content)) != header["sha256"]:
                raise ValueError("its checksum does not match")
            return cls.from_bytes(content)
        except InputError:
            raise
        except (OSError, safetensors.SafetensorError, KeyError, ValueError, TypeError, IndexError) as error:
            raise InputError(f"{file} is missing, damaged, or not a kmtorch campaign ({error}).") from error
