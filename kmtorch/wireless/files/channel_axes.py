"""What each axis of a user's array of channels stands for."""

import re
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError, unknown

# Only links count as independent. Paths are summed, and the two parts make a complex number.
LINK, RX, TX, SUBCARRIER, TIME, PATH, PART = "link", "rx", "tx", "subcarrier", "time", "path", "part"
NAMES = {
    **dict.fromkeys(("link", "user", "ue", "bs", "batch", "drop", "trial", "snapshot"), LINK),
    **dict.fromkeys(("subcarrier", "frequency", "freq"), SUBCARRIER),
    **dict.fromkeys(("time", "symbol", "step", "slot"), TIME),
    **dict.fromkeys(("path", "tap", "delay"), PATH),
    **dict.fromkeys(("part", "complex", "iq"), PART),
    RX: RX,
    TX: TX,
}
_ADVICE = "Name the axes with channel_axes, such as user_rx_tx_subcarrier or user_rx_tx_path."

BLOCK_SUBCARRIERS = 12  # A resource block of 5G and LTE.
_SLOT_SYMBOLS = 14

# Heuristics for the guess, which is always stated.
_ALIKE = 0.8  # Neighbours along an axis that correlate so much are not independent.
_CLEARLY_LESS = 0.3
_UNEVEN = 4  # Paths differ by at least this factor in their mean power, and subcarriers hardly do.
_FALLING = -0.6  # Powers whose ranks correlate so much with their places fall off.
_BY_CHANCE = 2.3  # The correlation must also be so many times its spread by chance.
_SAMPLED = 64  # The guess looks at about so many places on each axis,
_SAMPLED_MATRICES = 2**14  # and at no more matrices than this.


@dataclass(frozen=True)
class Axes:
    """The ``roles`` of the axes. ``guessed`` says that the shape left some open, and ``warning`` what may be wrong."""

    roles: tuple[str, ...]
    guessed: bool = False
    warning: str = ""


@dataclass(frozen=True)
class Layout:
    """A file's ``array`` of channels, with its ``axes`` and the words for its ``form``.

    The paths' ``delays`` broadcast to the array. They are in seconds, if their unit is known.
    """

    array: NDArray[Any]
    axes: Axes
    form: str
    delays: NDArray[np.float64] | None = None


def parse_axes(text: Any) -> tuple[Any, ...] | None:
    """Axes written as text, since a list would be swept: a name for each, or the two numbers of the arrays' axes."""
    if isinstance(text, tuple | list):
        text = " ".join(map(str, text))
    if words := re.findall(r"[a-z]+", str(text or "").lower()):
        return tuple(words)
    return tuple(map(int, re.findall(r"-?\d", str(text or "")))) or None


def named_axes(shape: tuple[int, ...], n_rx: int | None, n_tx: int, words: tuple[str, ...]) -> Axes:
    """``words`` name all axes, or all that are longer than 1. ``n_rx`` None allows any number."""
    for word in words:
        if word not in NAMES and word.removesuffix("s") not in NAMES:
            raise unknown("axis", word, NAMES)
    roles = [NAMES.get(word) or NAMES[word.removesuffix("s")] for word in words]
    if len(roles) != len(shape):
        if len(roles) != sum(size > 1 for size in shape):
            raise InputError(f"channel_axes names {len(roles)} axes, but the shape is {shape}.")
        remaining = iter(roles)
        roles = [next(remaining) if size > 1 else LINK for size in shape]
    for role, wanted in ((RX, n_rx), (TX, n_tx), (PART, 2)):
        sizes = [size for size, own in zip(shape, roles, strict=True) if own == role]
        if wanted not in (None, np.prod(sizes)) and (sizes or role != PART):
            raise InputError(f"in the shape {shape}, the axes named {role} have sizes {sizes}, and not {wanted}.")
    return Axes(tuple(roles))


