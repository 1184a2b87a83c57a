"""One model in the config's other notations. Some write files into the working folder."""

import math
from collections import defaultdict
from copy import deepcopy
from pathlib import Path

import numpy as np
from scipy import constants

from laws import traits
from laws.rewriting import changed
from laws.traits import cell_of, dimensions, has_spinors, indices, operators, sites

_FEMTOSECONDS = 1e15 * constants.hbar / constants.e
_BOHR = 1e10 * constants.value("Bohr radius")
_MEV, _FS = (lambda x: f"{1e3 * x!r} meV"), (lambda x: f"{_FEMTOSECONDS * x!r} fs")
_UNITS = {
    **dict.fromkeys(("onsite", "U", "mu", "coupling", "bandwidth"), _MEV),
    **dict.fromkeys(("dt", "t_max", "width", "duration", "delay", "times"), _FS),
    "frequency": lambda x: f"{1e9 * constants.h * constants.c / constants.e / x!r} nm",
    "beta": lambda x: f"{constants.e / constants.k / x!r} K",
    "field": lambda x: f"{100 * x!r} MV/cm",
    "intensity": lambda x: f"{1e-9 * x!r} GW/cm2",
    "fluence": lambda x: f"{10 * x!r} J/m^2",
    "phase": lambda x: f"{math.degrees(x)!r} deg",
    "vectors": lambda x: f"{x / _BOHR!r} bohr",
}


def _written(value, unit):
    if isinstance(value, list):
        return [_written(entry, unit) for entry in value]
    if isinstance(value, complex):
        return _written([value.real, value.imag], unit)
    return value if isinstance(value, str) else unit(float(value))


def with_units(config):
    config = changed(config, lattice={"units": "ev-angstrom"})
    couplings = {drive["coupling"] for drive in config["drive"]}
    if "laser" in couplings and ("peierls" in couplings or "dipoles" not in config["lattice"]):
        for bath in traits.baths(config, "bethe"):
            bath.setdefault("spacing", 1)  # which units do not imply
    single = [config[name] for name in ("lattice", "interaction", "start", "solver")]
    for table in single + config["bath"] + config["drive"]:
        own = _UNITS | {"center": _MEV if "kind" in table else _FS}
        table |= {key: _written(table[key], own[key]) for key in table.keys() & own.keys()}
    for entry in config["lattice"]["hoppings"] + config["interaction"]["V"]:
        entry["value"] = _written(entry["value"], _MEV)
    return config


def with_names(config):
    config, names = deepcopy(config), "sdp"[: sites(config)]
    spins = [f"{name}:{spin}" for name in names for spin in ("up", "down")]
    for table, key, of_green in [*operators(config), (config["interaction"], "V", False)]:
        own = spins if of_green and has_spinors(config) else names
        for entry in table[key]:
            entry |= {"a": own[entry["a"]], "b": own[entry["b"]]}
    for bath in config["bath"]:
        if "orbitals" in bath:
            bath["orbitals"] = [names[a] for a in bath["orbitals"]]
    return changed(config, lattice={"orbitals": list(names)})


def _blocks(config, elements, size, shape=()):
    """The matrix at each cell, with the partners."""
    blocks = defaultdict(lambda: np.zeros((size, size, *shape), complex))
    blocks[(0,) * dimensions(config)] += 0
    for entry in elements:
        a, b, cell = entry["a"], entry["b"], cell_of(config, entry)
        blocks[tuple(cell.tolist())][a, b] += entry["value"]
        if a != b or cell.any():
            blocks[tuple((-cell).tolist())][b, a] += np.conj(entry["value"])
    return blocks


def with_whole_matrices(config):
    config = deepcopy(config)
    for table, key, of_green in [*operators(config), (config["interaction"], "V", False)]:
        blocks = _blocks(
            config, table[key], len(indices(config, of_green)[0]), (3,) * key.endswith("dipoles")
        )
        if table is not config["lattice"] and len(blocks) == 1:
            table[key] = blocks.popitem()[1].tolist()
    return config


