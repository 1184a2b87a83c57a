"""The sections [[bath]], and the solver's terms for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from kbesolver import Bethe, Lead, Phonon, Relaxation
from kbesolver.model.terms import TermPhysics
from kbetui.config.matrix_elements import Elements, MatrixElement, OrbitalIndex, as_matrix
from kbetui.config.sections import SHORTEST, Scope, TaggedSection, Variant, key
from kbetui.config.structure import written
from kbetui.errors import InputError

_WIDEST_BAND = 1e4  # a lead's band is summed over nodes, whose number grows with its width


class Bath(Variant):
    term: ClassVar[type[TermPhysics]]  # whose arguments are the keys


def _coupling(**rules: Any) -> Any:
    return key(
        "Coupling",
        "g of a phonon or a lead, or the Bethe lattice's hopping v.",
        quantity="energy",
        **rules,
    )


def _orbitals() -> Any:
    help = "Limits a phonon or a lead to some orbitals; each has a bath of its own."
    return key("Orbitals", help, None, implied="all", in_form=False)


def _matrix(implied: str) -> Any:
    help = "What `coupling` multiplies, as `{a, b, value}`: one phonon's operator, or the hopping."
    return key("Matrix", help, None, implied=implied)


@dataclass(frozen=True, kw_only=True)
class PhononBath(Bath):
    tag = "phonon"
    summary = "an Einstein mode on each orbital, which stays at `start.beta` unless it is dynamic"
    term = Phonon

    coupling: float = _coupling()
    frequency: float = key("Frequency", "The phonon's energy.", low=SHORTEST, quantity="frequency")
    orbitals: tuple[OrbitalIndex, ...] | None = _orbitals()
    matrix: Elements[MatrixElement] | None = _matrix("the density of each orbital")
    dynamic: bool | None = key(
        "Dynamic",
        "The electrons [displace and dress](order.md#dynamic-phonons) the phonon.",
        None,
        implied="false",
    )

    classical: bool | None = key(
        "Classical",
        "The electrons displace the phonon, but it [does not scatter](large.md#classical-phonons).",
        None,
        implied="false",
    )

    def checked(self, path: str, scope: Scope) -> Self:
        return replace(self, dynamic=self.dynamic or None, classical=self.classical or None)


@dataclass(frozen=True, kw_only=True)
class LeadBath(Bath):
    tag = "lead"
    summary = "free fermions with a semicircular band"
    term = Lead

    coupling: float = _coupling()
    bandwidth: float | None = key(
        "Bandwidth",
        "The full width of the lead's band.",
        None,
        implied=Lead.bandwidth,
        low=SHORTEST,
        high=_WIDEST_BAND,
        quantity="energy",
    )
    center: float | None = key(
        "Centre", "The middle of the lead's band.", None, implied=Lead.center, quantity="energy"
    )
    mu: float | None = key(
        "Chem. potential",
        "The lead's chemical potential.",
        None,
        implied="the start's",
        quantity="energy",
    )
    beta: float | None = key(
        "1 / temperature",
        "The lead's inverse temperature.",
        None,
        implied="the start's",
        low=SHORTEST,
        quantity="beta",
    )
    orbitals: tuple[OrbitalIndex, ...] | None = _orbitals()


@dataclass(frozen=True, kw_only=True)
class BetheBath(Bath):
    tag = "bethe"
    summary = (
        "the Bethe lattice, for `grid = []`: DMFT, with a band of width 4 v. "
        "Its kinetic energy is counted"
    )
    term = Bethe

    coupling: float = _coupling(aliases=("v", "hopping"))
    matrix: Elements[MatrixElement] | None = _matrix("1 on each orbital")
    swap: bool | None = key(
        "Swap the spins",
        "The neighbours on the Bethe lattice have the opposite spins, as in an antiferromagnet.",
        None,
        implied="false",
    )
    spacing: float | None = key(
        "Spacing",
        "The length of the Bethe lattice's bonds, which lie [along a laser's field]"
        "(strong.md#a-field-on-the-bethe-lattice).",
        None,
        implied="1, in a model without units",
        low=SHORTEST,
        quantity="length",
    )

    def checked(self, path: str, scope: Scope) -> Self:
        if scope.dimensions:
            raise InputError(
                "the Bethe lattice acts on a single site",
                path,
                hint="use grid = [], or interaction.local for DMFT on this lattice",
            )
        return replace(self, swap=self.swap or None)


def _relaxation_time(label: str, help: str) -> Any:
    return key(label, help, None, implied="infinite", low=SHORTEST, quantity="time")


@dataclass(frozen=True, kw_only=True)
class RelaxationBath(Bath):
    tag = "relaxation"
    summary = "[relaxation times](large.md#relaxation-times), which cost no memory"
    term = Relaxation

    T1: float | None = _relaxation_time(
        "T1", "The time in which the bands' occupations return to the start's."
    )
    T2: float | None = _relaxation_time(
        "T2", "The time in which the coherences between bands decay."
    )


@dataclass(frozen=True, kw_only=True)
class BathSection(TaggedSection):
    # The form names the kind in the panel's title.
    kind: PhononBath | LeadBath | BetheBath | RelaxationBath = key(
        "Kind", "What the bath is.", in_form=False
    )

    def built(self, names: Sequence[str], dimensions: int = 0) -> TermPhysics:
        """A Bethe lattice takes the direction of a solver's lattice that has one."""
        given = written(self.kind)
        given.pop("spacing", None)
        if isinstance(self.kind, BetheBath) and dimensions:
            given["direction"] = [1]
        if (matrix := getattr(self.kind, "matrix", None)) is not None:
            given["matrix"] = as_matrix(matrix, names)
        return self.kind.term(**given)
