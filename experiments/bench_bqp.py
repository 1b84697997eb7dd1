"""The BQP solvers on the item subproblems of ML-100K, beside dwave-samplers and cvxpy."""

from argparse import Namespace

import cvxpy
import dimod
import numpy as np
import torch
from common import DEVICE, fold_100k, publish, run, timed
from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

import kmtorch
from kmtorch.kolmogorov.learning.observations import Observations
from kmtorch.reports.tables import Table
from kmtorch.solvers import solve_bqp
from kmtorch.solvers.bqp import METHODS
from kmtorch.solvers.bqp.lifting import lifted
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.quadratic import objective


def item_problems(options: Namespace, dim: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Every item's problem for the theta of a trained model, shuffled, in float32 as in training."""
    train = fold_100k(options)[0]
    model = kmtorch.fit(train, dim, 10, options.seed)
    parts = [(S.clone(), v.clone()) for _, S, v in Observations(train, model.scale).by_item.statistics(model.theta)]
    order = np.random.default_rng(options.seed).permutation(train.n_items)
    S, v = (torch.cat(column)[order].to(DEVICE) for column in zip(*parts, strict=True))
    return S, v


def values(S: torch.Tensor, v: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return objective(S[: len(x)].double(), v[: len(x)].double(), x.to(S.device).double())


def searching(options: Namespace) -> None:
    rows = []
    for dim in (16, 50):
        S, v = item_problems(options, dim)
        count = len(v) if options.full else 400
        solve_bqp(S, v)
        found, seconds = timed(solve_bqp, S, v, repeats=9)
        ours, each = values(S, v, found.x[:count]), seconds / len(v)
        rows.append([dim, "auto", each * 1e6, "", "", ""])
        models = [dimod.BQM(Q.cpu().double().numpy(), "BINARY") for Q in (S - 2 * torch.diag_embed(v))[:count]]
        for sampler in (SimulatedAnnealingSampler(), TabuSampler()):
            samples, seconds = timed(list, map(sampler.sample, models))
            theirs = values(S, v, torch.tensor([[int(s.first.sample[k]) for k in range(dim)] for s in samples]))
            excess, slack = theirs - ours, 1e-6 * ours.abs() + 1e-9
            record = f"{int((excess > slack).sum())} / {int((excess < -slack).sum())} of {count}"
            name = type(sampler).__name__
            rows.append([dim, name, seconds / count * 1e6, seconds / count / each, float(excess.mean()), record])
    header = "D", "Solver", "µs each", "Times slower", "Mean excess over auto", "Worse / better than auto"
    publish(options, "bqp_search", Table("Searching", header, rows))


def relaxing(options: Namespace) -> None:
    rows = []
    for dim, count in ((16, 100), (50, 10)):
        S, v = (part.double() for part in item_problems(options, dim))
        solve_bqp(S[:8], v[:8], "sdr")
        found, seconds = timed(solve_bqp, S, v, "sdr", repeats=3)
        matrices, constants = (part.cpu().numpy() for part in lifted(Problem(S[:count], v[:count])))
        A, X = cvxpy.Parameter((dim + 1, dim + 1)), cvxpy.Variable((dim + 1, dim + 1), PSD=True)
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(A, X))), [cvxpy.diag(X) == 1])
        for solver in ("SCS", "CLARABEL"):
            results = []
            for matrix in (matrices[-1], *matrices):  # The first call compiles the problem, and is not counted.
                A.value = matrix
                results.append(timed(problem.solve, solver))
            optima, times = np.array(results[1:]).T
            difference = np.median(np.abs(optima + constants - found.lower_bound[:count].cpu().numpy()))
            rows.append(
                [dim, solver, seconds / len(v) * 1e3, times.mean() * 1e3, times.mean() * len(v) / seconds, difference]
            )
    header = "D", "cvxpy's solver", "sdr, ms each", "cvxpy, ms each", "Times slower", "Median difference in value"
    publish(options, "bqp_relaxation", Table("The semidefinite relaxation", header, rows))


def methods(options: Namespace) -> None:
    S, v = (part[:200].double() for part in item_problems(options, 16))
    best, rows = solve_bqp(S, v, "exhaustive").objective, []
    for name in METHODS:
        solve_bqp(S[:2], v[:2], name)
        found, seconds = timed(solve_bqp, S, v, name)
        excess = found.objective - best
        rows.append(
            [
                name,
                seconds / len(v) * 1e6,
                f"{(excess <= 1e-6 * best.abs() + 1e-9).double().mean():.0%}",
                float(excess.sum() / -best.sum()),
            ]
        )
    publish(
        options, "bqp_methods", Table("All methods at D=16", ("Method", "µs each", "Optimal", "Relative excess"), rows)
    )


if __name__ == "__main__":
    run(__doc__, searching, relaxing, methods)
