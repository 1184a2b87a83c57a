"""Models for the solver's error budget: clusters, the Bethe lattice and crystals.

The constants of the budget were chosen on TUNING alone.
"""


def bond(a, b, value, *cell):
    return {"a": a, "b": b, "value": value, **({"cell": list(cell)} if cell else {})}


def cluster(sites, onsite=None, ring=False, spin=2):
    bonds = [bond(a, (a + 1) % sites, -1) for a in range(sites if ring else sites - 1)]
    onsite = onsite or [0] * sites
    return {"grid": [], "orbitals": sites, "spin": spin, "onsite": onsite, "hoppings": bonds}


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


def step(amplitude):
    return {"shape": "step", "amplitude": amplitude}


def peierls(direction, form):
    return {"coupling": "peierls", "direction": direction, **form}


def dipole(a, b, form):
    return {"coupling": "dipole", "matrix": [bond(a, b, 1)], **form}


def quench(form):
    return {"coupling": "interaction", **form}


def kick(a, b, amplitude):
    return dipole(a, b, {"shape": "delta", "amplitude": amplitude})


def bethe(coupling):
    return {"kind": "bethe", "coupling": coupling}


def phonon(coupling, frequency):
    return {"kind": "phonon", "coupling": coupling, "frequency": frequency}


def lead(coupling, **rest):
    return {"kind": "lead", "coupling": coupling, **rest}


def model(t_max, lattice, interaction, start, drives=(), baths=()):
    sections = {"lattice": lattice, "interaction": interaction, "start": start}
    return sections | {"drive": list(drives), "bath": list(baths), "solver.t_max": t_max}


def U(value, self_energy="second-born"):
    return {"U": value, "self_energy": self_energy}


def V(value, self_energy="second-born"):
    return {"V": [bond(0, 1, value)], "self_energy": self_energy}


TUNING = {
    "still_square": model(
        24, hypercubic(4, 4), U(2), thermal(4, filling=0.5), [], [phonon(0.3, 0.8)]
    ),
    "still_bethe": model(24, SITE, U(1.5), thermal(20, filling=0.4), [], [bethe(1)]),
    "cooling_square": model(
        36,
        hypercubic(4, 4),
        U(2),
        thermal(4, filling=0.5),
        [peierls([1, 1], pulse(0.4, 4, 1, 1.5))],
        [phonon(0.3, 0.8)],
    ),
    "wide_bethe": model(42, SITE, {}, thermal(2, mu=0.7), [], [bethe(2)]),
    "far_lead": model(18, cluster(1, [15]), {}, {"occupations": [1]}, [], [lead(1, mu=0)]),
    "kicked_dimer": model(48, cluster(2), U(1), thermal(10, filling=0.5), [kick(0, 0, 0.1)]),
    "ring_medium": {"model.nk": 10, "solver.t_max": 42},
    "ring_strong": {"model.nk": 8, "model.U": 2, "pulse.intensity": 1.5, "solver.t_max": 30},
    "chain_of_4": model(30, cluster(4), U(2), {"filling": 0.5}, [dipole(0, 0, step(2))]),
    "bethe_quench": model(24, SITE, U(1), thermal(10, filling=0.5), [quench(step(2))], [bethe(1)]),
    "pumped_square": model(
        24,
        hypercubic(6, 6),
        U(3),
        {"beta": 5, "filling": 0.5},
        [peierls([1, 1], pulse(0.8, 4, 1, 2))],
    ),
    "gw_chain": model(
        24,
        hypercubic(8),
        U(1, "gw"),
        thermal(6, filling=0.4),
        [peierls([1], pulse(0.7, 5, 1.2, 3))],
    ),
    "ladders_trimer": model(
        24,
        cluster(3, [0.3, 0, -0.2]),
        U(2.5, "t-matrix"),
        thermal(3, filling=0.25),
        [dipole(0, 0, step(1))],
    ),
    "mean_field_honeycomb": model(
        30,
        honeycomb(3, 0.4),
        U(2, "hartree-fock"),
        {"beta": 10, "filling": 0.5},
        [peierls([1, 0.5], pulse(1, 10, 3, 4))],
    ),
    "biased_dimer": model(
        30,
        cluster(2, [0.2, -0.4]),
        U(1.5),
        {"beta": 5},
        [],
        [lead(0.5, mu=1, orbitals=[0]), lead(0.5, mu=-1, orbitals=[1])],
    ),
    "late_pulse": model(
        36,
        two_bands(8, 1, 0.5, 0.7),
        V(0.8),
        thermal(10, filling=0.5),
        [dipole(0, 1, pulse(0.5, 27, 1.5, 2.5))],
        [phonon(0.3, 0.4)],
    ),
    "pumped_pairs": model(
        24,
        hypercubic(8) | {"spin": "nambu"},
        U(-2.5),
        thermal(16, filling=0.4, seed="superconductor"),
        [peierls([1], pulse(0.4, 6, 1.5, 1.5))],
    ),
}

