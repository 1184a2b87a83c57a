"""Every check of foreign data against what a fermionic Green's function must be.

What is certain is converted, and said. Anything else is refused, with its likely cause.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kbesolver.stacks import flip
from kbetui.errors import InputError, Option
from kbetui.exchange.sources import KIND_SYMBOLS, ForeignGreen, Found, Momentum, ReadOptions
from kbetui.exchange.survey import Survey, noise_floor

_HERMITICITY = 1e-4  # of the largest |G|
_SLACK = 0.05  # by which an approximate solver may violate the bounds and the sum rule
_JUMP_SLACK = 0.4  # G also turns within the step over which its jump is taken
_MOST_NOISE = 0.2  # of the largest |G|
_FACTORS = {1: "1", -1: "-1", 1j: "i", -1j: "1/i"}
_UNCHECKED = Option("unchecked", purpose="to take it as it is")


class UnexplainedError(InputError):
    """The data is unphysical, and no slip of convention explains that."""


@dataclass
class Converted:
    """A `ForeignGreen` in our conventions. `sides` are the source's triangles that are averaged."""

    source: ForeignGreen
    sides: tuple[str, ...] = ("lower",)
    factor: complex = 1
    times_swapped: bool = False
    orbitals_swapped: bool = False

    def __post_init__(self) -> None:
        self.name, self.points = self.source.name, self.source.points
        self.orbitals, self.epsilon = self.source.orbitals, self.source.epsilon

    def from_side(self, block: np.ndarray, side: str) -> np.ndarray:
        """G(t, t') for t >= t', from the values on one of the source's sides."""
        block = self.factor * (block.swapaxes(-1, -2) if self.orbitals_swapped else block)
        return flip(block) if (side == "upper") != self.times_swapped else block

    def lower(self, begin: int, end: int) -> np.ndarray:
        blocks = [self.from_side(getattr(self.source, s)(begin, end), s) for s in self.sides]
        counted = np.arange(end) <= np.arange(begin, end)[:, None]
        return np.where(counted[..., None, None], sum(blocks) / len(blocks), 0)

    def upper(self, begin: int, end: int) -> None:
        return None


def _filled_sides(survey: Survey, lower_only: bool) -> tuple[str, ...]:
    sides = {"lower": survey.lower, "upper": survey.upper}
    filled = tuple(name for name, side in sides.items() if side.largest > 1e-14 * survey.largest)
    filled = filled[:1] if lower_only else filled
    for name in filled or ("lower",):
        if gap := sides[name].first_gap:
            raise survey.gap_error(gap if name == "lower" else gap[::-1])
    return filled or ("lower",)


def _phase_of(values: np.ndarray, slack: float, most: float = np.inf) -> complex | None:
    """The phase, of 1, -1, i and -i, that gives these matrices eigenvalues from 0 to `most`."""
    for phase in sorted(_FACTORS, key=lambda phase: -(values / phase).trace(0, -2, -1).real.sum()):
        turned = values / phase
        hermitian = (turned + turned.conj().swapaxes(-1, -2)) / 2
        sizes = np.linalg.eigvalsh(hermitian)
        if max(-sizes.min(), np.abs(turned - hermitian).max(), sizes.max() - most) <= slack:
            return phase
    return None


