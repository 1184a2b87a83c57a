"""A field on the Bethe lattice, for which the solver's lattice gets one direction of one cell."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kbesolver import Lattice, ModelError
from kbetui.config.baths import BathSection, BetheBath
from kbetui.config.drives import DriveSection, Laser, Peierls

_PARALLEL = 1e-3  # rad, which leaves room for a table's rounding


def _axis(drive: DriveSection) -> np.ndarray:
    """The direction in which a laser's field is strongest."""
    assert isinstance(drive.coupling, Laser)
    vectors = vars(drive.shape).get("components") or [drive.coupling.polarisation]
    strongest = np.array([*max(vectors, key=np.linalg.norm), 0, 0][:3])
    return np.asarray(strongest / norm if (norm := np.linalg.norm(strongest)) else np.eye(3)[0])


def _common_axis(lasers: Mapping[int, DriveSection]) -> np.ndarray:
    """For lasers by their place among the drives."""
    first = _axis(next(iter(lasers.values())))
    for place, laser in lasers.items():
        if np.linalg.norm(np.cross(first, _axis(laser))) > _PARALLEL:
            text = "differs from the first laser's, and the Bethe lattice has only one direction"
            raise ModelError(f"drives.{place}.polarisation", text, "give all lasers the same")
    return first


def _in_one_cell(bonds: Sequence[Any]) -> list[Any]:
    return [(a, b, (0,), value) for a, b, _, value in bonds]


def with_direction(
    lattice: Lattice, baths: Sequence[BathSection], drives: Sequence[DriveSection], has_units: bool
) -> Lattice:
    """It stays as it is unless a field acts on the bonds of a Bethe lattice.

    Without a spacing, a laser acts only on the dipoles of a site that has some.
    """
    found = [(place, b.kind) for place, b in enumerate(baths) if isinstance(b.kind, BetheBath)]
    spacings = {bath.spacing for _, bath in found if bath.spacing}
    lasers = {place: d for place, d in enumerate(drives) if isinstance(d.coupling, Laser)}
    has_phases = any(isinstance(drive.coupling, Peierls) for drive in drives)
    if not (found and (has_phases or (lasers and (spacings or not lattice.dipoles)))):
        return lattice
    if len(spacings) > 1:
        raise ModelError(f"terms.{found[-1][0]}.spacing", "must be the same for all Bethe lattices")
    if lasers and has_units and not spacings:
        raise ModelError(f"terms.{found[0][0]}.spacing", "is missing, and a laser needs it")
    axis = _common_axis(lasers) if lasers else np.ones(1)
    bonds: dict[str, Any] = {
        name: _in_one_cell(getattr(lattice, name))
        for name in ("hoppings", "dipoles", "spin_terms", "spin_dipoles")
    }
    vectors = [axis * min(spacings, default=1)] if lasers or spacings else None
    positions = np.zeros((lattice.orbitals, 1))
    return replace(lattice, grid=(1,), shift=None, positions=positions, vectors=vectors, **bonds)
