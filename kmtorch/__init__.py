"""Kolmogorov models and batched optimisation on PyTorch.

The names here load on first use, so that ``import kmtorch`` imports neither torch nor Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kmtorch.errors import InputError

if TYPE_CHECKING:
    from kmtorch.campaigns.engine import simulate
    from kmtorch.campaigns.results import load_campaign
    from kmtorch.kolmogorov.evaluation import evaluate
    from kmtorch.kolmogorov.model import KolmogorovModel
    from kmtorch.kolmogorov.storage import load
    from kmtorch.ratings.reading import read_ratings
    from kmtorch.ratings.table import Ratings
    from kmtorch.training.fitting import fit

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "KolmogorovModel",
    "Ratings",
    "evaluate",
    "fit",
    "load",
    "load_campaign",
    "read_ratings",
    "simulate",
]

_HOMES = {
    "KolmogorovModel": "kolmogorov.model",
    "Ratings": "ratings.table",
    "evaluate": "kolmogorov.evaluation",
    "fit": "training.fitting",
    "load": "kolmogorov.storage",
    "load_campaign": "campaigns.results",
    "simulate": "campaigns.engine",
    "read_ratings": "ratings.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kmtorch' has no attribute {name!r}")
    return getattr(import_module(f"kmtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
