"""``kmtorch methods``."""

from argparse import Namespace
from typing import Any

from kmtorch.core.checks import choose
from kmtorch.core.methods import MethodTable
from kmtorch.reports.tables import Table
from kmtorch.solvers import bqp, simplex
from kmtorch.wireless import alignment, completion, multicast, phase_retrieval, pilots
from kmtorch.wireless.alignment import replay

FAMILIES: dict[str, MethodTable[Any]] = {
    "bqp": bqp.METHODS,
    "simplex": simplex.METHODS,
    "alignment": alignment.METHODS,
    "tracking": alignment.TRACKERS,
    "replay": replay.METHODS,
    "completion": completion.METHODS,
    "phase_retrieval": phase_retrieval.METHODS,
    "pilots": pilots.METHODS,
    "multicast": multicast.METHODS,
}


def run(arguments: Namespace) -> None:
    for family in FAMILIES if arguments.family is None else [arguments.family]:
        table = choose("family", family, FAMILIES)
        rows = [[name, " ".join(f"{key}={value}" for key, value in table.options(name).items())] for name in table]
        Table(family, ("Method", "Options and their defaults"), rows).show()
