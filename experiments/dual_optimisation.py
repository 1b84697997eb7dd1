"""Tables I to IV and Figures 1 to 7 of Duan, Ghauch and Kim's paper on dual optimisation."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch
from common import fold_100k, publish, run, split_1m

import kmtorch
from kmtorch.reports.figures import save_curves
from kmtorch.reports.tables import Table
from kmtorch.solvers import solve_bqp
from kmtorch.solvers.bqp.dual import shifted, value_and_gradient
from kmtorch.solvers.bqp.enhanced_gd import PHASES
from kmtorch.solvers.bqp.lanczos_gd import threshold
from kmtorch.solvers.bqp.lifting import lifted
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.decompositions import eigh, eigvalsh
from kmtorch.solvers.lanczos import lanczos

DUAL = ("dual_gd", "enhanced_gd", "lanczos_gd", "quasi_newton")
AS_PUBLISHED = {"gamma": 100.0, "normalise": False}
PAPERS_DIMS = {"toy": (4, 8, 12, 20, 50, 100), "ML-100K": (4, 8, 12, 20, 50, 100), "ML-1M": (8, 12, 20)}
QUICK_DIMS = {"toy": PAPERS_DIMS["toy"], "ML-100K": (4, 8, 20), "ML-1M": (8,)}
QUICK_ROUNDS = {"toy": 10, "ML-100K": 4, "ML-1M": 4}


def toy(options: Namespace) -> kmtorch.Ratings:
    """The paper's set D1: 20 users, 40 items, and uniform probabilities."""
    users, items = np.divmod(np.arange(800), 40)
    return kmtorch.read_ratings((users, items, np.random.default_rng(options.seed).random(800)), scale=(0, 1))


