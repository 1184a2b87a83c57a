"""The distance between two solves of one window, in G and in every series that is shown."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import numpy as np

from kbesolver.snapshot import GREATER, LESSER
from kbetui.analysis.distribution import usual_width
from kbetui.analysis.measured_error import Difference, MeasuredError
from kbetui.analysis.spectrum import PROBE_CUTOFF
from kbetui.analysis.time_series import OBSERVABLES
from kbetui.common.mesh import Mesh
from kbetui.config import probing
from kbetui.errors import InputError
from kbetui.session import Session

Differing = Literal["numerics", "grid", "approximation", "ansatz"]
_DENSITY_TIMES, _TEMPERATURE_TIMES = 128, 6  # each costs a pass over all k
_FEWEST_KEPT, _ANSATZ_LAGS = 16, 9
_LEAST_CHANGE = 1e-4  # of the occupations, against which the GKBA's error is counted
_SAMPLED_MOMENTA = 12  # that stand for all in the error of a temperature


def shown_series(run: Session, differing: Differing) -> Iterator[tuple[str, np.ndarray]]:
    """Each name, and its real values as (t, column). Some are worth their cost in one check."""
    system = run.system
    assert system is not None
    for name in OBSERVABLES:
        with suppress(InputError):  # the model does not have it
            yield name, run.observable(name).values
    for order in run.orders:
        values = run.order(order).values
        yield f"order {order}", np.column_stack([values.real, values.imag])
    drive = probing.find_probing_drive(system)
    if drive and (
        differing == "grid" or run.background or probing.is_weak(drive, system, run.times[-1])
    ):
        with suppress(InputError):  # light that turns has no response
            yield "response", run.probed(drive)[2]
    if differing == "grid":
        yield (
            "bands",
            run.at_all_times(run.grid.multiplicity @ run.stored_occupations(True) / system.nk),
        )
    if differing == "approximation" and not system.gkba:
        local = run.solved.local(np.zeros(1, int), np.arange(run.solved_points))[:, 0]
        electrons = system.lattice.charges > 0
        retarded = (local[GREATER] - local[LESSER]).diagonal(0, 1, 2)[:, electrons].mean(axis=1)
        yield "retarded", np.column_stack([retarded.real, retarded.imag])


def _of_densities(
    runs: tuple[Session, Session], mesh: Mesh, differing: Differing
) -> dict[str, Difference]:
    """The largest error of an entry of rho: of its mean, and on one grid of that at any k."""
    shared = np.unique(np.linspace(0, mesh.rows[-1], _DENSITY_TIMES).astype(int))
    found = np.zeros((2, len(shared), 1))
    for place, time in enumerate(shared.tolist()):
        ours, theirs = (
            run.extended.density[index : index + 1][0][list(run.grid.unfolding)]
            for run in runs
            for index in [time * round(mesh.unit / run.dt)]
        )
        found[0, place] = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max()
        if differing != "grid":
            found[1, place] = np.linalg.norm(ours - theirs, axis=(1, 2)).max()
    names = ["density"] if differing == "grid" else ["density", "momenta"]
    return {name: Difference(shared, values) for name, values in zip(names, found, strict=False)}


def _of_temperatures(runs: tuple[Session, Session], mesh: Mesh, dt: float) -> Difference:
    end = mesh.unit * mesh.rows[-1]
    width = min(usual_width(dt, round(end / dt)), end / (2 * PROBE_CUTOFF))
    times = np.linspace(PROBE_CUTOFF * width, end - PROBE_CUTOFF * width, _TEMPERATURE_TIMES)
    shared = np.unique((times / mesh.unit).round().astype(int))
    same_momenta = runs[0].grid.unfolding == runs[1].grid.unfolding

    def apart(time: int, stored: np.ndarray | None = None) -> float:
        ours, theirs = (run.distribution_of(mesh.unit * time, width, stored) for run in runs)
        return float(np.subtract(*1 / np.array([ours.beta, theirs.beta])))

    if (
        (count := runs[0].grid.distinct) <= _SAMPLED_MOMENTA
        or not same_momenta
        or runs[0].solved.dissipates
    ):
        return Difference(shared, np.array([[apart(time)] for time in shared]))
    some = np.linspace(0, count - 1, _SAMPLED_MOMENTA).astype(int)
    sampled = ((time, apart(time, some)) for time in shared)  # they may miss the Fermi level
    return Difference(shared, np.array([[x if np.isfinite(x) else apart(t)] for t, x in sampled]))


def _of_local_green(runs: tuple[Session, Session], mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The squared distance and norm of each row.

    Particles go round a smaller grid sooner, so its error at a lag is the run's at a longer one.
    """
    ours, theirs = (np.array(run.system.lattice.grid) for run in runs if run.system)
    share = min((theirs / ours)[theirs != ours].max(), 1)
    distances, norms = mesh.squares(*(run.solved.local(*mesh.indices(run.dt)) for run in runs))
    reached = mesh.lags <= share * mesh.rows[:, None]
    return (distances * reached).sum(axis=1) / share, norms.sum(axis=1)


