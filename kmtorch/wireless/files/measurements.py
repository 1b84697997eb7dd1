"""Users' measurement files: telling what they hold, and running the estimator that fits."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError, naming, unknown
from kmtorch.core.methods import MethodTable
from kmtorch.io.array_files import ArrayFile
from kmtorch.wireless import completion, multicast, phase_retrieval, pilots
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.beams import beam_gain, svd_beams
from kmtorch.wireless.files.antenna_files import read_array
from kmtorch.wireless.phase_retrieval.two_ace import DOUBTFUL
from kmtorch.wireless.pilots.layouts import arrange_pilots

# The names that a file's variables may have.
_SAMPLES = ("samples", "Y")
_CHANNELS = ("channels", "H")
_BEAMS = ("precoders", "combiners", "precoder_codes", "combiner_codes")
_READINGS = ("magnitudes", "dbm", "rssi")
_MULTICAST_SETTINGS = ("noise_var", "power", "error_bound", "interference_limit", "protected_error_bound", "bound")

_LARGEST_WHOLE = 1e15  # Derived: below 2^53, a double holds every whole number.
_LARGEST_RSSI_SETTING = 1e6  # Only a check of the input.
_PROBES_PER_ENTRY = 1.5  # The advice in a warning. Chosen on simulated channels.
_VARIABLES_NAMED = 20

# The variables to write, and a line about them.
_Report = tuple[dict[str, Tensor], str]


@dataclass
class Job:
    """A file, and the ``options`` that add to or override its variables. What is left of them goes to the method.

    Attributes:
        single: Whether the file holds one problem, without a batch axis.
        last: Whether its stacks have their batch axis last.
        known: The names of the settings that have been asked for.
    """

    file: ArrayFile
    method: str
    options: dict[str, Any]
    batch_axis: str | None
    seed: int
    single: bool = field(default=False, init=False)
    last: bool = field(default=False, init=False)
    known: list[str] = field(default_factory=list, init=False)

    def setting(self, name: str, default: Any = None) -> Any:
        """A number or a small array, from the options or else from the file."""
        self.known.append(name)
        value = self.file.optional(name)  # A variable that is overridden counts as used too.
        if name in self.options:
            return self.options.pop(name)
        if value is None:
            return default
        if value.size == 1:
            return _number(value)
        if self.single:
            return value.squeeze()
        return value.T if self.last else value

    def check_method(self, family: str, table: dict[str, Any]) -> None:
        """Once all settings are taken: what is left must belong to the method."""
        valid = [*self.known, *MethodTable(family, table).options(self.method)]
        for name in self.options:
            if name not in valid:
                raise unknown("option", name, valid)

    def shapes(self) -> dict[str, Any]:
        """The two arrays, as the keywords ``rx_shape`` and ``tx_shape``."""
        order = self.setting("element_order", "rows")
        arrays = {f"{side}_shape": self._array(side) for side in ("rx", "tx")}
        return {name: array and array.numbered(order) for name, array in arrays.items()}

    def prior(self) -> dict[str, Any]:
        """The keyword ``prior``, which only an option can give: the name of its file."""
        self.known.append("prior")
        return {"prior": str(self.options.pop("prior"))} if "prior" in self.options else {}

    def _array(self, side: str) -> Array | None:
        """From the setting of its shape, which may name a file, or else from the file's responses or positions."""
        shape = _counts(self.setting(f"{side}_shape"))
        responses, positions = (self.file.optional(f"{side}_{kind}") for kind in ("responses", "positions"))
        if isinstance(shape, str) and Path(shape).suffix:
            return read_array(shape)
        if shape is not None:
            return Array.of(f"{side}_shape", shape)
        with naming(f"{self.file.name}, {side}"):
            if responses is not None:
                return Array.from_responses(responses)
            return None if positions is None else Array.from_positions(positions)

    def stack(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """One matrix or a stack of them, with the batch first. The result is written the way that this one came."""
        if array.dtype.kind != "c" and array.ndim > 2 and 2 in (len(array), array.shape[-1]):
            warnings.warn(
                f"{self.file.name}: {name} is real, of shape {array.shape}, and is read so. If an axis holds the real "
                f"and the imaginary part, save them as one complex array, or as {name}_real and {name}_imag.",
                stacklevel=2,
            )
        if array.ndim not in (2, 3):
            raise InputError(
                f"{self.file.name}: {name} must be a matrix or a stack of them, not of shape {array.shape}."
            )
        self.single = array.ndim == 2
        self.last = not self.single and self.file.batch_is_last(name, array.shape, (True, True), self.batch_axis)
        return array[None] if self.single else self.like_stack(array)

    def like_stack(self, array: Any) -> Any:
        """Another of the file's stacks, with the batch first. None and single matrices stay as they are."""
        if self.last and array is not None and array.ndim == 3:
            return np.moveaxis(array, 2, 0)
        return array

    def written(self, results: dict[str, Tensor]) -> dict[str, Tensor]:
        """The ``results``, with their batch axis where the file has it."""
        if self.single:
            return {name: tensor[0] for name, tensor in results.items()}
        if self.last:
            return {name: tensor.movedim(0, -1) for name, tensor in results.items()}
        return dict(results)


def _number(array: NDArray[Any]) -> Any:
    """An array's only entry. MATLAB stores whole numbers as doubles, so those become integers."""
    number = array.item()
    is_whole = array.dtype.kind == "f" and number % 1 == 0 and abs(number) < _LARGEST_WHOLE
    return int(number) if is_whole else number


def _counts(shape: Any) -> Any:
    """An array's entries as a list, the whole ones as integers. Anything else is left to the estimator's checks."""
    if not isinstance(shape, np.ndarray):
        return shape
    return [int(count) if count % 1 == 0 else count for count in shape.ravel().real]


def _complete(job: Job) -> _Report:
    samples = job.stack("samples", job.file.get(*_SAMPLES))
    mask = job.like_stack(job.file.optional("mask"))
    noise = job.setting("noise_var")
    shapes = job.shapes() | job.prior()
    job.check_method("completion", completion.METHODS)
    if isinstance(noise, np.ndarray):
        noise = noise.ravel()
    if mask is None and not np.isnan(samples).any() and (samples == 0).any():
        raise InputError(
            f"{job.file.name} has zeros in samples, but no mask. Add one, or mark missing entries with NaN."
        )
    with naming(job.file.name):
        found = completion.estimate_channel(samples, mask, noise, job.method, seed=job.seed, **shapes, **job.options)
    batch, n_rx, n_tx = samples.shape
    note = f"Completed {batch} channel(s) of {n_rx} x {n_tx}; noise variance {found.noise_var.median():.4g}"
    if noise is None:
        note += " (estimated)"
    results, note = _estimate(found, note)
    return results | {"rank": found.rank}, note


@dataclass(frozen=True)
class _Probes:
    """``precoders`` (M, Nt) and ``combiners`` (M, Nr), or a stack of either, and the ``magnitudes`` (B, M) read."""

    precoders: NDArray[Any]
    combiners: NDArray[Any]
    magnitudes: NDArray[Any]


def _beams(job: Job, name: str, bits: int) -> NDArray[Any] | None:
    """The file's precoders or combiners, as it lays them out. Codes give entries of unit modulus."""
    if not job.file.find(f"{name}_codes"):
        return job.file.optional(f"{name}s")
    if job.file.find(f"{name}s"):
        raise InputError(f"{job.file.name} holds both {name}s and {name}_codes. Keep one.")
    codes = job.file.get(f"{name}_codes")
    if not _are_codes(codes, 2**bits):
        raise InputError(
            f"{job.file.name}: {name}_codes must be a matrix of whole numbers from 0 to {2**bits - 1}. "
            f"Subtract 1 if yours count from 1, or set phase_bits for other shifters."
        )
    return np.exp(2j * np.pi / 2**bits * codes.astype(float))


def _are_codes(codes: NDArray[Any], levels: int) -> bool:
    if codes.ndim < 2 or codes.dtype.kind == "c":
        return False
    in_range = (codes >= 0) & (codes < levels)
    whole = codes == np.floor(codes * 1.0)
    return bool((in_range & whole).all())


def _magnitudes(job: Job) -> NDArray[Any]:
    """The file's readings as amplitudes. Complex ones are left for the estimator to refuse."""
    kind = str(job.file.find(*_READINGS)).lower()
    readings = job.file.get(*_READINGS)
    if kind == "magnitudes" or readings.dtype.kind == "c":
        return readings
    slope, offset = _rssi_calibration(job) if kind == "rssi" else (1, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        dbm = slope * readings.astype(float) + offset
        return 10 ** (dbm / 20)


def _rssi_calibration(job: Job) -> tuple[float, float]:
    slope = job.setting("rssi_slope")
    offset = job.setting("rssi_offset")
    if slope is None or offset is None:
        raise InputError(
            f"{job.file.name} holds rssi, so it needs rssi_slope and rssi_offset: dBm = slope * rssi + offset."
        )
    check_number("rssi_slope", slope, -_LARGEST_RSSI_SETTING, _LARGEST_RSSI_SETTING)
    check_number("rssi_offset", offset, -_LARGEST_RSSI_SETTING, _LARGEST_RSSI_SETTING)
    return slope, offset


def _probes(job: Job, magnitudes: NDArray[Any], bits: int) -> _Probes:
    """The file's beams and the ``magnitudes``, with the batch first. The job takes note of how they came."""
    precoders = _beams(job, "precoder", bits)
    combiners = _beams(job, "combiner", bits)
    given = [beams for beams in (precoders, combiners) if beams is not None]
    if not given:
        job.file.get("precoders", "precoder_codes")  # It raises, and says what the file holds.
    job.single = magnitudes.squeeze().ndim < 2 and all(beams.ndim == 2 for beams in given)
    if job.single:
        magnitudes = magnitudes.reshape(1, -1)
    elif magnitudes.ndim == 2 and given[0].ndim >= 2:
        rows, columns = magnitudes.shape
        fits_first = given[0].shape[-2] == columns
        fits_last = given[0].shape[0] == rows and given[0].shape[2:] in ((), (columns,))
        job.last = job.file.batch_is_last("the readings", magnitudes.shape, (fits_first, fits_last), job.batch_axis)
        if job.last:
            magnitudes = magnitudes.T
    count = magnitudes.shape[-1]
    precoders = _one_per_row(job, "precoder", precoders, count)
    combiners = _one_per_row(job, "combiner", combiners, count)
    return _Probes(precoders, combiners, magnitudes)


def _one_per_row(job: Job, name: str, beams: NDArray[Any] | None, count: int) -> NDArray[Any]:
    """The ``count`` beams with their antennas last. Those given as codes get unit norm. None is a single antenna."""
    if beams is None:
        return np.ones((count, 1))
    beams = job.like_stack(beams)
    if beams.ndim == 2 and beams.shape[0] != count and beams.shape[1] == count:
        beams = beams.T
    if job.file.find(f"{name}_codes"):
        beams = beams / math.sqrt(beams.shape[-1])
    return beams


def _warn_of_low_confidence(confidence: Tensor, probes: _Probes) -> None:
    doubtful = (confidence < DOUBTFUL).nonzero()[:, 0]
    if len(doubtful) == 0:
        return
    needed = math.ceil(_PROBES_PER_ENTRY * probes.precoders.shape[-1] * probes.combiners.shape[-1])
    warnings.warn(
        f"{len(doubtful)} estimate(s) have a confidence below {DOUBTFUL} (first: channel {int(doubtful[0])}). "
        f"There may be too few probes: {probes.magnitudes.shape[-1]}, where a channel of this size can need {needed}.",
        stacklevel=3,
    )


def _codes(beams: Tensor, bits: int) -> Tensor:
    levels = 2**bits
    return (beams.angle() * levels / (2 * math.pi)).round().long() % levels


def _retrieve(job: Job) -> _Report:
    bits = job.setting("phase_bits", 2)
    check_integer("phase_bits", bits, 1, 16)
    magnitudes = _magnitudes(job)
    shapes = job.shapes() | job.prior()
    job.check_method("phase retrieval", phase_retrieval.METHODS)
    probes = _probes(job, magnitudes, bits)
    with naming(job.file.name):
        found = phase_retrieval.recover_channel(
            probes.precoders, probes.combiners, probes.magnitudes, job.method, seed=job.seed, **shapes, **job.options
        )
    _warn_of_low_confidence(found.confidence, probes)
    precoder, combiner = svd_beams(found.channel, bits)
    results = {
        "channel": found.channel,
        "confidence": found.confidence,
        "gain": beam_gain(found.channel, precoder, combiner),
        "precoder": precoder,
        "combiner": combiner,
        "precoder_codes": _codes(precoder, bits),
        "combiner_codes": _codes(combiner, bits),
    }
    batch, n_rx, n_tx = found.channel.shape
    note = f"Recovered {batch} channel(s) of {n_rx} x {n_tx} from {probes.magnitudes.shape[-1]} probes"
    if lost := int(np.isnan(probes.magnitudes).sum()):
        note += f", with {lost} reading(s) lost"
    return results, f"{note}; confidence {found.confidence.median():.2f}"


def _has_beam_matrix(file: ArrayFile, letter: str) -> bool:
    """Whether ``F``, ``W`` or ``X`` holds beams, and not, say, a carrier or a list of frequencies ``f``."""
    name = file.find(letter)
    array = None if name is None else file.variables[name]
    return array is not None and array.size > 1 and (name == letter or array.squeeze().ndim > 1)


def _pilot_beams(job: Job, name: str, letter: str, bits: int) -> NDArray[Any] | None:
    """One beam in each row. ``F``, ``W`` and ``X`` have one in each column, as in Y = W^H H F."""
    if _has_beam_matrix(job.file, letter):
        return job.file.get(letter).T
    beams = _beams(job, name, bits)
    return beams / math.sqrt(beams.shape[-1]) if beams is not None and job.file.find(f"{name}_codes") else beams


def _is_digital(job: Job, precoders: NDArray[Any] | None, samples: NDArray[Any]) -> bool:
    """Whether the rows of samples that came without combiners are antennas, and not a batch of single ones."""
    if _has_beam_matrix(job.file, "X"):
        return True
    has_rows = precoders is not None and samples.ndim > 1 and len(samples) > 1 and samples.shape[1] == len(precoders)
    if not (has_rows and _has_beam_matrix(job.file, "F")) or job.batch_axis is not None:
        return False
    taken, other = ("the antennas of a digital receiver, as in Y = H F", "a batch of single antennas")
    if not job.file.matlab:  # NumPy users put a batch first.
        taken, other = other, taken
    advice = f"For {other}, set every_pair={'false' if job.file.matlab else 'true'}."
    warnings.warn(f"{job.file.name} has no W, so the rows of Y are taken as {taken}. {advice}", stacklevel=3)
    return job.file.matlab


def pilots_of(job: Job) -> dict[str, Any]:
    """The arguments of ``estimate_from_pilots``."""
    bits = job.setting("phase_bits", 2)
    check_integer("phase_bits", bits, 1, 16)
    noise, every_pair, shapes = job.setting("noise_var"), job.setting("every_pair"), job.shapes() | job.prior()
    if isinstance(every_pair, np.ndarray) or every_pair not in (None, False, True):
        raise InputError(f"every_pair must be true or false, not {every_pair!r}.")
    frequencies = job.setting("frequencies")
    band = {} if frequencies is None else {"frequencies": frequencies, "carrier": job.setting("carrier")}
    job.check_method("pilots", pilots.METHODS)
    sent = "X" if _has_beam_matrix(job.file, "X") else "F"
    precoders, combiners = _pilot_beams(job, "precoder", sent, bits), _pilot_beams(job, "combiner", "W", bits)
    if sent == "X" and _has_beam_matrix(job.file, "F"):
        precoders = _precoded(job.file)
    samples = job.file.get(*_SAMPLES)
    if every_pair is None and combiners is None:
        every_pair = _is_digital(job, precoders, samples)
    elif every_pair is None and _has_beam_matrix(job.file, sent) and _has_beam_matrix(job.file, "W"):
        every_pair = True
    job.last = job.batch_axis == "last"
    if job.last:
        samples = np.moveaxis(samples, -1, 0)
    with naming(job.file.name):
        laid_out = arrange_pilots(precoders, combiners, samples, every_pair)
        if job.last and laid_out.single and samples.squeeze().ndim > 1:
            raise InputError("the samples have no batch as their last axis. Leave out the option batch-axis.")
        if job.file.matlab and not laid_out.single and job.batch_axis is None:
            raise InputError("the samples seem to have a batch first. Confirm that with the option batch-axis first.")
    job.single = laid_out.single
    arguments = {name: getattr(laid_out, name) for name in ("precoders", "combiners", "samples", "every_pair")}
    arguments["noise_var"] = noise.ravel() if isinstance(noise, np.ndarray) else noise
    return arguments | shapes | band | job.options


def _from_pilots(job: Job) -> _Report:
    arguments = pilots_of(job)
    with naming(job.file.name):
        found = pilots.estimate_from_pilots(method=job.method, **arguments)
    count = math.prod(arguments["samples"].shape[1 : 2 + arguments["every_pair"]])
    sizes = " x ".join(map(str, found.channel.shape[1:]))
    note = f"Estimated {len(found.channel)} channel(s) of {sizes} from {count} pilots"
    return _estimate(found, f"{note}; noise variance {found.noise_var.median():.4g}")


def _precoded(file: ArrayFile) -> NDArray[Any]:
    """The beams of Y = H F X, one in each row."""
    precoder, symbols = file.get("F"), file.get("X")
    if precoder.ndim != 2 or symbols.ndim != 2 or precoder.shape[1] != len(symbols):
        raise InputError(
            f"{file.name} holds F {precoder.shape} and X {symbols.shape}, which do not multiply as in Y = H F X. "
            "Keep the one that was sent."
        )
    return (precoder @ symbols).T


def _estimate(found: completion.CompletionResult | pilots.PilotResult, note: str) -> _Report:
    """With the error that the method expects, if it tells one."""
    results = {"channel": found.channel, "noise_var": found.noise_var, **found.details}
    if found.variance is None or len(found.channel) == 0:
        return results, note
    power = found.channel.abs().double().square().flatten(1).mean(1) + found.variance
    expected = 10 * (found.variance / power).nan_to_num(1).mean().log10()
    return results | {"variance": found.variance}, f"{note}; expected NMSE {expected:.1f} dB"


def _design(job: Job) -> _Report:
    channels = job.stack("channels", job.file.get(*_CHANNELS))
    settings = {name: job.setting(name) for name in _MULTICAST_SETTINGS}
    given = {name: value for name, value in settings.items() if value is not None}
    job.check_method("multicast", multicast.METHODS)
    protected = job.like_stack(job.file.optional("protected"))
    if protected is not None and protected.ndim == 1:
        protected = protected[None]
    with naming(job.file.name):
        found = multicast.design_beamformer(
            channels, job.method, protected=protected, seed=job.seed, **given, **job.options
        )
    results = {"beamformer": found.beamformer, "min_snr": found.min_snr}
    if found.upper_bound is not None:
        results["upper_bound"] = found.upper_bound
    batch, users, antennas = channels.shape
    note = f"Designed {batch} beam(s) for {users} users and {antennas} antennas"
    return results, f"{note}; minimum SNR {found.min_snr.median():.4g}"


def has_pilots(file: ArrayFile) -> bool:
    has_beams = any(file.find(name) for name in _BEAMS) or any(_has_beam_matrix(file, letter) for letter in "FWX")
    return has_beams and file.find(*_SAMPLES) is not None


def _task_for(file: ArrayFile) -> Callable[[Job], _Report]:
    has_readings = file.find(*_READINGS)
    has_samples = file.find(*_SAMPLES)
    if has_readings and has_samples:
        raise InputError(f"{file.name} holds both samples and readings. Keep one.")
    if has_readings:
        return _retrieve
    if has_pilots(file):
        return _from_pilots
    if has_samples:
        return _complete
    # A file of measurements may hold the true channel too, so channels count only where nothing else is.
    if file.find(*_CHANNELS) and not file.find("mask", "precoders", "precoder_codes"):
        return _design
    held = ", ".join(list(file.variables)[:_VARIABLES_NAMED]) or "nothing"
    raise InputError(
        f"{file.name} holds {held}. It needs samples to complete; "
        "or magnitudes, dbm or rssi, with precoders and combiners; or channels alone, to design a multicast beam."
    )


def process(job: Job) -> tuple[dict[str, Tensor], str]:
    """The results, laid out as the file's own arrays are, and a line about them."""
    task = _task_for(job.file)
    with torch.no_grad():
        results, note = task(job)
    job.file.warn_of_unused()
    return job.written(results), note
