"""Binary quadratic programs."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.core.methods import MethodTable
from kmtorch.solvers.bqp import auto, dmo, dual_gd, enhanced_gd, exhaustive, lanczos_gd, local_search, quasi_newton, sdr
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.quadratic import checked_problem, checked_start, normalised, objective

MAX_DIM = 4096
MAX_RELAXED_DIM = 2048


@dataclass(frozen=True)
class BqpMethod:
    """``solve`` returns ``"x"``, and may add ``"dual"``, a ``"lower_bound"``, ``"proved"`` and counts.

    ``workspace`` says how many numbers it holds for a member whose ``v`` is like the given one, beyond the problem.
    ``dual`` marks the methods that have dual variables.
    """

    solve: Callable[..., State]
    max_dim: int
    workspace: Callable[[Tensor], int] = lambda v: 8 * v.shape[1] * (v.shape[1] + 50)
    dual: bool = False

    def __call__(self, problem: Problem, **options: Any) -> State:
        return self.solve(problem, **options)

    def __post_init__(self) -> None:
        vars(self)["__signature__"] = inspect.signature(self.solve)  # The table reads the options from it.


METHODS = MethodTable(
    "BQP",
    {
        "auto": BqpMethod(auto.auto, MAX_DIM, exhaustive.table_size),
        "exhaustive": BqpMethod(exhaustive.exhaustive, 30, exhaustive.table_size),
        "local_search": BqpMethod(local_search.local_search, MAX_DIM, lambda v: 0),
        "dmo": BqpMethod(dmo.dmo, 62, dmo.pool_size),
        "sdr": BqpMethod(sdr.sdr, MAX_RELAXED_DIM),
        "dual_gd": BqpMethod(dual_gd.dual_gd, MAX_RELAXED_DIM, dual=True),
        "enhanced_gd": BqpMethod(enhanced_gd.enhanced_gd, MAX_RELAXED_DIM, dual=True),
        "lanczos_gd": BqpMethod(lanczos_gd.lanczos_gd, MAX_RELAXED_DIM, dual=True),
        "quasi_newton": BqpMethod(quasi_newton.quasi_newton, MAX_RELAXED_DIM, dual=True),
    },
)


@dataclass(frozen=True)
class BqpResult:
    """What ``solve_bqp`` found. Its ``gap`` (B,) is the objective less the lower bound, if there is one.

    Attributes:
        x: The best binary point of each problem: (B, D).
        objective: x'Sx - 2v'x there: (B,).
        dual: The dual methods' variables (B, D + 1), to pass back as a warm start.
        lower_bound: No binary point has a lower objective: (B,). Given with ``bound``, and by the methods that find
            one on their way.
        optimal: Whether x is proved optimal: (B,). Given with ``lower_bound``.
        counts: What the method did for each member, such as its ``iterations``.

    Example:
        >>> from kmtorch.solvers import solve_bqp
        >>> found = solve_bqp([[[2.0, 0.0], [0.0, 2.0]]], [[3.0, 0.0]])
        >>> found.objective.item(), found.gap.item(), found.optimal.item()
        (-4.0, 0.0, True)
    """

    x: Tensor
    objective: Tensor
    dual: Tensor | None = None
    lower_bound: Tensor | None = None
    optimal: Tensor | None = None
    counts: dict[str, Tensor] = field(default_factory=dict)

    @property
    def gap(self) -> Tensor | None:
        """How far the objective may be from the optimum: (B,)."""
        return None if self.lower_bound is None else self.objective - self.lower_bound


def solve_bqp(
    S: Any,
    v: Any,
    method: str = "auto",
    *,
    start: Any = None,
    dual: Any = None,
    bound: bool = False,
    seed: int = 0,
    **options: Any,
) -> BqpResult:
    """Minimise x'Sx - 2v'x over x in {0, 1}^D, for B independent problems.

    The methods, with their options:

    - ``auto`` (episodes, steps): enumerates up to D=16, and searches beyond. Use this one. With the CPU kernels and
      no ``episodes``, it enumerates up to D=18.
    - ``exhaustive``: tries every corner, up to D=30.
    - ``local_search`` (episodes, steps): iterated tabu search.
    - ``dmo`` (max_nodes): branch, reduce and bound, up to D=62.
    - ``sdr`` (draws, polish, tolerance, max_iterations): semidefinite relaxation, then Gaussian rounding.
    - ``dual_gd``, ``quasi_newton`` (gamma, normalise, tolerance, max_evaluations, draws, polish, first_step,
      warm_start): descent on the regularised dual of the relaxation. With ``first_step``, every line search backtracks
      from the same length. Without ``warm_start``, ``dual`` is ignored.
    - ``enhanced_gd`` (the options of ``dual_gd``, and initial_step): ``dual_gd`` with fewer eigendecompositions.
    - ``lanczos_gd`` (the options of ``enhanced_gd``, and control): ``enhanced_gd`` on Ritz pairs.

    Args:
        S: (B, D, D). It is symmetrised, and need not be definite.
        v: (B, D).
        method: One of the above.
        start: A binary warm start (B, D) for the searching methods.
        dual: A warm start (B, D + 1) for the dual methods.
        bound: Give a lower bound, whatever the method.
        seed: Decides the random numbers, which all members share.
        options: Those of the method.

    Returns:
        A ``BqpResult`` with ``x`` (B, D) and ``objective`` (B,), on the input's device and in its precision.

    Example:
        >>> import torch
        >>> from kmtorch.solvers import solve_bqp
        >>> solve_bqp(torch.eye(3)[None], torch.tensor([[1.0, 0.2, 0.7]])).x.tolist()
        [[1.0, 0.0, 1.0]]
    """
    chosen = METHODS.find(method, options)
    check_integer("seed", seed)
    limit = min(chosen.max_dim, MAX_RELAXED_DIM if bound else MAX_DIM)
    S, v = checked_problem(S, v, ("S", "v"), limit, f"{method} with a bound" if bound else method)
    start = checked_start("start", start, v, v.shape)
    if start is not None and bool((start * (1 - start)).any()):
        raise InputError("start must hold zeros and ones alone.")
    dual = checked_start("dual", dual, v, (len(v), v.shape[1] + 1))

    def solve(S: Tensor, v: Tensor, start: Tensor | None, dual: Tensor | None) -> State:
        matrix, vector, scale = normalised(S, v)
        problem = Problem(matrix, vector, start, seed, dual, scale)
        found = chosen(problem, **options)
        found["objective"] = objective(matrix, vector, found["x"]) * scale
        proved = found.pop("proved", None)
        if proved is not None and "lower_bound" not in found:
            found |= {"lower_bound": found["objective"], "optimal": proved}
        elif bound or "lower_bound" in found:
            lowest = found["lower_bound"] if "lower_bound" in found else sdr.relaxation_bound(problem)
            found |= _certificate(S, v, found, lowest.double() * scale, proved)
        return found

    size = (4 * v.shape[1] ** 2 + chosen.workspace(v)) * v.element_size()
    found = in_chunks(solve, {"S": S, "v": v, "start": start, "dual": dual}, size)
    fields = {name: found.pop(name) for name in ("x", "objective", "dual", "lower_bound", "optimal") if name in found}
    return BqpResult(**fields, counts=found)


def _certificate(S: Tensor, v: Tensor, found: State, lowest: Tensor, proved: Tensor | None) -> State:
    """Round the bound up where every objective is a whole number, and see whether it meets the objective."""
    S, v = S.double(), v.double()
    terms = (S + S.mT).triu(1) + torch.diag_embed(S.diagonal(dim1=1, dim2=2) - 2 * v)
    lowest = lowest - 1e-14 * v.shape[1] * terms.abs().sum((1, 2))  # What rounding may have added.
    whole = (terms == terms.round()).flatten(1).all(1)
    value = objective(S, v, found["x"].double())
    lowest = torch.where(whole, lowest.ceil(), lowest)
    optimal = (value - lowest <= torch.where(whole, 0.5, 1e-9 * value.abs())) | ~terms.flatten(1).any(1)
    optimal = optimal if proved is None else optimal | proved
    reached = found["objective"]
    return {"lower_bound": torch.where(optimal, reached, lowest.to(reached).minimum(reached)), "optimal": optimal}
