"""The flop counts of the matrix-completion paper's Table 1, and the rank that a channel needs."""

from torch import Tensor

from kmtorch.solvers.dense import eigh


def gcg_alt_flops(rank: Tensor, sweeps: Tensor | float, density: Tensor | float, n_rx: int, n_tx: int) -> Tensor:
    """With ``sweeps`` per rank, and the paper's randomised SVD with q = 2 and g = 3."""
    growing = 8 * rank * (7 * 4 + 4 * density + 16) * n_rx * n_tx
    refining = density * n_rx * n_tx * (16 * rank + 32) + (n_rx + n_tx) * (3 * rank**2 + 19 * rank + 8)
    return growing + sweeps * rank * (rank + 1) / 3 * refining


def omp_flops(paths: Tensor, density: Tensor | float, n_rx: int, n_tx: int, atoms: int) -> Tensor:
    """With the dictionary as a matrix, which is how the paper counts."""
    return 8 * density * paths * n_rx * n_tx * atoms


def energy_rank(channel: Tensor, share: float = 0.95) -> Tensor:
    """How many singular values (B,) hold that ``share`` of the energy."""
    running = eigh(channel @ channel.mH)[0].flip(1).cumsum(1)
    return (running < share * running[:, -1:]).sum(1) + 1
