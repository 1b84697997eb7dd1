"""A channel of many clustered paths, as a smooth angular power spectrum, by vector approximate message passing.

Each array is taken to be a quarter longer than it is, with the extra elements unsampled. A path between the DFT
directions then needs a few neighbouring coefficients, in place of a tail across all of them. There are (Gr, Gt)
coefficients. The method is not the paper's.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.batching import converge
from kmtorch.core.tensors import energy, scaled
from kmtorch.wireless.completion.elements import Elements, back_projected, fit_elements, ideal_elements, with_errors
from kmtorch.wireless.completion.problem import Problem

# Chosen on simulated channels.
_MARGIN = 1 / 8  # The share of an axis's length that is added for each of its ends.
_LONG_AXIS = 64  # Powers are blurred twice along an axis of more coefficients, and otherwise once.
_THRESHOLD = 2.5  # A coefficient survives where its neighbourhood has this many times the noise's power.
_DAMPING = 0.9  # The weight of the new message against the old.
_STEEPEST_SLOPE = 0.9  # The message is divided by 1 - slope.
_MISFIT_AS_NOISE = 0.5  # For the elements, the noise is taken to be at least this share of the misfit.
_TOLERANCE = 0.004  # The relative change in the misfit under which a member has settled.
_MAX_ITERATIONS = 30
_CALIBRATE_FROM = 2  # This and the next two count iterations from 0.
_SETTLE_FROM = 14
_SETTLE_FROM_WARM = 4
_DIVERGED = 2  # A misfit. An estimate of zero has 1.

# Derived: the centre of the kernel (1/4, 1/2, 1/4), after so many passes.
_CENTRE_WEIGHT = {1: 0.5, 2: 0.375}


@dataclass(frozen=True)
class SpectrumFit:
    """A smooth spectrum for each member, and the arrays that see it.

    Attributes:
        ideal: (B, Nr, Nt), the channel between ideal arrays.
        elements: The elements' errors.
        size: (B,), the model's effective number of coefficients.
        message: (B, Gr, Gt), from which another fit can start.
    """

    ideal: Tensor
    elements: Elements
    size: Tensor
    message: Tensor

    def channel(self) -> Tensor:
        """The estimate (B, Nr, Nt)."""
        return with_errors(self.ideal, self.elements)


@dataclass(frozen=True)
class _Belief:
    """What an iteration changes.

    Attributes:
        message: (B, Gr, Gt), the denoiser's estimate of the coefficients, less its input's direct part in it.
        observed: (B, Gr, Gt), the denoiser's input: the coefficients plus an error that is nearly white.
        misfit: (B,), the last message's mean squared error on the samples.
        size: (B,), the effective number of coefficients.
        elements: The elements' errors.
    """

    message: Tensor
    observed: Tensor
    misfit: Tensor
    size: Tensor
    elements: Elements


@dataclass(frozen=True)
class _Passing:
    """The ``belief`` about a ``problem``, with its ``count`` (B,) of samples and its mask as complex numbers."""

    problem: Problem
    complex_mask: Tensor
    count: Tensor
    belief: _Belief


class _Grid:
    """The DFT of the lengthened arrays, and the blur over neighbouring coefficients."""

    def __init__(self, problem: Problem) -> None:
        self._matrix_shape = problem.samples.shape[1:]
        self._axes = problem.axes
        self._dims = tuple(range(1, len(self._axes) + 1))
        self._lengths = [_lengthened(length) for length in self._axes]
        blurs = [_blur(length, problem.mask) for length in self._lengths]
        self._rx_blur = reduce(torch.kron, blurs[: len(problem.rx.shape)])
        self._tx_blur = reduce(torch.kron, blurs[len(problem.rx.shape) :])
        self.shape = (len(self._rx_blur), len(self._tx_blur))
        self.cells = math.prod(self.shape)
        # A coefficient's weight in its own neighbourhood.
        self.own_weight = math.prod(_CENTRE_WEIGHT[_passes(length)] for length in self._lengths if length > 1)

    def analyse(self, matrix: Tensor) -> Tensor:
        """The coefficients (B, Gr, Gt) of ``matrix`` (B, Nr, Nt), with zeros at the extra elements."""
        coefficients = torch.fft.fftn(matrix.view(-1, *self._axes), self._lengths, self._dims, "ortho")
        return coefficients.reshape(-1, *self.shape)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The adjoint of ``analyse``."""
        lengthened = torch.fft.ifftn(coefficients.view(-1, *self._lengths), dim=self._dims, norm="ortho")
        real_elements = (slice(None), *map(slice, self._axes))
        return lengthened[real_elements].reshape(-1, *self._matrix_shape)

    def blurred(self, powers: Tensor) -> Tensor:
        """The mean of ``powers`` (B, Gr, Gt) around each coefficient, kept above zero."""
        return (self._rx_blur @ powers @ self._tx_blur).add_(1e-20)


def _lengthened(length: int) -> int:
    return 1 if length == 1 else length + 2 * max(1, round(_MARGIN * length))


def _passes(length: int) -> int:
    return 2 if length > _LONG_AXIS else 1


