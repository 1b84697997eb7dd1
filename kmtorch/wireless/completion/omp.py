"""Orthogonal matching pursuit over pairs of directions."""

import math

import torch
from torch.nn.functional import pad

from kmtorch.core.batching import State
from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.completion.angular import Dictionary
from kmtorch.wireless.completion.problem import Problem


def omp(problem: Problem, *, oversampling: int = 2, threshold: float = 1.2, max_paths: int = 200) -> State:
    """Add the best atom while it stands ``threshold`` times higher than the best would in noise alone.

    ``oversampling`` 1 is the unitary dictionary. The inverse Cholesky factor of the atoms' Gram matrix grows by a row.
    """
    check_number("threshold", threshold)
    check_integer("max_paths", max_paths, 1)
    dictionary, Y, count = Dictionary(problem.rx, problem.tx, oversampling), problem.samples, problem.mask.sum((1, 2))
    rx_atoms, tx_atoms = (side.response(side.grid(oversampling, Y)) for side in (problem.rx, problem.tx))
    found = {"channel": torch.zeros_like(Y), "rank": torch.zeros_like(count, dtype=torch.long)}
    s = {
        "Y": Y,
        "mask": problem.mask,
        "count": count,
        "level": threshold * math.log(1 + Y[0].numel()) * count * problem.noise_var,
        "left": Y.new_zeros(len(Y), 0, Y.shape[1]),
        "right": Y[:, :0],
        "root": Y[:, :0, :0],
        "H": torch.zeros_like(Y),
        "member": torch.arange(len(Y), device=Y.device),
    }
    for k in range(min(max_paths, Y[0].numel())):
        spectrum = dictionary.analyse(s["Y"] - scaled(s["H"], s["mask"])).flatten(1)
        peak, place = energy(spectrum).max(1)
        s |= {"place": place, "overlap": spectrum.gather(1, place[:, None])}
        going = (peak > s["level"]) & (2 * k < s["count"])
        found["channel"][s["member"]], found["rank"][s["member"]] = s["H"], k
        if len(rows := going.nonzero()[:, 0]) == 0:
            return found
        s = s if len(rows) == len(going) else {name: tensor[rows] for name, tensor in s.items()}
        a, b = rx_atoms[s["place"] // len(tx_atoms)][:, None], tx_atoms[s["place"] % len(tx_atoms)][:, None]
        column = (((s["left"].conj() * a) @ s["mask"].to(Y.dtype)) * s["right"].conj() * b).sum(2, keepdim=True)
        inside = s["root"] @ column
        outside = (s["count"] - energy(inside, 1, 2)).clamp_min(1e-4 * s["count"]).rsqrt()[:, None, None]
        row = pad(-inside.mH @ s["root"], (0, 1), value=1) * outside
        s["root"] = torch.cat([pad(s["root"], (0, 1)), row], 1)
        s["left"], s["right"] = torch.cat([s["left"], a], 1), torch.cat([s["right"], b], 1)
        s["H"] = s["H"].baddbmm((s["left"] * (row.mH * outside * s["overlap"][..., None])).mT, s["right"])
    found["channel"][s["member"]], found["rank"][s["member"]] = s["H"], s["left"].shape[1]
    return found
