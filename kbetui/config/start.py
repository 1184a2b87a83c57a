"""The section [start]."""

from dataclasses import dataclass
from typing import Self

from kbesolver import Start
from kbesolver.model.order import Order
from kbesolver.model.start import State
from kbetui.config.matrix_elements import (
    Bond,
    GreenElements,
    PerOrbitalOrSpin,
    as_hoppings,
    as_matrix,
)
from kbetui.config.sections import Scope, Section, key
from kbetui.config.structure import written
from kbetui.errors import InputError

# The keys whose place each key takes.
REPLACED = {
    "beta": ("occupations",),
    "mu": ("filling", "occupations"),
    "filling": ("mu", "occupations"),
    "occupations": ("mu", "filling", "beta"),
}


@dataclass(frozen=True, kw_only=True)
class StartSection(Section):
    state: State = key(
        "State",
        "The state before any drive.",
        "uncorrelated",
        details="`uncorrelated` is the Fermi function of the bare h, or of the free Bethe lattice; "
        "every self-energy, Hartree-Fock too, acts from t = 0+. `thermal` is the equilibrium of "
        "the run's own approximation, baths included; it needs `beta`.",
    )
    beta: float | None = key(
        "1 / temperature",
        "The inverse temperature, or a temperature in K. Without it, the temperature is 0.",
        None,
        low=0,
        quantity="beta",
    )
    mu: float | None = key(
        "Chem. potential", "The chemical potential.", None, implied=Start.mu, quantity="energy"
    )
    filling: float | None = key(
        "Filling",
        "The mean occupation of a state, 0.5 at half filling.",
        None,
        details="It takes the place of `mu`. In a gap, it leaves mu anywhere inside.",
        low=0,
        high=1,
    )
    occupations: PerOrbitalOrSpin[float] | None = key(
        "Occupations",
        "One for each orbital, or each index of G, in place of `mu` and `filling`.",
        None,
        details="A `beta` beside them is that of the baths. Given later, as by `--set`, either "
        "takes the place of the other, unless the config has both.",
        low=0,
        high=1,
    )
    seed: Order | GreenElements[Bond] | None = key(
        "Seed",
        "The [order](order.md#seeds) that a thermal start is to look for.",
        None,
        details="A name, or a field as `{a, b, cell, value}` in the indices of G. It is dropped.",
        unset="none",
    )

    def checked(self, path: str, scope: Scope) -> Self:
        given = written(self)
        for name in given:
            clash = given.keys() & set(REPLACED.get(name, ())) - {"beta"}  # the baths still need it
            if clash and name != "beta":
                raise InputError(f"cannot be given along with start.{min(clash)}", f"start.{name}")
        # The solver takes these two, but a 1 is mostly meant as one electron.
        if self.filling in (0, 1):
            text = "must lie above 0 and below 1; half filling is 0.5"
            raise InputError(text, "start.filling", hint="for full bands, set start.mu above them")
        return self

    def built(self, scope: Scope) -> Start:
        given = written(self)
        names, origin = scope.of_green.names, (0,) * (scope.dimensions or 0)
        if isinstance(self.seed, tuple) and any(bond.step for bond in self.seed):
            bonds = as_hoppings(self.seed, names)
            given["seed"] = [bond._replace(cell=bond.cell or origin) for bond in bonds]
        elif isinstance(self.seed, tuple):
            given["seed"] = as_matrix(self.seed, names)
        return Start(**given)