def _blur(length: int, like: Tensor) -> Tensor:
    """The circulant matrix that blurs along one axis."""
    identity = torch.eye(length, dtype=like.dtype, device=like.device)
    once = identity / 2 + (identity.roll(1, 0) + identity.roll(-1, 0)) / 4
    return torch.linalg.matrix_power(once, _passes(length))


def fit_spectrum(problem: Problem, iterations: int = _MAX_ITERATIONS, start: SpectrumFit | None = None) -> SpectrumFit:
    """Pass messages for up to so many ``iterations``, from nothing or from the earlier fit ``start``."""
    grid = _Grid(problem)
    nothing = _nothing(problem, grid)
    settle_from = _SETTLE_FROM if start is None else _SETTLE_FROM_WARM

    def step(state: _Passing, index: int) -> tuple[_Passing, Tensor]:
        following = _pass_messages(grid, state, calibrating=index >= _CALIBRATE_FROM)
        settled = (following.misfit - state.belief.misfit).abs() < _TOLERANCE * following.misfit
        return replace(state, belief=following), settled & (index >= settle_from)

    state = _starting_from(nothing if start is None else start, problem)
    belief, _ = converge(step, state, iterations, outcome=lambda last: last.belief, check_every=1)
    fit = SpectrumFit(_denoised_channel(grid, belief, state.count), belief.elements, belief.size, belief.message)
    # On a handful of samples the messages can diverge. Such a member finds nothing.
    return records.where(problem.misfit(fit.channel()) < _DIVERGED, fit, nothing)


def first_elements(problem: Problem) -> Elements:
    """The elements' errors as the first calibration of ``fit_spectrum`` sees them. It shows only large ones."""
    grid = _Grid(problem)
    state = _starting_from(_nothing(problem, grid), problem)
    for _ in range(_CALIBRATE_FROM):
        state = replace(state, belief=_pass_messages(grid, state, calibrating=False))
    return _calibrated(problem, state.belief, grid.synthesise(state.belief.message))


def _nothing(problem: Problem, grid: _Grid) -> SpectrumFit:
    return SpectrumFit(
        ideal=torch.zeros_like(problem.samples),
        elements=ideal_elements(problem.samples),
        size=torch.zeros_like(problem.count),
        message=problem.samples.new_zeros(len(problem.samples), *grid.shape),
    )


def _starting_from(fit: SpectrumFit, problem: Problem) -> _Passing:
    count = problem.count.clamp_min(1)
    belief = _Belief(fit.message, torch.zeros_like(fit.message), torch.ones_like(count), fit.size, fit.elements)
    return _Passing(problem, problem.mask.to(problem.samples.dtype), count, belief)


def _calibrated(problem: Problem, belief: _Belief, ideal: Tensor) -> Elements:
    noise = (_MISFIT_AS_NOISE * belief.misfit).maximum(problem.noise_var)
    return fit_elements(ideal, problem.samples, problem.mask, noise, belief.elements)


def _pass_messages(grid: _Grid, state: _Passing, calibrating: bool) -> _Belief:
    """Correct the message by the samples, and denoise the result."""
    problem = state.problem
    belief = state.belief
    ideal = grid.synthesise(belief.message)
    elements = _calibrated(problem, belief, ideal) if calibrating else belief.elements

    residual = torch.addcmul(problem.samples, with_errors(ideal, elements), state.complex_mask, value=-1)
    misfit = energy(residual, 1, 2) / state.count
    undersampling = grid.cells / state.count
    observed = grid.analyse(back_projected(residual, elements, undersampling)).add_(belief.message)

    removed, slope = _shrinkage(grid, observed, _THRESHOLD * undersampling * misfit)
    # Taking slope times its input back out of the denoiser's output keeps the next error white. That leaves the
    # input times 1 - removed / (1 - slope), which is then damped.
    weights = removed.mul_((-_DAMPING / (1 - slope))[:, None, None]).add_(_DAMPING)
    message = scaled(observed, weights).add_(belief.message, alpha=1 - _DAMPING)
    return _Belief(message, observed, misfit, slope * grid.cells, elements)


def _shrinkage(grid: _Grid, observed: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The share (B, Gr, Gt) of each coefficient that the denoiser removes, and the denoiser's mean derivative (B,).

    All of a coefficient goes where the power around it is under ``level`` (B,).
    """
    powers = energy(observed)
    inverse = grid.blurred(powers).reciprocal_()
    removed = (inverse * level[:, None, None]).clamp_max_(1)
    # A coefficient raises the power around it, and so loses less. frac() leaves out those that are removed whole.
    feedback = powers.mul_(inverse).mul_(removed.frac()).mean((1, 2))
    slope = 1 - removed.mean((1, 2)) + grid.own_weight * feedback
    return removed, slope.clamp_max(_STEEPEST_SLOPE)


def _denoised_channel(grid: _Grid, belief: _Belief, count: Tensor) -> Tensor:
    """The ideal arrays' channel (B, Nr, Nt), from the denoiser's own output."""
    level = _THRESHOLD * grid.cells / count * belief.misfit
    kept = (1 - level[:, None, None] / grid.blurred(energy(belief.observed))).clamp_min(0)
    return grid.synthesise(scaled(belief.observed, kept))
