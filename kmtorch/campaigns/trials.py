"""Every trial's metrics, and their file: safetensors, with a format version. docs/campaigns.md describes it."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import unknown
from kmtorch.io.files import PathLike, atomic
from kmtorch.io.tensor_files import description_of, opened, packed

FORMAT = "kmtorch-campaign"
VERSION = 1
GROUPED_VERSION = 2  # A campaign whose trials have groups. A reader that ignored those would give wrong intervals.
FILE_NAME = "trials.safetensors"
# The two columns that every method has beside its metrics.
SECONDS = "_seconds"
FAILED = "_failed"

MetricColumns = dict[str, NDArray[np.float64]]


def metric_of(column: str) -> str:
    """The metric that a column belongs to. A series has the columns ``name[1]``, ``name[2]``, ..."""
    return column.partition("[")[0]


def joined(parts: list[MetricColumns]) -> MetricColumns:
    """The parts one after another. A metric that a part lacks is NaN there."""

    def column(part: MetricColumns, name: str) -> NDArray[np.float64]:
        return part[name] if name in part else np.full(len(part[FAILED]), np.nan)

    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([column(part, name) for part in parts]) for name in names}


class Trials:
    """For each point and method, columns with one entry for each trial.

    Attributes:
        identity: All that decides a trial's result, from ``Plan.identity``.
        errors: Each method's first failure.
        binary: The metrics that are true or false.
        done: The number of trials at each point.
        groups: For the points whose trials are not independent, each trial's group.
        releases: The versions of kmtorch that have added trials, in turn.
        display: How the campaign was last shown: its ``confidence``, ``metrics`` and ``figure``.
    """

    def __init__(self, identity: dict[str, Any]) -> None:
        self.identity = identity
        self.errors: dict[str, str] = {}
        self.binary: set[str] = set()
        self.done: Counter[int] = Counter()
        self.groups: dict[int, NDArray[np.int64]] = {}
        self.releases: list[str] = []
        self.display: dict[str, Any] = {}
        self._parts: dict[tuple[int, str], list[MetricColumns]] = {}

    @property
    def labels(self) -> list[str]:
        """The labels of the methods."""
        return [label for label, _target, _options in self.identity["methods"]]

    @property
    def version(self) -> int:
        """The oldest format that can hold these trials."""
        return GROUPED_VERSION if self.groups else VERSION

    def add(self, point: int, label: str, columns: MetricColumns) -> None:
        """Append a batch of one method's trials."""
        self._parts.setdefault((point, label), []).append(columns)
        if label == self.labels[0]:
            self.done[point] += len(columns[FAILED])

    def columns(self, point: int, label: str) -> MetricColumns:
        """All the trials of the method ``label`` at the point with this index. There may be none yet."""
        self._check(point, label)
        parts = self._parts.get((point, label))
        if parts is None:
            return {SECONDS: np.zeros(0), FAILED: np.zeros(0)}
        if len(parts) > 1:
            parts[:] = [joined(parts)]
        return parts[0]

    def _check(self, point: int, label: str) -> None:
        points = math.prod(len(values) for _name, values in self.identity["sweep"])
        check_integer("point, an index into the campaign's points,", point, 0, points - 1)
        if label not in self.labels:
            raise unknown("method", label, self.labels)

    def extend(self, other: "Trials") -> None:
        """Append all the trials of ``other``."""
        for point, label in other._parts:
            self.add(point, label, other.columns(point, label))
        self.errors = other.errors | self.errors
        self.binary |= other.binary

    def to_bytes(self) -> bytes:
        """The file's content: a JSON description, and a matrix (columns, trials) for each of its blocks."""
        tensors: dict[str, np.ndarray] = {}
        blocks = []
        for index, (point, label) in enumerate(self._parts):
            columns = self.columns(point, label)
            tensors[str(index)] = np.stack(list(columns.values()))
            blocks.append([point, label, list(columns)])
        description = {
            "identity": self.identity,
            "errors": self.errors,
            "binary": sorted(self.binary),
            "blocks": blocks,
            "releases": self.releases,
            "display": self.display,
        }
        tensors |= {f"groups {point}": groups for point, groups in self.groups.items()}
        return packed("campaign", self.version, tensors, description)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Trials":
        """The inverse of ``to_bytes``, with no checks."""
        return cls._from_tensors(safetensors.numpy.load(content))

    @classmethod
    def _from_tensors(cls, tensors: dict[str, np.ndarray]) -> "Trials":
        description = description_of(tensors)
        trials = cls(description["identity"])
        trials.errors = description["errors"]
        trials.binary = set(description["binary"])
        trials.releases = description.get("releases", [])
        trials.display = description.get("display", {})
        trials.groups = {int(name.split()[1]): each for name, each in tensors.items() if name.startswith("groups ")}
        for index, (point, label, names) in enumerate(description["blocks"]):
            trials.add(point, label, dict(zip(names, tensors[str(index)], strict=True)))
        return trials

    def save(self, path: Path) -> None:
        """Write the file, atomically."""
        with atomic(path) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: PathLike) -> "Trials":
        """From the file, or from its campaign's folder."""
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        with opened(file, "campaign", GROUPED_VERSION) as tensors:
            return cls._from_tensors(tensors)
