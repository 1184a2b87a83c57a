"""A Hamiltonian that has both spins among its orbitals, taken apart into sites and spins."""

from dataclasses import replace

import numpy as np

from kbetui.config.wannier import Cell, WannierModel
from kbetui.errors import InputError

_NEAR, _FAR = 0.1, 1.0  # angstrom: as good as one place, and about that of the next atom


def spin_order(count: int, layout: str) -> np.ndarray:
    """The given orbital that each index of G stands for."""
    if count % 2:
        raise InputError(f"needs an even number of orbitals, not {count}", "lattice.spinors")
    return np.arange(count).reshape(2, -1).T.ravel() if layout == "blocks" else np.arange(count)


def _spread(centres: np.ndarray, layout: str) -> float:
    """How far apart the two spins of an orbital lie, at most."""
    up, down = spin_order(len(centres), layout).reshape(-1, 2).T
    return float(np.linalg.norm(centres[up] - centres[down], axis=1).max())


def with_sites(model: WannierModel, layout: str) -> tuple[WannierModel, dict[Cell, np.ndarray]]:
    """A site lies between its two spins. Also the rest of the position operator, in G's indices."""
    order = spin_order(len(next(iter(model.by_cell.values()))), layout)
    if model.centres is None:
        return model, {}
    other = "interleaved" if layout == "blocks" else "blocks"
    if (apart := _spread(model.centres, layout)) > max(_NEAR, 2 * _spread(model.centres, other)):
        text = f"the two spins of an orbital would lie {apart:.2g} angstrom apart"
        raise InputError(text, "lattice.spinors", hint=f'the centres suit the order "{other}"')
    centres, places = model.centres[order], np.arange(len(order))
    sites = (centres[::2] + centres[1::2]) / 2
    rest = {cell: block[np.ix_(order, order)] for cell, block in (model.moments or {}).items()}
    own = rest.setdefault((0, 0, 0), np.zeros((len(order), *centres.shape), complex))
    own[places, places] = centres - np.repeat(sites, 2, axis=0)
    doubt = f"the two spins of an orbital lie up to {apart:.2g} angstrom apart, yet U joins them"
    warnings = [*model.warnings, *[doubt] * (apart > _FAR)]
    return replace(model, centres=sites, moments=None, warnings=warnings), rest
