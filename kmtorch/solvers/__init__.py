"""Batched optimisation: tensors in, tensors out."""

from kmtorch.core.backend import torch_only
from kmtorch.core.memory import memory_budget
from kmtorch.solvers.bqp import BqpResult, solve_bqp
from kmtorch.solvers.simplex import SimplexResult, project_to_simplex, solve_simplex_qp
from kmtorch.solvers.sparse import SparseRows

__all__ = [
    "BqpResult",
    "SimplexResult",
    "SparseRows",
    "memory_budget",
    "project_to_simplex",
    "solve_bqp",
    "solve_simplex_qp",
    "torch_only",
]
