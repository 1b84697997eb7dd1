"""What each package exports explains itself in help(), with an example that runs."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import kmtorch
from kmtorch import solvers, wireless
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.cli.commands.methods import FAMILIES
from kmtorch.core.backend import has_triton
from kmtorch.training.table import MODELS
from kmtorch.wireless import channels

PACKAGES = ["kmtorch", *(f"kmtorch.{name}" for name in kmtorch.__all__ if inspect.ismodule(getattr(kmtorch, name)))]
EXPORTS = {
    name: thing
    for package in map(importlib.import_module, PACKAGES)
    for name in package.__all__
    if callable(thing := getattr(package, name))
}


def words_about(thing):
    ours = [each for each in getattr(thing, "__mro__", [thing]) if each.__module__.startswith("kmtorch")]
    return set(re.findall(r"\w+", " ".join((each.__doc__ or "").split("Example:")[0] for each in ours)))


@pytest.mark.parametrize("name", EXPORTS)
def test_help_names_every_argument_and_field(name):
    thing = EXPORTS[name]
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
    arguments = [] if is_error else inspect.signature(thing).parameters
    assert {*fields, *arguments} - words_about(thing) == set()
    if inspect.isclass(thing):
        members = inspect.getmembers(thing, inspect.isfunction)
        assert [name for name, member in members if name[0] != "_" and not inspect.getdoc(member)] == []


@pytest.mark.parametrize("name", EXPORTS)
def test_the_example_in_help_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestFinder().find(EXPORTS[name], name, globs={"__name__": "__main__"})
    results = [doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example) for example in examples]
    assert ">>>" in EXPORTS[name].__doc__
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize(
    ("function", "table"),
    [
        (kmtorch.fit, MODELS),
        (kmtorch.simulate, SCENARIOS),
        (solvers.solve_bqp, FAMILIES["bqp"]),
        (solvers.solve_simplex_qp, FAMILIES["simplex"]),
        (wireless.draw_channels, channels.MODELS),
        (wireless.align_beams, FAMILIES["alignment"]),
        (wireless.track_beams, FAMILIES["tracking"]),
        (wireless.select_beam, FAMILIES["replay"]),
        (wireless.estimate_channel, FAMILIES["completion"]),
        (wireless.recover_channel, FAMILIES["phase_retrieval"]),
        (wireless.estimate_from_pilots, FAMILIES["pilots"]),
        (wireless.design_beamformer, FAMILIES["multicast"]),
    ],
)
def test_help_lists_the_methods_on_offer(function, table):
    assert set(table) - words_about(function) == set()


def test_no_function_hides_the_module_of_its_name():
    paths = [found.name for found in pkgutil.walk_packages(kmtorch.__path__, "kmtorch.")]
    paths = [path for path in paths if has_triton() or not path.startswith("kmtorch.kernels.gpu.")]
    hidden = []
    for path in set(paths) - {"kmtorch.__main__"}:
        package, _, name = path.rpartition(".")
        if importlib.import_module(path) is not getattr(importlib.import_module(package), name):
            hidden.append(path)
    assert hidden == []
