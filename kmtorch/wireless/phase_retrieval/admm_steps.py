"""The updates that make up one iteration of ``admm``. Equation numbers are those of the 2ACE paper.

Candidates are rows: X and Z are (B, c, n), and AX and Y are (B, c, M). This is the hot loop of the family, so Y, Z
and their multipliers are updated in place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core.backend import run_kernel, use_kernels
from kmtorch.core.tensors import energy, scaled
from kmtorch.kernels import cpu
from kmtorch.wireless.phase_retrieval.probes import TINY, Probes, apply


@dataclass(frozen=True)
class Operator:
    """What the iteration needs of the probes. P is 1 if the batch shares them, and else B.

    Attributes:
        matrix: A (P, M, n).
        conjugate: Its conjugate, written out once and not in every product.
        inverse: The smaller of (I + A A^H)^-1 and (I + A^H A)^-1.
    """

    matrix: Tensor
    conjugate: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, probes: Probes) -> "Operator":
        return cls(probes.matrix, probes.matrix.conj().resolve_conj(), probes.inverse)

    @property
    def shared(self) -> bool:
        return len(self.matrix) == 1

    def select(self, rows: Tensor) -> "Operator":
        if self.shared:
            return self
        return Operator(self.matrix[rows], self.conjugate[rows], self.inverse[rows])

    def adjoint_for(self, rows: Tensor, samples: Tensor) -> Tensor:
        """A^H times ``samples``, which belong to the members ``rows``."""
        return apply(samples, self.conjugate if self.shared else self.conjugate[rows])


class Auxiliary(NamedTuple):
    """One of the variables that (8) splits off, Y or Z, with its multiplier.

    Attributes:
        value: Y, or Z.
        shifted: Y - M / mu, or Z - N / mu. The multiplier is kept only in this form, which is the one that (12) needs.
    """

    value: Tensor
    shifted: Tensor

    @classmethod
    def starting_at(cls, value: Tensor) -> "Auxiliary":
        """With a multiplier of zero."""
        return cls(value, value.clone())


def least_squares(operator: Operator, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """X = argmin |AX - y|^2 + |X - z|^2, and AX: (11) and (12), for the shifted ``y`` and ``z``."""
    if y.shape[2] < z.shape[2]:
        # With fewer probes than unknowns, Woodbury's identity gives AX - y from the smaller inverse.
        misfit = apply(z, operator.matrix.mT).sub_(y)
        misfit = apply(misfit, operator.inverse.mT)
        x = torch.sub(z, apply(misfit, operator.conjugate))
        return x, misfit.add_(y)
    x = apply(y, operator.conjugate).add_(z)
    x = apply(x, operator.inverse.mT)
    return x, apply(x, operator.matrix.mT)


def follow(source: Tensor, target: Tensor, variable: Auxiliary) -> Tensor:
    """Move the ``variable`` to ``target``, and step its multiplier by the gap to ``source``: (10d) or (10e).

    Returns the squared norms (B, 2) of that gap, and of the variable's change.
    """
    if use_kernels(source):
        squares = source.real.new_empty(len(source), 2)
        reals = [torch.view_as_real(tensor).flatten(1) for tensor in (source, target, *variable)]
        run_kernel(cpu.magnitudes.follow, *reals, squares)
        return squares
    gap = source - target
    change = target - variable.value
    variable.shifted.add_(change).sub_(gap)
    variable.value.copy_(target)
    return torch.stack([energy(gap, 1, 2), energy(change, 1, 2)], 1)


def fit_magnitudes(ax: Tensor, y: Auxiliary, magnitudes: Tensor, weights: Tensor, mu: Tensor, jointly: bool) -> Tensor:
    """``follow`` for the Y of (13) to (15): the phases of C = AX + M / mu, at the magnitudes (b + mu |C|) / (1 + mu).

    ``jointly`` takes |C| as the norm over the candidates. Where ``weights`` is 0, Y is C.
    """
    pull = weights / (1 + mu[:, None])
    if use_kernels(ax):
        squares = magnitudes.new_empty(len(magnitudes), 2)
        reals = [torch.view_as_real(tensor).flatten(2) for tensor in (ax, *y)]
        run_kernel(cpu.magnitudes.fit, *reals, magnitudes, pull, jointly, squares)
        return squares
    centre = ax + y.value - y.shifted  # C
    powers = energy(centre).sum(1, keepdim=True) if jointly else energy(centre)
    stretch = 1 + pull[:, None] * (magnitudes[:, None] * (powers + TINY).rsqrt() - 1)
    return follow(ax, scaled(centre, stretch), y)


def keep_multiplier(variable: Auxiliary, growth: Tensor) -> None:
    """Shrink the ``variable``'s shift so that its multiplier stays the same when mu grows by ``growth`` (B,)."""
    part = (1 - 1 / growth)[:, None, None, None]
    torch.view_as_real(variable.shifted).lerp_(torch.view_as_real(variable.value), part)
