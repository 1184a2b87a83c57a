"""One model as another: in a different gauge, cell or spin form. No argument is changed."""

from collections import defaultdict
from copy import deepcopy

import numpy as np

from kbetui.config.problem import system_of
from kbetui.config.schema import Config
from laws import traits
from laws.models import element
from laws.traits import cell_of, dimensions, indices, operators, sites

_TOO_WARM_TO_ORDER = 1.5


def changed(config, **sections):
    """A copy with some keys of its tables set, or removed by None. A list takes a list's place."""
    config = deepcopy(config)
    for name, keys in sections.items():
        if isinstance(keys, dict):
            keys = {key: value for key, value in (config[name] | keys).items() if value is not None}
        config[name] = deepcopy(keys)
    return config


def without_drives(config, unwanted):
    return changed(config, drive=[drive for drive in config["drive"] if not unwanted(drive)])


def without_pair_fields(config):
    """They fix the phase of the pairs, and with it the gauge."""
    return without_drives(config, lambda drive: traits.is_pair_field(config, drive))


def without_baths(config, unwanted):
    """The leads must go all or none. Their biases go with them."""
    config = changed(config, bath=[bath for bath in config["bath"] if not unwanted(bath)])
    return without_drives(config, lambda drive: "bath" in drive and not traits.leads(config))


def with_complex_values(config):
    """In the place of each [re, im]. The other rewritings take this form."""

    def number(value):
        return complex(*value) if isinstance(value, list) else value

    config = deepcopy(config)
    for table, key, _ in operators(config):
        for entry in table[key]:
            given = entry["value"]
            entry["value"] = (
                np.array([*map(number, given)]) if key.endswith("dipoles") else number(given)
            )
    return config


def with_v_as_pairs(config):
    """The V of `interaction.coulomb`, whose Hartree term is then the screened one."""
    if "coulomb" not in config["interaction"]:
        return config
    config = deepcopy(config)
    for key in "hartree", "bare_U":
        config["interaction"]["coulomb"].pop(key, None)
    given = system_of(Config().updated(config)).interaction
    pairs = [element(a, b, given.V[a, b]) for a, b in np.argwhere(np.triu(given.V)).tolist()]
    pairs += [element(a, b, value.real, cell) for a, b, cell, value in given.between_cells]
    return changed(config, interaction={"coulomb": None, "V": pairs})


def ring_as_lattice(config):
    model, pulse = {"hopping_v": 1, "hopping_c": 1} | config["model"], dict(config["pulse"])
    valence, conduction, half = model["hopping_v"], model["hopping_c"], model["gap"] / 2
    lattice = {"grid": [model["nk"]], "shift": [-model["nk"] / 2], "orbitals": 2, "spin": 1}
    lattice["onsite"] = [-2 * valence - half, 2 * conduction + half - model["U"]]
    lattice["hoppings"] = [element(0, 0, valence, [1]), element(1, 1, -conduction, [1])]
    if "intensity" in pulse:
        pulse["amplitude"] = pulse.pop("intensity") / 2
    return {
        "lattice": lattice,
        "interaction": {"V": [element(0, 1, model["U"])], "self_energy": "second-born"},
        "start": {"occupations": [1, 0]},
        "bath": [],
        "drive": [{"coupling": "dipole", "matrix": [element(0, 1, 1)], **pulse}],
    } | {name: config[name] for name in ("solver", "extrapolation")}


def seed_size(config):
    return float(np.abs(system_of(Config().updated(config)).seed).max())


def with_one_grid_for_both_spins(config):
    """The Nambu form has the spin down at -k."""
    shift = (np.round(2 * traits.shift(config)) / 2).tolist()
    return changed(config, lattice={"shift": shift or None})


