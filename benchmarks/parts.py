"""Parts of the benchmarks' models."""


def bond(a, b, value, *cell):
    return {"a": a, "b": b, "value": value, **({"cell": list(cell)} if cell else {})}


def hypercubic(*grid, more=()):
    cells = [[int(i == j) for j in range(len(grid))] for i in range(len(grid))]
    bonds = [*(bond(0, 0, -1, *cell) for cell in cells), *more]
    return {"grid": list(grid), "orbitals": 1, "spin": 2, "hoppings": bonds}


def honeycomb(side, mass):
    bonds = [bond(0, 1, -1, 0, 0), bond(1, 0, -1, 1, 0), bond(1, 0, -1, 0, 1)]
    positions = [[1 / 3, 1 / 3], [2 / 3, 2 / 3]]
    lattice = {"grid": [side, side], "orbitals": 2, "spin": 2, "positions": positions}
    return lattice | {"onsite": [-mass, mass], "hoppings": bonds}


def two_bands(cells, gap, lower, upper):
    bonds = [bond(0, 0, lower, 1), bond(1, 1, -upper, 1)]
    onsite = [-gap / 2 - 2 * lower, gap / 2 + 2 * upper]
    return {"grid": [cells], "orbitals": 2, "onsite": onsite, "hoppings": bonds}


SITE = {"grid": [], "orbitals": 1, "spin": 2}
DIMERS = {
    "grid": [6],
    "orbitals": 2,
    "spin": 2,
    "positions": [[0], [0.5]],
    "hoppings": [bond(0, 1, -1, 0), bond(1, 0, -1, 1)],
}


def thermal(beta, **rest):
    return {"state": "thermal", "beta": beta, **rest}


def pulse(amplitude, center, width, frequency):
    form = {"amplitude": amplitude, "center": center, "width": width, "frequency": frequency}
    return {"shape": "gaussian", **form}


def peierls(direction, form):
    return {"coupling": "peierls", "direction": direction, **form}


def bethe(coupling):
    return {"kind": "bethe", "coupling": coupling}


def phonon(coupling, frequency):
    return {"kind": "phonon", "coupling": coupling, "frequency": frequency}


def model(t_max, lattice, interaction, start, drives=(), baths=()):
    sections = {"lattice": lattice, "interaction": interaction, "start": start}
    return sections | {"drive": list(drives), "bath": list(baths), "solver.t_max": t_max}


def U(value, self_energy="second-born"):
    return {"U": value, "self_energy": self_energy}
