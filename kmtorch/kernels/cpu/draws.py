"""Each row's statistics, and at once the draw from them, so that no Gram matrix leaves the cache."""

from typing import Any

from kmtorch.kernels.cpu.lanes import SPARE_ROWS, back_substitute, cholesky, gather, scatter, workspace
from kmtorch.kernels.cpu.row_sums import Source, fill_row, scratch_size
from kmtorch.kernels.cpu.simd import LANES, at, claim, load, splat, store, transpose
from kmtorch.kernels.cpu.threads import Kernel


@Kernel
def row_draws(
    thread: int,
    threads: int,
    pointers: Any,
    columns: Any,
    values: Any,
    table: Any,
    affine: Any,
    prior: Any,
    strength: Any,
    pulls: Any,
    noise: Any,
    out: Any,
    taken: Any,
) -> None:
    """Fill ``out`` (2, B, W) with the rows' means and draws.

    The terms are those of ``gram.row_statistics``. ``pulls`` and ``noise`` (B, W) are padded with zeros like them.
    The threads take eight rows at a time as they come free, and count the turns in ``taken`` (1,), from 0.
    """
    batch, width = out.shape[1:]
    line = width * LANES
    square = (width + 1 + SPARE_ROWS) * line
    memory = workspace(scratch_size(width) + 2 * square + 3 * line, table)
    scratch, grams = at(memory, 0), at(memory, scratch_size(width))
    matrix, free = at(grams, square), at(grams, 2 * square)
    inverse, draw, mean = at(free, line), at(free, 2 * line), at(matrix, width * line)
    for j in range(width):
        store(free, j, 1)

    source = Source(at(columns, 0), at(values, 0), len(columns), at(table, 0), width, at(affine, 0), len(affine) > 0)
    while True:
        start = LANES * claim(at(taken, 0))
        if start >= batch:
            break
        members = min(LANES, batch - start)
        for row in range(start, start + members):
            gram = at(grams, (row - start) * prior.size)
            fill_row(source, pointers[row], pointers[row + 1], at(prior, 0), strength[row], gram, scratch)
            moments = at(gram, width * width)
            for k in range(width // LANES):
                store(moments, k, load(moments, k) + load(at(pulls, row * width), k))

        # From here on, each lane has one row. Only the blocks on and below the diagonal are read.
        for i in range(width + 1):
            for k in range(i * width, i * width + min(i + 1, width), LANES):
                transpose(at(grams, k), prior.size, at(matrix, k * LANES), LANES)
        gather(at(noise, start * width), width, members, draw)
        cholesky(matrix, splat(matrix, 1e-12), free, width, width + 1, matrix, inverse)
        for j in range(width):
            store(draw, j, load(draw, j) + load(mean, j))
        back_substitute(matrix, inverse, width, mean)
        back_substitute(matrix, inverse, width, draw)
        scatter(mean, width, members, at(out, start * width))
        scatter(draw, width, members, at(out, (batch + start) * width))
    memory[0] = 0  # Numba frees an array after its last use by name, whatever pointers remain.
