"""Replaying measured beam sweeps: how much power is lost by sounding only some of the beams."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from kmtorch.campaigns.scenario import Method, Metric, Scenario
from kmtorch.campaigns.scenarios.mimo import read_once
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.wireless.alignment.replay import read_sweeps, select_beam


@dataclass(frozen=True)
class Replay(Scenario):
    """Methods may study every other pass of the file, and sound ``budget`` beams of a random sweep from the rest.

    A user's method is called as ``select_beam`` is.
    """

    metrics: ClassVar = {
        "power_lost": Metric("Power lost to the best beam (dB)"),
        "right_beam": Metric("Probability of the best beam"),
    }
    methods: ClassVar = ("auto", "km", "nnm", "hierarchical", "uniform", "random")
    file_fields: ClassVar = ("channel_file",)

    channel_file: str | None = None
    budget: int = 8

    def __post_init__(self) -> None:
        if self.channel_file is None:
            raise InputError("replay needs a channel_file (--channels FILE) of measured powers, sweeps x beams.")

    def draw(self, streams: Streams) -> Any:
        history, sweeps = (
            part.to(streams.device, streams.dtype) for part in read_once(read_sweeps, str(self.channel_file))
        )
        return history, sweeps[streams.integers(len(sweeps))]

    def run(self, case: Any, method: Method) -> Any:
        history, sweeps = case
        used: list[int] = []

        def measure(beams: Tensor) -> Tensor:
            used.append(beams.shape[1])
            if sum(used) > self.budget:
                raise InputError(f"it sounded more than the budget of {self.budget} beams.")
            return sweeps.gather(1, beams)

        return method.bound(select_beam)(measure, batch=len(sweeps), history=history, budget=self.budget)

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        lost = 10 * (case[1].amax(1) / case[1].gather(1, output[:, None])[:, 0]).log10()
        return {"power_lost": lost, "right_beam": lost == 0}
