"""Choosing a few indices that stand for many."""

import numpy as np

GOLDEN = 0.618  # its multiples fill the unit interval evenly, and with no short period


def spread(count: int, begin: int, end: int) -> np.ndarray:
    """One index from each of `count` equal stretches, at offsets that no oscillation matches."""
    if count >= end - begin:
        return np.arange(begin, end)
    stretches = np.arange(count)
    places = stretches + (0.5 + GOLDEN * stretches) % 1
    return np.unique(begin + (places * (end - begin) / count).astype(int))
