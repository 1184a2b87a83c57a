"""A model given as a lattice: its sections, how they change, and the solver's `System` for them."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kbesolver import ModelError, System
from kbesolver.model.checks import inside
from kbetui.common.limits import (
    MAX_COULOMB_PAIRS,
    MAX_DRIVES,
    MAX_ENTRIES,
    MAX_MOMENTA,
    MAX_ORBITALS,
    MAX_SCATTERING_ORBITALS,
)
from kbetui.common.units import FEMTOSECONDS, spoken
from kbetui.common.wording import plural
from kbetui.config.baths import BathSection, LeadBath
from kbetui.config.bethe_field import with_direction
from kbetui.config.drives import STRENGTHS, DriveSection, LaserTrace, time_zero
from kbetui.config.interaction import InteractionSection
from kbetui.config.lattice import EXPLICIT, FOLDED, GEOMETRY, LatticeSection, read_lattice
from kbetui.config.physics import Idle, Part, in_words
from kbetui.config.sections import Section, key
from kbetui.config.start import REPLACED, StartSection
from kbetui.config.structure import Table, key_at, plain, table_of, with_entry, written
from kbetui.config.values import Key, require_one_spelling
from kbetui.config.wannier import TRANSLATED
from kbetui.errors import InputError

# Setting a key takes back the earlier settings that it cannot stand beside.
_REPLACES = {
    "lattice.wannier90": (*EXPLICIT, *GEOMETRY),
    "lattice.hamiltonian": (*EXPLICIT, *GEOMETRY),
    **{f"start.{name}": others for name, others in REPLACED.items()},
}
_SPIN_WORDS = {1: "spinless", 2: "with spin", "resolved": "resolved spins", "nambu": "Nambu form"}
_WORDED: dict[str, type[Section]] = {
    "interaction": InteractionSection,
    "start": StartSection,
    "drive": DriveSection,
    "bath": BathSection,
}
# From which plain number on a unit has likely been forgotten, and that unit.
_LIKELY_UNITS = {
    "beta": (70, "K"),
    "field": (1, "MV/cm"),
    "angle": (7, "deg"),
    "frequency": (50, "nm"),
    "energy": (50, "meV"),
}
_IONISING = 5  # V/angstrom
_NEARLY_EMPTY = 1e-6  # a mean occupation that leaves nothing to move


@dataclass(frozen=True, kw_only=True)
class SystemConfig(Section):
    """The `Physics` of these sections. It refers to no file."""

    lattice: LatticeSection = key("Lattice", "A tight-binding model, in place of the paper's ring.")
    interaction: InteractionSection = key("Interaction", "The interaction and its self-energy.")
    start: StartSection = key("Start", "The state at t = 0.")
    drive: tuple[DriveSection, ...] = key(
        "Drive", "Each has a coupling and a shape f(t).", most=MAX_DRIVES
    )
    bath: tuple[BathSection, ...] = key("Bath", "Each adds to the self-energy.", most=MAX_DRIVES)

    size_key = "lattice.grid"
    zone_centre = 0
    undriven_signal = 1.0  # the start need not be stationary

    @classmethod
    def changed(cls, before: SystemConfig | None, values: Mapping[str, Any]) -> SystemConfig:
        """With whole sections, their keys, or single entries such as drive.0.amplitude set."""
        changes = list(_changes(values, {}))
        edited = _edited(before, changes)
        if before and "lattice" not in edited:
            lattice = before.lattice  # reading a large one takes seconds
        elif edited.get("lattice"):
            lattice = read_lattice(edited["lattice"], before.lattice if before else None)
        else:
            raise InputError(
                "belongs to a model with a [lattice]",
                changes[0][0] if changes else next(iter(values)),
                hint="the ring has [model] and [pulse]",
            )
        others = {}
        for name, member in _MEMBERS.items():
            if name != "lattice":  # each is read again, as it must suit the lattice
                table = edited[name] if name in edited else _table(before, name)
                others[name] = member.read(table, name, lattice.scope)
        system = cls(lattice=lattice, **others)
        system._check()
        return system

    def _check_size(self) -> None:
        """Before anything is built."""
        count, size, given = math.prod(self.lattice.grid), len(self.names), self.interaction
        if size > MAX_ORBITALS:
            text = f"has {size} orbitals with their spins; the limit is {MAX_ORBITALS}"
            raise InputError(text, "lattice.orbitals")
        if count * size**2 > MAX_ENTRIES:
            text = f"with {size} orbitals, the limit is {MAX_ENTRIES // size**2}"
            raise InputError(f"has {count} k-points; {text}", "lattice.grid")
        if given.coulomb and count * size**2 > MAX_COULOMB_PAIRS:
            text = f"joins {count * size**2} pairs of orbitals; the limit is {MAX_COULOMB_PAIRS}"
            raise InputError(text, "interaction.coulomb", hint="take a smaller lattice.grid")

    def require_room_for_a_history(self) -> None:
        """That of a two-time solve, if it needs one."""
        count, size, given = math.prod(self.lattice.grid), len(self.names), self.interaction
        if not self.built.scatters or given.self_energy == "exact":  # whose limits are others
            return
        indices = "orbitals with their spins" if self.lattice.scope.has_spinors else "orbitals"
        cause = (
            "a bath"
            if any(term.scatters for term in self.built.terms)
            else f"the self-energy {given.self_energy}"
        )
        for path, what, number, most in (
            ("lattice.grid", "k-points", count, MAX_MOMENTA),
            ("lattice.orbitals", indices, size, MAX_SCATTERING_ORBITALS),
        ):
            if number > most:
                hint = "a free or Hartree-Fock run without baths takes more, as does the GKBA"
                raise InputError(
                    f"has {number} {what}; with {cause}, the limit is {most}",
                    path,
                    hint=hint,
                )

    def _check(self) -> None:
        self._check_size()
        with as_input_errors():
            self.built  # noqa: B018  (building it checks it)
        for place, bath in enumerate(self.bath):
            # The solver would take mu = 0, which a start from occupations never asked for.
            if self.start.occupations and isinstance(bath.kind, LeadBath) and bath.kind.mu is None:
                raise InputError(
                    "is missing, as the start has no mu for the lead to share", f"bath.{place}.mu"
                )

    @cached_property
    def tables(self) -> dict[str, Any]:
        """The sections as plain data."""
        return {name: _table(self, name) for name in SYSTEM_SECTIONS}

    @cached_property
    def built(self) -> System:
        scope = self.lattice.scope
        with inside("lattice"):
            lattice = self.lattice.built
        with inside("interaction"):
            interaction = self.interaction.built(scope.names, lattice)
        lattice = with_direction(lattice, self.bath, self.drive, scope.has_units)
        with inside("start"):
            start = self.start.built(scope)
        drives = []
        for place, drive in enumerate(self.drive):
            with inside(f"drives.{place}"):
                drives.append(drive.built(scope, lattice, time_zero(self.drive)))
        baths = [bath.built(scope.names, lattice.dimensions) for bath in self.bath]
        return System(lattice, interaction, start, drives, baths, mirrors_freely=True)

    @property
    def names(self) -> list[str]:
        return list(self.lattice.scope.of_green.names)

    @property
    def momenta(self) -> np.ndarray:
        return 2 * np.pi * self.built.lattice.momenta

    @cached_property
    def levels(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.built.frame.static_hamiltonian)

    @property
    def label(self) -> str:
        shape = "Bethe" if self.is_bethe else "x".join(map(str, self.lattice.grid)) or "cluster"
        return f"{shape} U={np.max(self.interaction.U):g}"

    @property
    def is_finite(self) -> bool:
        return bool(self.lattice.finite) or not self.built.joined_directions.any()

    @property
    def as_lattice(self) -> Mapping[str, Any]:
        return {}

    @property
    def is_bethe(self) -> bool:
        return not self.lattice.grid and any(bath.kind.tag == "bethe" for bath in self.bath)

    def drive_names(self, place: int) -> tuple[str, str]:
        return f"drive.{place}", f"drive.{place}"

    def parts(self) -> list[Part]:
        parts = [
            Part("Lattice", "lattice", self.lattice),
            Part("Interaction", "interaction", self.interaction),
            Part("Start", "start", self.start),
        ]
        for place, drive in enumerate(self.drive):
            parts.append(Part(f"Drive {place}: {drive.coupling.tag}", f"drive.{place}", drive))
        for place, bath in enumerate(self.bath):
            parts.append(Part(f"Bath {place}: {bath.kind.tag}", f"bath.{place}", bath.kind))
        return parts

    def rows(self) -> dict[str, str]:
        lattice = self.lattice

        def words(table: Mapping[str, Any], section: str) -> str:
            keys = table_of(_WORDED[section]).keys if lattice.units else {}
            return in_words(table, keys)

        without_cells = "a site of the Bethe lattice" if self.is_bethe else "cluster"
        facts = [
            " x ".join(map(str, lattice.grid)) + " cells" if lattice.grid else without_cells,
            plural(len(lattice.scope.names), "orbital"),
            plural(len(lattice.hoppings), "hopping"),
            _SPIN_WORDS[lattice.spin],
        ]
        rows = {
            "lattice": ", ".join(facts),
            "interaction": words(self.tables["interaction"], "interaction"),
            "start": words(self.tables["start"], "start"),
        }
        if lattice.source:
            rows["read from"] = lattice.source
        if lattice.units:
            rows["units"] = f"eV and angstrom; a plain time is in hbar / eV = {FEMTOSECONDS:.4f} fs"
        if self.interaction.V:
            rows["interaction"] += f", V on {plural(len(self.interaction.V), 'pair')}"
        if coulomb := self.interaction.coulomb:
            rows["long-range V"] = in_words(written(coulomb), table_of(type(coulomb)).keys)
        for section in _REPEATED:
            for place, table in enumerate(self.tables[section]):
                rows[f"{section} {place}"] = words(table, section)
        return rows

    def idle(self) -> list[Idle]:
        idle = []
        for place, drive in enumerate(self.drive):
            cause = f"the shape {drive.shape.tag} and the coupling {drive.coupling.tag}"
            idle += [Idle([f"drive.{place}.{name}"], cause) for name, _ in drive.idle]
            if cause := self.built.actions[place].idle_with:
                idle.append(Idle([f"drive.{place}"], cause))
        for place, table in enumerate(self.tables["bath"]):
            if table.get("orbitals") == []:
                idle.append(Idle([f"bath.{place}"], "no orbitals"))
            if table.get("classical") and table.get("dynamic"):
                idle.append(Idle([f"bath.{place}.dynamic"], "a classical phonon"))
        warm = any(
            not (term.is_lattice or term.relaxation_rates.any()) for term in self.built.terms
        )
        if self.start.occupations and self.start.beta is not None and not warm:
            idle.append(Idle(["start.beta"], "start.occupations and no phonon or lead"))
        if self.interaction.local and not self.built.correlated:
            idle.append(Idle(["interaction.local"], "no self-energy beyond Hartree-Fock"))
        if self.start.seed and not self.built.may_order:
            exact = "the exact solution, as a finite system breaks no symmetry"
            cause = exact if self.built.interacts else "no interaction and no phonon"
            idle.append(Idle(["start.seed"], cause))
        if self.interaction.self_energy == "none":
            given = {
                "interaction.U": np.any(self.interaction.U),
                "interaction.V": self.interaction.V,
                "interaction.coulomb": self.interaction.coulomb,
            }
            idle.append(
                Idle([path for path in given if given[path]], "interaction.self_energy = none")
            )
        return idle

    def unused(self, words: Mapping[str, str]) -> set[str]:
        paths = set()
        for place, drive in enumerate(self.drive):
            names = drive.unused_with(words[f"drive.{place}.shape"])
            paths |= {f"drive.{place}.{name}" for name in names}
        return paths

    def _reach_warnings(self) -> list[str]:
        """For a V whose effect grows with the grid, or that is shorter the other way round it."""
        system = self.built
        if self.interaction.coulomb:  # which takes the shortest way
            shift = system.kspace.hartree(system.kspace.initial_density).max()
            text = f"the Hartree term of interaction.coulomb raises the levels by {shift:.3g} eV"
            is_bare = not self.interaction.keep_bands and self.interaction.coulomb.hartree != "none"
            has_grid = is_bare and system.nk > 1 and system.interacts
            return [f"{text}, as nothing neutralises it; set interaction.keep_bands"] * has_grid
        bonds, grid = system.between_cells.bonds, np.array(self.lattice.grid)
        places = system.lattice.charges[:, None] * system.lattice.charged_positions
        steps = bonds.cells[bonds.cell]
        reach = np.minimum(np.abs(steps), np.abs(steps + places[bonds.b] - places[bonds.a]))
        needed = np.ceil(2 * reach.max(axis=0, initial=0)).astype(int)
        if not (short := needed > grid).any():
            return []
        axis = int(np.argmax(short))
        text = f"interaction.V reaches more than half way round direction {axis + 1} of the grid"
        if self.interaction.keep_bands and system.generic_fields.potential[:, short].any():
            text += ", so the bands that are kept would carry a current in any vector potential"
            raise InputError(text, "lattice.grid", hint=f"take {needed[axis]} cells, or cut V")
        return [f"{text}, and meets its own image; that takes {needed[axis]} cells to avoid"]

    def _forgotten_units(self) -> list[str]:
        """Plain numbers that are round, and far larger than those of any material."""
        if not self.lattice.units:
            return []
        found = []
        for part in self.parts():
            table = table_of(type(part.section))
            for name, value in table.values_of(part.section).items():
                quantity = table.keys[name].quantity if name in table.keys else None
                least, unit = _LIKELY_UNITS.get(str(quantity), (math.inf, ""))
                if type(value) is float and abs(value) >= least and value == round(value, 2):
                    found.append(
                        f"{part.path}.{name} = {value:g} has no unit, and so is "
                        f'{spoken(value, str(quantity), 3)}; is "{value:g} {unit}" meant?'
                    )
        for place, action in enumerate(self.built.actions):
            is_trace = isinstance(self.drive[place].shape, LaserTrace)
            if is_trace and (peak := action.form.peak * action.form.rate) > _IONISING:
                text = f"drive.{place} has a field of about {spoken(peak, 'field', 2)}"
                found.append(f"{text}; is the unit of its table right?")
        return found

    def warnings(self) -> list[str]:
        system = self.built
        has_field = system.peak_fields.potential.any()
        general = [text for text in self.lattice.file_warnings if has_field or text != FOLDED]
        if has_field and TRANSLATED in general:
            hint = (
                "add the _r.dat (write_rmn), read the _tb.dat (write_tb), or give lattice.positions"
            )
            raise InputError(TRANSLATED, "lattice.wannier90", hint=hint)
        general += self._reach_warnings() + self._forgotten_units()
        if (
            system.relaxation_rates[0] > 2 * (1 + 1e-9) * system.relaxation_rates[1]
            and system.orbitals > 1
        ):
            general.append("without a T2 of at most 2 T1, the occupations can leave [0, 1]")
        if 0 < np.max(self.interaction.U) < 3 * (self.interaction.J or 0):
            general.append("interaction.J exceeds U / 3, so equal spins attract each other")
        if system.lattice.has_holes and not np.allclose(
            np.sin(2 * np.pi * np.array(self.lattice.shift or 0)), 0
        ):
            general.append(
                "the Nambu form pairs k with -k, so the spin down has the opposite lattice.shift; "
                "with 0 or 0.5, both spins have one grid"
            )
        filling = system.kspace.filling_of(system.kspace.initial_density)
        if _NEARLY_EMPTY < filling < 1 - _NEARLY_EMPTY or (system.scatters and system.terms):
            return general
        levels = np.linalg.eigvalsh(system.kspace.bare)
        if system.lattice.has_holes:
            levels = np.linalg.eigvalsh(system.kspace.bare[:, ::2, ::2]) + system.start.mu
        return [
            *general,
            f"the start has every state {'empty' if filling < 0.5 else 'filled'}; the levels lie "
            f"from {levels.min():.4g} to {levels.max():.4g}, so set start.mu or start.filling",
        ]


_MEMBERS = table_of(SystemConfig).members
SYSTEM_SECTIONS = tuple(_MEMBERS)
_REPEATED = tuple(name for name, member in _MEMBERS.items() if member.is_list)
SYSTEM_PATHS = (  # those without an index
    *_REPEATED,
    *(
        f"{name}.{key}"
        for name, member in _MEMBERS.items()
        if isinstance(member, Table)
        for key in member.keys
    ),
)


def is_system_key(name: object) -> bool:
    return str(name).strip().casefold().partition(".")[0] in SYSTEM_SECTIONS


def system_key(name: str) -> Key:
    """For a dotted path in any letter case, such as drive.0.amplitude."""
    section, *parts = name.strip().split(".")
    return key_at(_MEMBERS[section.casefold()], section.casefold(), parts)


def _config_path(path: str) -> str:
    """From a place among the arguments of the solver's `System`."""
    path = re.sub(r"^drives\b", "drive", path)
    path = re.sub(r"^terms\.", "bath.", path)
    path = re.sub(r"^gkba\.", "solver.", path)
    return path.replace(".waveform", "").replace(".term", ".bath")


