"""The dual of the regularised relaxation, and descent on it. Duan, Ghauch and Kim derive it.

    h(u) = 1'u + gamma / 2 |P(C)|^2,  grad h = 1 - gamma diag P(C),  C = -A - diag(u),

where P keeps the positive part of the spectrum. The methods differ in how they find that spectrum, and in their
direction. Below, n is D + 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.core import records
from kmtorch.core.batching import State, converge
from kmtorch.core.checks import check_integer, check_number
from kmtorch.solvers.bqp.lifting import lifted, norms, randomise
from kmtorch.solvers.bqp.problem import Problem
from kmtorch.solvers.decompositions import eigh

GAMMA = 300.0
TOLERANCE = 0.15
MAX_EVALUATIONS = 400

_ARMIJO = 0.1


class Eigenpairs(NamedTuple):
    """Ascending ``values`` (B, m), and their ``vectors`` (B, n, m)."""

    values: Tensor
    vectors: Tensor


@dataclass(frozen=True)
class Landscape:
    """``A`` (B, n, n), the members that are ``done`` with it, and the eigenpairs of -A if the method keeps them."""

    A: Tensor
    done: Tensor
    known: Eigenpairs | None = None


@dataclass(frozen=True)
class Point:
    """``u`` (B, n), ``h`` (B,) and its ``gradient`` there, and a ``factor`` (B, n, m) of the primal solution."""

    u: Tensor
    h: Tensor
    gradient: Tensor
    factor: Tensor


@dataclass(frozen=True)
class Heading:
    """The next trial point is ``length`` (B,) times ``direction`` (B, n) away. BFGS adds its ``inverse`` Hessian."""

    direction: Tensor
    length: Tensor
    inverse: Tensor | None = None


@dataclass(frozen=True)
class Start:
    """The first point ``u`` (B, n), the first step's ``length`` (B,), and BFGS's first ``inverse`` Hessian."""

    landscape: Landscape
    u: Tensor
    length: Tensor
    inverse: Tensor | None = None


@dataclass(frozen=True)
class _Walk:
    landscape: Landscape
    point: Point
    heading: Heading
    counts: State


# From the landscape and a point u: the eigenpairs of C(u), and counts to add.
Spectrum = Callable[[Landscape, Tensor], tuple[Eigenpairs, State]]
# From the last point, the one just accepted and the heading that led there: the next heading.
Turn = Callable[[Point, Point, Heading], Heading]


def shifted(A: Tensor, u: Tensor) -> Tensor:
    """C(u)."""
    return -A - torch.diag_embed(u)


def full_spectrum(state: Landscape, u: Tensor) -> tuple[Eigenpairs, State]:
    pairs = Eigenpairs(*eigh(shifted(state.A, u)))
    return pairs, {"decompositions": torch.ones_like(state.done, dtype=torch.long)}


def value_and_gradient(u: Tensor, values: Tensor, vectors: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """h (B,) and its gradient (B, n), from the spectrum of C(u)."""
    positive = values.clamp_min(0)
    h = u.sum(1) + gamma / 2 * positive.square().sum(1)
    diagonal = (vectors.square() * positive[:, None]).sum(2)
    return h, 1 - gamma * diagonal


def _downhill(last: Point, new: Point, heading: Heading) -> Heading:
    """Against the gradient, with a longer step. Where C has no positive part h is linear, so the step doubles."""
    linear = (last.gradient == 1).all(1)
    return Heading(-new.gradient, torch.where(linear, 2, 1.25) * heading.length)


@dataclass(frozen=True)
class Descent:
    """Backtracking descent on h, then Gaussian rounding. The fields with defaults are the options of every dual method.

    Attributes:
        gamma: Applies to A scaled to unit norm, or without ``normalise`` to A as it is.
        tolerance: A member stops at a step shorter than this over ``gamma``.
        max_evaluations: Or after this many trial points.
        draws: The number of roundings, of which the best is kept.
        polish: Follow the rounding with a short local search.
        first_step: Begin every line search at this length, which is plain backtracking. By default a line search
            begins a little above the last accepted length.
        warm_start: Begin at the problem's ``dual``, if it has one.
    """

    problem: Problem
    gamma: float = GAMMA
    normalise: bool = True
    tolerance: float = TOLERANCE
    max_evaluations: int = MAX_EVALUATIONS
    draws: int = 100
    polish: bool = False
    first_step: float | None = None
    warm_start: bool = True

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, 1e-9, 1e12)
        check_number("tolerance", self.tolerance)
        check_integer("max_evaluations", self.max_evaluations)
        if self.first_step is not None:
            check_number("first_step", self.first_step, positive=True)

    @property
    def warm_dual(self) -> Tensor | None:
        """The point (B, n) of a warm start, if there is to be one."""
        return self.problem.dual if self.warm_start else None

    def _restarted(self, heading: Heading) -> Heading:
        if self.first_step is None:
            return heading
        return replace(heading, length=torch.full_like(heading.length, self.first_step))

    def start(self) -> Start:
        """From the problem's warm ``dual``, or else from all ones."""
        A = lifted(self.problem)[0]
        if self.normalise or self.problem.scale is None:
            A = A / norms(A)[:, None, None]
        else:
            A = A * self.problem.scale[:, None, None]
        landscape = Landscape(A, done=torch.zeros_like(A[:, 0, 0], dtype=torch.bool))
        if self.warm_dual is None:
            return Start(landscape, torch.ones_like(A[:, 0]), torch.ones_like(A[:, 0, 0]))
        return Start(landscape, self.warm_dual.double(), torch.full_like(A[:, 0, 0], 1 / self.gamma))

    def run(self, start: Start, spectrum: Spectrum, turn: Turn = _downhill) -> State:
        """The binary ``"x"``, the last point as ``"dual"``, and the counts.

        Each pass tries one point for every member, so that no member waits for another's line search. A success
        lets ``turn`` choose the next heading, and a failure halves the step.
        """

        def visit(landscape: Landscape, u: Tensor) -> tuple[Point, State]:
            (values, vectors), counts = spectrum(landscape, u)
            h, gradient = value_and_gradient(u, values, vectors, self.gamma)
            factor = vectors * (self.gamma * values.clamp_min(0)).sqrt()[:, None]
            return Point(u, h, gradient, factor), counts

        def step(walk: _Walk, _: int) -> tuple[_Walk, Tensor]:
            last, heading = walk.point, walk.heading
            move = heading.length[:, None] * heading.direction
            trial, added = visit(walk.landscape, last.u + move)
            accepted = trial.h <= last.h + _ARMIJO * (move * last.gradient).sum(1)
            point = records.where(accepted, trial, last)
            turned = self._restarted(turn(last, trial, heading))
            heading = records.where(accepted, turned, replace(heading, length=heading.length / 2))
            counts = {name: walk.counts[name] + count for name, count in (added | {"steps": accepted}).items()}
            done = move.norm(dim=1) <= self.tolerance / self.gamma
            return _Walk(replace(walk.landscape, done=done), point, heading, counts), done

        first, counts = visit(start.landscape, start.u)
        counts["steps"] = torch.zeros_like(first.h, dtype=torch.long)
        downhill = self._restarted(Heading(-first.gradient, start.length, start.inverse))
        walk = _Walk(start.landscape, first, downhill, counts)
        last, _ = converge(step, walk, self.max_evaluations, outcome=lambda end: _Reached(end.point, end.counts))
        x = randomise(self.problem, start.landscape.A, last.point.factor, self.draws, self.polish)
        return {"x": x, "dual": last.point.u.to(x.dtype), **last.counts}


class _Reached(NamedTuple):
    point: Point
    counts: State
