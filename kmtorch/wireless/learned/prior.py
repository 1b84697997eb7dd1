"""A site's prior, and its file. docs/learning.md describes the format."""

import hashlib
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy
from kmtorch.io.files import PathLike, atomic
from kmtorch.io.tensor_files import description_of, opened, packed
from kmtorch.wireless.learned.mixture import Mixture

VERSION = 1
FILE_NAME = "prior.safetensors"
_MIXTURES = ("states", "pooled")


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """What ``learn_prior`` gives: a Gaussian mixture of a site's channels.

    Attributes:
        shape: Nr, Nt and the number of subcarriers, K.
        states: The mixture. Its components are the site's propagation states.
        pooled: The best single Gaussian.
        tones: The T orthonormal patterns over the subcarriers (K, T) that hold the channels' power.
        levels: The mean power (3,) of a weak, a median and a strong channel of the site, in their own unit.
        learned_from: The number of ``channels``, the ``structure`` that was chosen, and the ``scores`` of all that were
            tried: the held-out log-likelihood of an entry, in nats above that of independent entries.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Prior, Streams, draw_channels, learn_prior
        >>> learn_prior(draw_channels("cdl_d", Streams(0, torch.arange(40)), 2, 4)).save("site.safetensors")
        >>> Prior.load("site.safetensors").shape
        (2, 4, 1)
    """

    shape: tuple[int, int, int]
    states: Mixture
    pooled: Mixture
    tones: Tensor
    levels: Tensor
    learned_from: dict[str, Any]

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self.shape if self.shape[2] > 1 else self.shape[:2]))
        return f"Prior({sizes}: {self.learned_from['structure']}, from {self.learned_from['channels']:,} channels)"

    def _content(self) -> bytes:
        tensors = {"tones": self.tones, "levels": self.levels}
        for name in _MIXTURES:
            tensors |= {f"{name}.{field}": value for field, value in vars(getattr(self, name)).items()}
        arrays = {name: _stored(tensor) for name, tensor in tensors.items()}
        return packed("prior", VERSION, arrays, {"shape": self.shape, "learned_from": self.learned_from})

    def digest(self) -> str:
        """A checksum of its numbers."""
        parts = (self.levels, *vars(self.states).values())
        return hashlib.sha256(b"".join(_stored(part).tobytes() for part in parts)).hexdigest()

    def save(self, path: PathLike) -> None:
        """Write a safetensors file at ``path``, atomically."""
        with atomic(path) as file:
            file.write(self._content())

    @classmethod
    def load(cls, path: PathLike) -> "Prior":
        """From the file at ``path``, or from the folder of the run that learned it."""
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        with opened(file, "prior", VERSION) as arrays:
            about = description_of(arrays)
            n_rx, n_tx, subcarriers = map(int, about["shape"])
            tones = _complex(arrays["tones"])
            states, pooled = (_mixture(arrays, name, n_rx * n_tx * tones.shape[1]) for name in _MIXTURES)
            levels = torch.from_numpy(arrays["levels"])
            return cls((n_rx, n_tx, subcarriers), states, pooled, tones, levels, about["learned_from"])

    def beam_powers(self, combiners: Tensor, precoders: Tensor) -> Tensor:
        """Each state's mean |w^H H f|^2 (states, Gt, Gr), for ``combiners`` (Gr, Nr) and ``precoders`` (Gt, Nt)."""
        states = self.states.to(precoders)
        factors = states.factors().view(len(states), -1, *self.shape[:2])
        powers = [energy(precoders @ each.mT @ combiners.mH, 0) for each in factors]
        sizes = energy(precoders, 1).outer(energy(combiners, 1))
        return torch.stack(powers) / self.shape[2] + states.floors[:, None, None] * sizes


def checked_prior(prior: Any, n_rx: int, n_tx: int, subcarriers: int | None = 1) -> Prior | None:
    """The user's ``prior``, which may be a path, if it is for these sizes. ``subcarriers`` None allows any."""
    if prior is None:
        return None
    if isinstance(prior, str | Path):
        prior = Prior.load(prior)
    if not isinstance(prior, Prior):
        raise InputError(f"prior must come from learn_prior, or name its file, and not be a {type(prior).__name__}.")
    wanted = n_rx, n_tx, subcarriers or prior.shape[2]
    if prior.shape != wanted:
        raise InputError(f"the prior is for (Nr, Nt, subcarriers) = {prior.shape}, and these channels are {wanted}.")
    return prior


def _stored(tensor: Tensor) -> np.ndarray:
    """A complex tensor gets a last axis for its two parts."""
    tensor = tensor.resolve_conj().cpu()
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).contiguous().numpy()


def _complex(array: np.ndarray) -> Tensor:
    if array.shape[-1:] != (2,) or array.dtype != np.float32:
        raise ValueError("a complex array is malformed")
    return torch.view_as_complex(torch.from_numpy(array))


def _mixture(arrays: dict[str, np.ndarray], name: str, entries: int) -> Mixture:
    parts = {field.name: arrays[f"{name}.{field.name}"] for field in fields(Mixture)}
    directions = _complex(parts.pop("directions"))
    mixture = Mixture(directions=directions, **{field: torch.from_numpy(array) for field, array in parts.items()})
    is_whole = mixture.shares.shape == mixture.floors.shape == directions.shape[:1]
    if not is_whole or mixture.powers.shape != directions.shape[:3] or math.prod(directions.shape[1::2]) != entries:
        raise ValueError("its shapes do not agree")
    return mixture
