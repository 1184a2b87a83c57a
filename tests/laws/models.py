"""Small models, drawn from a seed.

A new feature joins as a row of `FAMILIES`, `SELF_ENERGIES`, `SEEDS`, `BATHS`, `COUPLINGS`,
`SHAPES`, `CHEAP_METHODS` or `SOLVER_OPTIONS`. The laws then hold it together with all the others.
"""

import itertools
import math
import random

import numpy as np

from laws.traits import (
    baths,
    dimensions,
    has_spinors,
    indices,
    is_nambu,
    is_nca,
    leads,
    needs_two_times,
    sites,
)

DT, T_MAX = 0.04, 1.6
GRIDS = [[], [], [], [1], [2], [3], [3], [4], [4], [5], [2, 2], [3, 1], [3, 2], [2, 3], [3, 2, 1]]


class Dice(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def real(self, low, high):
        return round(self.uniform(low, high), 3)

    def reals(self, count, size):
        return [self.real(-size, size) for _ in range(count)]

    def signed(self, low, high):
        return self.choice([-1, 1]) * self.real(low, high)

    def some(self, **keys):
        """Each of these optional keys, half of the time."""
        return {name: value for name, value in keys.items() if self.chance(0.5)}

    def subset(self, count):
        return sorted(self.sample(range(count), self.randint(1, count)))

    def row(self, table, config):
        """The name of one of the rows that apply."""
        return self.choice([name for name, (applies, _) in table.items() if applies(config)])

    def matrix(self, count, size, diagonal=False):
        """Some elements of a complex Hermitian matrix."""
        pairs = itertools.combinations_with_replacement(range(count), 2)
        pairs = [(a, b) for a, b in pairs if a == b or not diagonal]
        return [
            element(a, b, self.signed(size / 3, size) if a == b else self.reals(2, size))
            for a, b in (pairs[place] for place in self.subset(len(pairs)))
        ]

    def bonds(self, count, cells, value):
        """One bond into each of these cells."""
        ends = ((self.randrange(count), self.randrange(count)) for _ in cells)
        return [element(*pair, value(), cell) for pair, cell in zip(ends, cells, strict=True)]


def element(a, b, value, cell=None):
    return {"a": a, "b": b, **({"cell": list(cell)} if cell else {}), "value": value}


def axes(count):
    return np.eye(count, dtype=int).tolist()


def always(config):
    return True


def has_spin(config):
    return config["lattice"]["spin"] != 1


# Lattices


def skew_lattice(dice, grid, count, spin):
    """It has no symmetry."""
    rank = len(grid)
    lattice = {"grid": grid, "orbitals": count, "spin": spin, "onsite": dice.reals(count, 0.8)}
    inside = itertools.combinations(range(count), 2)
    cells = axes(rank) + [[2, *dice.choices([-1, 0, 1], k=rank - 1)]] * (rank > 0)
    lattice["hoppings"] = [element(a, b, dice.reals(2, 0.6)) for a, b in inside]
    lattice["hoppings"] += dice.bonds(count, cells, lambda: dice.reals(2, 0.5))
    if spin == "resolved" and dice.chance(0.6):
        far = dice.bonds(2 * count, axes(rank)[:1], lambda: dice.reals(2, 0.2))
        lattice["spin_terms"] = dice.matrix(2 * count, 0.3) + far
    other = Dice(str(lattice))  # so that the rest of a model does not depend on what follows
    if not rank:
        places = [element(a, a, other.reals(3, 1)) for a in range(count)]
        return lattice | other.some(dipoles=places)
    space = dice.randint(rank, 3)
    vectors = np.eye(rank, space) + [dice.reals(space, 0.25) for _ in grid]
    lattice |= dice.some(shift=dice.choice([[0.5] * rank, dice.reals(rank, 0.5)]))
    if dice.chance(0.85):
        lattice["positions"] = [dice.reals(rank, 0.5) for _ in range(count)]
    if dice.chance(0.7):
        lattice["vectors"] = vectors.round(3).tolist()
    if dice.chance(0.35):
        own = [element(0, 0, dice.reals(3, 0.3))]
        own += [element(0, 1, [dice.reals(2, 0.2) for _ in "xyz"])] * (count > 1)
        far = dice.bonds(count, axes(rank)[:1], lambda: [dice.reals(2, 0.1) for _ in "xyz"])
        lattice["dipoles"] = own + far * dice.chance(0.5)
        if "spin_terms" in lattice:
            flip = element(0, 1, [other.reals(2, 0.1) for _ in "xyz"])
            lattice["spin_dipoles"] = [element(1, 1, other.reals(3, 0.2)), flip]
            flip |= other.some(cell=axes(rank)[0])
    return lattice


def cubic_lattice(dice, grid, count, spin):
    """With two orbitals, its bands are each other's mirror images."""
    hopping, gap = dice.real(0.3, 0.7) / len(grid) ** 0.5, dice.real(0, 0.6)
    signs = [-1, 1][:count]
    hoppings = [
        element(a, a, sign * hopping, cell)
        for a, sign in enumerate(signs)
        for cell in axes(len(grid))
    ]
    hoppings += [element(0, 1, dice.real(0.1, 0.4))] * (count == 2 and dice.chance(0.5))
    lattice = {"grid": grid, "orbitals": count, "spin": spin, "hoppings": hoppings}
    lattice["onsite"] = [sign * gap for sign in signs]
    return lattice | dice.some(shift=[0.5] * len(grid), vectors=axes(len(grid)))


def bipartite_lattice(dice, grid, spin):
    """A dimer, a chain or a honeycomb."""
    rank, hopping = len(grid), -dice.real(0.3, 0.45)
    hoppings = [element(0, 1, hopping)] + [element(1, 0, hopping, cell) for cell in axes(rank)]
    lattice = {"grid": grid, "orbitals": 2, "spin": spin, "onsite": [0, 0], "hoppings": hoppings}
    return lattice | ({"positions": [[0] * rank, [1 / (rank + 1)] * rank]} if rank else {})


# Interactions, starts, baths and drives

SELF_ENERGIES = {  # when it applies, and whether it takes a V in the cell and between cells
    "none": (always, (True, True)),
    "hartree-fock": (always, (True, True)),
    "second-born": (always, (True, False)),
    "gw": (always, (True, True)),
    "gw-single-spin": (always, (True, True)),
    "t-matrix": (lambda config: has_spin(config) and not is_nambu(config), (False, False)),
}


def draw_interaction(dice, config):
    name = dice.choice(["hartree-fock", "second-born", *[dice.row(SELF_ENERGIES, config)] * 4])
    (inside, between), count = SELF_ENERGIES[name][1], sites(config)
    interaction = {"self_energy": name, "V": []}
    if has_spin(config):
        each = [dice.signed(0.3, 1) for _ in range(count)]
        interaction["U"] = dice.choice([each[0], each[0], each, [0, *each[1:]]])
    if dice.chance(0.2):
        interaction["local"], between = True, inside
    if dice.chance(0.25) and not baths(config, "bethe"):
        interaction["keep_bands"] = True
    often = 0.4 if has_spin(config) else 0.9
    pairs = [pair for pair in itertools.combinations(range(count), 2) if dice.chance(often)]
    interaction["V"] += [element(a, b, dice.signed(0.15, 0.4)) for a, b in pairs if inside]
    grid = config["lattice"]["grid"]
    cells = [cell for cell in axes(len(grid)) if np.dot(cell, grid) > 2 or dice.chance(0.1)]
    if between and dice.chance(often):
        interaction["V"] += dice.bonds(count, cells, lambda: dice.signed(0.1, 0.3))
    return interaction


def has_sublattices(config):
    hoppings = config["lattice"].get("hoppings", ())
    return sites(config) == 2 and any(bond["a"] != bond["b"] for bond in hoppings)


def swaps(config):
    return any(bath.get("swap") for bath in config["bath"])


def may_be_excitonic(config):
    return not is_nambu(config) and any("cell" not in pair for pair in config["interaction"]["V"])


def field_seed(dice, config):
    count, cells = len(indices(config)[0]), axes(dimensions(config))[: dice.randint(0, 2)]
    return dice.matrix(count, 0.4) + dice.bonds(count, cells, lambda: dice.reals(2, 0.3))


def may_be_d_wave(config):
    grid = config["lattice"]["grid"]
    return is_nambu(config) and len(grid) > 1 and min(grid[:2]) > 1


SEEDS = {  # when it applies, and what draws it unless it is a name
    "field": (always, field_seed),
    "ferromagnet": (lambda config: has_spinors(config) and not swaps(config), None),
    "antiferromagnet": (lambda config: has_spinors(config) and has_sublattices(config), None),
    "superconductor": (is_nambu, None),
    "d-wave": (may_be_d_wave, None),
    "charge-density-wave": (has_sublattices, None),
    "excitonic": (may_be_excitonic, None),
}


def draw_start(dice, config):
    level = dice.choice([{}, {"mu": dice.real(-0.5, 0.5)}, {"filling": dice.real(0.25, 0.7)}])
    beta = dice.real(1, 4)
    if dice.chance(0.55):
        start = {"state": "thermal", "beta": beta, **level}
        if dice.chance(0.3) and config["interaction"]["self_energy"] != "none":
            name = dice.row(SEEDS, config)
            start["seed"] = SEEDS[name][1](dice, config) if SEEDS[name][1] else name
        return start
    if dice.chance(0.3):
        count = dice.choice([sites(config), len(indices(config)[0])])
        mixed = [dice.real(0, 1) for _ in range(count)]
        level = {"occupations": dice.choice([mixed, [1, 0, 1, 0, 1, 0][:count]])}
    is_warm = dice.chance(0.7) or baths(config, "bethe")  # whose cold basis takes long to find
    return dice.some(state="uncorrelated") | level | ({"beta": beta} if is_warm else {})


def phonon(dice, config):
    bath = {"coupling": dice.signed(0.25, 0.5), "frequency": dice.real(0.8, 1.6)}
    matrix = dice.matrix(sites(config), 0.8, diagonal=dice.chance(0.25))
    where = [{}, {"orbitals": dice.subset(sites(config))}, *[{"matrix": matrix}] * 2]
    return bath | dice.choice(where) | dice.some(dynamic=True)


def lead(dice, config):
    bath = {"coupling": dice.signed(0.2, 0.5)}
    bath |= dice.some(bandwidth=dice.real(2, 5), center=dice.real(-0.5, 0.5))
    bath |= dice.some(orbitals=dice.subset(sites(config)))
    if dice.chance(0.4):
        bath |= dice.some(mu=dice.real(-0.6, 0.6), beta=dice.real(1, 5))
    if config["start"].keys() & {"filling", "occupations"}:
        bath.setdefault("mu", dice.real(-0.6, 0.6))
    return bath


BATHS = {"phonon": (always, phonon), "lead": (always, lead)}  # `bethe` is a family of its own


def peierls(dice, config):
    rank = dimensions(config)
    return {"direction": dice.choice([dice.reals(rank, 1), axes(rank)[-1], [1] * rank])}


def is_in_space(config):
    return ("vectors" if dimensions(config) else "dipoles") in config["lattice"]


def laser(dice, config):
    along, beam = dice.reals(3, 1), {}
    if dice.chance(0.5):
        beam = {"ellipticity": dice.real(-1, 1)}
        beam |= dice.some(propagation=np.cross(along, dice.reals(3, 1)).round(9).tolist())
    if len(beam) == 1:
        along = along[:2]
    pulse = {"field": dice.signed(0.3, 1), "frequency": dice.real(2, 3)}
    pulse |= {"duration": dice.real(0.4, 0.6)} | dice.some(shape="pulse", phase=dice.real(-3, 3))
    pulse |= dice.some(center=dice.real(0.7, 1.1), delay=dice.real(-0.2, 0.1))
    other = Dice(str(pulse))  # so that the rest of a model does not depend on what follows
    strengths = [{"field": pulse.pop("field")}]
    if "units" in config["lattice"]:
        strengths += [{"intensity": 1e12 * other.real(1, 9)}, {"fluence": other.real(0.5, 3)}]
    strength = other.choice(strengths)
    if "intensity" in strength or other.chance(0.6):
        return {"polarisation": along, **beam, **pulse, **strength}
    return trace(other, along) | strength


def trace(dice, along):
    times = np.linspace(0, 2.4, 961)  # the work takes its second derivative
    parts = np.sin(np.outer(times, [2.5, 4])) * np.sin(np.pi * times / 2.4)[:, None] ** 6
    columns = [
        {"polarisation": along, "values": parts[:, 0].round(12).tolist()},
        {"components": (parts @ [dice.reals(3, 1), dice.reals(3, 1)]).round(12).tolist()},
    ]
    rest = dice.some(holds=dice.choice(["field", "potential"]), delay=dice.real(0, 0.2))
    rest |= dice.some(amplitude=-0.8)
    return {"shape": "trace", "times": times.round(9).tolist(), **dice.choice(columns), **rest}


COUPLINGS = {
    "dipole": (always, lambda dice, config: {"matrix": dice.matrix(sites(config), 1)}),
    "spinor": (has_spinors, lambda dice, config: {"elements": dice.matrix(2 * sites(config), 1)}),
    "peierls": (dimensions, peierls),
    "laser": (is_in_space, laser),
    "interaction": (lambda config: config["interaction"]["self_energy"] != "none", lambda *_: {}),
    "bias": (leads, lambda dice, config: {"bath": dice.choice(leads(config))}),
    "phonon": (lambda config: baths(config, "phonon"), lambda *_: {}),
}
# Drawn by dice of their own, so that they leave the other drives of a seed as they were.
LATER_COUPLINGS = {
    "hopping": (always, lambda *_: {}),
    "peierls": (lambda config: baths(config, "bethe"), lambda dice, _: dice.some(direction=[-0.8])),
}


def ramp(dice):
    return {"width": dice.real(1.2, 2.4)} | dice.some(center=dice.real(0.5, 1))


def sine(dice):
    return ramp(dice) | {"frequency": dice.real(1, 3)} | dice.some(phase=dice.real(-3, 3))


def gaussian(dice):
    carrier = dice.some(frequency=dice.real(1, 3), phase=dice.real(-3, 3))
    return {"center": dice.real(0.6, 1), "width": dice.real(0.3, 0.5), **carrier}


def table(dice):
    times, frequency, phase = np.arange(-2, 44) / 10, dice.real(0.5, 1.5), dice.real(-3, 3)
    return {"times": times.tolist(), "values": np.sin(frequency * times + phase).round(9).tolist()}


SHAPES = {  # the drives that it applies to, and its keys besides the amplitude
    "step": (always, lambda dice: {}),
    "ramp": (always, ramp),
    "gaussian": (always, gaussian),
    "sine": (always, sine),
    "linear": (always, lambda dice: {}),
    "table": (always, table),
    "delta": (lambda drive: drive["coupling"] in ("dipole", "spinor"), lambda dice: {}),
}


def draw_drive(dice, config, couplings=COUPLINGS):
    coupling = dice.row(couplings, config)
    drive = {"coupling": coupling, **couplings[coupling][1](dice, config)}
    if coupling == "laser":
        return drive
    shape = dice.row(SHAPES, drive)
    return drive | {"shape": shape, "amplitude": dice.signed(0.2, 0.5)} | SHAPES[shape][1](dice)


# Families. Each gives the sections that it fixes, and the others are drawn to suit them.


def any_spin(dice):
    return dice.choice([1, 2, "resolved", "nambu"])


def skew(dice):
    grid, spin = dice.choice(GRIDS), any_spin(dice)
    most = 2 if isinstance(spin, str) and math.prod(grid) > 3 else 3
    count = dice.randint(1 if grid else 2, most)
    return {"lattice": skew_lattice(dice, grid, count, spin) | dice.some(units="ev-angstrom")}


def symmetric(dice):
    grid = dice.choice([[3], [4], [6], [3, 3], [4, 2], [2, 2, 2]])
    if dice.chance(0.25):
        return {"lattice": bipartite_lattice(dice, grid, any_spin(dice))}
    return {"lattice": cubic_lattice(dice, grid, dice.randint(1, 2), any_spin(dice))}


def semiconductor(dice):
    """One particle between two mirrored bands, so that G^< may tell G^>."""
    lattice = cubic_lattice(dice, dice.choice([[3], [4], [3, 3]]), 2, dice.choice([1, 2]))
    approximation = dice.choice(["hartree-fock", "second-born"])
    interaction = {"V": [element(0, 1, dice.real(0.3, 0.8))], "self_energy": approximation}
    start = dice.choice([{"occupations": [1, 0]}, {"beta": dice.real(1, 4)}])
    return {"lattice": lattice, "interaction": interaction, "start": start, "bath": []}


def bethe(dice):
    spin, count = any_spin(dice), dice.randint(1, 2)
    bath = {"kind": "bethe", "coupling": dice.real(0.4, 0.8)}
    bath |= dice.some(matrix=dice.matrix(count, 0.8))
    bath |= dice.some(swap=True) if spin == "resolved" else {}
    return {"lattice": skew_lattice(dice, [], count, spin), "bath": [bath]}


def impurity(dice):
    """A site on the Bethe lattice or alone, at strong coupling."""
    spin, count = dice.choice([1, 2, 2, "resolved"]), dice.choice([1, 2, 2])
    config = bethe(dice) if dice.chance(0.7) else {"bath": []}
    config["lattice"] = skew_lattice(dice, [], count, spin)
    for bath in config["bath"]:
        bath.pop("swap", None), bath.pop("matrix", None)
        bath |= dice.some(matrix=dice.matrix(count, 0.8))
        bath |= dice.some(swap=True) if spin == "resolved" else {}
    pairs = [element(0, 1, dice.real(0.5, 1.5))] * (count > 1)
    interaction = {"self_energy": "nca", "V": pairs} | dice.some(form="density")
    interaction |= {"U": dice.real(1.5, 3)} if spin != 1 else {}
    if spin != 1 and dice.chance(0.6):
        interaction |= {"V": [], "form": "kanamori", "J": dice.real(0.1, 0.5)}
    return config | {"interaction": interaction}


def mott_lattice(dice):
    """An impurity on each orbital."""
    grid, spin = dice.choice([[], [2], [3], [4], [2, 2], [3, 2]]), dice.choice([2, 2, "resolved"])
    count = dice.randint(1 if grid else 2, 2)
    U = dice.choice([dice.real(1.5, 3), [dice.real(1.5, 3) for _ in range(count)]])
    interaction = {"self_energy": "nca", "V": [], "U": U, "local": True}
    return {"lattice": skew_lattice(dice, grid, count, spin), "interaction": interaction}


def within_reach_of_nca(config):
    """Without the starts, phonons and kicks that it refuses."""
    start, is_local = config["start"], config["interaction"].get("local")
    if (is_local or baths(config, "bethe")) and "occupations" not in start:
        start |= {"state": "thermal", "beta": start.get("beta", 2)}
    for bath in baths(config, "phonon"):
        bath.pop("dynamic", None), is_local and bath.pop("matrix", None)
    if is_local:
        config["lattice"].pop("dipoles", None), config["lattice"].pop("spin_dipoles", None)
        kicks = (drive for drive in config["drive"] if drive.get("shape") == "delta")
        for drive in kicks:
            drive["shape"] = "step"
        config["drive"] = [
            d for d in config["drive"] if dimensions(config) or d["coupling"] != "laser"
        ]


def ordered(dice, lattice, seed, mu, **interaction):
    """Cold enough to order, in most cases. `mu` is that of half filling."""
    interaction = {
        "V": [],
        "self_energy": dice.choice(["hartree-fock"] * 2 + ["second-born", "gw"]),
    } | interaction
    level = dice.choice([{"mu": mu}, {"filling": 0.5}])
    if dice.chance(0.25):
        interaction["keep_bands"], level = True, {"filling": 0.5}
    start = {"state": "thermal", "beta": dice.real(6, 9), "seed": seed, **level}
    return {"lattice": lattice, "interaction": interaction, "start": start}


def magnet(dice):
    spin, U = dice.choice(["resolved", "resolved", "nambu"]), dice.real(1.3, 1.7)
    lattice = bipartite_lattice(dice, dice.choice([[], [2], [3], [2, 2]]), spin)
    return ordered(dice, lattice, "antiferromagnet", U / 2, U=U)


def superconductor(dice):
    lattice, U = (
        cubic_lattice(dice, dice.choice([[3], [4], [3, 3]]), 1, "nambu"),
        -dice.real(1.3, 2),
    )
    if dice.chance(0.7):
        return ordered(dice, lattice, "superconductor", U / 2, U=U)
    pairing = {"kind": "phonon", "coupling": dice.real(1.5, 1.7), "frequency": 1.5}
    return ordered(dice, lattice, "superconductor", 0, U=0) | {"bath": [pairing]}


def d_wave(dice):
    """Neighbours attract, and U keeps pairs off the sites."""
    lattice, U, V = cubic_lattice(dice, [4, 4], 1, "nambu"), dice.real(0.5, 1), -dice.real(0.4, 0.6)
    keys = {"U": U, "V": [element(0, 0, V, cell) for cell in axes(2)]}
    keys["self_energy"] = "hartree-fock"
    return ordered(dice, lattice, "d-wave", U / 2 + 4 * V, **keys)


def charge_density_wave(dice):
    spin, V = any_spin(dice), dice.real(0.5, 0.7)
    lattice = bipartite_lattice(dice, [dice.choice([3, 4])], spin)
    pairs = [element(0, 1, V), element(1, 0, V, [1])]
    keys = {"V": pairs, "self_energy": dice.choice(["hartree-fock", "gw"])}
    return ordered(dice, lattice, "charge-density-wave", V if spin == 1 else 2 * V, **keys)


def ring(dice):
    hoppings = dice.some(hopping_v=dice.real(0.3, 1), hopping_c=dice.real(0.3, 1))
    model = {"nk": dice.randint(1, 5), "U": dice.real(0.3, 1.5), "gap": dice.real(0.5, 1.5)}
    kick = {"shape": "delta", "intensity": dice.real(0.3, 2)}
    packet = {"shape": "gaussian", "amplitude": dice.real(0.3, 0.8), "frequency": dice.real(1, 3)}
    packet |= {"center": dice.real(0.6, 1), "width": dice.real(0.3, 0.5)}
    return {"model": model | hoppings, "pulse": dice.choice([kick, packet])}


FAMILIES = {  # and how often each is drawn
    skew: 13,
    symmetric: 4,
    semiconductor: 1,
    bethe: 2,
    magnet: 1,
    superconductor: 1,
    charge_density_wave: 1,
    ring: 1,
    d_wave: 0.5,
}
LATER_FAMILIES = {impurity: 0.09, mott_lattice: 0.06}  # and the share of the seeds that each takes
SOLVER_OPTIONS = [
    {},
    {"dt": "auto", "tolerance": 1e-4},
    {"compression": 0, "memory": "all", "background": False, "method": "two-time"},
    {"compression": 1e-7, "t_max": 2 * T_MAX},
    {"memory": T_MAX, "t_max": 2.5 * T_MAX},
    {"memory": "auto", "background": True},
]
CHECKS = [["step"], [], ["step", "grid"], ["step", "grid", "approximation"]]
_MOST_EXACT = 6  # spin orbitals


def may_be_exact(config):
    """Small and closed, also as a ring of two."""
    cells = max(math.prod(config["lattice"]["grid"]), 1 + (dimensions(config) == 1))
    is_small = cells * sites(config) * (1 + has_spin(config)) <= _MOST_EXACT
    return is_small and not config["bath"] and config["interaction"]["self_energy"] != "none"


def with_cheap_baths(dice, config):
    """Classical phonons, and where no two-time solve is needed, relaxation times."""
    for bath in baths(config, "phonon"):
        bath |= {"classical": True} if dice.chance(0.4) else {}
    if not needs_two_times(config) and dice.chance(0.6):
        times = [{"T1": dice.real(2, 4), "T2": dice.real(0.8, 3)}, {"T2": dice.real(0.8, 3)}]
        config["bath"].append({"kind": "relaxation", **dice.choice(times)})


def for_the_propagator(dice, config):
    config["interaction"].pop("local", None)
    config["interaction"]["self_energy"] = "hartree-fock"
    for bath in baths(config, "phonon"):
        bath.pop("dynamic", None), bath.update(classical=True)


def for_the_gkba(dice, config):
    interaction = config["interaction"]
    if interaction["self_energy"] not in ("none", "hartree-fock") or dice.chance(0.5):
        interaction["self_energy"] = "second-born"
        interaction["V"] = [
            p for p in interaction["V"] if "cell" not in p or "local" in interaction
        ]
    if dice.chance(0.4):
        config["bath"].append({"kind": "phonon", **phonon(dice, config)})
    for bath in baths(config, "phonon"):
        bath.pop("dynamic", None)
    fading = dice.choice([dice.real(0.3, 0.6), dice.real(0.3, 0.6), "none", "auto"])
    config["solver"] = {"method": "gkba", "fading": fading}
    config["solver"] |= dice.some(boltzmann=dice.choice(["auto", "never"]))


def for_the_boltzmann_stage(dice, config):
    """Its drives are over at once."""
    for_the_gkba(dice, config)
    config["drive"] = [
        {
            key: drive[key]
            for key in drive.keys() & {"coupling", "matrix", "elements", "direction", "amplitude"}
        }
        | {"shape": "delta" if drive["shape"] == "delta" else "step"}
        for drive in config["drive"]
        if drive["coupling"] != "laser"
    ]
    pairs = config["lattice"]["spin"] == "nambu" and "seed" in config["start"]
    config["solver"] |= {"fading": dice.real(0.3, 0.6), "boltzmann": "never" if pairs else 0.8}


def with_coulomb(dice, config):
    lattice, interaction = config["lattice"], config["interaction"]
    if not is_in_space(config) or interaction["self_energy"] not in ("hartree-fock", "gw"):
        return
    lattice["units"], laws = "ev-angstrom", [{}, {"law": "coulomb"}]
    laws += [{"law": "keldysh", "screening_length": dice.real(0.5, 3)}]
    laws += [{"law": "ohno"}] * 4 * bool(np.min(interaction.get("U", 0)) > 0)
    interaction["coulomb"] = {"epsilon": dice.real(80, 160), **dice.choice(laws)}
    if interaction["self_energy"] == "hartree-fock":
        terms = [{"hartree": word} for word in ("screened", "none")]
        interaction["coulomb"] |= dice.choice([*terms, {"hartree": "bare", "bare_U": 0.1}])


# Each turns a drawn model into one for it, and takes this share of the seeds that it can.
CHEAP_METHODS = {for_the_propagator: 0.1, for_the_gkba: 0.12, for_the_boltzmann_stage: 0.05}


def with_cheap_methods(dice, config):
    if is_nca(config) or baths(config, "bethe") or config["interaction"]["self_energy"] == "exact":
        return
    method = dice.choices(
        [*CHEAP_METHODS, None], [*CHEAP_METHODS.values(), 1 - sum(CHEAP_METHODS.values())]
    )[0]
    if method:
        config["bath"] = baths(config, "phonon")
        config["drive"] = [drive for drive in config["drive"] if drive["coupling"] != "bias"]
        method(dice, config)
    if method not in (None, for_the_boltzmann_stage) or (not method and dice.chance(0.1)):
        with_cheap_baths(dice, config)
    if dice.chance(0.8 if method else 0.1):
        with_coulomb(dice, config)
    if method:
        config["solver"] = config.get("solver", {}) | dice.some(
            states=dice.choice([16, "all", "auto"])
        )


def draw(seed):
    """A config, as a TOML file would give it.

    Each section has dice of its own, so that a new row leaves most of a seed's model as it was.
    """

    def dice_for(section):
        return Dice(f"{seed} {section}")

    dice, later = dice_for("family"), dice_for("later")
    config = dice.choices(list(FAMILIES), FAMILIES.values())[0](dice)
    if later.chance(sum(LATER_FAMILIES.values())):
        config = later.choices(list(LATER_FAMILIES), LATER_FAMILIES.values())[0](later)
    if "lattice" in config:
        takes_baths = "bath" not in config or baths(config, "bethe") or is_nca(config)
        config.setdefault("bath", [])
        config.setdefault("interaction", draw_interaction(dice_for("interaction"), config))
        config.setdefault("start", draw_start(dice_for("start"), config))
        dice = dice_for("bath")
        for _ in range(dice.choice([0, 0, 0, 1, 1, 2]) if takes_baths else 0):
            kind = dice.row(BATHS, config)
            config["bath"].append({"kind": kind, **BATHS[kind][1](dice, config)})
        dice = dice_for("drive")
        config["drive"] = [draw_drive(dice, config) for _ in range(dice.choice([1, 2, 2, 3]))]
        if later.chance(0.7 if baths(config, "bethe") else 0.2):
            config["drive"].append(draw_drive(later, config, LATER_COUPLINGS))
        if lasers := [drive for drive in config["drive"] if drive["coupling"] == "laser"]:
            for bath in baths(config, "bethe"):  # which has one direction
                config["drive"] = [drive for drive in config["drive"] if drive not in lasers[1:]]
                bath |= later.some(spacing=later.real(0.5, 1.5))
        if is_nca(config):
            within_reach_of_nca(config)
        dice = dice_for("errors")
        config["lattice"] |= dice.some(finite=True)
        if may_be_exact(config) and dice.chance(0.5):
            config["interaction"].pop("local", None)
            config["interaction"]["self_energy"] = "exact"
        with_cheap_methods(dice_for("cheap methods"), config)
    solver = {"dt": DT, "t_max": T_MAX} | dice_for("solver").choice(SOLVER_OPTIONS)
    solver["checks"] = dice_for("checks").choice(CHECKS)
    return config | {
        "solver": solver | config.get("solver", {}),
        "extrapolation": {"method": "none"},
    }
