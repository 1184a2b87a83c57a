"""Every config key with its type, range and help. The form and the docs are built from this."""

from __future__ import annotations

import difflib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, Self, get_args

from kbesolver.model import Shape
from kbetui.common.limits import MAX_MOMENTA, MAX_POINTS
from kbetui.config.system import SYSTEM_SECTIONS, SystemConfig, is_system_key, system_key
from kbetui.config.values import Key
from kbetui.errors import InputError

Scheme = Literal["ft", "fk", "pencil", "direct"]
Method = Literal["auto", Scheme, "none"]
DirectRows = Literal["k", "t"]
Amplitudes = Literal["all", "first"]
Reconstruction = Literal["blocks", "paper"]


def _key(kind: type, default: Any, help: str, **rules: Any) -> Any:
    return field(default=default, metadata={"kind": kind, "help": help, **rules})


def _energy(default: float, help: str) -> Any:
    return _key(float, default, help, low=-1e6, high=1e6)


def _count(help: str, default: int | None = None, low: int = 1) -> Any:
    return _key(int, default, help, low=low, high=MAX_POINTS)


def _time(default: float | None, help: str) -> Any:
    return _key(float, default, help, low=1e-30, high=1e30)


@dataclass(frozen=True)
class ModelSection:
    nk: int = _key(int, 20, "Sites of the ring, and k-points.", low=1, high=MAX_MOMENTA)
    U: float = _energy(1.0, "Interaction between the two bands on one site.")
    gap: float = _energy(1.0, "Band gap at k = 0.")
    hopping_v: float = _energy(1.0, "Hopping in the valence band.")
    hopping_c: float = _energy(1.0, "Hopping in the conduction band. Unequal hoppings cost double.")


@dataclass(frozen=True)
class PulseSection:
    shape: Shape = _key(str, "delta", "A kick at t = 0, or a wave packet.", choices=get_args(Shape))
    intensity: float = _energy(0.5, "Delta pulse: its weight I. It excites n_c = sin^2(I/2).")
    amplitude: float = _energy(0.3, "Gaussian pulse: the peak field.")
    center: float = _energy(4.0, "Gaussian pulse: the time of the peak.")
    width: float = _key(
        float, 1.0, "Gaussian pulse: its standard deviation in time.", low=1e-9, high=1e9
    )
    frequency: float = _energy(1.2, "Gaussian pulse: the carrier's angular frequency.")


@dataclass(frozen=True)
class SolverSection:
    dt: float = _time(0.1, "Time step. Keep dt times the largest band energy below 0.6.")
    t_max: float = _time(50.0, "End of the solved window.")
    compression: float | None = _key(
        float,
        None,
        "Absolute tolerance of the low-rank history; 0 is dense. Auto compresses past 320 steps.",
        low=0,
        high=1e-2,
    )


@dataclass(frozen=True)
class ExtrapolationSection:
    method: Method = _key(
        str,
        "auto",
        "Auto validates several schemes for each band component. Values that you set are kept.",
        choices=get_args(Method),
    )
    t_max: float = _key(float, 200.0, "End of the extrapolated window.", low=-1e30, high=1e30)
    tolerance: float | None = _key(
        float,
        None,
        "Solve on until the estimated relative error of G is below this.",
        low=1e-14,
        high=1,
        unset="none",
    )
    reference: bool = _key(bool, False, "Also solve the whole window, to measure the true error.")
    m1: int | None = _count("Snapshots along the diagonal. A fit sees m1 + m2 - 1 time points.")
    m2: int | None = _count("Subdiagonals that are sampled.")
    d1: int | None = _count("Order of step 1, along the diagonal. 1 is plain DMD.")
    d2: int | None = _count("Order of step 2, away from the diagonal. 1 is plain DMD.")
    strip: int | None = _count("Lines that step 2 fits together at fixed k. FK's default is 30.")
    rank: int | None = _count("The most modes that one fit keeps.", low=0)
    cutoff: float | None = _key(
        float, None, "Singular values below this fraction of the largest are cut.", low=0, high=0.99
    )
    skip: float | None = _key(
        float, None, "Fraction of step 1's snapshots left out as transient.", low=0, high=0.9
    )
    overlap: bool | None = _key(
        bool, None, "Overlapping delay columns (matrix pencil) in place of the paper's stacking."
    )
    direct_rows: DirectRows | None = _key(
        str,
        None,
        "Direct scheme: rows over k, or over time at fixed k.",
        choices=get_args(DirectRows),
    )
    amplitudes: Amplitudes = _key(
        str,
        "all",
        "HODMD: fit amplitudes to all columns or the first.",
        choices=get_args(Amplitudes),
    )
    reconstruction: Reconstruction = _key(
        str,
        "blocks",
        "HODMD: use all d blocks of a mode, or only the first, as in the paper.",
        choices=get_args(Reconstruction),
    )
    stabilize: bool = _key(bool, True, "Move growing modes onto the unit circle.")
    scan: bool = _key(bool, False, "Also compute the scans RMS(m1) and RMS(m1, m2). Slow.")


