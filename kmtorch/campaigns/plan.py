"""What a campaign is to compute."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.splits import Split, Training, split_of
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError, unknown
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.learned.prior import Prior

MAX_POINTS = 10_000
MAX_TRIALS = 10**9
_MAX_BATCH = 10**6
_COLUMNS = ("method", "metric", "minus", "mean", "ci_low", "ci_high", "trials", "median", "failed", "trial", "seconds")


def combinations(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every choice of one value for each name, with the last name changing fastest."""
    for name, options in values.items():
        if not len(options) or len({repr(option) for option in options}) < len(options):
            raise InputError(f"the values of {name} must be distinct, and at least one: {list(options)}.")
    chosen = list(itertools.islice(itertools.product(*values.values()), MAX_POINTS + 1))
    if len(chosen) > MAX_POINTS:
        raise InputError(f"a sweep takes up to {MAX_POINTS:,} points.")
    return [dict(zip(values, row, strict=True)) for row in chosen]


def _described(value: Any) -> Any:
    """What stands in a campaign's identity for a value that JSON cannot hold."""
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Prior):
        return value.digest()
    if isinstance(value, Array):
        return repr(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__}"
    return [type(value), vars(value)] if is_dataclass(value) else type(value)


def _digest(path: Any) -> str | None:
    if path is None:
        return None
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error


@dataclass(frozen=True)
class Plan:
    """Up to ``trials`` trials of each method at each point of the ``sweep``.

    With ``target_width``, a point stops once every method's interval of ``target_metric`` is that narrow. With
    ``training``, the methods may learn first, from draws that are none of the trials.
    """

    scenario: Scenario
    methods: Mapping[str, Method]
    sweep: Mapping[str, Sequence[Any]]
    trials: int
    batch_size: int
    seed: int
    confidence: float = 0.95
    target_width: float | None = None
    target_metric: str | None = None
    training: Training | None = None

    def __post_init__(self) -> None:
        check_integer("trials", self.trials, 1, MAX_TRIALS)
        check_integer("batch_size", self.batch_size, 1, _MAX_BATCH)
        check_integer("seed", self.seed)
        check_number("confidence", self.confidence, 0.5, 0.999999)
        if self.target_width is not None:
            check_number("target_width", self.target_width, positive=True)
        if not self.methods:
            raise InputError("name at least one method.")
        parameters = self.parameters
        for name in self.sweep:
            if name not in parameters:
                raise unknown("parameter", name, parameters)
            if name in _COLUMNS:
                raise InputError(f"a swept parameter cannot be called {name}, which names a column of the results.")
        _ = self._whole_scenarios  # Building them checks every point before any work.

    @property
    def parameters(self) -> dict[str, Any]:
        """The scenario's fields, with their values."""
        if not isinstance(self.scenario, Scenario) or not is_dataclass(self.scenario):
            raise InputError(f"a scenario must be a dataclass that derives from Scenario, not {self.scenario!r}.")
        return {field.name: getattr(self.scenario, field.name) for field in fields(self.scenario)}

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """The swept values at each point."""
        return combinations(self.sweep)

    @cached_property
    def _whole_scenarios(self) -> list[Scenario]:
        return [replace(self.scenario, **point) for point in self.points]  # type: ignore[type-var]

    @cached_property
    def splits(self) -> list[Split]:
        """For each point, if there is training."""
        return [split_of(each, self.training, self.seed) for each in self._whole_scenarios] if self.training else []

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """The scenario of the trials at each point."""
        return [split.tested_on for split in self.splits] or self._whole_scenarios

    @property
    def defaults(self) -> dict[str, Any]:
        """The defaults of the scenario's fields that are not swept, as ``identity`` would give them."""
        known = [field for field in fields(self.scenario) if field.default is not MISSING]  # type: ignore[arg-type]
        values = {field.name: field.default for field in known if field.name not in self.sweep}
        return json.loads(json.dumps(values, default=_described))

    def identity(self, precision: str) -> dict[str, Any]:
        """All that decides a trial's result, as plain values."""
        files = {name: self._digests(name) for name in self.scenario.file_fields}
        fixed = {name: value for name, value in self.parameters.items() if name not in self.sweep}
        whole = {
            "scenario": type(self.scenario).__qualname__,
            "parameters": fixed | files | self.scenario.fingerprints(),
            "sweep": [[name, list(values)] for name, values in self.sweep.items()],
            "methods": [[label, method.target, dict(method.options)] for label, method in self.methods.items()],
            "seed": self.seed,
            "precision": precision,
        }
        if self.training is not None:
            whole["training"] = vars(self.training) | {"file": _digest(self.training.file)}
        return json.loads(json.dumps(whole, default=_described))

    def _digests(self, field: str) -> list[str | None]:
        """The digest of the file in ``field``: one for each point if it is swept, and else one in all."""
        scenarios = self.scenarios if field in self.sweep else self.scenarios[:1]
        return [_digest(getattr(scenario, field)) for scenario in scenarios]
