"""The starting square [0, PAST)^2, by fixed-point iteration with polynomial quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kbesolver.contour.branch import Branch, from_left, transformed
from kbesolver.contour.row import Workspace
from kbesolver.contour.square import Square, convolve, from_lower
from kbesolver.imaginary import BOSON, FERMION
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.starting_phonons import PhononSquare, StartingPhonons
from kbesolver.model import DivergenceError, ModelError, System
from kbesolver.parallel import Communicator, largest
from kbesolver.quadrature import PAST, STARTING
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.selfenergy.term import Times
from kbesolver.snapshot import LESSER
from kbesolver.stacks import adjoint, flip
from kbesolver.thermal.sums import SharedMomenta

_MOST_ITERATIONS = 300  # reached only close to the step at which the iteration diverges
_ROUND_OFF = 2e-15  # of G, for each orbital that a product sums over
_BRANCH_ROUND_OFF = 30  # times as much: the transforms of the basis lose a digit or two
_SCREENED_SLACK = 100  # chi may be far larger than G, and so may its round-off
_RUNAWAY = 1e3  # a change of G, whose entries stay below 1


@dataclass(frozen=True)
class StartingSquare:
    """All that the steppers take over.

    Attributes
    ----------
    green, sigma, rates : G, S, and G's rate in t apart from the static h, at this rank's k.
    screened : chi at this rank's q, if there is one.
    density, density_rates, collisions : rho, its rate and I^<(t, t) at all k, as (t, k, n, n).
    measured : as in `SelfEnergy`.
    phonons : the dynamic ones, if there are any.
    """

    green: Square
    sigma: Square
    rates: Square
    screened: Square | None
    density: np.ndarray
    density_rates: np.ndarray
    collisions: np.ndarray
    measured: np.ndarray
    phonons: PhononSquare | None


def on_the_diagonal(real: np.ndarray) -> np.ndarray:
    """The lesser kind, as (k, t, n, n)."""
    return real[:, LESSER, np.arange(PAST), np.arange(PAST)]


class _SquareSelfEnergy:
    """Hands the whole square to `SelfEnergy` at once, one row after another."""

    def __init__(
        self, system: System, dt: float, equilibrium: Equilibrium | None, comm: Communicator
    ) -> None:
        basis = equilibrium.basis if equilibrium else None
        self._dt, self._nodes = dt, basis.size if basis else 0
        self.evaluation = SelfEnergy(system, dt, PAST, comm, basis, rows=PAST)
        self._times = Times.joined(
            [self.evaluation.times(n, dt * STARTING[n]) for n in range(PAST)]
        )
        self._strengths = 1 + system.fields(dt * np.arange(PAST))[0].interaction
        self._starts_correlated = system.thermal
        self.screened: Square | None = None
        self._branch = self.phonons = None
        if system.modes:
            matsubara = (
                (equilibrium.phonons, equilibrium.polarisation)
                if equilibrium
                else (np.zeros(0),) * 2
            )
            self.phonons = StartingPhonons(system, dt, basis, *matsubara)
        if momenta := screened_momenta(system):
            self._pairs, self._weights = SharedMomenta(len(momenta.weights), comm), momenta.weights
            self._couplings = system.couplings_at(momenta.points[self._pairs.own])
            if equilibrium:
                self._branch = Branch(
                    equilibrium.basis, BOSON, equilibrium.screened[self._pairs.own]
                )

    def _screen(self, values: np.ndarray) -> np.ndarray:
        """One step towards chi, which converges along with G."""
        source = Square.unpacked(values, self._nodes)
        for_mixed = self._couplings[:, None, None]
        for_real = self._couplings[:, None, None, None]
        factor = Square(
            source.real @ for_real * self._strengths[:, None, None],
            source.mixed @ for_mixed * self._starts_correlated,
        )
        integral = convolve(factor, self.screened or source, self._dt, self._branch)
        chi = Square(from_lower(source.real + integral.real), source.mixed + integral.mixed)
        self.screened = chi
        excess = self._pairs.whole(on_the_diagonal(source.real - chi.real).imag)
        self._excess = np.tensordot(self._weights, excess, 1)
        mixed = (for_mixed @ chi.mixed.swapaxes(2, 3) @ for_mixed).swapaxes(2, 3)
        return Square(for_real @ chi.real @ for_real, mixed).packed()

    def _dress(self, values: np.ndarray) -> np.ndarray:
        assert self.phonons is not None
        return self.phonons.dress(Square.unpacked(values[..., None, None], self._nodes)).packed()[
            ..., 0, 0
        ]

    def bosons(self) -> list[Square]:
        """chi and D, which converge along with G, as they stand."""
        return [one for one in (self.screened, self.phonons and self.phonons.green) if one]

    def __call__(self, green: Square) -> Square:
        sigma = self.evaluation.of_values(green.packed(), self._times, self._screen, self._dress)
        if self.screened:
            self.evaluation.note_screening(self._excess)
        return Square.unpacked(sigma, self._nodes)


class Integrator:
    """G from its rates. In the frame of the static h, each integral is that of a polynomial."""

    def __init__(
        self, static: np.ndarray, work: Workspace, density: np.ndarray, mixed: np.ndarray
    ) -> None:
        """`density` and `mixed` are rho and G(t, -i tau) at t = 0+."""
        self._weights, self._density, self._mixed = work.dt * STARTING, density, mixed
        levels, states = np.linalg.eigh(static)
        phases = np.exp(-1j * levels[:, None, None] * (work.dt * np.arange(PAST))[:, None, None])
        self._turns = (states[:, None] * phases) @ states.conj().swapaxes(1, 2)[:, None]
        self._back = self._turns.conj().swapaxes(2, 3)
        by_kind = np.array([[1, work.pauli], [0, -1j]])[:, : work.row_shape[0]]
        self._shares, offsets = by_kind[..., None, None, None, None]
        self._offsets = offsets * np.eye(static.shape[-1])

    def _turned(self, real: np.ndarray, mixed: np.ndarray) -> Square:
        real = self._turns[:, None, :, None] @ real @ self._back[:, None, None]
        return Square(from_lower(real), from_left(self._turns, mixed))

    def free(self) -> Square:
        """G where all rates are zero."""
        real = 1j * self._shares * self._density[:, None, None, None] + self._offsets
        return self._turned(real, np.repeat(self._mixed[:, None], PAST, axis=1))

    def __call__(self, rates: Square) -> Square:
        """Along the diagonal first, and from there along t."""
        weights, index = self._weights, np.arange(PAST)
        slope = self._back[:, None, :, None] @ rates.real @ self._turns[:, None, None]
        diagonal_slope = on_the_diagonal(slope) + flip(on_the_diagonal(slope))
        diagonal = 1j * self._density[:, None] + np.einsum("ts,ksab->ktab", weights, diagonal_slope)
        rise = np.einsum("ts,kxsjab->kxtjab", weights, slope, optimize=True)
        rise -= rise[:, :, index, index][:, :, None]
        mixed_rise = np.einsum("ts,ksalb->ktalb", weights, from_left(self._back, rates.mixed))
        return self._turned(
            self._shares * diagonal[:, None, None] + self._offsets + rise,
            self._mixed[:, None] + mixed_rise,
        )


def _initial(
    system: System, equilibrium: Equilibrium | None, own: slice
) -> tuple[np.ndarray, np.ndarray, Branch | None]:
    """rho at t = 0+; and at the `own` k, the mixed G there and the imaginary branch."""
    if equilibrium is None:
        density, size = system.kspace.initial_density, system.orbitals
        return density, np.zeros((len(density[own]), size, 0, size), complex), None
    density = -transformed(equilibrium.basis.evenly[-1:], equilibrium.green)[:, 0]
    kick = np.broadcast_to(system.kspace.kick, density.shape)
    branch = Branch(equilibrium.basis, FERMION, equilibrium.green[own])
    return kick @ density @ adjoint(kick), from_left(kick[own], branch.start), branch


def _require_physical(sigma: np.ndarray, momenta: SharedMomenta) -> None:
    """The steps take S(t', t) from S(t, t'), so they would not notice a term that breaks this."""
    is_close = np.allclose(sigma, flip(sigma).swapaxes(2, 3), atol=1e-8 * momenta.largest(sigma))
    if largest(not is_close, momenta.comm):
        hint = "is there a factor of i too many?"
        raise ModelError("terms", "must obey S(t', t) = -S(t, t')+, as G does", hint)


def iterate_square(
    improve: Callable[[], float], orbitals: int, has_branch: bool, comm: Communicator
) -> None:
    """Call `improve` until the change that it returns is round-off on all ranks. Collective."""
    converged = _ROUND_OFF * (1 + orbitals) * (_BRANCH_ROUND_OFF if has_branch else 1)
    for _ in range(_MOST_ITERATIONS):
        if (change := largest(improve(), comm)) < converged:
            return
        if not change < _RUNAWAY:
            break
    raise DivergenceError("the first steps diverge: dt is too large for this interaction or drive")


def solve_starting_square(
    system: System, dt: float, equilibrium: Equilibrium | None, comm: Communicator
) -> StartingSquare:
    """Collective."""
    own = (momenta := SharedMomenta(system.kspace.distinct, comm)).own

    def lesser_diagonal(square: Square) -> np.ndarray:
        return momenta.whole(on_the_diagonal(square.real)).swapaxes(0, 1)

    def local(density: np.ndarray) -> np.ndarray:
        return np.tensordot(system.kspace.weights, density, (0, 1))

    first_density, first_mixed, branch = _initial(system, equilibrium, own)
    static, work = (
        system.frame.static_hamiltonian[own],
        Workspace(system.orbitals, system.frame.kinds, dt, PAST),
    )
    propagate = Integrator(static, work, first_density[own], first_mixed)
    self_energy = _SquareSelfEnergy(system, dt, equilibrium, comm)
    drives = system.fields(dt * np.arange(PAST))[0]
    external = np.array([system.frame.external_field(drives, n) for n in range(PAST)])
    strengths = (1 + drives.interaction)[:, None, None, None]

    phonons, first_shifts = self_energy.phonons, np.zeros(len(system.modes))
    if system.thermal:
        unkicked = system.kspace.before_kick(first_density)
        first_shifts = system.modes.at_rest(np.tensordot(system.kspace.weights, unkicked, 1))

    green = updated = sigma = rates = integral = propagate.free()
    density, is_first = first_density, True

    def improve() -> float:
        nonlocal green, updated, sigma, rates, integral, density, is_first
        green = updated
        density = -1j * lesser_diagonal(green)
        field = (external + strengths * system.kspace.mean_field.of(density)).swapaxes(0, 1)
        field = (field + phonons.field(first_shifts, local(density)) if phonons else field)[own]
        earlier = self_energy.bosons()
        sigma = self_energy(green)
        if is_first and system.terms:
            _require_physical(sigma.real, momenta)
        integral = convolve(sigma, green, dt, branch)
        rates = Square(
            -1j * (field[:, None, :, None] @ green.real + integral.real),
            -1j * (from_left(field, green.mixed) + integral.mixed),
        )
        updated, changes = propagate(rates), []
        for place, now in enumerate(self_energy.bosons()):
            changes.append(1 if is_first else now.distance(earlier[place]) / _SCREENED_SLACK)
        is_first = False
        return max([updated.distance(green), *changes])

    iterate_square(improve, system.orbitals, branch is not None, comm)
    along_t = lesser_diagonal(rates)
    return StartingSquare(
        green=green,
        sigma=sigma,
        rates=rates,
        screened=self_energy.screened,
        density=density,
        density_rates=-1j * (along_t + flip(along_t)),
        collisions=lesser_diagonal(integral),
        measured=self_energy.evaluation.measured,
        phonons=phonons.square(first_shifts, local(density)) if phonons else None,
    )
