"""A whole problem, and what follows from it before any time step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from kbesolver.aliases import forward, renamed
from kbesolver.model import checks
from kbesolver.model.checks import ModelError, cached_array
from kbesolver.model.drives import Action, Drive, Fields
from kbesolver.model.frame import Frame
from kbesolver.model.gkba import Gkba
from kbesolver.model.impurities import Impurities
from kbesolver.model.interaction import Interaction
from kbesolver.model.kspace import KSpace
from kbesolver.model.lattice import Lattice
from kbesolver.model.modes import Modes
from kbesolver.model.order import NEEDS, Ordering
from kbesolver.model.periodicity import Periodicity, periodicity_of
from kbesolver.model.spinors import doubled, lifted_couplings, lifted_drive, lifted_pairs
from kbesolver.model.start import Start
from kbesolver.model.symmetry import SAME, Momenta
from kbesolver.model.terms import TermPhysics

_SAMPLES = 1000  # of a drive, to see that it is off
_COLDEST = 300  # beta times a half-width; energies are then within 1e-4 of those at T = 0


class DivergenceError(ArithmeticError):
    """The time stepping has left the physical range. `setting` is the likely cause."""

    def __init__(
        self, text: str = "", setting: Literal["dt", "compression", "memory"] = "dt"
    ) -> None:
        super().__init__(text)
        self.setting = setting


class EquilibriumError(ArithmeticError):
    """The equations of the thermal start have not converged."""


@dataclass(frozen=True, eq=False)
class System:
    """A whole problem. It is checked when it is made, and nothing changes it afterwards.

        H(t) = H_lattice + H_interaction + the drives' couplings,   plus the `terms` in S

    `kspace` and `frame` hold what the solvers derive from it.

    Parameters
    ----------
    lattice, interaction, start, drives : see their classes. A lattice with spinors is replaced by
        its double, and the start and the drives follow.
    terms : baths, and any other `Term` that adds to the interaction's self-energy. They are copied.
    symmetries : use those that the lattice and the drives have. They change only the cost.
    recentre : where the levels lie far from zero, solve for G(t, t') exp(i E (t - t')), with
        E = `energy_zero` in their middle.
    mirrors_freely : solve G^< alone wherever it tells G^> (see `Frame.kinds`), also if that takes
        another `energy_zero`, or if G(-k) is not G(k).
    gkba : scatter by that ansatz, and not by the two-time equations. It is kept with numbers in the
        place of "auto", and dropped if nothing scatters.

    Raises
    ------
    ModelError : if the parts do not fit together.
    """

    lattice: Lattice
    interaction: Interaction = field(default_factory=Interaction)
    start: Start = field(default_factory=Start)
    drives: Sequence[Drive] = ()
    terms: Sequence[TermPhysics] = ()
    symmetries: bool = True
    recentre: bool = True
    mirrors_freely: bool = False
    gkba: Gkba | None = None

    components = renamed("frame.kinds")
    rhythm = renamed("periodicity")
    picture = renamed("frame.static_hamiltonian")
    momenta = renamed("kspace")
    is_even = renamed("kspace.is_even")

    def __post_init__(self) -> None:
        checks.instance("lattice", self.lattice, Lattice)
        checks.settle(
            self,
            drives=checks.sequence("drives", self.drives),
            terms=checks.sequence("terms", self.terms),
        )
        checks.instance("start", self.start, Start)
        for place, drive in enumerate(self.drives):
            checks.instance(f"drives.{place}", drive, Drive)
        if isinstance(self.lattice.spin, str):
            self._double()
        with checks.inside("interaction"):
            checks.instance("", self.interaction, Interaction).check(self.lattice)
        with checks.inside("start"):
            self.start.check(self.lattice)
        terms = []
        for place, term in enumerate(self.terms):
            with checks.inside(f"terms.{place}"):
                if not isinstance(term, TermPhysics):
                    raise ModelError("", f"must be an instance of Term, not {term!r}")
                terms.append(term.frozen_for(self))
        checks.settle(self, terms=tuple(terms))
        self.actions  # noqa: B018  (making them checks the drives)
        if self.interaction.keep_bands and any(term.is_lattice for term in self.terms):
            text = "has no bands to keep on the Bethe lattice"
            raise ModelError("interaction.keep_bands", text, "shift start.mu")
        if self.interaction.is_exact and self.terms:
            text = "exact takes a closed model of electrons alone, and this one has a bath"
            raise ModelError("interaction.self_energy", text, "use second-born or gw")
        if (self.branch_beta or 0) < 0:
            raise ModelError("start.beta", "must not be negative on the Bethe lattice")
        if isinstance(name := self.start.seed, str) and name not in self.ordering.parameters:
            raise ModelError("start.seed", f"{name} needs {NEEDS[name]}")
        if self.gkba is not None:
            own = checks.instance("gkba", self.gkba, Gkba)
            checks.settle(self, gkba=own.checked_for(self) if self.scatters else None)

    def _double(self) -> None:
        lattice, start = self.lattice, self.start
        if start.occupations is not None and len(start.occupations) == lattice.orbitals:
            start = replace(start, occupations=np.repeat(start.occupations, 2).tolist())
        if lattice.spin == "nambu" and start.filling is not None:
            levels = np.linalg.eigvalsh(lattice.hamiltonian(lattice.waves(lattice.momenta)))
            mu = start.chemical_potential(levels, Momenta(lattice).weights)
            start = replace(start, mu=mu)
        lattice = doubled(lattice, start.mu)
        drives = tuple(lifted_drive(lattice, drive) for drive in self.drives)
        checks.settle(self, lattice=lattice, start=start, drives=drives)

    def at_mu(self, mu: float | None) -> System:
        """With the mu that its equilibrium has found for a filling, which is part of a Nambu h."""
        if mu in (None, self.start.mu) or self.start.filling is None or not self.lattice.has_holes:
            return self
        assert mu is not None
        onsite = self.lattice.onsite - (mu - self.start.mu) * self.lattice.charges
        # `keep_bands` subtracts the bare Fermi sea of this filling. Without it the filling goes, as
        # the rates in saved sessions count from the `Frame` that mu alone gives.
        filling = self.start.filling if self.interaction.keep_bands else None
        start = replace(self.start, mu=mu, filling=filling)
        return replace(self, lattice=replace(self.lattice, onsite=onsite.tolist()), start=start)

    def chemical_term(self, mu: float) -> np.ndarray:
        """What mu N is beyond that which h has taken off already, as (n, n)."""
        return np.diag((mu - self.lattice.has_holes * self.start.mu) * self.lattice.charges)

    @cached_property
    def ordering(self) -> Ordering:
        """Its order parameters and its seed."""
        return Ordering(self)

    @property
    def order_parameters(self) -> dict[str, np.ndarray]:
        """`Ordering.parameters`, with those inside one cell as (n, n)."""
        return {name: self.ordering.shortened(w) for name, w in self.ordering.parameters.items()}

    @property
    def seed(self) -> np.ndarray | None:
        """`Ordering.seed`, as (n, n) if it lies inside one cell."""
        return None if self.ordering.seed is None else self.ordering.shortened(self.ordering.seed)

    @property
    def has_local_self_energy(self) -> bool:
        """Whether S, with its mean field, is the same at all k."""
        beyond = self.correlated and not (self.interaction.local or self.interaction.is_nca)
        return not (self.lattice.dimensions and (beyond or self.between_cells.hoppings))

    @property
    def may_order(self) -> bool:
        """Whether anything could make its equilibrium unstable."""
        binds = any(term.binding(self) for term in self.terms) or self.interacts
        return binds and not self.interaction.is_exact  # a finite system breaks no symmetry

    @cached_property
    def modes(self) -> Modes:
        """The dynamic phonons."""
        return Modes.of(self.lattice, self.terms)

    @cached_property
    def impurities(self) -> Impurities:
        """The sites that NCA solves; none under any other approximation."""
        return Impurities(self)

    @property
    def orbitals(self) -> int:
        """How many there are in a cell, the n of every matrix."""
        return self.lattice.orbitals

    @property
    def nk(self) -> int:
        """How many momenta the grid has, distinct or not."""
        return len(self.lattice.momenta)

    @cached_array
    def _given_couplings(self) -> np.ndarray:
        return self.interaction.matrix(self.lattice.sites)

    @cached_array
    def couplings(self) -> np.ndarray:
        """w inside one cell, as (n, n): V, and U on its diagonal or between the two spins."""
        return lifted_couplings(self.lattice, self._given_couplings)

    @cached_array
    def hartree_excess(self) -> np.ndarray:
        """That of the `interaction` in the indices of G, as (n, n)."""
        lattice, acts = self.lattice, self.interaction.self_energy != "none"
        given = np.zeros((lattice.sites,) * 2) + acts * np.asarray(self.interaction.hartree_excess)
        spins = np.ones((self.orbitals // lattice.sites,) * 2)
        return np.kron(given, spins) * np.outer(lattice.charges, lattice.charges)

    @cached_array
    def hubbard(self) -> np.ndarray:
        """The U of each orbital's site, as (n,)."""
        return np.repeat(self._given_couplings.diagonal(), self.orbitals // self.lattice.sites)

    @cached_array
    def same_site(self) -> np.ndarray:
        """Whether the interaction inside a cell joins two orbitals, directly or not, as (n, n)."""
        joined = (self.couplings != 0) | np.eye(self.orbitals, dtype=bool)
        return np.asarray(np.linalg.matrix_power(joined, self.orbitals))

    @property
    def strongest_coupling(self) -> float:
        """At any time, over all that one orbital is coupled to."""
        squares, raised = self.couplings_by_cell**2, self.peak_fields.interaction.item()
        # The exchange field of any number of other cells is no larger than their largest V.
        alone = max((self.couplings**2).sum(axis=1).max(), squares.max())
        strongest = squares.sum(axis=(0, 2)).max() if self.correlated else alone
        return float(np.sqrt(strongest) * (1 + raised))

    @cached_property
    def correlated(self) -> bool:
        """Whether the interaction's self-energy has a memory."""
        beyond = self.interaction.self_energy != "hartree-fock"
        acting = self.couplings if self.interaction.local else self.couplings_by_cell
        return self.interaction.is_nca or (beyond and bool(acting.any()))

    @cached_property
    def is_hubbard(self) -> bool:
        """Whether every orbital has a U, and there is no V."""
        U = self.hubbard
        return bool(U.all()) and np.count_nonzero(self.couplings_by_cell) == len(U)

    @property
    def scatters(self) -> bool:
        """Whether any part of the self-energy has a memory."""
        return self.correlated or any(term.scatters for term in self.terms)

    @cached_array
    def relaxation_rates(self) -> np.ndarray:
        """1 / T1 and 1 / T2."""
        return sum((term.relaxation_rates for term in self.terms), np.zeros(2))

    @property
    def dissipates(self) -> bool:
        """Whether the occupations of the one-particle states change."""
        return self.scatters or bool(self.relaxation_rates.any())

    @property
    def keeps_number(self) -> bool:
        """Whether no bath and no pair field changes the number of particles."""
        if self.lattice.has_holes and self.relaxation_rates.any():  # whose bands mix in the holes
            return False
        of_drives = all(action.keeps_number for action in self.actions)
        return of_drives and all(term.keeps_number for term in self.terms)

    @property
    def leads(self) -> list[int]:
        """The places among the `terms` of those that exchange particles with the system."""
        return [place for place, term in enumerate(self.terms) if term.is_lead]

    @property
    def relaxes_dipoles(self) -> bool:
        """Whether a relaxation time changes the polarisation, which is no part of the current."""
        return bool(
            self.lattice.dipoles and self.lattice.dimensions and self.relaxation_rates.any()
        )

    @property
    def has_bath_current(self) -> bool:
        """Whether the `terms` add to the current."""
        return self._terms_take_phases or self.relaxes_dipoles

    @property
    def _terms_take_phases(self) -> bool:
        inside = (term.peierls_positions(self.lattice) is not None for term in self.terms)
        return any(inside) or bool(self._bonds_of_terms)

    @property
    def _bonds_of_terms(self) -> list[np.ndarray]:
        return [term.bond[None] for term in self.terms if term.bond is not None]

    @property
    def has_momenta(self) -> bool:
        """False for a cluster, and for a Bethe lattice whose one cell only gives it a direction."""
        return self.lattice.dimensions > 0 and not self._bonds_of_terms

    @property
    def bethe_half_width(self) -> float:
        """That of the band which the terms stand for; 0 without a Bethe lattice."""
        return sum(term.energy_spread for term in self.terms if term.is_lattice)

    @cached_array
    def spans(self) -> np.ndarray:
        """`Bonds.spans` of all that takes a Peierls phase, as (bond, direction)."""
        lattice = self.lattice
        moments = lattice.moments if lattice.dipoles else []
        inside = (self.peak_fields.dipole[0] != 0) | self._terms_take_phases
        between = [part.bonds.spans for part in (lattice, *moments)]
        return np.concatenate([*between, *self._bonds_of_terms, lattice.inner_spans[inside]])

    def bias_phases(self, term: int, times: np.ndarray) -> np.ndarray | None:
        """The integral of the bias on this term up to each ascending time, if it has one."""
        biases = [action.form.area(times) for action in self.actions if action.lead == term]
        return np.sum(biases, axis=0) if biases else None

    @property
    def thermal(self) -> bool:
        """Whether the start is the equilibrium of all that the system has."""
        return self.start.state == "thermal"

    @property
    def branch_beta(self) -> float | None:
        """The length of the contour's imaginary branch, if it has one.

        An uncorrelated start needs it for the terms that are part of the free lattice. Zero
        temperature then stands for one of 1 / 300 of their half-width.
        """
        start, spread = self.start, self.bethe_half_width
        if self.thermal:
            return start.beta
        if not spread or start.occupations or start.beta == 0 or start.filling in (0, 1):
            return None
        return start.beta or _COLDEST / spread

    @cached_property
    def between_cells(self) -> Lattice:
        """V beyond one cell, held as the hoppings of a lattice."""
        pairs = self.interaction.between_cells if self.interaction.self_energy != "none" else ()
        return Lattice(self.lattice.grid, [0.0] * self.orbitals, lifted_pairs(self.lattice, pairs))

    def couplings_at(self, momenta: np.ndarray) -> np.ndarray:
        """The w(q) that is screened, as (q, n, n), for `momenta` as (q, direction).

        With spinors, GW has U between equal spins too, as it has with spin = 2. The T-matrix has
        a site's pair in the place of its first orbital.
        """
        own, far = self.couplings, self.between_cells
        if self.lattice.spinors and self.interaction.self_energy == "t-matrix":
            own = np.diag(self.hubbard * (np.arange(self.orbitals) % 2 == 0))
        elif self.lattice.spinors:
            own = own + np.diag(self.hubbard)
        if self.interaction.local:
            return np.repeat(own[None], len(momenta), axis=0).astype(complex)
        return np.asarray(own + far.hamiltonian(far.waves(momenta)))

    @cached_array
    def couplings_by_cell(self) -> np.ndarray:
        """w(R) as (R, n, n): first at R = 0, and then at the cells of `between_cells`."""
        bonds = self.between_cells.bonds
        couplings = np.zeros((1 + len(bonds.cells), self.orbitals, self.orbitals))
        couplings[0] = self.couplings
        np.add.at(couplings, (1 + bonds.cell, bonds.a, bonds.b), bonds.values.real)
        return couplings

    @cached_array
    def joined_directions(self) -> np.ndarray:
        """Whether anything joins two cells along each direction, so that the grid matters there."""
        parts = (
            self.lattice,
            self.between_cells,
            *(self.lattice.moments if self.lattice.dipoles else ()),
        )
        steps = [part.bonds.cells[part.bonds.cell[part.bonds.values != 0]] for part in parts]
        return np.asarray(np.concatenate(steps).any(axis=0))

    @property
    def is_approximated(self) -> bool:
        """Whether any part of the self-energy is an approximation."""
        if self.interaction.is_nca:  # which is exact for a lone atom
            return bool(self.terms) or self.impurities.are_on_a_lattice
        of_interaction = self.interaction.is_given and not self.interaction.is_exact
        return of_interaction or not all(term.is_exact for term in self.terms)

    @property
    def interacts(self) -> bool:
        """Whether any U or V acts."""
        return bool(self.couplings_by_cell.any())

    @cached_property
    def actions(self) -> list[Action]:
        """What each of the drives does to this system."""
        actions = []
        for place, drive in enumerate(self.drives):
            with checks.inside(f"drives.{place}"):
                actions.append(drive.on(self))
        return actions

    def fields_for(self, values: Sequence[float]) -> Fields:
        """At one time, at which each drive's f is constant at its value."""
        return Fields.of(self, np.reshape(values, (-1, 1, 1)) * [[1], [0]])

    @cached_property
    def peak_fields(self) -> Fields:
        """As if all drives had their peaks at once."""
        return self.fields_for([drive.waveform.peak for drive in self.drives])

    @cached_property
    def jump(self) -> Fields:
        """The `potential` is A(0+), and `electric` is the area of the E that switches it on."""
        first = [drive.waveform.complex_at(np.zeros(1))[0] for drive in self.drives]
        return Fields.of(self, np.reshape(first, (-1, 1, 1)) * [[1], [1]])

    def fields(self, times: np.ndarray) -> tuple[Fields, Fields]:
        """The drives at these times, and their time derivatives."""
        forms = [drive.waveform.complex_at(times) for drive in self.drives]
        derivatives = np.reshape(forms, (-1, 3, len(times)))
        return Fields.of(self, derivatives[:, :2]), Fields.of(self, derivatives[:, 1:])

    def acts_until(self, t_max: float) -> float:
        """When the last drive has all but done the change that it makes before `t_max`."""
        return max((drive.waveform.acts_until(t_max) for drive in self.drives), default=0.0)

    def is_undriven(self, t_max: float) -> bool:
        """Whether no drive does anything up to `t_max`."""
        forms = [drive.waveform for drive in self.drives]
        if any(form.kick for form in forms) or self.acts_until(t_max):
            return False
        values = [form.at(np.linspace(0, t_max, _SAMPLES))[0] for form in forms]
        return bool(np.abs(values).max(initial=0) < SAME)

    def is_at_rest(self, t_max: float) -> bool:
        """Whether it starts in an equilibrium that nothing disturbs up to `t_max`."""
        in_equilibrium = self.thermal and all(term.is_at_rest(self) for term in self.terms)
        return in_equilibrium and self.is_undriven(t_max)

    def periodicity(self, t_max: float) -> Periodicity:
        """From when on the drives are constant or repeat, up to `t_max`."""
        each = [periodicity_of(action, t_max) for action in self.actions]
        frequencies = {frequency for one in each for frequency in one.frequencies}
        since = max((one.since for one in each), default=0.0)
        return Periodicity(since, tuple(sorted(frequencies)))

    @cached_property
    def generic_fields(self) -> Fields:
        """No drive, and two values of all drives that favour no symmetry."""
        lasting = [d.waveform.peak > 0 and not d.waveform.kick for d in self.drives]
        angles = np.outer(1 + np.arange(len(lasting)) ** 1.5, [0, 0.77, 2.31])[:, None]
        strengths = np.sin(angles * [[1], [1.7]]) + 1j * np.sin(angles * [[2.3], [0.6]])
        return Fields.of(self, strengths * np.array(lasting, bool)[:, None, None])

    @cached_property
    def kspace(self) -> KSpace:
        """This system on the momenta that its symmetries leave to be solved."""
        return KSpace(self)

    @cached_property
    def frame(self) -> Frame:
        """The rotating frame in which it is solved."""
        return Frame(self)


# Released as attributes of the system itself.
forward(
    System, "kspace", "unfolding multiplicity distinct weights hamiltonian bare undriven driven"
)
forward(System, "kspace", "kick mean_field static_field filling_of")
forward(System, "kspace", "uncorrelated_density initial_density")
forward(System, "frame", "step_fields energy_zero static_hamiltonian external_field kinds")