def with_seed_as_matrix(config):
    """For a cell whose sublattices, if the seed needs any, are its two orbitals."""
    if not isinstance(name := config["start"].get("seed"), str):
        return config
    orbitals, charges = indices(config)
    spins, sublattices = (-1) ** np.arange(len(orbitals)), (-1) ** orbitals
    diagonals = {
        "ferromagnet": spins,
        "antiferromagnet": spins * sublattices,
        "charge-density-wave": sublattices,
    }
    if name in diagonals:
        field = [element(a, a, sign) for a, sign in enumerate(charges * diagonals[name])]
    elif name == "superconductor":
        field = [element(a, a + 1, 1) for a in range(0, len(orbitals), 2)]
    elif name == "d-wave":
        x, y = np.eye(dimensions(config), dtype=int)[:2]
        bonds = (x, 1), (-x, 1), (y, -1), (-y, -1)
        field = [
            element(a, a + 1, sign, cell.tolist())
            for a in range(0, len(orbitals), 2)
            for cell, sign in bonds
        ]
    else:
        count = len(orbitals) // sites(config)
        pairs = [pair for pair in config["interaction"]["V"] if "cell" not in pair]
        field = [
            element(count * pair["a"] + spin, count * pair["b"] + spin, 1)
            for pair in pairs
            for spin in range(count)
        ]
    size = seed_size(config)  # where two states are stable, it decides between them
    seed = [entry | {"value": -size * float(entry["value"])} for entry in field]
    return changed(config, start={"seed": seed})


def with_phases(config, angles, potential=0):
    """With exp(-i angle) on each orbital's annihilator, and exp(i potential.R) on each bond."""
    config = deepcopy(config)
    for table, key, of_green in operators(config):
        orbitals, charges = indices(config, of_green)
        own = charges * np.asarray(angles)[orbitals]
        for entry in table[key]:
            angle = own[entry["b"]] - own[entry["a"]] + np.sum(potential * cell_of(config, entry))
            entry["value"] = entry["value"] * np.exp(1j * angle)
    return config


def with_energy_zero(config, energy):
    """Every level and chemical potential is raised by it."""
    config = changed(config, lattice={"onsite": np.add(config["lattice"]["onsite"], energy)})
    if not (start := config["start"]).keys() & {"filling", "occupations"}:
        start["mu"] = start.get("mu", 0) + energy
    for lead in traits.baths(config, "lead"):
        lead["center"] = lead.get("center", 0) + energy
        if "mu" in lead:
            lead["mu"] += energy
    return config


def with_first_orbital_apart(config):
    """Without the terms that tie it to the others in its cell, and cannot reach into another."""
    config = deepcopy(with_seed_as_matrix(config))
    for table, key, of_green in operators(config):
        if table is not config["lattice"]:
            is_first = indices(config, of_green)[0] == 0
            table[key] = [e for e in table[key] if is_first[e["a"]] == is_first[e["b"]]]
    for bath in traits.baths(config, "phonon"):
        if "matrix" in bath:
            bath["matrix"] = [e for e in bath["matrix"] if e["a"]] or [element(0, 0, 0.7)]
    interaction = config["interaction"]
    if interaction.get("local") or interaction["self_energy"] == "second-born":
        interaction["V"] = [e for e in interaction["V"] if (e["a"] == 0) == (e["b"] == 0)]
    return config


def with_first_orbital_moved(config, step):
    """It counts to another cell, and stays where it is."""
    steps = np.outer(np.arange(sites(config)) == 0, step)
    config = changed(config, lattice={"positions": (traits.positions(config) + steps).tolist()})
    for table, key, of_green in [*operators(config), (config["interaction"], "V", False)]:
        own = steps[indices(config, of_green)[0]]
        for entry in table[key]:
            if (move := own[entry["a"]] - own[entry["b"]]).any():
                entry["cell"] = (cell_of(config, entry) + move).tolist()
    return config


def with_positions_as_dipoles(config):
    lattice, rank = config["lattice"], dimensions(config)
    places = traits.positions(config) @ np.array(lattice.get("vectors", np.eye(rank)))
    own = [element(a, a, np.append(place, [0, 0])[:3]) for a, place in enumerate(places)]
    dipoles = _merged(own + lattice.get("dipoles", []))
    return changed(
        config, lattice={"positions": (0 * traits.positions(config)).tolist(), "dipoles": dipoles}
    )


