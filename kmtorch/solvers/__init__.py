"""Batched optimisation: tensors in, tensors out."""

from kmtorch.solvers.backend import torch_only
from kmtorch.solvers.bqp import BqpResult, solve_bqp
from kmtorch.solvers.simplex import SimplexResult, project_to_simplex, solve_simplex_qp

__all__ = ["BqpResult", "SimplexResult", "project_to_simplex", "solve_bqp", "solve_simplex_qp", "torch_only"]
