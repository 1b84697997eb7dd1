"""The whole descent of ``wireless.priors.newton``, one member at a time and on its own number of paths.

A member's samples are a matrix, and a path's are the outer product of a left and a right factor. If the two arrays'
factors are paired, their product is the left one, and the subcarriers' is the right one. The unknowns have a row for
each part of the gain and for each parameter, and a column for each path.
"""

from typing import Any, NamedTuple

from torch import Tensor

from kmtorch.kernels.cpu.elementary import plus_product, times
from kmtorch.kernels.cpu.matrices import (
    Arena,
    Matrix,
    arena_of,
    copy,
    copy_real,
    copy_transposed,
    dot,
    from_column,
    interleaved,
    multiply,
    multiply_conjugate,
    new_matrix,
    read,
    real_rows,
    scratch,
    solve,
    transposed,
    write,
    zeros,
)
from kmtorch.kernels.cpu.path_terms import Front, paired, sampled
from kmtorch.kernels.cpu.simd import WIDE_LANES, at, claim, fma, fnma, inner, store
from kmtorch.kernels.cpu.threads import Kernel


class _Member(NamedTuple):
    """One member's problem.

    Attributes:
        left_size: How many of a path's parameters move the left factor. ``right_size`` move the other.
        samples: (``rows``, ``columns``), which count where the real parts of ``mask`` are 1.
        margins: Pointers to the weights of the rows and of the columns in the curvature.
    """

    rx: Front
    tx: Front
    band: Front
    is_paired: bool
    paths: int
    left_size: int
    right_size: int
    rows: int
    columns: int
    samples: Matrix
    mask: Matrix
    margins: tuple[Any, Any]


class _Work(NamedTuple):
    received: Matrix
    sent: Matrix
    left: Matrix
    right: Matrix
    scratch: Matrix
    flipped: Matrix
    left_gram: Matrix
    right_gram: Matrix
    multipliers: Matrix
    system: Matrix
    line: Matrix


@inner
def _fill_factors(member: _Member, unknowns: Matrix, derivatives: bool, work: _Work) -> None:
    rx, tx, paths = member.rx, member.tx, member.paths
    sampled(rx, unknowns, paths, derivatives, work.scratch, work.received if member.is_paired else work.left)
    sampled(tx, unknowns, paths, derivatives, work.scratch, work.sent if member.is_paired else work.right)
    if member.is_paired:
        paired(work.received, work.sent, member.rows, paths, rx.size * derivatives, tx.size * derivatives, work.left)
        sampled(member.band, unknowns, paths, derivatives, work.scratch, work.right)


@inner
def _gains(unknowns: Matrix, column: int) -> tuple[Any, Any]:
    return read(unknowns, 0, column)[0], read(unknowns, 1, column)[0]


@inner
def _gain_energy(unknowns: Matrix, paths: int) -> float:
    real, imag = unknowns.real, at(unknowns.real, unknowns.down)
    return dot(real, real, paths) + dot(imag, imag, paths)


@inner
def _fill_residual(member: _Member, unknowns: Matrix, work: _Work, residual: Matrix) -> float:
    """From the factors at hand. Returns its energy."""
    for j in range(0, member.paths, WIDE_LANES):
        for i in range(member.rows):
            write(work.scratch, i, j, times(read(work.left, i, j), _gains(unknowns, j)))
    copy_transposed(work.right, work.flipped, member.columns, member.paths)
    multiply(work.scratch, work.flipped, residual, member.rows, member.paths, member.columns)
    for j in range(0, member.columns, WIDE_LANES):
        total = zeros(residual)
        for i in range(member.rows):
            seen, model, mask = read(member.samples, i, j), read(residual, i, j), read(member.mask, i, j)[0]
            real, imag = fnma(mask, model[0], seen[0]), fnma(mask, model[1], seen[1])
            write(residual, i, j, (real, imag))
            total = fma(real, real, fma(imag, imag, total))
        store(at(work.line.real, j), 0, total)
    error = 0.0
    for j in range(member.columns):
        error += work.line.real[j]
    return error


