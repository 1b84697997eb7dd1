"""From the shapes of a user's beams and samples to a list of pilots."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.errors import InputError


class Arranged(NamedTuple):
    """The arguments of ``estimate_from_pilots``. ``single`` says that the samples came without a batch axis."""

    precoders: NDArray[Any]
    combiners: NDArray[Any] | None
    samples: NDArray[Any]
    single: bool
    every_pair: bool


def arrange_pilots(
    precoders: NDArray[Any] | None, combiners: NDArray[Any] | None, samples: NDArray[Any], every_pair: bool | None
) -> Arranged:
    """Beams are rows, and None is a single antenna. The samples may have a batch before and subcarriers after.

    With ``every_pair``, they are Y = W^H H F: each combiner with each precoder. None leaves that to the shapes.
    Without combiners they are then Y = H F, as a digital receiver takes them.
    """
    given = [beams for beams in (precoders, combiners) if beams is not None]
    if any(beams.ndim != 2 for beams in given):
        raise InputError("the beams must be matrices, with one beam in each row.")
    if every_pair and combiners is None and precoders is not None:
        samples = np.atleast_2d(samples)
        starts = [axis for axis in (0, 1) if axis + 2 <= samples.ndim <= axis + 3]
        starts = [axis for axis in starts if samples.shape[axis + 1] == len(precoders)]
        axis = _only(starts, samples, f"antennas by {len(precoders)} symbols")
        return Arranged(precoders, None, samples[None] if axis == 0 else samples, axis == 0, every_pair=True)
    if precoders is None or combiners is None:
        one = np.ones((len(given[0]), 1))
        precoders, combiners = (one if beams is None else beams for beams in (precoders, combiners))
        every_pair = False
    grid = len(combiners), len(precoders)
    starts = [axis for axis in (0, 1) if samples.shape[axis : axis + 2] == grid and samples.ndim <= axis + 3]
    if every_pair is None and starts and grid[0] == grid[1] > 1:
        raise InputError(
            f"the samples of shape {samples.shape} could be Y = W^H H F, or have each precoder with its own combiner. "
            "Set every_pair=true for the first, or false."
        )
    every_pair = bool(grid[0] != grid[1] if every_pair is None else every_pair)
    if every_pair:
        axis = _only(starts, samples, f"{grid[0]} combiners by {grid[1]} precoders")
    else:
        samples = samples.ravel() if samples.size == len(precoders) else samples
        fitting = [axis for axis in (0, 1) if samples.shape[axis : axis + 1] == grid[1:] and samples.ndim <= axis + 2]
        axis = _only(fitting, samples, f"{grid[1]} pilots")
    return Arranged(precoders, combiners, samples[None] if axis == 0 else samples, axis == 0, every_pair)


def _only(axes: list[int], samples: NDArray[Any], wanted: str) -> int:
    if not axes:
        raise InputError(f"the samples must be (batch,) {wanted} (, subcarriers), not of shape {samples.shape}.")
    if len(axes) > 1:
        raise InputError(
            f"the shape {samples.shape} could have a batch or subcarriers. Give both axes, even of length 1."
        )
    return axes[0]
