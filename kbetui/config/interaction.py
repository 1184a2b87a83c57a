"""The section [interaction]."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from kbesolver import Coulomb, Interaction, Lattice, ModelError
from kbesolver.model.checks import inside
from kbesolver.model.coulomb import Hartree, Law
from kbesolver.model.interaction import Approximation, Form
from kbetui.config.matrix_elements import Bond, Elements, PerOrbital, as_hoppings, as_matrix
from kbetui.config.sections import SHORTEST, Scope, Section, key
from kbetui.config.structure import written
from kbetui.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Pair(Bond):
    def checked(self, path: str, scope: Scope) -> Self:
        """It is stored with a cell only if it reaches into another."""
        if self.value.imag:
            raise InputError("must be real", f"{path}.value")
        return replace(self, cell=self.step or None)


@dataclass(frozen=True, kw_only=True)
class CoulombSection(Section):
    law: Law = key("V(r)", "The law of the long-range V.", "coulomb")
    epsilon: float = key("Epsilon", "The dielectric constant that divides V.", 1.0, low=SHORTEST)
    screening_length: float | None = key(
        "Screening length", "The r0 of Keldysh's law.", None, low=SHORTEST, quantity="length"
    )
    hartree: Hartree = key(
        "Hartree term",
        "Whether the Hartree term takes this V, the bare Coulomb interaction, or none.",
        "screened",
    )
    bare_U: float | None = key(
        "Bare U",
        "The unscreened U that a bare Hartree term takes.",
        None,
        low=SHORTEST,
        quantity="energy",
    )

    def checked(self, path: str, scope: Scope) -> Self:
        if not scope.has_units:
            raise InputError("needs real units", path, hint='set lattice.units = "ev-angstrom"')
        return self


@dataclass(frozen=True, kw_only=True)
class InteractionSection(Section):
    U: float | PerOrbital[float] = key(
        "Interaction U",
        "U_a n_a,up n_a,down: one number, or one for each orbital.",
        0.0,
        quantity="energy",
    )
    V: Elements[Pair] = key(
        "V",
        "`{a, b, value}` is V n_a n_b in each cell.",
        (),
        details="With a `cell`, b lies in that one; only `hartree-fock` and GW take that. Give "
        "each pair once. No background is subtracted.",
    )
    coulomb: CoulombSection | None = key(
        "Coulomb",
        "A table that adds a long-range V between all orbitals on the grid.",
        None,
        implied="none",
        details="It has the keys below. See [excitons](large.md#long-range-interactions).",
    )
    self_energy: Approximation = key(
        "Self-energy",
        "The approximation.",
        "second-born",
        details="`t-matrix` takes U alone, and `exact` a [small closed model](errors.md#exact). "
        "`nca` is for [strong coupling](strong.md).",
    )
    form: Form | None = key(
        "Form",
        "Whether U and V act on densities, or U and J are Kanamori's among all orbitals of a cell.",
        None,
        implied="density",
        unset="density",
        details="Only `nca` and `exact` take [Kanamori's](strong.md#several-orbitals).",
    )
    J: float | None = key(
        "Hund's J", "Hund's coupling in Kanamori's interaction.", None, implied=0, quantity="energy"
    )

    keep_bands: bool | None = key(
        "Keep the bands",
        "Subtract the mean field of the start, so that the lattice's bands stay as they are.",
        None,
        implied="false",
        details="Use it where they already hold the interaction, as those of DFT or GW do.",
    )
    local: bool | None = key(
        "Local (DMFT)",
        "Beyond Hartree-Fock, take each site's self-energy from its own G alone.",
        None,
        implied="false",
        details="Orbitals that a V joins inside a cell are one site.",
    )

    def checked(self, path: str, scope: Scope) -> Self:
        form = None if self.form == "density" else self.form
        return replace(
            self, keep_bands=self.keep_bands or None, local=self.local or None, form=form
        )

    def built(self, names: Sequence[str], lattice: Lattice) -> Interaction:
        try:
            interaction = self._with_pairs(self.V, names)
        except ModelError:
            self._blame_a_pair(names)
            raise
        if self.coulomb is None:
            return interaction
        interaction.check(lattice)
        with inside("coulomb"):
            return Coulomb(**written(self.coulomb)).added_to(interaction, lattice)

    def _with_pairs(self, pairs: Sequence[Pair], names: Sequence[str]) -> Interaction:
        in_cell = as_matrix([pair for pair in pairs if not pair.cell], names)
        between = as_hoppings([pair for pair in pairs if pair.cell], names)
        options = bool(self.keep_bands), bool(self.local), self.form or "density", self.J or 0
        return Interaction(self.U, in_cell, self.self_energy, between, *options)

    def _blame_a_pair(self, names: Sequence[str]) -> None:
        """The solver takes V as a matrix and a list, so it cannot name the config's entry."""
        for place, pair in enumerate(self.V):
            try:
                self._with_pairs([pair], names)
            except ModelError as error:
                if not error.path.startswith(("V", "between_cells")):  # no pair is to blame
                    return
                part = error.path.removeprefix("V").removeprefix("between_cells.0")
                raise ModelError(f"V.{place}{part}", error.text, error.hint) from None
