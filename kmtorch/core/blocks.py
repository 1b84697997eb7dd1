"""Going through a long column a block at a time."""

from collections.abc import Iterator

BLOCK = 1 << 20


def blocks(count: int, size: int = BLOCK) -> Iterator[slice]:
    """Runs of ``range(count)``. Work that is done on one at a time needs no copy of a whole column."""
    return (slice(first, min(first + size, count)) for first in range(0, count, size))
