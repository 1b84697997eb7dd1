"""Gradient descent that avoids eigendecompositions: Algorithm 2 of Duan, Ghauch and Kim.

In phase I the entries of u are all equal, so C has the eigenvectors of A. In phase II they differ. In the A half of
either phase, C is known to have no positive eigenvalue. Only phase II-B needs a new decomposition.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.methods import shares_options
from kmtorch.solvers.bqp.dual import Descent, Eigenpairs, Landscape, shifted
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.decompositions import eigh

PHASES = ("phase_1a", "phase_1b", "phase_2a", "phase_2b")


@shares_options(Descent)
def enhanced_gd(problem: Problem, *, initial_step: bool = True, **options: Any) -> State:
    """Without ``initial_step``, the iterates are those of ``dual_gd``."""
    return run_in_phases(Descent(problem, **options), eigh, initial_step)


def run_in_phases(descent: Descent, decompose: Callable[[Tensor], tuple[Tensor, Tensor]], initial_step: bool) -> State:
    """Descend, calling ``decompose`` on the members in phase II-B alone. Trial points are counted by phase."""
    start = descent.start()
    known = Eigenpairs(*eigh(-start.landscape.A))
    start = replace(start, landscape=replace(start.landscape, known=known))
    if initial_step and descent.warm_dual is None:
        start = replace(start, u=_end_of_phase_1a(known.values, descent.gamma), length=start.length / descent.gamma)

    def spectrum(landscape: Landscape, u: Tensor) -> tuple[Eigenpairs, State]:
        assert landscape.known is not None
        lowest, highest = u.aminmax(dim=1)
        values = landscape.known.values - lowest[:, None]  # By Weyl's inequality, none of C's is larger.
        phase = 2 * (lowest < highest) + (values[:, -1] > 0)
        needed = ((phase == PHASES.index("phase_2b")) & ~landscape.done).nonzero()[:, 0]
        new_values, new_vectors = decompose(shifted(landscape.A[needed], u[needed]))
        values = values.index_copy(0, needed, new_values)
        vectors = landscape.known.vectors.index_copy(0, needed, new_vectors)
        return Eigenpairs(values, vectors), {name: (phase == k).long() for k, name in enumerate(PHASES)}

    found = descent.run(start, spectrum)
    return found | {"decompositions": found["phase_2b"] + 1}


def _end_of_phase_1a(values: Tensor, gamma: float) -> Tensor:
    """The u (B, n) of equal entries with the lowest h: where gamma trace P(C) equals n. ``values`` are those of -A."""
    partial_sums = values.flip(1).cumsum(1) - values.shape[1] / gamma
    ranks = torch.ones_like(values).cumsum(1)
    return (partial_sums / ranks).amax(1, keepdim=True).expand_as(values)
