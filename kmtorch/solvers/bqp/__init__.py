"""Binary quadratic programs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from kmtorch.errors import check_integer, check_options, choose
from kmtorch.solvers.backend import use_kernels
from kmtorch.solvers.batching import State, in_chunks
from kmtorch.solvers.bqp.auto import auto
from kmtorch.solvers.bqp.exhaustive import exhaustive, table_size
from kmtorch.solvers.bqp.local_search import local_search
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.quadratic import checked_problem, checked_start, normalised, objective


@dataclass(frozen=True)
class Method:
    solve: Callable[..., State]
    max_dim: int


METHODS = {
    "auto": Method(auto, 4096),
    "exhaustive": Method(exhaustive, 30),
    "local_search": Method(local_search, 4096),
}


@dataclass(frozen=True)
class BqpResult:
    x: Tensor
    objective: Tensor
    dual: Tensor | None = None


def method_for(name: str, options: dict[str, Any]) -> Method:
    """The method of that name, if it takes these options."""
    method = choose("BQP method", name, METHODS)
    check_options(name, method.solve, options)
    return method


def solve_bqp(
    S: Any, v: Any, method: str = "auto", *, start: Any = None, dual: Any = None, seed: int = 0, **options: Any
) -> BqpResult:
    """Minimise x'Sx - 2v'x over x in {0, 1}^D, for ``S`` (B, D, D) and ``v`` (B, D)."""
    chosen = method_for(method, options)
    check_integer("seed", seed)
    S, v = checked_problem(S, v, ("S", "v"), chosen.max_dim, method)
    start = checked_start("start", start, v, v.shape)

    def solve(S: Tensor, v: Tensor, start: Tensor | None) -> State:
        S, v, scale = normalised(S, v)
        x = chosen.solve(Problem(S, v, start, seed), **options)["x"]
        return {"x": x, "objective": objective(S, v, x) * scale}

    size = 4 * v.shape[1] ** 2 + (0 if use_kernels(v) else table_size(v.shape[1]))
    return BqpResult(**in_chunks(solve, {"S": S, "v": v, "start": start}, size * v.element_size()))