class Inspection:
    """Checked data: `momenta` in our conventions, `notes` on what was done, an entry's `noise`."""

    def __init__(self, found: Found, options: ReadOptions) -> None:
        self.notes: list[str] = []
        self.noise = 0.0
        kinds = [kind for kind in KIND_SYMBOLS if kind in found.momenta[0]]
        self._surveys = {kind: [Survey(m[kind]) for m in found.momenta] for kind in kinds}
        self._parts = {
            kind: [
                Converted(
                    survey.source,
                    _filled_sides(survey, options.lower_triangle or kind == "retarded"),
                    options.factors.get(kind, 1),
                )
                for survey in surveys
            ]
            for kind, surveys in self._surveys.items()
        }
        self.certain = found.certain
        if not options.unchecked:
            self._refuse_ordered()
        self._find_time_order()
        self._measure_noise()
        self.doubt: UnexplainedError | None = None
        """Left to the caller: the command line refuses such data, and Python only warns."""
        if not options.unchecked:
            try:
                self._find_factors()
            except UnexplainedError as error:
                self.doubt = error
        self._require_anti_hermitian()
        if not (options.unchecked or self.doubt):
            self._find_orbital_order()
        rows = zip(*self._parts.values(), strict=True)
        self.momenta: list[Momentum] = [dict(zip(kinds, row, strict=True)) for row in rows]

    def _change(self, kinds: Iterable[str], **changes: object) -> None:
        for kind in kinds:
            self._parts[kind] = [replace(part, **changes) for part in self._parts[kind]]  # type: ignore[arg-type]

    def _diagonal(self, kind: str) -> np.ndarray:
        """G(t, t) as (k, t, n, n)."""
        pairs = zip(self._parts[kind], self._surveys[kind], strict=True)
        values = np.array([part.factor * survey.diagonal for part, survey in pairs])
        return values.swapaxes(2, 3) if self._parts[kind][0].orbitals_swapped else values

    def _one_step_later(self, kind: str) -> np.ndarray:
        """G(t + dt, t), as (k, t, n, n)."""
        pairs = zip(self._parts[kind], self._surveys[kind], strict=True)
        return np.array(
            [p.from_side(getattr(s, p.sides[0]).next_to_diagonal[1:], p.sides[0]) for p, s in pairs]
        )

    def _refuse_ordered(self) -> None:
        """Refuse a time-ordered G, which jumps by -i from G^< to G^> at t = t'."""
        for survey in self._surveys["lesser"]:
            lower, upper = survey.lower.next_to_diagonal[1:], survey.upper.next_to_diagonal[1:]
            later, earlier = (side.trace(0, 1, 2) / side.shape[1] for side in (lower, upper))
            jumps = (
                (np.abs(later - earlier + 1j) < _JUMP_SLACK) & (later.imag < 0) & (earlier.imag > 0)
            )
            if jumps.mean() > 0.25:  # a contour's backward half jumps the other way
                raise InputError(
                    f"{survey.source.name} jumps by -i across t = t', as a time-ordered G or one "
                    "on the whole contour does",
                    hint="give G^< alone: the block with t on the forward branch and t' on the "
                    "backward one, both in ascending time",
                )

    def _find_time_order(self) -> None:
        """Tell t from t' by G^R(t, t'), which vanishes for t < t'."""
        for kind in self._parts.keys() - {"retarded"}:
            pairs = list(zip(self._parts[kind], self._surveys[kind], strict=True))
            halves = {p.sides for p, s in pairs if s.lower.largest + s.upper.largest > 0}
            if halves & {("lower",), ("upper",)} and pairs[0][1].source.upper(0, 1) is not None:
                self.notes.append(
                    f"{KIND_SYMBOLS[kind]} fills one triangle; symmetry gave the other"
                )
        if "retarded" not in self._parts:
            return
        sides = {part.sides for part in self._parts["retarded"]}
        first = self._surveys["retarded"][0]
        if len(sides) > 1:
            raise InputError(
                "G^R fills t > t' at some k, and t < t' at others", hint="import them apart"
            )
        if sides == {("upper",)}:
            if _phase_of(self._diagonal("retarded"), _SLACK) == 1j and first.diagonal.any():
                raise InputError(
                    f"{first.source.name} is +i at t = t' and vanishes for t > t', as G^A does",
                    hint="give G^R or G^>",
                    option=Option("retarded_factor", "-1", "if it is -G^R with t and t' swapped"),
                )
            self._change(self._parts, times_swapped=True, orbitals_swapped=True)
            self.notes.append(
                "G^R shows that t and t' were swapped, so the axes were read in reverse"
            )
        self.certain |= min(first.lower.largest, first.upper.largest) == 0

    def _measure_noise(self) -> None:
        for kind, surveys in self._surveys.items():
            for part, survey in zip(self._parts[kind], surveys, strict=True):
                size = abs(part.factor) * survey.largest
                floor = noise_floor(replace(part, sides=part.sides[:1]))
                floor = floor if 1e-7 * size < floor < _MOST_NOISE * size else 0.0
                self.noise = max(self.noise, floor, max(part.epsilon / 2, 1e-14) * size)

    def _require_anti_hermitian(self) -> None:
        """Require G(t, t') = -G(t', t)+ up to evenly spread noise, which is then averaged."""
        for kind, surveys in self._surveys.items():
            for place, (part, survey) in enumerate(zip(self._parts[kind], surveys, strict=True)):
                mismatch = survey.mismatches[abs(complex(part.factor).imag) > 0]
                if (
                    len(part.sides) == 1
                    or mismatch.largest <= _HERMITICITY * survey.largest + 1e-12
                ):
                    self._parts[kind][place] = replace(part, sides=part.sides[:1])
                    continue
                typical = np.sqrt(2 * mismatch.squares) / (part.points * part.orbitals)
                spread = mismatch.largest < max(10, part.points / 4) * typical
                if not (
                    spread
                    and mismatch.roughness > mismatch.squares
                    and typical < _MOST_NOISE * survey.largest
                ):
                    raise InputError(
                        f"{part.name} is not anti-Hermitian: G(t, t') + G(t', t)+ reaches "
                        f"{mismatch.largest:.2g} at the time indices {mismatch.place}",
                        hint="check the axes and that G^< = i <c+ c>",
                        option=Option("lower_triangle", purpose="if only t >= t' is valid"),
                    )
                self.noise = max(self.noise, abs(part.factor) * typical / 2)

    def _convert(self, kind: str, factor: complex, evidence: str) -> None:
        if factor != 1:
            self._change([kind], factor=factor * self._parts[kind][0].factor)
            self.notes.append(
                f"{KIND_SYMBOLS[kind]} was multiplied by {_FACTORS[factor]}, {evidence}"
            )

    def _retarded_factor(self, slack: float) -> complex | None:
        """The factor of G^R. Codes take G^R(t, t) as -i, -i / 2 or 0; then the next step tells."""
        values, name = self._diagonal("retarded"), self._parts["retarded"][0].name
        unit = np.eye(values.shape[-1])
        for phase in _FACTORS:
            if min(np.abs(values - size * phase * unit).max() for size in (1, 0.5)) < slack:
                return -1j / phase
        if np.abs(values).max() > slack:
            raise UnexplainedError(f"{name} is not -i at t = t', as G^R must be", option=_UNCHECKED)
        later = self._one_step_later("retarded").trace(0, 2, 3).mean() / len(unit)
        return next((-1j / phase for phase in _FACTORS if abs(later - phase) < 0.3), None)

    def _find_factors(self) -> None:
        """Find the factors that give G^<(t, t) = i n and G^>(t, t) = -i (1 - n), 0 <= n <= 1."""
        slack = _SLACK + 5 * self.noise
        lesser = self._diagonal("lesser")
        name = self._parts["lesser"][0].name
        retarded = self._retarded_factor(slack) if "retarded" in self._parts else None
        self._convert("retarded", retarded or 1, "which makes G^R(t, t) = -i")
        size = np.abs(lesser).max()
        phase = (
            _phase_of(lesser, _SLACK * min(size, 1) + 5 * self.noise)
            if size > 10 * self.noise
            else 1j
        )
        if phase is None:
            raise UnexplainedError(
                f"{name} is no density matrix at t = t'", hint="check the axes", option=_UNCHECKED
            )
        factor, filling = 1j / phase, lesser / phase
        most = np.linalg.eigvalsh(filling).max()
        confirmed = factor == retarded
        if "greater" in self._parts:
            confirmed |= self._check_sum_rule(filling, factor, confirmed, slack)
        if most > 1 + slack:
            self._refuse_overfilled(name, factor, most, slack)
        if factor == -1 and not confirmed:
            raise InputError(
                f"{name} has negative occupations: it may be G^>, or bosonic",
                hint="give G^< = i <c+ c> as the lesser function",
                option=Option("lesser_factor", "-1", "if only its sign is the other one"),
            )
        if factor != 1 and not confirmed:
            raise InputError(
                f"{name} is not anti-Hermitian but real at t = t', as if it lacked the factor i",
                option=Option("lesser_factor", _FACTORS[factor], "if it is G^< and not G^>"),
            )
        self._convert("lesser", factor, "which the other kind confirms")

    def _refuse_overfilled(self, name: str, factor: complex, most: float, slack: float) -> None:
        text = f"{name} has occupations up to {most:.3g}"
        if factor == -1:
            raise InputError(
                f"{text}, and the sign of bosons; kbetui handles fermions", option=_UNCHECKED
            )
        if most < 2 + 2 * slack and np.abs(self._diagonal("lesser")[:, 0]).max() > 1 - slack:
            half = Option("lesser_factor", "0.5", "for one spin")
            raise InputError(f"{text}, as if summed over spin or bosonic", option=half)
        raise UnexplainedError(f"{text}, above the 1 of fermions", option=_UNCHECKED)

    def _check_sum_rule(
        self, filling: np.ndarray, factor: complex, confirmed: bool, slack: float
    ) -> bool:
        """Whether G^> confirms this factor of G^<."""
        greater, unit = self._diagonal("greater"), np.eye(filling.shape[-1])
        names = f"{self._parts['lesser'][0].name} and {self._parts['greater'][0].name}"
        violations = {f: np.abs(f * greater + 1j * (unit - filling)).max() for f in _FACTORS}
        own = min(violations, key=violations.__getitem__) if violations[1] > slack else 1
        if violations[own] > slack:
            if any(np.abs(f * greater + 1j * (unit + filling)).max() < slack for f in _FACTORS):
                raise InputError(
                    f"{names} hold n and 1 + n, so they are bosonic; kbetui handles fermions",
                    option=_UNCHECKED,
                )
            if np.abs(greater + 1j * (2 * unit - filling)).max() < 2 * slack:
                raise InputError(
                    f"{names} are summed over spin: G^> - G^< is -2i at t = t'",
                    option=Option("lesser_factor", "0.5", "and the same for greater"),
                )
            raise UnexplainedError(
                f"{names} violate G^> - G^< = -i at t = t' by {violations[1]:.2g}",
                hint="check that both belong to the same run and k",
                option=_UNCHECKED,
            )
        if factor == -1 and (own == -1 or np.abs(greater).max() < slack) and not confirmed:
            raise InputError(
                f"{names} look swapped: at t = t', G^< must be +i n and G^> must be -i (1 - n)",
                option=Option(
                    "lesser", "NAME", "and greater the other way round, or factors of -1"
                ),
            )
        self._convert("greater", own, "which makes G^> - G^< = -i at t = t'")
        return True

    def _find_orbital_order(self) -> None:
        """Tell a from b by G^<(t + dt, t) = i G^R(t + dt, t) G^<(t, t)."""
        if len(self._parts) == 1:
            return
        now, later = self._diagonal("lesser")[:, :-1], self._one_step_later("lesser")
        if "retarded" in self._parts:
            step = 1j * self._one_step_later("retarded")
        else:
            step = 1j * (self._one_step_later("greater") - later)
        left, right = (np.linalg.norm(later - product) for product in (step @ now, now @ step))
        if left < 5 * right + 5 * self.noise * np.sqrt(later.size) + 1e-9 * np.linalg.norm(now):
            return
        if not self.certain:
            raise InputError(
                "the equation of motion shows that either t and t' or the orbitals are swapped",
                option=Option("axes", "ORDER", "with s before t, or with b before a"),
            )
        self._change(self._parts, orbitals_swapped=not self._parts["lesser"][0].orbitals_swapped)
        self.notes.append(
            "the equation of motion shows the order of the orbitals, so a and b were swapped"
        )
