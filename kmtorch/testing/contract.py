"""What every model promises, whatever its accuracy."""

import math
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch.testing import assert_close

from kmtorch.kolmogorov.recommender import Recommender
from kmtorch.kolmogorov.serving.evaluation import evaluate
from kmtorch.kolmogorov.serving.rows import rows_of, targets_of
from kmtorch.ratings.reading import read_ratings
from kmtorch.ratings.splitting.splits import split
from kmtorch.ratings.synthetic import planted_ratings
from kmtorch.ratings.table import Ratings
from kmtorch.solvers.sparse import SparseRows
from kmtorch.training.fitting import fit
from kmtorch.training.loading import load
from kmtorch.training.pipeline import train
from kmtorch.training.table import ModelName


@cache
def _parts() -> tuple[Ratings, Ratings]:
    ratings = planted_ratings(users=120, items=60, dim=4, density=0.5, noise=0.2).ratings
    times = np.random.default_rng(0).permutation(len(ratings)).astype(float)
    return split(replace(ratings, timestamps=times), fraction=0.2)


def _expect(holds: Any, promise: str) -> None:
    if not holds:
        raise AssertionError(promise)


class ModelContract:
    """Subclass this under a name that starts with ``Test``, and set ``model``. pytest then runs its ``test_`` methods.

    Attributes:
        model: Your subclass of ``Learner``, or the name of a built-in model.
        settings: More keywords for ``fit``, such as a few ``epochs`` to keep the tests quick.

    Example:
        >>> from kmtorch.testing import ModelContract
        >>> class TestItemKnn(ModelContract):
        ...     model = "itemknn"
        >>> TestItemKnn().test_save_and_load()
    """

    model: ClassVar[ModelName]
    settings: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def _fit(cls, ratings: Any) -> Recommender:
        return fit(ratings, model=cls.model, **cls.settings)

    @classmethod
    @cache
    def _trained(cls) -> Recommender:
        return cls._fit(_parts()[0])

    def test_unknown_ids_and_empty_queries(self) -> None:
        """An unknown id gets a finite prediction, and an empty query an empty answer."""
        model = self._trained()
        predicted = model.predict(["nobody", "user1", "nobody"], ["item1", "nothing", "nothing"])
        _expect(predicted.isfinite().all(), "an unknown id must get a finite prediction")
        _expect(model.predict([], []).shape == (0,) and model.recommend([]) == [], "an empty query gets nothing")
        (best,) = model.recommend("nobody")
        _expect(not best.known and len(best.items) == 10, "an unknown user must get a list, marked as not known")

    def test_the_seed_decides_the_model(self) -> None:
        """Two fits with one seed predict the same."""
        pairs = _parts()[1].pairs()
        assert_close(self._fit(_parts()[0]).predict(*pairs), self._trained().predict(*pairs))

    def test_save_and_load(self) -> None:
        """A model that was saved and loaded predicts and recommends exactly as before."""
        model, pairs = self._trained(), _parts()[1].pairs()
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder) / "model.safetensors")
            loaded = load(folder, type(model))
        assert_close(loaded.predict(*pairs), model.predict(*pairs), atol=0, rtol=0)
        _expect(loaded.recommend("user1") == model.recommend("user1"), "a loaded model must give the same lists")

    def test_a_resumed_run_ends_as_the_first_did(self) -> None:
        """A checkpoint holds all that the model is built from."""
        options: dict[str, Any] = {"model": self.model, "split": "none", "progress": False, **self.settings}
        with tempfile.TemporaryDirectory() as folder:
            first, resumed = (train(_parts()[0], folder, resume=True, **options).model for _ in range(2))
        assert_close(resumed.predict(*_parts()[1].pairs()), first.predict(*_parts()[1].pairs()))

    def test_recommendations_are_the_best_unrated_items(self) -> None:
        """A list has the highest predictions among the items that the user lacks."""
        model = self._trained()
        rated = _parts()[0].items_by_user()["user7"]
        supported = (item for item, count in zip(model.item_ids, model.item_support, strict=True) if count >= 45)
        allowed = [item for item in supported if item not in rated]
        (best,) = model.recommend("user7", 5, min_support=45)
        _expect(set(best.items) <= set(allowed), "a list must leave out rated items, and rare ones on request")
        highest = model.predict("user7", allowed).topk(5).values.tolist()
        assert_close(best.scores, highest, atol=10 * model.task.tie * (model.scale.high - model.scale.zero), rtol=1e-5)

    def test_a_history_scores_as_its_user_does_when_folded_in(self) -> None:
        """``history_scores`` and ``fold_in`` agree on a new user."""
        model, ratings = self._trained(), _newcomer()
        rows = rows_of(model, ratings)
        history = SparseRows.from_entries(0 * rows.items, rows.items, targets_of(model, ratings).to(model.like), 1)
        history = history.kept(history.values != model.task.seen_only)
        grown = model.fold_in(ratings)
        theirs = grown.scores(grown.user_rows(["newcomer"]).long(), model.like.new_zeros(len(model.item_ids)))
        assert_close(model.history_scores(history), theirs, atol=1e-4, rtol=1e-3)

    def test_a_visitor_gets_the_list_of_a_user_who_is_folded_in(self) -> None:
        """``recommend_after`` needs no ``fold_in``, and gives the same scores."""
        model, items = self._trained(), ["item7", "item2", "item30"]
        (theirs,) = model.fold_in([("visitor", item) for item in items]).recommend("visitor", 5)
        best = model.recommend_after(items, 5)
        assert_close(best.scores, theirs.scores, atol=1e-4, rtol=1e-3)
        _expect(best.known and not set(best.items) & set(items), "a visitor's list must leave out their own items")
        _expect(model.recommend_after([]).items == model.recommend("nobody")[0].items, "no history is an unknown user")

    def test_folding_in_changes_nothing_else(self) -> None:
        """New users and items leave the predictions for known pairs as they were, and count as seen."""
        model, pairs = self._trained(), _parts()[1].pairs()
        added = [("newcomer", "item1", 5), ("newcomer", "novelty", 4), ("user1", "novelty", 5), ("user2", "item3", 1)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has no with_items")
            grown = model.fold_in(added)
        assert_close(grown.predict(*pairs), model.predict(*pairs))
        (best,) = grown.recommend("newcomer", 100)
        _expect(best.known and not {"item1", "novelty"} & set(best.items), "what is folded in must count as seen")

    def test_a_dislike_promotes_nothing(self) -> None:
        """For ranking, a newcomer's scores are the same with a one-star rating as without it."""
        model, likes = self._trained(), [("newcomer", "item1", 5), ("newcomer", "item2", 4)]
        if not model.task.predicts_values:
            without, with_it = (model.fold_in(rows) for rows in (likes, [*likes, ("newcomer", "item3", 1)]))
            others = model.item_ids[5:]
            assert_close(with_it.predict("newcomer", others), without.predict("newcomer", others))

    def test_an_audience_lacks_the_item_and_similar_users_share_some(self) -> None:
        """``audience`` and ``similar_users`` name other users, the best first."""
        model, histories = self._trained(), _parts()[0].items_by_user()
        (audience,) = model.audience("item1", 5)
        _expect(len(audience.users) == 5, "an audience has as many users as are asked for")
        _expect(all("item1" not in histories[user] for user in audience.users), "an audience lacks the item")
        _expect(audience.scores == sorted(audience.scores, reverse=True), "the likeliest user comes first")
        (alike,) = model.similar_users("user1", 5)
        _expect(len(alike.users) == 5 and "user1" not in alike.users, "a user is not among their own similar users")
        _expect(all(set(histories[user]) & set(histories["user1"]) for user in alike.users), "they share an item")

    def test_one_interaction_is_enough(self) -> None:
        """The smallest sets train, and give finite predictions."""
        for ratings in ([("a", "x", 4, 1)], [("a", "x", 4, 1), ("a", "y", 2, 2), ("b", "x", 5, 2)]):
            predicted = self._fit(read_ratings(ratings, columns=[0, 1, 2, 3])).predict(["a", "b", "nobody"], "x")
            _expect(predicted.isfinite().all(), f"the predictions after training on {ratings} must be finite")

    def test_ranking_figures_by_hand(self) -> None:
        """``evaluate`` scores the lists that ``recommend`` gives."""
        model, held_out = self._trained(), _parts()[1]
        liked = held_out.select(held_out.values >= 4).items_by_user()
        lists = model.recommend(list(liked), 3)
        figures = []
        for best in lists:
            hits, count = [item in liked[best.user] for item in best.items], len(liked[best.user])
            gain = sum(hit / math.log2(k + 2) for k, hit in enumerate(hits))
            ideal = sum(1 / math.log2(k + 2) for k in range(min(3, count)))
            figures.append([sum(hits) / 3, sum(hits) / count, gain / ideal])
        scores = evaluate(model, held_out, k=3, liked=4)
        found = [scores[f"{metric}@3"] for metric in ("precision", "recall", "ndcg")]
        assert_close(found, torch.tensor(figures, dtype=torch.float64).mean(0).tolist())
        listed = {item for best in lists for item in best.items}
        assert_close(scores["coverage@3"], len(listed) / len(model.item_ids))

    def test_candidates_and_exclusions_filter_the_whole_list(self) -> None:
        """Filters take items out of a list, and leave the others in their order."""
        model, users = self._trained(), ["user1", "user2", "nobody"]
        whole = {best.user: best.items for best in model.recommend(users, 60)}
        stock, barred = model.item_ids[::2], {"user1": whole["user1"][:9], "nobody": whole["nobody"][:5]}
        for best in model.recommend(users, 4, stock, barred):
            allowed = [item for item in whole[best.user] if item in stock and item not in barred.get(best.user, ())]
            _expect(set(best.items) <= set(allowed), "a list must keep to its candidates and exclusions")
            assert_close(best.scores, model.predict(best.user, allowed[:4]).tolist(), atol=1e-6, rtol=1e-5)
        own = model.recommend(users, 4, candidates={"user2": whole["user2"][5:2:-1]}, exclude=whole["user2"][4])
        expected = [set(), {whole["user2"][3], whole["user2"][5]}, set()]
        _expect([set(best.items) for best in own] == expected, "a user without candidates must get an empty list")

    def test_similar_items_are_mutual_and_never_the_item_itself(self) -> None:
        """Similarity is symmetric, and from 0 to 1."""
        first, second = self._trained().similar_items(["item1", "item2"], 60)
        _expect("item1" not in first.items, "an item is not among its own similar items")
        _expect(first.similarities == sorted(first.similarities, reverse=True), "the most similar item comes first")
        there, back = first.similarities[first.items.index("item2")], second.similarities[second.items.index("item1")]
        _expect(0 < there <= 1 and math.isclose(there, back, rel_tol=1e-4), "similarity must be mutual, from 0 to 1")


def _newcomer() -> Ratings:
    """A user whom no model knows, with the ratings of a known one."""
    ratings = _parts()[0]
    return replace(ratings.select(ratings.users == 3), user_ids=["newcomer"], timestamps=None)
