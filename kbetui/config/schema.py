"""A whole config: its model, the sections of the solve and the fit, and the keys by their paths."""

import difflib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import Annotated, Any, Literal, Self, get_args

from kbesolver import Gkba, System
from kbesolver.methods import method_for
from kbetui.common.limits import MAX_POINTS
from kbetui.config.physics import Physics
from kbetui.config.ring import ModelSection, PulseSection, Ring
from kbetui.config.sections import PlainSection, Scope, key
from kbetui.config.structure import WordSet, table_of, written
from kbetui.config.system import (
    SYSTEM_PATHS,
    SYSTEM_SECTIONS,
    SystemConfig,
    as_input_errors,
    is_system_key,
    system_key,
)
from kbetui.config.values import Key, require_one_spelling
from kbetui.errors import InputError

Scheme = Literal["ft", "fk", "pencil", "direct"]
Method = Literal["auto", Scheme, "none"]
DirectRows = Literal["k", "t"]
Amplitudes = Literal["all", "first"]
Check = Literal["step", "grid", "approximation"]
CHECKS: tuple[Check, ...] = get_args(Check)
Reconstruction = Literal["blocks", "paper"]

_FEWEST_STATES = 16
_LONGEST_TIME = 1e30  # any unit will do, as long as the ratio of two times stays finite


def _count(label: str, help: str, low: int = 1) -> Any:
    return key(label, help, None, low=low, high=MAX_POINTS)


def _duration(label: str, help: str, default: float | str | None, quantity: str = "time") -> Any:
    return key(label, help, default, low=1 / _LONGEST_TIME, high=_LONGEST_TIME, quantity=quantity)


def _instant(label: str, help: str, default: float | None) -> Any:
    """It may be negative, as imported data can start at any time."""
    return key(label, help, default, low=-_LONGEST_TIME, high=_LONGEST_TIME, quantity="time")


@dataclass(frozen=True)
class SolverSection(PlainSection):
    method: Literal["two-time", "gkba"] = key(
        "Method",
        "How scattering is solved: by the two-time equations, or by the far cheaper ansatz gkba.",
        "two-time",
        details="The [GKBA](large.md#the-gkba) is a further approximation.",
    )
    dt: float | Literal["auto"] = _duration(
        "Time step", "Time step, or auto for one that meets solver.tolerance.", 0.1
    )
    t_max: float = _duration("Solve until", "End of the solved window.", 50.0)
    compression: float | None = key(
        "Compression",
        "Absolute tolerance of the low-rank history; 0 is dense. Auto compresses past 320 steps.",
        None,
        low=0,
        high=1e-2,
    )
    memory: float | Literal["auto", "all"] = key(
        "Memory",
        "How far back the self-energy reaches: a time, all, or auto for what the error allows.",
        "auto",
        low=1 / _LONGEST_TIME,
        high=_LONGEST_TIME,
        quantity="time",
    )
    fading: float | Literal["auto", "none"] = _duration(
        "Fading (GKBA)",
        "The width of the Gaussian window on the GKBA's memory, auto or none.",
        "auto",
    )
    boltzmann: float | Literal["auto", "never"] = _duration(
        "Boltzmann from",
        "From when the GKBA keeps only occupations: a time, never, or auto for once they suffice.",
        "auto",
    )
    states: int | Literal["auto", "all"] = key(
        "Kept states",
        "The most times at which one-particle states are stored, all, or auto to save the disk.",
        "auto",
        low=_FEWEST_STATES,
        high=MAX_POINTS,
        details="See [long runs](large.md#long-runs).",
    )
    tolerance: float = key(
        "Step tolerance",
        "The relative error of G that the time step may cause, up to the last extrapolated time.",
        1e-3,
        low=1e-9,
        high=0.1,
        details="From 1e-9 to 0.1. Auto aims at it, and a fixed step is warned of by it.",
    )
    background: bool | None = key(
        "Background",
        "Also solve without the last field, to subtract from its response. Auto: if that is weak.",
        None,
        details="It is skipped where nothing would move.",
    )
    checks: Annotated[tuple[Check, ...], WordSet] = key(
        "Checks",
        "The errors to measure by solving again: any of step, grid and approximation, or none.",
        ("step",),
        details="A list. `kbetui check` adds the others later.",
    )