@dataclass(frozen=True)
class SpectrumSection:
    t_max: float | None = _key(
        float,
        None,
        "End T of the window of A(k, w). Auto is the whole window.",
        low=-1e30,
        high=1e30,
    )
    sigma: float | None = _time(None, "Width of the Gaussian envelope of A(k, w). Auto is 1000 dt.")


@dataclass(frozen=True)
class _Sections:
    def updated(self, values: Mapping[str, Any]) -> Self:
        """A copy with {"section.key": value} or {"section": {"key": value}} applied."""
        config = self
        for name, value in flatten(values).items():
            key = find_key(name)
            if (section := getattr(config, key.section, None)) is None:
                lattice = getattr(config, "system", None)
                hint = "a config has either [model] and [pulse], or a [lattice]" if lattice else ""
                raise InputError(f"there is no [{key.section}] here", key.path, hint=hint)
            section = replace(section, **{key.name: key.parse(value)})
            config = replace(config, **{key.section: section})
        return config

    def tables(self) -> dict[str, Any]:
        sections = {section: getattr(self, section, None) for section in SECTIONS}
        return {
            section: asdict(values) for section, values in sections.items() if values is not None
        }

    def flat(self) -> dict[str, Any]:
        return flatten(self.tables())

    def to_toml(self) -> str:
        blocks = []
        for section, values in self.tables().items():
            header = f"[[{section}]]" if isinstance(values, list) else f"[{section}]"
            for entry in values if isinstance(values, list) else [values]:
                lines = (
                    f"{name} = {_toml(v)}"
                    for name, v in entry.items()
                    if v not in (None, []) or name == "grid"
                )
                blocks.append("\n".join([header, *lines]))
        return "\n\n".join(blocks) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {_toml(entry)}' for name, entry in value.items())} }}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "".join(["[\n", *(f"  {_toml(entry)},\n" for entry in value), "]"])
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
    """

    model: ModelSection | None = field(default_factory=ModelSection)
    pulse: PulseSection | None = field(default_factory=PulseSection)
    solver: SolverSection = field(default_factory=SolverSection)
    extrapolation: ExtrapolationSection = field(default_factory=ExtrapolationSection)
    spectrum: SpectrumSection = field(default_factory=SpectrumSection)
    system: SystemConfig | None = None

    def updated(self, values: Mapping[str, Any]) -> Config:
        """A [lattice] takes the ring's place."""
        config, own = self, {name: value for name, value in values.items() if is_system_key(name)}
        if own:
            config = replace(
                self, model=None, pulse=None, system=SystemConfig.changed(self.system, own)
            )
        return _Sections.updated(config, {name: v for name, v in values.items() if name not in own})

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

    def with_fit(self, fit: FitConfig) -> Config:
        return replace(self, extrapolation=fit.extrapolation, spectrum=fit.spectrum)


SECTIONS = tuple(section.name for section in fields(Config) if section.name != "system")
FIT_SECTIONS = tuple(section.name for section in fields(FitConfig))
RESUMABLE = ("solver.t_max", "solver.compression", *FIT_SECTIONS)  # what a resume may change
KEYS = {
    f"{section}.{entry.name}": Key(section, entry.name, entry.default, **entry.metadata)
    for section in SECTIONS
    for entry in fields(getattr(Config(), section))
}
_FOLDED = {name.casefold(): key for name, key in KEYS.items()}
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
        return system_key(folded)
    if folded in _FOLDED:
        return _FOLDED[folded]
    last = folded.split(".")[-1]
    last = _USUAL_NAMES.get(last, last)
    nearest = [full for full in _FOLDED if full.split(".")[1] == last]
    close = difflib.get_close_matches(last, {full.split(".")[1] for full in _FOLDED}, 1, 0.7)
    nearest = nearest or difflib.get_close_matches(folded, _FOLDED, 1, 0.8)
    nearest = nearest or [full for full in _FOLDED if full.split(".")[1] in close]
    suggestion = " or ".join(_FOLDED[full].path for full in nearest)
    hint = (
        f"did you mean {suggestion}?"
        if nearest
        else f"the sections are {', '.join(SECTIONS + SYSTEM_SECTIONS)}"
    )
    raise InputError("unknown key", name.strip(), hint=hint)
