"""The lattice models that the benchmarks use, as config keys."""

RING = {  # the preset `medium`, written as a lattice
    "lattice.grid": [20],
    "lattice.shift": [-10],
    "lattice.orbitals": 2,
    "lattice.onsite": [-2.5, 1.5],
    "lattice.hoppings": "[{a=0, b=0, cell=[1], value=1}, {a=1, b=1, cell=[1], value=-1}]",
    "interaction.V": "[{a=0, b=1, value=1}]",
    "start.occupations": [1, 0],
    "drive": '[{coupling="dipole", shape="delta", amplitude=0.25, matrix=[{a=0, b=1, value=1}]}]',
}


def hubbard(grid, U, direction, amplitude=0.8, filling=0.5):
    """A hypercubic Hubbard lattice under a Peierls pulse."""
    cells = [[int(i == j) for j in range(len(grid))] for i in range(len(grid))]
    pulse = f'shape="gaussian", amplitude={amplitude}, center=4, width=1, frequency=2'
    return {
        "lattice.grid": grid,
        "lattice.orbitals": 1,
        "lattice.spin": 2,
        "lattice.hoppings": f"[{', '.join(f'{{a=0, b=0, cell={c}, value=-1}}' for c in cells)}]",
        "interaction.U": U,
        "start.beta": 5,
        "start.filling": filling,
        "drive": f'[{{coupling="peierls", direction={direction}, {pulse}}}]',
    }


def chain(sites, U, step=1.0):
    """A half-filled Hubbard chain, whose first site is raised at t = 0."""
    bonds = ", ".join(f"{{a={a}, b={a + 1}, value=-1}}" for a in range(sites - 1))
    raised = f'shape="step", amplitude={step}, matrix=[{{a=0, b=0, value=1}}]'
    return {
        "lattice.grid": [],
        "lattice.orbitals": sites,
        "lattice.spin": 2,
        "lattice.hoppings": f"[{bonds}]",
        "interaction.U": U,
        "start.filling": 0.5,
        "drive": f'[{{coupling="dipole", {raised}}}]',
    }
