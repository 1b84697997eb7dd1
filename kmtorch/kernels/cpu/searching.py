"""One slot of ``wireless.alignment.adaptive.inference``, fused. The module ``misfit`` beside it explains the signs."""

from typing import Any

from kmtorch.kernels.cpu import planning, rician
from kmtorch.kernels.cpu.simd import inner
from kmtorch.kernels.cpu.threads import Kernel

_plan = planning.plan.compiled


@inner
def _record(tallies: Any, row: int, sectors: int, reading: float, recording: Any) -> None:
    unsounded, fresh_count, fresh_total, evidence = tallies
    spread_cap, lowest, highest = recording
    fresh_count[row] += unsounded[row, sectors]
    fresh_total[row] += unsounded[row, sectors] * min(reading, spread_cap)
    unsounded[row, sectors] = 0
    evidence[row] += min(max(reading, lowest), highest) - lowest


@inner
def _is_shown(tallies: Any, row: int, cells: Any, used: int, showing: Any) -> bool:
    _, fresh_count, fresh_total, evidence = tallies
    least_slots, enough_evidence, odds_per_power, odds_per_reading, enough_odds, vague = showing
    if used < least_slots:
        return False
    if evidence[row] > enough_evidence:
        return True
    log_odds = fresh_total[row] * odds_per_power - fresh_count[row] * odds_per_reading
    return log_odds > enough_odds and cells.max() < vague


@Kernel
def step(
    thread: int,
    threads: int,
    rows: Any,
    sectors: Any,
    reading: Any,
    used: int,
    numbers: Any,
    choices: Any,
    flags: Any,
    belief: Any,
    marginals: Any,
    model: Any,
    tallies: Any,
    likelihood: Any,
    recording: Any,
    showing: Any,
    planner: Any,
) -> None:
    """Fill ``choices`` (2, R) with the best pairs and next sectors, and ``flags`` (2, R) with the stops and misfits.

    ``marginals`` is room for the cells and the levels. A thread has the same members in all three parts, so it never
    waits for another.
    """
    cells, levels = marginals
    snr, tx, rx = model
    rician.update(thread, threads, belief, rows, sectors, reading, snr, tx, rx, likelihood, cells, levels)
    _plan(thread, threads, cells, levels, rows, numbers, choices, flags, planner)
    for k in range(thread, len(rows), threads):
        _record(tallies, rows[k], sectors[k], reading[k], recording)
        flags[1, k] = _is_shown(tallies, rows[k], cells[k], used, showing)
