"""DMFT's self-consistency on any lattice, without a self-energy for the electrons.

With e_k for the hopping less its part on the impurities, and <...> for that part of a mean over k:

    G_k = G + (G e_k - G * Delta) * G_k,        Delta = <e_k G_k e_k> - <e_k G_k> * Delta

The new row of Delta enters G * Delta with the weight of one step, so iterating converges fast.
"""

import numpy as np

from kbesolver.contour.branch import Branch
from kbesolver.contour.square import Square, convolve, from_lower
from kbesolver.imaginary import FERMION
from kbesolver.kernels.planes import LANES, chunks_for
from kbesolver.methods.nca.electrons import ElectronGreen, Hybridisation
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.model import DivergenceError, System
from kbesolver.parallel import Communicator, own_share, summed
from kbesolver.quadrature import HALF_STENCIL, PAST
from kbesolver.stacks import product


class Hoppings:
    """e_k at this rank's k, for up to `capacity` times and a few beyond."""

    def __init__(self, system: System, dt: float, capacity: int, comm: Communicator) -> None:
        self._system, self._comm, own = system, comm, own_share(system.kspace.distinct, comm)
        self.own, self.dt = slice(own.start, own.stop), dt
        self._drives = system.fields(dt * np.arange(capacity + HALF_STENCIL + LANES))[0]
        self._undriven = system.impurities.split(system.kspace.undriven)[1][self.own, None]
        self._first, self._known = 0, self._undriven[:, :0]

    def at(self, first: int, end: int) -> np.ndarray:
        """At these times, as (k, t, n, n). The first of them must never go back."""
        system, self._known, self._first = (
            self._system,
            self._known[:, first - self._first :],
            first,
        )
        for time in range(first + self._known.shape[1], end):
            hopping = system.impurities.split(system.kspace.driven(self._drives, time))[1]
            self._known = np.concatenate([self._known, hopping[self.own, None]], axis=1)
        return self._known[:, : end - first]

    def along_a_row(self, nodes: int, first: int, end: int) -> np.ndarray:
        """At each column of a row that has so many imaginary `nodes`, and then these times."""
        on_branch = np.repeat(self._undriven, LANES * chunks_for(nodes), axis=1)
        return np.concatenate([on_branch, self.at(first, end)], axis=1)

    def means(self, green: np.ndarray, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """<e_k G_k> and <e_k G_k e_k>, for e_k at t and at t' as (k, pair, n, n). Collective."""
        once, weights = product(later[:, None], green), self._system.kspace.weights[self.own]
        both = [np.tensordot(weights, one, 1) for one in (once, product(once, earlier[:, None]))]
        return np.asarray(
            summed(np.array(both), self._comm) * self._system.impurities.same_impurity
        )


class LatticeSquare:
    """G_k at this rank's k and Delta on the starting square, as they converge along with G."""

    def __init__(self, hoppings: Hoppings, equilibrium: Equilibrium | None, green: Square) -> None:
        """`green` is a first guess of the impurities' G."""
        self._hoppings, self._nodes = hoppings, green.mixed.shape[3]
        along = hoppings.along_a_row(self._nodes, 0, PAST)
        self._earlier = np.tile(along, (1, PAST, 1, 1))
        self._later = np.repeat(along[:, -PAST:], along.shape[1], axis=1)
        self.green = Square(*(np.repeat(part, len(along), axis=0) for part in vars(green).values()))
        self.delta = Square(0 * green.real, 0 * green.mixed)
        self._of_green = self._of_delta = None
        if equilibrium:
            self._of_green = Branch(equilibrium.basis, FERMION, equilibrium.green[hoppings.own])
            self._of_delta = Branch(equilibrium.basis, FERMION, equilibrium.hybridisation)

    def _improved(
        self, source: Square, factor: np.ndarray, own: Square, branch: Branch | None
    ) -> Square:
        integral = convolve(Square.unpacked(factor, self._nodes), own, self._hoppings.dt, branch)
        return Square(from_lower(source.real + integral.real), source.mixed + integral.mixed)

    def improve(self, green: Square) -> float:
        """One iteration for this G of the impurities. Returns this rank's change. Collective."""
        before = self.green, self.delta
        factor = product(green.packed(), self._earlier[:, None])
        factor = factor - convolve(green, self.delta, self._hoppings.dt, self._of_delta).packed()
        self.green = self._improved(green, factor, self.green, self._of_green)
        once, twice = self._hoppings.means(self.green.packed(), self._later, self._earlier)[:, None]
        source = Square.unpacked(twice, self._nodes)
        self.delta = self._improved(source, -once, self.delta, self._of_delta)
        return max(self.green.distance(before[0]), self.delta.distance(before[1]))


def close_the_loop(
    n: int,
    horizon: int,
    local: np.ndarray,
    green: ElectronGreen,
    delta: Hybridisation,
    hoppings: Hoppings,
    comm: Communicator,
) -> np.ndarray:
    """One iteration of row n of G_k and Delta, for that of the impurities' G. Collective.

    Returns the row of Delta.
    """
    first = LANES * chunks_for(green.nodes)
    along = hoppings.along_a_row(green.nodes, horizon, horizon + local.shape[1] - first)
    factor = product(local[None], along[:, None]) - delta.after(n, local[None])
    converged = green.solve(n, local[None], factor)
    once, twice = hoppings.means(green.rows(n), along[:, first + n, None], along)[:, None]
    converged &= delta.solve(n, twice, -once)
    if summed(np.array([1.0 - converged]), comm):  # on any rank, so that all can try another step
        raise DivergenceError(f"the lattice's G diverges at t = {(horizon + n) * hoppings.dt:g}")
    return np.asarray(delta.rows(n)[0])
