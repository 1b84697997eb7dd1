"""Methods that are written for one trial at a time, in NumPy."""

import inspect
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.randomness import derived_seed
from kmtorch.core.streams import Streams

# The seed of the campaign, and the trials of the batch that is being run.
_running: ContextVar[tuple[int, range] | None] = ContextVar("running", default=None)


@contextmanager
def running(seed: int, ids: range) -> Iterator[None]:
    """Within this block, methods are run on these trials."""
    token = _running.set((seed, ids))
    try:
        yield
    finally:
        _running.reset(token)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(before[0])  # noqa: NPY002
        random.setstate(before[1])


def to_numpy(value: Any) -> Any:
    """A tensor as an array of its own, in the double precision that NumPy code expects. Anything else stays."""
    if not isinstance(value, Tensor):
        return value
    array = value.numpy(force=True)
    return array.astype({"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype))[()]


def checked_array(value: Any, shape: Sequence[int], what: str) -> np.ndarray:
    """The user's ``value`` in that ``shape``, which it may have with more or fewer axes of length 1."""
    found = f"a value of type {type(value).__name__}" if value is not None else "None"
    if isinstance(value, tuple):
        found = f"a tuple of {len(value)}"
    try:
        array = np.asarray(to_numpy(value))
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "biufc":
        if array.squeeze().shape == tuple(size for size in shape if size != 1):
            return array.reshape(shape)
        found = found if isinstance(value, tuple) else f"shape {array.shape}"
    raise InputError(f"expected {what}, an array of shape {tuple(shape)}, but got {found}.")


def stacked(values: Sequence[Any], what: str, like: Tensor) -> Tensor:
    """What a method returned for each trial, as one tensor shaped and typed as ``like``."""
    arrays = [checked_array(value, like.shape[1:], f"it to return {what}") for value in values]
    return torch.from_numpy(np.stack(arrays)).to(like)


class PerTrial:
    """What ``per_trial`` returns. Built-in scenarios use ``each``, and a user's own scenario just calls it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.function = function

    def each(self, count: int, work: Callable[[int], Any], noise: Streams | None = None) -> list[Any]:
        """``work(member)`` for each member of the batch, seeded for its trial. Other ``noise`` gives other seeds."""
        seed, ids = _running.get() or (0, range(count))
        results = []
        for member in range(count):
            with seeded(derived_seed(seed if noise is None else noise.seed, ids[member])):
                results.append(work(member))
        return results

    def call(self, arguments: Mapping[str, Any], offered: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
        """The function on the ``arguments`` in order, the ``options``, and those ``offered`` keywords that it takes."""
        values = [to_numpy(value) for value in arguments.values()]
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # A built-in function need not have one.
            return self.function(*values, **options)
        takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        keywords = {name: value for name, value in offered.items() if takes_all or name in signature.parameters}
        keywords.update(options)
        try:
            signature.bind(*values, **keywords)
        except TypeError as error:
            extra = f", and by name any of {', '.join(offered)}" if offered else ""
            raise InputError(f"it must take ({', '.join(arguments)}){extra}: {error}.") from None
        return self.function(*values, **keywords)

    def on_rows(
        self, batched: Mapping[str, Tensor], arguments: Mapping[str, Any], options: Mapping[str, Any], **offered: Any
    ) -> list[Any]:
        """``call`` for each trial. It gets its own row of each argument that is ``batched``."""

        def work(member: int) -> Any:
            own = {name: rows[member] for name, rows in batched.items()}
            keywords = {name: to_numpy(own.get(name, value)) for name, value in offered.items()}
            return self.call({name: own.get(name, value) for name, value in arguments.items()}, keywords, options)

        return self.each(len(next(iter(batched.values()))), work)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Every tensor with a row for each trial is taken apart. Tuples come back as tuples of tensors."""
        tensors = [value for value in (*arguments, *keywords.values()) if isinstance(value, Tensor) and value.dim()]
        if not tensors:
            return self.function(*arguments, **keywords)
        batch = _running.get()
        count = len(tensors[0]) if batch is None else len(batch[1])

        def own(value: Any, member: int) -> Any:
            is_batched = isinstance(value, Tensor) and value.shape[:1] == (count,)
            return to_numpy(value[member] if is_batched else value)

        def work(member: int) -> Any:
            named = {name: own(value, member) for name, value in keywords.items()}
            return self.function(*(own(value, member) for value in arguments), **named)

        results = self.each(count, work)
        if isinstance(results[0], tuple):
            return tuple(_joined(part, tensors[0]) for part in zip(*results, strict=True))
        return _joined(results, tensors[0])


def _joined(values: Sequence[Any], like: Tensor) -> Tensor:
    shape = np.shape(to_numpy(values[0]))
    arrays = [checked_array(value, shape, "it to return numbers for every trial") for value in values]
    joined = torch.from_numpy(np.stack(arrays)).to(like.device)
    if like.dtype not in (torch.float32, torch.complex64) or not (joined.is_floating_point() or joined.is_complex()):
        return joined
    return joined.to(torch.complex64 if joined.is_complex() else torch.float32)


def per_trial(function: Callable[..., Any]) -> PerTrial:
    """Let a method that is written for one trial, in NumPy, run in a campaign.

    It gets a batched method's arguments without the batch axis, in double precision, and those keywords that it
    names. The global generators of NumPy and of ``random`` are seeded for the trial, and restored after it.

    - ``completion``: (samples, mask, noise_var) -> H (Nr, Nt).
    - ``phase_retrieval``: (precoders, combiners, magnitudes) -> H, or the beams (f, w).
    - ``moving_channel``: the same in each interval, or a class whose ``update`` takes those and returns H.
    - ``pilots``: (precoders, combiners, samples, noise_var) -> H (Nr, Nt, subcarriers).
    - ``alignment``: (sound, n_tx=, n_rx=, noise_var=, block_length=) -> (f, w). ``sound(f, w)`` gives one power.
    - ``tracking``: the same, with the last block's (f, w), or None, after ``sound``.
    - ``replay``: (measure, history=, budget=) -> a beam's number. ``measure(beam)`` gives its power.
    - ``multicast``: (channels, and the constraints that apply, by name) -> the beam (N,).

    Args:
        function: The method. ``per_trial`` can be its decorator.

    Returns:
        A method for ``kmtorch.simulate``, or for a ``_target_``.

    Example:
        >>> import numpy as np
        >>> import kmtorch
        >>> from kmtorch.campaigns import per_trial
        >>> def rank_one(samples, mask, noise_var):
        ...     U, values, Vh = np.linalg.svd(samples / mask.mean())
        ...     return values[0] * np.outer(U[:, 0], Vh[0])
        >>> results = kmtorch.simulate("completion", [per_trial(rank_one)], trials=4, channel="off_grid")
        >>> results.mean("rank_one", "nmse") < 0.2
        True
    """
    if not callable(function):
        raise InputError(f"per_trial takes a function, not {function!r}.")
    return function if isinstance(function, PerTrial) else PerTrial(function)