def antenna_axes(
    shape: tuple[int, ...], n_rx: int, n_tx: int, named: tuple[int, ...] | None, first: int
) -> tuple[int, ...]:
    """The receive and the transmit axis: those ``named``, or else the only ones of these sizes from ``first`` on."""
    fitting = [
        (rx, tx) for rx, tx in permutations(range(first, len(shape)), 2) if shape[rx] == n_rx and shape[tx] == n_tx
    ]
    if named:
        named = tuple(axis + len(shape) if axis < 0 else axis for axis in named)
        choices = [pair for pair in fitting if pair == named]
    else:
        choices = [(rx, tx) for rx, tx in fitting if rx < tx] or fitting
    if not choices:
        message = f"the shape {shape} has no {named or 'two'} axes of n_rx={n_rx} and n_tx={n_tx}."
        if min(n_rx, n_tx) > 1 and (1 in shape or len(shape) - first < 3):
            message += " If one side has a single antenna, set its count to 1: n_rx=1 or n_tx=1."
        raise InputError(message)
    # Choices that differ only in axes of size 1 give the same matrices.
    if len({tuple(axis for axis in pair if shape[axis] > 1) for pair in choices}) > 1:
        raise InputError(f"in the shape {shape}, the arrays' axes could be {choices[0]} or {choices[-1]}. {_ADVICE}")
    return choices[0]


def guessed_axes(
    array: NDArray[Any], rx: int, tx: int, *, stacked: bool, ragged: bool, pooled: bool, paths: int | None
) -> Axes:
    """The roles of the axes beside ``rx`` and ``tx``. The first may have been ``stacked``, and the last ``ragged``.

    In a ``pooled`` file, any axis whose neighbours differ counts users. Delays may show the axis of the ``paths``.
    """
    roles = [LINK] * array.ndim
    roles[rx], roles[tx] = RX, TX
    warnings = []
    values = array
    if paths is not None:
        roles[paths] = PATH
        values = array.sum(paths, keepdims=True)
        warnings.append(f"Axis {paths} is summed over, since the file has a rising delay for each place on it.")
    others = [axis for axis, size in enumerate(array.shape) if size > 1 and roles[axis] == LINK]
    if array.dtype.kind != "c":
        part = _part_axis(array, [axis for axis in others if not (stacked and axis == 0)])
        if part is None:
            warnings.append("The channels are real numbers. Have the imaginary parts been lost?")
        else:
            roles[part] = PART
            others.remove(part)
            values = values.take([0], part) + 1j * values.take([1], part)
            warnings.append(f"Axis {part} is taken to hold the real and the imaginary part.")

    sample = _sample(values, others, rx, tx)
    likeness = {axis: _likeness(sample, place) for place, axis in enumerate(others)}
    if len(others) == 1 and not stacked and likeness[others[0]] > _ALIKE:
        warnings.append(
            "Neighbouring channels are nearly the same, as subcarriers and time steps are. "
            "They count as independent, so the intervals may be too narrow."
        )
    if len(others) == 1 and paths is None and not pooled and _falls_off(sample):
        warnings.append(f"Axis {others[0]} is taken to count links, but its powers fall off as those of paths do.")
    if _is_resource_grid(array.shape, rx, tx) and others[:2] == [0, 1] and not stacked and likeness[0] > _ALIKE:
        roles[:2] = SUBCARRIER, TIME
        others = []
    dependent = _dependent(others, likeness, rx, tx, stacked)
    if pooled and not ragged:
        dependent = [axis for axis in dependent if likeness[axis] > _ALIKE]
    for axis in dependent:
        is_last = axis == dependent[-1]
        if (ragged and is_last) or (likeness[axis] < _ALIKE and _is_uneven(sample, others.index(axis))):
            roles[axis] = PATH
            warnings.append(f"Axis {axis} is summed over, since its powers fall off as those of paths do.")
        else:
            roles[axis] = SUBCARRIER if is_last else TIME
            if likeness[axis] < _ALIKE:
                warnings.append(f"Axis {axis} is taken to be {roles[axis]}s, but could be paths or independent links.")
    guessed = len(likeness) > 1
    if guessed:
        names = "_".join(role for role, size in zip(roles, array.shape, strict=True) if size > 1)
        warnings.append(f"The axes are guessed to be {names}.")
    return Axes(tuple(roles), guessed, " ".join([*warnings, _ADVICE]) if warnings else "")


