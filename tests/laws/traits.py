"""What can be read off the config of a lattice, given as a mapping with numbered orbitals."""

import numpy as np


def sites(config):
    return config["lattice"]["orbitals"]


def dimensions(config):
    return len(config["lattice"]["grid"])


def has_spinors(config):
    return config["lattice"]["spin"] in ("resolved", "nambu")


def is_nambu(config):
    return config["lattice"]["spin"] == "nambu"


def is_nca(config):
    return config.get("interaction", {}).get("self_energy") == "nca"


def is_gkba(config):
    return config.get("solver", {}).get("method") == "gkba"


def needs_two_times(config):
    beyond = config["interaction"]["self_energy"] not in ("none", "hartree-fock")
    scatters = any(
        bath["kind"] != "relaxation" and not bath.get("classical") for bath in config["bath"]
    )
    return (beyond or scatters) and not is_gkba(config)


def is_thermal(config):
    return config["start"].get("state") == "thermal"


def indices(config, of_green=True):
    """The orbital and the charge of each index of G, or of each orbital."""
    spins = 2 if of_green and has_spinors(config) else 1
    charges = [1, -1 if is_nambu(config) else 1][:spins]
    return np.repeat(range(sites(config)), spins), np.tile(charges, sites(config))


def positions(config):
    given = config["lattice"].get("positions")
    return np.array(given) if given else np.zeros((sites(config), dimensions(config)))


def shift(config):
    return np.array(config["lattice"].get("shift", np.zeros(dimensions(config))), float)


def momenta(config):
    """In reduced coordinates, as (k, direction)."""
    grid = config["lattice"]["grid"]
    return (np.array(list(np.ndindex(*grid))) + shift(config)) / grid


def cell_of(config, element):
    return np.array(element.get("cell", [0] * dimensions(config)), int)


def baths(config, kind):
    return [bath for bath in config["bath"] if bath["kind"] == kind]


def leads(config):
    """Their places among the baths."""
    return [place for place, bath in enumerate(config["bath"]) if bath["kind"] == "lead"]


def has_vector_potential(drive):
    return drive["coupling"] in ("peierls", "laser")


def is_pair_field(config, drive):
    elements = drive.get("elements", ())
    return is_nambu(config) and any((element["a"] + element["b"]) % 2 for element in elements)


def is_reservoir(bath):
    """Whether it takes energy that is not counted."""
    return not (bath["kind"] == "bethe" or bath.get("dynamic") or bath.get("classical"))


def has_kink(config):
    """Whether a derivative of some drive jumps inside the window, which lowers the order."""
    return any(
        drive.get("shape") in ("ramp", "sine", "table", "trace") for drive in config["drive"]
    )


def operators(config):
    """Each one-particle operator's table and key, and whether it is in the indices of G."""
    places = [(config["lattice"], key, False) for key in ("hoppings", "dipoles")]
    places += [(table, "matrix", False) for table in config["bath"] + config["drive"]]
    places += [(drive, "elements", True) for drive in config["drive"]]
    places += [(config["lattice"], key, True) for key in ("spin_terms", "spin_dipoles")]
    places += [(config["start"], "seed", True)]
    return [place for place in places if isinstance(place[0].get(place[1]), list)]
