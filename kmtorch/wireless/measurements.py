"""Users' measurement files: telling what they hold, and running the estimator that fits."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.checks import check_integer, check_number, choose
from kmtorch.core.errors import InputError, naming, unknown
from kmtorch.core.methods import keyword_options
from kmtorch.io.array_files import ArrayFile
from kmtorch.wireless import completion, multicast, phase_retrieval
from kmtorch.wireless.beams import beam_gain, svd_beams
from kmtorch.wireless.phase_retrieval.two_ace import DOUBTFUL

_SAMPLES, _CHANNELS = ("samples", "Y"), ("channels", "H")
_READINGS = ("magnitudes", "dbm", "rssi")


@dataclass
class Job:
    """A file, and the ``options`` that add to or override its variables. What is left of them goes to the method."""

    file: ArrayFile
    method: str
    options: dict[str, Any]
    batch_axis: str | None
    seed: int

    def __post_init__(self) -> None:
        self.single, self.last = False, False
        self.known: list[str] = []

    def setting(self, name: str, default: Any = None) -> Any:
        """A number or a small array, from the options or else from the file."""
        self.known.append(name)
        if name in self.options:
            self.file.optional(name)
            return self.options.pop(name)
        value = self.file.optional(name)
        if value is None or value.size != 1:
            return default if value is None else value.squeeze() if self.single else value.T if self.last else value
        return (
            int(value.item())
            if value.dtype.kind == "f" and value.item() % 1 == 0 and abs(value.item()) < 1e15
            else value.item()
        )

    def check_method(self, family: str, table: dict[str, Any]) -> None:
        """Once all settings are taken: what is left must belong to the method."""
        valid = [*self.known, *keyword_options(choose(f"{family} method", self.method, table))]
        for name in self.options.keys() - valid:
            raise unknown("option", name, valid)

    def shapes(self) -> dict[str, Any]:
        found = {name: self.setting(name) for name in ("rx_shape", "tx_shape")}
        return {
            name: [int(n) if n % 1 == 0 else n for n in v.ravel().real] if isinstance(v, np.ndarray) else v
            for name, v in found.items()
        }

    def stack(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """One matrix or a stack of them, with the batch first. The result is written the way that this one came."""
        if array.ndim not in (2, 3):
            raise InputError(
                f"{self.file.name}: {name} must be a matrix or a stack of them, not of shape {array.shape}."
            )
        self.single = array.ndim == 2
        self.last = not self.single and self.file.batch_is_last(name, array.shape, (True, True), self.batch_axis)
        return array[None] if self.single else self.like_stack(array)

    def like_stack(self, array: Any) -> Any:
        return np.moveaxis(array, 2, 0) if self.last and array is not None and array.ndim == 3 else array

    def written(self, results: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: t[0] if self.single else t.movedim(0, -1) if self.last else t for name, t in results.items()}


def _complete(job: Job) -> tuple[dict[str, Tensor], str]:
    samples, mask = job.stack("samples", job.file.get(*_SAMPLES)), job.like_stack(job.file.optional("mask"))
    noise, shapes = job.setting("noise_var"), job.shapes()
    job.check_method("completion", completion.METHODS)
    noise = noise.ravel() if isinstance(noise, np.ndarray) else noise
    if mask is None and not np.isnan(samples).any() and (samples == 0).any():
        raise InputError(
            f"{job.file.name} has zeros in samples, but no mask. Add one, or mark missing entries with NaN."
        )
    with naming(job.file.name):
        found = completion.estimate_channel(samples, mask, noise, job.method, seed=job.seed, **shapes, **job.options)
    size = " x ".join(map(str, samples.shape[1:]))
    note = (
        f"Completed {len(samples)} channel(s) of {size}; noise variance {found.noise_var.median():.4g}"
        + " (estimated)" * (noise is None)
    )
    return {"channel": found.channel, "rank": found.rank, "noise_var": found.noise_var, **found.details}, note


def _beams(job: Job, name: str, bits: int) -> NDArray[Any]:
    if not job.file.find(f"{name}_codes"):
        return job.file.get(f"{name}s", f"{name}_codes")
    if job.file.find(f"{name}s"):
        raise InputError(f"{job.file.name} holds both {name}s and {name}_codes. Keep one.")
    codes = job.file.get(f"{name}_codes")
    if (
        codes.ndim < 2
        or codes.dtype.kind == "c"
        or not ((codes >= 0) & (codes < 2**bits) & (codes == np.floor(codes * 1.0))).all()
    ):
        raise InputError(
            f"{job.file.name}: {name}_codes must be a matrix of whole numbers from 0 to {2**bits - 1}. "
            f"Subtract 1 if yours count from 1, or set phase_bits for other shifters."
        )
    return np.exp(2j * np.pi / 2**bits * codes.astype(float))


def _magnitudes(job: Job) -> NDArray[Any]:
    kind, readings = str(job.file.find(*_READINGS)).lower(), job.file.get(*_READINGS)
    if kind == "magnitudes" or readings.dtype.kind == "c":
        return readings
    slope, offset = (job.setting(f"rssi_{name}") for name in ("slope", "offset")) if kind == "rssi" else (1, 0)
    if slope is None or offset is None:
        raise InputError(
            f"{job.file.name} holds rssi, so it needs rssi_slope and rssi_offset: dBm = slope * rssi + offset."
        )
    check_number("rssi_slope", slope, -1e6, 1e6)
    check_number("rssi_offset", offset, -1e6, 1e6)
    with np.errstate(over="ignore", invalid="ignore"):
        return 10 ** ((slope * readings.astype(float) + offset) / 20)


def _retrieve(job: Job) -> tuple[dict[str, Tensor], str]:
    check_integer("phase_bits", bits := job.setting("phase_bits", 2), 1, 16)
    readings, shapes = _magnitudes(job), job.shapes()
    job.check_method("phase retrieval", phase_retrieval.METHODS)
    f, w = (_beams(job, name, bits) for name in ("precoder", "combiner"))
    job.single = readings.squeeze().ndim < 2 and f.ndim == w.ndim == 2
    if job.single:
        readings = readings.reshape(1, -1)
    elif readings.ndim == 2 and f.ndim >= 2:
        fits = (
            f.shape[-2] == readings.shape[1],
            f.shape[0] == readings.shape[0] and f.shape[2:] in ((), readings.shape[1:]),
        )
        job.last = job.file.batch_is_last("the readings", readings.shape, fits, job.batch_axis)
        readings, f, w = readings.T if job.last else readings, job.like_stack(f), job.like_stack(w)
    count = readings.shape[-1]
    f, w = (side.T if side.ndim == 2 and side.shape[0] != count == side.shape[1] else side for side in (f, w))
    f, w = (
        side / math.sqrt(side.shape[-1]) if job.file.find(f"{name}_codes") else side
        for name, side in (("precoder", f), ("combiner", w))
    )
    with naming(job.file.name):
        found = phase_retrieval.recover_channel(f, w, readings, job.method, seed=job.seed, **shapes, **job.options)
    if len(doubtful := (found.confidence < DOUBTFUL).nonzero()[:, 0]):
        warnings.warn(
            f"{len(doubtful)} estimate(s) have a confidence below {DOUBTFUL} "
            f"(first: channel {int(doubtful[0])}). There may be "
            f"too few probes: {count}, "
            f"where a channel of this size can need {math.ceil(1.5 * f.shape[-1] * w.shape[-1])}.",
            stacklevel=2,
        )
    beams = dict(zip(("precoder", "combiner"), svd_beams(found.channel, bits), strict=True))
    codes = {
        f"{name}_codes": (beam.angle() * 2**bits / (2 * math.pi)).round().long() % 2**bits
        for name, beam in beams.items()
    }
    results = {
        "channel": found.channel,
        "confidence": found.confidence,
        "gain": beam_gain(found.channel, *beams.values()),
    }
    return (
        results | beams | codes,
        f"Recovered {len(readings)} channel(s) from {count} probes; confidence {found.confidence.median():.2f}",
    )


def _design(job: Job) -> tuple[dict[str, Tensor], str]:
    channels = job.stack("channels", job.file.get(*_CHANNELS))
    names = "noise_var", "power", "error_bound", "interference_limit", "protected_error_bound", "bound"
    known = {name: value for name in names if (value := job.setting(name)) is not None}
    job.check_method("multicast", multicast.METHODS)
    protected = job.like_stack(job.file.optional("protected"))
    if protected is not None and protected.ndim == 1:
        protected = protected[None]
    with naming(job.file.name):
        found = multicast.design_beamformer(
            channels, job.method, protected=protected, seed=job.seed, **known, **job.options
        )
    results = {"beamformer": found.beamformer, "min_snr": found.min_snr}
    note = f"Designed {len(channels)} beam(s) for {channels.shape[1]} users and {channels.shape[2]} antennas; "
    note += f"minimum SNR {found.min_snr.median():.4g}"
    return results | ({} if found.upper_bound is None else {"upper_bound": found.upper_bound}), note


def process(job: Job) -> tuple[dict[str, Tensor], str]:
    """The results, laid out as the file's own arrays are, and a line about them."""
    tasks: dict[tuple[str, ...], Callable[[Job], tuple[dict[str, Tensor], str]]] = {
        _READINGS: _retrieve,
        _SAMPLES: _complete,
        _CHANNELS: _design,
    }
    # A file of measurements may hold the true channel too, so channels count only where nothing else is.
    measured = [names for names in (_READINGS, _SAMPLES) if job.file.find(*names)]
    if len(measured) > 1:
        raise InputError(f"{job.file.name} holds both samples and readings. Keep one.")
    if not measured and (not job.file.find(*_CHANNELS) or job.file.find("mask", "precoders", "precoder_codes")):
        raise InputError(
            f"{job.file.name} holds {', '.join(list(job.file.variables)[:20]) or 'nothing'}. "
            "It needs samples to complete; "
            "or magnitudes, dbm or rssi, with precoders and combiners; or channels alone, to design a multicast beam."
        )
    with torch.no_grad():
        results, note = tasks[measured[0] if measured else _CHANNELS](job)
    job.file.warn_of_unused()
    return job.written(results), note
