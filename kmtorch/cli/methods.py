"""``kmtorch methods``."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from typing import Any

from kmtorch.core.checks import choose
from kmtorch.core.methods import keyword_options
from kmtorch.reports.tables import Table
from kmtorch.solvers import bqp, simplex
from kmtorch.wireless import alignment, completion, multicast, phase_retrieval
from kmtorch.wireless.alignment import replay

FAMILIES: dict[str, Mapping[str, Callable[..., Any]]] = {
    "bqp": bqp.METHODS,
    "simplex": simplex.METHODS,
    "alignment": alignment.METHODS,
    "tracking": alignment.TRACKERS,
    "replay": replay.METHODS,
    "completion": completion.METHODS,
    "phase_retrieval": phase_retrieval.METHODS,
    "multicast": multicast.METHODS,
}


def _options(function: Callable[..., Any]) -> str:
    return " ".join(f"{name}={default}" for name, default in keyword_options(function).items())


def run(arguments: Namespace) -> None:
    for family in FAMILIES if arguments.family is None else [arguments.family]:
        rows = [[name, _options(function)] for name, function in choose("family", family, FAMILIES).items()]
        Table(family, ("Method", "Options and their defaults"), rows).show()