def toy_problems(options: Namespace, dim: int, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    rng = np.random.default_rng(options.seed)
    theta = torch.tensor(rng.dirichlet(np.ones(dim), (count, 20)))
    return theta.mT @ theta, (theta * torch.tensor(rng.random((count, 20, 1)))).sum(1)


def train(options: Namespace, ratings: kmtorch.Ratings, dim: int, method: str, rounds: int, **changes: Any) -> Any:
    """The training RMSE of the probabilities by round, and the mean seconds per round on items and on users."""
    solver = {"bqp": method, "bqp_options": (AS_PUBLISHED if method in DUAL else {}) | changes}
    settings = {"model": "paper", "lam": 0.0, "solver": solver, "validation": ratings}
    kmtorch.fit(([0, 1], [0, 0], [1, 2]), 2, 1, model="paper", solver=solver)  # Loads the kernels.
    history = kmtorch.fit(ratings, dim, rounds, options.seed, **settings).info["history"]
    curve = range(1, rounds + 1), [entry["train_rmse"] / ratings.scale[1] for entry in history]
    return curve, *(float(np.mean([entry[f"seconds/{block}"] for entry in history])) for block in ("items", "users"))


def convergence(options: Namespace) -> None:
    """Figures 1 and 2."""
    S, v = toy_problems(options, 4, 1)
    A, counts, panels = lifted(Problem(S, v))[0], range(0, 120, 4), {}

    def h(method: str, gamma: float, count: int, **more: Any) -> float:
        u = solve_bqp(S, v, method, gamma=gamma, normalise=False, max_evaluations=count, tolerance=1e-9, **more).dual
        return value_and_gradient(u, *eigh(shifted(A, u)), gamma)[0].item()

    variants = {"dual_gd": ("dual_gd", {}), "enhanced_gd": ("enhanced_gd", {"initial_step": False})}
    for gamma in (10, 100):
        best = h("quasi_newton", gamma, 500)
        panels[f"gamma = {gamma}"] = {
            name: (counts, [max(h(method, gamma, count, **more) - best, 1e-12) for count in counts])
            for name, (method, more) in (variants | {"with the initial step": ("enhanced_gd", {})}).items()
        }
    save_curves(options.out / "dual_figures_1_2", panels, "Trial points", "h(u) - h(u*)", log="y")


def gamma(options: Namespace) -> None:
    """Table I and Figure 3."""
    runs = {m: {g: train(options, toy(options), 16, m, 10, gamma=g) for g in (10, 100, 1000)} for m in DUAL[:2]}
    rows = [[method, *(result[1] for result in results.values())] for method, results in runs.items()]
    publish(
        options,
        "dual_table_1",
        Table("Table I: BQP seconds per round, by gamma", ("Method", "10", "100", "1000"), rows),
    )
    panels = {method: {f"gamma = {g}": result[0] for g, result in results.items()} for method, results in runs.items()}
    save_curves(options.out / "dual_figure_3", panels, "Round", "Training RMSE")


def phases(options: Namespace) -> None:
    """Table II."""
    problems, rows = toy_problems(options, 8, 10_000 if options.full else 500), []
    for initial_step in (False, True):
        counts = solve_bqp(*problems, "enhanced_gd", initial_step=initial_step, **AS_PUBLISHED).counts
        table = torch.stack([counts[phase] for phase in PHASES]).double()
        rows.append([initial_step, *(100 * table / table.sum(0)).mean(1).tolist()])
    header = "Initial step", "I-A", "I-B", "II-A", "II-B"
    publish(options, "dual_table_2", Table("Table II: percent of trial points, by phase", header, rows))


def solvers(options: Namespace) -> None:
    """Tables III and IV, and Figures 4, 5 and 7."""
    sets = {"toy": toy(options), "ML-100K": fold_100k(options)[0], "ML-1M": split_1m(options)[0]}
    third, panels = [], {}
    for name, ratings in sets.items():
        dims = PAPERS_DIMS[name] if options.full else QUICK_DIMS[name]
        rounds = 20 if options.full else QUICK_ROUNDS[name]
        runs = {
            method: {dim: train(options, ratings, dim, method, rounds) for dim in dims if method != "dmo" or dim <= 12}
            for method in ("sdr", "dmo", *DUAL, "auto")
        }
        third += [[name, method, results[8][2], results[8][1]] for method, results in runs.items()]
        rows = [[method, *(results[d][1] if d in results else None for d in dims)] for method, results in runs.items()]
        header = "Method", *(f"D={dim}" for dim in dims)
        publish(options, f"dual_table_4_{name}", Table(f"Table IV: BQP seconds per round, {name}", header, rows))
        for dim in sorted({8, dims[-1]}):
            panels[f"{name}, D={dim}"] = {method: results[dim][0] for method, results in runs.items() if dim in results}
    publish(
        options,
        "dual_table_3",
        Table("Table III: seconds per round at D=8", ("Set", "Method", "Simplex QP", "BQP"), third),
    )
    save_curves(options.out / "dual_figures_4_5_7", panels, "Round", "Training RMSE")


def ritz(options: Namespace) -> None:
    """Figure 6."""
    S, v = toy_problems(options, 12, 1)
    C = shifted(lifted(Problem(S, v))[0], solve_bqp(S, v, "enhanced_gd", **AS_PUBLISHED).dual)
    whole = lanczos(C, torch.tensor(np.random.default_rng(options.seed).normal(size=13)), torch.zeros(1).double())
    H, sizes, rows = whole.tridiagonal[0], range(1, 13), []
    for m in sizes:
        values, mixing = eigh(H[:m, :m])
        errors, beta = (values[:, None] - eigvalsh(C[0])).abs().amin(1), H[m, m - 1].abs()
        rows.append([errors.max(), beta, errors.min(), beta * mixing[-1].abs().min(), threshold(C, 1.0)[0]])
    names = "largest error", "its bound (17)", "smallest error", "its bound (18)", "threshold (20), a = 1"
    curves = {name: (sizes, column) for name, column in zip(names, torch.tensor(rows).clamp_min(1e-16).T, strict=True)}
    save_curves(options.out / "dual_figure_6", {"D = 12": curves}, "Krylov dimension m", "Eigenvalue error", log="y")


if __name__ == "__main__":
    run(__doc__, convergence, gamma, phases, solvers, ritz)
