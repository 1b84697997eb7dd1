"""The import hook that serves the old paths in ``aliases``. Nothing is imported until an old path is used."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from kmtorch.released import aliases

_ROOT = "kmtorch."


def current_path(path: str) -> str:
    """Where the module once at ``path`` is now."""
    for old, new in aliases.MODULES.items():
        if f"{path}.".startswith(f"{_ROOT}{old}."):
            return _ROOT + new + path.removeprefix(_ROOT + old)
    return path


def _former_attributes() -> dict[str, dict[str, str]]:
    """For each of today's modules: the names that it once had, and where each is now."""
    found: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for old, new in aliases.MODULES.items():
        package, _, name = (_ROOT + old).rpartition(".")
        found[package][name] = _ROOT + new
    for old, new in aliases.NAMES.items():
        module, name = old.split(":")
        found[current_path(_ROOT + module)][name] = _ROOT + new
    return dict(found)


_FORMER = _former_attributes()


def _restore_attributes(module: ModuleType) -> None:
    former = _FORMER[module.__name__]
    lazy = vars(module).get("__getattr__")

    def attribute(name: str) -> Any:
        if name in former:
            path, _, inner = former[name].partition(":")
            home = import_module(path)
            return getattr(home, inner) if inner else home
        if lazy is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return lazy(name)

    vars(module)["__getattr__"] = attribute


class _CallableModule(ModuleType):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        function = getattr(self, self.__name__.rpartition(".")[2])
        return function(*arguments, **keywords)


def _may_be_called(path: str) -> bool:
    return path.removeprefix(_ROOT).rpartition(".")[0] in aliases.CALLABLE_MODULES_IN


class _MovedLoader(Loader):
    """Puts the module of today under an old path."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(current_path(module.__name__))


class _RestoringLoader(Loader):
    """Lets the usual ``loader`` run a module, and then gives the module back what it once had."""

    def __init__(self, spec: ModuleSpec, loader: Loader) -> None:
        self._spec = spec
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        if module.__name__ in _FORMER:
            _restore_attributes(module)
        if _may_be_called(module.__name__) and hasattr(module, module.__name__.rpartition(".")[2]):
            module.__class__ = _CallableModule


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if current_path(name) != name:
            return ModuleSpec(name, _MovedLoader()) if find_spec(current_path(name)) else None
        if name not in _FORMER and not _may_be_called(name):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.loader is not None:
            spec.loader = _RestoringLoader(spec, spec.loader)
        return spec


def install() -> None:
    """Called once, at the end of ``import kmtorch``."""
    sys.meta_path.insert(0, _Finder())
    _restore_attributes(sys.modules["kmtorch"])