def _of_occupations(runs: tuple[Session, Session], mesh: Mesh) -> tuple[np.ndarray, float]:
    """The squared distance of the bands' changes in each row, and the second run's mean square."""
    both = (
        run.occupations_on(np.append(0, mesh.indices(run.dt)[1]), True)[:, run.grid.unfolding]
        for run in runs
    )
    ours, theirs = (one[1:] - one[0] for one in both)
    norm = np.average((theirs**2).mean(axis=(1, 2)), weights=mesh.rows)
    return ((ours - theirs) ** 2).mean(axis=(1, 2)), max(norm, _LEAST_CHANGE**2)


def _within_the_memory(run: Session, mesh: Mesh) -> Mesh:
    """A G that is an ansatz tells nothing at lags that the collisions or the dephasing forget."""
    system = run.system
    assert system is not None
    reach = system.gkba.width if system.gkba else 1 / system.relaxation_rates.max()
    longest = math.ceil(min(reach / mesh.unit, mesh.lags[-1]))
    return mesh._replace(lags=np.unique(np.linspace(0, longest, _ANSATZ_LAGS).round().astype(int)))


def _on_kept_times(runs: tuple[Session, Session], mesh: Mesh) -> Mesh:
    """A mesh whose times both runs have stored, if they share enough."""
    strides = (
        run.solved.stride // math.gcd(run.solved.stride, round(mesh.unit / run.dt)) for run in runs
    )
    last = mesh.rows[-1] // (units := math.lcm(*strides))
    return Mesh.up_to(last, units * mesh.unit) if last >= _FEWEST_KEPT else mesh


def _of_green(runs: tuple[Session, Session], mesh: Mesh, differing: Differing) -> np.ndarray:
    norm: np.ndarray | float
    if differing == "ansatz":
        distance, norm = _of_occupations(runs, mesh)
    elif differing == "grid":
        mesh = _within_the_memory(runs[0], mesh) if runs[0].solved.dissipates else mesh
        distance, norm = _of_local_green(runs, mesh)
    else:
        distance, norm = runs[0].solved.squares_from(runs[1].solved, mesh)
    return np.asarray(np.sqrt(distance / norm))


def distance(
    runs: tuple[Session, Session], differing: Differing, dt: float, points: int, stride: int
) -> MeasuredError:
    """On a window of so many `points` of the step `dt`. Both solves have every `stride`-th."""
    mesh = Mesh.up_to((points - 1) // stride, stride * dt)
    shared = np.arange(mesh.rows[-1] + 1)
    ours, theirs = (
        {
            name: values[shared * round(mesh.unit / run.dt)]
            for name, values in shown_series(run, differing)
        }
        for run in runs
    )
    series = {
        name: Difference(shared, ours[name] - theirs[name]) for name in ours if name in theirs
    }
    kept = _on_kept_times(runs, mesh)
    units = round(kept.unit / mesh.unit)
    for name, one in _of_densities(runs, kept, differing).items():
        series[name] = one._replace(indices=units * one.indices)
    mesh_of_green = mesh if runs[0].solved.dissipates else kept
    if runs[0].system and runs[0].system.scatters:  # nothing else comes to a temperature
        series["temperature"] = _of_temperatures(runs, mesh, dt)
    series = {name: one._replace(indices=stride * one.indices) for name, one in series.items()}
    return MeasuredError(
        points,
        round(mesh_of_green.unit / dt) * mesh_of_green.rows,
        _of_green(runs, mesh_of_green, differing),
        series,
    )