@dataclass(frozen=True)
class ExtrapolationSection(PlainSection):
    method: Method = key(
        "Fit method",
        "Auto validates several schemes for each band component. Values that you set are kept.",
        "auto",
    )
    t_max: float = _instant("Extrapolate to", "End of the extrapolated window.", 200.0)
    tolerance: float | None = key(
        "Tolerance",
        "The relative error of G to reach the target with, by the cheapest way.",
        None,
        low=1e-14,
        high=1,
        unset="none",
    )
    reference: bool = key(
        "Measure error", "Also solve the whole window, to measure the true error.", False
    )
    m1: int | None = _count(
        "Snapshots m1", "Snapshots along the diagonal. A fit sees m1 + m2 - 1 time points."
    )
    m2: int | None = _count("Subdiagonals m2", "Subdiagonals that are sampled.")
    d1: int | None = _count("Order d1", "Order of step 1, along the diagonal. 1 is plain DMD.")
    d2: int | None = _count("Order d2", "Order of step 2, away from the diagonal. 1 is plain DMD.")
    strip: int | None = _count(
        "Lines in a strip", "Lines that step 2 fits together at fixed k. FK's default is 30."
    )
    rank: int | None = _count("Most modes", "The most modes that one fit keeps.", low=0)
    cutoff: float | None = key(
        "SVD cutoff",
        "Singular values below this fraction of the largest are cut.",
        None,
        low=0,
        high=0.99,
    )
    skip: float | None = key(
        "Skipped share",
        "Fraction of step 1's snapshots left out as transient.",
        None,
        low=0,
        high=0.9,
    )
    overlap: bool | None = key(
        "Overlap",
        "Overlapping delay columns (matrix pencil) in place of the paper's stacking.",
        None,
    )
    direct_rows: DirectRows | None = key(
        "Direct: rows", "Direct scheme: rows over k, or over time at fixed k.", None
    )
    amplitudes: Amplitudes = key(
        "Amplitudes", "HODMD: fit amplitudes to all columns or the first.", "all"
    )
    reconstruction: Reconstruction = key(
        "Reconstruction",
        "HODMD: use all d blocks of a mode, or only the first, as in the paper.",
        "blocks",
    )
    stabilize: bool = key("Stabilize", "Keep growing modes at a constant size.", True)
    scan: bool = key(
        "Scan m1 and m2", "Also compute the scans RMS(m1) and RMS(m1, m2). Slow.", False
    )


@dataclass(frozen=True)
class SpectrumSection(PlainSection):
    t_max: float | None = _instant(
        "Spectrum until", "End T of the window of A(k, w). Auto is the whole window.", None
    )
    sigma: float | None = _duration(
        "Envelope width", "Width of the Gaussian envelope of A(k, w). Auto is 1000 dt.", None
    )
    broadening: float | None = _duration(
        "Broadening",
        "Half-width eta of the absorption's peaks. Auto is 6 / (time after the probe).",
        None,
        "energy",
    )


@dataclass(frozen=True)
class _Sections:
    @property
    def has_units(self) -> bool:
        """Whether values may be written with units. A fit's config leaves that to its run."""
        return True

    def updated(self, values: Mapping[str, Any]) -> Self:
        """A copy with {"section.key": value} or {"section": {"key": value}} applied."""
        tables: dict[str, dict[str, Any]] = {}
        spellings: dict[str, str] = {}
        for name, value in flatten(values).items():
            found = find_key(name)
            require_one_spelling(spellings, found.path, name)
            if found.section not in tables:
                tables[found.section] = written(self._section_of(found))
            tables[found.section][found.name] = value
        sections = {
            name: table_of(SECTION_TYPES[name]).read(table, name, Scope(has_units=self.has_units))
            for name, table in tables.items()
        }
        return replace(self, **sections)

    def _section_of(self, found: Key) -> PlainSection:
        if (section := getattr(self, found.section, None)) is None:
            lattice = getattr(self, "system", None)
            hint = "a config has either [model] and [pulse], or a [lattice]" if lattice else ""
            raise InputError(f"there is no [{found.section}] here", found.path, hint=hint)
        return section

    def tables(self) -> dict[str, Any]:
        sections = {name: getattr(self, name, None) for name in SECTIONS}
        return {name: written(section) for name, section in sections.items() if section is not None}

    def flat(self) -> dict[str, Any]:
        return flatten(self.tables())

    def to_toml(self) -> str:
        blocks = []
        for section, values in self.tables().items():
            header = f"[[{section}]]" if isinstance(values, list) else f"[{section}]"
            for entry in values if isinstance(values, list) else [values]:
                lines = (
                    f"{name} = {as_toml(value)}"
                    for name, value in entry.items()
                    if value not in (None, []) or name in ("grid", "checks")  # which say so
                )
                blocks.append("\n".join([header, *lines]))
        return "\n\n".join(blocks) + "\n"


