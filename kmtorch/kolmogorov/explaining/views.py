"""Which view reads which Kolmogorov model."""

from kmtorch.core.errors import InputError
from kmtorch.kolmogorov.explaining.linked_tastes import LinkedTastes
from kmtorch.kolmogorov.explaining.sequence_tastes import SequenceTastes
from kmtorch.kolmogorov.explaining.shared_tastes import SharedTastes
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.ranking_model import RankingModel
from kmtorch.kolmogorov.scorer import Scorer
from kmtorch.kolmogorov.sequential.model import SequentialModel

VIEWS: dict[type, type[SharedTastes]] = {
    KolmogorovModel: SharedTastes,
    RankingModel: LinkedTastes,
    SequentialModel: SequenceTastes,
}


def as_kolmogorov(model: Scorer) -> KolmogorovModel:
    """``model``, if it has events to read."""
    if not isinstance(model, KolmogorovModel):
        raise InputError(f"this is a {model.kind} baseline. Only a Kolmogorov model has events and rules.")
    return model


def view_of(model: Scorer) -> SharedTastes:
    """The view for the model's class, or for its nearest base class that has one."""
    model = as_kolmogorov(model)
    return next(VIEWS[base] for base in type(model).__mro__ if base in VIEWS)(model)
