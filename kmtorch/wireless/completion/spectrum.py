"""A channel of many clustered paths, as a smooth angular power spectrum, by vector approximate message passing.

Each array is taken to be a quarter longer than it is, with the extra elements unsampled. A path between the DFT
directions then needs a few neighbouring coefficients, in place of a tail across all of them.
"""

import math

import torch
from torch import Tensor

from kmtorch.core.batching import State
from kmtorch.core.tensors import energy, per_member, scaled
from kmtorch.released.retired import iterate
from kmtorch.wireless.completion.elements import fit_elements, ideal_elements, with_errors
from kmtorch.wireless.completion.problem import Problem

_THRESHOLD = 2.5  # A coefficient survives where its neighbourhood has this many times the noise's power.
_DAMPING = 0.9


def _blur(size: int, passes: int, like: Tensor) -> Tensor:
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    return torch.linalg.matrix_power(identity / 2 + (identity.roll(1, 0) + identity.roll(-1, 0)) / 4, passes)


def fit_spectrum(problem: Problem, iterations: int = 30, start: State | None = None) -> State:
    """The ``ideal`` arrays' channel, the elements' errors, and the model's ``size`` in coefficients."""
    Y, shape = problem.samples, (*problem.rx.shape, *problem.tx.shape)
    sizes = [n if n == 1 else n + max(2, 2 * round(n / 8)) for n in shape]
    axes, window, cells = tuple(range(1, len(shape) + 1)), (slice(None), *map(slice, shape)), math.prod(sizes)
    blurs = [_blur(n, 1 + (n > 64), problem.mask) for n in sizes]
    split, own = len(problem.rx.shape), math.prod(float(0.375 if n > 64 else 0.5 if n > 2 else 1) for n in sizes)
    left, right = (part[0] if len(part) == 1 else torch.kron(*part) for part in (blurs[:split], blurs[split:]))

    def in_space(coefficients: Tensor) -> Tensor:
        return torch.fft.ifftn(coefficients.view(-1, *sizes), dim=axes, norm="ortho")[window].reshape(-1, *Y.shape[1:])

    def step(s: State, index: int) -> State:
        ideal = in_space(s["message"])
        elements = {name: s[name] for name in ("rx", "tx", "spread")}
        if index >= 2:
            elements = fit_elements(ideal, s["Y"], s["mask"], (s["misfit"] / 2).maximum(s["noise"]), elements)
        residual = torch.addcmul(s["Y"], with_errors(ideal, elements), s["marks"], value=-1)
        misfit, gain = energy(residual, 1, 2) / s["count"], cells / s["count"]
        back = with_errors(
            residual, {"rx": elements["rx"].conj() * gain[:, None], "tx": elements["tx"].conj().resolve_conj()}
        )
        seen = (
            torch.fft.fftn(back.view(-1, *shape), sizes, axes, "ortho").reshape(s["message"].shape).add_(s["message"])
        )
        powers = energy(seen)
        inverse = (left @ powers @ right).add_(1e-20).reciprocal_()
        lost = (inverse * (_THRESHOLD * gain * misfit)[:, None, None]).clamp_max_(1)
        # The denoiser's mean derivative. Taking that much of its input back out keeps the next error white.
        slope = (1 - lost.mean((1, 2)) + own * powers.mul_(inverse).mul_(lost.frac()).mean((1, 2))).clamp_max(0.9)
        weights = lost.mul_((-_DAMPING / (1 - slope))[:, None, None]).add_(_DAMPING)
        message = scaled(seen, weights).add_(s["message"], alpha=1 - _DAMPING)
        settled = ((misfit - s["misfit"]).abs() < 0.004 * misfit) & (index >= (4 if start else 14))
        return {"message": message, "seen": seen, "misfit": misfit, "size": slope * cells, "done": settled, **elements}

    count, empty = problem.mask.sum((1, 2)).clamp_min(1), Y.new_zeros(len(Y), len(left), len(right))
    state = {
        "Y": Y,
        "mask": problem.mask,
        "marks": problem.mask.to(Y.dtype),
        "count": count,
        "noise": problem.noise_var,
    }
    state |= start or {"message": empty, "size": torch.zeros_like(count), **ideal_elements(Y)}
    state |= {"seen": empty, "misfit": torch.ones_like(count), "done": torch.zeros_like(count, dtype=torch.bool)}
    last = iterate(step, state, iterations, check_every=1)
    level = (_THRESHOLD * cells / count * last["misfit"])[:, None, None]
    last["ideal"] = in_space(
        scaled(last["seen"], (1 - level / (left @ energy(last["seen"]) @ right + 1e-20)).clamp_min(0))
    )
    # On a handful of samples the messages can diverge. Such a member finds nothing.
    sound = problem.misfit(with_errors(last["ideal"], last)) < 2
    nothing = {"message": empty, "ideal": torch.zeros_like(Y), "size": torch.zeros_like(count), **ideal_elements(Y)}
    return {name: torch.where(per_member(sound, blank), last[name], blank) for name, blank in nothing.items()}
