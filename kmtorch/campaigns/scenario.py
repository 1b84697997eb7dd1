"""What a campaign needs to know of a task."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor

Case = TypeVar("Case")
Output = TypeVar("Output")


@dataclass(frozen=True)
class Metric:
    """How a campaign's figures and summary show one of a scenario's scores.

    Attributes:
        label: The text on the axis, with the unit.
        decibels: Show the mean, which is of powers, in dB. The tables keep it linear.
        axis: What a series, a metric with several values for each trial, is drawn against.
        histogram: Also draw the distribution of the values, rounded to whole numbers.

    Example:
        >>> from kmtorch.campaigns import Completion, Metric
        >>> Completion.metrics["nmse"] == Metric("NMSE (dB)", decibels=True)
        True
    """

    label: str
    decibels: bool = False
    axis: str = "Index"
    histogram: bool = False


@dataclass(frozen=True)
class Origin:
    """Where a scenario's trials come from, if not from a model that draws each one afresh.

    Attributes:
        description: One line for the user.
        guessed: Whether that line holds a guess.
        reordered: Whether campaigns from before trials had groups took other channels for the same trials.
    """

    description: str
    guessed: bool = False
    reordered: bool = False


@dataclass(frozen=True, eq=False)
class Part:
    """The ``links`` of its file that a scenario keeps to. The test part knows the scenario that is ``trained_on``."""

    links: Tensor
    trained_on: "Scenario | None" = None


def _on_copies(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """All methods share one case, so a user's function gets tensors of its own to change."""

    def own(value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) else value

    return function(*map(own, arguments), **{name: own(value) for name, value in keywords.items()})


def answer(output: Any, name: str, like: Tensor) -> Tensor:
    """The field ``name`` of a method's output, or the output itself, as a tensor shaped and typed as ``like``."""
    given = getattr(output, name, output)
    value = as_tensor(f"the {name}", given, like, real=False)
    if isinstance(given, Tensor) and given.requires_grad and torch.is_grad_enabled():
        value = given  # A network is being trained.
    if value.shape != like.shape:
        raise InputError(f"the {name} must have shape {tuple(like.shape)}, not {tuple(value.shape)}.")
    return value.to(like.dtype)


@dataclass(frozen=True)
class Method:
    """One of the methods that a campaign compares, with its options.

    Attributes:
        target: The name of one of the scenario's built-in methods, or the user's own function.
        options: The keywords to call it with.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Method
        >>> methods = {"half": Method("random", {"sampling": 0.5}), "all": "exhaustive"}
        >>> results = kmtorch.simulate("alignment", methods, trials=4, n_tx=4, n_rx=4)
        >>> results.mean("half", "soundings"), results.mean("all", "soundings")
        (8.0, 16.0)
    """

    target: str | Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    def bound(self, family: Callable[..., Any] | None = None, **defaults: Any) -> Callable[..., Any]:
        """A function of the observations alone. A built-in method is reached through ``family``, with ``defaults``."""
        if callable(self.target):
            return partial(_on_copies, self.target, **self.options)
        if family is None:
            advice = "give it a function, or a _target_"
            raise InputError(f"this scenario has no built-in method {self.target!r}; {advice}.")
        return partial(family, method=self.target, **{**defaults, **self.options})


class Scenario(ABC, Generic[Case, Output]):
    """A task for ``kmtorch.simulate``: how to ``draw`` a batch of trials, ``run`` a method on it and ``score`` that.

    Derive a frozen dataclass from it, whose fields are the parameters that can be swept. To have its types checked,
    derive from ``Scenario[Case, Output]``, with the types that ``draw`` and ``run`` return.

    Attributes:
        metrics: How to show each score, as a ``Metric``. The first is the headline. Scores need not be listed.
        methods: The built-in methods that run when none are named.
        file_fields: The fields that hold paths. Those files' content belongs to the campaign's identity.
        zero_note: What the command says under its summary if a method's headline is 0.
        part: In a campaign with training, the ``links`` of its file that this copy of the scenario may draw from.

    Example:
        >>> from dataclasses import dataclass
        >>> import kmtorch
        >>> from kmtorch.campaigns import Scenario
        >>> @dataclass(frozen=True)
        ... class Location(Scenario):
        ...     samples: int = 10
        ...
        ...     def draw(self, streams):
        ...         return streams.normal(self.samples)
        ...
        ...     def run(self, case, method):
        ...         return method.bound()(case)
        ...
        ...     def score(self, case, output):
        ...         return {"squared_error": output.square()}
        >>> results = kmtorch.simulate(Location(), {"average": lambda x: x.mean(1)}, trials=1000)
        >>> round(results.mean("average", "squared_error"), 1)
        0.1
    """

    metrics: ClassVar[Mapping[str, Metric]] = {}
    methods: ClassVar[tuple[str, ...]] = ()
    file_fields: ClassVar[tuple[str, ...]] = ()
    zero_note: ClassVar[str] = ""
    part: ClassVar[Part | None] = None

    def fingerprints(self) -> dict[str, str]:
        """What decides the trials beyond the fields and ``file_fields``. A campaign is not resumed if it changes."""
        return {}

    def origin(self) -> Origin | None:
        """What the trials are drawn from, where that is a file."""
        return None

    def groups(self, streams: Streams) -> Tensor | None:
        """A whole number (B,) that dependent trials share, such as the measurement that they reuse.

        The intervals then count groups, and not trials. None, the default, says that all trials are independent.
        """
        return None

    def links(self) -> int | None:
        """How many links or passes its file has, to be split for training. ``draw`` must then keep to its ``part``."""
        return None

    def draws(self) -> int:
        """How many trials in a row it takes to see all of its ``part``."""
        return 0 if self.part is None else len(self.part.links)

    def signatures(self) -> set[bytes]:
        """One for each channel of its ``part``. Training and trials should share none of them."""
        return set()

    def within(self, part: Part) -> Self:
        """A copy that keeps to this ``part``."""
        restricted = copy.copy(self)
        vars(restricted)["part"] = part
        return restricted

    def loss(self, case: Case, output: Output) -> Tensor:
        """What a ``torch.nn.Module`` is trained to lower, for each trial (B,)."""
        raise InputError(
            f"{type(self).__name__} has no loss with a gradient. Give the module a method fit(case), or make it a "
            "LightningModule with a training_step."
        )

    def illustrate(self, methods: Mapping[str, Method], folder: Path) -> None:
        """Write any figures of its own to the ``folder`` of a campaign with these ``methods``."""

    @abstractmethod
    def draw(self, streams: Streams) -> Case:
        """One realisation for each stream. All randomness must come from ``streams``."""

    @abstractmethod
    def run(self, case: Case, method: Method) -> Output:
        """Hand the method what it may observe of the ``case``, which it must leave unchanged. This is what is timed."""

    @abstractmethod
    def score(self, case: Case, output: Output) -> dict[str, Tensor]:
        """Each metric for each trial: (B,), or (B, T) for a series. NaN or infinity marks the trial as failed."""
