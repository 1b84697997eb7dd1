"""Released functions that the package no longer uses, in terms of those that took their place."""

from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any

from kmtorch.core.backend import run_kernel
from kmtorch.core.batching import State, converge
from kmtorch.core.methods import MethodTable
from kmtorch.kernels import cpu
from kmtorch.solvers import bqp


def iterate(
    step: Callable[[State, int], State], state: State, max_iterations: int, check_every: int = 4, in_step: bool = False
) -> State:
    """``converge`` for a dict with the flags ``"done"``, and a ``step`` that returns the entries that it changes."""

    def whole_step(current: State, index: int) -> tuple[State, Any]:
        following = current | step(current, index)
        return following, following["done"]

    last, iterations = converge(
        whole_step,
        state,
        max_iterations,
        outcome=lambda final: final,
        done=state["done"],
        check_every=check_every,
        in_step=in_step,
    )
    return last | {"iterations": iterations}


def method_from(family: str, table: Mapping[str, Any], name: str, options: Iterable[str]) -> Any:
    return MethodTable(family, table).find(name, options)


def method_for(name: str, options: dict[str, Any]) -> bqp.BqpMethod:
    return bqp.METHODS.find(name, options)


def check_options(what: str, function: Callable[..., Any], options: Iterable[str]) -> None:
    MethodTable(what, {what: function}).find(what, options)


def launch(name: str, *arguments: Any) -> None:
    """``run_kernel`` for a kernel named as ``"module.function"``."""
    run_kernel(attrgetter(name)(cpu), *arguments)
