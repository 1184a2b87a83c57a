"""Plain models to build another from."""

import math
from pathlib import Path
from typing import Any

from kbetui.config.schema import Config
from kbetui.config.wannier import read_wannier90

_HEIGHT = math.sqrt(3) / 2
_SIDES = {1: 16, 2: 6, 3: 4}  # by the number of directions
_REST: dict[str, Any] = {
    "interaction": {"U": 1},
    "start": {"state": "thermal", "beta": 5, "filling": 0.5},
    "solver": {"dt": "auto", "t_max": 20},
    "extrapolation.method": "none",
}


def _bonds(*bonds: tuple[Any, Any, list[int]]) -> list[dict[str, Any]]:
    return [{"a": a, "b": b, "cell": cell, "value": -1} for a, b, cell in bonds]


def _bravais(vectors: list[list[float]], *more: list[int]) -> dict[str, Any]:
    count = len(vectors)
    cells = [[int(i == j) for j in range(count)] for i in range(count)]
    hoppings = _bonds(*(("A", "A", cell) for cell in [*cells, *more]))
    lattice = {"grid": [_SIDES[count]] * count, "vectors": vectors, "hoppings": hoppings}
    return {"lattice": lattice | {"orbitals": ["A"], "positions": [[0] * count]}}


_TEMPLATES: dict[str, dict[str, Any]] = {
    "chain": _bravais([[1]]),
    "square": _bravais([[1, 0], [0, 1]]),
    "triangular": _bravais([[1, 0], [0.5, _HEIGHT]], [-1, 1]),
    "honeycomb": {
        "lattice": {
            "grid": [_SIDES[2]] * 2,
            "vectors": [[1, 0], [0.5, _HEIGHT]],
            "orbitals": ["A", "B"],
            "positions": [[1 / 3, 1 / 3], [2 / 3, 2 / 3]],
            "hoppings": _bonds(("A", "B", [0, 0]), ("B", "A", [1, 0]), ("B", "A", [0, 1])),
        }
    },
    "cubic": _bravais([[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
    "cluster": {
        "lattice": {"grid": [], "orbitals": ["A", "B"], "hoppings": _bonds(("A", "B", []))}
    },
    "Bethe": {"lattice": {"grid": [], "orbitals": ["A"]}, "bath": [{"kind": "bethe", "v": 1}]},
}
_SITE = {"grid": [], "orbitals": ["A"], "onsite": [-3]}
_STRONG: dict[str, Any] = {
    "interaction": {"U": 6, "self_energy": "nca"},
    "solver": {"dt": 0.04, "t_max": 20},
}
_STRONG["start"] = {"state": "thermal", "beta": 5, "mu": 0}
_TEMPLATES |= {
    "superconductor": {
        "lattice": _bravais([[1]])["lattice"] | {"grid": [128], "spin": "nambu"},
        "interaction": {"U": -2, "self_energy": "hartree-fock"},
        "start": {"state": "thermal", "beta": 50, "filling": 0.4, "seed": "superconductor"},
    },
    "quantum dot": {
        "lattice": _SITE,
        "bath": 2 * [{"kind": "lead", "coupling": 0.5, "bandwidth": 12}],
        **_STRONG,
    },
    "Mott insulator": {"lattice": _SITE, "bath": [{"kind": "bethe", "v": 1}], **_STRONG},
}
TEMPLATES = tuple(_TEMPLATES)


def template(name: str) -> Config:
    """A Hubbard model in equilibrium, on that lattice or in that state."""
    tables = _REST | _TEMPLATES[name]
    return Config().updated(tables | {"lattice": {"spin": 2} | tables["lattice"]})


def from_wannier90(path: Path) -> Config:
    """Its free bands in eV, half filled, on a grid that has the directions in which it hops."""
    by_cell = (model := read_wannier90(path, 3)).by_cell
    axes = [axis for cell, h in by_cell.items() for axis in range(3) if cell[axis] and h.any()]
    count = max(axes, default=-1) + 1
    grid, spin = [_SIDES.get(count, 1)] * count, 1 if model.has_spinors else 2
    lattice = {"grid": grid, "wannier90": str(path), "spin": spin, "units": "ev-angstrom"}
    return Config().updated(
        {"lattice": lattice, **_REST, "interaction": {"U": 0}, "start.beta": "300 K"}
    )
