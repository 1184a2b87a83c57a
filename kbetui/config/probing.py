"""The probing drive of a linear response, and the *background*: the same run without it."""

import numpy as np

from kbesolver import Drive, System
from kbesolver.observables import Densities, Meter, Observables, time_blocks
from kbetui.config.problem import system_of
from kbetui.config.schema import Config

_WEAK = 0.1  # radians of a Peierls phase, or the energy or weight of a dipole
_NOTHING = 1e-10


def field_drives(system: System) -> list[Drive]:
    return [action.drive for action in system.actions if action.is_field and action.form.peak]


def find_probing_drive(system: System) -> Drive | None:
    """The last drive that is a field."""
    return next(reversed(field_drives(system)), None)


def is_weak(drive: Drive, system: System, t_max: float) -> bool:
    return drive.on(system).size * drive.waveform.peak_until(t_max) < _WEAK


def background_of(config: Config) -> Config:
    """For a config that has a probing drive."""
    if config.system is None:
        return config.updated({"pulse": {"intensity": 0, "amplitude": 0}})
    system = system_of(config)
    place = [drive is find_probing_drive(system) for drive in system.drives].index(True)
    return config.updated({f"drive.{place}.{config.system.drive[place].shape.size_key}": 0})


def coupled_signals(
    system: System,
    drive: Drive,
    times: np.ndarray,
    density: Densities,
    bath_current: np.ndarray | float = 0.0,
    seen: Observables | None = None,
) -> np.ndarray:
    """-dH/dA per cell as (t, direction), or the moment of a dipole drive as (t, 1).

    `density` is rho as (t, distinct k, n, n). The drive need not be the system's own. What the
    solver has `seen` spares a pass through rho.
    """
    if drive.on(system).drives_current:
        if seen:
            return seen.current[: len(times)]
        meter = Meter(system, times[1] - times[0] if len(times) > 1 else 1)
        return np.asarray(meter.current(times, density) + bath_current)
    if seen and seen.mean_density.size:
        mean = seen.mean_density[: len(times)]
    else:
        blocks = time_blocks(len(times), system.kspace.bare.size)
        mean = np.concatenate(
            [np.tensordot(density[some], system.kspace.weights, (1, 0)) for some in blocks]
        )
    mean = system.lattice.phased(mean - system.lattice.holes, -system.fields(times)[0].potential)
    moment = np.einsum("ab,tba->t", np.asarray(drive.matrix), mean).real
    return np.asarray(system.lattice.degeneracy * moment[:, None])


def moves_unprobed(config: Config, drive: Drive) -> bool:
    """Whether the signal of the probing drive could change without that drive."""
    if config.system is None:  # the ring's full band stays as it is
        return False
    system, t_max = system_of(background_of(config)), config.solver.t_max
    rho = system.kspace.initial_density
    if not system.is_undriven(t_max) or system.has_bath_current:  # rho does not tell that
        return True
    if not (system.scatters or system.thermal or system.modes):
        h = system.kspace.undriven + system.kspace.mean_field.of(rho)
        return bool(np.abs(h @ rho - rho @ h).max() > _NOTHING)
    # An equilibrium drifts by the step's error, unless a symmetry holds the signal at zero.
    signal = np.abs(coupled_signals(system, drive, np.zeros(1), rho[None])).max()
    return not system.is_at_rest(t_max) or (system.scatters and signal > _NOTHING)


def needs_background(config: Config) -> bool:
    system, wanted = system_of(config), config.solver.background
    if wanted is False or (drive := find_probing_drive(system)) is None:
        return False
    if drive.turns:  # such light has no response here
        return False
    return (wanted or is_weak(drive, system, config.solver.t_max)) and moves_unprobed(config, drive)
