"""Occupations, energy and current per cell, from the time diagonal."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kbesolver.model import Lattice, System
from kbesolver.model.drives import Fields
from kbesolver.quadrature import MOULTON, PAST, STARTING, derivative, interpolation

_TIMES_AT_ONCE = 64  # bounds the memory of a model with many bonds
_ENTRIES_AT_ONCE = 1 << 20
_SAVED = "measured_"
_WAITING = 1024  # times that are measured together, at most
# Shares of the interaction's own strength. Below the first the pairs are measured, and below the
# second its energy is round-off.
_WEAK, _VANISHING = 0.05, 1e-6
PHONON_COLUMNS = "displacement", "phonon_momentum", "phonon_variance", "phonon_number", "coupling"


class Densities(Protocol):
    """rho as (t, distinct k, n, n): an array, or what gives one for some times."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, times: slice, /) -> np.ndarray: ...


def time_blocks(count: int, entries: int) -> list[slice]:
    """Blocks of `count` times, in which to work through a rho with so many `entries` at each."""
    size = min(max(_ENTRIES_AT_ONCE // entries, 1), _TIMES_AT_ONCE)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class Columns:
    """Where a row of numbers has what the self-energy tells of one time.

    Attributes
    ----------
    correlation : the mean Im I^<_aa(t, t) / 2 of each orbital.
    bath_energy : the energy of the terms that count theirs.
    pairs : <n_up n_down> of each orbital beyond Hartree-Fock; NaN where it was not measured.
    flows : the particles of one spin that pass into each of `System.leads` in unit time.
    phonons : the `PHONON_COLUMNS` of each dynamic one. The last is the energy of <dX dn>.
    currents : -dH/dA of the terms for one spin, beyond that of <X>, if they take Peierls phases,
        and what `System.relaxes_dipoles` adds.
    local_states : under NCA, the means of `Impurities.measured`.
    """

    def __init__(self, system: System) -> None:
        size = system.orbitals
        self.correlation, self.bath_energy = slice(size), size
        self.pairs = slice(size + 1, 2 * size + 1)
        self.flows = slice(self.pairs.stop, self.pairs.stop + len(system.leads))
        first = self.flows.stop
        self.phonons = slice(first, first + len(PHONON_COLUMNS) * len(system.modes))
        directions = system.has_bath_current * system.lattice.dimensions
        self.currents = slice(self.phonons.stop, self.phonons.stop + directions)
        self.count = self.currents.stop + sum(system.impurities.measured)
        self.local_states = slice(self.currents.stop, self.count)


def pair_share(system: System) -> float:
    """The share of U's correlation energy that unlike spins have. GW counts equal ones too."""
    return 0.5 if system.interaction.self_energy == "gw" else 1


def uncorrelated_doubles(lattice: Lattice, density: np.ndarray) -> np.ndarray:
    """Hartree-Fock's <n_up n_down> as (t, site), for the mean rho as (t, n, n)."""
    filled = lattice.charges * (density - lattice.holes).diagonal(0, 1, 2).real
    if not lattice.spinors:
        return np.asarray(filled**2)
    mixing = np.abs(density[:, ::2, 1::2].diagonal(0, 1, 2)) ** 2
    return np.asarray(filled[:, ::2] * filled[:, 1::2] - lattice.charges[1] * mixing)


def energy_tells_pairs(system: System, strengths: np.ndarray) -> bool:
    """Whether each orbital's correlation energy gives its `Columns.pairs`."""
    return system.is_hubbard and bool(np.abs(strengths).min() > _WEAK)


def _nothing() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True)
class Observables:
    """Arrays that lead with the time. Energy and current are per cell, and count both spins.

    Attributes
    ----------
    occupations : of each orbital, for one spin, as (t, n). A hole has that of its electron.
    valence, conduction : those of the first and the last orbital.
    energy : <H(t)> = spin (tr h rho + tr S_HF rho / 2 + Im tr I^<(t, t) / 2), by the formula of
        Galitskii and Migdal, where h is without the mean field. Dynamic phonons count with all
        of theirs, and in the Nambu form it is that of H - mu N.
    work : what the drives have added to `energy` since t = 0+.
    current : -dH/dA along each reduced axis, plus dP/dt of the dipoles, as (t, direction).
    double_occupancy : <n_up n_down> as (t, site); it has no columns where it is unknown.
    keeps_number, keeps_energy : whether no bath breaks that law.
    lead_current : the particles that pass into each of `System.leads` in unit time, as (t, lead).
    displacement, phonon_momentum, phonon_variance, phonon_number : <X>, <P>, <X^2> - <X>^2 and
        <b+ b> of each dynamic phonon, as (t, mode).
    bath_current : the part of `current` that rho does not tell, as (t, direction). It has no
        columns unless a bath takes Peierls phases.
    local_moment, populations : under NCA, <S^2> of each impurity, and the probability of each of
        `Impurities.state_names`, as (t, impurity) and (t, state).
    mean_density : the mean of rho over k as (t, n, n), from a method that need not keep every rho.
    """

    valence: np.ndarray
    conduction: np.ndarray
    energy: np.ndarray
    work: np.ndarray
    occupations: np.ndarray
    current: np.ndarray
    double_occupancy: np.ndarray
    keeps_number: bool = True
    keeps_energy: bool = True
    lead_current: np.ndarray = field(default_factory=_nothing)
    displacement: np.ndarray = field(default_factory=_nothing)
    phonon_momentum: np.ndarray = field(default_factory=_nothing)
    phonon_variance: np.ndarray = field(default_factory=_nothing)
    phonon_number: np.ndarray = field(default_factory=_nothing)
    bath_current: np.ndarray = field(default_factory=_nothing)
    local_moment: np.ndarray = field(default_factory=_nothing)
    populations: np.ndarray = field(default_factory=_nothing)
    mean_density: np.ndarray = field(default_factory=_nothing)

    @property
    def number_drift(self) -> float | None:
        """The largest change of the particle number; None where a bath breaks the law."""
        number = self.occupations.sum(axis=1)
        return float(np.abs(number - number[0]).max()) if self.keeps_number else None

    @property
    def energy_drift(self) -> float | None:
        """The largest change of the energy less the work; None where a bath breaks that law."""
        drift = np.abs(self.energy - self.work - self.energy[0]).max()
        return float(drift) if self.keeps_energy else None

    @property
    def energy_trend(self) -> float:
        """The energy that a step gains in error, over the second half of the times."""
        late = (self.energy - self.work)[len(self.energy) // 2 :]
        return float(np.polyfit(np.arange(len(late)), late, 1)[0]) if self.keeps_energy else 0.0


class Meter:
    """Gives the `Observables` of a growing solution, and measures each time only once."""

    def __init__(self, system: System, dt: float, with_density: bool = False) -> None:
        self._system, self._dt, self._with_density = system, dt, with_density
        self.columns = Columns(system)
        self._measured: list[list[np.ndarray]] = []
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._points = 0

    def _lattice_means(self, fields: Fields, density: Densities) -> list[np.ndarray]:
        """The energy of `KSpace.driven` without the dipole drives, the -dH/dA that rho tells, the
        `moments`, and the undriven energy of the hoppings if a drive scales them."""
        kspace, lattice, parts = self._system.kspace, self._system.lattice, []
        hamiltonian = kspace.hamiltonian
        for some in time_blocks(len(fields.potential), kspace.bare.size):
            given = fields.potential[some], density[some]
            static = [part.mean(*given) for part in hamiltonian.static]
            energy, current = (np.sum(values, axis=0) for values in zip(*static, strict=True))
            kinetic, raised = np.zeros_like(energy), fields.hopping[some]
            if self._system.peak_fields.hopping.any():
                kinetic, flow = hamiltonian.given.mean_of_hoppings(*given)
                energy, current = energy + raised * kinetic, current + raised[:, None] * flow
            moments = np.zeros((len(energy), len(hamiltonian.moments)))
            for axis, part in enumerate(hamiltonian.moments):
                moments[:, axis], flow = part.mean(*given)
                electric = fields.electric[some, axis]
                energy, current = (
                    energy + electric * moments[:, axis],
                    current + electric[:, None] * flow,
                )
            if lattice.inner_spans.any() and fields.dipole[some].any():
                dipole = lattice.phased(fields.dipole[some], given[0])
                mean = np.tensordot(given[1], kspace.weights, (1, 0))
                current = current + lattice.current_of(dipole, mean)
            parts.append((energy, current, moments, kinetic))
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def _with_polarisation(self, current: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Adds dP/dt, where P is minus the `moments` at the first steps."""
        if not moments.size or len(moments) < PAST:
            return current
        vectors = self._system.lattice.cartesian
        change = derivative(moments[:, : vectors.shape[1]]) / self._dt
        change = np.pad(change, [(0, len(current) - len(change)), (0, 0)])
        return np.asarray(current - change @ np.linalg.pinv(vectors))

    def current(self, times: np.ndarray, density: Densities) -> np.ndarray:
        """`Observables.current` without the `bath_current`, for rho at successive steps."""
        fields = self._system.fields(times)[0]
        return self._with_polarisation(*self._lattice_means(fields, density)[1:3])

    def kicked_charge(self, density: np.ndarray) -> np.ndarray:
        """The area of the current during a small jump of A, as (direction,), given rho(0+).

        It is the Hall part that dipoles have where their components do not commute.
        """
        kspace, jump = self._system.kspace, self._system.jump
        both, shares = np.array([kspace.before_kick(density), density]), np.array([[0], [1]])
        moved, charge = np.zeros(3), np.zeros(kspace.lattice.dimensions)
        for axis, part in enumerate(kspace.hamiltonian.moments):
            (before, after), flows = part.mean(shares * jump.potential, both)
            moved[axis] = after - before
            charge += jump.electric[0, axis] * flows.mean(axis=0)
        vectors = kspace.lattice.cartesian
        return np.asarray(charge - moved[: vectors.shape[1]] @ np.linalg.pinv(vectors))

    def _measure(
        self, times: np.ndarray, density: np.ndarray, correlation: np.ndarray
    ) -> list[np.ndarray]:
        system, spin = self._system, self._system.lattice.degeneracy
        drives, slopes = system.fields(times)
        of_lattice, current, moments, kinetic = self._lattice_means(drives, density)
        in_cells, lattice = system.kspace.mean_field.in_cells(density), system.lattice
        whole = in_cells[:, 0]
        mean, scale = whole - lattice.holes, 1 + drives.interaction
        occupations = lattice.charges * np.einsum("taa->ta", mean).real

        def expected(operator: np.ndarray) -> np.ndarray:
            phased = lattice.phased(operator, drives.potential)
            return np.asarray(spin * np.einsum("tab,tba->t", phased, mean).real)

        columns, U = self.columns, system.hubbard * lattice.sites / lattice.orbitals
        # The correlation energy vanishes with the interaction's strength, and is divided by it.
        vanishes = np.abs(scale[:, None]) < _VANISHING
        correlated = spin * correlation[:, columns.correlation]
        correlated /= np.where(vanishes, 1, scale[:, None])
        pairs = self._pairs(correlation[:, columns.pairs], correlated, vanishes)
        correlated = np.where(vanishes, np.nan_to_num(U * pairs), correlated)
        interaction = system.kspace.mean_field.energy_of_cells(in_cells) + correlated.sum(axis=1)
        doubles = (
            uncorrelated_doubles(lattice, whole) + pairs[:, :: lattice.orbitals // lattice.sites]
        )
        ends = np.cumsum(system.impurities.measured)[:-1]
        *of_sites, spins, populations = np.split(correlation[:, columns.local_states], ends, axis=1)
        if system.impurities:  # whose states tell both outright
            interaction, doubles = of_sites[0][:, 0], of_sites[1]
        in_baths = spin * correlation[:, columns.bath_energy]
        energy = of_lattice + expected(drives.dipole) + scale * interaction + in_baths
        power = expected(slopes.dipole) + slopes.interaction * interaction
        if system.bethe_half_width:
            kinetic = kinetic + in_baths / drives.hopping_scale
        power += slopes.hopping * kinetic
        power += (slopes.electric[:, : moments.shape[1]] * moments).sum(axis=1)
        flows = spin * correlation[:, columns.flows]
        phonons = correlation[:, columns.phonons].reshape(
            len(times), len(system.modes), len(PHONON_COLUMNS)
        )
        of_baths = spin * correlation[:, columns.currents]
        if system.modes and of_baths.size:
            displacements = (1 + drives.phonon[:, None]) * phonons[..., 0]
            field = system.modes.field(displacements, drives.potential)
            of_baths = of_baths + lattice.current_of(field, whole)
        current = current + of_baths if of_baths.size else current
        power -= (slopes.potential * current).sum(axis=1)
        if system.modes:
            own, coupling = self._of_phonons(phonons, whole, drives)
            energy += own + (1 + drives.phonon) * coupling
            power += slopes.phonon * coupling
        of_electrons = occupations, energy, power, current, moments, doubles
        kept = whole.copy() if self._with_density else np.zeros((len(times), 0))
        return [*of_electrons, flows, of_baths, phonons, spins, populations, kept]

    def _of_phonons(
        self, phonons: np.ndarray, density: np.ndarray, drives: Fields
    ) -> tuple[np.ndarray, np.ndarray]:
        """The phonons' own energy, and that of their coupling at its undriven strength."""
        scale = 1 + drives.phonon
        modes, (displacement, _, _, number, correlated) = self._system.modes, phonons.T
        correlated = correlated.sum(axis=0) / np.where(np.abs(scale) < _VANISHING, np.inf, scale)
        coupling = correlated - (displacement.T * modes.forces(density, drives.potential)).sum(
            axis=1
        )
        return modes.frequencies @ (number + 0.5), coupling

    def _pairs(
        self, measured: np.ndarray, energies: np.ndarray, vanishes: np.ndarray
    ) -> np.ndarray:
        """`Columns.pairs`, from the correlation energy where it was not measured."""
        system = self._system
        if not system.correlated:
            return np.zeros_like(measured)
        if not system.is_hubbard:
            return measured
        if system.lattice.spinors:
            energies = energies + energies[:, np.arange(system.orbitals) ^ 1]
        told = np.where(vanishes, np.nan, pair_share(system) * energies / system.hubbard)
        return np.where(np.isnan(measured), told, measured)

    def correlation(self, collisions: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The `columns` of some times, with the interaction's share of the correlation.

        `collisions` is all of I^<(t, t) as (..., k, n, n); see `SelfEnergy.measured`.
        """
        whole = self._system.kspace.weights @ collisions.diagonal(0, -2, -1).imag / 2
        result, own = measured.copy(), self.columns.correlation
        result[..., own] = whole - measured[..., own]
        return result

    def add(self, density: np.ndarray, correlation: np.ndarray | None = None) -> None:
        """The next time, with rho as (distinct k, n, n). Only scattering gives a `correlation`."""
        row = np.zeros(self.columns.count) if correlation is None else correlation
        self._waiting.append((density, row))
        if len(self._waiting) * density.size > _ENTRIES_AT_ONCE or len(self._waiting) > _WAITING:
            self._measure_waiting()

    def add_smooth(
        self, steps: np.ndarray, density: np.ndarray, correlation: np.ndarray, end: int
    ) -> None:
        """The times up to the index `end`, by a polynomial through rho at a few real `steps`."""
        self._measure_waiting()
        rows = np.tile(correlation, (len(steps), 1))
        weights = interpolation(steps, np.arange(self._points, end))
        sampled = self._measure(self._dt * steps, density, rows)
        self._measured.append([np.tensordot(weights, values, 1) for values in sampled])
        self._points = end

    def _measure_waiting(self) -> None:
        if self._waiting:
            times = self._dt * (self._points + np.arange(len(self._waiting)))
            self._measured.append(
                self._measure(times, *map(np.array, zip(*self._waiting, strict=True)))
            )
            self._points, self._waiting = self._points + len(times), []

    def observables(self, density: np.ndarray, correlation: np.ndarray) -> Observables:
        """For rho as (t, distinct k, n, n), and `correlation` at the same times."""
        for n in range(self._points + len(self._waiting), len(density)):
            self.add(density[n], correlation[n])
        return self.measured()

    def _columns_up_to(self, points: int | None) -> list[np.ndarray]:
        self._measure_waiting()
        if not self._measured:
            raise ValueError("call begin or restore before observables")
        self._measured = [list(map(np.concatenate, zip(*self._measured, strict=True)))]
        return [values[:points] for values in self._measured[0]]

    def state(self, points: int) -> dict[str, np.ndarray]:
        """For `load`, where rho is not kept at all of these first times."""
        return {f"{_SAVED}{n}": values for n, values in enumerate(self._columns_up_to(points))}

    def load(self, state: Mapping[str, np.ndarray]) -> None:
        count = sum(name.startswith(_SAVED) for name in state)
        self._measured = [[state[f"{_SAVED}{n}"] for n in range(count)]]
        self._points = len(self._measured[0][0])

    def measured(self, points: int | None = None, coherent: int | None = None) -> Observables:
        """The observables at all times so far, or at so many.

        After the first `coherent` times, dP/dt has ended with the oscillations of P.
        """
        *of_electrons, flows, of_baths, phonons, spins, populations, kept = self._columns_up_to(
            points
        )
        occupations, energy, power, current, moments, doubles = of_electrons
        dt = self._dt
        has_doubles = self._system.lattice.has_spin and not np.isnan(doubles).any()
        early = dt * STARTING @ power[:PAST]
        increments = dt * np.convolve(power, MOULTON)[PAST : len(power)]
        return Observables(
            valence=occupations[:, 0],
            conduction=occupations[:, -1],
            energy=energy,
            work=np.concatenate([early, early[-1] + np.cumsum(increments)]),
            occupations=occupations,
            current=self._with_polarisation(current, moments[:coherent]),
            double_occupancy=doubles if has_doubles else doubles[:, :0],
            keeps_number=self._system.keeps_number,
            keeps_energy=all(term.keeps_energy for term in self._system.terms),
            lead_current=flows[:, :0] if np.isnan(flows).any() else flows,
            bath_current=of_baths,
            local_moment=spins,
            populations=populations,
            mean_density=kept,
            **dict(zip(PHONON_COLUMNS[:-1], np.moveaxis(phonons, 2, 0), strict=False)),
        )
