"""Lattice models of realistic size with far targets, as config tables."""

import math

from parts import SITE, hypercubic, phonon, thermal


def two_bands(cells, onsite, hoppings, mixing=0):
    bonds = [{"a": a, "b": a, "cell": [1], "value": value} for a, value in enumerate(hoppings)]
    if mixing:
        bonds.append({"a": 0, "b": 1, "cell": [0], "value": mixing})
    return {"grid": [cells], "orbitals": 2, "spin": 1, "onsite": onsite, "hoppings": bonds}


def honeycomb(cells):
    bonds = [(0, 1, [0, 0]), (1, 0, [1, 0]), (1, 0, [0, 1])]
    return {
        "grid": [cells, cells],
        "vectors": [[1, 0], [0.5, math.sqrt(0.75)]],
        "orbitals": 2,
        "positions": [[1 / 3, 1 / 3], [2 / 3, 2 / 3]],
        "spin": 2,
        "hoppings": [{"a": a, "b": b, "cell": cell, "value": -1} for a, b, cell in bonds],
    }


def lead(coupling, bandwidth, center):
    return {"kind": "lead", "coupling": coupling, "bandwidth": bandwidth, "center": center}


def field(direction, shape, amplitude, **keys):
    peierls = {"coupling": "peierls", "direction": direction}
    return peierls | {"shape": shape, "amplitude": amplitude, **keys}


def pump(direction, amplitude, frequency):
    return field(direction, "gaussian", amplitude, center=4, width=1, frequency=frequency)


def dipole(amplitude, center, width, frequency):
    between = {"coupling": "dipole", "matrix": [{"a": 0, "b": 1, "value": 1}], "shape": "gaussian"}
    pulse = {"amplitude": amplitude, "center": center, "width": width, "frequency": frequency}
    return between | pulse


def scaling(shape, amplitude, **keys):
    return {"coupling": "interaction", "shape": shape, "amplitude": amplitude, **keys}


def model(lattice, interaction, start, baths=(), drives=(), dt=0.1, window=240, steps=4000):
    """`window` steps are asked to be solved, and `steps` are the target."""
    return {
        "lattice": lattice,
        "interaction": interaction,
        "start": start,
        "bath": list(baths),
        "drive": list(drives),
        "solver": {"dt": dt, "t_max": round(window * dt, 9), "background": False},
        "extrapolation": {"t_max": round(steps * dt, 9)},
    }


BETHE = {"kind": "bethe", "coupling": 1}

MODELS = {
    "prethermal": model(
        SITE, {"U": 0.1}, thermal(20, filling=0.5), [BETHE], [scaling("step", 9)], 0.1, 300, 16000
    ),
    "periodic": model(
        SITE,
        {"U": 1.5},
        thermal(10, mu=0.75),
        [BETHE, lead(0.5, 8, 0.75)],
        [scaling("sine", 0.4, frequency=2, phase=-math.pi / 2, width=5)],
        window=300,
        steps=16000,
    ),
    "dc_field": model(
        hypercubic(32),
        {"U": 1},
        thermal(5, mu=0.5),
        [lead(0.4, 7, 0.5)],
        [field([1], "linear", -0.3)],
    ),
    "late_probe": model(
        hypercubic(40),
        {"U": 1.5},
        thermal(5, filling=0.35),
        drives=[pump([1], 0.6, 2), field([1], "ramp", 0.01, width=2, center=60)],
    ),
    "ring_quench": model(hypercubic(48), {"U": 1}, {"beta": 10, "filling": 0.35}),
    "cooling_ring": model(
        hypercubic(40), {"U": 1}, thermal(8, filling=0.5), [phonon(0.4, 0.6)], [pump([1], 0.8, 1.5)]
    ),
    "still_ring": model(hypercubic(48), {"U": 1}, thermal(10, filling=0.4), [phonon(0.3, 0.5)]),
    "semiconductor": model(
        two_bands(32, [-1.55, 1.95], [0.4, -0.6]),
        {"V": [{"a": 0, "b": 1, "value": 0.3}]},
        thermal(10, filling=0.5),
        [phonon(0.3, 0.4)],
        [dipole(0.1, 6, 1.5, 3)],
    ),
    "excitonic": model(
        two_bands(32, [-0.45, 0.45], [0.5, -0.5], -0.02),
        {"V": [{"a": 0, "b": 1, "value": 1.5}]},
        thermal(20, filling=0.5),
        [phonon(0.2, 0.3)],
        [dipole(0.1, 4, 1, 1.8)],
    ),
    "cooling_square": model(
        hypercubic(12, 12),
        {"U": 2},
        thermal(4, filling=0.5),
        [phonon(0.7, 0.6)],
        [pump([1, 1], 0.8, 2)],
        dt=0.07,
    ),
    "pumped_square": model(
        hypercubic(12, 12), {"U": 2}, {"beta": 5, "filling": 0.4}, [], [pump([1, 1], 0.8, 2)], 0.07
    ),
    "quenched_cube": model(hypercubic(8, 8, 8), {"U": 3}, {"beta": 2, "filling": 0.5}, dt=0.05),
    "floquet_square": model(
        hypercubic(10, 10),
        {"U": 1.5},
        thermal(5, mu=0.5),
        [lead(0.8, 12, 0.5)],
        [field([1, 1], "sine", 0.6, frequency=3, width=6)],
        dt=0.07,
    ),
    "pumped_graphene": model(
        honeycomb(6), {"U": 2}, thermal(10, filling=0.5), [phonon(0.6, 0.5)], [pump([1, 1], 1, 2)]
    ),
    "gw_ring": model(
        hypercubic(24),
        {"U": 1.5, "self_energy": "gw"},
        thermal(3, filling=0.4),
        drives=[pump([1], 1, 1.5)],
    ),
    "cooling_bethe": model(
        SITE,
        {"U": 1.5, "self_energy": "t-matrix"},
        thermal(5, filling=0.3),
        [BETHE, phonon(0.5, 0.5)],
        [scaling("gaussian", 0.8, center=6, width=1.5, frequency=2)],
        window=300,
        steps=8000,
    ),
}
