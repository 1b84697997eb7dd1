"""Cutting a batch into chunks, and dropping the members that have converged."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.crowding import notice_crowding
from kmtorch.core.memory import budget, out_of_memory

# Named tensors with the batch first: the inputs of a chunk, and what a method returns.
State = dict[str, Tensor]
S = TypeVar("S")
T = TypeVar("T")


def chunks(count: int, bytes_each: int, device: torch.device, smallest: int | None = None) -> Iterator[slice]:
    """Equal slices of ``range(count)`` within the memory budget, but of about ``smallest`` members or more."""
    smallest = smallest or (torch.get_num_threads() if device.type == "cpu" else 1)
    pieces = -(-count // max(budget(device) // max(bytes_each, 1), smallest))
    for piece in range(pieces):
        yield slice(count * piece // pieces, count * (piece + 1) // pieces)


def halving(work: Callable[[slice], T], pieces: Iterable[slice]) -> Iterator[tuple[slice, T]]:
    """Each piece with its ``work``. A piece for which memory runs out is done as two halves."""
    for piece in pieces:
        notice_crowding()
        try:
            done = [(piece, work(piece))]
        except (RuntimeError, MemoryError) as error:
            if piece.stop - piece.start < 2 or not out_of_memory(error):
                raise
            done = []  # Retrying must wait until the error has let go of its tensors.
        middle = (piece.start + piece.stop) // 2
        yield from done or halving(work, (slice(piece.start, middle), slice(middle, piece.stop)))


def in_chunks(solve: Callable[..., State], inputs: Mapping[str, Tensor | None], bytes_each: int) -> State:
    """Call ``solve`` on chunks of the named ``inputs``, and join its named outputs."""
    first = next(tensor for tensor in inputs.values() if tensor is not None)

    def work(chunk: slice) -> State:
        return solve(**{name: None if tensor is None else tensor[chunk] for name, tensor in inputs.items()})

    parts = [part for _, part in halving(work, list(chunks(len(first), bytes_each, first.device)) or [slice(0, 0)])]
    return parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class _Finished(Generic[T]):
    members: Tensor
    iterations: Tensor
    outcome: T


def converge(
    step: Callable[[S, int], tuple[S, Tensor]],
    state: S,
    max_iterations: int,
    *,
    outcome: Callable[[S], T],
    done: Tensor | None = None,
    check_every: int = 4,
    in_step: bool = False,
) -> tuple[T, Tensor]:
    """Apply ``step`` until every member is done. Returns the ``outcome`` and the iterations (B,) of each member.

    ``state`` is a record (see ``core.records``). ``step(state, index)`` returns the next state and who is done (B,).
    A member is frozen from the step that finishes it, so its result does not depend on its neighbours.

    Args:
        outcome: The record to keep of a finished state. Its tensors may grow between steps, and are padded with zeros.
        done: The members that need no step at all.
        check_every: The flags are read back this often, and finished members then leave the batch. A state that
            grows needs 1.
        in_step: The step sets flags only just before they are read. No member then needs freezing, so the step may
            work in place.
    """
    like = records.first_tensor(state)
    assert like is not None
    members = torch.arange(len(like), device=like.device)
    iterations = torch.zeros_like(members)
    done = torch.zeros_like(members, dtype=torch.bool) if done is None else done
    finished: list[_Finished[T]] = []
    for index in range(max_iterations):
        notice_crowding()
        if index % check_every == 0:
            running = len(done) - int(done.sum())
            if running == 0:
                break
            if running < len(done):
                staying, leaving = done.to(torch.uint8).argsort(stable=True).tensor_split([running])
                finished.append(records.take(_Finished(members, iterations, outcome(state)), leaving))
                state = records.take(state, staying)
                members, iterations, done = members[staying], iterations[staying], done[staying]
        following, finishing = step(state, index)
        if check_every == 1 or in_step:
            state, iterations, done = following, iterations + 1, finishing
        else:
            state, iterations, done = records.where(done, state, following), iterations + ~done, done | finishing
    if not finished:
        return outcome(state), iterations
    everyone = records.concatenated([*finished, _Finished(members, iterations, outcome(state))])
    ordered = records.take(everyone, everyone.members.argsort())
    return ordered.outcome, ordered.iterations
