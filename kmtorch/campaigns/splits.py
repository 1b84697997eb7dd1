"""What a campaign's methods may learn from, kept apart from its trials."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kmtorch.campaigns.scenario import Part, Scenario
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.streams import Streams

_FIRST_ID = 2**40  # Above that of any trial. With the campaign's seed, such a draw has the trials' beams.
_MOST_DRAWS = 10**7
_ORDERS = ("random", "in_order")


@dataclass(frozen=True)
class Training:
    """The argument ``training`` of ``kmtorch.simulate`` in full. A dict of these will do too.

    Attributes:
        size: With a file, the share or the number of its links to train on. Otherwise, the number of channels to draw.
        file: In place of a size, a file of its own, which is read as the scenario's is.
        split: Take ``"random"`` links, or the first ones ``"in_order"``, which is by area for a grid of places.
        epochs: For a ``torch.nn.Module``. Each has fresh noise if the channels are a file's.
        batch_size: For such a module.
        learning_rate: Adam's at the start, for a module that is not a ``LightningModule``.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Training
        >>> sizes = {"n_rx": 4, "n_tx": 8, "pilots": 12, "subcarriers": 1}
        >>> results = kmtorch.simulate("pilots", ["lmmse", "mixture"], trials=16, training=Training(200), **sizes)
        >>> results.mean("mixture", "nmse") < results.mean("lmmse", "nmse")
        True
    """

    size: float | None = None
    file: str | None = None
    split: str = "random"
    epochs: int = 30
    batch_size: int = 128
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        if (self.size is None) == (self.file is None):
            raise InputError("training needs either a size or a file.")
        if isinstance(self.size, Integral):
            check_integer("training, as a number of channels,", self.size, 1, _MOST_DRAWS)
        elif self.size is not None:
            check_number("training, as a share,", self.size, 0, 1, positive=True)
        if self.split not in _ORDERS:
            raise unknown("training split", self.split, _ORDERS)
        check_integer("training epochs", self.epochs, 1, 10**5)
        check_integer("training batch_size", self.batch_size, 1)
        check_number("training learning_rate", self.learning_rate, positive=True)

    @classmethod
    def of(cls, given: Any) -> "Training | None":
        """From a size, a file's name, a dict, or itself."""
        if given is None or isinstance(given, Training):
            return given
        if isinstance(given, str | Path):
            return cls(file=str(given))
        if not isinstance(given, Mapping):
            return cls(given)
        valid = [each.name for each in fields(cls)]
        for name in given:
            if name not in valid:
                raise unknown("training setting", name, valid)
        return cls(**given)


@dataclass(frozen=True)
class Split:
    """One point's scenario as it is ``trained_on`` in ``count`` draws, and as it is ``tested_on``."""

    trained_on: Scenario
    tested_on: Scenario
    count: int

    def streams(self, seed: int, places: Tensor, dtype: torch.dtype, epoch: int = 0) -> Streams:
        """Of the draws at these ``places``. A file's channels meet other noise in each ``epoch``."""
        turn = _FIRST_ID // self.count + 1 + (0 if self.trained_on.part is None else epoch)
        return Streams(seed, turn * self.count + places, dtype)

    def record(self) -> dict[str, Any]:
        """For split.json. Links are counted from 0, among those of their file that are not zero."""
        parts = {"training_links": self.trained_on.part, "test_links": self.tested_on.part}
        return {"training_draws": self.count} | {name: part.links.tolist() for name, part in parts.items() if part}

    def __str__(self) -> str:
        ours, theirs = self.trained_on.part, self.tested_on.part
        trained = f"{self.count:,} draws of its own" if ours is None else f"{len(ours.links):,} links or passes"
        return f"Training takes {trained}" + (f", and the trials {len(theirs.links):,} others." if theirs else ".")


def split_of(scenario: Scenario, training: Training, seed: int) -> Split:
    links = scenario.links()
    if training.file is not None:
        return _by_files(scenario, training.file, links)
    assert training.size is not None
    if links is None:
        if any(getattr(scenario, name) is not None for name in scenario.file_fields):
            raise InputError(f"{type(scenario).__name__} cannot split its file. Define links(), or train on another.")
        if not isinstance(training.size, Integral):
            raise InputError(f"without a file, training is a number of channels to draw, and not {training.size}.")
        return Split(scenario, scenario, int(training.size))
    count = int(training.size) if isinstance(training.size, Integral) else round(training.size * links)
    if not 0 < count < links:
        raise InputError(
            f"the file has {links:,} link(s) or pass(es), so training={training.size} leaves none on one side. "
            "Change it, or name a separate training file."
        )
    order = torch.arange(links, device="cpu")
    if training.split == "random":
        order = Streams(seed, order[:1]).branch("split").permutations(links)[0]
    trained_on = scenario.within(Part(order[:count].sort().values))
    tested_on = scenario.within(Part(order[count:].sort().values, trained_on))
    if shared := len(trained_on.signatures() & tested_on.signatures()):
        warnings.warn(
            f"the file repeats its channels, and {shared:,} of the trials' are also trained on. That flatters the "
            "methods that learn. Remove the repeats.",
            stacklevel=1,
        )
    return Split(trained_on, tested_on, trained_on.draws())


def _by_files(scenario: Scenario, file: str, links: int | None) -> Split:
    if not scenario.file_fields:
        raise InputError(f"{type(scenario).__name__} reads no file, so it cannot be trained on one.")
    trained_on = replace(scenario, **{scenario.file_fields[0]: file})  # type: ignore[type-var]
    if (own := trained_on.links()) is None:
        raise InputError(f"{type(scenario).__name__} must define links() to be trained on a file.")
    trained_on = trained_on.within(Part(torch.arange(own, device="cpu")))
    if links is not None:
        scenario = scenario.within(Part(torch.arange(links, device="cpu"), trained_on))
        if shared := len(trained_on.signatures() & scenario.signatures()):
            raise InputError(f"{shared:,} channel(s) of the training file {file} are also among those of the trials.")
    return Split(trained_on, scenario, trained_on.draws())