HELD_OUT = {
    "doped_square": model(
        24,
        hypercubic(6, 6, more=[bond(0, 0, 0.3, 1, 1), bond(0, 0, 0.3, 1, -1)]),
        U(1.5),
        thermal(8, filling=0.42),
    ),
    "cubic_pump": model(
        15,
        hypercubic(4, 4, 4),
        U(2.5),
        {"beta": 2, "filling": 0.5},
        [peierls([1, 1, 1], pulse(0.5, 4, 1, 3))],
    ),
    "triangular_step": model(
        21,
        hypercubic(3, 3, more=[bond(0, 0, -1, 1, -1)]),
        U(2),
        {"beta": 3, "filling": 0.35},
        [peierls([1, 0], step(0.5))],
    ),
    "holstein_bethe": model(
        42,
        SITE,
        {},
        thermal(5, mu=0.3),
        [dipole(0, 0, pulse(1, 5, 1, 2))],
        [bethe(1), phonon(0.8, 1)],
    ),
    "bethe_gw_ramp": model(
        24,
        SITE,
        U(0.8, "gw-single-spin"),
        thermal(4, filling=0.3),
        [quench({"shape": "ramp", "amplitude": 1, "width": 4})],
        [bethe(1)],
    ),
    "bethe_ladders": model(
        30,
        SITE,
        U(3, "t-matrix"),
        thermal(5, filling=0.2),
        [quench(pulse(0.3, 6, 1.5, 3))],
        [bethe(1)],
    ),
    "ring_unequal": {
        "model.nk": 8,
        "model.U": 1.5,
        "model.hopping_v": 0.5,
        "pulse.shape": "gaussian",
        "pulse.amplitude": 0.8,
        "pulse.frequency": 2,
        "solver.t_max": 30,
    },
    "ring_weak": {"model.nk": 8, "pulse.intensity": 0.05, "solver.t_max": 48},
    "graphene_pump": model(
        21,
        honeycomb(3, 0),
        U(1.5),
        {"beta": 20, "filling": 0.5},
        [peierls([1, 0.5], pulse(1.2, 8, 2.5, 4))],
    ),
    "plaquette_gw": model(
        21,
        cluster(4, [0.5, 0, 0, -0.3], ring=True),
        U(1, "gw"),
        {"beta": 4, "mu": 0.3},
        [kick(0, 1, 0.5)],
    ),
    "dimer_quench": model(
        36, cluster(2, [0.5, -0.5]), U(0.5), thermal(4, filling=0.5), [quench(step(2))]
    ),
    "anderson": model(
        30, cluster(1, [-1]), U(2), thermal(10), [dipole(0, 0, step(1.5))], [lead(1, bandwidth=10)]
    ),
    "cooling_chain": model(
        48,
        hypercubic(12),
        U(1.5),
        thermal(5, filling=0.5),
        [peierls([1], pulse(0.8, 8, 1, 2))],
        [phonon(0.6, 0.5)],
    ),
    "free_driven": model(
        36,
        two_bands(6, 2, 0.6, 0.6),
        {"self_energy": "none"},
        {"occupations": [1, 0]},
        [dipole(0, 1, pulse(1.2, 15, 5, 3))],
    ),
    "exciton_mean_field": model(
        42,
        two_bands(10, 1, 0.5, 0.5),
        V(1.5, "hartree-fock"),
        {"occupations": [1, 0]},
        [kick(0, 1, 0.4)],
    ),
    "chain_on_leads": model(
        27,
        hypercubic(8),
        U(1, "t-matrix"),
        {"beta": 4, "mu": 0.2},
        [peierls([1], pulse(1, 12, 3, 1))],
        [lead(0.4, bandwidth=8)],
    ),
    "neel_quench": model(
        24,
        SITE | {"spin": "resolved"},
        U(2),
        thermal(20, filling=0.5, seed="antiferromagnet"),
        [quench(step(-0.25))],
        [bethe(1) | {"swap": True}],
    ),
    "holstein_quench": model(
        30,
        SITE,
        U(0),
        thermal(8, filling=0.3),
        [{"coupling": "phonon", **step(0.3)}],
        [bethe(1), phonon(0.7, 1) | {"dynamic": True}],
    ),
    "melting_wave": model(
        27,
        DIMERS,
        U(0),
        thermal(40, filling=0.5, seed="charge-density-wave"),
        [peierls([1], pulse(1, 6, 1.5, 1))],
        [phonon(1.1, 1) | {"dynamic": True}],
    ),
}