def _choices(solver: SolverSection) -> tuple[Any, ...]:
    """Those that change what is solved."""
    return solver.method, solver.fading, solver.boltzmann


@lru_cache(maxsize=8)
def _with_gkba(system: System, fading: Any, boltzmann: Any) -> System:
    gkba = Gkba(None if fading == "none" else fading, None if boltzmann == "never" else boltzmann)
    return replace(system, gkba=gkba) if system.scatters else system


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {as_toml(entry)}' for name, entry in value.items())} }}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "".join(["[\n", *(f"  {as_toml(entry)},\n" for entry in value), "]"])
    return json.dumps(value, ensure_ascii=False)


@dataclass(frozen=True)
class FitConfig(_Sections):
    """What one fit of a solved window needs, and all that a refit may change."""

    extrapolation: ExtrapolationSection = field(default_factory=ExtrapolationSection)
    spectrum: SpectrumSection = field(default_factory=SpectrumSection)


@dataclass(frozen=True)
class Config(_Sections):
    """A run: what to solve, and the fit that follows.

    It has either the ring's `model` and `pulse`, or a `system`. Imported data has neither.
    Two fields are no keys. `chosen_dt` is the step that a run has found for `solver.dt = "auto"`.
    `mirrors` is False for a session that has G^> although G^< tells it, as format 2 often did.
    """

    model: ModelSection | None = field(default_factory=ModelSection)
    pulse: PulseSection | None = field(default_factory=PulseSection)
    solver: SolverSection = field(default_factory=SolverSection)
    extrapolation: ExtrapolationSection = field(default_factory=ExtrapolationSection)
    spectrum: SpectrumSection = field(default_factory=SpectrumSection)
    system: SystemConfig | None = None
    chosen_dt: float | None = field(default=None, compare=False)
    mirrors: bool = field(default=True, compare=False)

    def updated(self, values: Mapping[str, Any]) -> Config:
        """A [lattice] takes the ring's place."""
        of_system = {name: value for name, value in values.items() if is_system_key(name)}
        others = {name: value for name, value in values.items() if name not in of_system}
        config = self
        if of_system:
            system = SystemConfig.changed(self.system, of_system)
            config = replace(self, model=None, pulse=None, system=system)
        config = _Sections.updated(config, others)
        if config.physics and (of_system or _choices(config.solver) != _choices(self.solver)):
            config._require_solvable()
        return config

    @property
    def built(self) -> System:
        """The model as the solver takes it, with the ansatz if that is asked for."""
        assert self.physics is not None
        method, *choices = _choices(self.solver)
        return _with_gkba(self.physics.built, *choices) if method == "gkba" else self.physics.built

    def _require_solvable(self) -> None:
        with as_input_errors():
            if self.system and not self.built.gkba:
                self.system.require_room_for_a_history()
            method_for(self.built).require_in_reach()

    @property
    def has_units(self) -> bool:
        return self.system is not None and self.system.lattice.units is not None

    @property
    def physics(self) -> Physics | None:
        """The model, whichever way it was given. None for imported data."""
        if self.model and self.pulse:
            return Ring(self.model, self.pulse)
        return self.system

    def tables(self) -> dict[str, Any]:
        return (self.system.tables if self.system else {}) | super().tables()

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Config:
        """The inverse of `tables`: a model that is left out stays out."""
        given = {section: values for section, values in tables.items() if values is not None}
        return (cls() if "model" in given else cls(None, None)).updated(given)

    @property
    def fit(self) -> FitConfig:
        return FitConfig(self.extrapolation, self.spectrum)

    def physics_difference(self, other: Config) -> str | None:
        """The first key that keeps one of the two from continuing the other's solve."""
        ours, theirs = self.flat(), other.flat()
        fixed = (name for name in {**ours, **theirs} if not name.startswith(RESUMABLE))
        return next((name for name in fixed if ours.get(name) != theirs.get(name)), None)

    def with_step(self, dt: float | None) -> Config:
        """With the step that "auto" has chosen. A step that is given as a number stays."""
        return replace(self, chosen_dt=dt if self.solver.dt == "auto" else None)

    def with_fit(self, fit: FitConfig) -> Config:
        return replace(self, extrapolation=fit.extrapolation, spectrum=fit.spectrum)


