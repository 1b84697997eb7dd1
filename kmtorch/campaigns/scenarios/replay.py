"""Replaying measured beam sweeps: how much power is lost by sounding only some of the beams."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, stacked, to_numpy
from kmtorch.campaigns.scenario import Method, Metric, Origin, Scenario
from kmtorch.campaigns.scenarios.mimo import read_once, signatures_of
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless.alignment.replay import select_beam
from kmtorch.wireless.alignment.site import learn_site
from kmtorch.wireless.files.sweep_files import Sweeps, read_passes

_OTHER_UNIT = 15  # In dB.


class Recorded(NamedTuple):
    """Measured powers of all the beams of a codebook.

    Attributes:
        history: The sweeps (sweeps, beams) that a method may study. All trials share them.
        sweeps: The sweep (B, beams) of each trial, from other passes.
    """

    history: Tensor
    sweeps: Tensor


@dataclass(frozen=True)
class Replay(Scenario[Recorded, Tensor]):
    """Find the strongest beam of a measured sweep by sounding only a few of its beams.

    Methods may study every other pass of the file. A trial is a random sweep from the rest. With ``training``, they
    study its passes instead.

    Attributes:
        channel_file: Powers (sweeps, beams) in a .npy, .npz, .mat or CSV file. It is required. A variable or a
            column ``seq_index`` names each sweep's pass; without one, each tenth of the file is a pass.
        budget: The beams that a method may sound.
        power_unit: ``"linear"``, or ``"db"`` for dB and dBm. Without it, the powers' name and signs decide.

    Metrics:
        power_lost: How far the chosen beam is below the best, in dB.
        right_beam: Whether it is the best.

    Methods:
        auto: Weighs the recorded sweeps by how well they match the soundings.
        km_posterior: The same with the site's states, which form a Kolmogorov model. It is drawn in site.png.
        km, nnm: Sound the best prediction of a Kolmogorov model, or of its relaxation.
        hierarchical: A coarse sweep, and then the gaps beside the best beam.
        uniform, random: Evenly spaced beams, or random ones.

    ``kmtorch.wireless.select_beam`` has their options, and a user's method is called as it is.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import kmtorch
        >>> from kmtorch.campaigns import Replay
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/powers.npy", np.random.default_rng(0).uniform(1, 2, (20, 8)))
        ...     results = kmtorch.simulate(Replay(f"{folder}/powers.npy"), ["uniform"], {"budget": [2, 8]}, trials=16)
        >>> results.mean("uniform", "power_lost", budget=2) > 0, results.mean("uniform", "power_lost", budget=8)
        (True, 0.0)
    """

    metrics: ClassVar = {
        "power_lost": Metric("Power lost to the best beam (dB)"),
        "right_beam": Metric("Probability of the best beam"),
    }
    methods: ClassVar = ("auto", "km_posterior", "km", "nnm", "hierarchical", "uniform", "random")
    file_fields: ClassVar = ("channel_file",)

    channel_file: str | None = None
    budget: int = 8
    power_unit: str | None = None

    def __post_init__(self) -> None:
        if self.channel_file is None:
            raise InputError("replay needs a channel_file (--channels FILE) of measured powers, sweeps x beams.")

    @property
    def _sweeps(self) -> Sweeps:
        return read_once(read_passes, str(self.channel_file), self.power_unit)

    @property
    def _drawn_from(self) -> Tensor:
        """Whether each sweep may be a trial."""
        return self._sweeps.held_out if self.part is None else torch.isin(self._sweeps.passes, self.part.links)

    @property
    def _history(self) -> Tensor:
        if self.part is None:
            return self._sweeps.powers[~self._sweeps.held_out]
        studied = cast(Replay, self.part.trained_on or self)
        return studied._sweeps.powers[studied._drawn_from]

    def _places(self, streams: Streams) -> Tensor:
        """Among the sweeps that are drawn from. Training takes them in turn."""
        is_training = self.part is not None and self.part.trained_on is None
        return streams.ids % self.draws() if is_training else streams.integers(self.draws())

    def links(self) -> int:
        """The passes."""
        return int(self._sweeps.passes.max()) + 1

    def signatures(self) -> set[bytes]:
        """Of the channels in the ``channel_file``."""
        return signatures_of(self._sweeps.powers[self._drawn_from].log())

    def draws(self) -> int:
        """The sweeps."""
        return int(self._drawn_from.sum())

    def origin(self) -> Origin:
        """What was found in the ``channel_file``."""
        sweeps, history = self._sweeps, self._history
        if history.shape[1] != sweeps.powers.shape[1]:
            raise InputError(
                f"the training file has {history.shape[1]} beams, and the trials {sweeps.powers.shape[1]}."
            )
        apart = 10 * abs(float((history.median() / sweeps.powers.median()).log10()))
        if self.part is not None and apart > _OTHER_UNIT:
            warnings.warn(
                f"the training sweeps are {apart:.0f} dB from the trials'. Is their unit the same?", stacklevel=1
            )
        return Origin(f"{self.channel_file}: {sweeps.description}.", guessed=self.power_unit is None and sweeps.in_db)

    def groups(self, streams: Streams) -> Tensor:
        """Each trial's pass, since the sweeps of one are much alike."""
        return self._sweeps.passes[self._drawn_from][self._places(streams).cpu()]

    def illustrate(self, methods: Mapping[str, Method], folder: Path) -> None:
        """The model of the first ``km_posterior`` among the methods."""
        from kmtorch.reports.site_figure import plot_site  # Matplotlib is slow to import.

        method = next((each for each in methods.values() if each.target == "km_posterior"), None)
        if method is not None:
            plot_site(learn_site(self._history, **method.options), folder / "site")

    def draw(self, streams: Streams) -> Recorded:
        """The history, and one of the other sweeps for each stream."""
        history = self._history.to(streams.device, streams.dtype)
        sweeps = self._sweeps.powers[self._drawn_from].to(streams.device, streams.dtype)
        return Recorded(history, sweeps[self._places(streams)])

    def run(self, case: Recorded, method: Method) -> Tensor:
        """The beam (B,) that the method chooses within the budget."""
        history, sweeps = case
        if isinstance(method.target, PerTrial):
            return self._trial_by_trial(case, method.target, method.options)
        sounded = 0

        def measure(beams: Tensor) -> Tensor:
            nonlocal sounded
            sounded += beams.shape[1]
            self._check_budget(sounded)
            return sweeps.gather(1, beams)

        select = method.bound(select_beam)
        return select(measure, batch=len(sweeps), history=history, budget=self.budget)

    def _trial_by_trial(self, case: Recorded, method: PerTrial, options: Mapping[str, Any]) -> Tensor:
        history, sweeps = to_numpy(case.history), to_numpy(case.sweeps)
        history.flags.writeable = False  # All trials share it.

        def checked(beams: Any, what: str) -> Any:
            numbers = np.asarray(beams)
            if numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < sweeps.shape[1])).all():
                raise InputError(f"expected {what} a beam's number from 0 to {sweeps.shape[1] - 1}, but got {beams!r}.")
            return numbers

        def select(member: int) -> Any:
            sounded = 0

            def measure(beams: Any) -> Any:
                nonlocal sounded
                sounded += np.size(beams)
                self._check_budget(sounded)
                return sweeps[member, checked(beams, "measure to get")]

            chosen = method.call({"measure": measure}, {"history": history, "budget": self.budget}, options)
            return checked(chosen, "it to return")

        return stacked(method.each(len(sweeps), select), "one beam's number", case.sweeps[:, 0].long())

    def _check_budget(self, sounded: int) -> None:
        if sounded > self.budget:
            raise InputError(f"it sounded more than the budget of {self.budget} beams.")

    def score(self, case: Recorded, output: Tensor) -> dict[str, Tensor]:
        """The metrics (B,) of the chosen beams."""
        _, sweeps = case
        chosen = sweeps.gather(1, output[:, None])[:, 0]
        lost = 10 * (sweeps.amax(1) / chosen).log10()
        return {"power_lost": lost, "right_beam": lost == 0}
