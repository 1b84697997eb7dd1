"""``kmtorch.load``: finding the class of a saved model."""

import sys
from functools import reduce
from typing import Any

from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.kolmogorov import storage
from kmtorch.kolmogorov.model import FactorModel, KolmogorovModel
from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.tasks import task_of
from kmtorch.training.table import MODELS


def load(path: PathLike, model_class: type[Recommender] | None = None) -> Any:
    """Read a saved model. Nothing is unpickled, no code that the file names is imported, and damage is refused.

    Args:
        path: A model file, or the folder of a training run.
        model_class: For a model of your own, its class. It is found unasked if its module has been imported.

    Returns:
        A ``Recommender`` of the class that was saved, such as a ``KolmogorovModel``, on the CPU.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4).save("model.safetensors")
        >>> kmtorch.load("model.safetensors")
        <KolmogorovModel: km, D=4, 50 users, 20 items>
    """
    if model_class is not None and not _is_model_class(model_class):
        raise InputError(f"model_class must be a subclass of kmtorch.Recommender, not {model_class!r}.")
    with storage.opened(path) as stored:
        if stored.version < storage.VERSION_FOR_ANY_CLASS:
            return stored.model(_factor_class(stored))
        return stored.model(_named_class(stored, model_class))


def _is_model_class(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, Recommender)


def _factor_class(stored: storage.Stored) -> type[Recommender]:
    """These versions tell a model by its kind and its task. A program may also have made up a kind."""
    for row in MODELS.values():
        if row.kind == stored.description["kind"] and row.task.name == task_of(stored.scale).name:
            return row.learner.model_class
    return FactorModel if stored.description["levels"] is None else KolmogorovModel


def _named_class(stored: storage.Stored, given: type[Recommender] | None) -> type[Recommender]:
    name = str(stored.description["class"])
    own_name = name.rpartition(".")[2]
    if given is not None and given.__name__ != own_name:
        raise InputError(f"{stored.file} holds a {name}, not a {storage.class_name(given)}.")
    if given is not None:
        return given
    if name.startswith("kmtorch."):  # By its own name, so that its module may move.
        classes = (row.learner.model_class for row in MODELS.values())
        found = next((each for each in classes if each.__name__ == own_name), None)
        if found is None:
            raise InputError(f"{stored.file} holds a {own_name}, which this kmtorch does not have. Upgrade kmtorch.")
        return found
    if (imported := _imported(name)) is None:
        raise InputError(
            f"{stored.file} holds a model of the class {name}, whose code is not imported unasked. If you trust it, "
            f"add --model-class {name}, or in Python give load the class as model_class."
        )
    return imported


def _imported(name: str) -> type[Recommender] | None:
    """The model class with that name, if its module has been imported already."""
    parts = name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        module = sys.modules.get(".".join(parts[:cut]))
        found = reduce(lambda owner, part: getattr(owner, "__dict__", {}).get(part), parts[cut:], module)
        if _is_model_class(found):
            return found  # type: ignore[return-value]
    return None
