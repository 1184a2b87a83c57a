"""The named points of each Bravais lattice, told by the energies of its nearest neighbours."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

import kbetui
from kbesolver import Hopping, Lattice
from kbetui import InputError
from kbetui.charts.axes import Viewport
from kbetui.charts.look import Look
from kbetui.charts.momenta import along_path
from kbetui.charts.terminal import render
from kbetui.charts.zone import GAMMA
from kbetui.config.presets import preset
from kbetui.exchange.figures import export_chart
from support import chart_of

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
BCC = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
TRIANGULAR = np.array([[1, 0], [0.5, 0.866]])
SHEAR = np.array([[1, 0, 0], [1, 1, 0], [0, -1, 1]])  # gives other vectors of the same lattice


def nearest_neighbours(vectors, grid, known=True):
    cells = [
        cell for cell in product(range(-3, 4), repeat=len(vectors)) if cell > (0,) * len(vectors)
    ]
    lengths = np.linalg.norm(cells @ vectors, axis=1)
    bonds = [Hopping(0, 0, cells[n], -1) for n in np.flatnonzero(lengths < 1.01 * lengths.min())]
    return Lattice(grid, [0.0], bonds, vectors=vectors if known else None)


def energies(lattice, path=""):
    axis = along_path(lattice, path)
    bands = lattice.hamiltonian(lattice.waves(lattice.momenta[axis.indices]))[:, 0, 0].real
    return {name: round(bands[int(x)], 6) for x, name in axis.names}


@pytest.mark.parametrize(
    ("vectors", "side", "known", "expected"),
    [
        (FCC, 4, True, {GAMMA: -12, "X": 4, "W": 4, "L": 0}),
        (FCC, 4, False, {GAMMA: -12, "X": 4, "W": 4, "L": 0}),
        (SHEAR @ FCC, 4, True, {GAMMA: -12, "X": 4, "W": 4, "L": 0}),
        (BCC, 4, False, {GAMMA: -8, "H": 8, "N": 0, "P": 0}),
        (SHEAR @ BCC, 4, True, {GAMMA: -8, "H": 8, "N": 0, "P": 0}),
        (2 * np.eye(3), 2, True, {GAMMA: -6, "X": -2, "M": 2, "R": 6}),
        (TRIANGULAR, 6, True, {GAMMA: -6, "K": 3, "M": 2}),
        (TRIANGULAR, 6, False, {GAMMA: -6, "K": 3, "M": 2}),
        (TRIANGULAR[::-1] * [-1, 1], 6, True, {GAMMA: -6, "K": 3, "M": 2}),
        (TRIANGULAR * [[1], [-1]], 6, False, {GAMMA: -6, "K": 3, "M": 2}),
        (SHEAR[:2, :2], 4, True, {GAMMA: -4, "X": 0, "M": 4}),
        (np.diag([1, 1.5]), 4, True, {GAMMA: -2, "X": 2, "S": 2, "Y": -2}),
    ],
)
def test_the_points_of_a_bravais_lattice(vectors, side, known, expected):
    assert energies(nearest_neighbours(vectors, (side,) * len(vectors), known)) == expected


@pytest.mark.parametrize("known", [True, False])
def test_a_slab_is_a_plane(known):
    vectors = np.array([[1, 0, 0], [0.5, 0.866, 0], [0, 0, 9]])
    assert energies(nearest_neighbours(vectors, (6, 6, 1), known)) == {GAMMA: -6, "K": 3, "M": 2}


def test_another_lattices_name_is_refused():
    with pytest.raises(InputError, match="not 'M'"):
        along_path(nearest_neighbours(FCC, (4, 4, 4)), "G:M")


def test_a_point_off_the_grid_has_no_name_and_the_cursor_tells_the_true_k():
    values = {"lattice.grid": [8, 8], "solver.t_max": 1, "drive": []}
    with kbetui.run(values, preset="graphene", ranks=1) as s:
        chart = chart_of("bands", [s], "p=G:0.3333,0.6667", "m=0")
        usual, smooth = chart_of("bands", [s], "m=0"), chart_of("bands", [s])
    assert [name for _, name in smooth.x_names] == [GAMMA, "K", "M", GAMMA]
    assert [name for _, name in usual.x_names] == [GAMMA, "M", GAMMA] and "lacks K" in usual.warning
    text = render(chart, 80, 24, Look(ascii=True), Viewport(cursor=(0.99, 0.5))).plain
    assert "k=(0.75 pi, 1.25 pi)" in text and "The grid lacks" in text
    export_chart(chart, Path("a.csv"))
    rows = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    assert rows[-1, 3:] == pytest.approx([0.75 * np.pi, 1.25 * np.pi])


def test_corners_that_a_field_has_moved_off_the_grid_are_marked():
    lattice = preset("square").system.built.lattice
    axis = along_path(lattice, shift=np.array([0.02, 0]))
    assert [name for _, name in axis.names][1:3] == ["~X", "~M"] and "No k + A" in axis.warning
