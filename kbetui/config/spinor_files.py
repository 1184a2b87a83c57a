"""A Hamiltonian that has both spins among its orbitals, taken apart into sites and spins."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kbetui.config.wannier import WannierModel
from kbetui.errors import InputError

_SAME_PLACE = 0.1  # angstrom
_NEGLIGIBLE = 1e-3  # angstrom, of the position operator


def spin_order(count: int, layout: str) -> np.ndarray:
    """The given orbital that each index of G stands for."""
    if count % 2:
        raise InputError(f"needs an even number of orbitals, not {count}", "lattice.spinors")
    return np.arange(count).reshape(2, -1).T.ravel() if layout == "blocks" else np.arange(count)


def with_sites(model: WannierModel, layout: str) -> WannierModel:
    """Its position operator becomes that of the sites, as the mean over the two spins."""
    order = spin_order(len(next(iter(model.by_cell.values()))), layout)
    up, down, lost = order[::2], order[1::2], 0.0
    centres = moments = None
    if model.centres is not None:
        lost = float(np.abs(model.centres[up] - model.centres[down]).max())
        if lost > _SAME_PLACE:
            text = f"the two spins of an orbital would lie {lost:.2g} angstrom apart"
            raise InputError(text, "lattice.spinors", hint="is the order the other one?")
        centres = (model.centres[up] + model.centres[down]) / 2
    if model.moments:
        blocks = np.array(list(model.moments.values()))
        ups, downs = blocks[:, up[:, None], up], blocks[:, down[:, None], down]
        lost = max(lost, np.abs(ups - downs).max() / 2, np.abs(blocks[:, up[:, None], down]).max())
        moments = dict(zip(model.moments, (ups + downs) / 2, strict=True))
    doubt = (
        f"the position operator's dependence on the spin, up to {lost:.2g} angstrom, is left out"
    )
    warnings = [*model.warnings, *[doubt] * bool(lost > _NEGLIGIBLE)]
    return replace(model, centres=centres, moments=moments, warnings=warnings)