@inner
def _fill_gram(factor: Matrix, weights: Any, rows: int, terms: int, scratch: Matrix, gram: Matrix) -> None:
    for i in range(rows):
        for j in range(0, terms, WIDE_LANES):
            real, imag = read(factor, i, j)
            write(scratch, i, j, (real * weights[i], imag * weights[i]))
    # The matrix is Hermitian, so each strip of columns is multiplied out only down to the diagonal.
    for j in range(0, terms, WIDE_LANES):
        height = min(j + WIDE_LANES, terms)
        multiply_conjugate(transposed(factor), from_column(scratch, j), from_column(gram, j), height, rows, WIDE_LANES)
    for i in range(WIDE_LANES, terms):
        for j in range(i - i % WIDE_LANES):
            gram.real[i * gram.down + j] = gram.real[j * gram.down + i]
            gram.imag[i * gram.down + j] = -gram.imag[j * gram.down + i]


@inner
def _blocks(member: _Member, unknown: int) -> tuple[int, int]:
    """The first columns of that unknown's terms, in the left and in the right factor."""
    parameter = max(unknown - 1, 0)
    if parameter <= member.left_size:
        return parameter * member.paths, 0
    return 0, (parameter - member.left_size) * member.paths


@inner
def _fill_multipliers(member: _Member, unknowns: Matrix, out: Matrix) -> None:
    """What each unknown's term is multiplied by in the Jacobian: 1 and i for the gain, and else i times the gain."""
    zero = zeros(out)
    for j in range(0, member.paths, WIDE_LANES):
        real, imag = _gains(unknowns, j)
        write(out, 0, j, (zero + 1, zero))
        write(out, 1, j, (zero, zero + 1))
        for unknown in range(2, 2 + member.left_size + member.right_size):
            write(out, unknown, j, (zero - imag, real))


@inner
def _fill_curvature(member: _Member, work: _Work) -> None:
    """The blocks of Re(J^H J) on and above the diagonal."""
    paths, kinds = member.paths, 2 + member.left_size + member.right_size
    left_terms, right_terms = (1 + member.left_size) * paths, (1 + member.right_size) * paths
    _fill_gram(work.left, member.margins[0], member.rows, left_terms, work.scratch, work.left_gram)
    _fill_gram(work.right, member.margins[1], member.columns, right_terms, work.scratch, work.right_gram)
    for u in range(kinds):
        left_row, right_row = _blocks(member, u)
        for v in range(u, kinds):
            left_column, right_column = _blocks(member, v)
            for i in range(paths):
                place = u * work.multipliers.down + i
                real, imag = work.multipliers.real[place], work.multipliers.imag[place]
                row = at(work.system.real, (u * paths + i) * work.system.down + v * paths)
                for j in range(0, paths, WIDE_LANES):
                    left = read(work.left_gram, left_row + i, left_column + j)
                    right = read(work.right_gram, right_row + i, right_column + j)
                    product = times(times(left, right), read(work.multipliers, v, j))
                    store(at(row, j), 0, fma(real, product[0], imag * product[1]))


@inner
def _fill_descent(member: _Member, residual: Matrix, work: _Work) -> None:
    """Re(J^H residual), in the real parts of ``work.line``."""
    paths = member.paths
    right_terms = (1 + member.right_size) * paths
    multiply_conjugate(residual, work.right, work.scratch, member.rows, member.columns, right_terms)
    zero = zeros(residual)
    for unknown in range(2 + member.left_size + member.right_size):
        left_column, right_column = _blocks(member, unknown)
        for j in range(0, paths, WIDE_LANES):
            total = (zero, zero)
            for i in range(member.rows):
                real, imag = read(work.left, i, left_column + j)
                total = plus_product(total, real, imag, read(work.scratch, i, right_column + j))
            store(at(work.line.real, unknown * paths + j), 0, times(total, read(work.multipliers, unknown, j))[0])


