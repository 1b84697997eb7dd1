"""All the Triton kernels that a GPU may use."""

from kmtorch.solvers import box, gaussian, sparse, sparse_products, statistics
from kmtorch.solvers.bqp import exhaustive, local_search
from kmtorch.solvers.shared import shared_steps
from kmtorch.solvers.simplex import active_set

CANDIDATES = (
    statistics.DRAWS_KERNEL,
    statistics.STATISTICS_KERNEL,
    gaussian.KERNEL,
    sparse.KERNEL,
    active_set.KERNEL,
    box.KERNEL,
    shared_steps.KERNEL,
    exhaustive.KERNEL,
    local_search.KERNEL,
    sparse_products.KERNEL,
)
