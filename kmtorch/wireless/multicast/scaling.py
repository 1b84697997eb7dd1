"""Checking the receivers that a caller describes, and scaling them to the form that a ``Problem`` has."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch.core.errors import InputError
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.inputs import as_complex, non_negative

# Limits on memory and time.
MAX_RECEIVERS = 4096
_MAX_PIECES = 16 * MAX_RECEIVERS

# One number, or one for each receiver.
PerReceiver = float | Tensor | np.ndarray


class Receivers(NamedTuple):
    """The users and then the protected receivers, in units that leave out the noise, the power and the limits."""

    channels: Tensor  # (B, K + J, N)
    errors: Tensor  # (B, K + J)
    unit_snr: Tensor  # (B,): the SNR that an amplitude of 1 stands for, in float64.


def scaled_receivers(
    channels: Tensor,
    noise_var: PerReceiver,
    power: float,
    error_bound: PerReceiver,
    protected: Tensor | np.ndarray | None,
    interference_limit: PerReceiver | None,
    protected_error_bound: PerReceiver,
) -> Receivers:
    """The receivers for these arguments of ``design_beamformer``, in the precision of ``channels`` (B, K, N)."""
    if (protected is None) != (interference_limit is None):
        raise InputError("protected and interference_limit must be given together.")
    h = channels.to(torch.complex128)
    g = _protected_channels(protected, h)
    _check_counts(h.shape[1], g.shape[1])

    user_errors = non_negative("error_bound", error_bound, h.shape[:2], h)
    norms = energy(h, 2).sqrt()
    _check_servable(norms, user_errors)
    noise = non_negative("noise_var", noise_var, h.shape[:2], h, positive=True)
    user_scales = (power / noise).sqrt()
    unit_amplitude = (norms * user_scales).amin(1, keepdim=True) / h.shape[2] ** 0.5

    limit = 1 if interference_limit is None else interference_limit
    limits = non_negative("interference_limit", limit, g.shape[:2], h, positive=True)
    protected_errors = non_negative("protected_error_bound", protected_error_bound, g.shape[:2], h)

    scales = torch.cat([user_scales / unit_amplitude, (power / limits).sqrt()], 1)
    errors = torch.cat([user_errors, protected_errors], 1)
    return Receivers(
        channels=scaled(torch.cat([h, g], 1), scales[..., None]).to(channels.dtype),
        errors=(errors * scales).to(channels.real.dtype),
        unit_snr=unit_amplitude[:, 0].square(),
    )


def _protected_channels(protected: Tensor | np.ndarray | None, h: Tensor) -> Tensor:
    """The channels g (B, J, N) to go with the users' ``h``. J is 0 if no one is protected."""
    if protected is None:
        return h[:, :0]
    g = as_complex("protected", protected, "J, N", "B, J, N", like=h)
    if g.shape[-1] != h.shape[2] or g.shape[:-2] not in ((), (1,), h.shape[:1]):
        raise InputError(
            f"protected has shape {tuple(g.shape)}, which does not fit channels of shape {tuple(h.shape)}."
        )
    return g.expand(len(h), -1, -1)


def _check_counts(users: int, protected: int) -> None:
    if users * (1 + protected) > _MAX_PIECES or users + protected > MAX_RECEIVERS:
        raise InputError(f"the limits are {MAX_RECEIVERS:,} receivers, and {_MAX_PIECES:,} for K times (J + 1).")


def _check_servable(norms: Tensor, errors: Tensor) -> None:
    """Refuse a user whose channel, of one of the ``norms`` (B, K), its error could cancel."""
    hopeless = (norms <= errors).nonzero()
    if len(hopeless) == 0:
        return
    member, user = hopeless[0].tolist()
    norm = norms[member, user]
    fault = "is zero" if norm == 0 else f"has norm {norm:.4g}, within its error bound"
    raise InputError(
        f"the channel of user {user} in realisation {member}, counting from 0, {fault}. No beam can serve it."
    )
