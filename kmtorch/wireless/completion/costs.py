"""The flop counts of the matrix-completion paper's Table 1, and the rank that a channel needs."""

from torch import Tensor

from kmtorch.solvers.decompositions import eigvalsh

# The randomised SVD that Table 1 counts.
_SVD_EXPONENT = 2  # The paper's q.
_SVD_OVERSAMPLING = 3  # The g of Figures 8 and 12, which plot these counts. Section III-C4 has 10.


def gcg_alt_flops(rank: Tensor, sweeps: Tensor | float, density: Tensor | float, n_rx: int, n_tx: int) -> Tensor:
    """With ``sweeps`` per rank, and a randomised SVD with q = 2 and g = 3."""
    svd = (2 * _SVD_EXPONENT + 3) * (_SVD_OVERSAMPLING + 1)
    growing = 8 * rank * (svd + 4 * density + 16) * n_rx * n_tx
    forming = density * n_rx * n_tx * (16 * rank + 32)
    solving = (n_rx + n_tx) * (3 * rank**2 + 19 * rank + 8)
    refining = sweeps * rank * (rank + 1) / 3 * (forming + solving)
    return growing + refining


def omp_flops(paths: Tensor, density: Tensor | float, n_rx: int, n_tx: int, atoms: int) -> Tensor:
    """With the dictionary as a matrix, which is how the paper counts."""
    return 8 * density * paths * n_rx * n_tx * atoms


def energy_rank(channel: Tensor, share: float = 0.95) -> Tensor:
    """How many singular values (B,) hold that ``share`` of the energy."""
    energies = eigvalsh(channel @ channel.mH)
    running = energies.flip(1).cumsum(1)
    return (running < share * running[:, -1:]).sum(1) + 1