def _merged(elements):
    """With each bond once, as the sum of those that are it or its partner."""
    sums = defaultdict(complex)
    for entry in elements:
        cell = np.array(entry.get("cell", ()), int)
        cell = cell if cell.any() else cell[:0]
        bond = tuple(cell.tolist()), entry["b"], entry["a"]
        partner = tuple((-cell).tolist()), entry["a"], entry["b"]
        sums[max(bond, partner)] += entry["value"] if bond >= partner else np.conj(entry["value"])
    return [element(a, b, value, cell) for (cell, b, a), value in sums.items()]


def supercell(config, axis):
    """One cell holds all of this direction. The orbital a of its cell j is j n + a."""
    config = deepcopy(with_seed_as_matrix(config))
    lattice, interaction, count = config["lattice"], config["interaction"], sites(config)
    factor = min(p for p in (2, 3, 5) if lattice["grid"][axis] % p == 0)
    unit = np.arange(dimensions(config)) == axis
    stretch = np.where(unit, factor, 1)

    def copy(elements, size, j):
        for entry in elements:
            cell, inside = np.divmod(cell_of(config, entry) + j * unit, stretch)
            a, b = j * size + entry["a"], int(inside[axis]) * size + entry["b"]
            yield element(a, b, entry["value"], cell.tolist() if cell.any() else None)

    for bath in list(config["bath"]):
        if "orbitals" in bath:
            bath["orbitals"] = [j * count + a for j in range(factor) for a in bath["orbitals"]]
        if matrix := bath.get("matrix"):  # each cell has a mode of its own
            config["bath"] += [
                bath | {"matrix": [*copy(matrix, count, j)]} for j in range(1, factor)
            ]
    for table, key, of_green in [*operators(config), (interaction, "V", False)]:
        if "kind" not in table:
            size = len(indices(config, of_green)[0])
            table[key] = [entry for j in range(factor) for entry in copy(table[key], size, j)]
    for table, key in (lattice, "onsite"), (interaction, "U"), (config["start"], "occupations"):
        if np.ndim(table.get(key)):
            table[key] = list(table[key]) * factor
    for drive in config["drive"]:
        if "direction" in drive:
            drive["direction"] = (stretch * drive["direction"]).tolist()
    places = [(traits.positions(config) + j * unit) / stretch for j in range(factor)]
    lattice["positions"], lattice["orbitals"] = np.concatenate(places).tolist(), factor * count
    lattice["vectors"] = (stretch[:, None] * lattice.get("vectors", np.eye(len(unit)))).tolist()
    lattice["grid"] = (lattice["grid"] // stretch).tolist()
    return config


def cluster(config):
    """For a grid of one cell and no vector potential. Its k is the phase across the boundary."""
    config = with_phases(config, np.zeros(sites(config)), 2 * np.pi * traits.shift(config))
    for table, key, _ in [*operators(config), (config["interaction"], "V", False)]:
        for entry in table[key]:
            if any(entry.pop("cell", ())) and entry["a"] == entry["b"]:
                entry["value"] = 2 * entry["value"].real
        table[key] = _merged(table[key])
    onsite, hoppings = np.array(config["lattice"]["onsite"], float), []
    for entry in config["lattice"]["hoppings"]:
        if entry["a"] == entry["b"]:
            onsite[entry["a"]] += entry["value"].real
        else:
            hoppings.append(entry)
    gone = dict.fromkeys(("shift", "positions", "vectors", "dipoles", "spin_dipoles"))
    return changed(config, lattice={"grid": [], "onsite": onsite, "hoppings": hoppings, **gone})


def with_equal_spins(config):
    """As `spin = 2`, without all that tells the spins apart or seeds an order."""
    config = without_drives(config, lambda drive: drive["coupling"] == "spinor")
    start, count = config["start"], sites(config)
    if "occupations" in start:
        start["occupations"] = start["occupations"][:count]
    if "seed" in start:  # a cold model could order by round-off alone
        start["beta"] = min(start["beta"], _TOO_WARM_TO_ORDER)
    for bath in config["bath"]:
        bath.pop("swap", None)
    return changed(
        config, lattice={"spin": 2, "spin_terms": None, "spin_dipoles": None}, start={"seed": None}
    )
