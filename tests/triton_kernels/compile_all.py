"""Compiles every Triton kernel for one architecture, with no GPU, and prints what each binary uses, as JSON.

Each kernel's own case is run, and its launches are compiled in place of being started.
"""

import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from kmtorch.kernels import gpu
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.self_check import under_test
from kmtorch.solvers.candidates import CANDIDATES

TARGET = GPUTarget("cuda", int(sys.argv[1]), 32)
binaries = {}


def compile_launch(function, programs, *arguments, warps, **constants):
    names = inspect.signature(function.fn).parameters
    signature = dict(zip(names, map(mangle_type, arguments), strict=False)) | dict.fromkeys(constants, "constexpr")
    compiled = triton.compile(ASTSource(function, signature, constants), TARGET, {"num_warps": warps})
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    used = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    binaries[f"{function.fn.__name__} {constants}"] = used | {"SHARED": compiled.metadata.shared}


for name in gpu.__all__:
    importlib.import_module(f"kmtorch.kernels.gpu.{name}").launch = compile_launch
for candidate in CANDIDATES:
    for dim in candidate.sizes:
        with under_test(candidate):
            candidate.case(Sample(3, dim, torch.device("cpu")))()
print(json.dumps(binaries, indent=0))
