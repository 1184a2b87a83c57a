"""Warnings about drives that hardly do what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbesolver import Drive, Lattice, Waveform

_SMALL = 0.02  # of a table's peak


def _of_table(form: Waveform, t_max: float) -> Iterator[str]:
    last, end = form.amplitude * form.values[-1], form.times[-1]
    if end < t_max and abs(last) > _SMALL * form.peak and form.values[-1] != form.values[-2]:
        yield (
            f"'s table ends at t = {end:g}, and f stays at {last:.3g} from there; "
            "if that is meant, repeat the last value"
        )
    if len(form.rough_times):
        yield (
            f"'s table is too coarse for a smooth curve from t = {form.rough_times[0]:g} on, "
            "so it is joined there without overshoot; give more points"
        )


def doubts_about(drive: Drive, lattice: Lattice, t_max: float) -> Iterator[str]:
    """Each follows the drive's name."""
    form = drive.waveform
    if form.shape == "gaussian" and form.center < 3 * form.width:
        yield ".center is less than 3 widths, so t = 0 cuts the pulse off"
    if form.shape == "table":
        yield from _of_table(form, t_max)
    is_late = form.peak and form.shape not in ("step", "delta") and not form.acts_until(t_max)
    if is_late and form.acts_until(np.finfo(float).max) > t_max:
        yield f" acts only after the last time, t = {t_max:g}"
    elif form.shape == "gaussian" and form.peak and form.center > t_max + form.width:
        yield f" peaks at t = {form.center:g}, well after the last time, t = {t_max:g}"
    mixed = (lattice.bonds.a != lattice.bonds.b).any()
    if drive.polarisation is not None and not lattice.dipoles:
        inside = np.linalg.pinv(lattice.cartesian) @ np.asarray(drive.direction)
        if np.linalg.norm(inside) < 0.999:
            yield " has a part across the lattice, which does nothing without lattice.dipoles"
    placed = lattice.positions is not None or (lattice.dipoles and drive.polarisation is not None)
    if drive.coupling == "peierls" and form.peak and mixed and not placed:
        yield (
            " takes all orbitals to lie at the cell's origin; "
            "set lattice.positions, also if they are 0"
        )
