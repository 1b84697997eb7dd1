"""Giving a trained model features: reading the tables, matching their ids, and adding the ids that are new."""

import logging
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from kmtorch.ratings.catalogue.features import Features, read_features
from kmtorch.ratings.ids import IdIndex, bare

if TYPE_CHECKING:
    from kmtorch.kolmogorov.model import KolmogorovModel

Model = TypeVar("Model", bound="KolmogorovModel")

_FEW = 0.5  # Of the model's ids. With features for fewer, the table is probably of other ids.


def with_features(model: Model, item_features: Any, user_features: Any) -> Model:
    if item_features is not None:
        features = _joined(model.item_features, item_features, model.item_ids, model.item_index, "item")
        model = model.placing_items(_beside(model, features))
    if user_features is not None:
        features = _joined(model.user_features, user_features, model.user_ids, model.user_index, "user")
        model = model.placing_users(_beside(model, features))
    return model


def _beside(model: "KolmogorovModel", features: Features) -> Features:
    """On the model's device, and in its precision."""
    rows = features.rows.to(model.like.device)
    return replace(features, rows=replace(rows, values=rows.values.to(model.like)))


def _joined(earlier: Features | None, source: Any, ids: list[str], known: IdIndex, side: str) -> Features:
    """A row for each of the model's ``ids``, and then for the new ones."""
    if earlier is not None:
        return earlier.for_ids(ids).extended(source, side)
    features = features_from(source, side)
    new = [name for name, row in zip(features.ids, known.rows(features.ids).tolist(), strict=True) if row < 0]
    matched = len(features.ids) - len(new)
    misspelt = [name for name in new if bare(name) in known.spellings]
    if matched < _FEW * len(ids):
        held = known.spellings[bare(misspelt[0])] if misspelt else ids[0]
        example = f" The table has {(misspelt or new)[0]!r}, and the ratings have {held!r}." if new else ""
        warnings.warn(
            f"{len(ids) - matched:,} of the {len(ids):,} rated {side}s match no id in the table of features.{example}",
            stacklevel=4,
        )
    elif misspelt:
        warnings.warn(
            f"{len(misspelt):,} ids in the table of features are taken as new {side}s, though only case or zeros part "
            f"them from rated ones (first: {misspelt[0]!r} and {known.spellings[bare(misspelt[0])]!r}).",
            stacklevel=4,
        )
    return features.for_ids(ids + new)


def features_from(source: Any, side: str) -> Features:
    """``read_features``, which also says how the columns were understood."""
    features = read_features(source, side)
    if features is not source:
        logging.getLogger("kmtorch").info(f"Read {features.summary}")
    return features
