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

# The paper gives no constants for its line search. From a step of 0.01, its share of iterations in phase I comes out.
PAPERS_STEP = 0.01
UNSCALED = {"gamma": 100.0, "normalise": False}
AS_PUBLISHED = UNSCALED | {"first_step": PAPERS_STEP, "warm_start": False, "max_evaluations": 2000}
# For each label, the method and its options. Ours carries its step over, and starts from the last round's dual.
SOLVERS = {
    "dual_gd": ("dual_gd", AS_PUBLISHED),
    "enhanced_gd": ("enhanced_gd", AS_PUBLISHED),
    "lanczos_gd": ("lanczos_gd", AS_PUBLISHED),
    "quasi_newton": ("quasi_newton", AS_PUBLISHED | {"first_step": 1.0}),
    "sdr": ("sdr", {}),
    "our enhanced_gd": ("enhanced_gd", UNSCALED),
    "auto": ("auto", {}),
}
SAMPLE = "ML-100K, 60 items"
# For each set, the dimensions and the rounds.
PAPERS_RUNS = {"toy": ((8, 20, 50, 100), 20), "ML-100K": ((8, 20, 50, 100), 20), "ML-1M": ((8, 12, 20), 20)}
QUICK_RUNS = {"toy": ((8, 20, 50, 100), 5), SAMPLE: ((8, 20, 50, 100), 2), "ML-100K": ((8,), 4)}


def toy(options: Namespace) -> kmtorch.Ratings:
    """The paper's set D1: 20 users, 40 items, and uniform probabilities."""
    users, items = np.divmod(np.arange(800), 40)
    return kmtorch.read_ratings((users, items, np.random.default_rng(options.seed).random(800)), scale=(0, 1))


def ratings_of(options: Namespace, name: str) -> kmtorch.Ratings:
    if name == "toy":
        return toy(options)
    if name == "ML-1M":
        return split_1m(options)[0]
    ratings = fold_100k(options)[0]
    if name != SAMPLE:
        return ratings
    chosen = np.random.default_rng(options.seed).choice(ratings.n_items, 60, replace=False)
    kept = np.isin(ratings.items, chosen)
    return kmtorch.read_ratings((ratings.users[kept], ratings.items[kept], ratings.values[kept]), scale=ratings.scale)


def toy_problems(options: Namespace, dim: int, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    rng = np.random.default_rng(options.seed)
    theta = torch.tensor(rng.dirichlet(np.ones(dim), (count, 20)))
    return theta.mT @ theta, (theta * torch.tensor(rng.random((count, 20, 1)))).sum(1)


def train(options: Namespace, ratings: kmtorch.Ratings, dim: int, label: str, rounds: int, **changes: Any) -> Any:
    """The training RMSE of the probabilities by round, and the mean seconds per round on items and on users."""
    method, own_options = SOLVERS[label]
    solver = {"bqp": method, "bqp_options": own_options | changes}
    settings = {"model": "paper", "lam": 0.0, "solver": solver, "validation": ratings}
    kmtorch.fit(([0, 1], [0, 0], [1, 2]), 2, 1, model="paper", solver=solver)  # Loads the kernels.
    history = kmtorch.fit(ratings, dim, rounds, options.seed, **settings).info["history"]
    curve = range(1, rounds + 1), [entry["train_rmse"] / ratings.scale[1] for entry in history]
    return curve, *(float(np.mean([entry[f"seconds/{block}"] for entry in history])) for block in ("items", "users"))


def convergence(options: Namespace) -> None:
    """Figures 1 and 2."""
    S, v = toy_problems(options, 4, 1)
    A, counts, panels = lifted(Problem(S, v))[0], range(0, 300, 6), {}

    def h(method: str, gamma: float, count: int, **more: Any) -> float:
        changes = {"gamma": gamma, "max_evaluations": count, "tolerance": 1e-9}
        u = solve_bqp(S, v, method, **SOLVERS[method][1] | changes | more).dual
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
    gammas, rows, panels = (10, 100, 1000), [], {}
    for step in (PAPERS_STEP, 1.0):
        for label in ("dual_gd", "enhanced_gd"):
            runs = {g: train(options, toy(options), 16, label, 10, gamma=g, first_step=step) for g in gammas}
            rows.append([label, step, *(seconds for _, seconds, _ in runs.values())])
            panels.setdefault(label, {f"gamma = {g}": curve for g, (curve, _, _) in runs.items()})
    ours = [train(options, toy(options), 16, "our enhanced_gd", 10, gamma=g)[1] for g in gammas]
    rows.append(["our enhanced_gd", None, *ours])
    header = "Method", "First step", *map(str, gammas)
    publish(options, "dual_table_1", Table("Table I: BQP seconds per round, by gamma", header, rows))
    save_curves(options.out / "dual_figure_3", panels, "Round", "Training RMSE")


def phases(options: Namespace) -> None:
    """Table II."""
    problems, rows = toy_problems(options, 8, 10_000 if options.full else 500), []
    for step in (PAPERS_STEP, 1.0, None):
        counts = solve_bqp(*problems, "enhanced_gd", initial_step=False, **AS_PUBLISHED | {"first_step": step}).counts
        table = torch.stack([counts[phase] for phase in PHASES]).double()
        rows.append([step or "ours", *(100 * table / table.sum(0)).mean(1).tolist()])
    header = "First step", "I-A", "I-B", "II-A", "II-B"
    publish(options, "dual_table_2", Table("Table II: percent of trial points, by phase", header, rows))


def solvers(options: Namespace) -> None:
    """Tables III and IV, and Figures 4, 5 and 7."""
    third, panels = [], {}
    for name, (dims, rounds) in (PAPERS_RUNS if options.full else QUICK_RUNS).items():
        ratings = ratings_of(options, name)
        runs = {label: {dim: train(options, ratings, dim, label, rounds) for dim in dims} for label in SOLVERS}
        third += [[name, label, results[8][2], results[8][1]] for label, results in runs.items()]
        rows = [[f"D={dim}", *(results[dim][1] for results in runs.values())] for dim in dims]
        table = Table(f"Table IV: BQP seconds per round, {name}", ("Size", *runs), rows)
        publish(options, f"dual_table_4_{name}", table)
        if name != SAMPLE:
            for dim in sorted({8, dims[-1]}):
                panels[f"{name}, D={dim}"] = {label: results[dim][0] for label, results in runs.items()}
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