def _hamiltonian(config, spinors):
    """h(R), and the keys that change with it. Resolved spins are in the order `spinors`."""
    lattice, count = config["lattice"], sites(config)
    blocks = _blocks(config, lattice["hoppings"], count)
    blocks[(0,) * dimensions(config)] += np.diag(lattice["onsite"])
    keys = dict.fromkeys(("orbitals", "onsite", "hoppings"))
    if lattice["spin"] != "resolved":
        return dict(blocks), keys, np.arange(count)
    both = _blocks(config, lattice.get("spin_terms", ()), 2 * count)
    for cell, block in blocks.items():
        both[cell] += np.kron(block, np.eye(2))
    order = np.arange(2 * count)
    order = order if spinors == "interleaved" else order.reshape(-1, 2).T.ravel()
    both = {cell: block[np.ix_(order, order)] for cell, block in both.items()}
    return both, keys | {"spin_terms": None, "spinors": spinors}, order


def with_hamiltonian(config):
    blocks, keys, _ = _hamiltonian(config, "blocks")
    return changed(config, lattice=keys | {"hamiltonian": blocks, "source": "a script"})


def _line(*numbers):
    return " ".join(f"{number:.15g}" for number in numbers)


def _rows(block):
    for b, a in np.ndindex(block.shape[:2]):
        yield _line(a + 1, b + 1, *np.atleast_1d(block[a, b]).copy().view(float))


def _in_space(cell):
    return _line(*[*cell, 0, 0, 0][:3])


def with_hr_file(config):
    blocks, keys, order = _hamiltonian(config, "blocks")
    lines = ["a model", _line(len(order)), _line(len(blocks)), _line(*[2] * len(blocks))]
    lines += [f"{_in_space(cell)} {row}" for cell in blocks for row in _rows(2 * blocks[cell])]
    Path("model_hr.dat").write_text("\n".join(lines) + "\n")
    return changed(config, lattice=keys | {"wannier90": "model_hr.dat"})


def with_tb_file(config):
    """It holds the vectors, the positions and the dipoles too."""
    lattice, count, rank = config["lattice"], sites(config), dimensions(config)
    blocks, keys, order = _hamiltonian(config, "interleaved")
    vectors, given = np.eye(3), np.array(lattice.get("vectors", np.eye(rank)))
    vectors[:rank, : given.shape[1]] = given
    dipoles = _blocks(config, lattice.get("dipoles", ()), count, (3,))
    dipoles[(0,) * rank][range(count), range(count)] += traits.positions(config) @ vectors[:rank]
    of_spins = _blocks(config, lattice.get("spin_dipoles", ()), len(order), (3,))
    cells, spins = sorted({*blocks, *dipoles, *of_spins}), np.eye(len(order) // count)[..., None]
    lines = ["a model", *(_line(*vector) for vector in vectors), _line(len(order))]
    lines += [_line(len(cells)), _line(*[1] * len(cells))]
    nothing = np.zeros((len(order),) * 2, complex)
    for cell in cells:
        lines += ["", _in_space(cell), *_rows(blocks.get(cell, nothing))]
    for cell in cells:
        lines += ["", _in_space(cell), *_rows(np.kron(dipoles[cell], spins) + of_spins[cell])]
    Path("model_tb.dat").write_text("\n".join(lines) + "\n")
    geometry = dict.fromkeys(("vectors", "positions", "dipoles", "spin_dipoles"))
    return changed(config, lattice=keys | geometry | {"wannier90": "model_tb.dat"})


def with_table_files(config):
    config = deepcopy(config)
    for place, drive in enumerate(config["drive"]):
        if "times" in drive:
            drive["file"] = f"drive-{place}.txt"
            values = drive.pop("values" if "values" in drive else "components")
            np.savetxt(drive["file"], np.column_stack([drive.pop("times"), values]))
    return config


def in_words(config):
    return with_units(with_names(config))


def in_matrices(config):
    return with_hamiltonian(with_whole_matrices(config))


def in_files(config):
    return with_hr_file(with_table_files(config))


NOTATIONS = in_words, in_matrices, in_files, with_tb_file
