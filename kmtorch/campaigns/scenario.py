"""What a campaign needs to know of a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import as_tensor


@dataclass(frozen=True)
class Metric:
    """How to show a metric. A metric with several values per trial is drawn against ``axis``.

    ``decibels`` shows a mean of powers in dB; the tables keep it linear. ``histogram`` also draws the distribution.
    """

    label: str
    decibels: bool = False
    axis: str = "Index"
    histogram: bool = False


def _on_copies(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """All methods share one case, so a user's function gets tensors of its own to change."""

    def copy(value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) else value

    return function(*map(copy, arguments), **{name: copy(value) for name, value in keywords.items()})


def answer(output: Any, name: str, like: Tensor) -> Tensor:
    """The field ``name`` of a method's output, or the output itself, as a tensor shaped and typed as ``like``."""
    value = as_tensor(f"the {name}", getattr(output, name, output), like, real=False)
    if value.shape != like.shape:
        raise InputError(f"the {name} must have shape {tuple(like.shape)}, not {tuple(value.shape)}.")
    return value.to(like.dtype)


@dataclass(frozen=True)
class Method:
    """The name of a built-in method or the user's own function, and the options to call it with."""

    target: str | Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    def bound(self, family: Callable[..., Any] | None = None, **defaults: Any) -> Callable[..., Any]:
        """A function of the observations alone. A built-in method is reached through ``family``, with ``defaults``."""
        if callable(self.target):
            return partial(_on_copies, self.target, **self.options)
        if family is None:
            raise InputError(
                f"this scenario has no built-in method {self.target!r}; give it a function, or a _target_."
            )
        return partial(family, method=self.target, **{**defaults, **self.options})


class Scenario(ABC):
    """A task, as a frozen dataclass whose fields can be swept.

    The first of ``metrics`` is the headline. ``methods`` are run when none are named. ``file_fields`` hold paths, whose
    content then belongs to the campaign's identity.
    """

    metrics: ClassVar[Mapping[str, Metric]] = {}
    methods: ClassVar[tuple[str, ...]] = ()
    file_fields: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def draw(self, streams: Streams) -> Any:
        """One realisation for each stream. All randomness must come from ``streams``."""

    @abstractmethod
    def run(self, case: Any, method: Method) -> Any:
        """Hand the method what it may observe of the ``case``, which it must leave unchanged. This is what is timed."""

    @abstractmethod
    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        """Each metric for each trial: (B,), or (B, T) for a series. NaN or infinity marks the trial as failed."""