@contextmanager
def as_input_errors() -> Iterator[None]:
    """The solver's errors in this block name a config's keys."""
    try:
        yield
    except ModelError as error:
        raise InputError(error.text, _config_path(error.path), hint=error.hint) from None


def _changes(values: Mapping[str, Any], spellings: dict[str, str]) -> Iterator[tuple[str, Any]]:
    """Paths in their proper spelling, with their values. A section's table sets only its keys."""
    for name, value in values.items():
        path = system_key(name).path
        is_table = path in SYSTEM_SECTIONS and isinstance(value, Mapping)
        if is_table and (path not in _REPEATED or all(str(place).isdecimal() for place in value)):
            yield from _changes(
                {f"{name}.{part}": entry for part, entry in value.items()}, spellings
            )
        else:
            require_one_spelling(spellings, path, name)
            yield path, [value] if is_table else plain(value)  # a [drive] stands for a [[drive]]


def _table(system: SystemConfig | None, name: str) -> Any:
    """One section as plain data, which is empty without a model."""
    if system is None:
        return [] if name in _REPEATED else {}
    if name == "lattice":
        return system.lattice.table
    return _MEMBERS[name].write(getattr(system, name))


def _edited(before: SystemConfig | None, changes: list[tuple[str, Any]]) -> dict[str, Any]:
    """The sections that these changes touch, as they are afterwards and still unread."""
    touched = {path.partition(".")[0] for path, _ in changes}
    tables = {name: _table(before, name) for name in touched}
    for path, _ in changes:
        section, _, name = path.partition(".")
        if (replaced := _REPLACES.get(path)) and name not in tables[section]:
            kept = {name: value for name, value in tables[section].items() if name not in replaced}
            tables[section] = kept
        if path == "lattice.grid" and not np.any(tables["lattice"].get("shift", 0)):
            # It was only implied, and the new grid may have other directions.
            tables["lattice"] = {**tables["lattice"], "shift": None}
    stated = {path for path, value in changes if value is not None}
    for path, value in changes:
        drive, _, name = path.rpartition(".")
        if name in STRENGTHS and path in stated and drive.startswith("drive."):
            for other in (f"{drive}.{other}" for other in STRENGTHS):
                tables = (
                    tables if other in stated else with_entry(tables, other.split("."), None, path)
                )
        if before and path.startswith("interaction.U."):
            tables = _with_u_for_each_orbital(tables, len(before.lattice.scope.names))
        tables = with_entry(tables, path.split("."), value, path)
    return tables


def _with_u_for_each_orbital(tables: dict[str, Any], orbitals: int) -> dict[str, Any]:
    interaction = tables["interaction"]
    if isinstance(interaction, dict) and np.isscalar(interaction.get("U")):
        return tables | {"interaction": interaction | {"U": [interaction["U"]] * orbitals}}
    return tables
