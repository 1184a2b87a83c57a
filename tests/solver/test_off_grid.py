"""Spectra at any momenta, against those of a grid that has them."""

import numpy as np
import pytest
from scipy.linalg import expm

from kbesolver.offgrid.steady import columns
from kbetui import InputError, open_session
from kbetui.analysis.spectrum import SPECTRA, photoemission
from kbetui.charts.catalogue import find_chart
from kbetui.charts.selection import Selection
from kbetui.config.presets import preset
from kbetui.config.schema import Config
from support import make_session

BONDS = [(0, 1, 0, [-0.6, 0.2]), (1, 0, 1, [-0.35, 0.1]), (0, 0, 1, [0.1, 0.15])]
CHAIN = {
    "lattice": {
        "grid": [12],
        "orbitals": 2,
        "spin": 2,
        "onsite": [0.3, -0.2],
        "positions": [[0.1], [0.55]],
        "hoppings": [{"a": a, "b": b, "cell": [cell], "value": t} for a, b, cell, t in BONDS],
    },
    "interaction": {"U": 0.9, "keep_bands": True},
    "start": {"beta": 3, "mu": 0.3},
    "drive": [
        {"coupling": "peierls", "direction": [1], "shape": "gaussian", "amplitude": 0.7}
        | {"center": 2, "width": 0.6, "frequency": 1.5},
        {"coupling": "dipole", "matrix": [{"a": 0, "b": 1, "value": [1, 0.4]}]}
        | {"shape": "delta", "amplitude": 0.2},
    ],
    "solver": {"dt": 0.1, "t_max": 9, "checks": []},
    "extrapolation.method": "none",
}
THERMAL = {"start.state": "thermal"}
MEAN_FIELD = {"interaction.self_energy": "hartree-fock"}
FAR_V = {"interaction.V": [{"a": 1, "b": 0, "cell": [1], "value": 0.3}]}
PHONON = {"kind": "phonon", "coupling": 0.4, "frequency": 0.9}
NCA = {"self_energy": "nca", "local": True, "keep_bands": False, "U": 2}
CASES = {
    "second Born": {},
    "thermal": THERMAL,
    "GW": THERMAL | FAR_V | {"interaction.self_energy": "gw"},
    "baths": THERMAL | {"bath": [PHONON | {"dynamic": True}, {"kind": "lead", "coupling": 0.3}]},
    "Nambu": THERMAL
    | {"lattice.spin": "nambu", "interaction.U": -1.2, "start.seed": "superconductor"},
    "NCA": THERMAL | {"interaction": NCA, "drive": CHAIN["drive"][:1]},
    "Hartree-Fock": THERMAL | MEAN_FIELD | FAR_V,
    "relaxation": MEAN_FIELD
    | {"bath": [PHONON | {"classical": True}, {"kind": "relaxation", "T1": 5, "T2": 3}]},
}


def chain(*changes):
    config = Config().updated(CHAIN)
    for change in changes:
        config = config.updated(change)
    return config


def apart(ours, theirs):
    assert ours[0] == pytest.approx(theirs[0], abs=2e-3)  # the frame depends on the grid
    return np.linalg.norm(ours[1] - theirs[1]) / np.linalg.norm(theirs[1])


@pytest.mark.parametrize("case", CASES)
def test_a_grid_gives_the_photoemission_of_a_shifted_one(case):
    """Its nearest k are 10 times as far off, or more. The Nambu form allows only half a step."""
    shift = {"lattice.shift": [0.5 if case == "Nambu" else 0.4]}
    with (
        open_session(make_session("a.h5", chain(CASES[case]))) as own,
        open_session(make_session("b.h5", chain(CASES[case], shift))) as other,
    ):
        for keys in {}, {"which": "empty", "orbital": 1}:
            theirs = other.photoemission(4.5, 1, **keys)
            assert apart(own.photoemission(4.5, 1, **keys), theirs) > 0.02
            assert apart(own.photoemission(4.5, 1, momenta=other.momenta, **keys), theirs) < 2e-3
        same = own.photoemission(4.5, 1, momenta=own.momenta)
        assert apart(same, own.photoemission(4.5, 1)) < 5e-4


def test_a_late_probe_takes_several_spans_through_a_cut_and_a_fit(monkeypatch):
    monkeypatch.setattr("kbesolver.offgrid.two_time._USUAL_SIDE", 120)
    long = {"bath": [{"kind": "lead", "coupling": 0.6, "bandwidth": 6}], "solver.memory": 12}
    long |= {"solver.t_max": 30, "extrapolation": {"method": "auto", "t_max": 50}}
    with (
        open_session(make_session("a.h5", chain(THERMAL, long))) as own,
        open_session(make_session("b.h5", chain(THERMAL, long, {"lattice.shift": [0.4]}))) as other,
    ):
        assert own.solved.cuts
        for time in 15, 42:
            ours = own.photoemission(time, 1.2, momenta=other.momenta)
            assert apart(ours, other.photoemission(time, 1.2)) < 3e-3
        with pytest.warns(UserWarning, match="faded out by the lag 6"):
            omega, ours = own.spectrum("total", momenta=other.momenta)
        for weights in 1, np.exp(1j * omega / 2):  # what the first lags tell
            moments = ((x * weights).sum(axis=1) for x in (ours, other.spectrum("total")[1]))
            assert next(moments) == pytest.approx(
                next(moments), rel=0.04 if np.ndim(weights) else 1e-4
            )


