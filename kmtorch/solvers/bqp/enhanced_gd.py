"""Gradient descent that avoids eigendecompositions: Algorithm 2 of Duan, Ghauch and Kim.

In phase I the entries of u are all equal, so C has the eigenvectors of A. In phase II they differ. In the A half of
either phase, C is known to have no positive eigenvalue. Only phase II-B needs a new decomposition.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.solvers.bqp.dual import GAMMA, MAX_EVALUATIONS, TOLERANCE, Descent, shifted
from kmtorch.solvers.bqp.problem import Problem

PHASES = ("phase_1a", "phase_1b", "phase_2a", "phase_2b")


def enhanced_gd(
    problem: Problem,
    *,
    gamma: float = GAMMA,
    normalise: bool = True,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    draws: int = 100,
    polish: bool = False,
    initial_step: bool = True,
) -> State:
    """Without ``initial_step``, the iterates are those of ``dual_gd``."""
    descent = Descent(problem, gamma, normalise, tolerance, max_evaluations)
    return descent.rounded(run_in_phases(descent, torch.linalg.eigh, initial_step), draws, polish)


def run_in_phases(descent: Descent, decompose: Callable[[Tensor], tuple[Tensor, Tensor]], initial_step: bool) -> State:
    """Descend, calling ``decompose`` on the members in phase II-B alone. Trial points are counted by phase."""
    state = descent.start()
    state["values"], state["vectors"] = torch.linalg.eigh(-state["A"])
    if initial_step and descent.problem.dual is None:
        # One step crosses phase I-A. It ends at the lowest h along that line: where gamma trace P(C) equals D + 1.
        running = state["values"].flip(1).cumsum(1) - state["u"].shape[1] / descent.gamma
        level = (running / torch.ones_like(running).cumsum(1)).amax(1, keepdim=True)
        state["u"], state["length"] = level.expand_as(running), state["length"] / descent.gamma

    def spectrum(s: State, u: Tensor) -> tuple[Tensor, Tensor, State]:
        lowest, highest = u.aminmax(dim=1)
        values, vectors = s["values"] - lowest[:, None], s["vectors"]  # By Weyl's inequality, none of C's is larger.
        phase = 2 * (lowest < highest) + (values[:, -1] > 0)
        needed = ((phase == 3) & ~s["done"] if "done" in s else phase == 3).nonzero()[:, 0]
        new_values, new_vectors = decompose(shifted(s["A"][needed], u[needed]))
        counts = {name: (phase == k).long() for k, name in enumerate(PHASES)}
        return values.index_copy(0, needed, new_values), vectors.index_copy(0, needed, new_vectors), counts

    last = descent.run(state, spectrum)
    return last | {"decompositions": last["phase_2b"] + 1}