@inner
def _step(
    member: _Member, unknowns: Matrix, ridge: float, damping: float, longest: float, work: _Work, trial: Matrix
) -> None:
    """Fill ``trial``, from the curvature and the descent at hand."""
    paths, kinds, system = member.paths, 2 + member.left_size + member.right_size, work.system
    size = kinds * paths
    for u in range(kinds):
        for j in range(paths):
            k = u * paths + j
            row = at(system.real, k * system.down)
            row[k] = row[k] * (1 + damping) + ridge + 1e-20
            row[size] = work.line.real[k] - (ridge * unknowns.real[u * unknowns.down + j] if u < 2 else 0)
    step = work.line.imag
    is_solved = solve(system, size, step)
    for u in range(kinds):
        for j in range(paths):
            change = step[u * paths + j] if is_solved else 0
            if u >= 2:
                change = min(max(change, -longest), longest)
            trial.real[u * trial.down + j] = unknowns.real[u * unknowns.down + j] + change


@inner
def _descend(
    member: _Member, count: float, noise_var: float, rule: Any, work: _Work, best: Any, trial: Any
) -> tuple[Any, float]:
    """``best`` and ``trial`` are each the unknowns and their residual. Returns the better, and its error."""
    most_steps, damping, least_damping, most_damping, longest, excess_tolerance, noise_tolerance = rule
    _fill_factors(member, best[0], True, work)
    error = _fill_residual(member, best[0], work, best[1])
    for index in range(int(most_steps)):
        if index > 0:
            _fill_factors(member, best[0], True, work)
        _fill_multipliers(member, best[0], work.multipliers)
        _fill_curvature(member, work)
        _fill_descent(member, best[1], work)
        ridge = error / count
        _step(member, best[0], ridge, damping, longest, work, trial[0])
        _fill_factors(member, trial[0], False, work)
        trial_error = _fill_residual(member, trial[0], work, trial[1])

        shrinkage = _gain_energy(best[0], member.paths) - _gain_energy(trial[0], member.paths)
        fall = error - trial_error + ridge * shrinkage
        excess = max(trial_error - count * noise_var, 0)
        is_settled = abs(fall) <= excess_tolerance * excess * (fall > 0) + noise_tolerance * ridge
        if fall > 0:
            best, trial, error = trial, best, trial_error
        damping = max(damping / 10, least_damping) if fall > 0 else max(damping * 30, 0.01)
        if is_settled or damping > most_damping:
            break
    return best, error


@inner
def _drop_weak(unknowns: Matrix, paths: int, level: float) -> bool:
    """Set the gains to zero whose energy is not above the ``level``. Returns whether there were any."""
    real, imag = unknowns.real, at(unknowns.real, unknowns.down)
    dropped = False
    for j in range(paths):
        if not real[j] ** 2 + imag[j] ** 2 > level:
            real[j] = imag[j] = 0
            dropped = True
    return dropped


@inner
def _front(table: Any, nearness: float, first: int, beams: Any, member: int) -> Front:
    elements, axes = len(table), table.shape[1] - 1
    directly = beams.size == 0
    samples = elements if directly else beams.shape[1]
    size = axes + (nearness != 0)
    return Front(at(table, 0), elements, axes, nearness, first, size, interleaved(beams, member), samples, directly)


def memory_for(samples: Tensor, unknowns: Tensor, elements: int) -> Tensor:
    """The last argument of ``refine``, for arrays of up to so many ``elements``."""
    rows, columns = samples.shape[1:3]
    kinds, slots = unknowns.shape[1:]
    terms, size = (kinds - 1) * slots, kinds * slots
    factors = 5 * [(max(rows, columns, elements), terms)]
    products = [(slots, columns), (terms, terms), (terms, terms), (size, size + 1), (1, max(size + 1, columns))]
    return scratch([*factors, *products, *3 * [(kinds, slots)], *4 * [(rows, columns)]], unknowns, len(samples))


