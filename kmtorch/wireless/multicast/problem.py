"""What every multicast method is given, and how a direction is judged."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, unit


@dataclass(frozen=True)
class Problem:
    """Maximise min_k (|h_k^H u| - e_k) / max(1, max_j (|g_j^H u| + e_j)) over unit vectors u.

    ``channels`` (B, K + J, N) holds the h of the ``users`` first and then the g, and ``errors`` (B, K + J) their e.
    The denominator is how far the power must back off for the protected receivers. The weakest user has |h|^2 equal to
    the number of antennas. ``start`` (B, N) is the random direction that all single-start methods share.
    """

    channels: Tensor
    errors: Tensor
    users: int
    start: Tensor
    seed: int

    def state(self) -> State:
        return {
            "h": self.channels,
            "e": self.errors,
            "u": self.start,
            "done": torch.zeros_like(self.errors[:, 0], dtype=torch.bool),
        }

    def normals(self, *shape: int) -> Tensor:
        """Complex normal numbers (1, ...) that all members share."""
        return (
            Streams(self.seed, self.errors.new_zeros(1).long(), self.errors.dtype)
            .branch("draws")
            .complex_normal(*shape)
        )

    def best_of(self, directions: Tensor, count: int = 1) -> Tensor:
        """The ``count`` best of ``directions`` (B, S, N), at unit norm."""
        directions = unit(directions)
        values = worst_amplitude(directions @ self.channels.mH, self.errors, self.users)
        return directions.take_along_dim(values.topk(count).indices[..., None], 1)


def margins(samples: Tensor, errors: Tensor, users: int) -> tuple[Tensor, Tensor]:
    """From h^H u (B, S, K + J): the users' worst-case amplitudes (B, S, K), and 1 before the loads (B, S, 1 + J)."""
    sizes = energy(samples).sqrt_()
    loads = torch.nn.functional.pad(sizes[..., users:] + errors[:, None, users:], (1, 0), value=1.0)
    return sizes[..., :users] - errors[:, None, :users], loads


def worst_amplitude(samples: Tensor, errors: Tensor, users: int) -> Tensor:
    """The objective (B, S)."""
    amplitudes, loads = margins(samples, errors, users)
    return amplitudes.amin(2) / loads.amax(2)


def pieces(samples: Tensor, errors: Tensor, users: int) -> Tensor:
    """The smooth functions (B, S, K (1 + J)) whose minimum is the SNR: one for each user and each limit on the power.

    The square keeps its sign, so that a user who is below its error bound is still pulled up.
    """
    amplitudes, loads = margins(samples, errors, users)
    ratios = (amplitudes[:, :, None] / loads[..., None].clamp_min(1e-3)).flatten(2)
    # A negative amplitude is worst where the load is least, but only the true back-off may count.
    ratios = ratios.maximum((amplitudes / loads.amax(2, keepdim=True)).repeat(1, 1, loads.shape[2]))
    return ratios * ratios.abs()


def gradients(s: State, samples: Tensor, chosen: Tensor, users: int) -> Tensor:
    """The gradients on the sphere (B, A, N) of the ``chosen`` pieces (B, A), at u with ``samples`` (B, 1, K + J)."""
    amplitudes, loads = (part[:, 0] for part in margins(samples, s["e"], users))
    user, limit, phases = chosen % users, chosen // users, samples[:, 0].sgn()
    phases = torch.where(phases == 0, 1, phases)

    def slope(rows: Tensor, weight: Tensor) -> Tensor:
        return s["h"].take_along_dim(rows[..., None], 1) * (phases.gather(1, rows) * weight)[..., None]

    load = loads.gather(1, limit).clamp_min(1e-3)
    ratio = amplitudes.gather(1, user) / load
    weight = 2 * ratio.abs().clamp_min(1e-6) / load
    full = slope(user, weight)
    if loads.shape[1] > 1:
        full = full - slope(users + limit - 1, weight * ratio * (limit > 0))
    return full.baddbmm(full @ s["u"].conj()[..., None], s["u"][:, None], alpha=-1)
