"""The starting square, by the same iteration as at weak coupling. Each rank has all blocks."""

from typing import NamedTuple

import numpy as np

from kbesolver.contour.branch import from_left
from kbesolver.contour.row import Workspace
from kbesolver.contour.square import Square, convolve
from kbesolver.methods.nca.baths import Baths
from kbesolver.methods.nca.branch import OrderedBranch
from kbesolver.methods.nca.diagrams import Diagrams
from kbesolver.methods.nca.lattice import Hoppings, LatticeSquare
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.methods.nca.pseudo_particles import NO_BLOCKING, LocalHamiltonian
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.starting_square import Integrator, iterate_square, on_the_diagonal
from kbesolver.model import System
from kbesolver.parallel import Communicator
from kbesolver.quadrature import PAST, STARTING
from kbesolver.selfenergy.term import Times
from kbesolver.stacks import adjoint, flip


class BlockSquare:
    """The blocks of one size. `improve` sets their `sigma` and `rates`, as in `StartingSquare`."""

    def __init__(
        self,
        static: np.ndarray,
        fields: np.ndarray,
        dt: float,
        density: np.ndarray,
        kick: np.ndarray,
        branch: OrderedBranch | None,
    ) -> None:
        """`fields` are (block, t, size, size), and `density` is K before the `kick`."""
        self._fields, self._dt, self._branch, size = fields, dt, branch, static.shape[-1]
        mixed = branch.start if branch else np.zeros((len(static), size, 0, size), complex)
        first = kick @ density @ adjoint(kick), from_left(kick, mixed)
        self._propagate = Integrator(static, Workspace(size, 2, dt, PAST, NO_BLOCKING), *first)
        self.green = self._propagate.free()

    def improve(self, sigma: np.ndarray) -> float:
        """For a packed S. Returns the change."""
        before, self.sigma = self.green, Square.unpacked(sigma, self.green.mixed.shape[3])
        integral = convolve(self.sigma, before, self._dt, self._branch, NO_BLOCKING)
        self.rates = Square(
            -1j * (self._fields[:, None, :, None] @ before.real + integral.real),
            -1j * (from_left(self._fields, before.mixed) + integral.mixed),
        )
        self.green = self._propagate(self.rates)
        return self.green.distance(before)

    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """K(t, t) and its rate, as (t, block, size, size)."""
        density, along_t = (
            on_the_diagonal(one.real).swapaxes(0, 1) for one in (self.green, self.rates)
        )
        return -1j * density, -1j * (along_t + flip(along_t))


class NcaSquare(NamedTuple):
    """`local` is the impurities' G, and `measured` is as in `SelfEnergy`."""

    blocks: list[BlockSquare]
    local: Square
    lattice: LatticeSquare | None
    measured: np.ndarray


def _block_squares(
    system: System,
    states: LocalStates,
    hamiltonian: LocalHamiltonian,
    dt: float,
    equilibrium: Equilibrium | None,
) -> list[BlockSquare]:
    kspace, squares = system.kspace, []
    if equilibrium:
        density = -equilibrium.local_states @ equilibrium.basis.evenly[-1]
    else:
        density = states.uncorrelated(kspace.uncorrelated_density[0])
    kick = states.many_body(np.broadcast_to(kspace.kick, kspace.bare.shape)[0])
    for place, static in enumerate(hamiltonian.static):
        fields = np.stack([hamiltonian.fields(time)[place] for time in range(PAST)], axis=1)
        first, branch = (states.in_blocks(density)[place], states.in_blocks(kick)[place]), None
        if equilibrium:
            matsubara = states.in_blocks(equilibrium.local_states)[place]
            branch = OrderedBranch(equilibrium.basis, matsubara)
        squares.append(BlockSquare(static, fields, dt, *first, branch))
    return squares


def solve_starting_square(
    system: System,
    states: LocalStates,
    hamiltonian: LocalHamiltonian,
    hoppings: Hoppings,
    equilibrium: Equilibrium | None,
    comm: Communicator,
) -> NcaSquare:
    """Collective."""
    dt, basis = hoppings.dt, equilibrium.basis if equilibrium else None
    blocks = _block_squares(system, states, hamiltonian, dt, equilibrium)
    diagrams, baths = Diagrams(system, states), Baths(system, dt, PAST, basis, rows=PAST)
    times = Times.joined([baths.times(n, dt * STARTING[n]) for n in range(PAST)])
    nodes = basis.size if basis else 0
    lattice: LatticeSquare | None = None

    def pseudo_and_local() -> tuple[np.ndarray, Square]:
        pseudo = states.joined([own.green.packed() for own in blocks])
        return pseudo, Square.unpacked(diagrams.green(pseudo)[None], nodes)

    def improve() -> float:
        pseudo, local = pseudo_and_local()
        delta = Square.unpacked(baths.hybridisation(local.packed()[0], times)[None], nodes).packed()
        changes = [lattice.improve(local)] if lattice else []
        delta = delta + lattice.delta.packed() if lattice else delta
        sigma = states.in_blocks(diagrams.self_energy(pseudo, delta[0]))
        return float(np.max([*changes, *map(BlockSquare.improve, blocks, sigma, strict=True)]))

    if system.impurities.are_on_a_lattice:
        lattice = LatticeSquare(hoppings, equilibrium, pseudo_and_local()[1])
    iterate_square(improve, states.shapes[-1][1] + system.orbitals, basis is not None, comm)
    return NcaSquare(blocks, pseudo_and_local()[1], lattice, baths.measured)
