"""From G to S, with all the terms that a system has."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from kbesolver.imaginary import Basis
from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import LANES, add_to_chunks, chunks_for, from_chunks, to_chunks
from kbesolver.model import Lattice, System
from kbesolver.model.symmetry import Momenta
from kbesolver.observables import Columns, energy_tells_pairs
from kbesolver.parallel import Communicator, own_share, summed
from kbesolver.quadrature import HALF_STENCIL
from kbesolver.row import Row
from kbesolver.selfenergy.gw import GW
from kbesolver.selfenergy.phonon import Phonon, Sandwich
from kbesolver.selfenergy.second_born import SecondBorn, needs_opposite_cells
from kbesolver.selfenergy.t_matrix import ResolvedTMatrix, TMatrix
from kbesolver.selfenergy.term import IMAGINARY, Pairs, ScreenedTerm, Term, Times
from kbesolver.selfenergy.transforms import LocalTransform, transform_for
from kbesolver.selfenergy.transposing import Transposer
from kbesolver.snapshot import GREATER, LESSER

Screen = Callable[[Row, Row], None]  # given P, writes w chi w
Dress = Callable[[np.ndarray], np.ndarray]  # D from Pi, both as (mode, kind, pair)

_BEYOND_MEAN_FIELD: dict[str, Callable[[System], SecondBorn | ScreenedTerm]] = {
    "second-born": SecondBorn,
    "gw": lambda system: GW(system.lattice.degeneracy, system.lattice),
    "gw-single-spin": lambda system: GW(0.5 if system.lattice.spinors else 1, system.lattice),
    "t-matrix": lambda system: ResolvedTMatrix() if system.lattice.spinors else TMatrix(),
}


def _interaction_term(system: System) -> SecondBorn | ScreenedTerm | None:
    if not (system.correlated and system.interaction.has_self_energy):
        return None
    return _BEYOND_MEAN_FIELD[system.interaction.self_energy](system)


def screened_momenta(system: System) -> Momenta | None:
    """The q at which chi is solved, if the interaction is screened."""
    term = _interaction_term(system)
    if not isinstance(term, ScreenedTerm):
        return None
    if system.interaction.local:
        return Momenta(Lattice((), system.lattice.onsite))
    return system.kspace.of_pairs(term.sums_momenta)


@kernel
def _add_local(
    lesser: np.ndarray,
    greater: np.ndarray,
    green: np.ndarray,
    times: tuple[np.ndarray, np.ndarray, np.ndarray],
    counted: float,
    targets: np.ndarray,
    shares: np.ndarray,
    sigma: np.ndarray,
    measured: np.ndarray,
) -> None:
    """Add a local term, given as (pair, n, n), to the chunks `sigma`, and its part of I^<(t, t) to
    `measured`. `times` are each pair's row in that, its column and its weight. The particles
    that leave each orbital count in the `Columns` `targets`, with `shares` as (n, target)."""
    rows, columns, weights = times
    for pair, a, b in np.ndindex(lesser.shape):
        chunk, lane = pair // LANES, pair % LANES
        given, result = green[chunk, 0, :, a, b, :, lane], sigma[chunk, 0, :, a, b, :, lane]
        for kind, value in ((LESSER, lesser[pair, a, b]), (GREATER, greater[pair, a, b])):
            result[kind, 0] += value.real
            result[kind, 1] += value.imag
        integrand = lesser[pair, a, b] * complex(given[GREATER, 0], -given[GREATER, 1])
        if columns[chunk, lane] != IMAGINARY:
            integrand -= greater[pair, a, b] * complex(given[LESSER, 0], -given[LESSER, 1])
        collision, own = integrand * weights[chunk, lane], measured[rows[chunk, lane]]
        own[a] += collision.imag / 2
        own[lesser.shape[1]] += counted * collision.imag
        for place in range(len(targets)):
            own[targets[place]] += 2 * shares[a, place] * collision.real


@kernel
def _fill_times(
    n: int,
    first: int,
    dt: float,
    weights: np.ndarray,
    tau: np.ndarray,
    tau_weights: np.ndarray,
    strengths: np.ndarray,
    phonon_strengths: np.ndarray,
    indices: np.ndarray,
    reals: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """The arrays of `Times`, gathered by their type. NumPy takes far longer for a short row."""
    for chunk, lane in np.ndindex(indices.shape[1:]):
        pair = LANES * chunk + lane
        real = pair - len(tau)
        if real < 0:
            column, t_prime, weight = IMAGINARY, -1j * tau[pair], 1j * tau_weights[pair]
        else:
            column, t_prime = first + real, complex(dt * (first + real))
            weight = complex(weights[real]) if real < len(weights) else 0j
        indices[0, chunk, lane], indices[1, chunk, lane] = max(n, 0), column
        numbers[0, chunk, lane], numbers[1, chunk, lane] = t_prime, weight
        reals[0, chunk, lane] = max(n, 0) * dt
        reals[1, chunk, lane] = strengths[n] * strengths[column]
        reals[2, chunk, lane] = phonon_strengths[n] * phonon_strengths[column]


def _phases(turns: np.ndarray, times: Times) -> np.ndarray:
    """P_a(t) conj(P_b(t')) as (pair, n, n), for the diagonal of P as (time, n)."""
    later, earlier = turns[times.rows.ravel()], turns[times.columns.ravel()]
    return np.asarray(later[:, :, None] * earlier[:, None].conj())


def _turns(angles: np.ndarray) -> np.ndarray:
    """exp(i angles) for (time, n), and lastly 1, for the index IMAGINARY."""
    return np.exp(1j * np.vstack([angles, 0 * angles[:1]]))


class _LocalTerm(NamedTuple):
    """A local term, with what the drives do to it.

    Attributes
    ----------
    targets, shares : as in `_add_local`.
    turns : P of `Term.peierls_positions` as (time, n), if it is not 1.
    factors : as (time, n), if a drive multiplies S by their value at t and their conjugate at t'.
    modes : its places among the dynamic phonons.
    """

    term: Term
    targets: np.ndarray
    shares: np.ndarray
    turns: np.ndarray | None
    factors: np.ndarray | None
    modes: np.ndarray

    def values(self, green: Pairs, dressed: np.ndarray | None) -> list[np.ndarray]:
        """S^< and S^> as (pair, n, n), for G in one cell and the D of its `modes`."""
        times, phases = green.times, None
        if self.turns is not None:
            phases = _phases(self.turns, times)
            green = green.times_phases(phases)
        if dressed is not None and len(self.modes):
            both = cast(Phonon, self.term).with_propagator(green, dressed)
        else:
            both = self.term.checked_values(green)
        values = [kind[0] if phases is None else kind[0] * phases.conj() for kind in both]
        if self.factors is None:
            return values
        factors = _phases(self.factors, times)
        return [factors * one for one in values]


class SelfEnergy:
    """For the k-points of this rank, up to `points` times, and up to `rows` rows at once.

    A row has `room` for so many real times, and by default for all. G is given at the `momenta`, by
    default the system's.

    Attributes
    ----------
    green : where the steppers write the row of G that `of_row` reads.
    measured : the `Columns` of each row that was evaluated last. Their correlation is that of the
        local terms.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        points: int,
        comm: Communicator,
        basis: Basis | None = None,
        rows: int = 1,
        room: int = 0,
        momenta: Momenta | None = None,
    ) -> None:
        self._system, self._comm, self._dt, self._rows = system, comm, dt, rows
        self._times = dt * np.arange(LANES * chunks_for(points + HALF_STENCIL))
        # At the index IMAGINARY, which is the last, the interaction is undriven, or not yet on.
        fields = system.fields(self._times)[0]
        self._strengths = np.append(1 + fields.interaction, system.thermal)
        self._phonon_strengths = np.append(1 + fields.phonon, system.thermal)
        # Without `points` this is the equilibrium, whose t = 0 comes before a step of A.
        self._potential = fields.potential * bool(points)
        self._hopping = np.append(fields.hopping_scale, 1) if points else np.ones(1)
        dressed = np.array([system.terms[place].scatters for place in system.modes.terms], bool)
        self._sandwich = Sandwich(system.modes.vertices * dressed[:, None, None])
        self._momenta = system.kspace if momenta is None else momenta
        self._weights = self._momenta.weights[own_share(self._momenta.distinct, comm)]
        self._site = system.same_site if system.interaction.local else None
        self._free_branch = basis is not None and not system.thermal

        terms = [cast(Term, term).prepared(system, self._times) for term in system.terms]
        own = _interaction_term(system)
        self._screened = own if isinstance(own, ScreenedTerm) else None
        self._second_born = own if isinstance(own, SecondBorn) else None
        terms += [self._second_born] if self._second_born else []
        self._columns = Columns(system)
        self._local = [
            part
            for place, one in enumerate(terms)
            if one.local and one.scatters
            for part in self._as_local(place, one)
        ]
        self._nonlocal = [term for term in terms if not term.local]
        self.measured = np.zeros((0, self._columns.count))
        self.make_room(room or points, basis)

    def _as_local(self, place: int, term: Term) -> Iterator[_LocalTerm]:
        """Neighbours in two directions are two parts, each with half of S and its own phase."""
        system, lattice = self._system, self._system.lattice
        flows, turns, factors = np.zeros((system.orbitals, self._columns.count)), None, None
        if place in system.leads:
            flows[:, self._columns.flows.start + system.leads.index(place)] = lattice.charges
        if (positions := term.peierls_positions(lattice)) is not None:
            flows[:, self._columns.currents] = positions
            turns = _turns(self._potential @ positions.T) if self._potential.any() else None
        if (bias := system.bias_phases(place, self._times)) is not None:
            factors = _turns(-np.outer(bias, lattice.charges))
        if term.is_lattice and (self._hopping != 1).any():
            factors = np.outer(self._hopping, np.ones(system.orbitals))
        for bond in [None] if term.bond is None else [term.bond, -term.bond]:
            shares, own = flows.copy(), factors
            if bond is not None:  # each bond belongs to two sites
                shares[:, self._columns.currents] -= np.outer(lattice.charges, bond) / 2
                own = _turns(np.outer(self._potential @ bond, lattice.charges)) / math.sqrt(2)
                own = own if factors is None else own * factors
            targets, modes = np.flatnonzero(shares.any(axis=0)), system.modes.terms == place
            shares = np.ascontiguousarray(shares[:, targets])
            yield _LocalTerm(term, targets, shares, turns, own, np.flatnonzero(modes))

    def make_room(self, room: int, basis: Basis | None) -> None:
        """For rows of so many real times. Without a basis they have no imaginary ones."""
        system, nodes = self._system, basis.size if basis else 0
        self._tau, self._tau_weights = np.zeros((2, LANES * chunks_for(nodes)))
        if basis:
            self._tau[:nodes], self._tau_weights[:nodes] = basis.tau, basis.weights
        chunks = self._rows * (chunks_for(nodes) + chunks_for(room + HALF_STENCIL))

        is_local = all(term.local for term in system.terms)
        is_local = is_local and (system.interaction.local or not _interaction_term(system))

        def transposer(momenta: Momenta) -> Transposer:
            shape = system.frame.kinds, system.orbitals, system.orbitals, 2, LANES
            every_cell = self._screened is not None or needs_opposite_cells(system)
            transform = LocalTransform(momenta) if is_local else transform_for(momenta, every_cell)
            return Transposer(len(momenta.weights), transform, shape, chunks, self._comm)

        self._particles = transposer(self._momenta)
        self.green = Row(self._particles.to_cells, nodes)
        self._sigma = Row(self._particles.from_cells, nodes)
        if momenta := screened_momenta(system):
            self._pairs = transposer(momenta)
            self._source = Row(self._pairs.from_cells, nodes)
            self._interaction = Row(self._pairs.to_cells, nodes)

    def times(self, n: int, weights: np.ndarray, first: int = 0) -> Times:
        """The times of row n, whose real columns begin at `first` and have these weights.

        Row IMAGINARY is the equilibrium.
        """
        shape = chunks_for(len(self._tau) + len(weights)), LANES
        indices, reals = np.empty((2, *shape), int), np.empty((3, *shape))
        numbers = np.empty((2, *shape), complex)
        branch, strengths = (
            (self._tau, self._tau_weights),
            (self._strengths, self._phonon_strengths),
        )
        _fill_times(
            n,
            first,
            self._dt,
            np.ascontiguousarray(weights),
            *branch,
            *strengths,
            indices,
            reals,
            numbers,
        )
        return Times(indices[0], indices[1], reals[0], numbers[0], reals[1], numbers[1], reals[2])

    def of_row(self, times: Times, screen: Screen | None, dress: Dress | None) -> Row:
        """One row of S, from that of G in `green`. Collective."""
        self._evaluate(times, screen, dress)
        return self._sigma

    def of_values(
        self,
        green: np.ndarray,
        times: Times,
        screen: Callable[[np.ndarray], np.ndarray] | None = None,
        dress: Dress | None = None,
    ) -> np.ndarray:
        """S for G as (own k, kind, pair, n, n); `screen` works on such arrays too.

        Without `dress`, the dynamic phonons are taken as bare.
        """
        used = slice(len(times.rows))

        def screen_rows(source: Row, screened: Row) -> None:
            assert screen is not None
            screened.chunks[used] = to_chunks(screen(from_chunks(source.chunks[used])))

        self.green.chunks[used] = to_chunks(green)
        self._evaluate(times, screen_rows, dress)
        return from_chunks(self._sigma.chunks[used])

    def _polarisation(self, times: Times) -> np.ndarray:
        """Pi of the dynamic phonons at all pairs, as (mode, kind, pair). Collective."""
        chunks = self.green.chunks[: len(times.rows)]
        own = self._weights @ chunks.reshape(*chunks.shape[:2], math.prod(chunks.shape[2:]))
        local = from_chunks(summed(own, self._comm).reshape(len(chunks), 1, *chunks.shape[2:]))[0]
        turns = [one.turns for one in self._local if len(one.modes) and one.turns is not None]
        if turns:  # all phonons have the same, and a diagonal M does not notice them
            local = local * _phases(turns[0], times)
        loops = self._sandwich.of_each(local.reshape(-1, *local.shape[2:])).reshape(
            -1, *local.shape
        )
        loops = np.einsum("mxpab,xpab->mxp", loops, local[::-1].conj())
        return np.asarray(
            1j * self._system.lattice.degeneracy * times.phonon_scales.ravel() * loops
        )

    def _interacting(self, green: Pairs) -> Pairs:
        """What the interaction's self-energy is made from."""
        return green if self._site is None else green.in_one_cell().masked(self._site)

    def _evaluate(self, times: Times, screen: Screen | None, dress: Dress | None) -> None:
        chunks, first_row, last_row = len(times.rows), int(times.rows[0, 0]), times.rows[-1, 0]
        self.measured = np.zeros((last_row + 1 - first_row, self._columns.count))
        counts_pairs = self._counts_pairs(self._strengths[first_row : last_row + 1])
        if not counts_pairs:
            self.measured[:, self._columns.pairs] = np.nan
        if not self._system.scatters:
            return
        dressed = dress(self._polarisation(times)) if dress and self._system.modes else None
        mine = self._particles.gather(chunks)
        times = times[mine]
        if self._screened and screen:
            self._pairs.plan(chunks)
            for first, green in self._batches(times):
                source = self._pairs.blank(len(green.planes))
                add_to_chunks(source, *self._screened.source(self._interacting(green)))
                self._pairs.write(first, source)
            self._pairs.scatter()
            screen(self._source, self._interaction)
            self._pairs.gather(chunks)
        for first, green in self._batches(times):
            sigma = self._particles.blank(len(green.planes))
            interacting = self._interacting(green)
            if self._screened:
                interaction = Pairs(self._pairs.read(first, len(sigma)), green.times)
                add_to_chunks(sigma, *self._screened.evaluate(interacting, interaction))
                sigma *= green.times.scales[:, None, None, None, None, None]
            for term in self._nonlocal:
                term.add_to(sigma, interacting if term is self._second_born else green)
            if self._free_branch:
                sigma *= (green.times.columns != IMAGINARY)[:, None, None, None, None, None]
            in_one_cell = green.in_one_cell() if self._local else green
            pairs = slice(LANES * (mine.start + first), LANES * (mine.start + first + len(sigma)))
            for local in self._local:
                own = None if dressed is None else dressed[local.modes, :, pairs]
                values = local.values(in_one_cell, own)
                self._add_local(local, values, sigma, green, first_row)
            if counts_pairs:
                self._count_pairs(interacting, first_row)
            self._particles.write(first, sigma)
        self._particles.scatter()
        if self._local or counts_pairs:
            self.measured = summed(self.measured, self._comm)

    def _counts_pairs(self, strengths: np.ndarray) -> bool:
        """It costs about as much as S, so it is left out where the energy tells the same."""
        if not self._second_born or not self._system.lattice.has_spin:
            return False
        return not energy_tells_pairs(self._system, strengths)

    def _count_pairs(self, green: Pairs, first_row: int) -> None:
        assert self._second_born is not None
        times, by_cell = green.times, self._second_born.pair_integrand(green)
        weights = (times.weights * self._strengths[times.columns]).reshape(-1, 1)
        integrand = np.tensordot(self._particles.cell_weights[: len(by_cell)], by_cell, 1) * weights
        pairs = self.measured[:, self._columns.pairs]
        np.add.at(pairs, times.rows.ravel() - first_row, integrand.imag)

    def note_screening(self, excess: np.ndarray) -> None:
        """Complete `measured`, given the mean of i (chi - P)^<(t, t) over q as (row, n, n)."""
        assert self._screened is not None
        self.measured[:, self._columns.pairs] = self._screened.pairs(excess)

    def _batches(self, times: Times) -> Iterator[tuple[int, Pairs]]:
        """G in real space, a few of this rank's chunks at a time, each after its first chunk."""
        size = self._particles.batch
        for first in range(0, len(times.rows), size):
            some = times[first : first + size]
            yield first, Pairs(self._particles.read(first, len(some.rows)), some)

    def _add_local(
        self,
        local: _LocalTerm,
        values: list[np.ndarray],
        sigma: np.ndarray,
        green: Pairs,
        first_row: int,
    ) -> None:
        """Also measures the term's part of I^<(t, t), which is not the interaction's energy."""
        lesser, greater = (np.require(kind, complex, ["C", "W"]) for kind in values)
        if self._free_branch and not local.term.is_lattice:
            lesser = lesser * green.is_real[:, None, None]
        times = green.times.rows - first_row, green.times.columns, green.times.weights
        counted = float(local.term.counted_energy), local.targets, local.shares
        _add_local(lesser, greater, green.planes, times, *counted, sigma, self.measured)
