"""The Frank-Wolfe method, with which Duan, Ghauch and Kim update theta."""

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.released.retired import iterate
from kmtorch.solvers.simplex.geometry import magnitude, measure


def frank_wolfe(Q: Tensor, w: Tensor, start: Tensor, *, tolerance: float = 1e-4, max_iterations: int = 1000) -> State:
    """Move towards the best vertex, by exact line search, until the gap is ``tolerance`` times the data's size."""
    check_number("tolerance", tolerance)
    check_integer("max_iterations", max_iterations)

    def step(s: State, _: int) -> State:
        lowest, vertex = s["gradient"].min(1, keepdim=True)
        direction = (-s["x"]).scatter_add(1, vertex, torch.ones_like(lowest))
        row = s["Q"].take_along_dim(vertex[..., None], 1)[:, 0]
        turn = row - s["gradient"] - s["w"]  # Q @ direction, without a matrix product
        descent = (s["gradient"] * s["x"]).sum(1, keepdim=True) - lowest
        done = 2 * descent <= s["target"]
        length = (descent / (turn * direction).sum(1, keepdim=True).clamp_min(1e-30)).clamp(0, 1) * ~done
        return {"x": s["x"] + length * direction, "gradient": s["gradient"] + length * turn, "done": done[:, 0]}

    first, target = measure(Q, w, start), tolerance * magnitude(Q, w)
    state = {"Q": Q, "w": w, "x": start, "gradient": first["gradient"], "target": target[:, None]}
    x = iterate(step, {**state, "done": first["gap"] <= target}, max_iterations, check_every=16)["x"].clamp_min(0)
    last = measure(Q, w, x / x.sum(1, keepdim=True))
    return {name: last[name] for name in ("x", "objective", "gap")}
