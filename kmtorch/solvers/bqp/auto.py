"""The default method."""

from kmtorch.core.backend import use_kernels
from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer
from kmtorch.solvers.bqp.exhaustive import exhaustive
from kmtorch.solvers.bqp.local_search import local_search
from kmtorch.solvers.bqp.problem import Problem


def auto(problem: Problem, *, episodes: int | None = None, steps: int | None = None) -> State:
    """Enumeration while that is about as fast as searching, and beyond that a ``local_search`` that grows with D."""
    for name, value in (("episodes", episodes), ("steps", steps)):
        check_integer(name, 1 if value is None else value)
    dim = problem.v.shape[1]
    if dim <= (18 if use_kernels(problem.v) and episodes is None else 16):
        return exhaustive(problem)
    return local_search(
        problem, episodes=min(max(16, dim * dim // 160), 256) if episodes is None else episodes, steps=steps
    )
