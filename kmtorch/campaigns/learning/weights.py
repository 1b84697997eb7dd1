"""The torch modules behind a user's method: finding them, their mode, and their weights' file."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from kmtorch.campaigns.scenario import Method
from kmtorch.core.errors import InputError
from kmtorch.io.files import atomic, digest
from kmtorch.io.tensor_files import description_of, opened, packed

_VERSION = 1
_DEPTH = 4

# For each module that a campaign has trained: the digest that it was left with, and the weights that it had before.
_trained: WeakKeyDictionary[Module, tuple[list[str], dict[str, Any]]] = WeakKeyDictionary()


def modules_of(method: Method) -> list[Module]:
    """The method itself, or those that it holds as options, attributes or arguments, or that its code names."""
    return _modules_in([method.target, *method.options.values()], _DEPTH)


def _modules_in(method: Any, depth: int) -> list[Module]:
    if isinstance(method, Module):
        return [method]
    if depth == 0 or isinstance(method, str | Tensor | np.ndarray | type) or inspect.ismodule(method):
        return []
    return list(dict.fromkeys(module for each in _held_by(method) for module in _modules_in(each, depth - 1)))


def _held_by(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if inspect.isfunction(value):
        with suppress(ValueError):  # A name of the closure may not be set yet.
            names = inspect.getclosurevars(value)
            return [*names.nonlocals.values(), *names.globals.values(), *(value.__defaults__ or ())]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)[:64]
    return list(getattr(value, "__dict__", {}).values())


@contextmanager
def evaluating(modules: list[Module]) -> Iterator[None]:
    """In training mode, dropout and batch statistics would make a trial depend on its batch."""
    modes = [(each, each.training) for module in modules for each in module.modules()]
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for each, mode in modes:
            each.training = mode


def _arrays(module: Module) -> dict[str, np.ndarray]:
    """Each tensor as its bytes, whatever its type."""
    state = {name: value for name, value in module.state_dict().items() if isinstance(value, Tensor)}
    lazy = torch.nn.parameter.is_lazy
    flat = {name: value.detach().cpu().contiguous().flatten() for name, value in state.items() if not lazy(value)}
    return {f"weights.{name}": value.view(torch.uint8).numpy() for name, value in flat.items()}


def weights_digest(modules: list[Module]) -> list[str]:
    return [digest(_arrays(module)) for module in modules]


@contextmanager
def afresh(module: Module) -> Iterator[None]:
    """A block that trains the module. What an earlier one taught it is undone first, since it may be test data now."""
    left_with, first = _trained.get(module, (None, {}))
    if left_with == weights_digest([module]):
        for name, owner in module.named_modules():
            is_lazy = any(f"{name}.{own}".lstrip(".") not in first for own, _ in owner.named_parameters(recurse=False))
            if is_lazy and callable(reset := getattr(owner, "reset_parameters", None)):
                reset()
        module.load_state_dict(first, strict=False)
    else:
        known = {name: value for name, value in module.state_dict().items() if not torch.nn.parameter.is_lazy(value)}
        first = copy.deepcopy(known)
    try:
        yield
    finally:
        _trained[module] = weights_digest([module]), first


def save_weights(module: Module, path: Path) -> None:
    layout = {name: [str(value.dtype), list(value.shape)] for name, value in module.state_dict().items()}
    with atomic(path) as file:
        file.write(packed("network", _VERSION, _arrays(module), layout))


def load_weights(module: Module, path: Path) -> None:
    with opened(path, "network", _VERSION) as arrays:
        state = {}
        for name, (dtype, shape) in description_of(arrays).items():
            numbers = torch.from_numpy(arrays[f"weights.{name}"]).view(getattr(torch, dtype.removeprefix("torch.")))
            state[name] = numbers.view(shape)
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"the weights in {path} are those of another network, so it cannot be resumed.") from error
