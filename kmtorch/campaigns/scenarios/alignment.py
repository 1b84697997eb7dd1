"""Beam alignment in one block, and tracking over several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import torch
from scipy import special
from torch import Tensor

from kmtorch.campaigns.one_trial import PerTrial, to_numpy
from kmtorch.campaigns.scenario import Method, Metric, answer
from kmtorch.campaigns.scenarios.mimo import Mimo, check_decibels, check_motion, noise_variance
from kmtorch.campaigns.scenarios.one_link import OneLink, stacked_beams
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy
from kmtorch.wireless.alignment import AlignmentResult, SimulatedSound, align_beams, track_beams
from kmtorch.wireless.arrays import Array, quantise_phases
from kmtorch.wireless.arrays.beams import beam_gain

# A pair with this share of the best gain counts as the best. Not tuned: it only allows for rounding.
_AS_GOOD = 0.9999


@dataclass(frozen=True)
class Block:
    """One block of B links.

    Attributes:
        channel: H (B, Nr, Nt).
        gains: |w^H H f|^2 of all DFT pairs (B, Nt, Nr).
        noise: The streams of the noise in its slots.
    """

    channel: Tensor
    gains: Tensor
    noise: Streams


class Attempt(NamedTuple):
    """What a method did in one block.

    Attributes:
        result: What it returned. A user's method needs only the fields ``precoder`` and ``combiner``.
        slots: The slots (B,) that it really used, whatever it says itself.
    """

    result: AlignmentResult
    slots: Tensor


@dataclass(frozen=True)
class Alignment(Mimo[Block, Attempt]):
    """Choose a pair of beams (f, w) with a large |w^H H f|^2, from noisy powers that cost one slot each.

    Attributes:
        snr_db: The signal-to-noise ratio of one pair of antennas.
        block_length: The slots in a block, for sounding and data together.
        phase_bits: Make all beams with phase shifters of so many bits. None allows any beam.

    The base class ``Mimo`` describes the fields that set the arrays and the channel.

    Metrics:
        rate: log2(1 + SNR) of the chosen pair, times the share of the block that is left for data.
        paper_rate: The same, but repeats of a pair cost nothing, as in the paper.
        right_beam: Whether the pair is as good as the best DFT pair.
        soundings: The slots spent.
        train_rmse, test_rmse: For ``km`` and ``nnm``, the error of the predicted probabilities on the sounded pairs
            and on the others.

    Methods:
        auto: Chooses each sounding from a posterior over the strongest path.
        exhaustive, random: Sound all pairs, or a share of them.
        hierarchical: Splits the best sector.
        sequential_halving: Sounds random pairs, and keeps the better half each round. It runs only if it is named.
        km, nnm: Predict the other pairs by a Kolmogorov model, or by its relaxation.
        best_sounded: The soundings of ``km``, and no model.
        oracle: Knows the channel, and sounds nothing.

    ``kmtorch.wireless.align_beams`` has their options, and a user's method is called as it is.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Alignment
        >>> results = kmtorch.simulate(Alignment(n_tx=4, n_rx=4), ["exhaustive", "oracle"], trials=8)
        >>> results.mean("exhaustive", "soundings"), results.mean("oracle", "right_beam")
        (16.0, 1.0)
    """

    metrics: ClassVar = {
        "rate": Metric("Rate, all slots charged (bit/s/Hz)"),
        "paper_rate": Metric("Rate, repeats free (bit/s/Hz)"),
        "right_beam": Metric("Probability of the best pair"),
        "soundings": Metric("Slots spent on sounding"),
        "train_rmse": Metric("RMSE on sounded pairs"),
        "test_rmse": Metric("RMSE on the other pairs"),
    }
    zero_note: ClassVar = "A rate of 0 means that sounding took the whole block. paper_rate leaves out the repeats."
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
        check_decibels("snr_db", self.snr_db)

    @property
    def noise_var(self) -> float:
        """The power of the noise in a slot."""
        return noise_variance("snr_db", self.snr_db)

    def draw(self, streams: Streams) -> Block:
        """One block for each stream."""
        return self._block(self.channels(streams)[0], streams.branch("noise"))

    def run(self, case: Block, method: Method) -> Attempt:
        """Let the method sound the block."""
        return self._attempt(case, method, align_beams)

    def score(self, case: Block, output: Attempt) -> dict[str, Tensor]:
        """The metrics (B,) of the chosen beams, which are first scaled to unit norm."""
        result, slots = output
        details = getattr(result, "details", {})
        gain = _chosen_gain(case.channel, result)
        capacity = (1 + gain / self.noise_var).log2()
        scores = {
            "rate": self._left_for_data(slots) * capacity,
            "paper_rate": self._left_for_data(details.get("pairs_sounded", slots)) * capacity,  # Section V-C
            "right_beam": gain >= _AS_GOOD * case.gains.amax((1, 2)),
            "soundings": slots,
        }
        if "predicted" in details:
            scores |= self._prediction_errors(case, details)
        return scores

    def _codebook(self, array: Array, like: Tensor) -> Tensor:
        beams = array.codebook(like)
        return beams if self.phase_bits is None else quantise_phases(beams, self.phase_bits)

    def _block(self, channel: Tensor, noise: Streams) -> Block:
        precoders = self._codebook(self.tx, channel)
        combiners = self._codebook(self.rx, channel)
        return Block(channel, energy(precoders @ channel.mT @ combiners.mH), noise)

    def _attempt(
        self, block: Block, method: Method, family: Callable[..., AlignmentResult], *previous: AlignmentResult | None
    ) -> Attempt:
        """``family`` runs the built-in methods. Only a tracking method is given the ``previous`` block's result."""
        sound = SimulatedSound(block.channel, self.noise_var, block.noise)
        if method.target == "oracle":
            return self._oracle(block, sound.slots)
        if isinstance(method.target, PerTrial):
            return self._trial_by_trial(block, method.target, method.options, *previous)
        align = method.bound(
            family,
            seed=block.noise.seed,
            phase_bits=self.phase_bits,
            device=block.gains.device,
            dtype=block.gains.dtype,
        )
        result = align(
            sound,
            *previous,
            batch=len(block.gains),
            **self._link_settings,
        )
        return Attempt(result, sound.slots)

    @property
    def _link_settings(self) -> dict[str, Any]:
        """What every method is given. A line is a count, a plane is its shape, and any other array is itself."""
        sizes = [_simplest(array) for array in (self.tx, self.rx)]
        return {"n_tx": sizes[0], "n_rx": sizes[1], "noise_var": self.noise_var, "block_length": self.block_length}

    def _trial_by_trial(
        self, block: Block, method: PerTrial, options: Mapping[str, Any], *previous: AlignmentResult | None
    ) -> Attempt:
        links = [OneLink(block.channel, self.noise_var, block.noise, member) for member in range(len(block.channel))]

        def align(member: int) -> Any:
            arguments: dict[str, Any] = {"sound": links[member]}
            for last in previous:
                arguments["previous"] = last and (to_numpy(last.precoder[member]), to_numpy(last.combiner[member]))
            return method.call(arguments, self._link_settings, options)

        beams = stacked_beams(method.each(len(links), align, block.noise), block.channel)
        slots = block.noise.ids.new_tensor([link.slots for link in links])
        return Attempt(AlignmentResult(*beams, slots), slots)

    def _oracle(self, block: Block, slots: Tensor) -> Attempt:
        pair = block.gains.flatten(1).argmax(1)
        precoder = self._codebook(self.tx, block.channel)[pair // self.rx.size]
        combiner = self._codebook(self.rx, block.channel)[pair % self.rx.size]
        return Attempt(AlignmentResult(precoder, combiner, slots), slots)

    def _left_for_data(self, slots: Tensor) -> Tensor:
        return (1 - slots / self.block_length).clamp_min(0)

    def _prediction_errors(self, block: Block, details: dict[str, Tensor]) -> dict[str, Tensor]:
        """Section V-B. Sounded pairs are compared with their frequencies, and the others with their probabilities."""
        sounded = details["mask"]
        truth = _chance_to_exceed(block.gains, details["threshold"], self.noise_var)
        return {
            "train_rmse": _rmse(details["predicted"], details["observed"], sounded),
            "test_rmse": _rmse(details["predicted"], truth, ~sounded),
        }


def _simplest(array: Array) -> int | tuple[int, ...] | Array:
    if not array.uniform:
        return array
    return array.size if len(array.shape) == 1 else array.shape


def _chosen_gain(channel: Tensor, result: Any) -> Tensor:
    """|w^H H f|^2 (B,) of the result's beams at unit norm, or NaN where it says that it failed."""
    if not (hasattr(result, "precoder") and hasattr(result, "combiner")):
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("it must return the beams (f, w), or a result with the fields precoder and combiner.")
        result = SimpleNamespace(precoder=result[0], combiner=result[1])
    precoder = answer(result, "precoder", channel[:, 0])
    combiner = answer(result, "combiner", channel[..., 0])
    failed = getattr(result, "failed", None)
    if failed is not None:
        precoder = precoder.masked_fill(failed[:, None], torch.nan)
    return beam_gain(channel, precoder, combiner) / (energy(precoder, 1) * energy(combiner, 1))


def _chance_to_exceed(gains: Tensor, threshold: Tensor, noise_var: float) -> Tensor:
    """The probability that the noisy power of pairs with these ``gains`` (B, Nt, Nr) is above ``threshold`` (B,).

    Twice that power over the noise's is non-central chi-squared, with two degrees of freedom.
    """
    level = 2 * threshold.double().cpu().numpy() / noise_var
    signal = 2 * gains.double().cpu().numpy() / noise_var
    # Derived: such a signal's amplitude is at least 10 deviations above the level's, so the answer is 1 from here on.
    certain = 4 * level.max() + 400
    below = special.chndtr(level[:, None, None], 2, signal.clip(max=certain))
    return torch.from_numpy(1 - below).to(gains)


def _rmse(predicted: Tensor, target: Tensor, mask: Tensor) -> Tensor:
    squares = ((predicted - target).square() * mask).sum((1, 2))
    return (squares / mask.sum((1, 2)).clamp_min(1)).sqrt()


@dataclass(frozen=True)
class Tracking(Alignment):
    """``Alignment`` in each of several blocks of a moving channel, given the result of the block before.

    The defaults of the motion are those of the beam-alignment paper.

    Attributes:
        blocks: The number of blocks.
        correlation: That of a path's gain from one block to the next.
        transition: The probability that a path moves to a neighbouring pair of beams between two blocks.

    It also has all the fields of ``Alignment``.

    Metrics:
        rate, paper_rate, right_beam, soundings, train_rmse, test_rmse: Those of ``Alignment``, as means over the
            blocks.
        rate_by_block, paper_rate_by_block: The two rates in each block.

    Methods:
        auto: Carries its posterior from block to block.
        realign: ``auto`` afresh in each block.
        neighbours: Sounds the pairs around the last one.
        km, nnm: The paper's tracking rule, with a Kolmogorov model or its relaxation.
        oracle: Knows the channel, and sounds nothing.

    ``kmtorch.wireless.track_beams`` has their options, and a user's method is called as it is.

    Example:
        >>> import kmtorch
        >>> from kmtorch.campaigns import Tracking
        >>> results = kmtorch.simulate(Tracking(n_tx=4, n_rx=4, blocks=2), ["neighbours", "oracle"], trials=8)
        >>> results.mean("neighbours", "rate_by_block[2]") < results.mean("oracle", "rate_by_block[2]")
        True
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

    # The case and the output are lists of the base class's, one for each block.

    def draw(self, streams: Streams) -> list[Block]:  # type: ignore[override]
        """The blocks in turn, each with noise of its own."""
        channels = self.channels(streams, self.blocks, self.correlation, self.transition)
        return [self._block(channel, streams.branch(f"noise {index}")) for index, channel in enumerate(channels)]

    def run(self, case: list[Block], method: Method) -> list[Attempt]:  # type: ignore[override]
        """Let the method sound each block, given its result for the one before."""
        attempts = []
        previous = None
        for block in case:
            attempt = self._attempt(block, method, track_beams, previous)
            attempts.append(attempt)
            getattr(previous, "details", {}).pop("belief", None)  # Large, and not needed again.
            previous = attempt.result
        return attempts

    def score(self, case: list[Block], output: list[Attempt]) -> dict[str, Tensor]:  # type: ignore[override]
        """The metrics' means (B,) over the blocks, and the rates in each (B, blocks)."""
        by_block = [Alignment.score(self, block, attempt) for block, attempt in zip(case, output, strict=True)]
        series = {name: torch.stack([scores[name] for scores in by_block], 1).double() for name in by_block[0]}
        means = {name: values.mean(1) for name, values in series.items()}
        return means | {"rate_by_block": series["rate"], "paper_rate_by_block": series["paper_rate"]}
