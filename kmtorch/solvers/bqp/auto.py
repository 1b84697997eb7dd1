"""The default method."""

from kmtorch.solvers.backend import use_kernels
from kmtorch.solvers.batching import State
from kmtorch.solvers.bqp.exhaustive import exhaustive
from kmtorch.solvers.bqp.local_search import local_search
from kmtorch.solvers.bqp.problem import Problem


def auto(problem: Problem, *, episodes: int | None = None, steps: int | None = None) -> State:
    """Enumeration while that is about as fast as searching, and beyond that ``local_search`` with these options."""
    if problem.v.shape[1] <= (18 if use_kernels(problem.v) and episodes is None else 16):
        return exhaustive(problem)
    return local_search(problem, episodes=episodes, steps=steps)
