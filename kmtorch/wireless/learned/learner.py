"""Learning a prior, round by round: each size and structure in turn, and then the best one on all the channels."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.mixture import Mixture
from kmtorch.wireless.learned.prior import Prior
from kmtorch.wireless.learned.updates import em_round, log_likelihood, seeded, separable

MOST_COMPONENTS = 1024

# Limits on memory and time.
_MOST_NUMBERS = 2**24  # The complex numbers in a mixture's directions.
_WORK_PER_ROUND = 2**32  # A round takes as many channels as so many products allow. Rounds take turns through them,
_FEWEST_PER_COMPONENT = 64  # but each takes at least so many for a component, if there are as many.

# Chosen on DeepMIMO's rays and on CDL channels.
_GROWTH = 4
_FEWEST_MEMBERS = 6  # No size is tried whose components would have fewer channels on average.
_RANKS = (8, 256)  # A component has at least the first of these directions, and all together at least the second.
_SEPARABLE_RANK = 1024
_NEARLY = 0.05
_ROUNDS = 8
_SINGLE_ROUNDS = 3
_FINAL_ROUNDS = 4


@dataclass(frozen=True)
class Candidate:
    """So many components of this rank, which are fitted in so many ``rounds``."""

    components: int
    rank: int
    rounds: int
    is_separable: bool = False

    def __str__(self) -> str:
        if self.components > 1:
            return f"{self.components} components of rank {self.rank}"
        return "one separable Gaussian" if self.is_separable else f"one Gaussian of rank {self.rank}"


def candidates(examples: Examples, components: int | None) -> list[Candidate]:
    """The two single Gaussians, and then mixtures of growing size, or the one with these ``components``."""
    spatial = examples.shape[0] * examples.shape[1]
    width = spatial * examples.tones.shape[1]
    most_directions = max(_MOST_NUMBERS // width, 1)
    fitted = len(examples) - examples.held

    def free(count: int, rounds: int) -> Candidate:
        return Candidate(
            count, min(max(_RANKS[0], _RANKS[1] // count), width, fitted, most_directions // count), rounds
        )

    found = [Candidate(1, min(spatial, _SEPARABLE_RANK, most_directions), 1, True), free(1, _SINGLE_ROUNDS)]
    if components is not None:
        check_integer("components", components, 1, min(MOST_COMPONENTS, fitted, most_directions))
        return [*found, free(components, _ROUNDS)] if components > 1 else found
    most = min(MOST_COMPONENTS, fitted // _FEWEST_MEMBERS, most_directions // min(_RANKS[0] // 2, width))
    return found + [
        free(_GROWTH**power, _ROUNDS) for power in range(1, int(math.log(max(most, 1), _GROWTH) + 1e-9) + 1)
    ]


class Learner:
    """``step`` does one of the ``rounds``, and ``state`` is all that the later ones need."""

    def __init__(self, examples: Examples, components: int | None, seed: int) -> None:
        self.examples = examples
        self.candidates = candidates(examples, components)
        self._is_forced = components is not None and components > 1
        self._seed = seed
        self._schedule = [(place, turn) for place, each in enumerate(self.candidates) for turn in range(each.rounds)]
        self.rounds = len(self._schedule) + _FINAL_ROUNDS
        self._mixtures: dict[str, Mixture] = {}
        self._scores: list[float] = []

    def _best(self, among: int) -> int:
        return max(range(among), key=self._scores.__getitem__)

    def _chosen(self) -> int:
        """The largest mixture that is nearly the best, since it gains most from the channels that were held out."""
        best = self._best(len(self._scores))
        if self._is_forced:
            return len(self._scores) - 1
        if self.candidates[best].components == 1:
            return best
        least = self._scores[best] - _NEARLY * abs(self._scores[best])
        return max(place for place, score in enumerate(self._scores) if score >= least)

    def _rows(self, candidate: Candidate, index: int, first: int) -> Tensor:
        """This round's channels, among those from the place ``first`` on."""
        rows = self.examples.order[first:]
        products = candidate.components * candidate.rank * self.examples.entries
        count = max(_WORK_PER_ROUND // products, _FEWEST_PER_COMPONENT * candidate.components, 16 * candidate.rank)
        return rows.roll(-index * count)[:count] if count < len(rows) else rows

    def _improved(self, candidate: Candidate, mixture: Mixture | None, rows: Tensor) -> Mixture:
        if candidate.is_separable:
            return separable(self.examples, rows, candidate.rank)
        if mixture is None:
            mixture = seeded(self.examples, rows, candidate.components, candidate.rank, self._seed)
        return em_round(self.examples, rows, mixture)

    def step(self, index: int) -> dict[str, float]:
        """Returns the round's figures, for TensorBoard."""
        if index >= len(self._schedule):
            return self._final_step(index)
        place, turn = self._schedule[index]
        candidate, held = self.candidates[place], self.examples.held
        mixture = self._improved(candidate, self._mixtures.pop("current", None), self._rows(candidate, index, held))
        score = log_likelihood(self.examples, self.examples.order[:held], mixture)
        if turn + 1 < candidate.rounds:
            self._mixtures["current"] = mixture
        else:
            self._scores.append(score)
            if self._chosen() == place:
                self._mixtures["states"] = mixture
            if candidate.components == 1 and self._best(place + 1) == place:
                self._mixtures["pooled"] = mixture
        return {"held_out/log_likelihood": score, "components": len(mixture)}

    def _final_step(self, index: int) -> dict[str, float]:
        """The held-out channels join in."""
        chosen, single = self.candidates[self._chosen()], self.candidates[self._best(2)]
        if not single.is_separable or index == len(self._schedule):
            self._mixtures["pooled"] = self._improved(single, self._mixtures["pooled"], self._rows(single, index, 0))
        if chosen is single:
            self._mixtures["states"] = self._mixtures["pooled"]
        else:
            self._mixtures["states"] = self._improved(chosen, self._mixtures["states"], self._rows(chosen, index, 0))
        return {"components": len(self._mixtures["states"])}

    def state(self) -> dict[str, Any]:
        return {"scores": self._scores, "mixtures": {name: vars(each) for name, each in self._mixtures.items()}}

    def restore(self, state: dict[str, Any]) -> None:
        like = torch.zeros(0, device=self.examples.device)
        self._scores = list(state["scores"])
        self._mixtures = {name: Mixture(**parts).to(like) for name, parts in state["mixtures"].items()}

    def prior(self) -> Prior:
        """On the CPU, once all rounds are done."""
        if len(self._scores) < len(self.candidates):
            raise InputError(f"learning needs all its {self.rounds} rounds. Leave the trainer's limits unset.")
        examples, like = self.examples, torch.zeros(0, dtype=torch.float32, device="cpu")
        learned_from = {
            "channels": len(examples),
            "structure": str(self.candidates[self._chosen()]),
            "scores": dict(zip(map(str, self.candidates), self._scores, strict=True)),
        }
        states, pooled = (self._mixtures[name].to(like) for name in ("states", "pooled"))
        return Prior(examples.shape, states, pooled, examples.tones, examples.levels, learned_from)

    def run(self) -> Prior:
        """All rounds, without a trainer."""
        for index in range(self.rounds):
            self.step(index)
        return self.prior()
