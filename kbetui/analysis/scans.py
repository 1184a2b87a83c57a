"""The paper's convergence scans, RMS(m1) and RMS(m1, m2), against solved data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from kbesolver.parallel import Communicator
from kbesolver.snapshot import LESSER
from kbetui.analysis.spectrum import transform
from kbetui.common.gathering import gather_dicts
from kbetui.common.twotime import TwoTime
from kbetui.config.schema import ExtrapolationSection
from kbetui.errors import InputError
from kbetui.extrapolation.auto.pencils import PencilFitter
from kbetui.extrapolation.auto.shared import exponent_rows, shared_exponents
from kbetui.extrapolation.candidates import fit_candidates
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.momentum_ranges import momentum_ranges
from kbetui.extrapolation.paper.extrapolant import Chunk
from kbetui.extrapolation.paper.schemes import ChunkLines, fit_chunk
from kbetui.extrapolation.samples import Samples

_UNITS = 20  # in the data's length, which gives the paper's sizes for its 2001 points
_STEPS = 5  # sizes per axis of the second scan; the first has twice as many


@dataclass(frozen=True)
class Scans:
    """RMS errors for sizes in twentieths of the data: 100..500 for the paper's 2001 points.

    `rms_m1` is for tr G^< on subdiagonal `sizes[0]`; `rms_m1_m2` has the axes (m1, m2). NaN marks
    a size that is too short for the orders.
    """

    scheme: str
    sizes: np.ndarray
    m1: np.ndarray
    rms_m1: np.ndarray
    rms_m1_m2: np.ndarray


class _Scanner:
    def __init__(self, truth: TwoTime, settings: ExtrapolationSection) -> None:
        self.truth, self.settings, self.grid = truth, settings, truth.grid
        self.unit = max(truth.points // _UNITS, 1)
        self._traced = [(LESSER, a, a) for a in range(self.grid.orbitals)]
        self._longest = min(2 * _STEPS * self.unit, truth.points)
        self._ranges = momentum_ranges(self.grid.distinct, self._longest * _STEPS * self.unit)

    @cached_property
    def _lines(self) -> list[ChunkLines]:
        direct = self.settings.method == "direct"
        lags = (2 if direct else 1) * _STEPS * self.unit + 1
        chunks = [
            Chunk(kind, a, b, begin, end)
            for begin, end in self._ranges
            for kind, a, b in self._traced
        ]
        return [ChunkLines.read(self.truth, chunk, self._longest, lags, direct) for chunk in chunks]

    @cached_property
    def _pencil_input(self) -> tuple[list[Samples], np.ndarray]:
        ks = range(self.grid.distinct)
        traced = [self.grid.entries.index(entry) for entry in self._traced]
        rows = np.stack([exponent_rows(self.truth, k)[traced] for k in ks])
        return [Samples(self.truth, k, self._traced, self._longest) for k in ks], rows

    def _extrapolants(self, m1: int, m2: int, target: int) -> Sequence[Extrapolant]:
        params = fit_candidates(replace(self.settings, m1=m1, m2=m2), m1 + m2 - 1)[0]
        if params.scheme != "pencil":
            return [fit_chunk(lines, params, target) for lines in self._lines]
        samples, rows = self._pencil_input
        extrapolants = []
        for begin, end in self._ranges:
            shared = shared_exponents(rows[begin:end], params, self.truth.noise, settling=True)
            extrapolants += [PencilFitter(one, params).fit(shared) for one in samples[begin:end]]
        return extrapolants

    def subdiagonal(self, m1: int) -> float:
        lag, ks = np.array([self.unit]), range(self.grid.distinct)
        starts = np.arange(m1, self.truth.points - self.unit)
        lines = [self.truth.channel(LESSER, k).lines(starts, lag) for k in ks]
        error = np.einsum("kslaa->ks", np.stack(lines))
        for extrapolant in self._extrapolants(m1, self.unit + 1, self.truth.points):
            for k in extrapolant.momenta:
                error[k] -= extrapolant.lines(k, extrapolant.entries, starts, lag).sum(axis=(0, 2))
        mean = np.average(np.abs(error) ** 2, axis=0, weights=self.grid.multiplicity).mean()
        return float(np.sqrt(mean))

    def spectrum(self, m1: int, m2: int, weights: np.ndarray) -> float:
        window = m1 + m2 - 1
        channels = [self.truth.channel(LESSER, k) for k in range(self.grid.distinct)]
        error = np.stack([channel.lag_sums(weights) for channel in channels])
        error[:, :window] -= np.stack([channel.lag_sums(weights[:window]) for channel in channels])
        summer = LagSummer(weights, window)
        for extrapolant in self._extrapolants(m1, m2, len(weights)):
            error[extrapolant.momenta] -= extrapolant.lag_sums(LESSER, summer)
        norms = np.linalg.norm(transform(error, self.grid)[1], axis=1)
        mean = np.average(norms**2, weights=self.grid.multiplicity)
        return float(2 * np.pi / (len(weights) * self.grid.dt) * np.sqrt(mean))


def run_scans(
    truth: TwoTime,
    settings: ExtrapolationSection,
    weights: np.ndarray,
    comm: Communicator,
    progress: Callable[[float], None],
) -> Scans:
    """RMS(m1) and RMS(m1, m2) at the orders of `settings`, by the pencil if it names no scheme."""
    if settings.method in ("auto", "none"):
        settings = replace(settings, method="pencil")
    scanner = _Scanner(truth, settings)
    sizes = scanner.unit * np.arange(1, _STEPS + 1)
    m1 = scanner.unit * np.arange(1, 2 * _STEPS + 1) // 2
    tasks = [partial(scanner.subdiagonal, size) for size in m1.tolist()]
    for first, second in product(sizes.tolist(), repeat=2):
        tasks.append(partial(scanner.spectrum, first, second, weights[: truth.points]))

    mine = range(comm.rank, len(tasks), comm.size)
    truth.fetch(range(truth.grid.distinct if mine else 0))
    own: dict[int, float] = {}
    for place in mine:
        try:
            own[place] = tasks[place]()
        except InputError:
            own[place] = np.nan
        progress(len(own) / len(mine))
    found = gather_dicts(own, comm)
    values = np.array([found[place] for place in range(len(tasks))])
    rms_m1, rms_m1_m2 = np.split(values, [len(m1)])
    return Scans(settings.method, sizes, m1, rms_m1, rms_m1_m2.reshape(_STEPS, _STEPS))