@inner
def _new_work(arena: Arena, longest: int, columns: int, slots: int, kinds: int) -> _Work:
    terms, size = (kinds - 1) * slots, kinds * slots
    return _Work(
        received=new_matrix(arena, longest, terms),
        sent=new_matrix(arena, longest, terms),
        left=new_matrix(arena, longest, terms),
        right=new_matrix(arena, longest, terms),
        scratch=new_matrix(arena, longest, terms),
        flipped=new_matrix(arena, slots, columns),
        left_gram=new_matrix(arena, terms, terms),
        right_gram=new_matrix(arena, terms, terms),
        multipliers=new_matrix(arena, kinds, slots),
        system=new_matrix(arena, size, size + 1),
        line=new_matrix(arena, 1, max(size + 1, columns)),
    )


@Kernel
def refine(
    thread: int,
    threads: int,
    rx_table: Any,
    tx_table: Any,
    band_table: Any,
    nearness: tuple[float, float],
    rx_beams: Any,
    tx_beams: Any,
    is_paired: bool,
    samples: Any,
    masks: Any,
    margins: Any,
    counts: Any,
    noise_var: Any,
    rule: tuple[float, ...],
    faded: float,
    live: Any,
    unknowns: Any,
    residuals: Any,
    errors: Any,
    taken: Any,
    memory: Any,
) -> None:
    """Move the first ``live`` (B,) columns of the ``unknowns`` (B, 2 + A, L), and fill in the rest of the fit.

    The tables and the beams (P, M, N, 2) are those of ``Front``. ``samples`` and ``residuals`` are (B, rows, columns,
    2), ``masks`` (P, rows, columns), and ``margins`` (P, rows + columns). ``_descend`` names the parts of the ``rule``.
    A path loses its gain if its energy is under ``faded`` times one sample's error. The threads take
    members as they come free, and count them in ``taken`` (1,), from 0.
    """
    if thread >= len(memory):
        return
    rows, columns = samples.shape[1:3]
    kinds, slots = unknowns.shape[1:]
    arena = arena_of(memory, thread)
    work = _new_work(arena, max(rows, columns, len(rx_table), len(tx_table)), columns, slots, kinds)
    seen, mask = new_matrix(arena, rows, columns), new_matrix(arena, rows, columns)
    start = new_matrix(arena, kinds, slots), new_matrix(arena, rows, columns)
    spare = new_matrix(arena, kinds, slots), new_matrix(arena, rows, columns)
    while True:
        b = claim(at(taken, 0))
        if b >= len(samples):
            break
        rx = _front(rx_table, nearness[0], 2, rx_beams, b)
        tx = _front(tx_table, nearness[1], 2 + rx.size, tx_beams, b)
        band = _front(band_table, 0.0, 2 + rx.size + tx.size, rx_beams[:0], b)
        sizes = (rx.size + tx.size, band.size) if is_paired else (rx.size, tx.size)
        weights = at(margins, min(b, len(margins) - 1) * (rows + columns))
        member = _Member(
            rx, tx, band, is_paired, live[b], *sizes, rows, columns, seen, mask, (weights, at(weights, rows))
        )

        copy(interleaved(samples, b), seen, rows, columns)
        copy_real(real_rows(masks[min(b, len(masks) - 1)], 0), mask, rows, columns)
        copy_real(real_rows(unknowns[b], 0), start[0], kinds, slots)
        best, errors[b] = _descend(member, counts[b], noise_var[b], rule, work, start, spare)
        if _drop_weak(best[0], live[b], faded * errors[b] / counts[b] ** 2):
            _fill_factors(member, best[0], False, work)
            errors[b] = _fill_residual(member, best[0], work, best[1])
        copy_real(best[0], real_rows(unknowns[b], 0), kinds, live[b])
        copy(best[1], interleaved(residuals, b), rows, columns)
