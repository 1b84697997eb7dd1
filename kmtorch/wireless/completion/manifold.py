"""Completion with arrays that are known by their responses, and a noise level for small channels."""

from collections.abc import Callable

from torch import Tensor

from kmtorch.core.batching import State, in_chunks
from kmtorch.core.errors import InputError
from kmtorch.core.tensors import eye_like
from kmtorch.wireless.completion.costs import energy_rank
from kmtorch.wireless.completion.problem import Problem
from kmtorch.wireless.priors.pursuit import pursue_pairs
from kmtorch.wireless.priors.spectra import MAX_SAMPLES, WORKING_SQUARES, ChannelPrior, fit_samples

# Chosen on the Talon's responses and on CDL-C.
_ROUNDS = 12
_NOISE_ROUNDS = 24

# From precoders, combiners, samples (B, M), their weights and the noise's variance, to a result.
_Solve = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], State]


def require_uniform(problem: Problem, method: str) -> None:
    if not problem.uniform:
        raise InputError(f"{method} needs uniform arrays. With positions or responses, use auto, omp or gcg_alt.")


def _as_probes(problem: Problem, solve: _Solve) -> State:
    """Each sample is a probe by one element on each side. Members with fewer samples get probes that do not count."""
    count = int(problem.count.max())
    if count > MAX_SAMPLES:
        raise InputError(
            f"with positions or responses, the limit is {MAX_SAMPLES:,} samples, not {count:,}. "
            "Use gcg_alt, and give it noise_var or no array."
        )
    _, n_rx, n_tx = problem.samples.shape
    rx_elements, tx_elements = (eye_like(problem.samples.new_empty(size, size)) for size in (n_rx, n_tx))

    def solve_chunk(samples: Tensor, mask: Tensor, noise_var: Tensor) -> State:
        weights, places = (each[:, :count] for each in mask.flatten(1).sort(descending=True, stable=True))
        values = samples.flatten(1).gather(1, places)
        return solve(tx_elements[places % n_tx], rx_elements[places // n_tx], values, weights, noise_var)

    inputs = {"samples": problem.samples, "mask": problem.mask, "noise_var": problem.noise_var}
    return in_chunks(solve_chunk, inputs, WORKING_SQUARES * count**2)


def _fitted(problem: Problem, learn_noise: bool, rounds: int) -> State:
    def solve(precoders: Tensor, combiners: Tensor, samples: Tensor, weights: Tensor, noise_var: Tensor) -> State:
        prior = ChannelPrior(precoders, combiners, weights, problem.rx, problem.tx)
        channel, noise = fit_samples(prior, samples, noise_var, learn_noise, rounds)
        return {"channel": channel.to(samples.dtype), "noise": noise.to(noise_var.dtype)}

    return _as_probes(problem, solve)


def by_spectra(problem: Problem) -> State:
    """The posterior mean under learned spectra. Its rank is that which holds 95% of the energy."""
    channel = _fitted(problem, learn_noise=False, rounds=_ROUNDS)["channel"]
    return {"channel": channel, "rank": energy_rank(channel)}


def noise_by_spectra(problem: Problem, part: Problem, held: Problem) -> Tensor:
    """The noise's variance (B,), no lower than the problem's own. ``part`` and ``held`` divide its samples.

    The level that is learned along with the spectra is too low, since they fit some of the noise. The error on
    held-out samples is about as many times too high, so their geometric mean is taken.
    """
    learned = _fitted(problem, learn_noise=True, rounds=_NOISE_ROUNDS)["noise"]
    held_misfit = held.misfit(_fitted(part, learn_noise=True, rounds=_ROUNDS)["channel"])
    return (learned * held_misfit).sqrt().maximum(problem.noise_var)


def by_pursuit(problem: Problem, max_paths: int) -> State:
    def solve(precoders: Tensor, combiners: Tensor, samples: Tensor, weights: Tensor, noise_var: Tensor) -> State:
        most = max(min(max_paths, samples.shape[1] // 4), 1)
        terms = precoders, combiners, samples[..., None], weights, noise_var
        channel, paths = pursue_pairs(*terms, problem.rx, problem.tx, most)
        return {"channel": channel[..., 0], "rank": paths}

    return _as_probes(problem, solve)