SECTION_TYPES = {
    name: type(section)
    for name, section in vars(Config()).items()
    if isinstance(section, PlainSection)
}
SECTIONS = tuple(SECTION_TYPES)
FIT_SECTIONS = tuple(section.name for section in fields(FitConfig))
# What a resume may change.
RESUMABLE = (
    *(f"solver.{name}" for name in ("t_max", "compression", "memory", "tolerance", "background")),
    "solver.checks",
    "solver.states",
    "lattice.finite",
    *FIT_SECTIONS,
)
KEYS = {  # those of the plain sections. A lattice model's paths are endless: see `find_key`
    f"{name}.{declared.name}": replace(declared, section=name)
    for name, section in SECTION_TYPES.items()
    for declared in table_of(section).keys.values()
}
_FOLDED = {path.casefold(): declared for path, declared in KEYS.items()}
# What other codes and the papers call a key. These are suggested, never guessed.
_USUAL_NAMES = {
    "i": "intensity",
    "e0": "amplitude",
    "a0": "amplitude",
    "omega": "frequency",
    "w": "frequency",
    "t0": "center",
    "centre": "center",
    "h": "dt",
    "timestep": "dt",
    "t": "t_max",
    "tmax": "t_max",
    "nt": "t_max",
    "k": "nk",
    "n": "nk",
    "tol": "tolerance",
}


def read_checks(given: Any, path: str) -> tuple[Check, ...]:
    """As `solver.checks` is read."""
    checks: tuple[Check, ...] = table_of(SolverSection).members["checks"].read(given, path, Scope())
    return checks


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        tables = isinstance(value, list) and value and isinstance(value[0], Mapping)
        if tables and is_system_key(prefix or name):
            value = dict(enumerate(value))
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def find_key(name: str) -> Key:
    """The key with this dotted name, in any letter case."""
    folded = name.strip().casefold()
    if is_system_key(folded):
        return system_key(name)
    if folded in _FOLDED:
        return _FOLDED[folded]
    if meant := _likely_meant(folded):
        hint = f"did you mean {' or '.join(meant)}?"
    else:
        hint = f"the sections are {', '.join(SECTIONS + SYSTEM_SECTIONS)}"
    raise InputError("unknown key", name.strip(), hint=hint)


def _likely_meant(folded: str) -> list[str]:
    """The same name in another section; else a path with a typo; else a name with one."""
    paths = {path.casefold(): path for path in (*KEYS, *SYSTEM_PATHS)}
    word = folded.split(".")[-1]
    word = _USUAL_NAMES.get(word, word)
    names = {path: short.split(".")[-1] for short, path in paths.items()}
    if same := [path for path, name in names.items() if name == word]:
        return same
    # Paths share their sections' letters, so they must be more alike than names.
    if alike := difflib.get_close_matches(folded, paths, n=1, cutoff=0.8):
        return [paths[alike[0]]]
    close = difflib.get_close_matches(word, set(names.values()), n=1, cutoff=0.7)
    return [path for path, name in names.items() if name in close]
