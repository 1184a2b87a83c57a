"""Entries that behave alike are fitted together, and share their exponents along the diagonal."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import Entry

_MOST_ENTRIES = 16  # of one group; more are dealt out to several
_TIER = 30  # an entry this much fainter than another would drown in their joint fit
_SETTLING_SHARE = 0.1  # of the mean square that the mean must hold
_ROUND_OFF = 1e-13  # of the largest entry; all that are fainter share one tier


@dataclass(frozen=True)
class EntryGroup:
    """Entries that share exponents. `settling` ones tend to a constant along the diagonal."""

    momenta: range
    entries: tuple[Entry, ...]
    settling: bool


def measure(rows: np.ndarray) -> np.ndarray:
    """Each entry's squared mean and mean square, from subdiagonals as (entry, lag, t')."""
    late = rows[..., rows.shape[-1] // 3 :]
    return np.stack([np.abs(late.mean(axis=-1)) ** 2, (np.abs(late) ** 2).mean(axis=-1)]).sum(-1)


def group_entries(momenta: range, entries: list[Entry], measures: np.ndarray) -> list[EntryGroup]:
    """Group the entries by size and behaviour. `measures` is `measure`, summed over the momenta."""
    means, squares = measures
    faintness = np.sqrt((squares.max() + 1e-300) / (squares + 1e-300))
    tiers = np.log(np.minimum(faintness, 1 / _ROUND_OFF)) // np.log(_TIER)
    alike: dict[tuple[float, bool, bool], list[Entry]] = defaultdict(list)
    for entry, tier, mean, square in zip(entries, tiers, means, squares, strict=True):
        _, a, b = entry
        settling = a == b or mean > _SETTLING_SHARE * square
        backwards = not settling and a > b  # G_ab and G_ba turn in opposite senses
        alike[tier, not settling, backwards].append(entry)
    groups = []
    for (_, turning, _), members in sorted(alike.items()):
        count = math.ceil(len(members) / _MOST_ENTRIES)
        groups += [EntryGroup(momenta, tuple(members[i::count]), not turning) for i in range(count)]
    return groups
