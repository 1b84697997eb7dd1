"""A Triton kernel runs on a GPU only after it has agreed with the torch path there, and beaten it."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.backend import backend, chosen_backend, has_triton, torch_only
from kmtorch.core.memory import memory_budget, out_of_memory
from kmtorch.core.ranks import Ranks
from kmtorch.kernels.samples import Sample
from kmtorch.kernels.verdicts import Verdict, remember, remembered

COMPARED_BATCH = 37
INTERPRETED_BATCH = 3  # On a CPU, a program takes up to seconds.
TIMED_BATCH = 4096
_TIMINGS = 3
_TOLERANCE = 2e-3  # Of each member's largest result. Rounding in float32 stays well below it.
_MEGABYTES = 512  # The same for everyone, so that a user's budget decides no verdict.


@dataclass(frozen=True)
class Candidate:
    """A Triton kernel that could stand in for a part of the torch path.

    Attributes:
        name: What it computes.
        case: From a sample to a call that reaches the kernel, and returns a tensor with the batch first.
        sizes: A D for each binary that the kernel has. The first is timed.
        largest: The largest D that it takes.
        is_atomic: Whether it adds atomically, so that its rounding varies from run to run.
    """

    name: str
    case: Callable[[Sample], Callable[[], Tensor]]
    sizes: tuple[int, ...] = (24, 13, 48)
    largest: float = 64
    is_atomic: bool = False


_under_test: ContextVar[Candidate | None] = ContextVar("under_test", default=None)
_verdicts: dict[tuple[str, torch.device], Verdict] = {}
_warned: set[str] = set()


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def use_triton(candidate: Candidate, tensor: Tensor) -> bool:
    """Whether work on ``tensor`` (..., D) goes to this kernel. Its first use on a GPU starts its self-check."""
    choice = chosen_backend()
    if choice == "torch" or tensor.dtype != torch.float32 or tensor.numel() == 0:
        return False
    if tensor.shape[-1] > candidate.largest:
        return False
    if _under_test.get() is not None:
        return _under_test.get() is candidate
    if candidate.is_atomic and torch.are_deterministic_algorithms_enabled():
        return False
    if not is_gpu(tensor.device):
        return choice == "triton" and tensor.device.type == "cpu"
    if not has_triton():
        _warn_once("Triton is not installed, so the GPU takes the torch path. KMTORCH_BACKEND=torch accepts that.")
        return False
    objection = verdict_on(candidate, tensor.device).objection(needs_speed=choice == "auto")
    if objection:
        _warn_once(
            f"the Triton kernel for {candidate.name} {objection}, so torch does its work on this GPU. "
            "`kmtorch doctor` tries it again."
        )
    return not objection


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, stacklevel=1)


def verdict_on(candidate: Candidate, device: torch.device, afresh: bool = False) -> Verdict:
    """The verdict of this process or an earlier one. Without any, or ``afresh``, the kernel is checked."""
    key = candidate.name, device
    if afresh or key not in _verdicts:
        known = None if afresh else remembered(*key)
        _verdicts[key] = known or _self_check(candidate, device)
    return _verdicts[key]


def _self_check(candidate: Candidate, device: torch.device) -> Verdict:
    try:
        with memory_budget(_MEGABYTES):
            fault = fault_of(candidate, device)
            verdict = Verdict(fault, 0.0 if fault else _speed_up(candidate, device))
    except Exception as error:  # A compiler or a driver can raise almost any kind.
        # It is not remembered. The cause may be the machine's, such as a missing C compiler, and may be mended.
        if out_of_memory(error):
            return Verdict("had no memory for its check")
        last_line = str(error).strip().rpartition("\n")[2]
        return Verdict(f"failed ({type(error).__name__}: {last_line[:200]})")
    remember(candidate.name, device, verdict)
    return verdict


@contextmanager
def under_test(candidate: Candidate) -> Iterator[None]:
    """Within this block, that kernel runs unjudged, and no other Triton kernel does."""
    token = _under_test.set(candidate)
    try:
        with backend("triton"):
            yield
    finally:
        _under_test.reset(token)


def fault_of(candidate: Candidate, device: torch.device) -> str:
    """How the kernel differs from the torch path at any of its sizes. It is empty if they agree."""
    batch = INTERPRETED_BATCH if device.type == "cpu" else COMPARED_BATCH
    for dim in candidate.sizes:
        call = candidate.case(Sample(batch, dim, device))
        with torch_only():
            expected = call().flatten(1)
        with under_test(candidate):
            found = call().flatten(1)
        allowed = _TOLERANCE * expected.abs().amax(1, keepdim=True)
        if not bool(((found - expected).abs() <= allowed).all()):
            return f"gave a wrong result at D={dim}"
    return ""


def _speed_up(candidate: Candidate, device: torch.device) -> float:
    call = candidate.case(Sample(TIMED_BATCH, candidate.sizes[0], device))
    with torch_only():
        plain = min(seconds_of(call, device) for _ in range(_TIMINGS))
    with under_test(candidate):
        fused = min(seconds_of(call, device) for _ in range(_TIMINGS))
    return plain / fused


def seconds_of(call: Callable[[], object], device: torch.device) -> float:
    """How long ``call`` takes, until the device has done all that it asks."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    began = now()
    call()
    return now() - began


def agree(candidates: Sequence[Candidate], device: torch.device, ranks: Ranks) -> None:
    """Give every rank the worst of all ranks' verdicts. All ranks must call this together.

    It cannot wait for a kernel's first use, since a rank with no rows to solve would never get there.
    """
    if ranks.size == 1 or not is_gpu(device):
        return
    able = has_triton() and chosen_backend() != "torch"
    verdicts = [verdict_on(candidate, device) if able else Verdict("is not in use") for candidate in candidates]
    speed_ups = torch.tensor([[-1.0 if each.fault else each.speed_up for each in verdicts]], device=device)
    worst = ranks.all_gather(speed_ups, ranks.size).amin(0).tolist()
    for candidate, verdict, speed_up in zip(candidates, verdicts, worst, strict=True):
        elsewhere = "was refused by another rank" if speed_up < 0 else ""
        _verdicts[candidate.name, device] = Verdict(verdict.fault or elsewhere, speed_up)
