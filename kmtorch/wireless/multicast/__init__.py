"""Max-min beamforming for one multicast group, with channel errors and interference limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.streams import Streams
from kmtorch.core.tensors import energy, scaled, unit
from kmtorch.released.retired import method_from
from kmtorch.wireless.inputs import as_complex, non_negative
from kmtorch.wireless.multicast.lpa_sd import lpa_sd
from kmtorch.wireless.multicast.problem import Problem, margins
from kmtorch.wireless.multicast.sdr import relax, sdr
from kmtorch.wireless.multicast.sla import sla, sla_ladmm, sla_mp
from kmtorch.wireless.multicast.smoothed import auto, smoothed
from kmtorch.wireless.multicast.subgradient import subgradient

__all__ = ["METHODS", "MulticastResult", "design_beamformer"]

MAX_RECEIVERS = 4096
METHODS: dict[str, Callable[..., State]] = {
    method.__name__: method for method in (auto, smoothed, lpa_sd, subgradient, sla, sla_mp, sla_ladmm, sdr)
}


@dataclass(frozen=True)
class MulticastResult:
    """``beamformer`` (B, N), and the ``min_snr`` (B,) that it gives every user under any error within the bounds.

    No beam within the power budget does better than ``upper_bound`` (B,), which ``sdr`` and ``bound`` give.
    """

    beamformer: Tensor
    min_snr: Tensor
    upper_bound: Tensor | None = None
    details: State = field(default_factory=dict)


def design_beamformer(
    channels: Any,
    method: str = "auto",
    *,
    noise_var: Any = 1.0,
    power: float = 1.0,
    error_bound: Any = 0.0,
    protected: Any = None,
    interference_limit: Any = None,
    protected_error_bound: Any = 0.0,
    bound: bool = False,
    seed: int = 0,
    **options: Any,
) -> MulticastResult:
    """Maximise min_k |h_k^H w|^2 / ``noise_var`` over |w|^2 <= ``power``, for ``channels`` (B, K, N).

    Each h may be off by a vector of norm ``error_bound``. Each of the ``protected`` channels g (B, J, N), off by up to
    ``protected_error_bound``, must get |g^H w|^2 <= ``interference_limit``. These take a number, or one per receiver.
    """
    designer = method_from("multicast", METHODS, method, options)
    check_integer("seed", seed)
    check_number("power", power, positive=True)
    h = as_complex("channels", channels, "B, K, N")
    rows, errors, gain = _normalised(
        h, noise_var, power, error_bound, protected, interference_limit, protected_error_bound
    )
    users, (_, receivers, antennas) = h.shape[1], rows.shape
    if len(h) == 0:
        return MulticastResult(h[:, 0], h.real[:, 0, 0])
    random = Streams(seed, torch.zeros(1, dtype=torch.long, device=h.device), h.real.dtype).complex_normal(
        min(antennas, receivers)
    )

    def solve(rows: Tensor, errors: Tensor) -> State:
        # Nothing outside the channels' span is heard, so the search stays inside it.
        basis, reduced = torch.linalg.qr(rows.mT) if antennas > receivers else (None, rows.mT)
        problem = Problem(reduced.mT.contiguous(), errors, users, unit(random).expand(len(rows), -1), seed)
        found = designer(problem, **options)
        if users == receivers == 1:
            found["u"] = unit(problem.channels[:, 0])
        if bound and "bound" not in found:
            found["bound"] = relax(problem.channels[:, :users])[1]
        u = unit(found.pop("u") if basis is None else (basis @ found.pop("u")[..., None])[..., 0])
        amplitudes, loads = (part[:, 0] for part in margins(u[:, None] @ rows.mH, errors, users))
        size = 1 / loads.amax(1)
        return found | {"w": scaled(u, size[:, None]), "amplitude": amplitudes.amin(1).clamp_min(0) * size}

    dense = receivers**2 if bound or method == "sdr" else 0
    found = in_chunks(
        solve,
        {"rows": rows, "errors": errors},
        (receivers * (2 * min(antennas, receivers) + 64) + 4 * dense) * h.element_size(),
    )
    upper = (found.pop("bound") * gain).to(errors.dtype) if "bound" in found else None
    return MulticastResult(
        found.pop("w") * power**0.5, (found.pop("amplitude").square() * gain).to(errors.dtype), upper, found
    )


def _normalised(
    h: Tensor, noise_var: Any, power: float, error_bound: Any, protected: Any, limit: Any, protected_error_bound: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """The channels and errors of a ``Problem``, and the SNR (B,) that an amplitude of 1 stands for."""
    if (protected is None) != (limit is None):
        raise InputError("protected and interference_limit must be given together.")
    wide = h.to(torch.complex128)
    g = wide[:, :0] if protected is None else as_complex("protected", protected, "J, N", "B, J, N", like=wide)
    if g.shape[-1] != h.shape[2] or g.shape[:-2] not in ((), (1,), h.shape[:1]):
        raise InputError(
            f"protected has shape {tuple(g.shape)}, which does not fit channels of shape {tuple(h.shape)}."
        )
    g = g.expand(len(h), -1, -1)
    if h.shape[1] * (1 + g.shape[1]) > 16 * MAX_RECEIVERS or h.shape[1] + g.shape[1] > MAX_RECEIVERS:
        raise InputError(f"the limits are {MAX_RECEIVERS:,} receivers, and {16 * MAX_RECEIVERS:,} for K times (J + 1).")
    errors, norms = non_negative("error_bound", error_bound, h.shape[:2], wide), energy(wide, 2).sqrt()
    for member, user in (norms <= errors).nonzero()[:1].tolist():
        fault = "is zero" if norms[member, user] == 0 else f"has norm {norms[member, user]:.4g}, within its error bound"
        raise InputError(
            f"the channel of user {user} in realisation {member}, counting from 0, {fault}. No beam can serve it."
        )
    weights = (power / non_negative("noise_var", noise_var, h.shape[:2], wide, positive=True)).sqrt()
    amplitude = (norms * weights).amin(1, keepdim=True) / h.shape[2] ** 0.5
    limits = non_negative("interference_limit", 1 if limit is None else limit, g.shape[:2], wide, positive=True)
    weights = torch.cat([weights / amplitude, (power / limits).sqrt()], 1)
    errors = torch.cat([errors, non_negative("protected_error_bound", protected_error_bound, g.shape[:2], wide)], 1)
    return (
        scaled(torch.cat([wide, g], 1), weights[..., None]).to(h.dtype),
        (errors * weights).to(h.real.dtype),
        amplitude[:, 0].square(),
    )
