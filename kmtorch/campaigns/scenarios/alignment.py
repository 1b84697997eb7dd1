"""Beam alignment in one block, and tracking over several."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from scipy import special
from torch import Tensor

from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_motion, noise_variance
from kmtorch.core.checks import check_integer
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.alignment import AlignmentResult, SimulatedSound, align_beams, track_beams
from kmtorch.wireless.arrays import quantise_phases


@dataclass(frozen=True)
class Block:
    """The ``channel`` of one block, the ``gains`` (B, Nt, Nr) of all DFT pairs on it, and the streams of its noise."""

    channel: Tensor
    gains: Tensor
    noise: Streams


@dataclass(frozen=True)
class Alignment(Mimo):
    """A user's method is called as ``align_beams`` is. The method ``oracle`` knows the channel, and sounds nothing."""

    metrics: ClassVar = {
        "rate": Metric("Rate, all slots charged (bit/s/Hz)"),
        "paper_rate": Metric("Rate, repeats free (bit/s/Hz)"),
        "right_beam": Metric("Probability of the best pair"),
        "soundings": Metric("Slots spent on sounding"),
        "train_rmse": Metric("RMSE on sounded pairs"),
        "test_rmse": Metric("RMSE on the other pairs"),
    }
    methods: ClassVar[tuple[str, ...]] = (
        "auto",
        "exhaustive",
        "random",
        "hierarchical",
        "km",
        "nnm",
        "best_sounded",
        "oracle",
    )

    snr_db: float = 0.0
    block_length: int = 512
    phase_bits: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("block_length", self.block_length, 1)
        assert self.noise_var

    @property
    def noise_var(self) -> float:
        return noise_variance("snr_db", self.snr_db)

    def _codebooks(self, like: Tensor) -> list[Tensor]:
        books = [side.codebook(like) for side in (self.tx, self.rx)]
        return books if self.phase_bits is None else [quantise_phases(book, self.phase_bits) for book in books]

    def _block(self, channel: Tensor, noise: Streams) -> Block:
        tx, rx = self._codebooks(channel)
        return Block(channel, energy(tx @ channel.mT @ rx.mH), noise)

    def draw(self, streams: Streams) -> Any:
        return self._block(self.channels(streams)[0], streams.branch("noise"))

    def run(self, case: Any, method: Method) -> Any:
        return self._attempt(case, method, align_beams)

    def _attempt(self, block: Block, method: Method, family: Any, *previous: Any) -> tuple[Any, Tensor]:
        """The method's result, and the slots that it really used."""
        sound = SimulatedSound(block.channel, self.noise_var, block.noise)
        if method.target == "oracle":
            (tx, rx), pair = self._codebooks(block.channel), block.gains.flatten(1).argmax(1)
            return AlignmentResult(tx[pair // self.n_rx], rx[pair % self.n_rx], sound.slots), sound.slots
        sizes = [side.shape if self.array == "planar" else side.size for side in (self.tx, self.rx)]
        known = {"batch": len(block.gains), "n_tx": sizes[0], "n_rx": sizes[1], "noise_var": self.noise_var}
        function = method.bound(
            family,
            seed=block.noise.seed,
            phase_bits=self.phase_bits,
            device=block.gains.device,
            dtype=block.gains.dtype,
        )
        return function(sound, *previous, **known, block_length=self.block_length), sound.slots

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        result, slots = output
        f, w = answer(result, "precoder", case.channel[:, 0]), answer(result, "combiner", case.channel[..., 0])
        if (failed := getattr(result, "failed", None)) is not None:
            f = f.masked_fill(failed[:, None], torch.nan)
        gain = energy((w.conj()[:, None] @ case.channel @ f[..., None])[:, 0, 0]) / (energy(f, 1) * energy(w, 1))
        details, capacity = getattr(result, "details", {}), (1 + gain / self.noise_var).log2()
        scores = {
            "rate": (1 - slots / self.block_length).clamp_min(0) * capacity,
            "paper_rate": (1 - details.get("pairs_sounded", slots) / self.block_length).clamp_min(0) * capacity,
            "right_beam": gain >= 0.9999 * case.gains.amax((1, 2)),
            "soundings": slots,
        }
        return scores | (self._errors(case, details) if "predicted" in details else {})

    def _errors(self, block: Block, details: dict[str, Tensor]) -> dict[str, Tensor]:
        """Sounded pairs are compared with their frequencies, and the others with their true probabilities."""
        level, signal = (
            2 * part.double().cpu().numpy() / self.noise_var for part in (details["threshold"], block.gains)
        )
        truth = torch.from_numpy(
            1 - special.chndtr(level[:, None, None], 2, signal.clip(max=4 * level.max() + 400))
        ).to(block.gains)

        def rmse(target: Tensor, mask: Tensor) -> Tensor:
            return (
                ((details["predicted"] - target).square() * mask).sum((1, 2)) / mask.sum((1, 2)).clamp_min(1)
            ).sqrt()

        return {"train_rmse": rmse(details["observed"], details["mask"]), "test_rmse": rmse(truth, ~details["mask"])}


@dataclass(frozen=True)
class Tracking(Alignment):
    """Over ``blocks`` blocks, gains have this ``correlation``, and a path moves with the probability ``transition``.

    A user's method is called as ``track_beams`` is.
    """

    metrics: ClassVar = {
        **Alignment.metrics,
        "rate_by_block": Metric(Alignment.metrics["rate"].label, axis="Block"),
        "paper_rate_by_block": Metric(Alignment.metrics["paper_rate"].label, axis="Block"),
    }
    methods: ClassVar = ("auto", "realign", "neighbours", "km", "nnm", "oracle")

    blocks: int = 5
    correlation: float = 0.95
    transition: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_motion("blocks", self.blocks, self.correlation, self.transition)

    def draw(self, streams: Streams) -> Any:
        channels = self.channels(streams, self.blocks, self.correlation, self.transition)
        return [self._block(channel, streams.branch(f"noise {k}")) for k, channel in enumerate(channels)]

    def run(self, case: Any, method: Method) -> Any:
        outputs: list[Any] = []
        for block in case:
            outputs.append(self._attempt(block, method, track_beams, outputs[-1][0] if outputs else None))
            if len(outputs) > 1:
                getattr(outputs[-2][0], "details", {}).pop("belief", None)  # Large, and not needed again.
        return outputs

    def score(self, case: Any, output: Any) -> dict[str, Tensor]:
        blocks = [Alignment.score(self, *pair) for pair in zip(case, output, strict=True)]
        series = {name: torch.stack([block[name] for block in blocks], 1).double() for name in blocks[0]}
        means = {name: values.mean(1) for name, values in series.items()}
        return means | {f"{name}_by_block": series[name] for name in ("rate", "paper_rate")}
