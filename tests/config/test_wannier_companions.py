"""The files beside a Wannier90 Hamiltonian, and the models of other packages."""

from pathlib import Path

import numpy as np
import pytest
import pythtb

from kbetui import InputError, open_session
from kbetui.config.schema import Config
from kbetui.config.templates import from_wannier90
from kbetui.studies.summary import summary_text
from support import make_session

CELLS = (-1, 0, 1)
H = {0: np.array([[0.5, -1], [-1, -0.5]]), 1: np.array([[0.1, 0], [-0.7, 0]])}
H[-1] = H[1].T
R = {0: np.array([[0.2, 0.3], [0.3, 1.4]]), 1: np.array([[0, 0], [-0.25, 0]])}
R[-1] = R[1].T
WIN = "begin unit_cell_cart\n3 0 0\n0 9 0\n0 0 9\nend unit_cell_cart\n"
PROBE = {"coupling": "laser", "polarisation": [1], "field": 1e-4, "frequency": 2, "duration": 0.6}


def rows(by_cell, weights, ending):
    return "".join(
        f"{cell} 0 0 {m + 1} {n + 1} {weight * value} {ending}\n"
        for cell, weight in zip(CELLS, weights, strict=True)
        for (m, n), value in np.ndenumerate(by_cell[cell])
    )


def write(seed="a", h=H, r=None, centres=(0.2, 1.4), win=WIN):
    head = f"made up\n{len(h[0])}\n3\n"
    Path(f"{seed}_hr.dat").write_text(f"{head}2 1 2\n{rows(h, (2, 1, 2), '0')}")
    Path(f"{seed}.win").write_text(win)
    Path(f"{seed}_centres.xyz").write_text("2\n\n" + "".join(f"X {x} 0 0\n" for x in centres))
    if r:
        Path(f"{seed}_r.dat").write_text(head + rows(r, (2, 1, 2), "0 0 0 0 0"))


def config_of(name="a_hr.dat", **keys):
    lattice = {"grid": [48], "wannier90": name, "units": "ev-angstrom", **keys}
    solver = {"dt": 0.05, "t_max": 30, "checks": []}
    return Config().updated(
        {"lattice": lattice, "drive": [PROBE], "solver": solver, "extrapolation.method": "none"}
    )


def kubo(h, r, z):
    """sigma at the complex frequencies z, with the lower half of the bands filled."""
    total, half = 0, len(h[0]) // 2
    for k in 2 * np.pi * np.arange(48) / 48:
        waves = {cell: np.exp(1j * k * cell) for cell in CELLS}
        hk, rk = (sum(one[cell] * waves[cell] for cell in CELLS) for one in (h, r))
        velocity = sum(3j * cell * h[cell] * waves[cell] for cell in CELLS) + 1j * (
            hk @ rk - rk @ hk
        )
        levels, states = np.linalg.eigh(hk)
        squares = np.abs(states[:, half:].conj().T @ velocity @ states[:, :half]).ravel() ** 2
        gaps = np.subtract.outer(levels[half:], levels[:half]).ravel()
        total += -2j * z * (squares / gaps / (gaps**2 - z[:, None] ** 2)).sum(axis=1)
    return total / 48 / 3


def assert_kubos_conductivity(config, h, r):
    with open_session(make_session("a.h5", config)) as s:
        found, text = s.linear_response(broadening=0.5), summary_text(s)
    shown = (found.omega > 1) & (found.omega < 4)
    exact = kubo(h, r, found.omega[shown] + 0.5j)
    assert np.abs(found.values[shown, 0] - exact).max() < 2e-3 * np.abs(exact).max()
    return text


def test_the_position_operator_comes_from_the_r_file_also_if_the_centres_were_translated():
    write(r=R, centres=(0.2, -1.6), win=WIN + "translate_home_cell = .true.\n")
    assert "a_hr.dat, a.win, a_r.dat" in assert_kubos_conductivity(config_of(), H, R)


def test_translated_centres_alone_are_refused_with_the_remedy():
    write(centres=(0.2, -1.6), win=WIN + "Translate_Home_Cell : T\n")
    with pytest.raises(InputError, match="translate_home_cell") as error:
        config_of().system.warnings()
    assert "_r.dat" in error.value.hint
    assert not config_of(positions=[[0], [0.4]]).system.lattice.file_warnings