@pytest.mark.parametrize("start", [{}, THERMAL], ids=["sudden", "thermal"])
def test_the_gkba_has_the_satellites_that_its_own_g_lacks(start):
    weak = {"interaction.U": 0.4, "bath": [PHONON | {"coupling": 0.25}], "solver.t_max": 18}
    with (
        open_session(make_session("a.h5", chain(start, weak))) as truth,
        open_session(make_session("b.h5", chain(start, weak, {"solver.method": "gkba"}))) as gkba,
    ):
        for which in "occupied", "total":
            theirs = truth.photoemission(9, 2, which=which)
            plain = apart(photoemission(gkba.extended, 9, 2, 1024, which=which), theirs)
            assert apart(gkba.photoemission(9, 2, which=which), theirs) < min(plain / 4, 0.02)


def test_a_steady_self_energy_gives_the_columns_of_the_levels_that_it_stands_for():
    random, step, lead, lags = np.random.default_rng(0), 0.02, 150, 200
    h, coupling = random.normal(size=(2, 2, 2)) + 1j * random.normal(size=(2, 2, 2))
    h, coupling, levels, filled = h + h.conj().T, coupling / 2, np.array([0.7, -1.1]), [0.2, 0.9]
    density = np.array([[0.6, 0.2j], [-0.2j, 0.3]])

    def on(time):
        return np.sin(np.pi / 2 * np.minimum(time / lead, 1)) ** 2

    turns = [np.eye(4)]
    for share in on(np.arange(lead + lags - 1) + 0.5):
        whole = np.block([[h, share * coupling], [share * coupling.conj().T, np.diag(levels)]])
        turns.append(expm(-1j * step * whole) @ turns[-1])
    start = np.block([[density, 0 * h], [0 * h, np.diag(filled)]])
    phases = np.exp(-1j * step * np.outer(np.arange(lead + lags), levels))
    shares = step**2 * np.array([np.subtract(1, filled), filled])
    sigma = np.einsum("aj,xj,lj,bj->xlab", coupling, shares, phases, coupling.conj())[:, None]
    found = columns(expm(-1j * step * h)[None], sigma, density, on(np.arange(lead + 1)), lags)
    for ours, middle in zip(found, (np.eye(4), start), strict=True):
        exact = (np.array(turns[lead:]) @ middle @ turns[lead].conj().T)[:, :2, :2]
        assert np.abs(ours[0] - exact).max() < 2e-3


def test_a_probe_in_the_boltzmann_stage_sees_what_a_mesh_from_the_start_does(monkeypatch):
    weak = {"interaction.U": 0.5, "bath": [PHONON | {"coupling": 0.25}], "lattice.grid": [48]}
    solver = {"method": "gkba", "t_max": 80, "dt": 0.1, "fading": 4, "boltzmann": 20, "checks": []}
    path = make_session("a.h5", chain(THERMAL, weak, {"solver": solver}))
    found = []
    for side in 0, 10_000:
        monkeypatch.setattr("kbesolver.offgrid.ansatz._FROM_THE_START", side)
        with open_session(path) as session:
            found += [session.photoemission(60, 3, momenta=[0.4, 2], which=w) for w in SPECTRA]
            assert (next(iter(session._paths.values()))._span.memory is None) == bool(side)
    for ours, theirs in zip(found[:3], found[3:], strict=True):
        assert apart(ours, theirs) < 0.02


def test_the_path_passes_through_k_on_any_grid_and_follows_a_lasting_field():
    step = {"coupling": "peierls", "direction": [1, 0.4], "shape": "step", "amplitude": 0.5}
    free = {"lattice.grid": [4, 5], "interaction.U": 0, "drive": [step], "bath": []}
    times = {"solver": {"t_max": 40, "dt": 0.1, "checks": []}, "extrapolation.method": "none"}
    with open_session(make_session("a.h5", preset("graphene").updated(free | times))) as session:
        at = Selection.first(session).with_values(session, ["t=20", "w=4", "v=3", "m=31"])
        chart = find_chart("photoemission", [session]).build(session, at)
        lattice = session.system.lattice
        levels = np.linalg.eigvalsh(lattice.hamiltonian(lattice.waves(chart.momenta / 2 / np.pi)))
        assert [name for _, name in chart.x_names][1] == "K" and len(levels) == 31
        assert np.ptp(levels[int(chart.x_names[1][0])]) < 1e-9
        upper = chart.heat.y >= levels.mean()
        peaks = chart.heat.y[upper][chart.heat.values[upper].argmax(axis=0)]
        assert peaks == pytest.approx(levels[:, 1], abs=0.04)
        for momenta in [1, 2, 3], [[np.nan, 0]], "K":
            with pytest.raises(InputError, match="momenta"):
                session.spectrum(momenta=momenta)
