"""``kmtorch compile``."""

import time
from argparse import Namespace

import torch

from kmtorch.cli.main import say
from kmtorch.cli.warm_up import WARM_UPS
from kmtorch.core.backend import backend
from kmtorch.core.errors import InputError
from kmtorch.kernels import cpu

_DTYPES = {"32": [torch.float32], "64": [torch.float64], "both": [torch.float32, torch.float64]}


def run(arguments: Namespace) -> None:
    folder = cpu.draws.row_draws.compiled.stats.cache_path
    if folder is None:
        raise InputError("no folder for the kernels can be written. Name one in NUMBA_CACHE_DIR.")
    with backend("auto"):
        for name, warm_up in WARM_UPS.items():
            began = time.perf_counter()
            for dtype in _DTYPES[arguments.precision]:
                warm_up(dtype)
            say(f"Ready: {name}, after {time.perf_counter() - began:.0f} s.")
    cpu.threads.warm_up()
    say(f"The kernels are in {folder}.")
