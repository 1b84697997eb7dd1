"""Cutting a batch into chunks, and dropping the members that have converged."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import torch
from torch import Tensor

from kmtorch.solvers.memory import budget, out_of_memory

State = dict[str, Tensor]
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


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """``values`` (B,) with trailing axes added, so that it broadcasts against ``like`` (B, ...)."""
    return values.reshape(values.shape + (1,) * (like.dim() - 1))


def iterate(
    step: Callable[[State, int], State], state: State, max_iterations: int, check_every: int = 4, in_step: bool = False
) -> State:
    """Apply ``step(state, iteration)`` until each member's ``state["done"]`` is set.

    ``step`` returns the entries that it changes. A member is frozen from the iteration that sets its flag, so its
    result does not depend on its neighbours. The flags are read back every ``check_every`` iterations, and finished
    members then leave the batch. With ``in_step``, the step sets flags only just before they are read, so that none
    needs freezing, and it may work in place. The result also counts each member's ``"iterations"``.
    """
    state = {**state, "iterations": torch.zeros_like(state["done"], dtype=torch.long)}
    members = torch.arange(len(state["done"]), device=state["done"].device)
    final, changed = dict(state), {"iterations"}

    def write_back() -> None:
        for name in changed:
            final[name] = final[name].index_copy(0, members, state[name])

    for iteration in range(max_iterations):
        if iteration % check_every == 0:
            running = (~state["done"]).nonzero()[:, 0]
            if len(running) == 0:
                break
            if len(running) < len(members):
                write_back()
                members, state = members[running], {name: tensor[running] for name, tensor in state.items()}
        frozen = state["done"]
        update = {**step(state, iteration), "iterations": state["iterations"] + 1}
        changed.update(update)
        for name, new in update.items():
            state[name] = new if check_every == 1 or in_step else torch.where(per_member(frozen, new), state[name], new)
    write_back()
    return final
