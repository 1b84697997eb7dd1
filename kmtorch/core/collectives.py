"""The calls to torch.distributed behind ``Ranks``: for tensors on the trainer's device, and for arrays on the host."""

from functools import cache
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.blocks import BLOCK


def all_reduce(tensor: Tensor) -> Tensor:
    tensor = tensor.contiguous()
    distributed.all_reduce(tensor)
    return tensor


def reduce_scatter(rows: Tensor, sizes: list[int]) -> Tensor:
    """Rank r gets the next ``sizes[r]`` rows of the sum."""
    own = sizes[distributed.get_rank()]
    received = rows.new_empty(len(sizes) * own, *rows.shape[1:])
    distributed.all_to_all_single(received, rows.contiguous(), [own] * len(sizes), sizes)
    return received.view(len(sizes), own, *rows.shape[1:]).sum(0)


def all_gather(rows: Tensor, sizes: list[int]) -> Tensor:
    """Under gloo this is several times faster than torch's own all_gather, and it takes unequal ``sizes``."""
    received = rows.new_empty(sum(sizes), *rows.shape[1:])
    distributed.all_to_all_single(received, torch.cat([rows] * len(sizes)), sizes, [len(rows)] * len(sizes))
    return received


def _host_group() -> Any:
    return _gloo_group(distributed.group.WORLD)


@cache
def _gloo_group(world: Any) -> Any:
    return world if distributed.get_backend() == "gloo" else distributed.new_group(backend="gloo")


def all_reduce_array(array: NDArray[Any]) -> NDArray[Any]:
    distributed.all_reduce(torch.from_numpy(array), group=_host_group())
    return array


def _lengths(array: NDArray[Any]) -> NDArray[np.int64]:
    """The length of each rank's array."""
    lengths = np.zeros(distributed.get_world_size(), np.int64)
    lengths[distributed.get_rank()] = len(array)
    return all_reduce_array(lengths)


def all_gather_array(array: NDArray[Any]) -> NDArray[Any]:
    """By broadcasts, so that only the result takes memory."""
    lengths = _lengths(array)
    whole = np.empty(lengths.sum(), array.dtype)
    for sender, part in enumerate(np.split(whole, lengths.cumsum()[:-1])):
        if sender == distributed.get_rank():
            part[:] = array
        if len(part):
            distributed.broadcast(torch.from_numpy(part), sender, group=_host_group())
    return whole


def all_to_all_array(array: NDArray[Any], receivers: NDArray[np.uint16]) -> NDArray[Any]:
    """It goes a block at a time, so that only the result takes memory."""
    size = distributed.get_world_size()
    rounds = -(-int(_lengths(array).max()) // BLOCK)
    parts = [slice(k * BLOCK, (k + 1) * BLOCK) for k in range(rounds)]
    outgoing = np.stack([np.bincount(receivers[part], minlength=size) for part in parts], 1)
    incoming = _swapped(outgoing.ravel(), [rounds] * size, [rounds] * size).reshape(-1, rounds)
    starts = incoming.cumsum().reshape(incoming.shape) - incoming
    received = np.empty(incoming.sum(), array.dtype)
    for k, part in enumerate(parts):
        by_receiver = array[part][receivers[part].argsort(kind="stable")]
        block = _swapped(by_receiver, outgoing[:, k].tolist(), incoming[:, k].tolist())
        for start, entries in zip(starts[:, k], np.split(block, incoming[:-1, k].cumsum()), strict=True):
            received[start : start + len(entries)] = entries
    return received


def _swapped(array: NDArray[Any], outgoing: list[int], incoming: list[int]) -> NDArray[Any]:
    received = np.empty(sum(incoming), array.dtype)
    tensors = torch.from_numpy(received), torch.from_numpy(array)
    distributed.all_to_all_single(*tensors, incoming, outgoing, group=_host_group())
    return received