def test_each_seedname_has_its_own_companions():
    for seed, x in ("a", 0.3), ("a.up", 0.6), ("A", 0.9), ("a.up.1", 1.2):
        write(seed, centres=(0, x))
    for seed, x in ("a", 0.3), ("a.up", 0.6), ("A", 0.9), ("a.up.1", 1.2):
        assert config_of(f"{seed}_hr.dat").system.lattice.positions[1] == pytest.approx((x / 3,))
    for lost in ("A.win", "A_centres.xyz", "a.up.win"):
        Path(lost).unlink()
    assert config_of("A_hr.dat", vectors=[[3]]).system.lattice.source == "A_hr.dat"
    assert "win" not in config_of("a.up_hr.dat", vectors=[[3]]).system.lattice.source
    write(win="num_wann = 3\n" + WIN)
    with pytest.raises(InputError, match="num_wann is 3"):
        config_of()


def test_spinors_count_once_and_may_lie_apart():
    flip = np.array([[1, 0.2], [0.2, 0.9]])
    h, r = ({cell: np.kron(one[cell], flip) for cell in CELLS} for one in (H, R))
    write(h=h, r=r, win=WIN + "spinors = .true.\n")
    for refused in (lambda: config_of(spin=2), lambda: config_of().updated({"lattice.spin": 2})):
        with pytest.raises(InputError, match="count the spin twice"):
            refused()
    assert from_wannier90(Path("a_hr.dat")).system.lattice.spin == 1
    assert_kubos_conductivity(config_of(spin="resolved", spinors="interleaved"), h, r)
    with pytest.raises(InputError, match="angstrom apart"):
        config_of(spin="resolved", spinors="blocks")


def test_spinors_count_double_against_the_limit_of_orbitals():
    with pytest.raises(InputError, match="66 orbitals with their spins; the limit is 64"):
        Config().updated({"lattice": {"grid": [2], "orbitals": 33, "spin": "resolved"}})


def bands_of(model, grid, **keys):
    system = (
        Config().updated({"lattice": {"grid": grid, "hamiltonian": model, **keys}}).system.built
    )
    return system.lattice, np.linalg.eigvalsh(system.bare)[system.unfolding]


VECTORS, PLACES = [[1, 0.2], [-0.3, 2]], [[0.1, 0], [0.5, 0.3]]
BONDS = [(0.3 + 1j, 0, 1, [0, 0]), (-0.7, 1, 0, [1, 1]), (0.2j, 0, 0, [0, 1])]


@pytest.mark.parametrize(("spins", "spin"), [(1, 2), (2, 1), (2, "resolved")])
def test_a_model_of_pythtb(spins, spin):
    model = pythtb.TBModel(pythtb.Lattice(VECTORS, PLACES, [0, 1]), spinful=spins == 2)
    model.set_onsite([0.4, [0.1, 0.2, 0.3, 0.4] if spins == 2 else -0.2])
    for value, *bond in BONDS:
        model.set_hop([value, 0.1, 0.3j, 0] if spins == 2 else value, *bond)
    lattice, bands = bands_of(model, [3, 4], spin=spin)
    assert np.allclose(bands, model.solve_ham(lattice.momenta))
    assert np.allclose(lattice.vectors, VECTORS) and np.allclose(lattice.positions[::spins], PLACES)
    ribbon = model.cut_piece(2, 0)
    lattice, bands = bands_of(ribbon, [5], spin=spin)
    assert np.allclose(bands, ribbon.solve_ham(lattice.momenta))
    flake = ribbon.cut_piece(2, 1)
    lattice, bands = bands_of(flake, [], spin=spin)
    assert np.allclose(bands, flake.solve_ham())
    places = lattice.cell_moments.diagonal(0, 1, 2)[:2, ::spins].T
    assert np.allclose(places, flake.orb_vecs @ flake.lat_vecs)
    model.set_hop("J", 1, 1, [1, 0])
    with pytest.raises(InputError, match="has no value for J"):
        bands_of(model, [3, 4], spin=spin)


@pytest.mark.slow  # so that CI has installed it
@pytest.mark.parametrize("sparse", [False, True])
def test_a_model_of_tbmodels(sparse):
    tbmodels = pytest.importorskip("tbmodels")
    model = tbmodels.Model(on_site=[0.4, -0.2], dim=2, pos=PLACES, uc=VECTORS)
    for bond in BONDS:
        model.add_hop(*bond)
    model.set_sparse(sparse)
    lattice, bands = bands_of(model, [3, 4])
    model.set_sparse(False)
    assert np.allclose(bands, model.eigenval(lattice.momenta))
    assert np.allclose(lattice.vectors, VECTORS) and np.allclose(lattice.positions, PLACES)
