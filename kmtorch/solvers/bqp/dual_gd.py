"""Gradient descent on the dual: Algorithm 1 of Duan, Ghauch and Kim."""

from kmtorch.core.batching import State
from kmtorch.solvers.bqp.dual import GAMMA, MAX_EVALUATIONS, TOLERANCE, Descent, full_spectrum
from kmtorch.solvers.bqp.problem import Problem


def dual_gd(
    problem: Problem,
    *,
    gamma: float = GAMMA,
    normalise: bool = True,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    draws: int = 100,
    polish: bool = False,
) -> State:
    """Decompose C at every trial point."""
    descent = Descent(problem, gamma, normalise, tolerance, max_evaluations)
    return descent.rounded(descent.run(descent.start(), full_spectrum), draws, polish)
