"""Which k-points are fitted together."""

import math
from itertools import pairwise

_MOST_MOMENTA = 32  # more k are cut into ranges, which ranks can fit side by side
ENTRIES_PER_CHUNK = 30_000_000  # of the lines that a rank holds: 480 MB


def momentum_ranges(count: int, entries_per_k: int) -> list[tuple[int, int]]:
    """Ranges of k that are fitted together. They do not depend on the number of ranks."""
    size = min(max(ENTRIES_PER_CHUNK // entries_per_k, 1), _MOST_MOMENTA)
    ranges = math.ceil(count / size)
    return list(pairwise(index * count // ranges for index in range(ranges + 1)))
