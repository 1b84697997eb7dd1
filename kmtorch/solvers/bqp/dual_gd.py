"""Gradient descent on the dual: Algorithm 1 of Duan, Ghauch and Kim."""

from typing import Any

from kmtorch.core.batching import State
from kmtorch.core.methods import shares_options
from kmtorch.solvers.bqp.dual import Descent, full_spectrum
from kmtorch.solvers.bqp.problem import Problem


@shares_options(Descent)
def dual_gd(problem: Problem, **options: Any) -> State:
    """Decompose C at every trial point."""
    descent = Descent(problem, **options)
    return descent.run(descent.start(), full_spectrum)