def _is_resource_grid(shape: tuple[int, ...], rx: int, tx: int) -> bool:
    """Whether whole resource blocks and whole slots come before the antennas."""
    return (rx, tx) == (2, 3) and shape[0] % BLOCK_SUBCARRIERS == 0 and shape[1] % _SLOT_SYMBOLS == 0


def _part_axis(array: NDArray[Any], others: list[int]) -> int | None:
    pairs = [axis for axis in others if array.shape[axis] == 2]
    if len(pairs) > 1:
        raise InputError(
            f"the numbers are real, and in the shape {array.shape} any of the axes {pairs} could hold the real and the "
            "imaginary part. Name the axes with channel_axes, such as part_user_rx_tx."
        )
    return pairs[0] if pairs else None


def _dependent(others: list[int], likeness: dict[int, float], rx: int, tx: int, stacked: bool) -> list[int]:
    """The axes that do not count links."""
    if len(others) < 2:
        return []
    if tx == rx + 2:  # Sionna's form: (batch,) receivers, their antennas, transmitters, their antennas, and the rest.
        return [axis for axis in others if axis > tx and axis != others[0]]
    links = others[0]
    least = min(others, key=likeness.__getitem__)
    if not stacked and likeness[links] > _ALIKE and likeness[least] < likeness[links] - _CLEARLY_LESS:
        links = least
    return [axis for axis in others if axis != links]


def _sample(values: NDArray[Any], others: list[int], rx: int, tx: int) -> NDArray[np.complex128]:
    """A corner of the array, as (*others, Nr Nt)."""
    most = max(2, min(_SAMPLED, int(_SAMPLED_MATRICES ** (1 / max(len(others), 1)))))
    corner = values[tuple(slice(most) if axis in others else slice(None) for axis in range(values.ndim))]
    sizes = [corner.shape[axis] for axis in others]
    return np.moveaxis(corner, (rx, tx), (-2, -1)).reshape(*sizes, -1).astype(np.complex128)


def _likeness(sample: NDArray[np.complex128], axis: int) -> float:
    """The median correlation of neighbours along that axis. Matrices of one or two entries cannot show any."""
    matrices = np.moveaxis(sample, axis, 0)
    norms = np.linalg.norm(matrices, axis=-1)
    products = norms[1:] * norms[:-1]
    if sample.shape[-1] < 4 or not products.any():
        return 0.0
    overlaps = np.abs((matrices[1:].conj() * matrices[:-1]).sum(-1))
    return float(np.median(overlaps[products > 0] / products[products > 0]))


def _is_uneven(sample: NDArray[np.complex128], axis: int) -> bool:
    """Places that are zero everywhere are left out, since they may be guard bands."""
    powers = np.moveaxis((np.abs(sample) ** 2).sum(-1), axis, -1).reshape(-1, sample.shape[axis])
    powers = powers[powers.any(1)]
    profile = (powers / powers.sum(1, keepdims=True)).sum(0)
    profile = profile[profile > 0]
    return len(profile) > 1 and bool(profile.max() > _UNEVEN * profile.min())


def _falls_off(sample: NDArray[np.complex128]) -> bool:
    """Whether the powers of a ``sample`` (places, entries) fall from first to last."""
    powers = (np.abs(sample) ** 2).sum(-1)
    if powers.max() <= _UNEVEN * powers.min():
        return False
    ranks = powers.argsort().argsort()
    return bool(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1] < min(_FALLING, -_BY_CHANCE / (len(ranks) - 1) ** 0.5))
