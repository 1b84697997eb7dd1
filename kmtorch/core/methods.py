"""The table in which a family of algorithms lists its methods. A method's options are its keyword-only parameters."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from typing import Any, TypeVar

from kmtorch.core.checks import choose
from kmtorch.core.errors import unknown

M = TypeVar("M", bound=Callable[..., Any])


def _options(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def keyword_options(function: Callable[..., Any]) -> dict[str, Any]:
    """The keyword-only parameters of ``function``, with their defaults."""
    return {parameter.name: parameter.default for parameter in _options(function)}


def shares_options(owner: Callable[..., Any], without: Iterable[str] = ()) -> Callable[[M], M]:
    """Declare that a function passes its ``**options`` on to ``owner``, whose options then count as its own.

    If ``owner`` is a dataclass, its options are the fields that have a default.
    """
    options = _options(owner)
    if is_dataclass(owner):
        fields = inspect.signature(owner).parameters.values()
        options = [field.replace(kind=field.KEYWORD_ONLY) for field in fields if field.default is not field.empty]
    shared = [option for option in options if option.name not in without]

    def declare(function: M) -> M:
        signature = inspect.signature(function)
        positional = [p for p in signature.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
        vars(function)["__signature__"] = signature.replace(parameters=[*positional, *shared, *_options(function)])
        return function

    return declare


class MethodTable(dict[str, M]):
    """The methods of the ``family``, by name."""

    def __init__(self, family: str, methods: Mapping[str, M]) -> None:
        super().__init__(methods)
        self.family = family

    def options(self, name: str) -> dict[str, Any]:
        """The options of the method ``name``, with their defaults."""
        return keyword_options(choose(f"{self.family} method", name, self))

    def find(self, name: str, options: Iterable[str] = ()) -> M:
        """The method ``name``, if it takes these ``options``. Otherwise the error lists what is valid."""
        valid = self.options(name)
        for option in options:
            if option not in valid:
                raise unknown(f"option of {name}", option, valid)
        return self[name]
